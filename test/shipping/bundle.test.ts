// The other suites run src/ with every library at hand. These run what a user installs, where each part that loads
// late is a chunk or a dependency that may be missing or broken by itself.
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { basename, join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { pathToFileURL } from 'node:url'
import Ajv from 'ajv'
import { beforeAll, describe, expect, test, vi } from 'vitest'
import { tempFolder } from '../support/cleanup.ts'
import { PASSWORD, writeRouteFile } from '../support/gateway.ts'
import { message, send, toolCall } from '../support/mcp.ts'
import { freePort, serve, untilListening } from '../support/network.ts'
import { passThrough, startOidcProvider } from '../support/oidc.ts'
import { fromRoot } from '../support/processes.ts'
import { onRedis, SECRET, startRedis } from '../support/redis.ts'
import { startSmtp } from '../support/smtp.ts'
import { startEverything, startMockUpstream } from '../support/upstreams.ts'
import { UserAgent } from '../support/user-agent.ts'
import { copyOfCheckout, install, pack } from './package.ts'
import { launch, run, untilReady } from './shell.ts'

/** With all that npm installs for it. About 16 MB of it is LMDB's native code. */
const MOST_MEGABYTES = 50

let project
let bin
let everything

beforeAll(async () => {
  project = await install(await pack(await copyOfCheckout()))
  bin = join(project, 'node_modules/.bin/gatehouse')
  everything = await startEverything()
})

const shipped = (path) => join(project, 'node_modules/mcp-gatehouse', path)
const read = (path) => readFileSync(path, 'utf8')
const filesUnder = (folder) =>
  readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map(({ parentPath, name }) => join(parentPath, name))
const chunks = () => filesUnder(shipped('dist/chunks')).filter((file) => file.endsWith('.js'))

/** Variables that make Node run `script` before the command. */
function preloading(script, flags = '') {
  const file = join(tempFolder(), 'preload.mjs')
  writeFileSync(file, script)
  return { NODE_OPTIONS: `--import ${pathToFileURL(file)} ${flags}` }
}

/** A folder with a route file, in which to run commands. */
async function prepare(settings = {}, server = {}) {
  const notes = { url: (await startMockUpstream()).url, default: 'mcp:read', ...server }
  const { folder: cwd, origin } = await writeRouteFile({ servers: { notes }, ...settings })
  const gatehouse = (words, options?) => run([bin, ...words.split(' ')], { cwd, ...options })
  return {
    cwd,
    origin,
    url: `${origin}/notes/mcp`,
    gatehouse,
    async start(env?) {
      const gateway = launch([bin, 'serve'], { cwd, env })
      await untilReady(gateway)
      return gateway
    },
    async addUser() {
      await gatehouse('user add ada --role admin --email ada@example.com --password-stdin', { input: PASSWORD })
      return gatehouse('key create --user ada')
    },
  }
}

describe('the installed package', () => {
  test(`takes no more than ${MOST_MEGABYTES} MB`, () => {
    const bytes = filesUnder(join(project, 'node_modules')).reduce((sum, file) => sum + statSync(file).size, 0)
    expect(bytes / 2 ** 20).toBeLessThan(MOST_MEGABYTES)
  })

  test('names the version and holds the licence of every library whose code it has', () => {
    const marks = chunks().flatMap((file) => [
      ...read(file).matchAll(/^\/\/ \S*?(node_modules\/(?:\S+\/node_modules\/)?(?:@[^/]+\/)?[^/]+)\//gm),
    ])
    const folders = new Set(marks.map(([, folder]) => fromRoot(folder)))
    expect(folders).toContain(fromRoot('node_modules/fastify'))

    const licences = read(shipped('dist/THIRD-PARTY-LICENSES.txt'))
    const { components } = JSON.parse(read(shipped('dist/bundled.cdx.json')))
    for (const folder of folders) {
      const { name, version } = JSON.parse(read(join(folder, 'package.json')))
      const text = read(
        join(
          folder,
          readdirSync(folder).find((file) => /^licen[cs]e/i.test(file)),
        ),
      )
      expect(components).toContainEqual(expect.objectContaining({ name, version }))
      expect(licences.includes(`${name}@${version}`) && licences.includes(text.trim()), name).toBe(true)
    }
  })

  test('has no chunk that fails to load', async () => {
    const script = 'for (const url of process.argv.slice(1)) await import(url); console.log("loaded")'
    const urls = chunks().map((file) => pathToFileURL(file).href)
    expect(await run([process.execPath, '--input-type=module', '-e', script, ...urls])).toBe('loaded')
  })

  test('lacks no module that it may require later, but those of features that it does not use', () => {
    const { resolve } = createRequire(shipped('dist/chunks/any.js'))
    const wanted = chunks().flatMap((file) => [...read(file).matchAll(/(?:require(?:\(\)\)?)?|\bload)\("([^"]+)"\)/g)])
    const missing = [...new Set(wanted.map(([, id]) => id))].filter((id) => {
      try {
        return !resolve(id)
      } catch {
        return true
      }
    })
    // Fastify's schemas and `inject`, and colours for `debug`, which asks inside a `try`.
    expect(missing.sort()).toEqual([
      '@fastify/ajv-compiler',
      '@fastify/fast-json-stringify-compiler',
      'light-my-request',
      'supports-color',
    ])
  })

  test.for([
    ['the chunks', '', /at listen \(.*chunks\/gateway\.js.*at async startApp \(.*at async serve \(/s],
    [
      'the sources',
      '--enable-source-maps',
      /at listen \(.*src\/gateway\/listen\.ts.*at async startApp \(.*src\/app\.ts/s,
    ],
  ])('gives stack traces with real names, and lines of %s', async ([, flags, expected]) => {
    const script = `import { Server } from 'node:net'
      Server.prototype.listen = () => { console.log(new Error().stack); process.exit() }`
    const { gatehouse } = await prepare()
    expect(await gatehouse('serve', { env: preloading(script, flags) })).toMatch(expected)
  })

  test('has types for mcp-gatehouse/verify', async () => {
    const source = `import { verifyGatewayToken } from 'mcp-gatehouse/verify'
      const outcome = verifyGatewayToken({}, { secret: '' })
      export const user: string = outcome.ok ? outcome.userId : outcome.reason
      // @ts-expect-error
      verifyGatewayToken({}, {})`
    writeFileSync(join(project, 'server.mts'), source)
    const tsc = [process.execPath, fromRoot('node_modules/typescript/bin/tsc'), '--noEmit', '--strict']
    expect(await run([...tsc, '--module', 'nodenext', 'server.mts'], { cwd: project })).toBe('')
  })

  test("has the route file's JSON schema", () => {
    const isValid = new Ajv({ strict: false, logger: false }).compile(
      JSON.parse(read(shipped('config/gatehouse.schema.json'))),
    )
    expect([{ servers: { notes: { url: everything.url } } }, { serves: {} }].map((file) => isValid(file))).toEqual([
      true,
      false,
    ])
  })
})

describe('the installed gateway', () => {
  test('refuses a common password, and signs its first admin in with another', async () => {
    const { start, origin } = await prepare()
    const [link] = /http\S+\/setup\S+/.exec((await start()).stdout)
    const browser = new UserAgent(origin)
    const choose = async (password) => browser.submit(await browser.visit(link), { username: 'ada', password })
    expect((await choose('password123')).text).toContain('most common passwords')
    await choose(PASSWORD)
    expect((await new UserAgent(origin).signIn('ada')).text).toContain('Sign out')
  })

  test('mails a link that signs a user in', async () => {
    const smtp = await startSmtp()
    const { start, origin, addUser } = await prepare({ login: { magicLink: smtp.settings } })
    await Promise.all([start(), addUser()])
    const browser = new UserAgent(origin)
    await browser.submit(await browser.visit('/login'), { email: 'ada@example.com' }, 'name="email"')
    const signedIn = await browser.submit(await browser.visit((await smtp.next()).link))
    expect(signedIn.text).toContain('Sign out')
  })

  test('signs a user in through an OpenID provider', async () => {
    const listen = await freePort()
    const client = {
      client_id: 'gate',
      client_secret: 'right',
      redirect_uris: [`http://localhost:${listen}/login/corp/callback`],
    }
    const { issuer } = await startOidcProvider(
      { ann: { email: 'ann@example.com', email_verified: true } },
      { clients: [client] },
    )
    const { start, origin } = await prepare({
      listen,
      roles: { staff: { scopes: ['mcp:read'], members: ['ann@example.com'] } },
      login: { providers: { corp: { issuer, clientId: 'gate', clientSecret: 'right' } } },
    })
    await start()
    const browser = new UserAgent(origin)
    const { location } = await browser.request('/login/corp?next=/account')
    const account = await browser.visit(await passThrough(new UserAgent(issuer), location, 'ann'))
    expect(account.text).toContain('ann@example.com')
  })

  test('judges arguments with CEL and RE2, on Redis, and counts the calls', async () => {
    const metrics = { listen: `127.0.0.1:${await freePort()}` }
    const tools = { get_note: { scope: 'mcp:read', when: 'args.id.matches("^[0-9]+$")' } }
    const { start, url, addUser } = await prepare(
      { ...onRedis(await startRedis()), metrics },
      { tools, default: 'deny' },
    )
    const [, key] = await Promise.all([start(), addUser()])
    expect(await send(url, key, toolCall('get_note', { id: '42' }))).toHaveProperty('result.content')
    expect((await send(url, key, toolCall('get_note', { id: 'x' }))).result?.content).not.toEqual([])
    const counts = await (await fetch(`http://${metrics.listen}/metrics`)).text()
    expect(counts).toMatch(/gatehouse_calls_total\{.*"allow"\} 1/)
    expect(counts).toMatch(/gatehouse_calls_total\{.*"deny"\} 1/)
  })

  test.for([
    ['http/json', 'application/json'],
    ['http/protobuf', 'application/x-protobuf'],
  ])('sends traces as %s', async ([protocol, type]) => {
    const exports = []
    const collector = await serve(async (request, response) => {
      exports.push([request.headers['content-type'], String(await buffer(request))])
      response.end()
    })
    const { start, url } = await prepare()
    const gateway = await start({
      OTEL_EXPORTER_OTLP_ENDPOINT: collector.origin,
      OTEL_EXPORTER_OTLP_PROTOCOL: protocol,
    })
    await send(url, undefined, toolCall('get_note'))
    await gateway.stop('SIGTERM')
    expect(exports).toEqual([[type, expect.stringContaining('gatehouse.verdict')]])
  })
})

describe('the installed command', () => {
  test.for([
    ['--version', 'commands'],
    ['check', 'policy'],
    ['connect URL', 'bridge'],
    ['doctor URL', 'examine'],
    ['guard --upstream URL', 'forwarding'],
  ])('loads neither the gateway nor its services for %s', async ([words, needed]) => {
    const [{ cwd, url }, coverage] = [await prepare(), tempFolder()]
    const env = {
      NODE_V8_COVERAGE: coverage,
      XDG_CONFIG_HOME: cwd,
      GATEHOUSE_KEYCHAIN: 'off',
      GATEHOUSE_GATEWAY_SECRET: '',
    }
    const command = launch([bin, ...words.replace('URL', url).split(' ')], { cwd, env })
    command.child.stdin.end()
    await command.exited
    const loaded = filesUnder(coverage).flatMap((file) =>
      JSON.parse(read(file)).result.map(({ url }) => basename(url, '.js')),
    )
    expect(loaded.filter((name) => [needed, 'services', 'gateway'].includes(name))).toEqual([needed])
  })

  test('logs in, bridges a call, examines the gateway and logs out', async () => {
    const { start, origin, url, addUser, gatehouse } = await prepare()
    await Promise.all([start(), addUser()])
    const env = { XDG_CONFIG_HOME: tempFolder(), GATEHOUSE_KEYCHAIN: 'off', GATEHOUSE_API_KEY: '' }

    const login = launch([bin, 'login', url, '--no-browser'], { env })
    const link = new URL(await vi.waitUntil(() => /(http\S+)\n/.exec(login.stderr)?.[1], { timeout: 60_000 }))
    const answer = await new UserAgent(origin).approve(link.href, { username: 'ada' })
    await fetch(`${link.searchParams.get('redirect_uri')}?${answer}`)
    expect(await login.exited).toBe(0)

    const input = `${JSON.stringify(message('tools/list'))}\n`
    expect(JSON.parse(await gatehouse(`connect ${url}`, { env, input })).result.tools).toContainEqual({
      name: 'get_note',
    })
    expect(await gatehouse(`doctor ${url}`, { env })).toMatch(/^ok +Route/)
    expect(await gatehouse(`logout ${url}`, { env })).toContain('Logged out')
  })

  // It keeps quiet about a keychain that it cannot load. The bus leads nowhere, so that no real keychain is asked.
  test.runIf(process.platform === 'linux')("loads the keychain's native module", async () => {
    const report = "process.on('exit', () => console.log(process.report.getReport().sharedObjects.join()))"
    const home = tempFolder()
    const env = {
      ...preloading(report),
      XDG_CONFIG_HOME: home,
      DBUS_SESSION_BUS_ADDRESS: `unix:path=${home}/bus`,
      GATEHOUSE_KEYCHAIN: '',
    }
    expect(await run([bin, 'logout', everything.url], { env })).toMatch(/keyring[^,/]*\.node/)
  })

  test.runIf(process.platform === 'linux')('asks its questions on a terminal', async () => {
    const cwd = tempFolder()
    const wizard = launch(['script', '-qec', `stty cols 120 rows 50; ${bin} init ${everything.url}`, '/dev/null'], {
      cwd,
    })
    for (const [question, answer] of [
      ['Keep these?', 'y'],
      ['Start the gateway now?', 'n'],
    ]) {
      await vi.waitUntil(() => wizard.stdout.includes(question), { timeout: 60_000 })
      wizard.child.stdin.write(answer)
    }
    expect(await wizard.exited).toBe(0)
    expect(read(join(cwd, 'gatehouse.yaml'))).toContain('echo: mcp:read')
  })

  test.for([
    ['mcp.json', (url) => `{ /* JSON with comments */ "mcpServers": { "demo": { "url": "${url}" } } }`],
    ['config.toml', (url) => `[mcp_servers.demo]\nurl = "${url}"`],
  ])("imports a client's %s", async ([name, settingsFor]) => {
    const cwd = tempFolder()
    writeFileSync(join(cwd, name), settingsFor(everything.url))
    await run([bin, 'init', '--yes', '--from', name], { cwd })
    expect(await run([bin, 'check'], { cwd })).toContain('/demo/mcp')
  })

  test('pins, lists and explains tools', async () => {
    const { gatehouse, addUser } = await prepare({}, { url: everything.url, pin: true })
    await addUser()
    expect(await gatehouse('pin notes --yes')).toMatch(/\+.*Echoes back/)
    expect(await gatehouse('tools notes')).toMatch(/echo +.*mcp:read/)
    expect(await gatehouse('explain --user ada --tool echo')).toMatch(/allowed/i)
  })

  test('moves a store to Redis', async () => {
    const [from, to] = [await prepare({ secret: SECRET }), await prepare(onRedis(await startRedis()))]
    await from.addUser()
    await from.gatehouse('store export backup')
    await to.gatehouse(`store import ${join(from.cwd, 'backup')}`)
    expect(await to.gatehouse('user list')).toContain('ada@example.com')
  })

  test('guards a server', async () => {
    const [{ url }, port] = [await startMockUpstream(), await freePort()]
    const { start, addUser, gatehouse, url: front } = await prepare({}, { url: `http://127.0.0.1:${port}/mcp` })
    const [, key] = await Promise.all([start(), addUser()])
    const env = { GATEHOUSE_GATEWAY_SECRET: await gatehouse('secret show notes') }
    launch([bin, 'guard', '--upstream', url, '--listen', `127.0.0.1:${port}`], { env })
    await untilListening(port)
    expect(await send(front, key, toolCall('get_note'))).toHaveProperty('result.content')
    expect((await send(`http://127.0.0.1:${port}/mcp`, key, toolCall('get_note'))).status).toBe(401)
  })
})
