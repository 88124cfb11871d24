import { isUtf8 } from 'node:buffer'
import { BACKSLASH, COLON, COMMA, isCloser, isOpener, OPEN_BRACKET, QUOTE } from './json-text.ts'
import { Refusal } from './refusal.ts'

/** Stands in an abridged text for some elements of an array. */
export const ELLIPSIS = '"\\u2026\\u0000"'

/** Small enough that its text and its values are garbage before they cost the collector anything. */
const PIECE_BYTES = 32 * 1024
const NOT_AN_ARRAY = -1
const IS_STRUCTURE = Uint8Array.from({ length: 256 }, (_, code) =>
  Number('"{}[]:,'.includes(String.fromCharCode(code))),
)

export interface Json {
  text: string
  value: unknown
}

/** Parses JSON that every parser reads alike: UTF-8, of bounded depth, with no key twice in one object. */
export const parseStrictJson = (bytes: Buffer, maxDepth: number): Json => parseAbridged(bytes, maxDepth, Infinity)

/**
 * Checks all that `parseStrictJson` does, but long arrays a piece at a time, and leaves an `ELLIPSIS` in the place of
 * each piece. JSON is valid if the pieces are, and so is what remains.
 */
export function parseAbridged(bytes: Buffer, maxDepth: number, pieceBytes = PIECE_BYTES): Json {
  if (!isUtf8(bytes)) throw new Refusal('parse_error', 'The body is not valid UTF-8.')
  const { keysWritten, pieces } = survey(bytes, maxDepth, pieceBytes)

  let keys = 0
  let text = ''
  let passed = 0
  for (const [start, end] of pieces) {
    // With one more element, or white space alone would pass.
    keys += countKeys(parse(`[${bytes.toString('utf8', start, end)},0]`))
    text += bytes.toString('utf8', passed, start) + ELLIPSIS
    passed = end
  }
  text += bytes.toString('utf8', passed)
  const value = parse(text)
  // The parser keeps one of each key, however it was escaped; so a repeat shows as a key that went missing.
  if (keys + countKeys(value) !== keysWritten)
    throw new Refusal('invalid_request', 'An object in the body has a key twice.')
  return { text, value }
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    throw new Refusal('parse_error', 'The body is not valid JSON.')
  }
}

/** Counts the keys, bounds the depth, and finds pieces: whole elements of one array, up to a comma. */
function survey(bytes: Buffer, maxDepth: number, pieceBytes: number) {
  const pieces: [start: number, end: number][] = []
  /** For each container that is open, where its next piece would start. */
  const starts: number[] = []
  let lastEnd = 0
  let keysWritten = 0

  for (let at = 0, { length } = bytes; at < length; at++) {
    const code = bytes[at] ?? 0
    if (IS_STRUCTURE[code] === 0) continue
    if (code === QUOTE) {
      while (++at < length && bytes[at] !== QUOTE) if (bytes[at] === BACKSLASH) at++
    } else if (code === COLON) keysWritten++
    else if (code === COMMA) {
      const start = starts[starts.length - 1] ?? NOT_AN_ARRAY
      if (start === NOT_AN_ARRAY || at - start < pieceBytes) continue
      // Otherwise an array within these elements has given a piece already.
      if (start > lastEnd) {
        pieces.push([start, at])
        lastEnd = at
      }
      starts[starts.length - 1] = at + 1
    } else if (isCloser(code)) starts.pop()
    else if (isOpener(code) && starts.push(code === OPEN_BRACKET ? at + 1 : NOT_AN_ARRAY) > maxDepth)
      throw new Refusal('invalid_request', `The body is nested more than ${maxDepth} levels deep.`)
  }
  return { keysWritten, pieces }
}

function countKeys(value: unknown): number {
  if (typeof value !== 'object' || value === null) return 0
  let keys = 0
  if (Array.isArray(value)) for (const element of value) keys += countKeys(element)
  else for (const key in value) keys += 1 + countKeys((value as Record<string, unknown>)[key])
  return keys
}
