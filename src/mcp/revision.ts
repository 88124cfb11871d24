import { isUtf8 } from 'node:buffer'
import type { IncomingHttpHeaders } from 'node:http'
import { asText, isObject } from '../base/untrusted.ts'
import { CAPABILITIES_KEY, capabilitiesOf, VERSION_KEY, versionOf } from './envelope.ts'
import { type Body, isRequest, type Message } from './message.ts'
import { Refusal } from './refusal.ts'

/** From this revision on there is no handshake, session or batch, and headers repeat what the body says. */
export const FIRST_MODERN_REVISION = '2026-07-28'
export const LEGACY_REVISIONS = ['2025-11-25', '2025-06-18', '2025-03-26', '2024-11-05', '2024-10-07']

export function isModern(body: Body | undefined, headers: IncomingHttpHeaders): boolean {
  const version = headers['mcp-protocol-version']
  if (version !== undefined && version >= FIRST_MODERN_REVISION) return true
  return body?.messages.some(({ params }) => versionOf(params) !== undefined) ?? false
}

const mismatch = (header: string) => new Refusal('header_mismatch', `The ${header} header must match the body.`)

/** The body decides, but the headers travel on, to servers and routers that may believe them. So they must agree. */
export function checkHeadersAgainstBody(body: Body, headers: IncomingHttpHeaders, modern: boolean) {
  if (modern && body.isBatch) throw new Refusal('invalid_request', 'This protocol revision has no batches.')
  const { 'mcp-protocol-version': version, 'mcp-method': method, 'mcp-name': name } = headers

  for (const message of body.messages) {
    const required = modern && isRequest(message)
    if (required) checkEnvelope(message, version)
    if (method === undefined ? required : method !== message.method) throw mismatch('Mcp-Method')

    const named = message.known?.namedInHeader && message.targets[0]
    if (named && (name === undefined ? required : decodeHeader(String(name)) !== named.name)) throw mismatch('Mcp-Name')
  }
}

function checkEnvelope({ params }: Message, version: unknown) {
  if (typeof versionOf(params) !== 'string' || !isObject(capabilitiesOf(params))) {
    throw new Refusal('invalid_envelope', `params._meta must hold ${VERSION_KEY} and ${CAPABILITIES_KEY}.`)
  }
  if (version !== versionOf(params)) throw mismatch('MCP-Protocol-Version')
}

function decodeHeader(value: string): string | undefined {
  const [, encoded] = /^=\?base64\?(.*)\?=$/.exec(value) ?? []
  if (encoded === undefined) return value
  const bytes = Buffer.from(encoded, 'base64')
  return bytes.toString('base64') === encoded && isUtf8(bytes) ? bytes.toString() : undefined
}

/** The `initialize` in a body, if there is one. */
export function handshakeIn(body: Body | undefined): Message | undefined {
  if (!body?.messages.some(({ method }) => method === 'initialize')) return undefined
  if (body.isBatch || body.messages[0].id === undefined)
    throw new Refusal('invalid_request', 'initialize is a request by itself.')
  return body.messages[0]
}

/** For a request that follows a handshake. Gives its session's id. */
export function checkSessionHeaders(headers: IncomingHttpHeaders, sessionId: string | undefined): string {
  const version = headers['mcp-protocol-version']
  if (version !== undefined && !LEGACY_REVISIONS.includes(String(version)))
    throw new Refusal('invalid_request', `MCP-Protocol-Version must be one of ${LEGACY_REVISIONS.join(', ')}.`)
  if (sessionId === undefined) throw new Refusal('invalid_request', 'Mcp-Session-Id is missing. Send initialize first.')
  return sessionId
}

/** The revision that the gateway agrees on in a server's place: the client's, unless it is unknown or beyond `newest`. */
export const agreedRevision = (asked: unknown, newest: unknown = LEGACY_REVISIONS[0]): string =>
  LEGACY_REVISIONS.find((one) => one === asked && one <= asText(newest)) ?? asText(newest)

export const encodeHeader = (value: string) =>
  /^[!-~]([ -~]*[!-~])?$/.test(value) && !value.startsWith('=?base64?')
    ? value
    : `=?base64?${Buffer.from(value).toString('base64')}?=`
