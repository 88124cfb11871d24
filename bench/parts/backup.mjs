// One store goes from the embedded back end to Redis, and back.
import { spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { loadConfig } from '../../build/config/load.js'
import { CLI } from '../support/gatehouse.mjs'
import { NODE } from '../support/peers.mjs'
import { CONTENDER_CORE, folder } from '../support/processes.mjs'
import { startRedis } from '../support/redis.mjs'
import { fixed, printTable } from '../support/report.mjs'
import { seed } from '../support/seed.mjs'

/** Given room, V8 lets garbage pile up. Under this limit, a command that kept what it read would fail. */
const SMALL_HEAP = '--max-old-space-size=64'

/** Memory is the process's own, without the pages of the embedded store's file, which the system may drop. */
async function timed(...args) {
  const startedAt = performance.now()
  const child = spawn('taskset', ['-c', CONTENDER_CORE, NODE, SMALL_HEAP, CLI, ...args], {
    stdio: 'ignore',
  })
  let peakKb = 0
  const sampler = setInterval(() => {
    const [, kb = 0] = /RssAnon:\s+(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, 'utf8')) ?? []
    peakKb = Math.max(peakKb, kb)
  }, 20)
  const [code] = await once(child, 'exit').finally(() => clearInterval(sampler))
  if (code !== 0) throw new Error(`${args.join(' ')} failed`)
  return `${fixed((performance.now() - startedAt) / 1000, 1)} s, ${fixed(peakKb / 1024)} MB`
}

const columns = []
for (const grants of [10_000, 100_000]) {
  const redis = await startRedis()
  const secret = randomBytes(32).toString('hex')
  const places = [{ dataDir: `from-${grants}` }, { store: redis.url }, { dataDir: `to-${grants}` }]
  const [first, second, third] = places.map((place, at) => {
    const routeFile = join(folder, `backup-${grants}-${at}.yaml`)
    writeFileSync(
      routeFile,
      JSON.stringify({ ...place, secret, servers: { notes: { url: 'http://127.0.0.1/never-called' } } }),
    )
    return routeFile
  })
  await seed(loadConfig(first), grants / 10, grants)
  const file = join(folder, 'export')
  const run = (command, routeFile) => timed('store', command, file, '--config', routeFile)
  columns.push([
    ...[
      await run('export', first),
      await run('import', second),
      await run('export', second),
      await run('import', third),
    ],
    `${fixed(statSync(file).size / 2 ** 20)} MB`,
  ])
  await redis.stop()
}
const steps = [
  'Export from the embedded store',
  'Import into Redis',
  'Export from Redis',
  'Import into the embedded store',
  'The file',
]
printTable(
  'Backup',
  ['', '10,000 grants', '100,000 grants'],
  steps.map((step, at) => [step, ...columns.map((column) => column[at])]),
)
