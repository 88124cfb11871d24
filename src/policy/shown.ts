// What a caller is shown of a server's messages: nothing that a direct request would be refused.

import { withTextAt } from '../mcp/json-text.ts'
import { reviseEach } from '../mcp/list.ts'
import type { Entry } from '../mcp/list-entries.ts'
import { LISTINGS, type Listing, type RuleKind } from '../mcp/methods.ts'
import { parseReply } from '../mcp/reply.ts'
import { beforeEscaping, wholeOf } from '../mcp/uri.ts'
import type { Endpoint } from './endpoints.ts'
import { type Access, judge, type Verdict } from './verdict.ts'

export interface Viewer {
  endpoint: Endpoint
  caller: Access
}

export type ListShape = Listing & { kind: RuleKind }

const LISTS = new Map(
  [...LISTINGS.values()]
    .filter((one): one is ListShape => one.kind !== 'task')
    .map((shape) => [shape.key.toLowerCase(), shape]),
)

/** What a member of a result lists, by its key in lower case. */
export const listUnder = (key: string) => LISTS.get(key)

export function shownEntries({ endpoint, caller }: Viewer, kind: RuleKind, entries: readonly Entry[]): Entry[] {
  // A client only steps up for what it can see, so with `initialScopes` lists show that too.
  const offersStepUp = endpoint.server.initialScopes !== undefined
  function revise(name: string, entry: string) {
    const verdict = judge(endpoint, caller, { kind, name })
    if (verdict.outcome !== 'allow' && !(verdict.outcome === 'step_up' && offersStepUp)) return undefined
    return kind === 'tool' && offersStepUp ? withSecuritySchemes(verdict, entry) : entry
  }
  return reviseEach(entries, revise)
}

/** ChatGPT steps up by these. The copy under `_meta` survives clients that drop unknown fields. */
function withSecuritySchemes({ rules }: Verdict, entry: string): string {
  const schemes = JSON.stringify([{ type: 'oauth2', scopes: rules.map(({ scope }) => scope) }])
  return withTextAt(withTextAt(entry, ['securitySchemes'], schemes), ['_meta', 'securitySchemes'], schemes)
}

/** Servers answer with a URI as their parser writes it, so the caller may have asked for it in another spelling. */
function mayRead({ endpoint, caller }: Viewer, uri: string): boolean {
  const allows = (name: string | undefined) =>
    name !== undefined && judge(endpoint, caller, { kind: 'resource', name }).outcome === 'allow'
  return allows(uri) || allows(beforeEscaping(uri)) || allows(endpoint.exactRuleParsedAs(uri))
}

/**
 * Reading a folder may give its files, which other rules govern. But a name that no rule is about may be the server's
 * label for a piece of what was read: `notes://doc#page-2`, or `part://1` where the rules never mention that scheme.
 * Where the answer is to no read at all, a name with no scheme may mean something else.
 */
export function showsPart(viewer: Viewer, uri: string, mayBeRead: boolean): boolean {
  const { endpoint, caller } = viewer
  if (mayRead(viewer, uri)) return true
  if (judge(endpoint, caller, { kind: 'resource', name: uri }).outcome !== 'unnamed') return false
  return (!mayBeRead && !uri.includes(':')) || !endpoint.hasRulesForSchemeOf(uri) || mayRead(viewer, wholeOf(uri))
}

/** `notifications/resources/updated` may name a part of what was subscribed to. `value` is JSON text. */
export function showsNewsOf(viewer: Viewer, value: string): boolean {
  const name = parseReply(value)
  return typeof name !== 'string' || mayRead(viewer, name)
}
