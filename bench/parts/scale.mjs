// Ten times the rules, or the stored grants.
import { compareWithBase } from '../support/variants.mjs'

await compareWithBase('Scale', [
  { name: '2,000 rules', options: { rules: 2000 }, least: 0.85 },
  { name: '100,000 grants', options: { grants: 100_000 }, least: 0.85 },
])
