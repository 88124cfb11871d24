import assert from 'node:assert/strict'
import { once } from 'node:events'
import { openSocket } from './caller.mjs'
import { requestBytes } from './requests.mjs'
import { openFileLimit } from './usage.mjs'

/** Each stream takes two of the gateway's file descriptors. */
export const MOST_STREAMS = Math.min(9900, Math.floor(openFileLimit(process.pid) / 2) - 100)

/** Long enough for every idle stream to be checked again and sent a keep-alive. */
export const KEEP_ALIVE_SECONDS = 18

export const idleStreams = ({ tokens }) =>
  tokens.map((token) => requestBytes(token, { method: 'GET', body: '', answer: 'idle' }))

export async function openStreams(gateway, requests, count) {
  let opened = 0
  async function openOne() {
    const request = requests[opened++ % requests.length]
    const socket = await openSocket(gateway.port)
    socket.write(request)
    const [head] = await once(socket, 'data')
    if (!head.includes('text/event-stream')) throw new Error(`Not a stream: ${head}`)
    return socket.resume()
  }
  const sockets = []
  while (sockets.length < count) sockets.push(...(await Promise.all(Array.from({ length: 100 }, openOne))))
  return sockets
}

/** Runs `job` beside the most streams, and fails unless each stayed open and was sent a keep-alive meanwhile. */
export async function whileStreamsIdle(gateway, job) {
  const sockets = await openStreams(gateway, idleStreams(gateway), MOST_STREAMS)
  const bytesBefore = sockets.map(({ bytesRead }) => bytesRead)
  const result = await job()
  for (const [at, socket] of sockets.entries()) {
    assert(!socket.destroyed, 'A stream was dropped')
    assert(socket.bytesRead > bytesBefore[at], 'A stream was sent no keep-alive')
    socket.destroy()
  }
  return result
}
