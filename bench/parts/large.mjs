// A call of many small objects, against one JSON.parse of it.
import { startGatehouse } from '../support/gatehouse.mjs'
import { warmJob } from '../support/load.mjs'
import { parseJob } from '../support/parse.mjs'
import { largeCall } from '../support/payloads.mjs'
import { atMost, fixed, printTable } from '../support/report.mjs'
import { requestBytes } from '../support/requests.mjs'
import { interleave, medianOf, ratioOf } from '../support/rounds.mjs'
import { startUpstream } from '../support/scripts.mjs'

const body = largeCall(3_700_000)
const gateway = await startGatehouse({ url: (await startUpstream()).url })
const { parse, call } = await interleave({
  parse: await parseJob(body),
  call: warmJob(gateway, [requestBytes(gateway.tokens[0], { body })], { seconds: 0.8, connections: 1 }),
})

const cpuMs = (rounds) => fixed(medianOf(rounds, 'cpu') / 1000, 1)
printTable(
  `A call of ${fixed(body.length / 1e6, 1)} MB, with ${fixed(JSON.parse(body).params.arguments.rows.length)} small objects`,
  ['', 'CPU ms', 'Ratio', 'Target'],
  [
    ['One JSON.parse of it', cpuMs(parse), '', ''],
    ['Through Gatehouse', cpuMs(call), ...atMost(ratioOf(call, parse), 2)],
  ],
)
