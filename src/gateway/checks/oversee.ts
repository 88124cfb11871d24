import type { Verdict } from '../../policy/verdict.ts'
import type { Attempt } from '../attempt.ts'
import { type Approved, approvalRuleOf } from './approval.ts'
import { CancellationWatch, noteCancellations } from './cancellations.ts'
import { type Allowed, decide } from './decide.ts'

/** Asks the policy service, and then a person, where the server's settings call for either. */
export async function oversee(attempt: Attempt, allowed: Allowed): Promise<Approved | undefined> {
  const noting = noteCancellations(attempt.steps.runtime, allowed.call)
  if (noting) await attempt.waitFor(noting)

  const mayBeStopped = allowed.call.endpoint.server.check || allowed.verdicts.flat().some((one) => one.approval)
  const approved = mayBeStopped ? await askAround(attempt, allowed) : undefined
  // A reload may have spared it the approval that it was waiting for.
  const watch = approved ? undefined : CancellationWatch.ofHeld(attempt.arrival)
  if (watch) await attempt.waitFor(watch.confirm(allowed.call, attempt.steps.runtime))
  return approved
}

async function askAround(attempt: Attempt, allowed: Allowed): Promise<Approved | undefined> {
  const { policyService, approval, admission, runtime } = attempt.steps
  const { call } = allowed
  const { server } = call.endpoint
  const { check } = server
  const verdicts = allowed.verdicts.flat()

  const isLikelyHeld = (verdict: Verdict) => verdict.approval || policyService.hasWantedApproval(call, verdict)
  const watch = CancellationWatch.begin(runtime, call, verdicts.some(isLikelyHeld))
  if (watch.earlierMarks) await attempt.waitFor(watch.earlierMarks)

  const wanted = check ? await attempt.waitFor(policyService.ask(allowed, check)) : []
  const verdict = verdicts.find((one) => one.approval || wanted.includes(one))
  if (!verdict) return undefined

  const approved = await approval.obtain(attempt, call, approvalRuleOf(verdict, server), watch)
  // The service's yes may be half a minute old by now.
  if (check && approved.wasAwaited) {
    const caller = await attempt.waitFor(admission.findAgain(call))
    await attempt.waitFor(policyService.ask(decide({ ...call, caller }), check))
  }
  attempt.approved(approved.request)
  return { ...approved, use: () => watch.confirm(call, runtime).then(approved.use) }
}
