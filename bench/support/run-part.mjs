import { stopAll } from './processes.mjs'

await import(`../parts/${process.argv[2]}.mjs`)
await stopAll()
process.exit(0)
