import { renameSync, writeFileSync } from 'node:fs'
import { pathToFileURL } from 'node:url'
import { Redis } from 'ioredis'
import { vi } from 'vitest'
import { stringify } from 'yaml'
import { PASSWORD } from '../../support/gateway.ts'
import { freePort } from '../../support/network.ts'
import { fromRoot } from '../../support/processes.ts'
import { onRedis, startRedis } from '../../support/redis.ts'
import { serveProcess } from '../../support/serve.ts'
import { PATIENCE } from './ledger.ts'
import { MEMBERS } from './members.ts'

/** Redis writes its log before it answers, so a killed one loses nothing even if it never waits for the disk. */
const DURABLE = ['--appendonly', 'yes', '--appendfsync', 'no']
const WITH_VITALS = {
  env: { NODE_OPTIONS: `--import ${pathToFileURL(fromRoot('test/faults/soak/vitals.mjs'))}` },
}

const toolRules = (isInSeason) => ({
  read: 'mcp:read',
  write: { scope: 'mcp:write', cost: 1, rateLimit: '100000/minute' },
  pay: { scope: 'mcp:write', approve: { by: ['finance'], wait: '2s', ttl: '1m' } },
  seasonal: isInSeason ? 'mcp:read' : 'deny',
  erase: 'deny',
})

const timesIn = (text, phrase) => text.split(phrase).length - 1

async function vitalsOf(replica, signal) {
  const from = replica.stdout.length
  replica.child.kill(signal)
  const [, text] = await vi.waitUntil(() => /vitals (.*)\n/.exec(replica.stdout.slice(from)), PATIENCE)
  return JSON.parse(text)
}

/** Two replicas on one Redis, with a hub of `members` at /mcp. The first replica is never killed, so a leak adds up in it. */
export async function install(members) {
  let redis = await startRedis(DURABLE)
  const ports = [await freePort(), await freePort()]
  const origins = ports.map((port) => `http://127.0.0.1:${port}`)
  const store = onRedis(redis)
  /** Each reload turns the season, and every other one changes the child's settings, which replaces it. */
  let edition = 0
  const isInSeason = () => edition % 2 === 0

  function routeFile(listen) {
    const tools = toolRules(isInSeason())
    const servers = Object.fromEntries(MEMBERS.map((name) => [name, { ...members[name].settings, tools }]))
    Object.assign(servers.stdio, { env: { EDITION: Math.ceil(edition / 2) }, maxChildrenPerUser: 16 })
    return {
      ...{ ...store, listen, servers, publicUrl: origins[0] },
      hubs: { work: { path: '/mcp', servers: MEMBERS } },
      roles: { staff: { scopes: ['mcp:write'], credits: '10000000/month' }, finance: { scopes: ['mcp:read'] } },
      approvals: { maxPending: 1000 },
    }
  }

  const replicas = []
  const everStarted = []
  async function start(at) {
    replicas[at] = await serveProcess(routeFile(ports[at]), WITH_VITALS)
    everStarted.push(replicas[at])
  }
  await start(0)
  await start(1)

  async function run(command, input?) {
    const { code, stdout, stderr } = await replicas[0].run(command, input)
    if (code !== 0) throw new Error(stderr)
    return stdout.trim()
  }
  await Promise.all(
    ['alice --role staff', 'bob --role finance'].map((who) => run(`user add ${who} --password-stdin`, PASSWORD)),
  )
  const [writer, reader] = await Promise.all(
    ['mcp:write', 'mcp:read'].map((scope) => run(`key create --user alice --server work --scope ${scope}`)),
  )

  async function reload(replica) {
    const { file, port } = replica
    const before = timesIn(replica.stderr, 'reload.succeeded')
    writeFileSync(`${file}.new`, stringify(routeFile(port), { aliasDuplicateObjects: false }))
    renameSync(`${file}.new`, file)
    await vi.waitUntil(() => timesIn(replica.stderr, 'reload.succeeded') > before, PATIENCE)
  }

  const installation = {
    origins,
    keys: { writer, reader },
    /** The edition under which both replicas deny the seasonal tool, for as long as they surely do. */
    offSeason: undefined,

    async reload() {
      installation.offSeason = undefined
      edition++
      await Promise.all(replicas.map(reload))
      if (!isInSeason()) installation.offSeason = edition
    },

    starts: () => everStarted.length,
    killReplica: () => replicas[1].stop('SIGKILL'),
    startReplica: () => start(1),
    stopRedis: (signal) => redis.stop(signal),
    async startRedis() {
      redis = await startRedis(DURABLE, redis)
    },

    /** The sockets and children of each replica. */
    handles: () => Promise.all(replicas.map((replica) => vitalsOf(replica, 'SIGUSR2'))),
    heldBytes: () => vitalsOf(replicas[0], 'SIGURG'),

    /** Each key in Redis, with the milliseconds that it has left, or -1. */
    async keysInRedis() {
      const client = new Redis(redis.port, '127.0.0.1', { protocol: 2 })
      const keys = await client.keys('*')
      const lives = await Promise.all(keys.map((key) => client.pttl(key)))
      client.disconnect()
      const named = keys.map((key, at) => [key.slice(store.store.prefix.length), lives[at]])
      return new Map(named.filter(([, life]) => life !== -2))
    },

    /** All that any replica has logged as an error, or has printed outside its log. */
    errors: () =>
      everStarted.flatMap(({ stderr }) =>
        stderr
          .split('\n')
          .slice(0, -1)
          .filter((line) => !/^\{"level":"(info|warn)"/.test(line)),
      ),
  }
  return installation
}
