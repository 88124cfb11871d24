import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { Redis } from 'ioredis'
import { beforeAll, expect, test } from 'vitest'
import { parse, stringify } from 'yaml'
import { later } from '../support/cleanup.ts'
import { initialize, send, toolCall } from '../support/mcp.ts'
import { freePort, serve, untilListening } from '../support/network.ts'
import { fromRoot } from '../support/processes.ts'
import { programs } from '../support/programs.ts'
import { startRedis } from '../support/redis.ts'
import { makeCertificate } from '../support/tls.ts'
import { mountedRouteFile, readCompose, SECRETS } from './compose.ts'
import { build } from './dockerfile.ts'
import { launch, run, untilReady } from './shell.ts'
import { expectSignInPage } from './sign-in-page.ts'

const { services } = readCompose()
let image

beforeAll(async () => {
  image = await build(fromRoot(services.gateway.build))
})

const healthAt = (origin) => image.env.HEALTH_URL.replace(new URL(image.env.HEALTH_URL).origin, origin)
const checkHealth = (origin) =>
  launch(image.HEALTHCHECK, { cwd: image.cwd, env: image.environment({ HEALTH_URL: healthAt(origin) }) }).exited

async function startGateway(routeFile, variables?) {
  const options = { cwd: image.cwd, env: image.environment(variables) }
  mkdirSync(dirname(options.env.GATEHOUSE_CONFIG), { recursive: true })
  writeFileSync(options.env.GATEHOUSE_CONFIG, stringify(routeFile))
  const gateway = launch(image.command, options)
  await untilReady(gateway)
  return { ...gateway, exec: (command, input?) => run(command.split(' '), { ...options, input }) }
}

async function startEverything() {
  const [server, port] = [await build(fromRoot(services.everything.build)), await freePort()]
  const NODE_OPTIONS = `--import "${fromRoot('test/support/loopback-only.mjs')}"`
  launch(server.command, { cwd: server.cwd, env: server.environment({ PORT: `${port}`, NODE_OPTIONS }) })
  await untilListening(port)
  return port
}

test('holds no sources and no development tools', () => {
  const held = ['src', 'node_modules/typescript', 'node_modules/lmdb'].filter((path) =>
    existsSync(join(image.cwd, path)),
  )
  expect(held).toEqual(['node_modules/lmdb'])
})

test('serves on the embedded store, is healthy, and stops on SIGTERM', async () => {
  const port = await freePort()
  const origin = `http://127.0.0.1:${port}`
  const gateway = await startGateway({ listen: port, servers: { notes: { url: (await serve(() => {})).origin } } })
  await expectSignInPage(`http://localhost:${port}`)
  expect(await checkHealth(origin)).toBe(0)

  gateway.child.kill('SIGTERM')
  expect(await gateway.exited).toBe(0)
  expect(await checkHealth(origin)).toBe(1)
})

test('the health check fails on an error status', async () => {
  const { origin } = await serve((_request, response) => response.writeHead(500).end())
  expect(await checkHealth(origin)).toBe(1)
})

test.runIf(programs.openssl)('the health check accepts a certificate that it cannot verify', async () => {
  const { origin } = await serve((_request, response) => response.end(), makeCertificate())
  expect(await checkHealth(origin)).toBe(0)
})

test("Compose's three services, moved to loopback, carry a call and refuse another", async () => {
  const [redis, port] = [await startRedis(services.redis.command.slice(1)), await freePort()]
  const client = new Redis(redis.url, { password: SECRETS.REDIS_PASSWORD })
  later(() => client.disconnect())
  expect(await client.info()).toMatch(/maxmemory_policy:noeviction.*aof_enabled:1/s)

  const probe = services.redis.healthcheck.test[1].replace('redis-cli', `redis-cli -p ${redis.port}`)
  expect(await launch(['sh', '-c', probe], { env: services.redis.environment }).exited).toBe(0)
  expect(await launch(['sh', '-c', probe]).exited).toBe(1)

  const routeFile = parse(readFileSync(mountedRouteFile(services.gateway), 'utf8'))
  const server = routeFile.servers.everything
  routeFile.listen = port
  routeFile.store.url = redis.url
  server.url = `http://127.0.0.1:${await startEverything()}${new URL(server.url).pathname}`
  const gateway = await startGateway(routeFile, services.gateway.environment)

  await gateway.exec('gatehouse user add ada --role admin --password-stdin', 'a long enough pass phrase')
  const key = await gateway.exec('gatehouse key create --user ada --server everything --scope mcp:full')
  const url = `http://127.0.0.1:${port}${server.path}`
  const session = await initialize(url, key)
  expect((await send(url, key, toolCall('echo', { message: 'hi' }), session)).result.content[0].text).toBe('Echo: hi')
  expect((await send(url, key, toolCall('get-env'), session)).error.code).toBe(-32602)
})
