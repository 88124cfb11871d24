import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test, vi } from 'vitest'
import { editRouteFile, startWithMock } from '../support/gateway.ts'
import { begin, message, open, send, toolCall } from '../support/mcp.ts'
import { openStream, result, sendJson, startMockUpstream, TOOLS } from '../support/upstreams.ts'

const change = (gateway, settings) => editRouteFile(gateway, ({ servers }) => Object.assign(servers.notes, settings))

async function startPinned(server = {}, settings?) {
  const gateway = await startWithMock({ pin: true, ...server }, settings)
  writeFileSync(join(gateway.folder, 'gatehouse.lock.json'), JSON.stringify({ version: 1, servers: { notes: TOOLS } }))
  await gateway.app.reload()
  return gateway
}

describe.for([
  ['MCP', '/mcp'],
  ['REST', '/notes/v1/a'],
])('while the body of a call by %s arrives', ([, path]) => {
  async function slowCall(server = {}, headers = {}, settings?) {
    const gateway = await startWithMock({ http: { 'POST /v1/*': 'mcp:read' }, ...server }, settings)
    const key = await gateway.key()
    if (server.credentials)
      await send(`${gateway.origin}/api/keys`, await gateway.key('mcp:full'), { apiKey: 'the-users-own-key' })
    const body = JSON.stringify(toolCall('get_note', { text: 'x'.repeat(2000) }))
    const slow = begin(gateway.origin + path, key, undefined, {
      expect: '100-continue',
      'content-length': body.length,
      ...headers,
    })
    const answered = once(slow, 'response')
    await once(slow, 'continue')
    return { gateway, finish: async () => (await (slow.end(body) && answered))[0] }
  }

  test("the server moves and its credentials go: the user's key goes nowhere", async () => {
    const { gateway, finish } = await slowCall({ credentials: { type: 'apiKey' } })
    const elsewhere = await startMockUpstream()
    await change(gateway, { url: elsewhere.url, credentials: undefined })
    expect((await finish()).statusCode).toBe(200)
    expect([gateway.upstream.requests, elsewhere.requests.map(({ headers }) => headers.authorization)]).toEqual([
      [],
      [undefined],
    ])
  })

  test('its origin is no longer allowed, and gets no CORS headers', async () => {
    const origin = 'https://app.example.com'
    const { gateway, finish } = await slowCall({}, { origin }, { allowedOrigins: [origin] })
    await editRouteFile(gateway, (file) => delete file.allowedOrigins)
    const { statusCode, headers } = await finish()
    expect([statusCode, headers['access-control-allow-origin']]).toEqual([403, undefined])
  })

  test('the limit on bodies falls below it', async () => {
    const { gateway, finish } = await slowCall()
    await editRouteFile(gateway, (file) => Object.assign(file, { limits: { body: '1KiB' } }))
    expect([(await finish()).statusCode, gateway.upstream.requests]).toEqual([413, []])
  })
})

describe('a call that waits for the pinned list', () => {
  async function waitingCall(server?, settings?) {
    const gateway = await startPinned(server, settings)
    const { upstream } = gateway
    const key = await gateway.key()
    upstream.answer = () => {}
    const answer = send(gateway.url, key, toolCall('get_note'))
    await expect.poll(() => upstream.requests).toHaveLength(1)
    return { gateway, upstream, key, answer }
  }

  test('is decided again at a reload without waiting for the old server, and is charged once', async () => {
    const { gateway, upstream, answer } = await waitingCall({ rateLimit: '1/day' })
    const elsewhere = await startMockUpstream()
    await change(gateway, { url: elsewhere.url })
    expect((await answer).result).toBeDefined()
    expect([upstream, elsewhere].map(({ requests }) => requests.map((seen) => seen.json.method))).toEqual([
      ['tools/list'],
      ['tools/list', 'tools/call'],
    ])
    expect([gateway.events('decision').length, gateway.events('server.asked').length]).toEqual([1, 2])
  })

  test('is not forwarded if its key was revoked meanwhile', async () => {
    const { gateway, upstream, key, answer } = await waitingCall()
    await gateway.app.services.identity.apiKeys.revoke(key.split('_')[2], 'test')
    upstream.answerPlainly(upstream.requests[0])
    expect([(await answer).status, upstream.requests.length]).toEqual([401, 1])
  })

  test('may finish during a shutdown', async () => {
    const { gateway, upstream, answer } = await waitingCall()
    const drained = gateway.app.drain()
    upstream.answer = upstream.answerPlainly
    upstream.answer(upstream.requests[0])
    expect((await answer).result).toBeDefined()
    await drained
  })
})

test('an open stream is filtered by the new lock and the new rules as soon as they are loaded', async () => {
  const gateway = await startPinned({ tools: { '*': 'mcp:read' } })
  const stream = await open(gateway.url, await gateway.key())
  writeFileSync(
    join(gateway.folder, 'gatehouse.lock.json'),
    JSON.stringify({ version: 1, servers: { notes: TOOLS.slice(1) } }),
  )
  // Not even a store that is slow to confirm the caller may delay that.
  vi.spyOn(gateway.app.services.runtime.store, 'get').mockReturnValue(new Promise(() => {}))
  await change(gateway, { tools: { get_note: 'mcp:read', create_note: 'mcp:read' } })
  gateway.upstream.requests[0].response.write(`data: ${JSON.stringify(result(1, { tools: TOOLS }))}\n\n`)
  await expect.poll(() => stream.result).toEqual({ tools: [{ name: 'create_note' }] })
})

test('a REST client that leaves before the headers aborts its request', async () => {
  const gateway = await startWithMock({ http: { 'DELETE /v1/*': 'mcp:read' } })
  const { requests } = Object.assign(gateway.upstream, { answer() {} })
  const client = begin(`${gateway.origin}/notes/v1/a`, await gateway.key(), undefined, { method: 'DELETE' }).end()
  await expect.poll(() => requests).toHaveLength(1)
  client.destroy()
  await expect.poll(() => requests[0].isClosed).toBe(true)
  expect(gateway.events('decision')).toMatchObject([{ method: 'DELETE /v1/a', reason: 'client_left', forwarded: true }])
})

describe('the list of a pinned server', () => {
  async function pagedBy(nextCursor) {
    const gateway = await startPinned()
    const { upstream } = gateway
    upstream.answer = (seen) =>
      seen.json.method === 'tools/list'
        ? sendJson(
            seen.response,
            result(seen.json.id, { tools: TOOLS, nextCursor: nextCursor(upstream.requests.length) }),
          )
        : upstream.answerPlainly(seen)
    const key = await gateway.key()
    const statuses = [
      await send(gateway.url, key, toolCall('get_note')),
      await send(gateway.url, key, toolCall('get_note')),
    ]
    return [
      statuses.map(({ result }) => result !== undefined),
      upstream.requests.filter((seen) => seen.json.method === 'tools/list').length,
    ]
  }

  test.for([
    ['ends at an empty cursor that leads to itself', () => '', [[true, true], 2]],
    ['is refused when it goes round in a circle', (count) => `page ${count % 2}`, [[false, false], 3]],
    ['is not read again for each call when it has no end', (count) => `page ${count}`, [[false, false], 1000]],
  ])('%s', async ([, nextCursor, expected]) => expect(await pagedBy(nextCursor)).toEqual(expected))

  test("is not held up by a question that the server puts on the gateway's own stream", async () => {
    const gateway = await startPinned()
    const { upstream } = gateway
    upstream.answer = (seen) => {
      const [listing] = upstream.requests
      if (seen === listing)
        return openStream(seen.response).write(`data: ${JSON.stringify(message('ping', {}, 'p'))}\n\n`)
      if (seen.json.id === 'p')
        listing.response.end(`data: ${JSON.stringify(result(listing.json.id, { tools: TOOLS }))}\n\n`)
      upstream.answerPlainly(seen)
    }
    expect((await send(gateway.url, await gateway.key(), toolCall('get_note'))).result).toBeDefined()
  })
})

test('a reload stops a pin check, and each message of a batch that it refuses has its line', async () => {
  const gateway = await startPinned({ anonymous: ['mcp:read'] })
  const { upstream } = gateway
  upstream.answer = () => {}
  const batch = [1, 2, 3].map((id) => toolCall('get_note', {}, id))
  const answer = send(gateway.url, undefined, batch, { 'mcp-protocol-version': '2025-03-26' })
  const { json, response } = await vi.waitUntil(() => upstream.requests[0], { timeout: 10_000 })
  await change(gateway, { anonymous: undefined })
  expect((await answer).messages.map(({ id }) => id)).toEqual([1, 2, 3])
  expect(gateway.events('decision').map(({ tool }) => tool)).toEqual(['get_note', 'get_note', 'get_note'])

  upstream.answer = upstream.answerPlainly
  sendJson(response, result(json.id, { tools: [], nextCursor: 'more' }))
  await send(gateway.url, await gateway.key(), message('ping'))
  expect(upstream.requests.map(({ json }) => json.method)).toEqual(['tools/list', 'ping'])
})

test('a running call is cut off when its toolset goes', async () => {
  const gateway = await startWithMock({ toolsets: { reading: ['get_*'] } })
  gateway.upstream.answer = ({ response }) => openStream(response)
  const call = await open(`${gateway.url}/reading`, await gateway.key(), toolCall('get_note'))
  await change(gateway, { toolsets: undefined })
  await call.ended
  expect(gateway.events('decision')).toMatchObject([{ reason: 'cut_off' }])
})
