// Roots are folders on the client's machine. A server that runs elsewhere takes them for folders on its own, and may
// put them in the place of those that its operator gave it.
import { isObject } from '../base/untrusted.ts'
import { CAPABILITIES_KEY } from './envelope.ts'
import { reviseMembers } from './json-text.ts'
import { foldKey } from './look-alikes.ts'
import { type Message, rewritten } from './message.ts'

/** A way down from a message, by keys in any spelling, to values that must go. `*` is every key. */
interface Place {
  path: string[]
  mustGo(value: unknown): boolean
}

const membersNamed = (value: unknown, folded: string) =>
  isObject(value) ? Object.keys(value).flatMap((key) => (isNamed(key, folded) ? [value[key]] : [])) : []

const isNamed = (key: string, folded: string) => folded === '*' || foldKey(key) === folded

/** Some decoders fill a structure from an array, by position, so only an object is known to hold none. */
const mayHoldRoots = (answer: unknown): boolean =>
  Array.isArray(answer) || membersNamed(answer, 'roots').length > 0 || membersNamed(answer, 'result').some(mayHoldRoots)

const place = (path: string[], mustGo: Place['mustGo'] = () => true): Place => ({ path: path.map(foldKey), mustGo })

const IN_ANY_REQUEST = [place(['_meta', CAPABILITIES_KEY, 'roots']), place(['inputResponses', '*'], mayHoldRoots)]
const IN_HANDSHAKE = [...IN_ANY_REQUEST, place(['capabilities', 'roots'])]

function isTaken(value: unknown, { path: [key, ...path], mustGo }: Place): boolean {
  return key === undefined ? mustGo(value) : membersNamed(value, key).some((one) => isTaken(one, { path, mustGo }))
}

function emptied(text: string, { path: [key, ...path], mustGo }: Place): string | undefined {
  if (key === undefined) return mustGo(JSON.parse(text)) ? undefined : text
  return reviseMembers(text, (name, value) => (isNamed(name, key) ? emptied(value, { path, mustGo }) : value))
}

const NOT_SUPPORTED = '{"code":-32601,"message":"Roots are not supported"}'

/** The message as a client without roots would have sent it, or nothing if such a client would have sent none. */
export function withoutRoots(message: Message): Message | undefined {
  const { method, params, id = 'null' } = message
  if (method === 'notifications/roots/list_changed') return undefined
  if (method === undefined) {
    return mayHoldRoots(JSON.parse(message.text))
      ? rewritten(`{"jsonrpc":"2.0","id":${id},"error":${NOT_SUPPORTED}}`)
      : message
  }

  const taken = (method === 'initialize' ? IN_HANDSHAKE : IN_ANY_REQUEST).filter((one) => isTaken(params, one))
  if (taken.length === 0) return message
  const revise = (key: string, value: string) =>
    key === 'params' ? taken.reduce((rest, one) => emptied(rest, one) ?? rest, value) : value
  return rewritten(reviseMembers(message.text, revise))
}
