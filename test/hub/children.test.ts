import { describe, expect, test } from 'vitest'
import { begin, message, toolCall } from '../support/mcp.ts'
import { startHub } from './setup.ts'

/** The connection on which the member answers: a child's output, or an HTTP+SSE server's stream. */
const isOpen = (seen) => !seen.out().destroyed

describe.for(['stdio', 'sse'])('a member over %s is let go', (transport) => {
  test('when its client ends the session', async () => {
    const { a, join } = await startHub({ transport })
    const { ask } = await join()
    await ask(toolCall('a__get'))
    expect(isOpen(a.last('tools/call'))).toBe(true)

    await ask(undefined, { method: 'DELETE' })
    await expect.poll(() => isOpen(a.last('tools/call'))).toBe(false)
  })

  test('when its client ends the session while it is still starting', async () => {
    const { a, join, url } = await startHub({ transport })
    const { token } = await join()
    // This session's handshake is answered from memory, and opens no member.
    const { ask, session } = await join({ key: token })
    const earlier = a.last('initialize')
    a.on('initialize')
    begin(url, token, toolCall('a__get'), session)
    await expect.poll(() => a.last('initialize')).not.toBe(earlier)

    const starting = a.last('initialize')
    const ending = ask(undefined, { method: 'DELETE' })
    await ask(message('ping', {}, 2))
    starting.reply(a.results.initialize)
    expect((await ending).status).toBe(200)
    await expect.poll(() => isOpen(starting)).toBe(false)
  })
})
