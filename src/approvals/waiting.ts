import { SECOND } from '../base/clock.ts'
import type { Runtime } from '../runtime.ts'
import { LAST_DECISION, type Requests } from './requests.ts'

export type Waiting = ReturnType<typeof createWaiting>

/** Calls that wait for a decision. However many there are, a replica reads one key a second for them. */
export function createWaiting({ store, storeBreaks, clock }: Runtime, requests: Requests) {
  /** By request. */
  const waiters = new Map<string, Set<() => void>>()
  let lastDecision: string | undefined
  let stopLooking: (() => void) | undefined

  async function lookAt(id: string) {
    if ((await requests.get(id))?.state !== 'pending') for (const wake of [...(waiters.get(id) ?? [])]) wake()
  }

  async function look() {
    const seen = await store.get(LAST_DECISION)
    if (seen === lastDecision) return
    await Promise.all([...waiters.keys()].map(lookAt))
    lastDecision = seen
  }

  return {
    /** For a decision that was made on this replica. */
    decided: (id: string) => lookAt(id).catch(() => {}),

    /** Resolves once the request is decided, `most` has passed, or `stop` is called. */
    until(id: string, most: number): { over: Promise<void>; stop(): void } {
      const own = waiters.get(id) ?? new Set()
      let stop = () => {}
      const over = new Promise<void>((resolve) => {
        const stopTimer = clock.after(most, () => stop())
        stop = () => {
          if (!own.delete(stop)) return
          stopTimer()
          resolve()
          if (own.size === 0) waiters.delete(id)
          if (waiters.size > 0) return
          stopLooking?.()
          stopLooking = undefined
        }
      })
      waiters.set(id, own.add(stop))
      stopLooking ??= clock.every(SECOND, () => void look().catch(storeBreaks.note))
      // It may have been decided since the caller read it.
      lookAt(id).catch(() => {})
      return { over, stop }
    },
  }
}
