// Ten times the rules, the active tokens or the stored grants.
import { startGatehouse } from '../support/gatehouse.mjs'
import { measure } from '../support/load.mjs'
import { against, fixed, printTable } from '../support/report.mjs'
import { manyCalls } from '../support/requests.mjs'
import { interleave, medianOf, ROUNDS, ratioOf } from '../support/rounds.mjs'
import { startUpstream } from '../support/scripts.mjs'

const upstream = await startUpstream()
const BASE = '200 rules, 1,000 active tokens, 10,000 grants'
const METERED = 'With a rate limit'
const variants = {
  [BASE]: {},
  '2,000 rules': { rules: 2000 },
  '10,000 active tokens': { tokens: 10_000 },
  '100,000 grants': { grants: 100_000 },
  [METERED]: { rateLimit: '1000000/minute' },
}
const [jobs, gateways] = [{}, {}]
for (const [name, change] of Object.entries(variants)) {
  const gateway = await startGatehouse(upstream.origin, { tokens: 1000, ...change })
  const requests = manyCalls(gateway.tokens)
  const counters = () =>
    Promise.all(['total_commands_processed', 'keyspace_hits'].map((field) => gateway.redisInfo('stats', field)))
  gateways[name] = gateway
  // Each token's signature is checked at its first use.
  await measure(gateway, requests, { seconds: 3 + requests.length / 1000 })
  jobs[name] = async () => {
    // The others' turns have let its cache lapse, which steady traffic would not.
    await measure(gateway, requests, { seconds: 2 })
    const before = await counters()
    const result = await measure(gateway, requests, { seconds: 2 })
    const [commands, keys] = (await counters()).map((count, at) => (count - before[at]) / result.calls)
    return { ...result, commands, keys }
  }
}
const results = await interleave(jobs, { rounds: Math.ceil(ROUNDS / 2), warmUps: 1 })

const rows = Object.entries(results).map(async ([name, one]) => {
  const ratio = ratioOf(results[BASE], one)
  const redisMb = (await gateways[name].redisInfo('memory', 'used_memory')) / 2 ** 20
  const figures = [
    fixed(medianOf(one, 'cpu')),
    fixed(medianOf(one, 'commands'), 3),
    fixed(medianOf(one, 'keys'), 2),
    fixed(redisMb),
    `${fixed(ratio, 2)}×`,
  ]
  return [name, ...figures, name === BASE || name === METERED ? '' : against(ratio >= 0.85, '0.85×')]
})
printTable(
  'Scale',
  ['', 'CPU µs/call', 'Redis commands/call', 'Keys read/call', 'Redis MB', 'Ratio', 'Target'],
  await Promise.all(rows),
)
