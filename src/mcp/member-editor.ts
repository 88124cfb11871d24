import { andThen, type Later } from '../base/later.ts'
import { type Bytes, toBytes, toText } from './bytes.ts'
import { JsonScanner } from './json-scanner.ts'
import { COLON, COMMA, isCloser, OPEN_BRACE } from './json-text.ts'
import { editList, type ListEdit } from './list.ts'
import { concat, joined, type Output } from './output.ts'
import { UnreadableReply } from './reply.ts'

/** Takes a value as JSON text and gives the text to send in its place, or nothing to drop the whole message. */
export type ValueEdit = (value: string) => Later<string | undefined>

/** An edit that works while the value arrives. `end` gives the rest, or nothing to drop the whole message. */
export interface StreamingEdit {
  push(part: Bytes): Bytes
  end(): Later<Output | undefined>
}

export type Edit = ValueEdit | StreamingEdit | ListEdit

export const isListEdit = (edit: Edit | undefined): edit is ListEdit => typeof edit === 'object' && 'nameKey' in edit

/** Chooses the edit for a key of `result`, `params` or another member of a message. Keys come in lower case. */
export type Edits = (section: string, key: string) => Edit | undefined

/** What is known of a message without parsing it. */
export interface Outline {
  /** Nothing until a key of JSON-RPC's has been seen. A notice is a notification or a request. */
  kind: 'notice' | 'response' | 'undecided' | undefined
  /** These two as JSON text. */
  id: Bytes
  method: Bytes
  isDropped: Later<boolean>
}

const LONGEST_NOTE = 4096
const MOST_MESSAGES = 10_000

/**
 * Passes JSON-RPC text through chunk by chunk, holding back only the values that have an edit. So a list is filtered
 * wherever it turns up, while a result of any size streams in constant memory.
 */
export class MemberEditor {
  readonly messages: Outline[] = []
  /** Whether anything opens outside a message, as the array around a batch does. */
  isBatch = false
  /** Set this to '' to have the text kept here as it came, but with `[]` for each list, whose edit has checked it. */
  frame: Bytes | undefined

  readonly #edits: Edits
  readonly #maxHeld: number
  readonly #scanner = new JsonScanner()
  #message: Outline | undefined
  #messageLevel = 0
  #section = ''
  #edit: StreamingEdit | undefined
  #editLevel = 0
  #isInList = false

  constructor(edits: Edits, maxHeld: number) {
    this.#edits = edits
    this.#maxHeld = maxHeld
  }

  get isBetweenMessages() {
    return this.#scanner.isBetweenValues
  }

  push(chunk: Bytes): Later<Output> {
    const scanner = this.#scanner
    let output: Later<Output> = ''
    let passed = 0

    for (let at = scanner.next(chunk, 0); at >= 0; at = scanner.next(chunk, at + 1)) {
      const code = chunk.charCodeAt(at)
      const message = this.#message
      if (!message) {
        this.#beginAt(code)
        continue
      }
      if (code === COLON && !this.#edit) {
        const isSection = scanner.level === this.#messageLevel
        const edit = isSection ? this.#beginSection(message) : this.#edits(this.#section, scanner.key())
        if (!edit) continue
        this.#edit = asStreaming(edit, this.#maxHeld)
        this.#editLevel = scanner.level
        output = joined(output, this.#framed(chunk.slice(passed, at + 1)))
        this.#isInList = isListEdit(edit)
        passed = at + 1
      } else if (this.#edit && scanner.level === this.#editLevel && (code === COMMA || isCloser(code))) {
        output = joined(output, this.#finish(this.#edit, this.#framed(chunk.slice(passed, at)), message))
        passed = at
      }
      if (isCloser(code) && scanner.level === this.#messageLevel) {
        this.#message = undefined
        scanner.deepest = Infinity
      }
    }
    const rest = this.#framed(chunk.slice(passed))
    return joined(output, this.#edit ? this.#edit.push(rest) : rest)
  }

  end() {
    if (this.#edit && this.#editLevel > this.#messageLevel)
      throw new UnreadableReply('its reply ends in the middle of a value')
  }

  #beginAt(code: number) {
    if (code !== OPEN_BRACE) {
      this.isBatch ||= this.#scanner.level > 0
      return
    }
    this.#message = { kind: undefined, id: '', method: '', isDropped: false }
    if (this.messages.push(this.#message) > MOST_MESSAGES) throw new UnreadableReply('its batch is too long')
    this.#section = ''
    this.#messageLevel = this.#scanner.level
    this.#scanner.deepest = this.#messageLevel + 1
  }

  #beginSection(message: Outline): StreamingEdit | undefined {
    const section = this.#scanner.key()
    this.#section = section
    if (section === 'method' || section === 'params') message.kind = 'notice'
    else if (section === 'jsonrpc' || section === 'id') message.kind ??= 'undecided'
    else if ((section === 'result' || section === 'error') && message.kind !== 'notice') message.kind = 'response'
    return section === 'id' || section === 'method' ? noting(message, section) : undefined
  }

  #framed(text: Bytes): Bytes {
    if (!this.#isInList && this.frame !== undefined) this.frame += text
    return text
  }

  #finish(edit: StreamingEdit, rest: Bytes, message: Outline): Later<Output> {
    if (this.#isInList && this.frame !== undefined) this.frame += '[]'
    this.#isInList = false
    this.#edit = undefined
    const [output, last, wasDropped] = [edit.push(rest), edit.end(), message.isDropped]
    if (last !== undefined && !(last instanceof Promise)) return concat(output, last)
    message.isDropped = andThen(last, (value) => value === undefined || wasDropped)
    return andThen(last, (value) => concat(output, value ?? 'null'))
  }
}

const noting = (message: Outline, field: 'id' | 'method'): StreamingEdit => ({
  push(part) {
    if (message[field].length < LONGEST_NOTE) message[field] += part.slice(0, LONGEST_NOTE)
    return part
  },
  end: () => '',
})

function asStreaming(edit: Edit, maxBytes: number): StreamingEdit {
  if (isListEdit(edit)) return holding((parts) => editList(parts, edit), maxBytes)
  if (typeof edit !== 'function') return edit
  const editValue = (parts: Bytes[]) =>
    andThen(edit(toText(parts.join('')).trim()), (edited) => (edited === undefined ? undefined : toBytes(edited)))
  return holding(editValue, maxBytes)
}

function holding(edit: (parts: Bytes[]) => Later<Output | undefined>, maxBytes: number): StreamingEdit {
  const parts: Bytes[] = []
  let length = 0
  return {
    push(part) {
      parts.push(part)
      length += part.length
      if (length > maxBytes) throw new UnreadableReply('its list is larger than limits.list')
      return ''
    },
    end: () => edit(parts),
  }
}
