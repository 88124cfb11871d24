import type { ServerResponse } from 'node:http'
import { batched } from '../../base/batch.ts'
import type { Later } from '../../base/later.ts'
import { concat, firstPiece, type Output, PIECE_BYTES } from '../../mcp/output.ts'

export interface WriterEvents {
  /** Just before the first byte, with the body's length if it is known. */
  writeHead(length?: number): void
  /** The client has taken some more. */
  onProgress(): void
  /** The client has caught up. */
  onReady(): void
  onEnd(): void
  onError(error: unknown): void
}

const PAUSE_AT = 64 * 1024

const flushSoon = batched<ClientWriter>(setImmediate, (writer) => writer.flush())

/**
 * Writes an answer in order and at the client's pace, waiting where some of it is still to come from the store.
 * What arrives in one turn of the event loop leaves in one packet, headers included.
 */
export class ClientWriter {
  readonly #response: ServerResponse
  readonly #events: WriterEvents
  #ready: Output = ''
  /** The last of the output that has to wait its turn. */
  #queued: Promise<void> | undefined
  #isScheduled = false
  #isEnding = false
  #isWatchingDrain = false

  constructor(response: ServerResponse, events: WriterEvents) {
    this.#response = response
    this.#events = events
  }

  /** Whether it is the client that everything waits for. */
  get isStalled() {
    return this.#response.writableNeedDrain || this.#response.writableEnded
  }

  /** False asks for a pause until `onReady`. With no output, it sends the headers if they have been set. */
  write(output: Later<Output>): boolean {
    if (this.#queued || output instanceof Promise) this.#enqueue(output)
    else this.#ready = concat(this.#ready, output)
    this.#schedule()
    return !this.#queued && this.#ready.length < PAUSE_AT && !this.#response.writableNeedDrain
  }

  end(output: Later<Output>) {
    this.#isEnding = true
    this.write(output)
  }

  flush() {
    const response = this.#response
    this.#isScheduled = false
    // A refusal may have taken the answer's place.
    if (response.writableEnded || response.destroyed) return
    const isLast = this.#isEnding && !this.#queued
    if (!response.headersSent && (isLast || this.#ready !== ''))
      this.#events.writeHead(isLast ? this.#ready.length : undefined)

    // A socket reports only whole writes, and a slow reader of a long message must not look like a stalled one.
    while (this.#ready.length > (isLast ? PIECE_BYTES : 0) && !response.writableNeedDrain) {
      const [piece, rest] = firstPiece(this.#ready)
      this.#ready = rest
      response.write(piece, 'latin1')
    }
    if (response.writableNeedDrain) return this.#watchDrain()
    if (isLast) {
      response.end(String(this.#ready), 'latin1')
      return this.#events.onEnd()
    }
    if (response.headersSent) response.flushHeaders()
    if (!this.#queued) this.#events.onReady()
  }

  #schedule() {
    if (!this.#isScheduled) flushSoon(this)
    this.#isScheduled = true
  }

  #enqueue(output: Later<Output>) {
    const queued: Promise<void> = Promise.all([output, this.#queued]).then(([text]) => {
      this.#ready = concat(this.#ready, text)
      if (this.#queued === queued) this.#queued = undefined
      this.#schedule()
    })
    this.#queued = queued
    queued.catch((error) => this.#events.onError(error))
  }

  #watchDrain() {
    if (this.#isWatchingDrain) return
    this.#isWatchingDrain = true
    this.#response.on('drain', () => {
      this.#events.onProgress()
      this.#schedule()
    })
  }
}
