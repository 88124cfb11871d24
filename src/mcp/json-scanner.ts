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

  /** Gives the position after the string's closing quote, or the chunk's end. */
  #skipString(chunk: Bytes, start: number): number {
    if (start === chunk.length) {
      this.#inString = true
      return start
    }
    const from = this.#escapePending ? start + 1 : start
    const quote = closingQuote(chunk, from)
    const end = quote < 0 ? chunk.length : quote
    this.#inString = quote < 0
    this.#escapePending = quote < 0 && isEscaped(chunk, end, from)
    if (this.#depth <= this.deepest && this.#lastString.length <= LONGEST_KEY) {
      this.#lastString += chunk.slice(start, Math.min(end, start + LONGEST_KEY + 1))
    }
    return quote < 0 ? end : end + 1
  }
}
