import { andThen, type Later } from '../base/later.ts'
import type { Bytes } from './bytes.ts'
import { type FilterRules, MessageFilter } from './message-filter.ts'
import { concat, eachPiece, joined, type Output } from './output.ts'
import { redactText } from './redactor.ts'
import { SseParser } from './sse.ts'

/** Clients ignore an id with a NUL and a retry that is no number, so neither may replace a sound one. */
const isKept = (name: string, value: Bytes) =>
  name === 'event' || (name === 'id' && !value.includes('\0')) || (name === 'retry' && /^\d+$/.test(value))

function asDataLines(before: Bytes, data: Output, after: Bytes): Output {
  const lines = eachPiece(data, (piece) => piece.replaceAll('\n', '\ndata: '))
  return concat(concat(before, lines), after)
}

/** Edits the messages of an event stream. Ids, retry times, comments and empty priming events stay. */
export class EventFilter {
  readonly contentType = 'text/event-stream'
  /** Whether the server gives event ids, with which a client can pick a broken stream up again. */
  isResumable = false

  readonly #rules: FilterRules
  readonly #parser: SseParser
  readonly #fields = new Map<string, Bytes>()
  #message: MessageFilter | undefined
  #leadingFields = ''
  #dataLineOpen = false
  #output: Later<Output> = ''

  constructor(rules: FilterRules) {
    this.#rules = rules
    this.#parser = new SseParser(this)
  }

  /** Whether the output so far ends between events, where a comment or an error may go. */
  get isBetweenEvents() {
    return !this.#dataLineOpen
  }

  /** Whatever was sound before a fault stays in `takeOutput`. */
  push(chunk: Bytes) {
    this.#parser.push(chunk)
  }

  /** An event that the stream ends in the middle of is never delivered. */
  end() {}

  takeOutput(): Later<Output> {
    const output = this.#output
    this.#output = ''
    return output
  }

  field(name: string, given: Bytes) {
    const findSecrets = this.#rules.secretFinder?.()
    const value = findSecrets ? redactText((text) => findSecrets(text, name === ''), given) : given
    if (isKept(name, value))
      this.#fields.set(name, (name === 'id' && value && this.#rules.reviseEventId?.(value)) || value)
    else if (name === '' && !this.#message) this.#write(`: ${value}\n\n`)
  }

  data(part: Bytes) {
    if (!this.#message) {
      this.#message = new MessageFilter(this.#rules)
      this.#leadingFields = this.#takeFields()
    }
    const edited = this.#message.push(part)
    if (edited === '') return
    const opening = this.#dataLineOpen ? '' : `${this.#leadingFields}data: `
    this.#write(andThen(edited, (data) => asDataLines(opening, data, '')))
    this.#dataLineOpen = true
  }

  endOfEvent() {
    const [isOpen, leading, trailing] = [this.#dataLineOpen, this.#leadingFields, this.#takeFields()]
    const ending = andThen(this.#message?.end(), (rest) => {
      if (rest !== undefined) return asDataLines(isOpen ? '' : `${leading}data: `, rest, `\n${trailing}\n`)
      // Without data an event is not delivered, but its id still moves the client's place in the stream.
      return leading || trailing ? `${leading}${trailing}\n` : ''
    })
    this.#write(ending)
    this.#message = undefined
    this.#leadingFields = ''
    this.#dataLineOpen = false
  }

  #write(output: Later<Output>) {
    this.#output = joined(this.#output, output)
  }

  #takeFields(): Bytes {
    if (this.#fields.size === 0) return ''
    let lines = ''
    for (const [name, value] of this.#fields) lines += `${name}: ${value}\n`
    this.isResumable ||= this.#fields.has('id')
    this.#fields.clear()
    return lines
  }
}
