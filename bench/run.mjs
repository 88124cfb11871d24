// npm run bench [-- PART ...]. Needs Linux, two cores, redis-server and nginx. Loopback only.
//
// BENCH_ROUNDS      How many rounds each median is taken from.
// BENCH_NODE_FLAGS  Node's flags for Gatehouse, such as "--cpu-prof --cpu-prof-dir=profiles".
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { cpus } from 'node:os'
import { ROUNDS } from './support/rounds.mjs'

const PARTS = ['lists', 'large', 'rivals', 'hub', 'scale', 'sizes', 'memory', 'waiting', 'backup']
const PART_TIMEOUT_MS = 15 * 60_000

const chosen = process.argv.length > 2 ? process.argv.slice(2) : PARTS
if (!chosen.every((name) => PARTS.includes(name))) {
  console.error(`The parts are: ${PARTS.join(', ')}.`)
  process.exit(1)
}

const interruption = new AbortController()
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => interruption.abort())

/** In a process of its own, so that neither its failure nor its garbage reaches the next part. */
async function succeeds(name) {
  const options = { timeout: PART_TIMEOUT_MS, signal: interruption.signal }
  const [code] = await once(fork(new URL('support/run-part.mjs', import.meta.url), [name], options), 'exit')
  return code === 0
}

console.log(`${cpus()[0].model}, Node ${process.version}, medians of ${ROUNDS} rounds`)
const failed = []
for (const name of chosen) if (!(await succeeds(name))) failed.push(name)
if (failed.length > 0) {
  console.error(`\nFAILED: ${failed.join(', ')}`)
  process.exitCode = 1
}
