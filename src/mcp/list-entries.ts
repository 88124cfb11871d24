import { createHash } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import { isObject } from '../base/untrusted.ts'
import { type Bytes, detached, toText } from './bytes.ts'
import { JsonScanner } from './json-scanner.ts'
import { COLON, isBlank } from './json-text.ts'
import { notJson, parseReply } from './reply.ts'

export interface Entry {
  /** Valid JSON, as the server wrote it. */
  readonly text: string
  readonly name: string | undefined
  /** How many of its keys a client could take for that of the name. */
  readonly nameKeys: number
}

const REMEMBERED_BYTES = 16 * 1024 * 1024
const BYTES_PER_ENTRY = 128

const sizeOf = (entries: readonly Entry[]) =>
  entries.reduce((sum, { text }) => sum + text.length + BYTES_PER_ENTRY, BYTES_PER_ENTRY)

/**
 * Every session begins with a list, and nearly always with the one that the last session got. What is remembered
 * follows from the list's bytes alone. Who may see an entry is decided anew each time.
 */
const remembered = new LRUCache<string, readonly Entry[]>({ maxSize: REMEMBERED_BYTES, sizeCalculation: sizeOf })

/** Lists that differ every time would only push the others out, so one is remembered when it comes again. */
const seenOnce = new LRUCache<string, true>({ max: 1000 })

/** Reads a JSON array from the parts in which it came. They are never joined: that can cost as much as parsing them. */
export function entriesOf(parts: readonly Bytes[], nameKey: string): readonly Entry[] {
  const hash = createHash('sha256')
  for (const part of parts) hash.update(part, 'latin1')
  const key = hash.digest('base64') + nameKey

  const known = remembered.get(key)
  if (known) return known
  const entries = cutIntoEntries(parts, nameKey)
  if (!seenOnce.delete(key)) seenOnce.set(key, true)
  else if (sizeOf(entries) <= REMEMBERED_BYTES)
    remembered.set(
      key,
      entries.map(({ text, name, nameKeys }) => ({ text: detached(text), name, nameKeys })),
    )
  return entries
}

/** An array is valid if each entry is, and so is what remains with a 0 in the place of each run of them. */
function cutIntoEntries(parts: readonly Bytes[], nameKey: string): Entry[] {
  const scanner = new JsonScanner()
  scanner.deepest = 2
  const foldedNameKey = nameKey.toLowerCase()
  const entries: Entry[] = []
  let remains = ''
  let pending = ''
  let nameKeys = 0

  for (const part of parts) {
    let passed = 0
    for (let at = scanner.next(part, 0); at >= 0; at = scanner.next(part, at + 1)) {
      if (scanner.level > 1) {
        if (part.charCodeAt(at) === COLON && scanner.key() === foldedNameKey) nameKeys++
        continue
      }
      pending += part.slice(passed, at)
      const isEntry = !isBlank(pending)
      if (isEntry) entries.push(readEntry(pending, nameKey, nameKeys))
      const mark = (isEntry ? '0' : '') + part.charAt(at)
      if (remains !== '[0,' || mark !== '0,') remains += mark
      if (remains.length > '[0,0]'.length) throw notJson()
      passed = at + 1
      pending = ''
      nameKeys = 0
    }
    pending += part.slice(passed)
  }
  parseReply(remains + pending)
  return entries
}

function readEntry(bytes: Bytes, nameKey: string, nameKeys: number): Entry {
  const text = toText(bytes)
  const value = parseReply(text)
  const name = isObject(value) ? value[nameKey] : undefined
  return { text: text.trim(), name: typeof name === 'string' ? name : undefined, nameKeys }
}
