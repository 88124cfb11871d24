import { startGatehouse } from './gatehouse.mjs'
import { measure } from './load.mjs'
import { atLeast, fixed, printTable } from './report.mjs'
import { manyCalls } from './requests.mjs'
import { FEW_ROUNDS, interleave, medianOf, ratioOf } from './rounds.mjs'
import { startUpstream } from './scripts.mjs'

const BASE = { name: '200 rules, 1,000 active tokens, 10,000 grants' }

async function steadyJob(url, { server, options }) {
  const gateway = await startGatehouse({ url, ...server }, { tokens: 1000, ...options })
  const requests = manyCalls(gateway.tokens)
  const counters = () =>
    Promise.all(['total_commands_processed', 'keyspace_hits'].map((field) => gateway.redis.info('stats', field)))
  // Each token's signature is checked at its first use.
  await measure(gateway, requests, { seconds: 3 + requests.length / 2000 })

  return async () => {
    // The others' turns have let its cache lapse, which steady traffic would not.
    await measure(gateway, requests, { seconds: 2 })
    const before = await counters()
    const result = await measure(gateway, requests, { seconds: 2 })
    const [commands, keys] = (await counters()).map((count, at) => (count - before[at]) / result.calls)
    return { ...result, commands, keys, redisMb: (await gateway.redis.info('memory', 'used_memory')) / 2 ** 20 }
  }
}

/** Prints each variant's calls per CPU-second over those of a gateway with 1,000 active tokens, and its use of Redis. */
export async function compareWithBase(title, variants) {
  const { url } = await startUpstream()
  const [all, jobs] = [[BASE, ...variants], []]
  for (const variant of all) jobs.push(await steadyJob(url, variant))
  const results = await interleave(jobs, { rounds: FEW_ROUNDS, warmUps: 1 })

  const rows = all.map(({ name, least }, at) => [
    name,
    fixed(medianOf(results[at], 'cpu')),
    fixed(medianOf(results[at], 'commands'), 3),
    fixed(medianOf(results[at], 'keys'), 2),
    fixed(medianOf(results[at], 'redisMb')),
    ...(at === 0 ? ['', ''] : atLeast(ratioOf(results[0], results[at]), least)),
  ])
  printTable(title, ['', 'CPU µs/call', 'Redis commands/call', 'Keys read/call', 'Redis MB', 'Ratio', 'Target'], rows)
}
