// The request path, top to bottom. Each step gives a value or throws its refusal, and a server sees nothing of a call
// that has not come out of `clear`.

import { type Body, type Message, withMessages } from '../mcp/message.ts'
import { checkHeadersAgainstBody } from '../mcp/revision.ts'
import { withoutRoots } from '../mcp/roots.ts'
import type { Replica } from '../upstream/sessions/replicas.ts'
import type { Credential, Upstream } from '../upstream/upstream.ts'
import type { Attempt } from './attempt.ts'
import { noteCancellations } from './checks/cancellations.ts'
import { decide } from './checks/decide.ts'
import { oversee } from './checks/oversee.ts'
import { namesSomethingOwned } from './checks/ownership.ts'
import type { Parsed, Routed } from './parsed.ts'
import { mayStandIn } from './stand-in/stand-in.ts'
import type { Steps } from './steps.ts'

const CLEARED = Symbol('cleared')

/** A call that has passed every check. Only this file can make one, and nothing else is forwarded. */
export interface Cleared extends Routed {
  readonly [CLEARED]: true
  readonly credential?: Credential
  /** For each of the client's messages, what the server is to get in its place, if anything. */
  readonly messages: readonly (Message | undefined)[]
  readonly body: Body | undefined
}

/** A call that only another replica can serve. That one checks it in full. */
export interface Elsewhere extends Routed {
  readonly replica: Replica
}

export async function clear(attempt: Attempt): Promise<Cleared | Elsewhere> {
  const { arrival, steps, endpoint } = attempt
  const { admission, meter, openCalls, whereabouts } = steps
  const { limits } = steps.runtime.config

  // Authenticate.
  attempt.allowOrigin(steps.checkOrigin(arrival))
  let caller = admission.known(arrival, endpoint) ?? (await attempt.waitFor(admission.find(arrival, endpoint)))
  attempt.identified(caller)
  const countsAsAnonymous = caller.kind === 'anonymous' && attempt.isFirst && !arrival.hop
  if (countsAsAnonymous) await attempt.waitFor(meter.countAnonymous(endpoint.server, caller))

  // Parse. A slow sender may have lost its access by the end of it, so the caller is looked at again.
  const reading = arrival.door.read(arrival, endpoint, limits)
  const intent = reading instanceof Promise ? await attempt.waitFor(reading) : reading
  attempt.read(intent)
  if (reading instanceof Promise)
    caller = admission.known(arrival, endpoint) ?? (await attempt.waitFor(admission.find(arrival, endpoint)))
  attempt.hasWaitedSinceParsing = false
  if (intent.body) checkHeadersAgainstBody(intent.body, arrival.request.headers, intent.isModern)
  const sessionId = steps.sessionIds.unwrap({ arrival, endpoint, caller, intent })
  let routed: Routed = {
    call: { arrival, endpoint, caller, intent, sessionId },
    upstream: steps.upstreamOf(arrival, endpoint),
  }

  // Route: to the gateway itself, to another replica, to a hub's member. A hub's session is found before its member is.
  let replica: Replica | undefined
  if (endpoint.hub) {
    const finding = intent.isModern ? undefined : whereabouts.find(routed)
    replica = finding && (await attempt.waitFor(finding))
    const routing = replica ? routed : steps.hubs.route(routed, attempt)
    routed = routing instanceof Promise ? await attempt.waitFor(routing) : routing
    attempt.routed(routed.call)
    if (countsAsAnonymous && routed.call.endpoint.member)
      await attempt.waitFor(meter.countAnonymous(routed.call.endpoint.server, caller))
  }
  if (mayStandIn(routed.call)) routed = await attempt.waitFor(steps.standIn.meet(routed))
  const finding = replica || routed.answer ? undefined : whereabouts.find(routed)
  replica ??= finding && (await attempt.waitFor(finding))

  if (!replica && !routed.answer) return clearAtServer(attempt, routed)
  attempt.hold(
    openCalls.reserve(routed.call, limits.openRequests, replica !== undefined || whereabouts.isBoundHere(routed)),
  )
  if (replica) return { ...routed, replica }

  // A hub answers a DELETE itself, and a cancellation whose member it does not know. Either may be for a held call.
  const noting = endpoint.hub && endpoint.isOverseen && noteCancellations(steps.runtime, routed.call)
  if (noting) await attempt.waitFor(noting)
  return { ...routed, [CLEARED]: true, messages: intent.body?.messages ?? [], body: intent.body }
}

/** The checks of the server that a call has been routed to. */
export async function clearAtServer(attempt: Attempt, routed: Routed): Promise<Cleared> {
  const { steps } = attempt
  const { admission, meter, openCalls, ownership, whereabouts, credentials, pins } = steps
  const { call: parsed, upstream, fallback } = routed
  const { arrival, endpoint, caller, intent } = parsed
  const { server } = endpoint

  // Decide.
  const allowed = decide(parsed)
  attempt.decided(routed)
  const given = intent.body?.messages ?? []
  const owned = given.some(namesSomethingOwned) ? await attempt.waitFor(ownership.check(allowed, upstream)) : given
  const messages = server.clientRoots ? owned : owned.map(withoutRoots)
  const body = intent.body && withMessages(intent.body, messages)

  // Check and approve. Both may take long, so the call takes its place first.
  attempt.hold(openCalls.reserve(parsed, steps.runtime.config.limits.openRequests, whereabouts.isBoundHere(routed)))
  // After a reload, the call may have been held and cancelled under the earlier route file.
  const approved = endpoint.isOverseen || !attempt.isFirst ? await oversee(attempt, allowed) : undefined

  // Meter. Whatever refuses the call from here on gives back what was taken.
  const charges = meter.chargesOf(allowed)
  if (charges.length > 0) await attempt.pay(meter.spend(charges))

  // These two may have to ask the server, which a caller over their limit must not be able to cause.
  const credential = server.credentials && (await attempt.waitFor(credentials.of(server, caller.user.id)))
  if (server.redact) await attempt.waitFor(steps.secrets.prepare(server, credential))
  if (server.pin) await attempt.waitFor(pins.check(parsed, messages, upstream, credential))

  const isStale = attempt.hasWaitedSinceParsing && admission.known(arrival, endpoint) !== caller
  const call = isStale ? await attempt.waitFor(reconsider(parsed, steps, upstream)) : parsed
  // Last, so that a call that is refused or whose client has left uses no approval.
  if (approved) await attempt.useApproval(approved.use())
  return {
    [CLEARED]: true,
    call: approved ? { ...call, approval: approved.request } : call,
    upstream,
    credential,
    messages,
    body,
    fallback,
  }
}

/** For a call that was allowed a while ago: gives it with its caller as they are now, or throws the refusal. */
export async function reconsider(before: Parsed, steps: Steps, upstream: Upstream): Promise<Parsed> {
  const call = { ...before, caller: await steps.admission.findAgain(before) }
  if (call.isOwn) return call
  await steps.ownership.checkAgain(decide(call), upstream)
  if (call.intent.isSubscription) await steps.credentials.of(call.endpoint.server, call.caller.user.id)
  return call
}
