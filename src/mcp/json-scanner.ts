import { type Bytes, toText } from './bytes.ts'
import { COLON, COMMA, closingQuote, isCloser, isEscaped, isOpener, QUOTE } from './json-text.ts'

const LONGEST_KEY = 200

const unescaped = (key: string) =>
  key.replace(/\\u([\da-f]{4})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))

/** Finds the punctuation of JSON text that arrives in chunks, and keeps none of the text but the last key. */
export class JsonScanner {
  /** Of the object or array that the punctuation just found belongs to. The outermost is 1. */
  level = 0
  /** Punctuation below this level is passed over. */
  deepest = Infinity

  #depth = 0
  #inString = false
  #escapePending = false
  #lastString = ''

  get isBetweenValues() {
    return this.#depth === 0 && !this.#inString
  }

  /** The position of the next bracket, brace, colon or comma outside strings, or -1 when the chunk is used up. */
  next(chunk: Bytes, from: number): number {
    let at = this.#inString ? this.#skipString(chunk, from) : from
    while (at < chunk.length) {
      if (this.#depth > this.deepest) {
        at = this.#skipDeep(chunk, at)
        continue
      }
      const code = chunk.charCodeAt(at++)
      if (code === QUOTE) {
        this.#lastString = ''
        at = this.#skipString(chunk, at)
        continue
      }
      if (code === COLON || code === COMMA) this.level = this.#depth
      else if (isOpener(code)) this.level = ++this.#depth
      else if (isCloser(code) && this.#depth > 0) this.level = this.#depth--
      else continue
      if (this.level <= this.deepest) return at - 1
    }
    return -1
  }

  /** At a colon: the key before it, in lower case, since some clients ignore case. */
  key(): string {
    const key = this.#lastString
    if (key.length > LONGEST_KEY) return ''
    return (/[\\\x80-\xff]/.test(key) ? unescaped(toText(key)) : key).toLowerCase()
  }

  /** Most of a long text is passed over here. Gives the position after the last bracket that is too deep, or the chunk's end. */
  #skipDeep(chunk: Bytes, from: number): number {
    const { deepest } = this
    let depth = this.#depth
    let at = from
    while (at < chunk.length && depth > deepest) {
      const code = chunk.charCodeAt(at++)
      if (code === QUOTE) {
        const quote = closingQuote(chunk, at)
        at = quote < 0 ? this.#endInString(chunk, at) : quote + 1
      } else if (isOpener(code)) depth++
      else if (isCloser(code)) depth--
    }
    this.#depth = depth
    this.#lastString = ''
    return at
  }

  #endInString(chunk: Bytes, from: number): number {
    this.#inString = true
    this.#escapePending = isEscaped(chunk, chunk.length, from)
    return chunk.length
  }

  /** Gives the position after the string's closing quote, or the chunk's end. */
  #skipString(chunk: Bytes, start: number): number {
    if (start === chunk.length) {
      this.#inString = true
      return start
    }
    const from = this.#escapePending ? start + 1 : start
    const quote = closingQuote(chunk, from)
    if (this.#depth <= this.deepest && this.#lastString.length <= LONGEST_KEY)
      this.#lastString += chunk.slice(start, Math.min(quote < 0 ? chunk.length : quote, start + LONGEST_KEY + 1))
    if (quote < 0) return this.#endInString(chunk, from)
    this.#inString = this.#escapePending = false
    return quote + 1
  }
}
