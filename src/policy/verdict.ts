import { formatPath } from '../base/key-path.ts'
import { type ApprovalRule, DENY } from '../config/schema/rules.ts'
import type { Rate } from '../config/schema/values.ts'
import { flawOf, type RuleKind } from '../mcp/methods.ts'
import { factsFor } from './conditions.ts'
import type { Endpoint } from './endpoints.ts'
import type { PlacedRule } from './rules.ts'

/** A caller, as policy sees them. Both sets are closed under `includes`. */
export interface Access {
  user: { id: string; name: string; email?: string }
  roles: string[]
  /** An API key is a client of its own. */
  clientId: string
  /** The credential's scopes, cut to the ceiling. */
  scopes: ReadonlySet<string>
  /** What the user's roles give now: the most that a new consent or key could. */
  ceiling: ReadonlySet<string>
  rateLimit?: Allowance
}

/** A role's limit. That of a role for some servers is counted apart, under the role's name. */
export type Allowance = Rate & { role?: string }

/** Whatever a rule can govern. A route is named as in `GET /v1/notes`; `server` is all of one, for forward auth. */
export interface Governed {
  kind: RuleKind | 'method' | 'route' | 'server'
  name: string
}

/** A use that runs its target. Any other, such as a listing, a completion or a subscription, only mentions it. */
export interface Run {
  args(): unknown
}

export const WITHOUT_ARGS: Run = { args: () => undefined }

export interface Limit {
  of: 'role' | 'server' | 'rule'
  /** Tells it from the user's other limits. */
  key: string
  rate: Rate
}

export interface Verdict {
  target: Governed
  /** `step_up` is given only where a new consent would be enough. */
  outcome: 'allow' | 'step_up' | 'beyond_roles' | 'condition' | 'denied' | 'unnamed'
  /** All that govern the target. Only a resource or a route can have more than one. */
  rules: PlacedRule[]
  /** Those of them that stand in the way. */
  unmet: PlacedRule[]
  /** In credits. */
  cost: number
  limits: Limit[]
  /** Set if a person must approve this run. */
  approval?: ApprovalRule
}

/**
 * The whole verdict on one target for one caller. Nothing else applies a rule: calls, lists, the parts of a read,
 * notices, tasks, the meter, REST routes, forward auth and `explain` all ask here, and so cannot disagree.
 */
export function judge(endpoint: Endpoint, access: Access, target: Governed, run?: Run): Verdict {
  const { kind, name } = target
  const rules = flawOf(kind, name)
    ? [{ ...endpoint.fallback, scope: DENY, pattern: name }]
    : endpoint.rulesFor[kind](name)
  const [outcome, unmet] = outcomeOf(rules, access, run)
  const metered = run ? rules : []
  const cost = metered.reduce((sum, rule) => sum + (rule.cost ?? 0), 0)
  const approval = run && outcome === 'allow' ? approvalOf(rules, access, run) : undefined
  return { target, outcome, rules, unmet, cost, limits: limitsOf(endpoint, access, metered), approval }
}

/** Only a tool's rule can have one, and a tool has one rule. */
function approvalOf([rule]: PlacedRule[], access: Access, run: Run): ApprovalRule | undefined {
  const when = rule?.approve?.when
  return !when || when.mayHold(factsFor(when, access, run)) ? rule?.approve : undefined
}

const ALLOWED: [Verdict['outcome'], PlacedRule[]] = ['allow', []]

function outcomeOf(rules: PlacedRule[], access: Access, run: Run | undefined): typeof ALLOWED {
  const { scopes, ceiling } = access
  if (rules.every(({ scope, when }) => scopes.has(scope) && !when)) return ALLOWED

  const denying = rules.filter(({ scope }) => scope === DENY)
  if (denying.length > 0) return [denying.some(({ pattern }) => pattern !== undefined) ? 'denied' : 'unnamed', denying]

  const beyond = rules.filter(({ scope }) => !ceiling.has(scope))
  if (beyond.length > 0) return ['beyond_roles', beyond]

  // A mention has no arguments, or only some. The run that follows is judged by itself.
  const failing = rules.filter(
    ({ when }) => when && (run || !when.readsArgs) && !when.holds(factsFor(when, access, run)),
  )
  if (failing.length > 0) return ['condition', failing]

  const lacking = rules.filter(({ scope }) => !scopes.has(scope))
  return lacking.length > 0 ? ['step_up', lacking] : ALLOWED
}

function limitsOf({ server }: Endpoint, access: Access, rules: PlacedRule[]): Limit[] {
  const limits: Limit[] = []
  if (access.rateLimit)
    limits.push({
      of: 'role',
      key: access.rateLimit.role ? `:role:${access.rateLimit.role}` : '',
      rate: access.rateLimit,
    })
  if (server.rateLimit) limits.push({ of: 'server', key: `:server:${server.name}`, rate: server.rateLimit })
  for (const { rateLimit: rate, path } of rules)
    if (rate) limits.push({ of: 'rule', key: `:${formatPath(path)}`, rate })
  return limits
}

/** Whether a browser's sign-in counts for this target. It is asked before there is a caller. */
export const takesCookie = (endpoint: Endpoint, { kind, name }: Governed) =>
  endpoint.rulesFor[kind](name).every(({ cookie }) => cookie)

/** The rule's name for a tool, of which there are few, as metrics need. */
export const patternOf = (endpoint: Endpoint, tool: string) => endpoint.rulesFor.tool(tool)[0]?.pattern ?? '(other)'

/** The names of the arguments that go into the audit line. */
export const loggedArgsOf = (endpoint: Endpoint, { kind, name }: Governed) => endpoint.rulesFor[kind](name)[0]?.logArgs
