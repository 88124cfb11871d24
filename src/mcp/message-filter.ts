import { allOf, andThen, type Later } from '../base/later.ts'
import { isObject } from '../base/untrusted.ts'
import { BOM, type Bytes } from './bytes.ts'
import { splitItems } from './json-text.ts'
import { type Edits, MemberEditor, type Outline } from './member-editor.ts'
import { joined, type Output } from './output.ts'
import { createRedactor, type FindSecrets, type Redactor } from './redactor.ts'
import { parseReply, UnreadableReply } from './reply.ts'

export interface FilterRules {
  edits: Edits
  /** A list was asked for. Then nothing is relayed that has not been read whole. */
  expectsList: boolean
  maxListBytes: number
  maxMessageBytes: number
  onMessage?(message: Outline): void
  /** Gives something for a server with `redact`. It is asked for each message, since a stream may outlive a reload. */
  secretFinder?(): FindSecrets | undefined
  /** These two are for a hub. The first gets each whole text that has a notification or request in it. */
  reviseNotices?(text: Bytes): Bytes
  reviseEventId?(id: Bytes): Bytes
}

/** A response up to this size is held until its end, so that a fault in it can still become a clean error. */
const HOLD_BYTES = 64 * 1024

/**
 * Edits a JSON body from the server, or the data of one event. A response may stream. Whatever could be dropped is held
 * whole, however long it is, since what decides that may be its last member.
 */
export class MessageFilter {
  /** Whether part of the message has been given out. */
  isUnderWay = false

  readonly #rules: FilterRules
  readonly #editor: MemberEditor
  /** What has come, for as long as that could be the start of a byte-order mark. */
  #start: Bytes | undefined = ''
  #held: Later<Output> = ''
  #heldBytes = 0
  readonly #redactor: Redactor | undefined
  #lastRedacted: Later<unknown>

  constructor(rules: FilterRules) {
    this.#rules = rules
    this.#editor = new MemberEditor(rules.edits, rules.maxListBytes)
    if (rules.expectsList) this.#editor.frame = ''
    const findSecrets = rules.secretFinder?.()
    this.#redactor = findSecrets && createRedactor(findSecrets, true)
  }

  get isComplete() {
    return this.#editor.isBetweenMessages
  }

  push(chunk: Bytes): Later<Output> {
    const text = this.#withoutBom(chunk)
    this.#held = joined(this.#held, this.#editor.push(text))
    this.#heldBytes += text.length

    const { expectsList, maxListBytes, maxMessageBytes } = this.#rules
    if (expectsList && this.#heldBytes > maxListBytes) throw new UnreadableReply('its list is larger than limits.list')
    if (expectsList) return ''
    if (this.#mayBeDropped()) {
      if (this.#heldBytes > maxMessageBytes) throw new UnreadableReply('its message is larger than limits.message')
      return ''
    }
    if (!this.isUnderWay && this.#heldBytes <= HOLD_BYTES) return ''
    this.isUnderWay = true
    const redactor = this.#redactor
    return redactor ? this.#inOrder(this.#flush(), (output) => redactor.push(String(output))) : this.#flush()
  }

  /** The rest of the message, or nothing if it is to be dropped. */
  end(): Later<Output | undefined> {
    const { messages, frame } = this.#editor
    this.#editor.end()
    const rest = andThen(joined(this.#flush(), this.#start ?? ''), (text) => {
      if (frame !== undefined) checkShape(frame)
      const dropped = allOf(messages.map(({ isDropped }) => isDropped))
      return andThen(dropped, (flags) =>
        this.#revised(flags.includes(true) ? this.#without(flags, String(text)) : text),
      )
    })
    for (const message of messages) this.#rules.onMessage?.(message)
    const redactor = this.#redactor
    return redactor
      ? this.#inOrder(rest, (last) => (last === undefined ? undefined : redactor.push(String(last)) + redactor.end()))
      : rest
  }

  /** Redaction comes last, since the rules must see names as they are. Earlier output may still be waiting for the store. */
  #inOrder<T, U>(output: Later<T>, redact: (output: T) => U): Later<U> {
    const redacted = andThen(this.#lastRedacted, () => andThen(output, redact))
    this.#lastRedacted = redacted
    return redacted
  }

  #revised(text: Output | undefined): Output | undefined {
    const { reviseNotices } = this.#rules
    if (!reviseNotices || !text || !this.#editor.messages.some(({ kind }) => kind === 'notice')) return text
    if (this.isUnderWay) throw new UnreadableReply('its message is not JSON-RPC')
    return reviseNotices(String(text))
  }

  #mayBeDropped(): boolean {
    const { isBatch, messages } = this.#editor
    const kind = messages[0]?.kind
    return isBatch || messages.length > 1 || kind === 'notice' || kind === 'undecided'
  }

  #without(dropped: boolean[], text: Bytes): Bytes | undefined {
    if (this.isUnderWay) throw new UnreadableReply('its message is not JSON-RPC')
    const items = this.#editor.isBatch ? splitItems(text) : []
    const isPlain = items.length === dropped.length && items.every((item) => item.startsWith('{'))
    const kept = isPlain ? items.filter((_, at) => !dropped[at]) : []
    return kept.length > 0 ? `[${kept.join(',')}]` : undefined
  }

  #withoutBom(chunk: Bytes): Bytes {
    if (this.#start === undefined) return chunk
    const start = this.#start + chunk
    this.#start = start.length < BOM.length && BOM.startsWith(start) ? start : undefined
    if (this.#start !== undefined) return ''
    return start.startsWith(BOM) ? start.slice(BOM.length) : start
  }

  #flush(): Later<Output> {
    const output = this.#held
    this.#held = ''
    this.#heldBytes = 0
    return output
  }
}

/** The editor finds lists by their place in a message. One of another shape could hold a list somewhere else. */
function checkShape(text: Bytes) {
  // Some servers keep a stream alive with events of plain text.
  if (!/[[{]/.test(text)) return
  const isSound = (message: unknown) =>
    isObject(message) &&
    ((message.result ?? null) === null ? 'error' in message || 'method' in message : isObject(message.result))
  // As Latin-1 it parses just as it would decoded.
  if (![parseReply(text)].flat().every(isSound)) throw new UnreadableReply('its reply is not a JSON-RPC message')
}
