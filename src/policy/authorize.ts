import { clip } from '../base/untrusted.ts'
import type { Message } from '../mcp/message.ts'
import { isGoverned, shapeOf } from '../mcp/methods.ts'
import { Refusal } from '../mcp/refusal.ts'
import type { Endpoint } from './endpoints.ts'
import { type Access, judge, type Verdict, WITHOUT_ARGS } from './verdict.ts'

/** A verdict on each thing that a message names, and on its method if that is not built in. */
export function judgeMessage(endpoint: Endpoint, access: Access, message: Message): Verdict[] {
  const { method, known, targets } = message
  if (method === undefined) return []
  const verdicts = known ? [] : [judge(endpoint, access, { kind: 'method', name: method }, WITHOUT_ARGS)]
  const run = shapeOf(method)?.runs && message
  for (const target of targets) if (isGoverned(target)) verdicts.push(judge(endpoint, access, target, run))
  return verdicts
}

/** Throws the refusal, unless every verdict allows. */
export function enforce(verdicts: Verdict[]) {
  const first = verdicts.find(({ outcome }) => outcome !== 'allow')
  if (!first) return
  const final = verdicts.find(({ outcome }) => outcome !== 'allow' && outcome !== 'step_up')
  // One challenge names all that the message needs, and only when a new consent would be enough.
  throw refusalFor(final ?? { ...first, unmet: verdicts.flatMap(({ unmet }) => unmet) })
}

/** What is kept from a caller reads the same as what does not exist. */
export const unknownTarget = ({ kind, name }: { kind: string; name: string }, detail: string) =>
  new Refusal('not_found', `Unknown ${kind}: ${clip(name)}`, {
    detail,
    data: kind === 'resource' ? { uri: clip(name) } : undefined,
  })

function refusalFor({ target, outcome, unmet }: Verdict): Refusal {
  const { kind } = target
  const name = clip(target.name)
  if (outcome === 'denied' || outcome === 'unnamed') {
    if (kind === 'method') return new Refusal('unknown_method', `Method not found: ${name}`)
    return unknownTarget(target, outcome === 'denied' ? 'denied by a rule' : 'no rule')
  }
  if (outcome === 'condition') {
    const about = unmet[0]?.when?.readsArgs ? 'these arguments' : 'you'
    return new Refusal('not_permitted', `Permission denied: the condition on '${name}' does not allow ${about}`, {
      detail: 'condition',
    })
  }

  const scopes = [...new Set(unmet.map(({ scope }) => scope))]
  const denied = `Permission denied: '${name}' requires scope '${scopes.join(' ')}'`
  if (outcome === 'step_up') return new Refusal('insufficient_scope', denied, { scopes })
  return new Refusal('not_permitted', `${denied}, which your roles do not give`, { scopes, detail: 'beyond roles' })
}
