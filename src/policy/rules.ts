import { compileGlobs, indexByGlob, isGlob } from '../base/glob.ts'
import type { KeyPath } from '../base/key-path.ts'
import type { ApprovalRule, Rule } from '../config/schema/rules.ts'
import { parsed, URI_READINGS } from '../mcp/uri.ts'

export interface PlacedRule extends Rule {
  /** Absent from the server's `default`. */
  pattern?: string
  /** Where the route file states it. */
  path: KeyPath
}

/** The rules that govern a name. A caller must satisfy each; only a resource can have more than one. */
export type RuleFinder = (name: string) => PlacedRule[]

const AS_GIVEN = [{ ofName: (name: string) => name, ofPattern: (pattern: string) => pattern }]
const LONGEST_REMEMBERED = 512
const MOST_REMEMBERED = 4096

export const compileNameRules = (rules: PlacedRule[], fallback: PlacedRule) => compileRules(rules, fallback, AS_GIVEN)
export const compileUriRules = (rules: PlacedRule[], fallback: PlacedRule) =>
  compileRules(rules, fallback, URI_READINGS)

export function compileRules(rules: PlacedRule[], fallback: PlacedRule, readings: typeof AS_GIVEN): RuleFinder {
  // In reverse, so that the first of two with one pattern wins.
  const exact = new Map(
    rules.toReversed().flatMap((rule) => (isGlob(rule.pattern ?? '') ? [] : [[rule.pattern, [rule]]])),
  )

  const finders = readings.map(({ ofName, ofPattern }) => {
    const matching = indexByGlob(rules, ({ pattern = '' }) => ofPattern(pattern))
    return (name: string) => {
      const found = matching(ofName(name))
      const named = found.filter(({ pattern }) => exact.has(pattern))
      return named.length > 0 ? named : [found[0] ?? fallback]
    }
  })
  const [only] = finders.length === 1 ? finders : []
  const search = only ?? ((name: string) => [...new Set(finders.flatMap((find) => find(name)))])

  // Emptied when full. Keeping track of what was used last would cost as much as a search.
  const remembered = new Map<string, PlacedRule[]>()
  function searchAndRemember(name: string) {
    const found = search(name)
    if (remembered.size === MOST_REMEMBERED) remembered.clear()
    if (name.length <= LONGEST_REMEMBERED) remembered.set(name, found)
    return found
  }
  return (name) => exact.get(name) ?? remembered.get(name) ?? searchAndRemember(name)
}

/** Tells whether some rule could be about URIs of the same scheme as this one. One with no scheme could be of any. */
export function compileSchemes(rules: PlacedRule[]): (uri: string) => boolean {
  const schemeOf = (uri: string) => /^[^:/]*(?=:)/.exec(uri)?.[0].toLowerCase()
  const upToStar = (pattern: string) => /^[^:/*]*\*/.exec(pattern)?.[0].toLowerCase()
  const matches = compileGlobs(rules.flatMap(({ pattern = '' }) => upToStar(pattern) ?? schemeOf(pattern) ?? []))
  return (uri) => {
    const scheme = schemeOf(uri)
    return scheme === undefined || matches(scheme)
  }
}

export function compileParsedForms(rules: PlacedRule[]): (uri: string) => string | undefined {
  const forms = new Map(rules.flatMap(({ pattern = '' }) => (isGlob(pattern) ? [] : [[parsed(pattern), pattern]])))
  return (uri) => forms.get(uri)
}

export const describeApproval = ({ by, when }: ApprovalRule) =>
  `approval by ${by?.join(' or ') ?? 'the caller'}${when ? ` when ${when.text}` : ''}`

/** What a rule asks for, in the route file's words. */
export const describeTerms = ({ scope, when, cost, approve }: PlacedRule) =>
  [scope, when && `when ${when.text}`, cost && `cost ${cost}`, approve && describeApproval(approve)]
    .filter(Boolean)
    .join(', ')
