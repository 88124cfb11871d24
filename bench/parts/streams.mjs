// The p99 of a call beside idle streams, against the same gateway with none.
import { startGatehouse } from '../support/gatehouse.mjs'
import { measure } from '../support/load.mjs'
import { atMost, fixed, printTable } from '../support/report.mjs'
import { requestBytes } from '../support/requests.mjs'
import { interleave, medianOf, ROUNDS, ratioOf } from '../support/rounds.mjs'
import { startUpstream } from '../support/scripts.mjs'
import { KEEP_ALIVE_SECONDS, MOST_STREAMS, whileStreamsIdle } from '../support/streams.mjs'

const PER_SECOND = 500

const gateway = await startGatehouse({ url: (await startUpstream()).url }, { tokens: 1000, grants: 1000 })
const requests = [requestBytes(gateway.tokens[0])]

/** The first seconds are not counted, since the gateway is still busy with streams that just opened or closed. */
async function pacedCalls() {
  await measure(gateway, requests, { seconds: 2, perSecond: PER_SECOND })
  return measure(gateway, requests, { seconds: KEEP_ALIVE_SECONDS, perSecond: PER_SECOND })
}

await measure(gateway, requests, { seconds: 3 })
const { none, beside } = await interleave(
  { none: pacedCalls, beside: () => whileStreamsIdle(gateway, pacedCalls) },
  { rounds: Math.ceil(ROUNDS / 4), warmUps: 0 },
)

const figures = (rounds) => ['p50', 'p99'].map((field) => fixed(medianOf(rounds, field), 2))
printTable(
  `A call beside idle streams, at ${PER_SECOND} calls/s`,
  ['', 'p50 ms', 'p99 ms', 'Ratio at p99', 'Target'],
  [
    ['No streams', ...figures(none), '', ''],
    [`${fixed(MOST_STREAMS)} idle streams`, ...figures(beside), ...atMost(ratioOf(beside, none, 'p99'), 2)],
  ],
)
