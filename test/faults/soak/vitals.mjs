// Preloaded into a gateway. On SIGUSR2 it prints what the process holds on to.
import { subscribe } from 'node:diagnostics_channel'
import { fstatSync, readdirSync } from 'node:fs'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { getHeapSpaceStatistics } from 'node:v8'

// Replicas keep idle connections to each other for over a minute, which each reading would have to sit out.
subscribe('http.server.request.start', ({ server }) => {
  server.keepAliveTimeout = 5000
})

function isSocket(descriptor) {
  try {
    return fstatSync(Number(descriptor)).isSocket()
  } catch {
    // The one that the folder was read with.
    return false
  }
}

/** Without machine code, which goes on growing for as long as functions turn hot. */
const heldBytes = () =>
  getHeapSpaceStatistics()
    .filter(({ space_name }) => !space_name.startsWith('code'))
    .reduce((sum, { space_used_size }) => sum + space_used_size, process.memoryUsage().external)

process.on('SIGUSR2', async () => {
  // What a finalizer lets go of is collected only in the next round.
  for (const _ of [1, 2]) {
    globalThis.gc()
    await nextTurn()
  }
  const active = (kind) => process.getActiveResourcesInfo().filter((one) => one === kind).length
  const vitals = {
    bytes: heldBytes(),
    resident: process.memoryUsage.rss(),
    sockets: readdirSync('/dev/fd').filter(isSocket).length,
    children: active('ProcessWrap'),
  }
  console.log(`vitals ${JSON.stringify(vitals)}`)
})
