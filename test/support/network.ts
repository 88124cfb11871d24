import { randomInt } from 'node:crypto'
import { once } from 'node:events'
import { createServer as createHttpServer } from 'node:http'
import { createServer as createHttpsServer } from 'node:https'
import { connect, createServer } from 'node:net'
import { vi } from 'vitest'
import { later } from './cleanup.ts'
import { MOST_WORKERS } from './environment.ts'

// Above 10080, the last of the ports that fetch and browsers refuse, and below those that the system gives to outgoing
// connections. Each worker goes round a share of its own, so that nobody takes a port between finding and using it.
const FIRST_PORT = 10_081
const PORTS_PER_WORKER = Math.floor((32_000 - FIRST_PORT) / MOST_WORKERS)
const firstOwnPort = FIRST_PORT + (Number(process.env.VITEST_POOL_ID ?? 0) % MOST_WORKERS) * PORTS_PER_WORKER
let turn = randomInt(PORTS_PER_WORKER)

export async function freePort() {
  for (;;) {
    const port = firstOwnPort + (turn++ % PORTS_PER_WORKER)
    const server = createServer().listen(port, '127.0.0.1')
    const isFree = await once(server, 'listening').then(Boolean, () => false)
    if (isFree) return new Promise((resolve) => server.close(() => resolve(port)))
  }
}

export const untilListening = (port) =>
  vi.waitFor(
    async () => {
      const socket = connect(port, '127.0.0.1')
      await once(socket, 'connect')
      socket.destroy()
    },
    { timeout: 20_000, interval: 20 },
  )

/** An HTTP server on loopback, or HTTPS given `tls`. */
export async function serve(handle, tls?) {
  const server = tls ? createHttpsServer(tls, handle) : createHttpServer(handle)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const close = () => server.close().closeAllConnections()
  later(close)
  const { port } = server.address()
  return { server, port, close, origin: `${tls ? 'https' : 'http'}://127.0.0.1:${port}` }
}
