// Memory at rest, under a slow reader, and with idle streams.
import { setTimeout as sleep } from 'node:timers/promises'
import { openSocket } from '../support/caller.mjs'
import { startGatehouse } from '../support/gatehouse.mjs'
import { measure } from '../support/load.mjs'
import { against, fixed, printTable } from '../support/report.mjs'
import { requestBytes } from '../support/requests.mjs'
import { startUpstream } from '../support/scripts.mjs'
import { KEEP_ALIVE_SECONDS, MOST_STREAMS, whileStreamsIdle } from '../support/streams.mjs'

const row = (name, mb, most) => [name, fixed(mb), most ? against(mb < most, `under ${most} MB`) : '']

async function atRest(gateway) {
  await sleep(15_000)
  return gateway.memoryMb()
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

const { url } = await startUpstream()
const embedded = await startGatehouse({ url }, { isEmbedded: true, grants: 1 })
const rows = [row('At rest, on the embedded store', await atRest(embedded), 100)]
await embedded.stop()

const gateway = await startGatehouse({ url }, { tokens: 1000, grants: 1000 })
rows.push(row('At rest, on Redis', await atRest(gateway), 100))

const samples = await readSlowly(gateway)
rows.push(['After each 25 MB of a 100 MB result to a slow reader', samples.map((mb) => fixed(mb)).join(', '), ''])

await whileStreamsIdle(gateway, async () => {
  await measure(gateway, [requestBytes(gateway.tokens[0])], { seconds: KEEP_ALIVE_SECONDS, perSecond: 500 })
  rows.push(row(`With ${fixed(MOST_STREAMS)} idle streams`, gateway.memoryMb(), 400))
})
await sleep(90_000)
rows.push(row('90 s after they closed', gateway.memoryMb()))
printTable('Memory', ['', 'MB', 'Target'], rows)
