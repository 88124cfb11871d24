import { request as nodeRequest } from 'node:http'
import { StringDecoder } from 'node:string_decoder'
import { Agent, request } from 'undici'
import { vi } from 'vitest'
import { later } from './cleanup.ts'
import { detour } from './detour.ts'

export const message = (method, params?, id = 1) => ({ jsonrpc: '2.0', id, method, params })
export const toolCall = (name, args = {}, id = 1) => message('tools/call', { name, arguments: args }, id)

const freshConnections = new Agent()

const isRaw = (body) => body === undefined || typeof body === 'string' || Buffer.isBuffer(body)

/** Opens a request and gives the answer while its body is still coming. Unlike `fetch`, it sends any header. */
export async function open(url, token, body?, { method = body === undefined ? 'GET' : 'POST', ...headers } = {}) {
  const abort = new AbortController()
  later(() => abort.abort())
  const response = await request(url, {
    method,
    signal: abort.signal,
    reset: true,
    dispatcher: freshConnections,
    body: isRaw(body) ? body : JSON.stringify(body),
    headers: {
      accept: 'application/json, text/event-stream',
      'content-type': 'application/json',
      ...(token && { authorization: `Bearer ${token}` }),
      ...(await detour.headers(url, token, body, headers)),
    },
  })

  const answer = {
    status: response.statusCode,
    headers: response.headers,
    text: '',
    state: 'open',
    leave: () => abort.abort(),
    get messages() {
      if (!this.headers['content-type']?.startsWith('text/event-stream')) return [JSON.parse(this.text)].flat()
      const events = this.text.split('\n\n').slice(0, -1)
      const data = events.map((event) => [...event.matchAll(/^data: (.*)/gm)].map(([, line]) => line).join('\n'))
      return data.filter((text) => text.startsWith('{')).map((text) => JSON.parse(text))
    },
    get result() {
      return this.messages.at(-1)?.result
    },
    get error() {
      return this.messages.at(-1)?.error
    },
  }
  answer.ended = (async () => {
    // Not undici's setEncoding, which breaks a character that lies across two chunks.
    const decoder = new StringDecoder()
    for await (const chunk of response.body) answer.text += decoder.write(chunk)
    return 'ended'
  })()
    .catch(() => 'broken')
    .then((state) => Object.assign(answer, { state }))
  return answer
}

export const send = async (url, token, body?, headers?) => (await open(url, token, body, headers)).ended

/** The body and headers of a 2026-07-28 request. */
export function modern({ params = {}, ...rest }) {
  const version = '2026-07-28'
  const envelope = {
    'io.modelcontextprotocol/protocolVersion': version,
    'io.modelcontextprotocol/clientCapabilities': {},
  }
  const name = params.name ?? params.uri ?? params.taskId
  return [
    { ...rest, params: { ...params, _meta: { ...envelope, ...params._meta } } },
    { 'mcp-protocol-version': version, 'mcp-method': rest.method, ...(name && { 'mcp-name': name }) },
  ]
}

/** Gives the headers for later requests of the session. */
export async function initialize(url, token) {
  const params = { protocolVersion: '2025-11-25', capabilities: {}, clientInfo: { name: 'test', version: '1' } }
  const { headers, status, text } = await send(url, token, message('initialize', params, 0))
  if (status !== 200) throw new Error(`initialize gave ${status}: ${text}`)
  const session = { 'mcp-session-id': headers['mcp-session-id'], 'mcp-protocol-version': '2025-11-25' }
  await send(url, token, { jsonrpc: '2.0', method: 'notifications/initialized' }, session)
  return session
}

export const names = (entries) => entries.map((entry) => entry.name ?? entry.uri ?? entry.uriTemplate)

/** Sends a request that the test may walk away from at any point, or whose body it finishes itself. */
export function begin(url, token, body?, { method = 'POST', ...headers } = {}) {
  const given = { accept: 'application/json, text/event-stream', 'content-type': 'application/json', ...headers }
  const outgoing = nodeRequest(url, { method, agent: false, headers: { authorization: `Bearer ${token}`, ...given } })
  later(() => outgoing.destroy())
  outgoing.on('error', () => {})
  return body === undefined ? outgoing : outgoing.end(JSON.stringify(body))
}

/** Opens an HTTP+SSE client's stream, which has the path to post to. */
export async function openLegacySse(url, token) {
  const stream = await open(url, token)
  const [, postPath] = await vi.waitUntil(() => /^event: endpoint\ndata: (.*)\n\n/.exec(stream.text), {
    timeout: 10_000,
    interval: 5,
  })
  return Object.assign(stream, { postPath })
}
