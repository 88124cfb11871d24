// Calls that wait for an approval, against as many idle streams.
import { setTimeout as sleep } from 'node:timers/promises'
import { startGatehouse } from '../support/gatehouse.mjs'
import { fixed, printTable } from '../support/report.mjs'
import { ask, requestBytes, toolCall } from '../support/requests.mjs'
import { startUpstream } from '../support/scripts.mjs'
import { idleStreams, openStreams } from '../support/streams.mjs'

const COUNT = 5000
const SECONDS = 20

const withApproval = ({ servers: { notes }, ...rest }) => ({
  ...rest,
  servers: { notes: { ...notes, timeout: '10m', tools: { pay: { scope: 'mcp:write', approve: { wait: '5m' } } } } },
})

/** Each user's first call is answered at once, and its repeats wait. */
async function repeats(gateway) {
  const body = toolCall({ name: 'pay' })
  for (const token of gateway.tokens) await ask(gateway, token, { body })
  return gateway.tokens.map((token) => requestBytes(token, { body }))
}

async function hold(requestsFor) {
  const gateway = await startGatehouse({ url: upstream.url }, { tokens: 1000, grants: 1000, more: withApproval })
  const sockets = await openStreams(gateway, await requestsFor(gateway), COUNT)
  await sleep(5000)
  const before = gateway.cpuMicroseconds()
  await sleep(SECONDS * 1000)
  const row = [fixed(gateway.memoryMb()), fixed((gateway.cpuMicroseconds() - before) / 1000 / SECONDS)]
  for (const socket of sockets) socket.destroy()
  await gateway.stop()
  return row
}

const upstream = await startUpstream()
printTable(
  'Waiting for approval',
  ['', 'MB', 'CPU ms a second'],
  [
    [`${fixed(COUNT)} idle streams`, ...(await hold(idleStreams))],
    [`${fixed(COUNT)} calls that wait`, ...(await hold(repeats))],
  ],
)
