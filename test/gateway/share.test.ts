import { expect, test } from 'vitest'
import { MINUTE, SECOND } from '../support/clock.ts'
import { startGateway } from '../support/gateway.ts'
import { initialize, message, modern, open, send, toolCall } from '../support/mcp.ts'
import { notice, startWithPuppet } from '../support/puppet.ts'
import { connect, SDK_1, withKey } from '../support/sdk-clients.ts'
import { everythingOverStdio, scriptedStdio } from '../support/upstreams.ts'

async function setUp() {
  const gateway = await startWithPuppet('stdio', { share: true })
  const { url, puppet } = gateway
  async function join(key, session?) {
    const own = session ?? (await initialize(url, key))
    const ask = (body, headers?) => send(url, key, body, { ...own, ...headers })
    return { ask, stream: await open(url, key, undefined, own) }
  }
  const [alice, bob] = [
    await join(gateway.alice, gateway.session),
    await join(await gateway.key('mcp:write', { user: 'bob' })),
  ]
  const methods = () => puppet.received.map(({ json }) => json.method)
  return { ...gateway, alice, bob, methods, say: (one) => puppet.received.at(-1).say(one) }
}

test('1,000 sessions of many users have one child, and each gets only its own answers and progress', async () => {
  const gateway = await startGateway({ servers: { local: { ...scriptedStdio, share: true, default: 'mcp:read' } } })
  const keys = []
  for (let user = 0; user < 20; user++) keys.push(await gateway.key('mcp:read', { user: `user${user}` }))
  const sessions = []
  for (let round = 0; round < 50; round++)
    sessions.push(...(await Promise.all(keys.map(async (key) => [key, await initialize(gateway.url, key)]))))

  const call = (label) => message('tools/call', { name: 'progress', arguments: { label }, _meta: { progressToken: 1 } })
  const answers = await Promise.all(
    sessions.map(([key, session], at) => send(gateway.url, key, call(`${at}`), session)),
  )
  expect(answers.map(({ messages }) => messages)).toMatchObject(
    sessions.map((_, at) => [
      { params: { progressToken: 1, message: `${at}` } },
      { id: 1, result: { label: `${at}` } },
    ]),
  )
  const { lines } = (await send(gateway.url, keys[0], toolCall('about'), sessions[0][1])).result
  const seen = (text) => lines.filter((line) => line.includes(text)).length
  expect([seen('"initialize"'), seen('"progress"')]).toEqual([1, 1000])
}, 120_000)

test('the official client works with a real server, which is told of no capabilities', async () => {
  const gateway = await startGateway({ servers: { all: { ...everythingOverStdio, share: true, default: 'mcp:read' } } })
  const { client } = await connect(SDK_1, gateway.url, withKey(await gateway.key()), { capabilities: { sampling: {} } })
  const tools = (await client.listTools()).tools.map(({ name }) => name)
  expect([tools.includes('echo'), tools.includes('trigger-sampling-request')]).toEqual([true, false])
  const hello = message('initialize', { protocolVersion: '2025-03-26', capabilities: {} })
  expect((await send(gateway.url, await gateway.key(), hello)).result.protocolVersion).toBe('2025-03-26')
})

test('without sessions, users share a child too', async () => {
  const gateway = await startGateway({ servers: { local: { ...scriptedStdio, share: true, default: 'mcp:read' } } })
  const pidOf = async (user) =>
    (await send(gateway.url, await gateway.key('mcp:read', { user }), ...modern(toolCall('about')))).result.pid
  expect(await pidOf('alice')).toBe(await pidOf('bob'))
})

test('what names no request reaches nobody, but for changed lists and updates that were subscribed to', async () => {
  const { alice, bob, say, puppet } = await setUp()
  await alice.ask(message('resources/subscribe', { uri: 'notes://public/a' }))
  say(notice('notifications/message', { data: 'of somebody' }))
  say(message('sampling/createMessage', {}, 'question'))
  say(notice('notifications/progress', { progressToken: 999 }))
  for (const name of ['a', 'ab']) say(notice('notifications/resources/updated', { uri: `notes://public/${name}` }))
  say(notice('notifications/tools/list_changed'))

  const news = ({ stream }) => stream.messages.map(({ method, params }) => params?.uri ?? method)
  await expect
    .poll(() => [news(alice), news(bob)])
    .toEqual([['notes://public/a', 'notifications/tools/list_changed'], ['notifications/tools/list_changed']])
  expect((await puppet.got('"question"')).json.error.code).toBe(-32601)
})

test("nobody ends another's subscription, cancels their call or sets their log level", async () => {
  const { alice, bob, puppet, methods } = await setUp()
  for (const { ask } of [alice, bob]) await ask(message('resources/subscribe', { uri: 'notes://public/a' }))
  await bob.ask(message('resources/unsubscribe', { uri: 'notes://public/a' }))
  await bob.ask(message('logging/setLevel', { level: 'debug' }))
  puppet.answer = () => {}
  const call = alice.ask(toolCall('get_note', {}, 5))
  const { json, reply } = await puppet.got('get_note')
  for (const requestId of [5, json.id]) await bob.ask(notice('notifications/cancelled', { requestId }))
  reply({ done: true })
  expect((await call).messages).toMatchObject([{ id: 5, result: { done: true } }])
  expect(methods().slice(2)).toEqual(['resources/subscribe', 'resources/subscribe', 'tools/call'])

  await alice.ask(undefined, { method: 'DELETE' })
  await puppet.got('resources/unsubscribe')
})

test("a client's cancellation names its call by the alias, once", async () => {
  const { alice, puppet, methods } = await setUp()
  puppet.answer = (seen) => seen.json.method === 'ping' && seen.reply({})
  const call = alice.ask(toolCall('get_note', {}, 'mine'))
  const { json } = await puppet.got('get_note')
  await alice.ask(notice('notifications/cancelled', { requestId: 'mine' }))
  await Promise.all([call, alice.ask(message('ping'))])
  expect((await puppet.got('cancelled')).json.params.requestId).toBe(json.id)
  expect(methods().filter((method) => method.endsWith('cancelled'))).toHaveLength(1)
})

test('a crash fails the running calls, and the child is started again with back-off, in the same sessions', async () => {
  const { alice, bob, puppet, clock, methods } = await setUp()
  await bob.ask(message('resources/subscribe', { uri: 'notes://public/a' }))
  puppet.answer = (seen) => (seen.json.params?.name === 'create_note' ? puppet.die() : puppet.answerPlainly(seen))
  const crash = async () => expect((await alice.ask(toolCall('create_note'))).error.message).toContain('exited')

  await crash()
  expect((await bob.ask(toolCall('get_note'))).result).toEqual({})
  expect(methods().slice(-4)).toEqual(['initialize', 'notifications/initialized', 'resources/subscribe', 'tools/call'])

  for (const seconds of [1, 2]) {
    await crash()
    expect(await bob.ask(toolCall('get_note'))).toMatchObject({ status: 502, headers: { 'retry-after': `${seconds}` } })
    clock.advance(seconds * SECOND)
  }
  clock.advance(MINUTE)
  await crash()
  expect((await bob.ask(toolCall('get_note'))).result).toEqual({})
})

test("a task is its starter's, whatever another's result repeats", async () => {
  const { alice, bob, puppet } = await setUp()
  puppet.answer = ({ reply }) => reply({ task: { taskId: '1' } })
  for (const { ask } of [alice, bob]) await ask(toolCall('get_note'))
  const get = message('tasks/get', { taskId: '1' })
  expect([(await alice.ask(get)).error, (await bob.ask(get)).error?.message]).toEqual([undefined, 'Unknown task: 1'])
})

test.for([{ credentials: { type: 'apiKey', env: 'KEY' } }, { clientRoots: true }, { maxChildren: 2 }])(
  'share is refused beside %j',
  async (more) => {
    const local = { ...scriptedStdio, share: true, ...more }
    await expect(startGateway({ servers: { local } })).rejects.toThrow('one child for everybody')
  },
)

test('a value that cannot be made a string stops nothing, whether a client or the child sends it', async () => {
  const { alice, puppet, say } = await setUp()
  const odd = { toString: null }
  expect((await alice.ask(message('logging/setLevel', { level: odd }))).result).toEqual({})
  say(notice('notifications/resources/updated', { uri: odd }))
  puppet.answer = () => {}
  const call = alice.ask(toolCall('get_note'))
  await puppet.got('tools/call')
  say({ jsonrpc: '2.0', id: null, error: { code: odd } })
  expect((await call).error.message).toContain('could not read the request')
})
