import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { openSocket } from '../support/caller.mjs'
import { startGatehouse } from '../support/gatehouse.mjs'
import { measure } from '../support/load.mjs'
import { against, fixed, printTable } from '../support/report.mjs'
import { requestBytes } from '../support/requests.mjs'
import { median } from '../support/rounds.mjs'
import { startUpstream } from '../support/scripts.mjs'
import { idleStreams, openStreams } from '../support/streams.mjs'

async function atRest(upstream, name, options) {
  const seeded = await startGatehouse(upstream.origin, options)
  const starts = [seeded]
  for (const _ of [1, 2, 3, 4]) {
    await starts.at(-1).stop()
    starts.push(await seeded.start())
  }
  const gateway = { ...seeded, ...starts.at(-1) }
  await sleep(15_000)
  const [readyMs, restMb] = [median(starts.map((start) => start.readyMs)), gateway.memoryMb()]
  const rows = [
    [`Ready, on ${name}`, `${fixed(readyMs)} ms`, against(readyMs < 1000, 'under 1 s')],
    [`At rest, on ${name}`, `${fixed(restMb)} MB`, against(restMb < 100, 'under 100 MB')],
  ]
  return { gateway, rows }
}

/** Gives the gateway's memory after each 25 MB that a reader of about 20 MB/s has taken. */
async function readSlowly(gateway) {
  const socket = await openSocket(gateway.port)
  socket.write(requestBytes(gateway.tokens[0], { answer: 'huge' }))
  const samples = []
  let received = 0
  for await (const data of socket) {
    received += data.length
    if (received >= (samples.length + 1) * 25e6 && samples.push(gateway.memoryMb()) === 4) break
    await sleep(data.length / 20_000)
  }
  return samples
}

const upstream = await startUpstream()
const embedded = await atRest(upstream, 'the embedded store', { isEmbedded: true, grants: 1 })
await embedded.gateway.stop()
const { gateway, rows } = await atRest(upstream, 'Redis', { tokens: 1000, grants: 1000 })
rows.push(...embedded.rows)
rows.push([
  'After each 25 MB of a 100 MB result to a slow reader',
  `${(await readSlowly(gateway)).map((mb) => fixed(mb)).join(', ')} MB`,
  '',
])

// Each stream takes two of the gateway's file descriptors.
const allowed = Number(/Max open files\s+(\d+)/.exec(readFileSync(`/proc/${gateway.pid}/limits`, 'utf8'))[1])
const count = Math.min(10_000, Math.floor(allowed / 2) - 100)
const sockets = await openStreams(gateway, idleStreams(gateway), count)
// Long enough for every stream to be checked again and sent a keep-alive.
const { p50, p99 } = await measure(gateway, [requestBytes(gateway.tokens[0])], { seconds: 20, perSecond: 500 })
const heldMb = gateway.memoryMb()
if (sockets.some(({ destroyed }) => destroyed)) throw new Error('A stream was dropped')
for (const socket of sockets) socket.destroy()
await sleep(90_000)
rows.push(
  [`With ${fixed(count)} idle streams`, `${fixed(heldMb)} MB`, against(heldMb < 400, 'under 400 MB')],
  ['A call meanwhile, p50 and p99', `${fixed(p50, 2)} and ${fixed(p99, 1)} ms`, ''],
  ['90 s after they closed', `${fixed(gateway.memoryMb())} MB`, ''],
)
printTable('Start-up and memory', ['', '', 'Target'], rows)
