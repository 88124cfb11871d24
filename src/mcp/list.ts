import { andThen, type Later } from '../base/later.ts'
import { type Bytes, toBytes, toText } from './bytes.ts'
import { isBlank } from './json-text.ts'
import { type Entry, entriesOf } from './list-entries.ts'
import { type Output, PIECE_BYTES, Pieces } from './output.ts'
import { parseReply, UnreadableReply } from './reply.ts'

/** Gives the text to send in the place of an entry, or nothing to leave it out. */
export type EntryEdit = (name: string, entry: string) => string | undefined

export interface ListEdit {
  /** An entry is known by the string under this key. One with two is left out. */
  nameKey: string
  /** If so, an entry with no name is left out too. If not, it is some other method's own data, and stays. */
  wasAsked: boolean
  /** Runs once the list has come whole. */
  revise(entries: readonly Entry[]): Later<readonly Entry[]>
}

export function reviseEach(entries: readonly Entry[], edit: EntryEdit): Entry[] {
  const kept: Entry[] = []
  for (const entry of entries) {
    const { name, nameKeys } = entry
    const text = name === undefined ? entry.text : edit(name, entry.text)
    if (text !== undefined && nameKeys <= 1) kept.push(text === entry.text ? entry : { text, name, nameKeys })
  }
  return kept
}

/** Takes a list in the parts in which it came. Whatever this gives was valid JSON. */
export function editList(parts: readonly Bytes[], { nameKey, wasAsked, revise }: ListEdit): Later<Output> {
  const entries = readList(parts, nameKey, wasAsked)
  return entries ? andThen(revise(entries), joinEntries) : toBytes(toText(parts.join('')).trim())
}

/** Each entry that has a name, even one that a filter would leave out. */
export function namedEntries(list: string, nameKey: string): [name: string, entry: string][] {
  const entries = readList([toBytes(list)], nameKey, true) ?? []
  return entries.map(({ name = '', text }) => [name, text])
}

/** Gives nothing for a value that lists nothing, and may pass as it is. */
function readList(parts: readonly Bytes[], nameKey: string, wasAsked: boolean): Entry[] | undefined {
  const start = parts.find((part) => !isBlank(part))
  if (start?.trimStart().startsWith('['))
    return entriesOf(parts, nameKey).filter(({ name, nameKeys }) => name !== undefined || (!wasAsked && nameKeys === 0))
  if (parseReply(parts.join('')) !== null && wasAsked) throw new UnreadableReply('its list is not an array')
  return undefined
}

/** Leaves room in each piece for what goes around the list. */
const FULL_AT = 0.9 * PIECE_BYTES

function joinEntries(entries: readonly Entry[]): Output {
  const full: Bytes[] = []
  let piece = '['
  for (const [at, { text }] of entries.entries()) {
    if (piece.length > FULL_AT) {
      full.push(piece)
      piece = ''
    }
    piece += (at > 0 ? ',' : '') + toBytes(text)
  }
  return full.length > 0 ? new Pieces([...full, `${piece}]`]) : `${piece}]`
}
