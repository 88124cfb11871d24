import { isObject, type JsonObject } from '../base/untrusted.ts'
import { elementsRead, type Reads } from '../config/argument-reads.ts'
import type { Condition, Facts } from '../config/condition.ts'
import { foldKey, lookAlike } from '../mcp/look-alikes.ts'
import { malformed } from '../mcp/refusal.ts'
import type { Access, Run } from './verdict.ts'

const MOST_KEYS = 20_000

/** Throws a refusal if the server might read other arguments than the condition does. */
export function factsFor(when: Condition, { user, roles, clientId }: Access, run?: Run): Facts {
  const { id, name, email } = user
  const args = when.readsArgs ? argumentsFor(when, run?.args() ?? {}) : {}
  return { args, user: { id, name, roles, ...(email && { email }) }, client: { id: clientId } }
}

function argumentsFor(when: Condition, given: unknown): Facts['args'] {
  if (!isObject(given)) throw malformed('params.arguments must be an object.')
  refuseLookAlikes(when, given)
  // Servers take null for "use the default", which the rule has not seen: so it counts as missing.
  return Object.fromEntries(Object.entries(given).filter(([, value]) => value !== null))
}

const ANYTHING: Reads = { keys: new Map(), literals: [], isOpen: true }

/** Only where the condition looks. The rest of the arguments is the caller's own data, with whatever keys it has. */
function refuseLookAlikes({ reads, names }: Condition, args: JsonObject) {
  let keys = 0
  const pending: [unknown, Reads | undefined][] = [[args, reads.root]]
  for (const [value, read] of pending) {
    if (typeof value !== 'object' || value === null || !read) continue
    if (Array.isArray(value)) {
      for (const found of elementsRead(value, read.isOpen ? { ...ANYTHING, each: ANYTHING } : read))
        if (typeof found[0] === 'object') pending.push(found)
      continue
    }

    const asked = read.isOpen || read.each?.isOpen ? names : keysAskedFor(read)
    if (asked.length === 0 && !read.isOpen) continue
    const members = Object.entries(value)
    keys += members.length
    if (keys > MOST_KEYS) throw malformed('The arguments have too many keys for a rule to check.')
    checkKeys(Object.keys(value), asked, reads.hasComputedKey && read.isOpen === true)
    for (const [key, member] of members) pending.push([member, read.isOpen ? ANYTHING : read.keys.get(key)])
  }
}

const keysAskedFor = ({ keys, each }: Reads) =>
  [...keys.keys(), ...(each?.literals ?? [])].filter((key) => typeof key === 'string')

function checkKeys(keys: string[], asked: string[], mayAskForAny: boolean) {
  const byFolded = new Map(asked.map((name) => [foldKey(name), name]))
  const siblings = new Map<string, string>()
  for (const key of keys) {
    const folded = foldKey(key)
    const meant = byFolded.get(folded)
    if (meant === undefined && !mayAskForAny) continue
    const rival = siblings.get(folded) ?? (asked.includes(key) ? undefined : meant)
    if (rival !== undefined) throw lookAlike(key, rival)
    siblings.set(folded, key)
  }
}
