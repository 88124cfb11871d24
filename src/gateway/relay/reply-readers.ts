import type { IncomingHttpHeaders } from 'node:http'
import { andThen, type Later } from '../../base/later.ts'
import type { Bytes } from '../../mcp/bytes.ts'
import { EventFilter } from '../../mcp/event-filter.ts'
import { type FilterRules, MessageFilter } from '../../mcp/message-filter.ts'
import { eachPiece, joined, type Output } from '../../mcp/output.ts'
import type { Redactor } from '../../mcp/redactor.ts'
import { notJson, parseReply, UnreadableReply } from '../../mcp/reply.ts'
import { sessionEnded } from '../../mcp/session-refusals.ts'
import { onOneLine } from '../../mcp/sse.ts'

/** Turns the body of an upstream's answer into what the client may see. */
export interface ReplyReader {
  /** On an MCP path, never the upstream's own word: its HTML must not run on the gateway's origin. */
  readonly contentType?: string
  push(chunk: Bytes): void
  end(): void
  takeOutput(): Later<Output>
}

/** `isAwaited` is false where the status is all that the client reads, as for a notification. */
export function readerFor(
  status: number,
  headers: IncomingHttpHeaders,
  rules: FilterRules,
  isAwaited: boolean,
): ReplyReader {
  const type = String(headers['content-type']).toLowerCase()
  if (status === 202 || status === 204) return EMPTY
  if (type.startsWith('text/event-stream')) return new EventFilter(rules)
  if (status >= 500) return new ServerErrorReader(rules)
  const saysJson = /^application\/(\S+\+)?json/.test(type)
  // Clients read a 4xx as it is.
  return new BodyReader(rules, saysJson, status >= 400 ? saysJson : isAwaited)
}

const EMPTY: ReplyReader = { push() {}, end() {}, takeOutput: () => '' }

export class UnchangedBody implements ReplyReader {
  #output: Later<Output> = ''

  push(chunk: Bytes) {
    this.write(chunk)
  }

  end() {}

  takeOutput(): Later<Output> {
    const output = this.#output
    this.#output = ''
    return output
  }

  protected write(output: Later<Output>) {
    this.#output = joined(this.#output, output)
  }
}

/** What the gateway has written itself. */
export class OwnJson extends UnchangedBody {
  readonly contentType: string | undefined

  constructor(headers: IncomingHttpHeaders) {
    super()
    this.contentType = headers['content-type']
  }
}

/** A JSON answer for a client that has been sent a stream's headers already. Its status can no longer be told. */
export class AsEvent extends UnchangedBody {
  readonly #reader: ReplyReader
  readonly #status: number
  #hasBegun = false

  constructor(reader: ReplyReader, status: number) {
    super()
    this.#reader = reader
    this.#status = status
  }

  override push(chunk: Bytes) {
    if (this.#status !== 200) return
    this.#reader.push(chunk)
    this.#passOn()
  }

  override end() {
    if (this.#status === 404) throw sessionEnded()
    if (this.#status === 200) this.#reader.end()
    this.#passOn()
    if (!this.#hasBegun) throw new UnreadableReply(`it answered with status ${this.#status} and no result`)
    this.write('\n\n')
  }

  #passOn() {
    const output = this.#reader.takeOutput()
    if (output === '') return
    this.write(
      joined(
        this.#hasBegun ? '' : 'event: message\ndata: ',
        andThen(output, (text) => eachPiece(text, onOneLine)),
      ),
    )
    this.#hasBegun = true
  }
}

/** A body of text with no secret in it. */
export class RedactedBody extends UnchangedBody {
  readonly #redactor: Redactor

  constructor(redactor: Redactor) {
    super()
    this.#redactor = redactor
  }

  override push(chunk: Bytes) {
    this.write(this.#redactor.push(chunk))
  }

  override end() {
    this.write(this.#redactor.end())
  }
}

const notJsonRpc = () => new UnreadableReply('its reply is not a JSON-RPC message')

/** A body in one piece. */
class BodyReader extends UnchangedBody {
  contentType: string | undefined
  readonly #filter: MessageFilter
  readonly #mustBeJson: boolean
  readonly #isCheckedByFilter: boolean
  #isEmpty = true

  constructor(rules: FilterRules, saysJson: boolean, mustBeJson: boolean) {
    super()
    this.#filter = new MessageFilter(rules)
    this.#mustBeJson = mustBeJson
    this.#isCheckedByFilter = rules.expectsList
    this.contentType = saysJson || mustBeJson ? 'application/json' : 'text/plain; charset=utf-8'
  }

  override push(chunk: Bytes) {
    // Past white space and a byte-order mark.
    const first = this.#isEmpty ? /[^\s\xEF\xBB\xBF]/.exec(chunk)?.[0] : undefined
    if (first !== undefined) {
      this.#isEmpty = false
      if (this.#mustBeJson && first !== '{' && first !== '[') throw notJsonRpc()
    }
    this.write(this.#filter.push(chunk))
  }

  override end() {
    const filter = this.#filter
    if (this.#isEmpty) {
      this.contentType = undefined
      return
    }
    // A long reply has gone out unparsed, but one that was cut short must not end as if it were whole.
    if (this.#mustBeJson && !filter.isComplete) throw notJson()
    const rest = andThen(filter.end(), (text = '') => {
      // As Latin-1 it parses just as it would decoded.
      if (this.#mustBeJson && !this.#isCheckedByFilter && !filter.isUnderWay && text !== '') parseReply(String(text))
      return text
    })
    this.write(rest)
  }
}

/** A proxy's or framework's own error page may name internal addresses, so only a JSON-RPC error passes. */
class ServerErrorReader extends BodyReader {
  readonly #maxBytes: number
  #held = ''

  constructor(rules: FilterRules) {
    super(rules, true, true)
    this.#maxBytes = rules.maxListBytes
  }

  override push(chunk: Bytes) {
    this.#held += chunk
    if (this.#held.length > this.#maxBytes) throw new UnreadableReply('it answered with a server error')
  }

  override end() {
    if (!/"jsonrpc"\s*:/.test(this.#held)) throw new UnreadableReply('it answered with a server error')
    super.push(this.#held)
    super.end()
  }
}
