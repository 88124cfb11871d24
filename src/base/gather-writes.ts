import type { Writable } from 'node:stream'

/** Makes what is written to `stream` in this turn of the event loop leave in one system call. */
export function gatherWrites(stream: Writable) {
  if (stream.writableCorked > 0) return
  stream.cork()
  process.nextTick(() => stream.uncork())
}
