import { once } from 'node:events'
import { connect } from 'node:net'

const LAST_CHUNK = '\r\n0\r\n\r\n'
/** Of a long answer, only the start and the end are read, so that the load takes little of its core. */
const START_BYTES = 2048

export async function openSocket(port) {
  const socket = connect({ port, host: '127.0.0.1', noDelay: true })
  await once(socket, 'connect')
  return socket
}

/** A connection that makes one call at a time, and fails the run on any answer but a result. */
export async function openCaller(port) {
  const socket = await openSocket(port)
  let [start, end, size] = ['', '', 0]
  let onAnswer

  socket.on('data', (data) => {
    if (size < START_BYTES) start += data.toString('latin1', 0, START_BYTES)
    end = (end + data.toString('latin1', Math.max(0, data.length - LAST_CHUNK.length))).slice(-LAST_CHUNK.length)
    size += data.length
    const bodyAt = start.indexOf('\r\n\r\n') + 4
    const length = /content-length: (\d+)/i.exec(start.slice(0, bodyAt))?.[1]
    if (bodyAt < 4 || (length ? size < bodyAt + Number(length) : end !== LAST_CHUNK)) return
    if (!start.startsWith('HTTP/1.1 200') || !start.includes('"result"', bodyAt) || start.includes('"isError":true'))
      throw new Error(`Not a result: ${start}`)
    start = ''
    size = 0
    const then = onAnswer
    onAnswer = undefined
    then()
  })
  socket.on('end', () => {
    if (onAnswer) throw new Error(`The connection was closed during a call: ${start}`)
  })

  function call(bytes, then) {
    onAnswer = then
    socket.write(bytes)
  }
  return { call, close: () => socket.destroy() }
}
