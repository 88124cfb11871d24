// A list of 1,000 tools, of which the gateway hides half, against one JSON.parse of it.
import assert from 'node:assert/strict'
import { startGatehouse } from '../support/gatehouse.mjs'
import { warmJob } from '../support/load.mjs'
import { parseJob } from '../support/parse.mjs'
import { listRequests } from '../support/payloads.mjs'
import { atMost, fixed, printTable } from '../support/report.mjs'
import { ask, message } from '../support/requests.mjs'
import { interleave, medianOf, ratioOf } from '../support/rounds.mjs'
import { startUpstream } from '../support/scripts.mjs'
import { toolList } from '../upstreams/tools.mjs'

const COUNT = 1000
const VARIANTS = [
  ['Seen before, JSON reply', `seen-${COUNT}-json`, 2],
  ['Seen before, SSE reply', `seen-${COUNT}-sse`, 2],
  ['New, JSON reply', `new-${COUNT}-json`, 4],
  ['New, SSE reply', `new-${COUNT}-sse`, 4],
]

const upstream = await startUpstream()
const gateway = await startGatehouse({ url: upstream.url })
const [token] = gateway.tokens

async function checkFiltered(answer) {
  const list = (id) => ask(gateway, token, { answer, body: message('tools/list', {}, id) })
  const [first, second] = [await list(71), await list(72)]
  assert.deepEqual([first.id, second.id, second.isStream], [71, 72, answer.endsWith('sse')])
  assert.equal(second.result.tools.length, COUNT / 2)
  for (const [at, { name }] of second.result.tools.entries()) {
    assert.match(name, /^group/)
    assert.equal(name === first.result.tools[at].name, answer.startsWith('seen'))
  }
}

const text = `{"result":${toolList(COUNT).seen()},"jsonrpc":"2.0","id":1}`
const jobs = { parse: await parseJob(text) }
for (const [name, answer] of VARIANTS)
  jobs[name] = warmJob(gateway, listRequests(token, answer), { seconds: 0.6, connections: 2 })
const results = await interleave(jobs)
// Afterwards, when whatever the gateway caches is in use.
for (const [, answer] of VARIANTS) await checkFiltered(answer)

const cpuMs = (name) => fixed(medianOf(results[name], 'cpu') / 1000, 2)
printTable(
  `A filtered list of ${fixed(COUNT)} tools, ${fixed(text.length / 1000)} KB`,
  ['', 'CPU ms', 'Ratio', 'Target'],
  [
    ['One JSON.parse of it', cpuMs('parse'), '', ''],
    ...VARIANTS.map(([name, , most]) => [name, cpuMs(name), ...atMost(ratioOf(results[name], results.parse), most)]),
  ],
)
