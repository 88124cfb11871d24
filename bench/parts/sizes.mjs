// Ten times the size should cost no more than about ten times the time.
import { startGatehouse } from '../support/gatehouse.mjs'
import { measure } from '../support/load.mjs'
import { largeCall, listRequests } from '../support/payloads.mjs'
import { fixed, printTable, times } from '../support/report.mjs'
import { requestBytes } from '../support/requests.mjs'
import { interleave, medianOf, ratioOf } from '../support/rounds.mjs'
import { startUpstream } from '../support/scripts.mjs'

const gateway = await startGatehouse({ url: (await startUpstream()).url })
const [token] = gateway.tokens
const call = (bytes) => [requestBytes(token, { body: largeCall(bytes) })]
const job = (requests) => () => measure(gateway, requests, { seconds: 0.7, connections: 2 })

const pairs = [
  ['A new list of 100 and 1,000 tools', listRequests(token, 'new-100-json'), listRequests(token, 'new-1000-json')],
  ['A body of 400 KB and 4 MB', call(400_000), call(4_000_000)],
]
const rows = []
for (const [name, one, ten] of pairs) {
  const { small, large } = await interleave({ small: job(one), large: job(ten) })
  const cpuMs = [small, large].map((rounds) => fixed(medianOf(rounds, 'cpu') / 1000, 2))
  rows.push([name, ...cpuMs, times(ratioOf(large, small))])
}
printTable('Size', ['', 'Small, CPU ms', 'Large, CPU ms', 'Ratio'], rows)
