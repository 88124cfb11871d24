// The trivial server behind every contender. On raw sockets, so that it takes little of the core it shares with the load.
import { once } from 'node:events'
import { createServer } from 'node:net'
import { textResult } from './results.mjs'
import { toolList, toolsOf } from './tools.mjs'

const head = (type, framing) => `HTTP/1.1 200 OK\r\ncontent-type: ${type}\r\n${framing}\r\n\r\n`
const json = (body) => Buffer.from(head('application/json', `content-length: ${body.length}`) + body)
const chunk = (text) => `${text.length.toString(16)}\r\n${text}\r\n`
const STREAM = head('text/event-stream', 'transfer-encoding: chunked')
const EVENT = 'event: message\ndata: '
const RESULT = textResult(1)

const ANSWERS = {
  json: json(RESULT),
  sse: Buffer.from(STREAM + chunk(`${EVENT}${RESULT}\n\n`) + chunk('')),
  idle: Buffer.from(STREAM),
  ...Object.fromEntries([1, 3, 10].map((mb) => [`text-${mb}`, json(textResult(1, mb * 1e6))])),
}

const lists = {}

/** Members are in the order of the official SDK, which puts the id last. */
function sendList(socket, id, [age, count, framing]) {
  lists[count] ??= toolList(Number(count))
  const result = lists[count][age]()
  const [before, after] = ['{"result":', `,"jsonrpc":"2.0","id":${id}}`]
  const size = before.length + result.length + after.length
  const pieces =
    framing === 'json'
      ? [head('application/json', `content-length: ${size}`) + before, result, after]
      : [
          `${STREAM}${(EVENT.length + size + 2).toString(16)}\r\n${EVENT}${before}`,
          result,
          `${after}\n\n\r\n${chunk('')}`,
        ]
  socket.cork()
  for (const piece of pieces) socket.write(piece)
  socket.uncork()
}

async function sendHuge(socket) {
  const megabyte = chunk('x'.repeat(1_000_000))
  socket.write(STREAM + chunk('data: {"jsonrpc":"2.0","id":1,"result":{"content":[{"type":"text","text":"'))
  for (let sent = 0; sent < 100; sent++) if (!socket.write(megabyte)) await once(socket, 'drain')
  socket.write(chunk('"}]}}\n\n') + chunk(''))
}

/** What Gatehouse asks by itself, as a hub does. A list of 50 tools takes as long as the URL's `delay` says. */
function answerGateway(socket, request) {
  const { id, method } = JSON.parse(request.slice(request.indexOf('\r\n\r\n')))
  const result =
    method === 'initialize' ? { protocolVersion: '2025-11-25', capabilities: { tools: {} } } : { tools: toolsOf(50) }
  const delay = method === 'tools/list' ? Number(/delay=(\d+)/.exec(request)?.[1] ?? 0) : 0
  setTimeout(() => socket.write(json(JSON.stringify({ jsonrpc: '2.0', id, result }))), delay)
}

function answer(socket, request) {
  const kind = /mcp-param-answer: ([\w-]+)/i.exec(request)?.[1] ?? 'json'
  if (request.includes('user-agent: Gatehouse')) answerGateway(socket, request)
  else if (kind in ANSWERS) socket.write(ANSWERS[kind])
  else if (kind === 'huge') sendHuge(socket).catch(() => {})
  else sendList(socket, /"id":(\d+)/.exec(request)[1], kind.split('-'))
}

/** The rest of a long request is only counted. */
const KEPT_BYTES = 4096

createServer({ noDelay: true }, (socket) => {
  let [request, size] = ['', 0]
  socket.on('error', () => {})
  socket.on('data', (data) => {
    if (size < KEPT_BYTES) request += data.toString('latin1', 0, KEPT_BYTES)
    size += data.length
    const bodyAt = request.indexOf('\r\n\r\n') + 4
    if (bodyAt < 4 || size < bodyAt + Number(/content-length: (\d+)/i.exec(request)?.[1] ?? 0)) return
    answer(socket, request)
    request = ''
    size = 0
  })
}).listen({ host: '127.0.0.1', port: Number(process.argv[2]), backlog: 16_384 })
