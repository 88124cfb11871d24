import { randomBytes } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { loadConfig } from '../../build/config/load.js'
import { NODE } from './peers.mjs'
import { CONTENDER_CORE, folder, freePort, launch } from './processes.mjs'
import { startRedis } from './redis.mjs'
import { seed } from './seed.mjs'

export const CLI = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))
const FLAGS = process.env.BENCH_NODE_FLAGS?.split(' ').filter(Boolean) ?? []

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

/** Writes a replica's route file, with ports and an audit log of its own. */
async function prepareReplica(routeFile) {
  const port = await freePort()
  const file = join(folder, `${port}.yaml`)
  const own = {
    listen: `127.0.0.1:${port}`,
    audit: { file: `audit-${port}.jsonl` },
    metrics: { listen: `127.0.0.1:${await freePort()}` },
  }
  const { publicUrl = `http://127.0.0.1:${port}` } = routeFile
  writeFileSync(file, JSON.stringify({ ...routeFile, ...own, publicUrl }))
  const start = () => launch(CONTENDER_CORE, port, [NODE, ...FLAGS, CLI, 'serve', '--config', file])
  return { file, publicUrl, start }
}

/**
 * Gatehouse as deployed: its own Redis, audit to a file, metrics on. Each active token has a user and a grant of its own.
 * `server` is the route file's entry for the server at /mcp, and `more` may change the whole file.
 */
export async function startGatehouse(
  server,
  { rules = 200, tokens = 1, grants = 10_000, isEmbedded = false, more = (routeFile) => routeFile } = {},
) {
  const redis = isEmbedded ? undefined : await startRedis()
  const routeFile = more({
    ...(redis ? { store: redis.url } : { dataDir: `data-${randomBytes(8).toString('hex')}` }),
    secret: randomBytes(32).toString('hex'),
    log: { level: 'warn' },
    servers: { notes: { path: '/mcp', tools: rulesOf(rules), ...server } },
  })
  const { file, publicUrl, start } = await prepareReplica(routeFile)
  const credentials = await seed(loadConfig(file), tokens, grants)
  const startReplica = async () => (await prepareReplica({ ...routeFile, publicUrl })).start()
  return { ...(await start()), ...credentials, redis, start, startReplica }
}
