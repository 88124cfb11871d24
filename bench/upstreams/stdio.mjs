// The trivial stdio server. A call's argument `bytes` says how long its result is.
import { createInterface } from 'node:readline'
import { textResult } from './results.mjs'

function answer({ id, method, params }) {
  if (method === 'tools/call') return textResult(id, params.arguments.bytes)
  const handshake = {
    protocolVersion: '2025-11-25',
    capabilities: { tools: {} },
    serverInfo: { name: 'trivial', version: '1' },
  }
  return JSON.stringify({ jsonrpc: '2.0', id, result: method === 'initialize' ? handshake : {} })
}

createInterface({ input: process.stdin }).on('line', (line) => {
  const request = JSON.parse(line)
  if ('id' in request) process.stdout.write(`${answer(request)}\n`)
})
