import { buffer } from 'node:stream/consumers'
import { detour } from './detour.ts'
import { freePort, serve, untilListening } from './network.ts'
import { fromRoot, start } from './processes.ts'
import { referenceServer } from './reference-servers.ts'

const EVERYTHING = referenceServer('server-everything')

export const everythingOverStdio = { command: [process.execPath, EVERYTHING, 'stdio'] }
export const scriptedStdio = { command: [process.execPath, fromRoot('test/support/stdio-server.mjs')] }

export async function startEverything(transport = 'streamableHttp') {
  const port = await freePort()
  const args = ['--import', fromRoot('test/support/loopback-only.mjs'), EVERYTHING, transport]
  start(process.execPath, args, { env: { PORT: port } })
  await untilListening(port)
  return transport === 'sse'
    ? { url: `http://127.0.0.1:${port}/sse`, transport }
    : { url: `http://127.0.0.1:${port}/mcp` }
}

export const TOOLS = ['get_note', 'create_note', 'delete_all', 'drop_database', 'unlisted'].map((name) => ({ name }))

export const RULES = {
  tools: { 'get_*': 'mcp:read', create_note: 'mcp:write', delete_all: 'mcp:full', drop_database: 'deny' },
  prompts: { greet: 'mcp:read', audit: 'mcp:full' },
  resources: { 'notes://public/secret': 'deny', 'notes://public/*': 'mcp:read', 'notes://team/*': 'mcp:write' },
}

export const sendJson = (response, body, status = 200, headers = {}) =>
  response
    .writeHead(status, { 'content-type': 'application/json', ...headers })
    .end(typeof body === 'string' ? body : JSON.stringify(body))

export function openStream(response, headers = {}) {
  response.writeHead(200, { 'content-type': 'text/event-stream', ...headers }).flushHeaders()
  return response
}

export const result = (id, value) => ({ jsonrpc: '2.0', id, result: value })

function answerPlainly({ method, json, response }) {
  if (method === 'GET') return openStream(response)
  if (json?.id === undefined && !Array.isArray(json)) return response.writeHead(method === 'DELETE' ? 204 : 202).end()
  const answer = ({ id, method }) => result(id, method === 'tools/list' ? { tools: TOOLS } : { content: [] })
  const session = json.method === 'initialize' ? { 'mcp-session-id': 'upstream-session' } : {}
  sendJson(response, Array.isArray(json) ? json.map(answer) : answer(json), 200, session)
}

/** Records each request, and answers with `upstream.answer`, which a test may replace. */
export async function startMockUpstream(tls?) {
  const upstream = { requests: [], answer: answerPlainly, answerPlainly }
  const server = await serve(async (request, response) => {
    const body = await buffer(request).catch(() => undefined)
    if (!body) return
    const { method, url, headers } = request
    const seen = {
      method,
      url,
      headers,
      body,
      json: body.length ? JSON.parse(body) : undefined,
      response,
      isClosed: false,
    }
    response.on('close', () => Object.assign(seen, { isClosed: true }))
    if (detour.takes(seen)) return
    upstream.requests.push(seen)
    upstream.answer(seen)
  }, tls)
  return Object.assign(upstream, server, { url: `${server.origin}/mcp` })
}
