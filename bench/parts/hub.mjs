// A call through a hub against the same call directly, and a list of many members against the slowest of them.
import assert from 'node:assert/strict'
import { startGatehouse } from '../support/gatehouse.mjs'
import { warmJob } from '../support/load.mjs'
import { atMost, fixed, printTable } from '../support/report.mjs'
import { ask, manyCalls, message, openSession } from '../support/requests.mjs'
import { interleave, median, medianOf, ratioOf } from '../support/rounds.mjs'
import { startUpstream } from '../support/scripts.mjs'

const MEMBERS = 20
const SLOWEST_MS = 200

const members = Array.from({ length: MEMBERS }, (_, at) => [`member${at}`, ((at + 1) * SLOWEST_MS) / MEMBERS])
const withHubs = ({ servers: { notes }, ...rest }) => ({
  ...rest,
  servers: {
    notes,
    ...Object.fromEntries(members.map(([name, ms]) => [name, { url: `${notes.url}?delay=${ms}`, tools: notes.tools }])),
  },
  hubs: { one: { servers: ['notes'] }, many: { servers: members.map(([name]) => name) } },
})
const gateway = await startGatehouse({ url: (await startUpstream()).url }, { more: withHubs })

async function enter(hub) {
  const path = `/${hub}/mcp`
  return { path, session: await openSession(gateway, gateway.keys[hub], { path }) }
}

const { direct, through } = await interleave(
  {
    direct: warmJob(gateway, manyCalls([gateway.key])),
    through: warmJob(gateway, manyCalls([gateway.keys.one], { prefix: 'notes__', ...(await enter('one')) })),
  },
  { warmUps: 3 },
)

const listRequest = { body: message('tools/list', {}), ...(await enter('many')) }
async function list() {
  const startedAt = performance.now()
  const { result } = await ask(gateway, gateway.keys.many, listRequest)
  assert.equal(result.tools.length, 50 * MEMBERS)
  return performance.now() - startedAt
}
const listMs = median((await interleave({ list }, { warmUps: 5 })).list)

printTable(
  'A hub',
  ['', 'Through it', 'Against', 'Ratio', 'Target'],
  [
    [
      'CPU µs for a small call, against a direct one',
      ...[through, direct].map((rounds) => fixed(medianOf(rounds, 'cpu'))),
      ...atMost(ratioOf(through, direct), 1.3),
    ],
    [
      `ms for a list of ${MEMBERS} members of 50 tools, against the slowest`,
      fixed(listMs),
      SLOWEST_MS,
      ...atMost(listMs / SLOWEST_MS, 1.1),
    ],
  ],
)
