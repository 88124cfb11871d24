import { randomBytes } from 'node:crypto'
import { type Clock, MINUTE } from '../../base/clock.ts'
import { isObject, type JsonObject } from '../../base/untrusted.ts'
import { capabilitiesOf } from '../../mcp/envelope.ts'
import { isRequest, type Message } from '../../mcp/message.ts'
import { parseReply } from '../../mcp/reply.ts'
import { FIRST_MODERN_REVISION } from '../../mcp/revision.ts'
import { withoutRoots } from '../../mcp/roots.ts'
import { sessionMoved } from '../../mcp/session-refusals.ts'
import type { Runtime } from '../../runtime.ts'
import { type Asking, ServerClient } from '../../upstream/client/client.ts'
import { isLasting, lastingRequests, type Opening, paramsText, requestOf } from '../../upstream/sessions/opening.ts'
import type { Opened } from '../../upstream/sessions/records.ts'
import {
  answerWith,
  type Credential,
  type Exchange,
  failWith,
  type KeptSessions,
  type Receiver,
  sendLater,
  type Upstream,
  type UpstreamRequest,
  upstreamFailed,
} from '../../upstream/upstream.ts'
import { askingFor } from '../asking.ts'
import { mayAlsoSend } from '../checks/decide.ts'
import type { Parsed } from '../parsed.ts'
import type { Eras } from './eras.ts'
import { Health } from './health.ts'
import { MemberExchange } from './member-exchange.ts'

/** What a link needs of the client's session with the hub. */
export interface Linked {
  sessions: KeptSessions
  isHeld(): boolean
  /** The client's, with only this member's subscriptions, under their real URIs. */
  openingFor(call: Parsed): Opening
  /** `isKept` is false for a session that ends with this process. */
  opened(server: string, opened: Opened, isKept: boolean): void
  accepted(call: Parsed, request: Message): void
  returned(method: string): void
}

/** A server, as one call reaches it. */
export interface Reach {
  runtime: Runtime
  eras: Eras
  call: Parsed
  upstream: Upstream
}

/** A session must not follow its server to another URL, or keep roots that are no longer allowed. */
const placeOf = ({ endpoint: { server } }: Parsed) => `${server.clientRoots} ${server.url}`

/** The longest that a member may take to start. */
const HANDSHAKE_WITHIN = MINUTE

function sendWithoutSession(
  { runtime, eras, call, upstream }: Reach,
  request: UpstreamRequest,
  receiver: Receiver,
): Exchange {
  const message = request.body?.messages[0]
  if (eras.isModern(upstream) || message?.method === 'server/discover') return upstream.send(request, receiver)
  const setting = {
    version: FIRST_MODERN_REVISION,
    capabilities: capabilitiesOf(message?.params ?? {}) ?? {},
    isAside: true,
  }
  const client = new ServerClient(askingFor(runtime, call, 'hub', upstream, request.credential), setting)
  return sendLater(receiver, runtime.log, eras.insistOnModern(upstream, client), () => upstream.send(request, receiver))
}

/** One member, for one client. Its session is opened when it is first needed, and again whenever the member loses it. */
export class Link {
  readonly health: Health
  /** The member answered a GET with a refusal, as one that has no stream does. */
  hasNoStream = false
  wasOpened: boolean
  /** The result of the latest handshake in this process. */
  hello: JsonObject | undefined

  readonly #party: Linked
  #opened: Opened | undefined
  #opening: Promise<Opened> | undefined
  #openings = 0
  /** With the latest credential, to end the session with. */
  #asking: Asking | undefined

  constructor(party: Linked, clock: Clock, opened: Opened | undefined) {
    this.#party = party
    this.#opened = opened
    this.wasOpened = opened !== undefined
    this.health = new Health(clock, (method) => party.returned(method))
  }

  get opened() {
    return this.#opened
  }

  mark = () => this.#opened?.mark ?? ''

  open(reach: Reach, credential: Credential | undefined): Opened | Promise<Opened> {
    const place = placeOf(reach.call)
    if (this.#opened?.place === place) return this.#opened
    this.#opening ??= this.#handshake(reach, credential, place).finally(() => {
      this.#opening = undefined
    })
    return this.#opening
  }

  /** The member as the request path sees it: a server that takes the hub's session ids. */
  upstreamFor(reach: Reach): Upstream {
    const { upstream, call } = reach
    const { isModern } = call.intent
    return {
      inner: upstream,
      sessions: isModern ? upstream.sessions : this.#party.sessions,
      send: (request, receiver) =>
        isModern ? sendWithoutSession(reach, request, receiver) : this.#send(reach, request, receiver, true),
      toolListChanges: () => (upstream.toolListChanges?.() ?? 0) + this.#openings,
      childFor: (request) => upstream.childFor?.({ ...request, sessionId: this.#opened?.sessionId }),
      close: async () => {},
    }
  }

  /** Ends the member's session, with `given` or with what it was last asked with. */
  async close(given?: Asking) {
    const opened = (await this.#opening?.catch(() => {})) ?? this.#opened
    const asking = given ?? this.#asking
    this.#opened = undefined
    if (!opened || !asking) return
    // Without the member's capabilities: a client that has any speaks 2026-07-28, which has no sessions to end.
    const { sessionId, version } = opened
    await new ServerClient(asking, { sessionId, version }).close()
  }

  get endsWithProcess() {
    return this.#asking?.upstream.sessions !== undefined
  }

  #send(reach: Reach, request: UpstreamRequest, receiver: Receiver, isFirstTry: boolean): Exchange {
    if (!this.#party.isHeld()) return failWith(receiver, sessionMoved())
    const { body, headers, credential } = request
    // What else a client sends is about a session that the member had, and means nothing in a new one.
    const needsNoPast = body ? body.messages.some(isRequest) : headers['last-event-id'] === undefined
    if (!needsNoPast && !this.#opened && !this.#opening) return answerWith(receiver, body ? 202 : 204)

    const sendIn = (opened: Opened) => {
      const onLost = () => {
        // A server with no GET route says 404 too, so that proves nothing.
        if (!body) return failWith(receiver, upstreamFailed('refused a stream', { status: 404 }))
        if (this.#opened === opened) this.#opened = undefined
        if (isFirstTry) return this.#send(reach, request, receiver, false)
        return failWith(receiver, upstreamFailed('keeps losing its session', { fate: 'not_run' }))
      }
      if (this.#asking) this.#asking.credential = credential
      for (const message of body?.messages ?? [])
        if (isLasting(message) && !request.isAside) this.#party.accepted(reach.call, message)
      const { sessionId, version } = opened
      const own = {
        ...request,
        sessionId,
        mayRepeat: undefined,
        headers: { ...headers, 'mcp-protocol-version': version },
      }
      return new MemberExchange(
        receiver,
        (to) => reach.upstream.send(own, to),
        sessionId === undefined ? undefined : onLost,
      )
    }
    const opening = this.open(reach, credential)
    return opening instanceof Promise ? sendLater(receiver, reach.runtime.log, opening, sendIn) : sendIn(opening)
  }

  async #handshake(
    { runtime, call, upstream }: Reach,
    credential: Credential | undefined,
    place: string,
  ): Promise<Opened> {
    const { server } = call.endpoint
    const opening = this.#party.openingFor(call)
    const initialize = requestOf(0, 'initialize', opening.handshake)
    const hello = paramsText(server.clientRoots ? initialize : (withoutRoots(initialize) ?? initialize))
    const asking = {
      ...askingFor(runtime, call, 'hub', upstream, credential),
      patience: Math.min(server.timeout, HANDSHAKE_WITHIN),
    }
    const [client, { result = '{}', status }] = await ServerClient.open(asking, hello)
    if (!client)
      throw upstreamFailed(
        status < 429 ? 'refused the handshake, and may speak only 2026-07-28' : 'refused the handshake',
        { status },
      )

    const parsed = parseReply(result)
    this.hello = isObject(parsed) ? parsed : {}
    const capabilities = isObject(this.hello.capabilities) ? this.hello.capabilities : undefined
    const isWanted = (message: Message) =>
      mayAlsoSend(call)(message) && (message.method !== 'logging/setLevel' || capabilities?.logging !== undefined)
    await Promise.allSettled(
      lastingRequests(opening)
        .filter(isWanted)
        .map((message) => client.tell(message)),
    )

    const { sessionId, version } = client.setting
    const opened = { sessionId, version, capabilities, place, mark: randomBytes(12).toString('base64url') }
    this.#opened = opened
    this.#asking = asking
    this.#openings++
    this.wasOpened = true
    this.hasNoStream = false
    this.#party.opened(server.name, opened, !this.endsWithProcess)
    return opened
  }
}
