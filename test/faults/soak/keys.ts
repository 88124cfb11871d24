import { DAY, MINUTE } from '../../../src/base/clock.ts'
import type { Ledger } from './ledger.ts'

/** By kind of key: how many the traffic can have left, and how long one may stay. */
function allowances({ counts, approvalRequests }: Ledger, starts) {
  const [logins, requests] = [counts['login tried'], approvalRequests.size]
  const sessionsNeverHeardOf = counts['handshake sent'] - counts['session ended']
  return {
    code: [logins, 10 * MINUTE],
    grant: [logins, 60 * DAY],
    approval: [requests, DAY + 6 * MINUTE],
    'approval-arguments': [requests, 6 * MINUTE],
    'approval-of': [requests, 6 * MINUTE],
    'mcp-session': [sessionsNeverHeardOf, 7 * DAY],
    // The mark of a deleted session, for calls that were held in it.
    cancelled: [counts['handshake sent'], 65 * MINUTE],
    replica: [starts, DAY],
    activity: [starts, DAY],
    // The last decision, and one user's credits and rates.
    approvals: [1, DAY],
    count: [4, 32 * DAY],
    // An index is two keys.
    'activity@all': [2, DAY],
    'approvals@open': [2, DAY + 6 * MINUTE],
    'approvals@pending': [2, MINUTE],
    'mcp-session@user': [2, 7 * DAY],
  }
}

/** Of the keys that are new since `before`: their number by kind, and what the traffic does not account for. */
export function accountForKeys(before, after, ledger: Ledger, starts) {
  const allowed = allowances(ledger, starts)
  const left = {}
  const unaccounted = []
  for (const [key, life] of after) {
    if (before.has(key)) continue
    const [kind] = /[\w@-]+/.exec(key)
    const [most = 0, longest = 0] = allowed[kind] ?? []
    left[kind] = (left[kind] ?? 0) + 1
    if (left[kind] === most + 1) unaccounted.push(`more than ${most} like ${key}`)
    else if (life < 0) unaccounted.push(`${key} never expires`)
    else if (life > longest + MINUTE && most > 0) unaccounted.push(`${key} stays for ${life} ms`)
  }
  return { left, unaccounted }
}
