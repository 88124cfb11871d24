// A server for each transport, which enters every tool call in the ledger before it does anything else.
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { createInterface } from 'node:readline'
import { json } from 'node:stream/consumers'
import { setTimeout as pause } from 'node:timers/promises'
import { later } from '../../support/cleanup.ts'
import { serve } from '../../support/network.ts'
import { fromRoot } from '../../support/processes.ts'
import type { Ledger } from './ledger.ts'

export const MEMBERS = ['http', 'sse', 'stdio']

const TOOLS = ['read', 'write', 'pay', 'seasonal', 'erase'].map((name) => ({ name, inputSchema: { type: 'object' } }))
const RESULTS = {
  initialize: { protocolVersion: '2025-11-25', capabilities: { tools: { listChanged: true } } },
  'tools/list': { tools: TOOLS },
}

const asEvent = (message) => `data: ${JSON.stringify(message)}\n\n`
const startStream = (response, headers = {}) =>
  response.writeHead(200, { 'content-type': 'text/event-stream', ...headers })

export async function startMembers(ledger: Ledger) {
  /** A call's arguments say how long it takes, and whether the server then dies on it. */
  const answerAs = (member) => async (request, reply, die) => {
    const { id, method, params } = request
    if (id === undefined) return
    if (method !== 'tools/call') return reply({ jsonrpc: '2.0', id, result: RESULTS[method] ?? {} })
    const { name: tool, arguments: args, _meta } = params
    ledger.arrived(_meta.mark, { member, tool, args })
    await pause(args.takes ?? 0)
    if (args.isFatal) die()
    else reply({ jsonrpc: '2.0', id, result: { content: [{ type: 'text', text: _meta.mark }] } })
  }
  return {
    http: await overHttp(answerAs('http')),
    sse: await overSse(answerAs('sse')),
    stdio: await overStdio(answerAs('stdio')),
  }
}

async function overHttp(answer) {
  const sessions = new Set()
  const { origin } = await serve(async (request, response) => {
    const message = await json(request).catch(() => undefined)
    const isHandshake = message?.method === 'initialize'
    const session = isHandshake ? randomUUID() : request.headers['mcp-session-id']
    if (isHandshake) sessions.add(session)
    if (!sessions.has(session)) return response.writeHead(404).end()
    if (request.method === 'GET') return startStream(response).flushHeaders()
    if (request.method === 'DELETE') sessions.delete(session)
    if (message?.id === undefined) return response.writeHead(202).end()
    const reply = (result) => startStream(response, { 'mcp-session-id': session }).end(asEvent(result))
    await answer(message, reply, () => response.destroy())
  })
  return { settings: { url: `${origin}/mcp` }, forgetSessions: () => sessions.clear() }
}

async function overSse(answer) {
  const streams = new Map()
  const { origin } = await serve(async (request, response) => {
    if (request.method === 'GET') {
      const path = `/messages/${randomUUID()}`
      streams.set(path, response)
      response.on('close', () => streams.delete(path))
      return startStream(response).write(`event: endpoint\ndata: ${path}\n\n`)
    }
    const message = await json(request).catch(() => undefined)
    const stream = streams.get(request.url)
    response.writeHead(stream ? 202 : 404).end()
    if (!stream || !message) return
    const reply = (result) => stream.write(asEvent(result))
    await answer(message, reply, () => stream.destroy())
  })
  return { settings: { url: `${origin}/sse`, transport: 'sse' } }
}

/** Each child holds one connection for as long as it lives, whichever replica started it. */
async function overStdio(answer) {
  const children = new Set()
  const server = createServer((child) => {
    children.add(child.setNoDelay())
    child.on('close', () => children.delete(child)).on('error', () => {})
    const reply = (result) => child.write(`${JSON.stringify(result)}\n`)
    createInterface({ input: child })
      .on('line', (line) => answer(JSON.parse(line), reply, () => child.destroy()))
      .on('error', () => {})
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  later(() => {
    server.close()
    for (const child of children) child.destroy()
  })
  const command = [process.execPath, fromRoot('test/faults/soak/child.mjs'), String(server.address().port)]
  return { settings: { command }, living: () => children.size }
}
