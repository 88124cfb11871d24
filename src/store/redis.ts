import type { Clock } from '../base/clock.ts'
import { gatherWrites } from '../base/gather-writes.ts'
import type { RedisOptions } from '../config/schema/store.ts'
import { connectToRedis, localAddressOf, type OnConnectionChange } from './redis-connection.ts'
import { scanRedis } from './redis-scan.ts'
import type { SCRIPTS } from './redis-scripts.ts'
import { StoreUnavailable, type WholeStore } from './store.ts'

type Script = keyof typeof SCRIPTS
type Argument = string | number

interface Read {
  key: string
  resolve(value: string | undefined): void
  reject(error: unknown): void
}

function unavailable(error: unknown): never {
  throw new StoreUnavailable(error)
}

export async function openRedisStore(
  options: RedisOptions,
  clock: Clock,
  onChange: OnConnectionChange = () => {},
): Promise<WholeStore> {
  const redis = await connectToRedis(options, onChange)
  const scripts = redis as unknown as Record<Script, <Result>(...args: Argument[]) => Promise<Result>>

  const entry = (key: string) => options.prefix + key
  const sets = (index: string) => [`${options.prefix}{${index}}:members`, `${options.prefix}{${index}}:expiries`]
  // A cluster that is away would queue the command, and with it every call of the outage.
  const send = <Result>(command: () => Promise<Result>) =>
    (redis.status === 'ready' ? command() : Promise.reject(new Error('there is no connection'))).catch(unavailable)
  const run = <Result>(script: Script, keys: string[], ...args: Argument[]) =>
    send(() => {
      // One script for many keys would be cheaper still, but services that shard behind one address refuse it.
      if ('stream' in redis) gatherWrites(redis.stream)
      return scripts[script]<Result>(...keys, clock.now(), ...args)
    })

  function liveValue(stored: string | null) {
    if (stored === null) return undefined
    const bar = stored.indexOf('|')
    return bar > 0 && Number(stored.slice(0, bar)) <= clock.now() ? undefined : stored.slice(bar + 1)
  }

  let reads: Read[] = []

  /** The reads of one turn of the event loop go as one command. */
  function getWithOthers(key: string): Promise<string | undefined> {
    return new Promise((resolve, reject) => {
      if (reads.push({ key: entry(key), resolve, reject }) === 1) process.nextTick(sendReads)
    })
  }

  function sendReads() {
    const batch = reads
    reads = []
    send(() => redis.mget(batch.map(({ key }) => key))).then(
      (values) => {
        for (const [at, { resolve }] of batch.entries()) resolve(liveValue(values[at] ?? null))
      },
      (error) => {
        for (const { reject } of batch) reject(error)
      },
    )
  }

  return {
    localAddress: localAddressOf(redis),
    // A cluster cannot read keys of different slots in one command.
    get: options.cluster ? (key) => send(() => redis.get(entry(key))).then(liveValue) : getWithOthers,

    take: (key) => run<string | null>('takeEntry', [entry(key)]).then((value) => value ?? undefined),

    async put(key, value, expiresAt) {
      await run('putEntry', [entry(key)], value, expiresAt ?? '')
    },

    async swap(key, expected, next, expiresAt) {
      const expectation = expected === undefined ? [] : [expected]
      return (await run('swapEntry', [entry(key)], next, expiresAt ?? '', ...expectation)) === 1
    },

    async increment(key, amount, limit, expiryIfNew) {
      type Reply = [accepted: number, value: number, expiresAt: string]
      const [accepted, value, expiresAt] = await run<Reply>('incrementEntry', [entry(key)], amount, limit, expiryIfNew)
      return { accepted: accepted === 1, value, expiresAt: Number(expiresAt) }
    },

    async addToIndex(index, member, expiresAt) {
      await run('addMember', sets(index), member, expiresAt ?? '')
    },

    async removeFromIndex(index, member) {
      await run('removeMember', sets(index), member)
    },

    readIndex: (index, limit, before) => run('readMembers', sets(index), limit, before ? `(${before}` : '+'),

    async *scan(prefix = '') {
      try {
        yield* scanRedis(redis, options.prefix, prefix, clock)
      } catch (error) {
        unavailable(error)
      }
    },

    async close() {
      await redis.quit().catch(() => {})
      redis.disconnect()
    },
  }
}
