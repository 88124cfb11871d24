import { describe, expect, test, vi } from 'vitest'
import { ERAS, startHub } from '../hub/setup.ts'
import { SECOND } from '../support/clock.ts'
import { startWithMock } from '../support/gateway.ts'
import { initialize, message, open, send, toolCall } from '../support/mcp.ts'
import { freePort } from '../support/network.ts'
import { sendJson, startMockUpstream } from '../support/upstreams.ts'

const YES = { decision: true }
const NO = { decision: false }
const [DENIED, UNAVAILABLE] = [-31403, -31503]
const PROOF = 'a-secret-of-the-ingress-0123'

async function startService() {
  const service = await startMockUpstream()
  service.says = (body, status?, headers?) => {
    service.answer = ({ response }) => sendJson(response, body, status, headers)
  }
  service.says(YES)
  service.questions = () => service.requests.map(({ json }) => json)
  return Object.assign(service, { url: `${service.origin}/access/v1/evaluation?tenant=1` })
}

async function setUp(check = {}, server = {}, settings = {}) {
  const service = await startService()
  const gateway = await startWithMock({ check: { url: service.url, ...check }, ...server }, settings)
  const key = await gateway.key('mcp:read', { server: 'notes' })
  const ask = (body = toolCall('get_note', { id: 7 }), path = '') => send(gateway.url + path, key, body)
  return { service, gateway, key, ask, reached: gateway.upstream.requests }
}

test("the question is an AuthZEN evaluation, with the service's headers and none of the caller's", async () => {
  const { service, gateway, key, ask } = await setUp({ headers: { Authorization: 'Bearer for-the-service' } })
  expect((await ask()).result).toEqual({ content: [] })
  const [{ user, client, address, requestId }] = gateway.events('decision')
  expect(service.questions()).toEqual([
    {
      subject: { type: 'user', id: user, properties: { name: 'alice', roles: ['admin'], scopes: ['mcp:read'] } },
      action: { name: 'tools/call' },
      resource: { type: 'tool', id: 'get_note', properties: { server: 'notes' } },
      context: { client, address },
    },
  ])
  expect(service.requests[0]).toMatchObject({
    method: 'POST',
    url: '/access/v1/evaluation?tenant=1',
    headers: { authorization: 'Bearer for-the-service', 'content-type': 'application/json', 'x-request-id': requestId },
  })
  expect(JSON.stringify(service.requests[0].headers)).not.toContain(key)
  expect(JSON.stringify(gateway.upstream.requests[0].headers)).not.toContain('for-the-service')
})

test('with `arguments`, they go as the client wrote them', async () => {
  const { service, ask } = await setUp({ arguments: true })
  const args = '{"n":9007199254740993,"text":"é😀"}'
  await ask(JSON.stringify(toolCall('get_note', 'ARGS')).replace('"ARGS"', args))
  expect(String(service.requests[0].body)).toContain(
    `"action":{"name":"tools/call","properties":{"arguments":${args}}}`,
  )
})

test('prompts and resources are asked about; handshakes, lists and what the rules refuse are not', async () => {
  const { service, gateway, key, ask } = await setUp()
  await initialize(gateway.url, key)
  await ask(message('tools/list'))
  await ask(message('ping'))
  for (const name of ['drop_database', 'create_note']) expect((await ask(toolCall(name))).result).toBeUndefined()
  await ask(message('prompts/get', { name: 'greet' }))
  await ask(message('resources/read', { uri: 'notes://public/a' }))
  expect(service.questions().map(({ action, resource }) => [action.name, resource.type, resource.id])).toEqual([
    ['prompts/get', 'prompt', 'greet'],
    ['resources/read', 'resource', 'notes://public/a'],
  ])
})

describe('anything but a clear yes refuses the call and costs nothing', () => {
  const withOneCredit = (check?) =>
    setUp(
      check,
      { tools: { get_note: { scope: 'mcp:read', cost: 1 } } },
      { roles: { admin: { scopes: ['mcp:read'], credits: '1/day' } } },
    )

  async function expectRefused({ service, gateway, ask, reached }, answer, code) {
    expect([answer.error?.code, reached]).toEqual([code, []])
    expect(answer.text).not.toContain(service.origin)
    expect(gateway.events('decision')).toMatchObject([
      { verdict: 'deny', forwarded: false, detail: expect.stringMatching(/^check/) },
    ])
    service.says(YES)
    expect([(await ask()).result, (await ask()).error?.code]).toEqual([{ content: [] }, -31402])
  }

  test.for([
    ['a no', DENIED, NO],
    ['a no that asks for approval', DENIED, { ...NO, context: { approval: true } }],
    ['an error status', UNAVAILABLE, YES, 500],
    ['another good status', UNAVAILABLE, YES, 202],
    ['a redirect', UNAVAILABLE, YES, 307, { location: '/elsewhere' }],
    ['junk', UNAVAILABLE, '<html>'],
    ['nothing', UNAVAILABLE, ''],
    ['a bare true', UNAVAILABLE, 'true'],
    ['no decision', UNAVAILABLE, {}],
    ['"true" as a string', UNAVAILABLE, { decision: 'true' }],
    ['two decisions', UNAVAILABLE, '{"decision":false,"decision":true}'],
    ['an unclear wish for approval', UNAVAILABLE, { ...YES, context: { approval: 'true' } }],
    ['a huge answer', UNAVAILABLE, { ...YES, more: 'x'.repeat(70_000) }],
  ])('%s', async ([, code, ...answer]) => {
    const all = await withOneCredit()
    all.service.says(...answer)
    await expectRefused(all, await all.ask(), code)
  })

  test('a broken connection', async () => {
    const all = await withOneCredit()
    all.service.answer = ({ response }) => response.destroy()
    await expectRefused(all, await all.ask(), UNAVAILABLE)
  })

  test.for([
    ['silence', () => {}],
    ['an answer that never ends', ({ response }) => response.write(JSON.stringify(YES))],
  ])('%s, until the timeout', async ([, answer]) => {
    const all = await withOneCredit({ timeout: '1s' })
    all.service.answer = answer
    const asking = all.ask()
    const question = await vi.waitUntil(() => all.service.requests[0], { interval: 5, timeout: 5000 })
    all.gateway.clock.advance(SECOND)
    await expectRefused(all, await asking, UNAVAILABLE)
    await vi.waitUntil(() => question.isClosed, { interval: 5, timeout: 5000 })
  })
})

test('one no refuses a whole batch, however far down it is', async () => {
  const { service, ask, reached } = await setUp()
  service.answer = ({ json, response }) => sendJson(response, { decision: json.resource.id !== 'get_9' })
  const { messages } = await ask(Array.from({ length: 10 }, (_, at) => toolCall(`get_${at}`, {}, at)))
  expect([messages.filter(({ error }) => error).length, service.requests.length, reached]).toEqual([10, 10, []])
})

test.for([
  ['a tool', toolCall('get_note')],
  ['a prompt', message('prompts/get', { name: 'greet' })],
  ['a resource', message('resources/read', { uri: 'notes://public/a' })],
])('a yes that asks for approval does not run %s', async ([, body]) => {
  const { service, ask, reached } = await setUp()
  service.says({ ...YES, context: { approval: true } })
  const { text } = await ask(body)
  expect([text, reached]).toEqual([expect.stringMatching(/approv/i), []])
})

test("a repeat that waits for the approval that the service wants is answered within the server's timeout", async () => {
  const { service, gateway, key, ask } = await setUp({}, { timeout: '10s' })
  service.says({ ...YES, context: { approval: true } })
  await ask()
  const held = await open(gateway.url, key, toolCall('get_note', { id: 7 }))
  gateway.clock.advance(5 * SECOND)
  expect((await held.ended).text).toContain('still waiting')
})

test('through a toolset', async () => {
  const { service, ask, reached } = await setUp({}, { toolsets: { search: ['get_*'] } })
  expect((await ask(undefined, '/search')).result).toBeDefined()
  service.says(NO)
  expect([(await ask(undefined, '/search')).error.code, reached.length]).toEqual([DENIED, 1])
})

test.for(ERAS)("through a hub $era, in the member's own names", async ({ isModern }) => {
  const service = await startService()
  const hub = await startHub({ a: { check: { url: service.url, arguments: true } } })
  const client = await hub.join({ isModern })
  expect((await client.ask(toolCall('a__get', { n: 1 }))).result).toBeDefined()
  expect(service.questions()).toMatchObject([
    {
      action: { properties: { arguments: { n: 1 } } },
      resource: { id: 'get', properties: { server: 'a' } },
      context: { hub: 'work' },
    },
  ])
  service.says(NO)
  expect((await client.ask(toolCall('a__get'))).error.code).toBe(DENIED)
  expect((await client.ask(toolCall('b__get'))).result).toBeDefined()
  expect([hub.a.methods().filter((one) => one === 'tools/call').length, service.requests.length]).toEqual([1, 2])
})

test('on a REST route', async () => {
  const { service, gateway, key, reached } = await setUp({}, { http: { 'GET /v1/*': 'mcp:read' } })
  gateway.upstream.answer = ({ response }) => sendJson(response, {})
  const statuses = []
  for (const answer of [YES, NO, 'junk', { ...YES, context: { approval: true } }]) {
    service.says(answer)
    statuses.push((await send(`${gateway.origin}/notes/v1/a?b=c`, key)).status)
  }
  expect([statuses, reached.length]).toEqual([[200, 403, 503, 403], 1])
  expect(service.questions()[0]).toMatchObject({
    action: { name: 'GET' },
    resource: { type: 'route', id: 'GET /v1/a' },
  })
})

describe('under forward auth', () => {
  test('the ingress hears a yes only if the service gives one', async () => {
    const listen = await freePort()
    const { service, key } = await setUp({}, {}, { forwardAuth: { listen, secret: PROOF } })
    const statuses = []
    for (const answer of [YES, NO, 'junk', { ...YES, context: { approval: true } }]) {
      service.says(answer)
      const url = `http://localhost:${listen}/forward-auth/mcp`
      statuses.push((await send(url, key, toolCall('get_note'), { 'x-forward-auth-secret': PROOF })).status)
    }
    expect(statuses).toEqual([200, 403, 503, 403])
  })

  test('forwardAuthScope, which sees no body, is refused at load', async () => {
    const servers = ({ url }) => ({ whole: { url, forwardAuthScope: 'mcp:read', check: { url } } })
    const starting = startWithMock({}, { forwardAuth: { listen: await freePort(), secret: PROOF }, servers })
    await expect(starting).rejects.toThrow(/check.*cannot be enforced/s)
  })
})
