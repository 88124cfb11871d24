import { Redis } from 'ioredis'
import { describe, expect, test, vi } from 'vitest'
import { startHub } from '../hub/setup.ts'
import { SECOND } from '../support/clock.ts'
import { editRouteFile, startGateway } from '../support/gateway.ts'
import { initialize, open, send, toolCall } from '../support/mcp.ts'
import { notice, startWithPuppet, TRANSPORTS } from '../support/puppet.ts'
import { onRedis, STORES, startRedis } from '../support/redis.ts'
import { sendJson, startMockUpstream } from '../support/upstreams.ts'
import { linkIn, PAYMENT, signedIn, startBank, textOf } from './setup.ts'

const CANCELLATION = notice('notifications/cancelled', { requestId: PAYMENT.id })
const CANCELLED = expect.stringContaining('cancelled')

/** A bank with a policy service. If `by` is the service, it is that and not the rule that asks for approval of `pay`. */
async function startCheckedBank(by = 'the rule', settings = {}) {
  const service = await startMockUpstream()
  const sayYes = ({ json, response }) =>
    sendJson(response, { decision: true, context: { approval: by === 'the service' && json.resource.id === 'pay' } })
  service.answer = sayYes
  const approve = { by: ['security'], when: String(by === 'the rule') }
  const bank = await startBank(approve, { server: { check: { url: service.url } }, settings })

  /** Repeats the call, and has the service answer only after `meanwhile`. */
  async function callWhile(meanwhile) {
    const asked = new Promise((resolve) => {
      service.answer = resolve
    })
    const repeat = bank.call()
    const question = await asked
    service.answer = sayYes
    await meanwhile()
    if (!question.response.destroyed) sayYes(question)
    return repeat
  }
  return Object.assign(bank, { callWhile })
}

function watchMarks({ app }) {
  const [get, put] = ['get', 'put'].map((method) => vi.spyOn(app.services.runtime.store, method))
  const onMarks = (spy) => () => spy.mock.calls.filter(([key]) => key.startsWith('cancelled:'))
  return { reads: onMarks(get), writes: onMarks(put) }
}

describe('a repeat that waits', () => {
  test.for(['leaves', 'cancels'])('uses no approval if its client %s', async (way) => {
    const { ask, hold, call, bob, runs, events } = await startBank()
    const link = await ask()
    const held = await hold()
    if (way === 'leaves') {
      held.leave()
      await expect.poll(() => events('decision')).toHaveLength(2)
    } else await call(CANCELLATION)
    await bob.decide(link)
    await held.ended
    expect(runs()).toEqual([])
    expect((await call()).result).toEqual({ content: [] })
  })

  test('stays cancelled through a reload', async () => {
    const bank = await startBank()
    const link = await bank.ask()
    const held = await bank.hold()
    await bank.call(CANCELLATION)
    await bank.app.reload()
    await bank.bob.decide(link)
    expect([textOf(await held.ended), bank.runs()]).toEqual([CANCELLED, []])
  })

  test.for([
    ['it', { scope: 'mcp:write', approve: { when: 'false' } }],
    ['every tool', 'mcp:write'],
  ])('stays cancelled when a reload spares %s the approval', async ([, pay]) => {
    const bank = await startBank()
    await bank.ask()
    const [cancelled, wanted] = [await bank.hold(), await bank.hold({ ...PAYMENT, id: 2 })]
    await bank.call(CANCELLATION)
    await editRouteFile(bank, ({ servers }) => Object.assign(servers.bank.tools, { pay }))
    expect([textOf(await cancelled.ended), (await wanted.ended).result]).toEqual([CANCELLED, { content: [] }])
    expect(bank.runs().map(({ json }) => json.id)).toEqual([2])
  })
})

describe('with a policy service', () => {
  test.for(['the rule', 'the service'])('a call that %s holds can be cancelled while it is asked', async (by) => {
    const { ask, call, callWhile, bob, runs } = await startCheckedBank(by)
    await bob.decide(await ask())
    expect([textOf(await callWhile(() => call(CANCELLATION))), runs()]).toEqual([CANCELLED, []])
    expect((await call()).result).toEqual({ content: [] })
  })

  test('so can one that nobody knew it would hold', async () => {
    const { ask, call, callWhile, bob, runs, app } = await startCheckedBank('the service')
    await bob.decide(await ask())
    await app.reload()
    expect([textOf(await callWhile(() => call(CANCELLATION))), runs()]).toEqual([CANCELLED, []])
    expect((await call()).result).toEqual({ content: [] })
  })

  test('a call that needs no approval looks for no cancellation', async () => {
    const bank = await startCheckedBank('the service')
    const { reads } = watchMarks(bank)
    await bank.bob.decide(await bank.ask())
    await bank.call()
    const forPayments = reads().length
    await bank.call(toolCall('balance'))
    expect([bank.runs().length, forPayments > 0, reads().length]).toEqual([2, true, forPayments])
  })
})

test('an anonymous caller, whose calls are never held, leaves no mark in the store', async () => {
  const bank = await startBank(undefined, { server: { anonymous: ['mcp:read'] } })
  const { writes } = watchMarks(bank)
  for (const token of [undefined, bank.token]) expect((await send(bank.url, token, CANCELLATION)).status).toBe(202)
  expect(writes()).toHaveLength(1)
})

describe.skipIf(STORES[1].isMissing)('a cancellation may be lost while Redis is away, so no call runs', () => {
  async function startOnRedis(by = 'the rule') {
    const redis = await startRedis()
    const bank = await startCheckedBank(by, onRedis(redis))
    async function breakConnection() {
      const operator = new Redis(redis.url)
      await operator.client('KILL', 'TYPE', 'normal').finally(() => operator.disconnect())
      await expect.poll(() => bank.lines.join()).toContain('Redis is back')
    }
    return Object.assign(bank, { redis, breakConnection })
  }

  test('that waits when it stops', async () => {
    const { ask, hold, redis, runs } = await startOnRedis()
    await ask()
    const held = await hold()
    await redis.stop('SIGKILL')
    expect([(await held.ended).error.code, runs()]).toEqual([-31503, []])
  })

  test.for([{ isReloaded: false }, { isReloaded: true }])('that waited through a break, %j', async ({ isReloaded }) => {
    const { ask, hold, call, bob, app, breakConnection, runs } = await startOnRedis()
    const link = await ask()
    const held = await hold()
    await breakConnection()
    if (isReloaded) await app.reload()
    await bob.decide(link)
    expect([(await held.ended).error?.code, runs()]).toEqual([-31503, []])
    expect((await call()).result).toEqual({ content: [] })
  })

  test.for([{ isReloaded: false }, { isReloaded: true }])(
    'whose policy service was asked through a break, %j',
    async ({ isReloaded }) => {
      const { ask, callWhile, bob, app, breakConnection, runs } = await startOnRedis()
      await bob.decide(await ask())
      const answer = await callWhile(() => breakConnection().then(() => isReloaded && app.reload()))
      expect([answer.error?.code, runs()]).toEqual([-31503, []])
    },
  )

  test('that arrived during a break, and was not expected to need approval', async () => {
    const { ask, call, callWhile, bob, app, redis, lines, runs } = await startOnRedis('the service')
    await bob.decide(await ask())
    await app.reload()
    // So that the caller is known without the store.
    await call(toolCall('balance'))
    const operator = new Redis(redis.url)
    await operator.acl('SETUSER', 'default', 'off')
    await operator.client('KILL', 'TYPE', 'normal')
    await expect.poll(() => lines.join()).toContain('Lost the connection')
    const answer = await callWhile(async () => {
      await operator.acl('SETUSER', 'default', 'on').finally(() => operator.disconnect())
      await expect.poll(() => lines.join()).toContain('Redis is back')
    })
    expect([answer.error?.code, runs().length]).toEqual([-31503, 1])
  })

  test.for([
    ['its cancellation could not be written', '-evalsha -eval', ({ call }) => call(CANCELLATION)],
    ['the decisions could not be read', '-mget', ({ clock }) => clock.advance(SECOND)],
  ])('that waited while %s, though the connection stood', async ([, commands, cause]) => {
    const bank = await startOnRedis()
    await bank.ask()
    const held = await bank.hold()
    const operator = new Redis(bank.redis.url)
    await operator.acl('SETUSER', 'default', ...commands.split(' ')).finally(() => operator.disconnect())
    await cause(bank)
    expect([(await held.ended).error.code, bank.runs()]).toEqual([-31503, []])
  })
})

describe.for(TRANSPORTS)('over %s, a held call whose session is deleted', (transport) => {
  const tools = { pay: { scope: 'mcp:read', approve: true } }
  const ENDED = 'The session has ended. Send initialize again.'

  test('does not run, and leaves the approval to another session', async () => {
    const gateway = await startWithPuppet(transport, { tools })
    const { url, alice, session, puppet, events } = gateway
    const link = linkIn(await send(url, alice, PAYMENT, session))
    const held = await open(url, alice, PAYMENT, session)
    await send(url, alice, undefined, { ...session, method: 'DELETE' })
    await (await signedIn(gateway, 'alice')).decide(link)
    expect([textOf(await held.ended), events('approval.used')]).toEqual([ENDED, []])
    expect(puppet.received.filter(({ json }) => json?.method === 'tools/call')).toEqual([])
    expect((await send(url, alice, PAYMENT, await initialize(url, alice))).result).toEqual({})
  })

  test('is told so by a hub', async () => {
    const hub = await startHub({ transport, a: { tools } })
    const { ask, open } = await hub.join()
    const link = linkIn(await ask(toolCall('a__pay')))
    const held = await open(toolCall('a__pay'))
    await ask(undefined, { method: 'DELETE' })
    await (await signedIn(hub, 'alice')).decide(link)
    expect([textOf(await held.ended), hub.events('approval.used'), hub.a.last('tools/call')]).toEqual([
      ENDED,
      [],
      undefined,
    ])
  })
})

describe('a repeat that waits at a hub', () => {
  const tools = { pay: { scope: 'mcp:read', approve: true } }

  test('can be cancelled without a session', async () => {
    const hub = await startHub({ a: { tools } })
    const client = await hub.join({ isModern: true })
    const link = linkIn(await client.ask(toolCall('a__pay')))
    const held = await client.open(toolCall('a__pay'))
    await client.ask(CANCELLATION)
    await (await signedIn(hub, 'alice')).decide(link)
    expect([textOf(await held.ended), hub.a.last('tools/call')]).toEqual([CANCELLED, undefined])
  })

  test('is not cancelled by what the hub refuses', async () => {
    const hub = await startHub({ a: { tools }, settings: { limits: { openRequests: 1 } } })
    const client = await hub.join({ isModern: true })
    const link = linkIn(await client.ask(toolCall('a__pay')))
    const held = await client.open(toolCall('a__pay'))
    expect((await client.ask(CANCELLATION)).status).toBe(429)
    await (await signedIn(hub, 'alice')).decide(link)
    expect((await held.ended).result).toEqual({})
  })

  test.for(['before', 'after'])('does not run if it came %s a DELETE that is slow at another member', async (when) => {
    const [a, b] = [await startMockUpstream(), await startMockUpstream()]
    const result = { protocolVersion: '2025-11-25', capabilities: { tools: {} } }
    for (const member of [a, b])
      member.answer = (seen) => {
        if (seen.json?.method === 'initialize')
          sendJson(seen.response, { jsonrpc: '2.0', id: seen.json.id, result }, 200, { 'mcp-session-id': 's' })
        else if (member === a || seen.method !== 'DELETE') member.answerPlainly(seen)
      }
    const servers = { a: { url: a.url, tools }, b: { url: b.url, default: 'mcp:read' } }
    const gateway = await startGateway({ hubs: { work: { servers: ['a', 'b'], path: '/mcp' } }, servers })
    const [url, key] = [`${gateway.origin}/mcp`, await gateway.key('mcp:read', { server: 'work' })]
    const session = await initialize(url, key)
    await send(url, key, toolCall('b__get'), session)
    const link = linkIn(await send(url, key, toolCall('a__pay'), session))
    const repeat = () => open(url, key, toolCall('a__pay'), session)
    const early = when === 'before' ? await repeat() : undefined

    const deleting = send(url, key, undefined, { ...session, method: 'DELETE' })
    await expect.poll(() => b.requests.at(-1).method).toBe('DELETE')
    const held = early ?? (await repeat())
    await (await signedIn(gateway, 'alice')).decide(link)
    expect(textOf(await held.ended)).toContain('session has ended')
    b.requests.at(-1).response.writeHead(204).end()
    await deleting
    expect(a.requests.filter(({ json }) => json?.method === 'tools/call')).toEqual([])
  })
})

test('a repeat stays cancelled if a reload spares it the approval while the policy service is asked', async () => {
  const bank = await startCheckedBank()
  await bank.ask()
  const answer = await bank.callWhile(async () => {
    await bank.call(CANCELLATION)
    await editRouteFile(bank, ({ servers }) => Object.assign(servers.bank.tools, { pay: 'mcp:write' }))
  })
  expect([textOf(answer), bank.runs()]).toEqual([CANCELLED, []])
})
