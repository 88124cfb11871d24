import { randomBytes } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { Redis } from 'ioredis'
import { DAY, systemClock } from '../../build/base/clock.js'
import { loadConfig } from '../../build/config/load.js'
import { openRuntime } from '../../build/runtime.js'
import { createServices } from '../../build/services.js'
import { newId } from '../../build/store/secrets.js'
import { CONTENDER_CORE, folder, freePort, launch, OTHER_CORE } from './processes.mjs'

export const CLI = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))

/** Half exact names and half globs. The tools that are called are under the last hundred globs. */
function rulesOf(count) {
  const scopes = ['mcp:read', 'mcp:write']
  return Object.fromEntries(
    Array.from({ length: count }, (_, at) => [
      at % 2 ? `group${(count - at) >> 1}_*` : `tool_${at}`,
      scopes[(at >> 1) % 2],
    ]),
  )
}

export const startRedis = (port) =>
  launch(OTHER_CORE, port, ['redis-server', '--port', port, '--bind', '127.0.0.1', '--save', '', '--dir', folder])

/** Gatehouse as deployed: its own Redis, audit to a file, metrics on. Each active token has a user and a grant of its own. */
export async function startGatehouse(
  upstream,
  { rules = 200, tokens = 1, grants = 10_000, isEmbedded = false, rateLimit, more = (routeFile) => routeFile } = {},
) {
  const [port, metricsPort, redisPort] = [await freePort(), await freePort(), await freePort()]
  if (!isEmbedded) await startRedis(redisPort)
  const file = join(folder, `${port}.yaml`)
  const routeFile = {
    publicUrl: `http://127.0.0.1:${port}`,
    listen: `127.0.0.1:${port}`,
    ...(isEmbedded ? { dataDir: `data-${port}` } : { store: `redis://127.0.0.1:${redisPort}` }),
    secret: randomBytes(32).toString('hex'),
    audit: { file: `audit-${port}.jsonl` },
    metrics: { listen: `127.0.0.1:${metricsPort}` },
    servers: { notes: { url: `${upstream}/mcp`, path: '/mcp', tools: rulesOf(rules), rateLimit } },
  }
  writeFileSync(file, JSON.stringify(more(routeFile)))
  const credentials = await seed(loadConfig(file), tokens, grants)

  async function redisInfo(section, field) {
    const redis = new Redis(redisPort, '127.0.0.1')
    const info = await redis.info(section).finally(() => redis.disconnect())
    return Number(new RegExp(`${field}:(\\d+)`).exec(info)[1])
  }
  const start = () =>
    launch(CONTENDER_CORE, port, [
      process.execPath,
      ...(process.env.BENCH_NODE_FLAGS?.split(' ') ?? []),
      CLI,
      'serve',
      '--config',
      file,
    ])
  return { ...(await start()), ...credentials, start, redisInfo }
}

export async function seed(config, tokenCount, grantCount) {
  const runtime = await openRuntime({ ...config, audit: {} }, systemClock, { write() {}, close() {} })
  const { identity, oauth } = createServices(runtime)
  const { grants, accessTokens, refreshTokens } = oauth
  const inBatches = async (count, make) => {
    const made = []
    while (made.length < count)
      made.push(
        ...(await Promise.all(
          Array.from({ length: Math.min(200, count - made.length) }, (_, at) => make(made.length + at)),
        )),
      )
    return made
  }

  const users = await inBatches(tokenCount, (at) =>
    identity.users.create({ name: `user${at}`, email: `user${at}@example.com`, roles: ['member'] }, 'bench'),
  )
  const tokens = await inBatches(grantCount, async (at) => {
    const [now, id] = [Date.now(), newId(Date.now())]
    const party = {
      userId: users[at % tokenCount].id,
      clientId: newId(now),
      clientName: 'Some client',
      server: 'notes',
      scopes: ['mcp:write'],
    }
    const grant = {
      id,
      ...party,
      flow: 'authorization_code',
      createdAt: now,
      expiresAt: now + 30 * DAY,
      refresh: refreshTokens.first(id).hashes,
    }
    await grants.create(grant)
    return at < tokenCount ? (await accessTokens.sign(grant, `${config.publicUrl}/mcp`, grant.scopes)).token : undefined
  })
  const keys = {}
  for (const server of [...config.servers.keys(), ...config.hubs.keys()])
    keys[server] = (await identity.apiKeys.issue(users[0], { server, scopes: ['mcp:write'] }, 'bench')).secret
  await runtime.close()
  return { tokens: tokens.slice(0, tokenCount), key: keys.notes, keys }
}
