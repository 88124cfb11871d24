import { expect, vi } from 'vitest'

/** Long, since the machine may be slow. It is only ever waited out by a run that fails. */
export const PATIENCE = { timeout: 120_000, interval: 50 }

export type Ledger = ReturnType<typeof createLedger>

/** What clients sent, against what servers received. Each request has a mark of its own, and no client sends one twice. */
export function createLedger() {
  const calls = new Map()
  /** By the text of a call's arguments, how often it has run since it was approved. */
  const approved = new Map()
  const counts = {}
  const faults = []

  function faultIn(call, { member, tool, args }) {
    if (!call) return 'was sent by nobody'
    if (++call.arrivals > 1) return 'arrived twice'
    if (call.member !== member || call.tool !== tool) return `was meant for ${call.member} ${call.tool}`
    if (call.isForbidden?.()) return `is forbidden (${call.kind})`
    if (call.wasRefused) return 'arrived, though its client was told that it had not run'
    if (tool !== 'pay') return undefined
    const runs = approved.get(JSON.stringify(args))
    if (runs === undefined) return 'was not approved'
    approved.set(JSON.stringify(args), runs + 1)
    return runs > 0 ? 'ran on an approval that was used' : undefined
  }

  return {
    counts,
    /** Whatever a sound gateway never does. */
    faults,
    /** All that may have been made. */
    approvalRequests: new Set(),
    sent: () => calls.size,
    received: () => [...calls.values()].filter(({ arrivals }) => arrivals > 0).length,
    count(kind) {
      counts[kind] = (counts[kind] ?? 0) + 1
    },

    /** Gives the call's entry. `isForbidden` is asked when the call arrives. */
    enter(about) {
      const call = { ...about, mark: `mark-${calls.size}`, arrivals: 0 }
      calls.set(call.mark, call)
      return call
    },

    approve: (args) => approved.set(JSON.stringify(args), 0),

    arrived(mark, seen) {
      const fault = faultIn(calls.get(mark), seen)
      if (fault) faults.push(`${mark}, for ${seen.member} ${seen.tool}, ${fault}`)
      calls.get(mark)?.onArrival?.()
    },

    /** Until each of these has been counted once more. Throws as soon as there is a fault. */
    async untilMore(kinds) {
      const before = { ...counts }
      await vi.waitFor(() => {
        const stuck = kinds.filter((kind) => counts[kind] === before[kind])
        if (stuck.length > 0 && faults.length === 0) throw new Error(`No more of: ${stuck.join(', ')}`)
      }, PATIENCE)
      expect(faults).toEqual([])
    },
  }
}
