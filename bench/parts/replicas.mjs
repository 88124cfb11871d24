// A call that one replica passes to the holder of its session, against the same call at the holder.
import { compareAtSizes, SMALL } from '../support/compare.mjs'
import { startGatehouse } from '../support/gatehouse.mjs'
import { openSession, sessionCalls } from '../support/requests.mjs'
import { STDIO_COMMAND } from '../support/scripts.mjs'

const holder = await startGatehouse({ command: STDIO_COMMAND })
const other = await holder.startReplica()
const [token] = holder.tokens
const session = await openSession(holder, token)

const requestsOf = (bytes) => sessionCalls(token, session, { args: { bytes } })
const both = { port: other.port, cpuMicroseconds: () => other.cpuMicroseconds() + holder.cpuMicroseconds() }

await compareAtSizes('A call passed to another replica', [SMALL, 1e5, 1e6, 1e7], {
  'At the holder': { target: holder, requestsOf },
  'Passed on, both replicas together': { target: both, requestsOf },
})
