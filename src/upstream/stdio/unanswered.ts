import { type Clock, SECOND } from '../../base/clock.ts'
import { asText, isObject } from '../../base/untrusted.ts'
import { isRequest, type Message } from '../../mcp/message.ts'
import { keyOf, keyOfText } from '../../mcp/reply.ts'
import type { Sender } from '../bridge/channel.ts'
import type { Incoming } from '../bridge/incoming.ts'
import { upstreamFailed } from '../upstream.ts'

const METHOD_NOT_FOUND = -32601

/** A child that cannot read a request answers with `id: null`. This finds the request, which would otherwise hang. */
export class Unanswered {
  readonly #clock: Clock
  /** In the order they were sent. */
  readonly #senders = new Map<string, Sender>()
  #isAfterNotification = false

  constructor(clock: Clock) {
    this.#clock = clock
  }

  sent(message: Message, sender: Sender | undefined) {
    if (!isRequest(message)) this.#isAfterNotification = true
    else if (sender) this.#senders.set(keyOfText(message.id), sender)
  }

  forget(sender: Sender) {
    for (const [key, other] of this.#senders) if (other === sender) this.#senders.delete(key)
  }

  heard({ json: { id, method, error } }: Incoming) {
    if (method !== undefined) return
    if (keyOf(id) !== '' || !isObject(error)) {
      this.#isAfterNotification = false
      this.#senders.delete(keyOf(id))
      return
    }
    // Some servers say this of each notification.
    if (this.#isAfterNotification && error.code === METHOD_NOT_FOUND) return

    const suspects = [...this.#senders]
    const failLatest = () => {
      const [, sender] = suspects.findLast(([key, one]) => this.#senders.get(key) === one) ?? []
      if (sender) this.forget(sender)
      sender?.failed(upstreamFailed('could not read the request', { code: Number(asText(error.code)) }))
    }
    // Of several, those that it could read get a moment to be answered.
    if (suspects.length > 1) this.#clock.after(SECOND, failLatest)
    else failLatest()
  }
}
