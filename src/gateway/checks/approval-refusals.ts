// What a caller is told of a call that needs approval and has not run. A model reads it, so each says what to do next.

import { linkTo } from '../../approvals/notices.ts'
import type { ApprovalRequest } from '../../approvals/requests.ts'
import { isoTime } from '../../base/clock.ts'
import type { Config } from '../../config/config.ts'
import { Refusal } from '../../mcp/refusal.ts'

const notRun = (why: string, detail: string) =>
  new Refusal('approval_needed', `This call has not run. ${why}`, { isForTheModel: true, detail })

export const usedUp = () => notRun('An identical call has used the approval.', 'used')
export const expired = () => notRun('The request for approval has expired. Repeat the call to ask again.', 'expired')
export const cancelled = () => notRun('It was cancelled. Repeat it if it is still wanted.', 'cancelled')

export const cannotAsk = (why: string) =>
  new Refusal('not_permitted', `Permission denied: this call needs approval, ${why}`, {
    detail: 'approval',
    isForTheModel: true,
  })

export const tooManyWaiting = () =>
  new Refusal('rate_limited', 'You have too many calls waiting for approval. This one has not run.', {
    isForTheModel: true,
    detail: 'approvals.maxPending',
  })

export function stillWaiting(config: Config, request: ApprovalRequest, isNew = false): Refusal {
  const url = linkTo(config, request)
  const who = request.by ? `somebody else with the role ${request.by.join(' or ')}` : 'the user'
  const message = [
    `This call has not run. It ${isNew ? 'needs' : 'is still waiting for'} approval by ${who}, at ${url}`,
    'Show the user that link. Then repeat the call with exactly the same arguments: it runs once it is approved.',
  ].join('\n')
  return new Refusal('approval_needed', message, {
    isForTheModel: true,
    data: { url, expiresAt: isoTime(request.openUntil) },
  })
}

export function declined({ decision }: ApprovalRequest): Refusal {
  const reason = decision?.reason ? ` Their reason: ${decision.reason}` : ''
  return new Refusal(
    'not_permitted',
    `This call was declined by ${decision?.name}, and has not run. Do not repeat it.${reason}`,
    { detail: 'approval declined', isForTheModel: true },
  )
}
