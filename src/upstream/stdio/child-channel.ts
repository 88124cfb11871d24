import { randomBytes } from 'node:crypto'
import type { Readable } from 'node:stream'
import { gatherWrites } from '../../base/gather-writes.ts'
import { clip } from '../../base/untrusted.ts'
import type { ServerConfig } from '../../config/config.ts'
import { onOneLine } from '../../mcp/sse.ts'
import type { ChannelListener, OpenChannel } from '../bridge/channel.ts'
import { messagesOnLine } from '../bridge/incoming.ts'
import { type Surroundings, type UpstreamRequest, upstreamFailed } from '../upstream.ts'
import { type Child, startChild } from './child-process.ts'
import { Unanswered } from './unanswered.ts'

export const NOT_STARTED = 'could not be started'

/** After a child's exit, for what it had written. A helper that it started may hold its output open for good. */
const LAST_WORDS_MS = 100

/** Lines travel as text. The SDK's transport parses and serialises each, which rounds large numbers, and has no `uid`. */
export function childChannels(server: ServerConfig, surroundings: Surroundings): OpenChannel {
  const { clock, log, register, maxMessageBytes: maxBytes } = surroundings

  function logFailure({ code }: NodeJS.ErrnoException) {
    log.error({ server: server.name, program: server.command?.[0], code }, 'Cannot start the command')
  }

  function start({ credential }: UpstreamRequest): Child {
    try {
      const child = startChild(server, credential?.env ?? {}, logFailure)
      if (child) return child
    } catch (error) {
      logFailure(error as Error)
    }
    throw upstreamFailed('could not be started', { code: NOT_STARTED })
  }

  return function open(first, listener) {
    const { process: child, stop } = start(first)
    const unanswered = new Unanswered(clock)
    let isOpen = true
    let hasExited = false
    const broke: ChannelListener['broke'] = (refusal) => isOpen && listener.broke(refusal, register?.isShuttingDown)

    const isBackedUp = () => child.stdin.writableLength > maxBytes

    function onLine(line: string) {
      for (const incoming of messagesOnLine(line)) {
        unanswered.heard(incoming)
        if (isOpen) listener.message(incoming)
      }
    }
    readLines(child.stdout, maxBytes, onLine, () => broke(upstreamFailed('sent a message above limits.message')))
    if (server.logStderr)
      readLines(child.stderr, 65_536, (line) => log.info({ server: server.name, stderr: clip(line, 2000) }))
    else child.stderr.resume()

    child.on('exit', () => {
      hasExited = true
      child.stdout.resume()
      const closePipes = () => [child.stdout, child.stderr].map((pipe) => pipe.destroy())
      setTimeout(() => setImmediate(closePipes), LAST_WORDS_MS).unref()
    })
    child.on('close', (code, signal) => {
      if (!isOpen) return
      const hint = server.logStderr ? undefined : 'Set logStderr: true on the server to see what it printed'
      log.warn({ server: server.name, code, signal, hint }, 'A stdio server exited')
      broke(upstreamFailed(`exited with ${signal ? `signal ${signal}` : `code ${code}`}`))
    })

    return {
      child: register?.replicas.newName() ?? randomBytes(6).toString('hex'),
      send(message, _request, sender) {
        gatherWrites(child.stdin)
        // A line break inside one message would let the child read it as two.
        child.stdin.write(`${onOneLine(message.text)}\n`)
        unanswered.sent(message, sender)
        sender?.sent()
        // What was gathered gets its chance to leave first.
        if (isBackedUp()) process.nextTick(() => isBackedUp() && broke(upstreamFailed('has stopped reading')))
      },
      withdraw: (sender) => unanswered.forget(sender),
      pause: () => hasExited || child.stdout.pause(),
      resume: () => child.stdout.resume(),
      close() {
        isOpen = false
        child.stdout.resume()
        return stop()
      },
    }
  }
}

function readLines(stream: Readable, maxLength: number, onLine: (line: string) => void, onOverflow = () => {}) {
  let partial = ''
  stream.setEncoding('utf8').on('data', (chunk: string) => {
    const lines = chunk.split('\n')
    lines[0] = partial + lines[0]
    partial = lines.pop() ?? ''
    for (const line of lines) onLine(line.trim())
    if (partial.length <= maxLength) return
    partial = ''
    onOverflow()
  })
  stream.on('end', () => partial && onLine(partial.trim()))
}
