import { once } from '../base/once.ts'
import { isObject, type JsonObject } from '../base/untrusted.ts'
import { versionOf } from './envelope.ts'
import { splitItems, textAt, withTextAt } from './json-text.ts'
import { refuseLookAlikesOf } from './look-alikes.ts'
import { isGoverned, METHODS, type Method, shapeOf, type Target, targetsOf } from './methods.ts'
import { malformed, Refusal } from './refusal.ts'
import { ELLIPSIS, type Json, parseAbridged } from './strict-json.ts'

export interface Message {
  /** As the client wrote it. */
  text: string
  /** The id as JSON text; absent from a notification. */
  id: string | undefined
  /** Absent from a client's response to the server. */
  method: string | undefined
  /** Absent if the method is not in the table. */
  known: Method | undefined
  /** Read `arguments` through `args`: long ones are not here. */
  params: JsonObject
  args(): unknown
  targets: Target[]
}

export interface Body {
  bytes: Buffer
  isBatch: boolean
  messages: [Message, ...Message[]]
}

export const isRequest = (message: Message): message is Message & { id: string; method: string } =>
  message.id !== undefined && message.method !== undefined

/** A body that is JSON but not a sound message. It may still have an id to answer. */
export class MalformedMessage extends Refusal {
  readonly id: string | undefined

  constructor({ reason, message }: Refusal, id: string | undefined) {
    super(reason, message)
    this.id = id
  }
}

const MAX_BATCH = 100
/** Bounds the time that matching one request against the rules can take. */
const MAX_NAMES_LENGTH = 32 * 1024

const checkEnvelopeKeys = refuseLookAlikesOf('jsonrpc', 'id', 'method', 'params', 'result', 'error')
const checkParamsKeys = refuseLookAlikesOf(
  ...['name', 'arguments', 'uri', 'ref', 'notifications', 'task', 'taskId', 'requestState', 'inputResponses', '_meta'],
)

/** Reads a POST body, refusing whatever the upstream's parser could read as another call. */
export function parseBody(bytes: Buffer, maxDepth: number): Body {
  const json = parseAbridged(bytes, maxDepth)
  const isBatch = Array.isArray(json.value)
  const messages = json.text.includes(ELLIPSIS) ? readLong(json, bytes) : readMessages(json)

  let length = 0
  for (const { targets } of messages)
    for (const target of targets) length += isGoverned(target) ? target.name.length : 0
  if (length > MAX_NAMES_LENGTH) throw malformed('The names and URIs in this request are too long.')
  return { bytes, isBatch, messages }
}

/** A message that the gateway has written itself, or changed as text. */
export const rewritten = (text: string) => readMessage(JSON.parse(text), text)

/** `body` with these messages in the place of its own: the very same if none has changed, and nothing if none is left. */
export function withMessages(body: Body, messages: readonly (Message | undefined)[]): Body | undefined {
  if (messages.every((message, at) => message === body.messages[at])) return body
  const [first, ...rest] = messages.filter((message) => message !== undefined)
  if (!first) return undefined
  const text = body.isBatch ? `[${[first, ...rest].map((message) => message.text).join(',')}]` : first.text
  return { bytes: Buffer.from(text), isBatch: body.isBatch, messages: [first, ...rest] }
}

const readMessages = ({ text, value }: Json): Body['messages'] =>
  Array.isArray(value) ? readBatch(value, text) : [readMessage(value, text)]

const ARGUMENTS = ['params', 'arguments']

/** Most calls are decided by their name, so long arguments become text and values only when something asks for them. */
function readLong(abridged: Json, bytes: Buffer): Body['messages'] {
  const text = once(() => bytes.toString())
  const isRestWhole = textAt(abridged.text, ARGUMENTS) && !withTextAt(abridged.text, ARGUMENTS, '0').includes(ELLIPSIS)
  if (!isRestWhole) return readMessages({ text: text(), value: JSON.parse(text()) })

  const message = readMessage(abridged.value, abridged.text)
  delete message.params.arguments
  return [
    {
      ...message,
      get text() {
        return text()
      },
      args: once(() => JSON.parse(text()).params.arguments),
    },
  ]
}

function readBatch(values: unknown[], text: string): Body['messages'] {
  if (values.length > MAX_BATCH) throw malformed(`A batch holds at most ${MAX_BATCH} messages.`)
  const [first, ...rest] = splitItems(text).map((item, at) => readMessage(values[at], item))
  if (!first) throw malformed('The batch is empty.')
  return [first, ...rest]
}

function readMessage(value: unknown, text: string): Message {
  if (!isObject(value)) throw malformed('A JSON-RPC message is an object.')
  const id = idText(value.id, text)
  try {
    checkEnvelopeKeys(value)
    if (value.jsonrpc !== '2.0') throw malformed('"jsonrpc" must be "2.0".')

    const { method } = value
    const outcomes = Number(value.result !== undefined) + Number(value.error !== undefined)
    if (method === undefined && outcomes === 1 && value.params === undefined) {
      return { text, id, method, known: undefined, params: {}, args: () => undefined, targets: [] }
    }
    if (typeof method !== 'string' || outcomes > 0) throw malformed('A message has one of method, result and error.')
    if (id === undefined && value.id !== undefined) throw malformed('An id is a string or a number.')

    const params = paramsOf(method, value.params ?? {})
    const known = METHODS.get(method)
    if (known?.isRemoved && versionOf(params) !== undefined) {
      throw new Refusal('removed_method', `Method not found: ${method}`)
    }
    return { text, id, method, known, params, args: () => params.arguments, targets: targetsOf(method, params) }
  } catch (error) {
    throw error instanceof Refusal ? new MalformedMessage(error, id) : error
  }
}

function paramsOf(method: string, params: unknown): JsonObject {
  const isInspected = shapeOf(method) !== undefined
  if (Array.isArray(params) && !isInspected) return {}
  if (!isObject(params)) throw malformed('params must be an object.')
  if (isInspected) checkParamsKeys(params)
  return params
}

export function idText(id: unknown, message: string): string | undefined {
  if (typeof id === 'string' || Number.isSafeInteger(id)) return JSON.stringify(id)
  return typeof id === 'number' ? textAt(message, ['id']) : undefined
}
