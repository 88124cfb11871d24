// Preloaded into a gateway. On a signal it prints what the process holds on to.
import { subscribe } from 'node:diagnostics_channel'
import { fstatSync, readdirSync } from 'node:fs'
import { json } from 'node:stream/consumers'
import { getHeapSnapshot } from 'node:v8'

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

/** All that can still be reached, buffers included, but for the compiler's own data, which grows as functions turn hot. */
async function heldBytes() {
  const { snapshot, nodes } = await json(getHeapSnapshot())
  const { node_fields: fields, node_types: types } = snapshot.meta
  const [type, size] = [fields.indexOf('type'), fields.indexOf('self_size')]
  let bytes = 0
  for (let at = 0; at < nodes.length; at += fields.length)
    if (!['code', 'hidden'].includes(types[type][nodes[at + type]])) bytes += nodes[at + size]
  return bytes
}

const report = (reading) => console.log(`vitals ${JSON.stringify(reading)}`)

process.on('SIGURG', async () => report(await heldBytes()))
process.on('SIGUSR2', () =>
  report({
    sockets: readdirSync('/dev/fd').filter(isSocket).length,
    children: process.getActiveResourcesInfo().filter((kind) => kind === 'ProcessWrap').length,
  }),
)
