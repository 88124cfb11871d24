import { batched } from '../base/batch.ts'
import { clip } from '../base/untrusted.ts'
import { splitMembers, textAt } from '../mcp/json-text.ts'
import type { Message } from '../mcp/message.ts'
import { isGoverned } from '../mcp/methods.ts'
import type { Refusal } from '../mcp/refusal.ts'
import type { DecisionLine } from '../observe/audit.ts'
import type { Endpoint } from '../policy/endpoints.ts'
import { loggedArgsOf, patternOf } from '../policy/verdict.ts'
import type { Runtime } from '../runtime.ts'
import type { Attempt } from './attempt.ts'
import { BatchRefusal } from './checks/blame.ts'
import { compileClientAddress } from './checks/client-address.ts'

/** How a call ended. With nothing set, it went well. */
export interface Ending {
  /** Why it was denied, or what went wrong after it was allowed. */
  refusal?: Refusal
  /** The refusal's, if it was sent in the place of an answer. */
  status?: number
  hasLeft?: boolean
  /** It had been cleared, and then lost its permission. */
  isCutOff?: boolean
}

/** What became of a cleared call's messages, each by its place in the body. */
export interface Delivery {
  readonly startedAt: number
  /** Once the client has been sent one. */
  readonly status: number | undefined
  isWithheld(at: number): boolean
  wasSent(at: number): boolean
  wasAnswered(at: number): boolean
}

type Conclusion = Pick<DecisionLine, 'verdict' | 'reason' | 'detail' | 'scopes'>

const PERMITTED: Conclusion = { verdict: 'allow', reason: 'permitted' }

const describe = ({ reason, details }: Refusal) => (details.detail ? `${reason}: ${details.detail}` : reason)

/** True of this message, whatever happened to the others in its batch. */
function conclude(
  { refusal, hasLeft, isCutOff }: Ending,
  delivery: Delivery | undefined,
  at: number,
  message?: Message,
): Conclusion {
  if (delivery?.isWithheld(at)) return { verdict: 'deny', reason: 'client_roots' }
  if (!refusal && !hasLeft) return PERMITTED
  if (delivery?.wasAnswered(at) && refusal?.reason !== 'client_stalled') return PERMITTED
  if (!refusal) return { verdict: delivery ? 'allow' : 'deny', reason: 'client_left' }

  const wasSent = delivery?.wasSent(at) ?? false
  if (wasSent && isCutOff) return { verdict: 'allow', reason: 'cut_off', detail: describe(refusal) }
  const cause = refusal instanceof BatchRefusal && message ? refusal.causes.get(message) : refusal
  if (!cause) return { verdict: 'deny', reason: 'batch_refused' }
  const { detail, scopes } = cause.details
  return { verdict: wasSent || (delivery && !cause.isDenial) ? 'allow' : 'deny', reason: cause.reason, detail, scopes }
}

/** Text as it is, and any other value as the client wrote it. */
function argsToLog(endpoint: Endpoint, message: Message): DecisionLine['args'] {
  const [target] = message.targets
  const names = target && isGoverned(target) ? loggedArgsOf(endpoint, target) : undefined
  const given = names && textAt(message.text, ['params', 'arguments'])
  if (!given?.startsWith('{')) return undefined
  const logged = splitMembers(given).filter(([name]) => names?.includes(name))
  return Object.fromEntries(
    logged.map(([name, value]) => [name, clip(value.startsWith('"') ? JSON.parse(value) : value)]),
  )
}

export interface Reporter {
  /** Writes one audit line for each message of a call. */
  call(attempt: Attempt, ending: Ending, delivery: Delivery | undefined): void
  /** For a stream, which had its line when it opened. */
  streamEnded(attempt: Attempt, ending: Ending): void
}

export function createReporter({ config, audit, activity, metrics }: Runtime): Reporter {
  const addressOf = compileClientAddress(config)

  function write(attempt: Attempt, ending: Ending, delivery: Delivery | undefined, at: number, message?: Message) {
    const { arrival, caller, endpoint, intent } = attempt
    const { verdict, reason, detail, scopes } = conclude(ending, delivery, at, message)
    const now = performance.now()
    const line: DecisionLine = {
      verdict,
      reason,
      forwarded: delivery?.wasSent(at) ?? false,
      user: caller?.user.id,
      userName: caller?.user.name,
      client: caller?.clientId,
      grant: caller?.credentialId,
      server: endpoint.server.name,
      hub: endpoint.member || endpoint.hub ? endpoint.audience : undefined,
      toolset: endpoint.toolset,
      method: clip(message ? (message.method ?? 'response') : (intent?.route && intent.target?.name) || arrival.method),
      tool: undefined,
      prompt: undefined,
      resource: undefined,
      scopes,
      detail,
      status: ending.status ?? delivery?.status,
      durationMs: Math.round((now - arrival.startedAt) * 100) / 100,
      address: addressOf(arrival),
      requestId: arrival.id,
    }
    const target = message?.targets[0]
    if (target?.kind === 'tool' || target?.kind === 'prompt') line[target.kind] = clip(target.name)
    // A URI's user info and query are where secrets and arguments travel.
    if (target?.kind === 'resource') line.resource = clip(target.name.replace(/[?#].*|(?<=\/\/)[^/]*@/gs, ''))
    if (attempt.approval) Object.assign(line, attempt.approval)
    // Into the audit log alone, and not the admin page or a trace.
    const args = message && endpoint.logsArgs ? argsToLog(endpoint, message) : undefined
    audit.decision(args ? { ...line, args } : line)
    activity.note(line)
    if (!metrics && !arrival.span) return

    const rule = target?.kind === 'tool' ? patternOf(endpoint, target.name) : ''
    metrics?.call({
      server: endpoint.server.name,
      tool: rule,
      verdict,
      gatewayMs: (delivery?.startedAt ?? now) - arrival.startedAt,
      upstreamMs: delivery && now - delivery.startedAt,
    })
    if (at > 0) return
    arrival.span?.end(line, message?.known ? `${message.method} ${rule}`.trim() : arrival.method, {
      meta: message?.params._meta,
      id: message?.id && clip(message.id.replace(/^"|"$/g, '')),
      errorCode: reason === 'permitted' ? undefined : ending.refusal?.code,
    })
  }

  const writeSoon = batched(process.nextTick, ([attempt, ending, delivery]: Parameters<Reporter['call']>) => {
    const messages = attempt.intent?.body?.messages ?? [undefined]
    for (let at = 0; at < messages.length; at++) write(attempt, ending, delivery, at, messages[at])
  })

  return {
    call: (...call) => writeSoon(call),

    streamEnded({ arrival, caller, endpoint }, { refusal }) {
      if (!refusal?.isDenial) return
      audit.refusal('stream.ended', {
        reason: refusal.reason,
        user: caller?.user.id,
        userName: caller?.user.name,
        client: caller?.clientId,
        server: endpoint.server.name,
        detail: refusal.details.detail,
        requestId: arrival.id,
      })
    },
  }
}
