// Some clients cancel a call, or end its session, and leave its connection open. The call may be waiting on any replica,
// so that goes by a mark in the store.

import { HOUR } from '../../base/clock.ts'
import { isRequest } from '../../mcp/message.ts'
import { keyOf, keyOfText } from '../../mcp/reply.ts'
import { sessionEnded } from '../../mcp/session-refusals.ts'
import type { Runtime } from '../../runtime.ts'
import type { StoreBreaks } from '../../store/breaks.ts'
import { randomSecret } from '../../store/secrets.ts'
import { cannotCheck } from '../../upstream/upstream.ts'
import type { Arrival } from '../arrival.ts'
import type { Parsed } from '../parsed.ts'
import { cancelled } from './approval-refusals.ts'
import { idOf } from './owner.ts'

/** A wait is shorter than the server's timeout, but begins again with each reload. */
const FOR_RELOADS = HOUR

/** On a hub, the key is the same for all members. Without an id, it is for every call of the session. */
const keyFor = ({ caller, endpoint, sessionId }: Parsed, id?: string) =>
  `cancelled:${idOf(caller.user.id, caller.clientId, endpoint.audience, sessionId, id)}`

function keysCancelledBy(call: Parsed): string[] {
  const { caller, arrival, intent, sessionId } = call
  // Their calls are never held, and strangers must not fill the store.
  if (caller.kind === 'anonymous') return []
  if (!intent.body) return arrival.method === 'DELETE' && sessionId !== undefined ? [keyFor(call)] : []
  return intent.body.messages
    .filter(({ method }) => method === 'notifications/cancelled')
    .map(({ params }) => keyFor(call, keyOf(params.requestId)))
}

export function noteCancellations({ store, storeBreaks, clock }: Runtime, call: Parsed): Promise<unknown> | undefined {
  const keys = keysCancelledBy(call)
  if (keys.length === 0) return undefined
  const timeouts = (call.endpoint.hub?.members ?? [call.endpoint]).map(({ server }) => server.timeout)
  const expiresAt = clock.now() + Math.max(...timeouts) + FOR_RELOADS
  return Promise.all(keys.map((key) => store.put(key, randomSecret(), expiresAt))).catch((error) => {
    storeBreaks.note()
    throw error
  })
}

interface Marks {
  ofCall?: string
  ofSession?: string
}

async function marksOn(call: Parsed, { store }: Runtime): Promise<Marks> {
  const message = call.intent.body?.messages[0]
  if (message?.method !== 'tools/call' || !isRequest(message)) return {}
  const [ofCall, ofSession] = await Promise.all([
    store.get(keyFor(call, keyOfText(message.id))),
    call.sessionId === undefined ? undefined : store.get(keyFor(call)),
  ])
  return { ofCall, ofSession }
}

/** However short the break, a cancellation may have been lost in it. */
const mayBeCancelled = () => cannotCheck('the store was away while the call waited')

/** By arrival, since a reload begins the call anew. */
const watches = new WeakMap<Arrival, CancellationWatch>()

/** Tells whether the client still wants a call. */
export class CancellationWatch {
  /** Clients reuse ids, so a mark that was there before the call does not count. */
  readonly earlierMarks: Promise<Marks> | undefined
  wasHeld = false
  readonly #breaks: StoreBreaks
  readonly #earlierBreaks: number

  private constructor(runtime: Runtime, call: Parsed, expectsApproval: boolean) {
    this.earlierMarks = expectsApproval ? marksOn(call, runtime) : undefined
    this.#breaks = runtime.storeBreaks
    this.#earlierBreaks = runtime.storeBreaks.count()
  }

  /** Unless it `expectsApproval` nothing is read now. If the call needs one after all, even an earlier mark stops it. */
  static begin(runtime: Runtime, call: Parsed, expectsApproval: boolean): CancellationWatch {
    const watch = watches.get(call.arrival) ?? new CancellationWatch(runtime, call, expectsApproval)
    watches.set(call.arrival, watch)
    return watch
  }

  /** The watch of a call that has waited for a decision or was about to, under this route file or an earlier one. */
  static ofHeld(arrival: Arrival): CancellationWatch | undefined {
    const watch = watches.get(arrival)
    return watch?.wasHeld || watch?.earlierMarks ? watch : undefined
  }

  get #hasSeenBreak() {
    return this.#breaks.count() !== this.#earlierBreaks
  }

  /** Fails at a break in the store, since the call can then never run. */
  through(wait: Promise<void>): Promise<void> {
    this.wasHeld = true
    if (this.#hasSeenBreak) return Promise.reject(mayBeCancelled())
    return new Promise((resolve, reject) => {
      const stopListening = this.#breaks.listen(() => reject(mayBeCancelled()))
      wait.finally(stopListening).then(resolve, reject)
    })
  }

  /** Throws unless the call is sure to be wanted still. */
  async confirm(call: Parsed, runtime: Runtime) {
    const [earlier, now] = await Promise.all([this.earlierMarks, marksOn(call, runtime)])
    const isNew = (mark: keyof Marks) => now[mark] !== undefined && now[mark] !== earlier?.[mark]
    // A server may turn a DELETE down, but a hub never does.
    if (call.endpoint.member ? now.ofSession : isNew('ofSession')) throw sessionEnded()
    if (isNew('ofCall')) throw cancelled()
    if (this.#hasSeenBreak) throw mayBeCancelled()
  }
}
