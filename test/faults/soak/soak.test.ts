// Two replicas and a hub of all three transports, under traffic, while one thing after another goes wrong.
// For longer, or with other traffic:  SOAK_MINUTES=10 SOAK_SEED=7 npm run test:faults -- soak
import { setTimeout as pause } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { MINUTE, SECOND } from '../../../src/base/clock.ts'
import { programs } from '../../support/programs.ts'
import { amidCalls, prepareCallers } from './callers.ts'
import { install } from './installation.ts'
import { accountForKeys } from './keys.ts'
import { createLedger, PATIENCE } from './ledger.ts'
import { MEMBERS, startMembers } from './members.ts'

const minutes = Number(process.env.SOAK_MINUTES ?? 0)
const seed = process.env.SOAK_SEED ?? '1'

/** In bytes, however long the run. Code that runs for the first time may keep a little. */
const MOST_GROWTH = 512 * 1024

const WORK = MEMBERS.map((member) => `allowed: ran on ${member}`)
const EVERYTHING = [
  ...WORK,
  ...MEMBERS.map((member) => `approved: ran on ${member}`),
  ...['declined: denied', 'altered: held', 'under-scoped: denied', 'ruled out: denied', 'revoked: unauthenticated'],
]

/** Each step waits until callers have got further, however slow the machine. */
async function roundOfFaults(round, { installation, members, ledger }) {
  const amid = (fault) => amidCalls(`${seed} ${round}`, installation, ledger, fault)

  await installation.reload()
  await ledger.untilMore(['off season: denied', ...WORK])

  members.http.forgetSessions()
  await amid(installation.killReplica)
  await installation.startReplica()
  await ledger.untilMore(WORK)

  await amid(async () => {
    // Within the replicas' leases and the life of their copies of grants, or past both.
    const [signal, outage] = round % 2 ? ['SIGKILL', SECOND / 4] : ['SIGTERM', 6 * SECOND]
    await installation.stopRedis(signal)
    await pause(outage)
    await installation.startRedis()
  })

  await installation.reload()
  await ledger.untilMore(EVERYTHING)
}

test.skipIf(!programs.redis)(
  'no forbidden or doubled call reaches a server, and memory, sockets, children and keys return to their level',
  { timeout: (minutes + 15) * MINUTE },
  async () => {
    const ledger = createLedger()
    const members = await startMembers(ledger)
    const installation = await install(members)
    const atStart = { replicas: await installation.handles(), livingChildren: 0 }
    const startTraffic = await prepareCallers(seed, installation, ledger)
    const keysBefore = await installation.keysInRedis()
    let rounds = 0

    async function underTraffic(duration) {
      const [finish, until] = [startTraffic(), Date.now() + duration]
      do await roundOfFaults(++rounds, { installation, members, ledger })
      while (Date.now() < until)
      await finish()
      expect(ledger.faults).toEqual([])
    }

    async function bytesAtRest() {
      const level = async () => ({ replicas: await installation.handles(), livingChildren: members.stdio.living() })
      await expect.poll(level, { ...PATIENCE, interval: SECOND / 2 }).toEqual(atStart)
      return installation.heldBytes()
    }

    // The first round loads and compiles all that the others use.
    await underTraffic(0)
    const warm = await bytesAtRest()
    const sentWhenWarm = ledger.sent()
    await underTraffic(minutes * MINUTE)
    const last = await bytesAtRest()
    const keys = accountForKeys(keysBefore, await installation.keysInRedis(), ledger, installation.starts())

    const calls = { sent: ledger.sent(), sentWhenWarm, received: ledger.received() }
    const outcomes = Object.fromEntries(Object.entries(ledger.counts).sort())
    if (minutes > 0)
      console.log({ rounds, calls, outcomes, level: atStart.replicas, bytes: { warm, last }, keysLeft: keys.left })

    expect.soft(ledger.faults).toEqual([])
    expect.soft(installation.errors().filter((line) => !line.includes('Lost the connection to Redis'))).toEqual([])
    expect.soft(keys.unaccounted).toEqual([])
    expect.soft(last - warm).toBeLessThan(MOST_GROWTH)
  },
)
