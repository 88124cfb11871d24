import { type Bytes, toBytes, toText } from './bytes.ts'
import { JsonScanner } from './json-scanner.ts'
import { COLON, COMMA, isCloser, OPEN_BRACE, OPEN_BRACKET } from './json-text.ts'
import type { StreamingEdit } from './member-editor.ts'
import { parseOrSkip, UnreadableReply } from './reply.ts'

/** Takes a string, and gives the one to send in its place, or nothing for `null`. */
export type StringEdit = (value: string) => string | undefined

/** The way to the strings that change, by keys in lower case. `*` is each element of an array. */
export type Paths = StringEdit | { [key: string]: Paths }

/** A `data:` URI can be long. */
const MOST_HELD = 16 * 1024 * 1024

const below = (paths: Paths | undefined, key: string) =>
  typeof paths === 'object' && Object.hasOwn(paths, key) ? paths[key] : undefined

/** Changes the strings at some paths of a JSON value while it arrives. All else passes as it came, and is not held. */
export class PathEditor implements StreamingEdit {
  readonly #scanner = new JsonScanner()
  /** By level, the paths within the value that begins next there. */
  readonly #next: (Paths | undefined)[]
  #edit: StringEdit | undefined
  #editLevel = 0
  #held = ''

  constructor(paths: Paths) {
    this.#next = [paths]
    if (typeof paths === 'function') this.#edit = paths
    this.#scanner.deepest = this.#edit ? 0 : 1
  }

  push(chunk: Bytes): Bytes {
    const scanner = this.#scanner
    let output = ''
    let passed = 0
    for (let at = scanner.next(chunk, 0); at >= 0; at = scanner.next(chunk, at + 1)) {
      const code = chunk.charCodeAt(at)
      const { level } = scanner
      if (this.#edit && level === this.#editLevel && (code === COMMA || isCloser(code))) {
        this.#held += chunk.slice(passed, at)
        output += this.end()
        passed = at
      }
      if (code === OPEN_BRACE || isCloser(code)) continue
      const isElement =
        code === OPEN_BRACKET || (code === COMMA && this.#next[level] === below(this.#next[level - 1], '*'))
      const next =
        code === COLON || isElement
          ? below(this.#next[level - 1], code === COLON ? scanner.key().replace(/^\*$/, '') : '*')
          : undefined
      this.#next[level] = next
      scanner.deepest = typeof next === 'object' ? level + 1 : level
      if (typeof next !== 'function') continue
      output += chunk.slice(passed, at + 1)
      passed = at + 1
      this.#edit = next
      this.#editLevel = level
    }
    if (!this.#edit) return output + chunk.slice(passed)
    this.#held += chunk.slice(passed)
    if (this.#held.length > MOST_HELD) throw new UnreadableReply('a URI or an id in its reply is too long')
    return output
  }

  end(): Bytes {
    const [edit, held] = [this.#edit, this.#held]
    this.#edit = undefined
    this.#held = ''
    const value = edit && parseOrSkip(toText(held))
    const edited = typeof value === 'string' ? edit?.(value) : value
    return edited === value ? held : toBytes(JSON.stringify(edited ?? null))
  }
}

/** The same for a value that is there whole, as text. */
export function editPaths(text: string, paths: Paths): string {
  const editor = new PathEditor(paths)
  return toText(editor.push(toBytes(text)) + editor.end())
}
