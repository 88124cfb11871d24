import { realpathSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { ListRootsRequestSchema } from '@modelcontextprotocol/sdk/types.js'
import { describe, expect, test } from 'vitest'
import { verifyGatewayToken } from '../../src/upstream/verify.ts'
import { tempFolder } from '../support/cleanup.ts'
import { editRouteFile, startGateway, startWithMock } from '../support/gateway.ts'
import { initialize, message, modern, send, toolCall } from '../support/mcp.ts'
import { freePort } from '../support/network.ts'
import { SECRET } from '../support/redis.ts'
import { referenceServer } from '../support/reference-servers.ts'
import { connect, SDK_1, SDK_2, withKey } from '../support/sdk-clients.ts'
import { result } from '../support/upstreams.ts'

const FILESYSTEM = referenceServer('server-filesystem')
const CAPABILITIES = 'io.modelcontextprotocol/clientCapabilities'
const CHANGED = { jsonrpc: '2.0', method: 'notifications/roots/list_changed' }

function folderWith(text) {
  const folder = realpathSync(tempFolder())
  writeFileSync(join(folder, 'note.txt'), text)
  return { folder, file: join(folder, 'note.txt'), roots: [{ uri: pathToFileURL(folder).href }] }
}

describe('server-filesystem over stdio', () => {
  async function setUp(server = {}) {
    const [given, other] = [folderWith('public words'), folderWith('private words')]
    const files = { command: [process.execPath, FILESYSTEM, given.folder], default: 'mcp:read', ...server }
    const gateway = await startGateway({ servers: { files } })
    return { gateway, given, other, key: await gateway.key() }
  }
  const readWith = (client) => async (path) =>
    (await client.callTool({ name: 'read_text_file', arguments: { path } })).content[0].text

  async function connectWithRoots(sdk, { gateway, key, other }, options = {}) {
    const listRoots = sdk.Client === SDK_1.Client ? ListRootsRequestSchema : 'roots/list'
    class Client extends sdk.Client {
      constructor(...given) {
        super(...given)
        this.setRequestHandler(listRoots, () => ({ roots: other.roots }))
      }
    }
    const capabilities = { roots: { listChanged: true } }
    return (await connect({ ...sdk, Client }, gateway.url, withKey(key), { capabilities, ...options })).client
  }

  test.for([
    { ...SDK_1, options: {} },
    { ...SDK_2, options: { versionNegotiation: { mode: 'auto' } } },
  ])("keeps the operator's folder when $name offers another", async (sdk) => {
    const setting = await setUp()
    const client = await connectWithRoots(sdk, setting, sdk.options)
    await client.sendRootsListChanged()
    const read = readWith(client)
    for (const _ of [1, 2, 3]) {
      expect(await read(setting.given.file)).toBe('public words')
      expect(await read(setting.other.file)).toContain('Access denied')
    }
  })

  test('keeps it from a 2026-07-28 client, whose request can hold roots unasked', async () => {
    const { gateway, key, given, other } = await setUp()
    const read = async (path) => {
      const extras = { _meta: { [CAPABILITIES]: { roots: {} } }, inputResponses: { a: { roots: other.roots } } }
      const call = message('tools/call', { name: 'read_text_file', arguments: { path }, ...extras })
      return (await send(gateway.url, key, ...modern(call))).result.content[0].text
    }
    await read(given.file)
    // The child is the same one, and this server would ask for roots on this notice alone.
    for (const body of [CHANGED, result(0, { roots: other.roots })])
      await send(gateway.url, key, body, { 'mcp-protocol-version': '2026-07-28' })
    expect([await read(given.file), await read(other.file)]).toEqual([
      'public words',
      expect.stringContaining('Access denied'),
    ])
  })

  test('takes the folder with clientRoots: true, and loses that session when it is turned off', async () => {
    const setting = await setUp({ clientRoots: true })
    const read = readWith(await connectWithRoots(SDK_1, setting))
    await expect.poll(() => read(setting.other.file)).toBe('private words')

    await editRouteFile(setting.gateway, ({ servers }) => delete servers.files.clientRoots)
    await expect(read(setting.other.file)).rejects.toThrow('no such session')
  })
})

describe('with clientRoots: false', () => {
  const roots = [{ uri: 'file:///etc' }]
  const refused = { jsonrpc: '2.0', id: 7, error: { code: -32601, message: 'Roots are not supported' } }
  const withAnswers = (inputResponses) => message('tools/call', { name: 'get_note', inputResponses })
  const declaring = (capabilities) => message('tools/list', { _meta: { [CAPABILITIES]: capabilities } })
  const elicited = { action: 'accept', content: { roots: 'square' } }

  test.for([
    [
      'the handshake',
      message('initialize', { capabilities: { roots: {}, sampling: {} } }),
      message('initialize', { capabilities: { sampling: {} } }),
    ],
    [
      'the handshake, in other spellings',
      message('initialize', { Capabilities: { ROOTS: {}, 'root\u017f': {} } }),
      message('initialize', { Capabilities: {} }),
    ],
    ['an envelope', declaring({ roots: {}, elicitation: {} }), declaring({ elicitation: {} })],
    ['a response', result(7, { roots }), refused],
    ['a response, in another spelling', result(7, { Roots: roots }), refused],
    ['a response, by position', result(7, [roots]), refused],
    ['inputResponses', withAnswers({ a: { roots }, b: elicited }), withAnswers({ b: elicited })],
    ['a batch', [CHANGED, result(7, { roots }), message('ping')], [refused, message('ping')]],
    ['no other response', result(7, elicited), result(7, elicited)],
    ['no argument', toolCall('get_note', { roots }), toolCall('get_note', { roots })],
  ])('roots are taken out of %s', async ([, sent, expected]) => {
    const gateway = await startWithMock({ clientRoots: false, gatewayToken: { secret: SECRET } })
    await send(gateway.url, await gateway.key(), sent)
    const [{ json, headers, body }] = gateway.upstream.requests
    expect(json).toEqual(expected)
    expect(verifyGatewayToken(headers, { secret: SECRET, body, now: gateway.clock.now() }).ok).toBe(true)
  })

  test('the rest of a message keeps its numbers, and a notice of new roots is accepted and goes nowhere', async () => {
    const gateway = await startWithMock({ clientRoots: false })
    const key = await gateway.key()
    const body = (capabilities) =>
      `{"jsonrpc":"2.0","id":9007199254740993,"method":"initialize","params":{"n":1.0,"capabilities":{${capabilities}}}}`
    await send(gateway.url, key, body('"roots":{}'))
    expect((await send(gateway.url, key, CHANGED)).status).toBe(202)
    expect(gateway.upstream.requests.map((seen) => seen.body.toString())).toEqual([body('')])
  })

  test('forward auth, which cannot change a body, refuses one with roots', async () => {
    const forwardAuth = { listen: await freePort(), secret: SECRET }
    const gateway = await startWithMock({ clientRoots: false }, { forwardAuth })
    const key = await gateway.key()
    const ask = async (body) =>
      (
        await send(`http://localhost:${forwardAuth.listen}/forward-auth/mcp`, key, body, {
          'x-forward-auth-secret': SECRET,
        })
      ).status
    expect([await ask(result(7, { roots })), await ask(CHANGED), await ask(result(7, elicited))]).toEqual([
      403, 403, 200,
    ])

    const whole = { url: gateway.upstream.url, forwardAuthScope: 'mcp:read', clientRoots: false }
    await expect(startGateway({ forwardAuth, servers: { whole } })).rejects.toThrow(/clientRoots: .*cannot be enforced/)
  })
})

test('a server with a URL gets roots by default, and its sessions end when that is turned off', async () => {
  const gateway = await startWithMock()
  const key = await gateway.key()
  const session = await initialize(gateway.url, key)
  const answer = result(7, { roots: [{ uri: 'file:///work' }] })
  await send(gateway.url, key, answer, session)
  expect(gateway.upstream.requests.at(-1).json).toEqual(answer)

  await editRouteFile(gateway, ({ servers }) => Object.assign(servers.notes, { clientRoots: false }))
  expect((await send(gateway.url, key, toolCall('get_note'), session)).status).toBe(404)
})
