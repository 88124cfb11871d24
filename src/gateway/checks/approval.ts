import { stillCounts } from '../../approvals/approvers.ts'
import { canonical } from '../../approvals/arguments.ts'
import type { ApprovalRequest } from '../../approvals/requests.ts'
import { clip } from '../../base/untrusted.ts'
import type { ServerConfig } from '../../config/config.ts'
import { type ApprovalRule, approval as approvalSchema } from '../../config/schema/rules.ts'
import { textAt } from '../../mcp/json-text.ts'
import { isRequest, type Message } from '../../mcp/message.ts'
import { Refusal } from '../../mcp/refusal.ts'
import { clientNameOf } from '../../oauth/clients/names.ts'
import type { Verdict } from '../../policy/verdict.ts'
import type { Services } from '../../services.ts'
import type { Attempt } from '../attempt.ts'
import type { Parsed } from '../parsed.ts'
import { createRounds } from '../relay/next-round.ts'
import { cannotAsk, declined, expired, stillWaiting, tooManyWaiting, usedUp } from './approval-refusals.ts'
import type { CancellationWatch } from './cancellations.ts'
import type { GiveBack } from './meter.ts'
import { idOf } from './owner.ts'

/** Nobody reads more than this before they press a button. */
const MOST_CHARACTERS = 256 * 1024
const DEFAULT_RULE = approvalSchema.parse({})

/** Permission for one run. `use` takes it, for exactly one of all identical calls. */
export interface Approved {
  request: ApprovalRequest
  wasAwaited?: boolean
  use(): Promise<GiveBack>
}

/** What a person is to agree to. */
interface Subject extends Pick<ApprovalRequest, 'binding' | 'accessEpoch' | 'server' | 'tool'> {
  message: Message
  json: string
}

/** A policy service may ask for approval of a tool whose rule has none. */
export const approvalRuleOf = ({ approval, rules }: Verdict, { timeout }: ServerConfig): ApprovalRule =>
  approval ?? rules[0]?.approve ?? { ...DEFAULT_RULE, wait: Math.min(DEFAULT_RULE.wait, timeout / 2) }

function requestIn({ arrival, intent: { body }, caller }: Parsed): Message {
  const message = body?.messages[0]
  if (arrival.door.isForIngress) throw cannotAsk('which only the gateway itself can ask for.')
  if (!message || body?.isBatch || !isRequest(message) || message.method !== 'tools/call')
    throw cannotAsk('which only a tool call with an id, and outside a batch, can get.')
  if (caller.kind === 'anonymous') throw new Refusal('unauthenticated', 'Authentication is required.')
  return message
}

const orUsedUp = async (using: Promise<GiveBack | undefined>) => (await using) ?? Promise.reject(usedUp())

export type ApprovalCheck = ReturnType<typeof createApprovalCheck>

/** Holds a call until a person has agreed to exactly that call. Approving runs nothing: the client must repeat it. */
export function createApprovalCheck(services: Services) {
  const { runtime, identity, approvals } = services
  const { clock, config } = runtime
  const { requests, waiting } = approvals
  const rounds = createRounds(services)

  /** Throws if nobody could be asked about this call. */
  async function subjectOf(call: Parsed, { by }: ApprovalRule): Promise<Subject> {
    const { caller, endpoint } = call
    const message = requestIn(call)
    const json = textAt(message.text, ['params', 'arguments']) ?? '{}'
    if (json.length > MOST_CHARACTERS) throw cannotAsk('and its arguments are too long for a person to read.')
    const { service, accessEpoch } = (await identity.users.get(caller.user.id)) ?? {}
    if (!by && service !== undefined) throw cannotAsk('and a service account cannot give it. The rule needs "by".')
    const [server, tool] = [endpoint.server.name, String(message.params.name)]
    const binding = idOf(caller.user.id, accessEpoch, caller.clientId, server, tool, canonical(json))
    return { binding, accessEpoch, server, tool, message, json }
  }

  /** The request that stands for this call under the rule as it is now. */
  async function standing(binding: string, { by }: ApprovalRule): Promise<ApprovalRequest | undefined> {
    const request = await requests.standingFor(binding)
    const isOutdated =
      request?.state === 'allowed'
        ? !(await stillCounts(identity, request, by))
        : request?.state === 'pending' && String(request.by) !== String(by)
    if (!request || !isOutdated) return request
    await requests.withdraw(request, request.state === 'allowed' ? 'approver_lost_role' : 'rule_changed')
    return undefined
  }

  /** Makes the request, and gives what the caller is to be told. */
  async function ask({ caller }: Parsed, subject: Subject, { by, ttl }: ApprovalRule): Promise<Refusal> {
    const { binding, accessEpoch, server, tool, json } = subject
    const { user, clientId, credentialId } = caller
    const clientName = clip(await clientNameOf(services, clientId, credentialId))
    const who = { userId: user.id, userName: user.name, accessEpoch, clientId, clientName }
    const asked = await approvals.ask({ ...who, binding, server, tool, by, ttl }, json)
    return asked ? stillWaiting(config, asked.request, asked.isNew) : tooManyWaiting()
  }

  /** Holds the call for the decision, and gives the request as it is afterwards. */
  async function hold(attempt: Attempt, pending: ApprovalRequest, rule: ApprovalRule, watch: CancellationWatch) {
    const { id, binding, openUntil } = pending
    const { over, stop } = waiting.until(id, Math.min(rule.wait, openUntil - clock.now()))
    await attempt.waitOnStream(watch.through(over), stop)
    const request = await attempt.waitFor(standing(binding, rule))
    if (request?.id === id) return request
    throw (await requests.get(id))?.state === 'used' ? usedUp() : expired()
  }

  return {
    rounds,

    /** Throws what the caller is to be told, unless the call has been approved. */
    async obtain(attempt: Attempt, call: Parsed, rule: ApprovalRule, watch: CancellationWatch): Promise<Approved> {
      const subject = await attempt.waitFor(subjectOf(call, rule))
      const { binding, message } = subject

      const earlier = await attempt.waitFor(rounds.covering(binding, message, rule))
      if (earlier) return { request: earlier, use: () => orUsedUp(rounds.use(earlier, message)) }

      const found = await attempt.waitFor(standing(binding, rule))
      if (!found) throw await attempt.waitFor(ask(call, subject, rule))

      // An HTTP+SSE client's POST can carry no stream.
      const wasAwaited = found.state === 'pending' && rule.wait > 0 && !call.intent.isLegacySse
      const request = wasAwaited ? await hold(attempt, found, rule, watch) : found
      if (request.state === 'denied') throw declined(request)
      if (request.state !== 'allowed') throw stillWaiting(config, request)
      return { request, wasAwaited, use: () => orUsedUp(requests.use(request, call.arrival.id)) }
    },
  }
}
