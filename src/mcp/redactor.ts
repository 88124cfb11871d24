// Removes secrets from an answer as it arrives, holding back no more of it than a secret could span.

import { type Bytes, toBytes, toText } from './bytes.ts'
import { COLON, COMMA, closingQuote, isCloser, isEscaped, isOpener, OPEN_BRACE } from './json-text.ts'
import { type Find, type FindSecrets, type Span, spansBetweenStrings, spansInText } from './secret-spans.ts'

export type { FindSecrets, Span }

export interface Redactor {
  push(chunk: Bytes): Bytes
  end(): Bytes
}

const MARK = '[redacted]'
/** A long text is searched in windows. They begin at places that depend on the text alone, and not on its chunks. */
const WINDOW = 256 * 1024
/** The longest match that is sure to be found whole, as it is written. */
const OVERLAP = 64 * 1024

function replaced(text: string, spans: Span[], mark: (found: string) => string): string {
  let [output, from] = ['', 0]
  for (const [start, end] of spans) {
    output += text.slice(from, start) + mark(text.slice(start, end))
    from = end
  }
  return output + text.slice(from)
}

/** At or before `at`, and within neither a character nor an escape. */
function safeCut(bytes: Bytes, at: number): number {
  let cut = at
  while (cut > at - 4 && (bytes.charCodeAt(cut) & 0xc0) === 0x80) cut--
  const near = bytes.slice(cut - 5, cut).lastIndexOf('\\')
  const backslash = cut - 5 + near
  return near >= 0 && !isEscaped(bytes, backslash, 0) ? backslash : cut
}

interface Kind {
  spansIn(text: string): Span[]
  mark(found: string): string
  /** Where a window may end, at or shortly before `at`. */
  cut(bytes: Bytes, at: number): number
}

/** Gives the same bytes if they hold no secret. */
function redacted(bytes: Bytes, kind: Kind): Bytes {
  if (bytes === '') return bytes
  const text = toText(bytes)
  const spans = kind.spansIn(text)
  return spans.length > 0 ? toBytes(replaced(text, spans, kind.mark)) : bytes
}

/** One run of text, which is given out once it has ended or has filled a window. */
class Run {
  #held = ''

  get isEmpty() {
    return this.#held === ''
  }

  push(part: Bytes, kind: Kind): Bytes {
    let output = ''
    // A window at a time, since what is held may be copied for each.
    for (let from = 0; from < part.length; from += WINDOW) {
      this.#held += part.slice(from, from + WINDOW)
      while (this.#held.length > WINDOW + OVERLAP) output += this.#takeWindow(kind)
    }
    return output
  }

  end(last: Bytes, kind: Kind): Bytes {
    if (this.isEmpty && last.length <= WINDOW) return redacted(last, kind)
    const output = this.push(last, kind) + redacted(this.#held, kind)
    this.#held = ''
    return output
  }

  #takeWindow(kind: Kind): Bytes {
    const held = this.#held
    const [cut, end] = [kind.cut(held, WINDOW), kind.cut(held, WINDOW + OVERLAP)]
    const [head, tail] = [toText(held.slice(0, cut)), toText(held.slice(cut, end))]
    const spans = kind.spansIn(head + tail).filter(([start]) => start < head.length)
    const more = tail.slice(0, Math.max(0, (spans.at(-1)?.[1] ?? 0) - head.length))
    // Bytes that are not UTF-8 change their length when decoded, so the match's end cannot be counted in bytes.
    this.#held = more ? toBytes(tail.slice(more.length)) + held.slice(end) : held.slice(cut)
    return spans.length > 0 ? toBytes(replaced(head + more, spans, kind.mark)) : held.slice(0, cut)
  }
}

const textKind = (find: Find, isString: boolean): Kind => ({
  spansIn: (text) => spansInText(text, find, isString),
  mark: () => MARK,
  cut: safeCut,
})

const LONGEST_NUMBER = 1024
const TOKEN = /[^\s{}[\]:,]+/g

/** For JSON between its strings. Each number with a match becomes a string. */
const bareKind = (find: Find): Kind => ({
  spansIn: (text) => spansBetweenStrings(text, find),
  mark: (found) => found.replace(TOKEN, (token) => (/^(true|false|null)$/.test(token) ? token : `"${MARK}"`)),
  // Between numbers, since half of one cannot become a string.
  cut(bytes, at) {
    for (let cut = at; cut > at - LONGEST_NUMBER; cut--) if (/[{}[\]:, \t\r\n]/.test(bytes.charAt(cut))) return cut
    return safeCut(bytes, at)
  },
})

/** For text that is not JSON. An event stream is given out at the end of each event. */
export function textRedactor(find: FindSecrets, isEventStream = false): Redactor {
  const [run, kind] = [new Run(), textKind((text) => find(text, true), false)]
  let lastBytes = ''
  return {
    push(chunk) {
      let [output, from] = ['', 0]
      const seen = lastBytes + chunk
      for (const { index, 0: lastBreak } of isEventStream ? seen.matchAll(/(?<=\n\r?)\n|(?<=\r)\r/g) : []) {
        const end = index + lastBreak.length - lastBytes.length
        if (end <= 0) continue
        output += run.end(chunk.slice(from, end), kind)
        from = end
      }
      lastBytes = seen.slice(-2)
      return output + run.push(chunk.slice(from), kind)
    },
    end: () => run.end('', kind),
  }
}

const CLOSE_BRACE = 0x7d
const SPACE = 0x20
const LONGEST_KEY = 64
const MOST_KEYS = 256

/** As most text between strings is. */
function isPunctuation(bytes: Bytes): boolean {
  for (let at = 0; at < bytes.length; at++) {
    const code = bytes.charCodeAt(at)
    if (!(code === COLON || code === COMMA || code === SPACE || isOpener(code) || isCloser(code))) return false
  }
  return true
}

/** Removes secrets from JSON as it arrives, in keys, strings and numbers. What was valid stays valid. */
class JsonRedactor implements Redactor {
  readonly #run = new Run()
  /** By whether patterns apply. */
  readonly #kinds: Record<'string' | 'bare', [Kind, Kind]>
  readonly #isMessage: boolean
  #isInString = false
  #isEscapePending = false
  /** The start of the last string, and of what has followed it. */
  #key = ''
  #afterKey = ''
  #braces = 0
  #isOwnId = false

  constructor(find: FindSecrets, isMessage: boolean) {
    const findCredentials: Find = (text) => find(text, false)
    const findAll: Find = (text) => find(text, true)
    this.#kinds = {
      string: [textKind(findCredentials, true), textKind(findAll, true)],
      bare: [bareKind(findCredentials), bareKind(findAll)],
    }
    this.#isMessage = isMessage
  }

  get #kind(): Kind {
    return (this.#isInString ? this.#kinds.string : this.#kinds.bare)[this.#isOwnId ? 0 : 1]
  }

  push(chunk: Bytes): Bytes {
    // For this chunk only: by the next, more secrets may be known.
    const cleanKeys = new Set<Bytes>()
    let output = ''
    let unchangedFrom = 0
    for (let from = 0; from < chunk.length; ) {
      const start = this.#isEscapePending ? from + 1 : from
      const quote = this.#isInString ? closingQuote(chunk, start) : chunk.indexOf('"', from)
      const part = chunk.slice(from, quote < 0 ? chunk.length : quote)
      this.#isEscapePending = this.#isInString && quote < 0 && isEscaped(chunk, chunk.length, start)
      if (this.#isMessage) this.#note(part)
      if (quote < 0) return output + chunk.slice(unchangedFrom, from) + this.#take(part)

      const isKey = this.#isInString && chunk.charCodeAt(quote + 1) === COLON
      const ended = isKey ? this.#endKey(part, cleanKeys) : this.#endRun(part)
      if (ended !== part) {
        output += chunk.slice(unchangedFrom, from) + ended
        unchangedFrom = quote
      }
      this.#cross()
      from = quote + 1
    }
    return output + chunk.slice(unchangedFrom)
  }

  end = () => this.#run.end('', this.#kind)

  /** A REST answer may be a stream with a value on each line, which must not wait for the next. */
  #goesByLines(part: Bytes) {
    return !this.#isMessage && !this.#isInString && part.includes('\n')
  }

  #take(part: Bytes): Bytes {
    if (!this.#goesByLines(part)) return this.#run.push(part, this.#kind)
    const lines = part.split('\n')
    const rest = lines.pop() ?? ''
    return lines.map((line) => this.#run.end(`${line}\n`, this.#kind)).join('') + this.#run.push(rest, this.#kind)
  }

  #endRun(last: Bytes): Bytes {
    if (!this.#isInString && this.#run.isEmpty && isPunctuation(last)) return last
    return this.#goesByLines(last) ? this.#take(last) + this.end() : this.#run.end(last, this.#kind)
  }

  /** The rows of a result have the same keys, which need only one search. */
  #endKey(last: Bytes, clean: Set<Bytes>): Bytes {
    if (!this.#run.isEmpty || this.#isOwnId || last.length > LONGEST_KEY) return this.#endRun(last)
    if (clean.has(last)) return last
    const ended = this.#endRun(last)
    if (ended === last && clean.size < MOST_KEYS) clean.add(last)
    return ended
  }

  #note(part: Bytes) {
    if (this.#isInString) {
      if (this.#key.length < 16) this.#key += part
      return
    }
    if (this.#isOwnId) this.#afterKey += part.slice(0, Math.max(0, 64 - this.#afterKey.length))
    for (let at = 0; at < part.length; at++) {
      const code = part.charCodeAt(at)
      if (code === OPEN_BRACE) this.#braces++
      else if (code === CLOSE_BRACE) this.#braces--
    }
  }

  /** At a quote. The client chose its id and progress token, and could not find its answer without them. */
  #cross() {
    this.#isInString = !this.#isInString
    if (this.#isInString) {
      this.#isOwnId &&= this.#afterKey.trim() === ':'
      this.#key = ''
    } else {
      this.#isOwnId =
        this.#isMessage &&
        ((this.#key === 'id' && this.#braces === 1) || (this.#key === 'progressToken' && this.#braces === 2))
      this.#afterKey = ''
    }
  }
}

/** For a body or an event's data, which is taken for JSON if it begins like JSON. A message is an object or an array. */
export function createRedactor(find: FindSecrets, isMessage: boolean): Redactor {
  const opener = isMessage ? /[{[]/ : /[{["\d-]/
  let chosen: Redactor | undefined
  return {
    push(chunk) {
      const start = chosen ? 0 : chunk.search(/[^ \t\r\n]/)
      if (start < 0) return chunk
      chosen ??= opener.test(chunk.charAt(start)) ? new JsonRedactor(find, isMessage) : textRedactor(find)
      return chunk.slice(0, start) + chosen.push(chunk.slice(start))
    },
    end: () => chosen?.end() ?? '',
  }
}

const whole = (redactor: Redactor, bytes: Bytes) => redactor.push(bytes) + redactor.end()

export const redactJson = (find: FindSecrets, json: string) =>
  toText(whole(new JsonRedactor(find, false), toBytes(json)))
export const redactText = (find: FindSecrets, bytes: Bytes) => whole(textRedactor(find), bytes)
