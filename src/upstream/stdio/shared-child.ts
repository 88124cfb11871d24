import { MINUTE, SECOND } from '../../base/clock.ts'
import { asText, isObject } from '../../base/untrusted.ts'
import { VERSION } from '../../base/version.ts'
import type { ServerConfig } from '../../config/config.ts'
import { type Message, rewritten } from '../../mcp/message.ts'
import { Refusal } from '../../mcp/refusal.ts'
import { keyOf } from '../../mcp/reply.ts'
import { declining } from '../../mcp/results.ts'
import { LEGACY_REVISIONS } from '../../mcp/revision.ts'
import { isNewsOf } from '../../mcp/uri.ts'
import { aliasIn, cancellationOf, withoutAlias } from '../bridge/aliases.ts'
import type { Channel, ChannelListener, OpenChannel } from '../bridge/channel.ts'
import type { Incoming } from '../bridge/incoming.ts'
import { PreparedChannel } from '../bridge/prepared-channel.ts'
import { lastingRequests, requestOf } from '../sessions/opening.ts'
import { asRefusal, type Surroundings, type UpstreamRequest } from '../upstream.ts'
import { type Asked, Share, type Sharing } from './share.ts'

const HANDSHAKE = JSON.stringify({
  protocolVersion: LEGACY_REVISIONS[0],
  capabilities: {},
  clientInfo: { name: 'gatehouse', version: VERSION },
})

/** Before each new start. A child that has run for a minute begins the list again. */
const BACK_OFF = [0, 1, 2, 4, 8, 15, 30].map((seconds) => seconds * SECOND)

/** One child for many conversations. Each gets only its own answers and progress, and outlives the child's crashes. */
export class SharedChild implements Sharing {
  readonly maxUnreadBytes: number

  readonly #server: ServerConfig
  readonly #open: OpenChannel
  readonly #surroundings: Surroundings
  readonly #shares = new Set<Share>()
  readonly #asked = new Map<string, Asked>()
  readonly #greetings = new Map<Asked, (hello: string) => void>()
  /** The channel, and the request that the gateway's own messages go with. */
  #running: { channel: Channel; request: UpstreamRequest; since: number; hello?: string } | undefined
  #stopped = Promise.resolve()
  #aliases = 0
  #crashes = 0
  #restartAt = 0
  #stopTimer = () => {}
  #isClosed = false

  constructor(server: ServerConfig, open: OpenChannel, surroundings: Surroundings) {
    this.#server = server
    this.#open = open
    this.#surroundings = surroundings
    this.maxUnreadBytes = surroundings.maxMessageBytes
  }

  get name() {
    return this.#running?.channel.child
  }

  join(listener: ChannelListener): Channel {
    if (this.#running) this.#stopTimer()
    const share = new Share(this, listener)
    this.#shares.add(share)
    return share
  }

  leave(share: Share) {
    for (const uri of share.subscriptions)
      if (!this.unsubscribe(share, uri))
        this.#tell(requestOf(Number(this.nextAlias()), 'resources/unsubscribe', JSON.stringify({ uri })))
    this.#shares.delete(share)
    if (this.#shares.size > 0 || this.#isClosed) return
    this.#stopTimer()
    this.#stopTimer = this.#surroundings.clock.after(this.#server.idleTimeout, () => this.#stop())
  }

  nextAlias = () => String(++this.#aliases)

  ask(asked: Asked, message: Message, request: UpstreamRequest) {
    const channel = this.#channelFor(asked, request)
    if (!channel) return
    // Now, or another's unsubscription could reach the child after this, and end it too.
    if (message.method === 'resources/subscribe') asked.share.subscriptions.add(String(message.params.uri))
    this.#asked.set(asked.alias, asked)
    channel.send(message, request, asked)
  }

  greet(asked: Asked, request: UpstreamRequest, onReady: (hello: string) => void) {
    if (!this.#channelFor(asked, request)) return
    if (this.#running?.hello === undefined) this.#greetings.set(asked, onReady)
    else onReady(this.#running.hello)
  }

  giveUp(asked: Asked) {
    this.#greetings.delete(asked)
    if (!this.#asked.delete(asked.alias)) return
    this.#running?.channel.withdraw?.(asked)
    if (asked.isSent) this.#tell(cancellationOf(asked.alias))
  }

  unsubscribe(share: Share, uri: string): boolean {
    share.subscriptions.delete(uri)
    return [...this.#shares].some(({ subscriptions }) => subscriptions.has(uri))
  }

  close(): Promise<void> {
    this.#isClosed = true
    this.#stopTimer()
    return this.#stop()
  }

  #tell(message: Message) {
    this.#running?.channel.send(message, this.#running.request)
  }

  #channelFor(asked: Asked, request: UpstreamRequest): Channel | undefined {
    const wait = this.#restartAt - this.#surroundings.clock.now()
    const refusal = this.#running ? undefined : wait > 0 ? restarting(wait) : this.#start(request)
    if (refusal) queueMicrotask(() => asked.failed(refusal))
    return this.#running?.channel
  }

  /** Gives the refusal, if it cannot. */
  #start(request: UpstreamRequest): Refusal | undefined {
    const { clock, log, audit } = this.#surroundings
    const { name: server, timeout } = this.#server
    const listener: ChannelListener = {
      message: (incoming) => this.#receive(incoming),
      broke: (refusal) => this.#crashed(refusal, request),
    }
    const subscriptions = [...new Set([...this.#shares].flatMap((share) => [...share.subscriptions]))]
    const prepare = () =>
      new PreparedChannel(this.#open, request, listener, {
        ...{ clock, timeout, handshake: HANDSHAKE },
        requests: lastingRequests({ handshake: HANDSHAKE, subscriptions }),
        onSent: (method) => audit?.record('server.asked', { server, method, by: 'gateway', reason: 'share' }),
        onReady: (hello) => this.#ready(hello),
      })
    this.#stopTimer()
    try {
      this.#running = {
        channel: request.isModern ? this.#open(request, listener) : prepare(),
        request,
        since: clock.now(),
      }
      return undefined
    } catch (thrown) {
      const refusal = asRefusal(thrown, log)
      this.#crashed(refusal, request)
      return refusal
    }
  }

  #ready(hello: string) {
    if (this.#running) this.#running.hello = hello
    for (const onReady of this.#greetings.values()) onReady(hello)
    this.#greetings.clear()
  }

  #stop(): Promise<void> {
    if (this.#running) this.#stopped = this.#running.channel.close()
    this.#running = undefined
    return this.#stopped
  }

  #crashed(refusal: Refusal, request: UpstreamRequest) {
    const { clock } = this.#surroundings
    if (clock.now() - (this.#running?.since ?? Infinity) >= MINUTE) this.#crashes = 0
    const wait = BACK_OFF[Math.min(this.#crashes++, BACK_OFF.length - 1)] ?? 0
    this.#restartAt = clock.now() + wait
    void this.#stop()
    // For the subscriptions' sake. Any request from then on would start it too.
    this.#stopTimer()
    this.#stopTimer = clock.after(wait, () => this.#shares.size > 0 && !this.#isClosed && this.#start(request))
    for (const asked of [...this.#asked.values(), ...this.#greetings.keys()]) asked.failed(refusal)
  }

  #receive(incoming: Incoming) {
    const { id, method, params, error } = incoming.json
    const asked = this.#asked.get(method === undefined ? keyOf(id) : aliasIn(incoming))
    if (method !== undefined && id !== undefined)
      return this.#tell(rewritten(declining(JSON.stringify(id), String(method))))
    if (asked && method === undefined) {
      this.#asked.delete(asked.alias)
      asked.share.settle(asked)
      if (error && asked.message.method === 'resources/subscribe')
        asked.share.subscriptions.delete(String(asked.message.params.uri))
    }
    if (asked) return asked.share.deliver(withoutAlias(incoming, asked))
    if (aliasIn(incoming) !== '') return

    const uri = method === 'notifications/resources/updated' && isObject(params) ? asText(params.uri) : undefined
    const isForAll = /^notifications\/\w+\/list_changed$/.test(String(method))
    if (!isForAll && uri === undefined) return
    for (const share of [...this.#shares])
      if (uri === undefined || [...share.subscriptions].some((one) => isNewsOf(one, uri))) share.deliver(incoming.text)
  }
}

const restarting = (wait: number) =>
  new Refusal('upstream_failed', 'The MCP server keeps crashing, and is being started again. Try again in a moment.', {
    headers: { 'retry-after': String(Math.ceil(wait / SECOND)) },
    detail: 'backing off',
  })
