import { execFileSync } from 'node:child_process'
import { programs } from './programs.ts'

export default function setup() {
  const missing = Object.keys(programs).filter((name) => !programs[name])
  if (missing.length > 0 && process.env.CI === 'true') {
    throw new Error(`Under CI no suite may be skipped. Install: ${missing.join(', ')}`)
  }
  // The command-line suites run the bundle in dist/. Scripts that need single modules take them from build/.
  for (const command of [['scripts/build.mjs'], ['node_modules/typescript/bin/tsc', '--noCheck', '--noResolve']])
    execFileSync(process.execPath, command, { stdio: 'inherit' })

  return () => {
    if (missing.length > 0) console.warn(`Skipped the suites that need ${missing.join(', ')}: not installed.`)
  }
}
