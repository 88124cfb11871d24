import type { IncomingHttpHeaders } from 'node:http'
import { MINUTE } from '../../base/clock.ts'
import { andThen, type Later } from '../../base/later.ts'
import { toBytes, toText } from '../../mcp/bytes.ts'
import { MessageFilter } from '../../mcp/message-filter.ts'
import { joined } from '../../mcp/output.ts'
import { eventReader } from '../../mcp/sse.ts'
import { type Incoming, messagesIn } from '../../upstream/bridge/incoming.ts'
import type { Exchange, Receiver } from '../../upstream/upstream.ts'
import { askingFor } from '../asking.ts'
import { Attempt } from '../attempt.ts'
import { toUpstreamRequest } from '../doors/door.ts'
import { type Cleared, clearAtServer, reconsider } from '../gateway.ts'
import { filterRulesFor } from '../relay/mcp-answer.ts'
import { pauseAfter } from './health.ts'
import { clientAt, type Member } from './members.ts'

export interface FeedListener {
  /** Filtered, and in the hub's names. False asks for a pause. */
  heard(feed: Feed, message: Incoming): boolean
  /** Its stream is open again after a failure. */
  returned(): void
  ended(feed: Feed): void
}

interface Stream {
  exchange?: Exchange
  /** The link's, when it opened. A member that has been opened again needs a new stream. */
  mark?: string
  since: number
}

/** One member's stream of news, for one stream of the client's. */
export class Feed {
  /** As the caller and the route file are now. */
  member: Member
  hasBeenAcknowledged = false

  readonly #listener: FeedListener
  #stream: Stream | undefined
  #queue: Later<string> = ''
  #failures = 0
  #retryAt = 0
  #hasFailed = false

  constructor(member: Member, listener: FeedListener) {
    this.member = member
    this.#listener = listener
  }

  get isUp() {
    const stream = this.#stream
    return (
      this.member.link.hasNoStream ||
      (stream !== undefined && (stream.mark ?? this.member.link.mark()) === this.member.link.mark())
    )
  }

  /** Opens the stream, unless it is open or has just failed. */
  keepUp() {
    const { clock } = this.member.steps.runtime
    if (this.isUp || clock.now() < this.#retryAt) return
    this.close()
    const stream = { since: clock.now() }
    this.#stream = stream
    this.#open(stream).catch(() => this.#end(stream, true))
  }

  /** Holds an open stream to what the caller may do now, as a direct one is held. */
  review(member: Member) {
    const stream = this.#stream
    this.member = member
    if (stream) reconsider(member.call, member.steps, member.upstream).catch(() => this.#end(stream, true))
  }

  resume() {
    this.#stream?.exchange?.resume()
  }

  close() {
    const exchange = this.#stream?.exchange
    this.#stream = undefined
    exchange?.abort()
  }

  async #open(stream: Stream) {
    const { member } = this
    const attempt = new Attempt(member.call.arrival, member.steps, member.call.endpoint, false)
    const cleared = await clearAtServer(attempt, member).finally(() => attempt.close())
    if (this.#stream !== stream) return
    const request = toUpstreamRequest(cleared)
    const headers: IncomingHttpHeaders = { ...request.headers, 'last-event-id': undefined }
    stream.exchange = member.upstream.send({ ...request, headers }, this.#receiverFor(stream, cleared))
    if (this.#stream !== stream) stream.exchange.abort()
  }

  #receiverFor(stream: Stream, cleared: Cleared): Receiver {
    const { onSent } = askingFor(this.member.steps.runtime, cleared.call, 'hub', cleared.upstream, cleared.credential)
    let isKeepingUp = true
    const events = eventReader(this.member.steps.runtime.config.limits.message, (_name, data) => {
      const filter = new MessageFilter({
        ...filterRulesFor(() => this.member, cleared),
        expectsList: false,
      })
      const edited = joined(
        filter.push(toBytes(data)),
        andThen(filter.end(), (rest) => rest ?? ''),
      )
      // In order, though some wait for the store.
      this.#queue = andThen(joined(this.#queue, edited), (text) => {
        for (const message of messagesIn(toText(String(text))))
          if (message.json.method !== undefined && this.#stream === stream)
            isKeepingUp = this.#listener.heard(this, message)
        return ''
      })
      if (this.#queue instanceof Promise) this.#queue.catch(() => this.#end(stream, true))
    })

    return {
      sent: () => onSent?.(cleared.messages[0]?.method ?? 'GET'),
      start: (status, headers) => {
        const isStream = status === 200 && String(headers['content-type']).startsWith('text/event-stream')
        if (!isStream) {
          this.member.link.hasNoStream =
            !this.member.call.intent.isModern && (status < 408 || status === 501) && status !== 404
          return this.#end(stream, !this.member.link.hasNoStream)
        }
        stream.mark = this.member.link.mark()
        if (this.#hasFailed) this.#listener.returned()
        this.#hasFailed = false
      },
      data: (chunk) => {
        isKeepingUp = true
        try {
          if (this.#stream === stream) events.push(chunk)
        } catch {
          this.#end(stream, true)
        }
        return isKeepingUp
      },
      end: () => this.#end(stream, false),
      fail: ({ details }) => (details.status === 404 ? void this.#lookIntoRefusal(stream) : this.#end(stream, true)),
    }
  }

  /** Either the member has lost its session, and a ping opens another, or it has no stream. */
  async #lookIntoRefusal(stream: Stream) {
    const { link } = this.member
    const before = link.mark()
    const pong = await clientAt(this.member, undefined)
      .then((client) => client.ask('ping'))
      .catch(() => {})
    link.hasNoStream = pong?.status === 200 && link.mark() === before
    this.#end(stream, !link.hasNoStream)
  }

  #end(stream: Stream, hasFailed: boolean) {
    if (this.#stream !== stream) return
    const now = this.member.steps.runtime.clock.now()
    this.close()
    this.#queue = ''
    this.#hasFailed ||= hasFailed
    this.#failures = now - stream.since >= MINUTE ? 1 : this.#failures + 1
    this.#retryAt = now + pauseAfter(this.#failures)
    this.#listener.ended(this)
  }
}
