// The time from a process's start until /ready answers 200, against a bare Fastify app.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { startGatehouse } from '../support/gatehouse.mjs'
import { atMost, fixed, printTable } from '../support/report.mjs'
import { ask } from '../support/requests.mjs'
import { interleave, medianOf, ratioOf } from '../support/rounds.mjs'
import { startContender, startUpstream } from '../support/scripts.mjs'

const BARE = 'A bare Fastify app'
const { url } = await startUpstream()

async function untilReady({ origin, startedAt, cpuMicroseconds }) {
  while (!(await fetch(`${origin}/ready`)).ok) await sleep(2)
  return { ms: performance.now() - startedAt, cpuMs: cpuMicroseconds() / 1000 }
}

async function startBare() {
  const app = await startContender('bare-fastify')
  return untilReady(app).finally(app.stop)
}

/** The first call is timed too, since work that start-up puts off lands there. */
async function restartJob(options) {
  const { start, stop, tokens } = await startGatehouse({ url }, { grants: 1000, ...options })
  await stop()
  return async () => {
    const gateway = await start()
    const ready = await untilReady(gateway)
    assert((await ask(gateway, tokens[0])).result)
    const firstCallMs = performance.now() - gateway.startedAt - ready.ms
    await gateway.stop()
    return { ...ready, firstCallMs }
  }
}

const jobs = {
  [BARE]: startBare,
  'Gatehouse on Redis': await restartJob(),
  'Gatehouse on the embedded store': await restartJob({ isEmbedded: true }),
}
const results = await interleave(jobs, { warmUps: 1 })

const rows = Object.entries(results).map(([name, rounds]) => [
  name,
  ...['ms', 'cpuMs'].map((field) => fixed(medianOf(rounds, field))),
  ...(name === BARE
    ? ['', '', '']
    : [fixed(medianOf(rounds, 'firstCallMs')), ...atMost(ratioOf(rounds, results[BARE], 'ms'), 1.5)]),
])
printTable('Ready', ['', 'ms', 'CPU ms', 'First call, ms', 'Ratio', 'Target'], rows)
