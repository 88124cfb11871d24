// Calls in eight sessions that share a child, against a child for each.
import { compareAtSizes, SMALL } from '../support/compare.mjs'
import { startGatehouse } from '../support/gatehouse.mjs'
import { openSession, sessionCalls } from '../support/requests.mjs'
import { STDIO_COMMAND } from '../support/scripts.mjs'

const SESSIONS = 8

async function inSessions(share) {
  const target = await startGatehouse({ command: STDIO_COMMAND, share }, { tokens: SESSIONS, grants: SESSIONS })
  const sessions = await Promise.all(target.tokens.map((token) => openSession(target, token)))
  function requestsOf(bytes) {
    const calls = target.tokens.map((token, at) => sessionCalls(token, sessions[at], { args: { bytes }, count: 1000 }))
    return calls[0].flatMap((_, turn) => calls.map((ofSession) => ofSession[turn]))
  }
  return { target, requestsOf }
}

await compareAtSizes(`A shared child, with ${SESSIONS} sessions`, [SMALL, 1e5, 1e6, 1e7], {
  'A child for each session': await inSessions(false),
  'One shared child': await inSessions(true),
})
