import { type Clock, SECOND } from '../base/clock.ts'
import { inSlices } from '../base/slices.ts'
import { isRequest } from '../mcp/message.ts'
import { Refusal } from '../mcp/refusal.ts'
import { shuttingDown } from '../mcp/session-refusals.ts'
import type { Upstream } from '../upstream/upstream.ts'
import type { Parsed } from './parsed.ts'

/** A call from its arrival until it ends. */
export interface OpenCall {
  /** These two are the list's to keep. */
  index: number
  reviewedAt: number
  readonly server: string
  readonly isSubscription: boolean
  readonly isWaitingForPerson?: boolean
  /** Once it has been forwarded. */
  readonly upstream: Upstream | undefined
  tick(now: number): void
  review(): void
  retire(refusal: Refusal): void
  fail(refusal: Refusal): void
}

/** How many calls one user has open. */
export interface Place {
  count: number
}

const REVIEW_EVERY = 10 * SECOND

export type OpenCalls = ReturnType<typeof createOpenCalls>

/** The calls in flight. One timer serves them all, so a call that ends quickly never pays for one. */
export function createOpenCalls(clock: Clock) {
  // Not a Set, and users leave the map only on the timer: a table that gains and loses an entry with every call leaves
  // a chain of old copies behind, which keeps finished calls alive through minor garbage collections.
  const calls: OpenCall[] = []
  const users = new Map<string, Place>()
  let takesBoundWork = true
  let onEmpty: (() => void) | undefined

  const all = () => [...calls]

  function review(call: OpenCall, now: number) {
    call.reviewedAt = now
    call.review()
  }

  const sweep = inSlices((call: OpenCall) => {
    const hasEnded = calls[call.index] !== call
    if (hasEnded) return
    const now = clock.now()
    if (now - call.reviewedAt >= REVIEW_EVERY) review(call, now)
    call.tick(now)
  })

  const stop = clock.every(SECOND, () => {
    sweep(all())
    for (const [id, { count }] of users) if (count === 0) users.delete(id)
  })

  async function endAll() {
    for (const call of all()) call.fail(shuttingDown(call.upstream !== undefined))
    // Last words and audit lines are written at the end of this turn of the event loop.
    await new Promise(setImmediate)
  }

  return {
    all,
    stop,
    endAll,

    reviewAll() {
      for (const call of all()) review(call, clock.now())
    },

    add(call: OpenCall) {
      call.reviewedAt = clock.now()
      call.index = calls.push(call) - 1
    },

    remove(call: OpenCall) {
      const last = calls.pop()
      if (last && last !== call) {
        last.index = call.index
        calls[last.index] = last
      }
      if (calls.length === 0) onEmpty?.()
    },

    /** Takes one of the user's places, before anything that waits: parallel calls must not all find the last one free. */
    reserve({ caller, intent: { body, isSubscription } }: Parsed, limit: number, isBoundToReplica: boolean): Place {
      // A running call may still need its client's answers and cancellations.
      const isNewWork =
        isSubscription || (!(isBoundToReplica && takesBoundWork) && (!body || body.messages.some(isRequest)))
      if (onEmpty && isNewWork) throw shuttingDown()
      const place = users.get(caller.user.id) ?? { count: 0 }
      if (place.count >= limit) {
        const details = { headers: { 'retry-after': '1' }, detail: 'limits.openRequests' }
        throw new Refusal('rate_limited', 'You have too many requests and streams open.', details)
      }
      if (place.count++ === 0) users.set(caller.user.id, place)
      return place
    },

    /** Ends the subscriptions, and gives the rest until `deadline`. Only a session's own replica takes more work, until `lastCall`. */
    async drain(deadline: Promise<unknown>, lastCall: Promise<unknown>) {
      void lastCall.then(() => {
        takesBoundWork = false
      })
      const emptied = new Promise<void>((resolve) => {
        onEmpty = resolve
      })
      for (const call of all()) if (call.isSubscription || call.isWaitingForPerson) call.retire(shuttingDown())
      if (calls.length > 0) await Promise.race([emptied, deadline])
      await endAll()
    },
  }
}
