import { asText } from '../../base/untrusted.ts'
import { textAt } from '../../mcp/json-text.ts'
import { type Message, rewritten } from '../../mcp/message.ts'

/** What a client has asked that lasts for its whole session. */
export interface Opening {
  /** The parameters of `initialize`, as the client wrote them. */
  handshake: string
  logLevel?: string
  subscriptions: string[]
}

const MOST_CHARACTERS = 128 * 1024

const ifSmall = (opening: Opening) => (JSON.stringify(opening).length <= MOST_CHARACTERS ? opening : undefined)

export const paramsText = ({ text }: Message) => textAt(text, ['params']) ?? '{}'

export const openingFrom = (initialize: Message) => ifSmall({ handshake: paramsText(initialize), subscriptions: [] })

export const isLasting = ({ method }: Message) =>
  method === 'logging/setLevel' || method === 'resources/subscribe' || method === 'resources/unsubscribe'

/** The opening after the server has accepted a request that `isLasting`. */
export function withLasting(opening: Opening, { method, params }: Message): Opening | undefined {
  if (method === 'logging/setLevel') return ifSmall({ ...opening, logLevel: asText(params.level) })
  const others = opening.subscriptions.filter((uri) => uri !== params.uri)
  return ifSmall({
    ...opening,
    subscriptions: method === 'resources/subscribe' ? [...others, String(params.uri)] : others,
  })
}

/** Ids are numbers, since some servers take no others. */
export const requestOf = (id: number, method: string, params: string) =>
  rewritten(`{"jsonrpc":"2.0","id":${id},"method":${JSON.stringify(method)},"params":${params}}`)

export const INITIALIZED = rewritten('{"jsonrpc":"2.0","method":"notifications/initialized"}')

/** What follows the handshake. */
export const lastingRequests = ({ logLevel, subscriptions }: Opening): Message[] => [
  ...(logLevel === undefined ? [] : [requestOf(1, 'logging/setLevel', JSON.stringify({ level: logLevel }))]),
  ...subscriptions.map((uri, at) => requestOf(at + 2, 'resources/subscribe', JSON.stringify({ uri }))),
]
