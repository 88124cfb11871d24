import { once } from 'node:events'
import { openSocket } from './caller.mjs'
import { requestBytes } from './requests.mjs'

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
