// What sends calls to the store: ten times the active tokens, or a rate limit.
import { compareWithBase } from '../support/variants.mjs'

await compareWithBase('Active tokens and rate limits', [
  { name: '10,000 active tokens', options: { tokens: 10_000 }, least: 0.9 },
  { name: 'With a rate limit', server: { rateLimit: '1000000/minute' }, least: 0.85 },
])
