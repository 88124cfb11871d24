import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { cpuMicroseconds, memoryMb } from './usage.mjs'

/** The contender has one core to itself. The load, the upstream and Redis share the other. */
export const [CONTENDER_CORE, OTHER_CORE] = ['0', '1']
const [START_TIMEOUT_MS, STOP_TIMEOUT_MS] = [120_000, 30_000]

export const folder = mkdtempSync(join(tmpdir(), 'gatehouse-bench-'))
const children = new Set()

process.on('exit', () => {
  for (const child of children) child.kill('SIGKILL')
  rmSync(folder, { recursive: true, force: true })
})
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1))
execFileSync('taskset', ['-a', '-p', '-c', OTHER_CORE, String(process.pid)])

/** Below the range from which the system takes the ports of outgoing connections. */
let nextPort = 21_000 + (process.pid % 100) * 100
export async function freePort() {
  const port = nextPort++
  const server = createServer().listen(port, '127.0.0.1')
  const isFree = await once(server, 'listening').then(Boolean, () => false)
  await new Promise((resolve) => server.close(resolve))
  return isFree ? port : freePort()
}

/** Starts a program on `core`, and waits until it listens on `port`. */
export async function launch(core, port, command) {
  const startedAt = performance.now()
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` }
  const child = spawn('taskset', ['-c', core, ...command.map(String)], { env, stdio: ['ignore', 'ignore', 'inherit'] })
  children.add(child)
  child.once('exit', () => children.delete(child))
  while (!(await accepts(port))) {
    if (!children.has(child) || performance.now() - startedAt > START_TIMEOUT_MS)
      throw new Error(`${command.join(' ')} did not start`)
    await sleep(2)
  }
  return {
    port,
    origin: `http://127.0.0.1:${port}`,
    pid: child.pid,
    startedAt,
    stop: () => stop(child),
    memoryMb: () => memoryMb(child.pid),
    cpuMicroseconds: () => cpuMicroseconds(child.pid),
  }
}

/** Asks first, since only a process that ends by itself writes its CPU profile and ends its own children. */
async function stop(child) {
  if (!children.has(child)) return
  const deadline = setTimeout(() => child.kill('SIGKILL'), STOP_TIMEOUT_MS)
  child.kill('SIGTERM')
  await once(child, 'exit')
  clearTimeout(deadline)
}

/** Newest first, so that a gateway ends before its store. */
export async function stopAll() {
  for (const child of [...children].reverse()) await stop(child)
}

function accepts(port) {
  const socket = connect(port, '127.0.0.1')
  return once(socket, 'connect')
    .then(Boolean, () => false)
    .finally(() => socket.destroy())
}
