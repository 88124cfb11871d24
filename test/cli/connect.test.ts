import { writeFileSync } from 'node:fs'
import { Client } from '@modelcontextprotocol/client'
import { StdioClientTransport } from '@modelcontextprotocol/client/stdio'
import { describe, expect, test, vi } from 'vitest'
import { later } from '../support/cleanup.ts'
import { HOUR } from '../support/clock.ts'
import { startGateway, startWithMock } from '../support/gateway.ts'
import { message, names, toolCall } from '../support/mcp.ts'
import { cliArguments, startCli } from '../support/processes.ts'
import { everythingOverStdio, openStream, sendJson } from '../support/upstreams.ts'
import { startModernServer } from './connect-modern-server.ts'
import { terminalUser } from './login-user.ts'

const HANDSHAKE = [
  message(
    'initialize',
    { protocolVersion: '2025-11-25', capabilities: {}, clientInfo: { name: 't', version: '1' } },
    0,
  ),
  { jsonrpc: '2.0', method: 'notifications/initialized' },
]

/** The official client, with the bridge as its stdio server. */
async function bridgeTo(server, options, prepare = (_client) => {}) {
  const gateway = await startGateway({ servers: { any: { ...server, default: 'mcp:read' } } })
  const env = { ...terminalUser(gateway).env, GATEHOUSE_API_KEY: await gateway.key() }
  const args = cliArguments(['connect', gateway.url])
  const client = new Client({ name: 'test', version: '1' }, options)
  prepare(client)
  later(() => client.close())
  await client.connect(new StdioClientTransport({ command: process.execPath, args, env, stderr: 'ignore' }))
  return client
}

describe('with a server that has sessions', () => {
  test("carries calls, progress, and the server's requests on a call's stream and outside one", async () => {
    const roots = vi.fn(() => ({ roots: [] }))
    const options = { capabilities: { sampling: {}, roots: {} }, versionNegotiation: { mode: 'auto' } }
    const client = await bridgeTo({ ...everythingOverStdio, clientRoots: true }, options, (client) => {
      client.setRequestHandler('roots/list', roots)
      client.setRequestHandler('sampling/createMessage', () => ({
        model: 'm',
        role: 'assistant',
        content: { type: 'text', text: 'grüß dich' },
      }))
    })

    const sampled = await client.callTool({ name: 'trigger-sampling-request', arguments: { prompt: 'hi' } })
    expect(sampled.content[0].text).toContain('grüß dich')
    const onprogress = vi.fn()
    await client.callTool(
      { name: 'trigger-long-running-operation', arguments: { duration: 0.2, steps: 2 } },
      { onprogress },
    )
    expect(onprogress).toHaveBeenCalledWith(expect.objectContaining({ progress: 1 }))
    await expect.poll(() => roots.mock.calls.length).toBeGreaterThan(0)
  })
})

describe('with a 2026-07-28 server', () => {
  const options = { capabilities: { elicitation: {} }, versionNegotiation: { mode: 'auto' } }

  test('sends the headers that a tool wants, though the client never listed it', async () => {
    const { url, calls } = await startModernServer()
    const client = await bridgeTo({ url }, options)
    expect((await client.callTool({ name: 'forecast', arguments: { city: 'Köln' } })).content[0].text).toBe(
      'Sun in Köln',
    )
    expect(calls).toEqual(['forecast'])
    expect(names((await client.listTools()).tools)).toEqual(['forecast', 'wait', 'greet'])
  })

  test("carries the server's questions and notifications", async () => {
    const { url, handler } = await startModernServer()
    const changed = vi.fn()
    const client = await bridgeTo({ url }, options, (client) => {
      client.setRequestHandler('elicitation/create', () => ({ action: 'accept', content: { name: 'Ada' } }))
      client.setNotificationHandler('notifications/tools/list_changed', changed)
    })
    expect((await client.callTool({ name: 'greet', arguments: {} })).content[0].text).toBe('Hello, Ada')

    await client.listen({ toolsListChanged: true })
    handler.notify.toolsChanged()
    await expect.poll(() => changed.mock.calls.length).toBe(1)
  })

  test('cancels by hanging up', async () => {
    const { url, calls } = await startModernServer()
    const client = await bridgeTo({ url }, options)
    const abort = new AbortController()
    const call = client.callTool(
      { name: 'wait', arguments: {} },
      { signal: abort.signal, onprogress: () => abort.abort() },
    )
    await expect(call).rejects.toThrow()
    await expect.poll(() => calls).toEqual(['wait', 'cancelled'])
  })
})

describe('with piped input', () => {
  async function setUp() {
    const gateway = await startWithMock()
    const user = terminalUser(gateway)
    user.env.GATEHOUSE_API_KEY = await gateway.key()
    return { gateway, user, upstream: gateway.upstream }
  }

  test('keeps the handshake first, answers all, and ends the session', async () => {
    const { user, upstream } = await setUp()
    const { code, replies } = await user.pipe([...HANDSHAKE, '', 'not JSON', toolCall('get_note')])

    expect([code, replies.map(({ id, error }) => error?.code ?? id)]).toEqual([0, [0, -32700, 1]])
    const later = upstream.requests.slice(1)
    expect(new Set(later.map(({ headers }) => headers['mcp-session-id']))).toEqual(new Set(['upstream-session']))
    expect(later.at(-1).method).toBe('DELETE')
  })

  test('ends the session on SIGTERM', async () => {
    const { gateway, user, upstream } = await setUp()
    const bridge = startCli(['connect', gateway.url], { env: user.env })
    bridge.child.stdin.write(`${JSON.stringify(HANDSHAKE[0])}\n`)
    await expect.poll(() => bridge.stdout).toContain('result')
    await bridge.stop('SIGTERM')
    expect([await bridge.exited, upstream.requests.at(-1).method]).toEqual([0, 'DELETE'])
  })

  test('passes on a request whose params are null, and answers an unreadable one by its id', async () => {
    const { user } = await setUp()
    const { replies } = await user.pipe([message('tools/list', null, 1), message('tools/list', 5, 2)])
    expect(replies.sort((a, b) => a.id - b.id)).toMatchObject([
      { id: 1, result: {} },
      { id: 2, error: { code: -32600 } },
    ])
  })

  test.for([
    [404, {}],
    [400, { jsonrpc: '2.0', id: null, error: { code: -32000, message: 'Bad Request: No valid session ID provided' } }],
  ])('opens a new session when the server has lost the old one, and says so with %i', async ([status, body]) => {
    const { user, upstream } = await setUp()
    const handshakes = () => upstream.requests.filter(({ json }) => json?.method === 'initialize').length
    upstream.answer = (seen) =>
      seen.json?.method === 'tools/call' && handshakes() === 1
        ? sendJson(seen.response, body, status)
        : upstream.answerPlainly(seen)

    const { replies } = await user.pipe([...HANDSHAKE, toolCall('get_a', {}, 1), toolCall('get_b', {}, 2)])
    expect(replies.map(({ id, result }) => result && id).sort()).toEqual([0, 1, 2])
    expect(handshakes()).toBe(2)
  })

  test('turns each HTTP failure into an answer', async () => {
    const { gateway, user, upstream } = await setUp()
    upstream.answer = ({ json, response }) =>
      json.params.name === 'get_cut' ? openStream(response).end() : sendJson(response, {}, 401)

    const calls = ['create_note', 'get_refused', 'get_cut'].map((name, id) => toolCall(name, {}, id))
    const { replies } = await user.pipe(calls)
    expect(replies.sort((a, b) => a.id - b.id).map(({ error }) => error)).toMatchObject([
      { code: -31403, message: expect.stringMatching(`gatehouse login ${gateway.url} .*--scope mcp:write`) },
      { code: -31502 },
      { message: expect.stringContaining('ended before') },
    ])
  })
})

describe('credentials', () => {
  async function loggedIn() {
    const gateway = await startWithMock({}, { tokens: { refreshGrace: '0s' } })
    await gateway.addUser()
    const user = terminalUser(gateway)
    await user.logIn()
    return { gateway, user }
  }
  const CALL = [toolCall('get_note')]
  const ANSWERED = [{ result: { content: [] } }]

  test('says how to log in, on standard error', async () => {
    const gateway = await startWithMock()
    expect(await terminalUser(gateway).pipe([])).toMatchObject({
      code: 1,
      stdout: '',
      stderr: `You are not logged in. Run: gatehouse login ${gateway.url}\n`,
    })
  })

  test('takes GATEHOUSE_API_KEY before a login, and never falls back from it', async () => {
    const { user } = await loggedIn()
    const { replies } = await user.pipe(CALL, { GATEHOUSE_API_KEY: 'wrong' })
    expect(replies[0].error.message).toContain('does not accept GATEHOUSE_API_KEY')
  })

  test('refreshes once among parallel processes, even with no grace at the server', async () => {
    const { gateway, user } = await loggedIn()
    const bridges = [1, 2, 3].map(() => startCli(['connect', gateway.url], { env: user.env }))
    async function callAll(id) {
      for (const { child } of bridges) child.stdin.write(`${JSON.stringify(toolCall('get_note', {}, id))}\n`)
      await expect.poll(() => bridges.every(({ stdout }) => stdout.split('\n').length > id)).toBe(true)
      return bridges.map(({ stdout }) => JSON.parse(stdout.split('\n')[id - 1]))
    }
    await callAll(1)
    const before = user.saved().refreshToken
    gateway.clock.advance(2 * HOUR)

    expect(await callAll(2)).toMatchObject([...ANSWERED, ...ANSWERED, ...ANSWERED])
    expect(user.saved().refreshToken).not.toBe(before)
    gateway.clock.advance(2 * HOUR)
    expect((await user.pipe(CALL)).replies).toMatchObject(ANSWERED)
  })

  test('asks for a new login once the grant is over', async () => {
    const { gateway, user } = await loggedIn()
    gateway.clock.advance(31 * 24 * HOUR)
    expect((await user.pipe(CALL)).replies[0].error.message).toContain('Your login has ended')
  })

  test('keeps the login when the server is away at a refresh', async () => {
    const { gateway, user } = await loggedIn()
    const expired = { ...user.saved(), expiresAt: 1 }
    writeFileSync(user.files()[0], JSON.stringify(expired))
    await gateway.close()

    expect((await user.pipe(CALL)).replies[0].error.message).toContain('nothing listens there')
    expect(user.saved()).toEqual(expired)
  })
})
