// npm run bench [-- GROUP or PART ...]. Needs Linux, two cores, redis-server and nginx. Loopback only.
//
// BENCH_ROUNDS      How many rounds each median is taken from.
// BENCH_NODE        With 24, the contenders run on that Node, from bench/peers.
// BENCH_NODE_FLAGS  Node's flags for Gatehouse, such as "--cpu-prof --cpu-prof-dir=profiles".
import { execFileSync, fork } from 'node:child_process'
import { once } from 'node:events'
import { cpus } from 'node:os'
import { NODE } from './support/peers.mjs'
import { ROUNDS } from './support/rounds.mjs'

const CORE = ['small', 'lists', 'large', 'ready']
const GROUPS = {
  core: CORE,
  targets: [...CORE, 'tokens', 'streams', 'stdio', 'workers'],
  reports: ['replicas', 'shared', 'redact', 'plugin'],
  others: ['rivals', 'hub', 'scale', 'sizes', 'memory', 'waiting', 'backup'],
}
const PARTS = [...new Set(Object.values(GROUPS).flat())]
const PART_TIMEOUT_MS = 15 * 60_000

const names = process.argv.slice(2).flatMap((name) => (Object.hasOwn(GROUPS, name) ? GROUPS[name] : name))
const chosen = names.length > 0 ? [...new Set(names)] : PARTS
if (!chosen.every((name) => PARTS.includes(name))) {
  console.error('Name some of these groups, or of their parts:')
  for (const [group, parts] of Object.entries(GROUPS)) console.error(`  ${group}: ${parts.join(' ')}`)
  process.exit(1)
}

for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1))

/** In a process of its own, so that neither its failure nor its garbage reaches the next part. */
async function succeeds(name) {
  const part = fork(new URL('support/run-part.mjs', import.meta.url), [name], { timeout: PART_TIMEOUT_MS })
  const endPart = () => part.kill()
  process.once('exit', endPart)
  const [code] = await once(part, 'exit')
  process.off('exit', endPart)
  return code === 0
}

const version = execFileSync(NODE, ['--version'], { encoding: 'utf8' }).trim()
console.log(`${cpus()[0].model}, Node ${version}, medians of up to ${ROUNDS} rounds`)
const failed = []
for (const name of chosen) if (!(await succeeds(name))) failed.push(name)
if (failed.length > 0) {
  console.error(`\nFAILED: ${failed.join(', ')}`)
  process.exitCode = 1
}
