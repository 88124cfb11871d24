import { describe, expect, test } from 'vitest'
import { DAY, MINUTE, SECOND } from '../support/clock.ts'
import { editRouteFile, startGateway } from '../support/gateway.ts'
import { message, modern, open, send, toolCall } from '../support/mcp.ts'
import { freePort } from '../support/network.ts'
import { onRedis, STORES, startRedis } from '../support/redis.ts'
import { connect, SDK_1, SDK_2, withKey } from '../support/sdk-clients.ts'
import { openStream, result, sendJson } from '../support/upstreams.ts'
import { linkIn, PAYMENT, ROLES, signedIn, startBank, textOf } from './setup.ts'

const BY_SECURITY = { by: ['security'] }
const AT_ONCE = { ...BY_SECURITY, wait: '0s' }

test.for([SDK_1, SDK_2])('$name is given a link, and its repeat runs once after the approval', async (sdk) => {
  const { url, token, upstream, bob, bobUser, runs, events, lines } = await startBank()
  const hello = {
    protocolVersion: '2025-11-25',
    capabilities: { tools: {} },
    serverInfo: { name: 'bank', version: '1' },
  }
  upstream.answer = (seen) =>
    seen.json?.method === 'initialize'
      ? sendJson(seen.response, result(seen.json.id, hello))
      : upstream.answerPlainly(seen)
  const { client } = await connect(sdk, url, withKey(token))
  const asked = await client.callTool(PAYMENT.params)
  expect(asked.isError).toBe(true)

  await bob.decide(linkIn({ result: asked }))
  expect(runs()).toEqual([])
  expect(await client.callTool(PAYMENT.params)).toEqual({ content: [] })
  expect((await client.callTool(PAYMENT.params)).isError).toBe(true)
  expect(runs().map(({ json }) => json.params.arguments)).toEqual([PAYMENT.params.arguments])

  const both = { userName: 'alice', approver: bobUser.id, approverName: 'bob', tool: 'pay' }
  expect([events('approval.allowed'), events('approval.used')]).toMatchObject([[both], [both]])
  expect(events('approval.asked')).toHaveLength(2)
  expect(lines.join()).not.toContain('Acme')
})

test('`when` asks if it holds or cannot be worked out, and a caller without the scope is not asked for', async () => {
  const bank = await startBank({ ...BY_SECURITY, when: 'args.amount > 100.0' })
  const asks = async (args) => (await bank.call(toolCall('pay', args))).result.isError ?? false
  expect([await asks({ amount: 5 }), await asks({ amount: 101 }), await asks({})]).toEqual([false, true, true])
  expect((await send(bank.url, await bank.key('mcp:read'), PAYMENT)).status).toBe(403)
  expect(bank.events('approval.asked')).toHaveLength(2)
})

describe('an approval is bound', () => {
  const raw = (args, id = 1, meta = '') =>
    `{"jsonrpc":"2.0","id":${id},"method":"tools/call","params":{"name":"pay",${meta}"arguments":${args}}}`

  test('to the exact arguments, but not to their order, the id or the progress token', async () => {
    const { ask, call, bob, runs } = await startBank()
    await bob.decide(await ask(raw('{"account":9007199254740993,"to":"A"}')))
    for (const other of [
      '{"account":9007199254740992,"to":"A"}',
      '{"account":"9007199254740993","to":"A"}',
      '{"account":9007199254740993,"to":"A","__proto__":{"all":true}}',
    ])
      expect(textOf(await call(raw(other)))).toContain('It needs approval')
    expect(runs()).toEqual([])
    await call(raw('{ "to":"\\u0041", "account":9007199254740993 }', 7, '"_meta":{"progressToken":1},'))
    expect(runs()).toHaveLength(1)
  })

  test('to the user and to the client', async () => {
    const bank = await startBank()
    await bank.bob.decide(await bank.ask())
    for (const user of ['alice', 'carol'])
      await send(bank.url, await bank.key('mcp:write', { user, role: 'staff' }), PAYMENT)
    expect([bank.runs(), bank.events('approval.asked').length]).toEqual([[], 3])
  })
})

describe.for(STORES)('on $name', (store) => {
  test.skipIf(store.isMissing)('a pending call, and then its approval, outlive a restart', async () => {
    const first = await startBank(BY_SECURITY, { settings: await store.settings() })
    const link = await first.ask()
    await first.close()
    const second = await startGateway({ ...first.routeFile, listen: first.port })
    await (await signedIn(second, 'bob')).decide(link)
    await second.close()
    await startGateway({ ...first.routeFile, listen: first.port })
    expect([(await first.call()).result, first.runs().length]).toEqual([{ content: [] }, 1])
  })
})

describe.skipIf(STORES[1].isMissing)('on two replicas', () => {
  async function startTwo(approve) {
    const bank = await startBank(approve, { settings: onRedis(await startRedis()) })
    const other = await startGateway({ ...bank.routeFile, publicUrl: bank.origin }, bank.clock)
    const host = `localhost:${bank.port}`
    const repeat = (_, at) => send([bank, other][at % 2].url, bank.token, { ...PAYMENT, id: at }, { host })
    return { bank, other, repeat }
  }

  test('identical first calls share a request, and of 200 repeats exactly one runs', async () => {
    const { bank, other, repeat } = await startTwo(AT_ONCE)
    const links = new Set((await Promise.all(Array.from({ length: 40 }, repeat))).map(linkIn))
    expect(links.size).toBe(1)
    await bank.bob.decide([...links][0])

    const answers = await Promise.all(Array.from({ length: 200 }, repeat))
    expect(answers.filter(({ result }) => !result.isError)).toHaveLength(1)
    expect([bank.runs().length, [bank, other].flatMap(({ events }) => events('approval.used')).length]).toEqual([1, 1])
  })

  test('a call that waits on one hears of a decision on the other', async () => {
    const { bank, other, repeat } = await startTwo(BY_SECURITY)
    const link = await bank.ask()
    const held = await open(other.url, bank.token, PAYMENT, { host: `localhost:${bank.port}` })
    await bank.bob.decide(link)
    bank.clock.advance(SECOND)
    expect((await held.ended).result).toEqual({ content: [] })
    expect(textOf(await repeat(undefined, 1))).toContain('It needs approval')
  })
})

describe('a repeat that waits', () => {
  const ANSWERS = {
    JSON: ({ json, response }) => sendJson(response, JSON.stringify(result(json.id, { paid: true }), null, 2)),
    'a stream': ({ json, response }) =>
      openStream(response).end(`data: ${JSON.stringify(result(json.id, { paid: true }))}\n\n`),
  }

  test.for(Object.keys(ANSWERS))('gets the answer of a server that sends %s', async (kind) => {
    const { upstream, ask, hold, bob } = await startBank()
    upstream.answer = ANSWERS[kind]
    const link = await ask()
    const held = await hold()
    await bob.decide(link)
    expect((await held.ended).messages).toEqual([result(1, { paid: true })])
  })

  test('is told of a server that fails', async () => {
    const { upstream, ask, hold, bob } = await startBank()
    upstream.answer = ({ response }) => response.writeHead(500).end('Oh no')
    const link = await ask()
    const held = await hold()
    await bob.decide(link)
    expect((await held.ended).messages).toMatchObject([{ id: 1, error: {} }])
  })

  test('is given the link again when its time is up', async () => {
    const { ask, hold, clock } = await startBank()
    const link = await ask()
    const held = await hold()
    clock.advance(30 * SECOND)
    expect([linkIn(await held.ended), textOf(held)]).toEqual([link, expect.stringContaining('still waiting')])
  })

  test('is one of many, of which one runs', async () => {
    const { ask, hold, bob, runs } = await startBank()
    const link = await ask()
    const held = await Promise.all([1, 2, 3, 4, 5].map((id) => hold({ ...PAYMENT, id })))
    await bob.decide(link)
    const answers = await Promise.all(held.map(({ ended }) => ended))
    expect([answers.filter(({ result }) => !result.isError).length, runs().length]).toEqual([1, 1])
  })

  test('goes on waiting through a reload, and is held to the new rules', async () => {
    const bank = await startBank()
    const link = await bank.ask()
    const held = await bank.hold()
    await editRouteFile(bank, ({ servers }) => Object.assign(servers.bank, { title: 'The bank' }))
    await bank.bob.decide(link)
    expect((await held.ended).result).toEqual({ content: [] })

    await bank.ask()
    const denied = await bank.hold()
    await editRouteFile(bank, ({ servers }) => Object.assign(servers.bank.tools, { pay: 'deny' }))
    expect([(await denied.ended).error, bank.runs().length]).toEqual([expect.any(Object), 1])
  })

  test('does not run if its caller has lost the role meanwhile', async () => {
    const { ask, hold, bob, users, runs } = await startBank()
    const link = await ask()
    const held = await hold()
    await users.setRoles((await users.named('alice')).id, ['security'], 'test')
    await bob.visit(link, { method: 'POST', body: new URLSearchParams({ csrf: await bob.csrf(), decision: 'allow' }) })
    expect([(await held.ended).error, runs()]).toEqual([expect.any(Object), []])
  })

  test('does not hold up a shutdown', async () => {
    const { ask, hold, app, runs, clock } = await startBank()
    await ask()
    const held = await hold()
    const drained = app.drain()
    clock.advance(0)
    await drained
    expect([(await held.ended).messages, runs()]).toMatchObject([[{ id: 1, error: {} }], []])
  })
})

describe('an approval no longer counts', () => {
  test.for([
    ['its approver has lost the role', ({ users, bobUser }) => users.setRoles(bobUser.id, ['staff'], 'test')],
    ['its approver is disabled', ({ users, bobUser }) => users.setDisabled(bobUser.id, true, 'test')],
    [
      'the rule names another role',
      (bank) => editRouteFile(bank, ({ servers }) => Object.assign(servers.bank.tools.pay.approve, { by: ['admin'] })),
    ],
    ['it has expired', ({ clock }) => clock.advance(15 * MINUTE)],
  ])('once %s', async ([, change]) => {
    const bank = await startBank()
    const link = await bank.ask()
    await bank.bob.decide(link)
    await change(bank)
    expect(await bank.ask()).not.toBe(link)
    expect(bank.runs()).toEqual([])
  })
})

test('a request that expires is audited, and can no longer be approved', async () => {
  const { ask, bob, clock, events } = await startBank()
  const page = await bob.visit(await ask())
  clock.advance(15 * MINUTE)
  expect((await bob.submit(page, { decision: 'allow' }, 'name="decision"')).status).toBe(409)
  await expect.poll(() => events('approval.expired')).toMatchObject([{ userName: 'alice', reason: 'undecided' }])
})

test('only the run is charged, and an approval is kept if the call cannot be paid for or sent', async () => {
  const roles = { ...ROLES, staff: { ...ROLES.staff, credits: '2/day' } }
  const bank = await startBank({ ...AT_ONCE, ttl: '2d' }, { rule: { cost: 2 }, settings: { roles } })
  const link = await bank.ask()
  await bank.call()
  await bank.bob.decide(link)
  const moveTo = (url) => editRouteFile(bank, ({ servers }) => Object.assign(servers.bank, { url }))
  await moveTo(`http://127.0.0.1:${await freePort()}/mcp`)
  expect((await bank.call()).status).toBe(502)
  await expect.poll(() => bank.events('approval.returned')).toHaveLength(1)
  await moveTo(bank.upstream.url)
  expect((await bank.call()).result).toEqual({ content: [] })

  await bank.bob.decide(await bank.ask())
  expect([textOf(await bank.call()), bank.events('approval.used').length]).toEqual([expect.stringMatching(/credit/), 2])
  bank.clock.advance(DAY)
  expect((await bank.call()).result).toEqual({ content: [] })
})

test.for([303, 401, 403, 500])('a server that answers %i has used the approval up', async (status) => {
  const { upstream, ask, call, bob, runs } = await startBank(AT_ONCE)
  upstream.answer = ({ response }) => response.writeHead(status).end()
  await bob.decide(await ask())
  await call()
  expect([textOf(await call()), runs().length]).toEqual([expect.stringContaining('It needs approval'), 1])
})

describe("the server's own question", () => {
  async function answeredWith(first) {
    const bank = await startBank(AT_ONCE)
    bank.upstream.answer = ({ json: { id }, response }) =>
      sendJson(response, result(id, bank.runs().length === 1 ? first : { content: [] }))
    const round = (more = {}) => bank.call(...modern(message('tools/call', { ...PAYMENT.params, ...more })))
    await bank.bob.decide(linkIn(await round()))
    await round()
    return { ...bank, round }
  }

  test.for([
    { resultType: 'input_required', requestState: 'theirs' },
    { requestState: 'theirs', resultType: 'input_required' },
    { resultType: 'input_required', inputRequests: {} },
  ])('%j is answered on the same approval, once', async (question) => {
    const { round, runs, events } = await answeredWith(question)
    const { requestState } = question
    const answer = { requestState, inputResponses: {} }
    await round({ ...answer, arguments: { to: 'Mallory' } })
    if (requestState) await round({ inputResponses: {} })
    expect(runs()).toHaveLength(1)
    expect((await round(answer)).result.content).toEqual([])
    expect(events('decision').at(-1)).toMatchObject({ approverName: 'bob' })
    await round(answer)
    expect(runs().map(({ json }) => json.params.requestState)).toEqual([undefined, requestState])
  })

  test.for([{ inputRequests: null, requestState: null }, { inputRequests: {} }, { requestState: 'left over' }])(
    'is not a finished result that has %j',
    async (extra) => {
      const { round, runs } = await answeredWith({ resultType: 'complete', content: [], ...extra })
      await round({ inputResponses: {}, requestState: extra.requestState ?? undefined })
      expect(runs()).toHaveLength(1)
    },
  )

  test('is not answered once the approver is disabled', async () => {
    const { round, runs, users, bobUser } = await answeredWith({ resultType: 'input_required', requestState: 'theirs' })
    await users.setDisabled(bobUser.id, true, 'test')
    await round({ requestState: 'theirs' })
    expect(runs()).toHaveLength(1)
  })
})

test('a refusal gives its reason and stands for a while, and a user can have only so many requests waiting', async () => {
  const { ask, call, bob, clock } = await startBank(BY_SECURITY, { settings: { approvals: { maxPending: 2 } } })
  const link = await ask()
  await bob.decide(link, 'deny', 'Wrong account.')
  expect(textOf(await call())).toMatch(/declined by bob.*Wrong account\.$/)
  clock.advance(5 * MINUTE)
  expect(await ask()).not.toBe(link)

  const answers = await Promise.all([1, 2, 3].map((amount) => call(toolCall('pay', { amount }))))
  expect(answers.filter((answer) => textOf(answer).includes('too many'))).toHaveLength(2)
})
