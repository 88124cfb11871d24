import { isIP } from 'node:net'
import { type ConnectionOptions, checkServerIdentity } from 'node:tls'
import { Cluster, Redis } from 'ioredis'
import { withoutBrackets } from '../base/addresses.ts'
import { SECOND } from '../base/clock.ts'
import { OperatorError } from '../base/operator-error.ts'
import { readBytes } from '../base/text-file.ts'
import type { RedisOptions } from '../config/schema/store.ts'
import { SCRIPTS } from './redis-scripts.ts'

export type OnConnectionChange = (isUp: boolean) => void

const retrySoon = (attempts: number) => Math.min(50 * attempts, 500)

export async function connectToRedis(options: RedisOptions, onChange: OnConnectionChange): Promise<Redis | Cluster> {
  const redis = createClient(options)
  let lastError: unknown
  // Failures surface on the commands that they hit; without a listener ioredis prints each one.
  redis.on('error', (error) => {
    lastError = error
  })

  try {
    await new Promise((resolve, reject) => {
      const giveUp = setTimeout(() => reject(new Error('no answer')), 10 * SECOND)
      redis
        .connect()
        .then(resolve, reject)
        .finally(() => clearTimeout(giveUp))
    })
    let isUp = true
    const report = (isUpNow: boolean) => () => {
      if (isUp !== isUpNow) onChange(isUpNow)
      isUp = isUpNow
    }
    redis.on('reconnecting', report(false))
    redis.on('ready', report(true))
    return redis
  } catch (error) {
    redis.disconnect()
    throw new OperatorError(`Cannot reach Redis: ${((lastError ?? error) as Error).message}`)
  }
}

export function localAddressOf(redis: Redis | Cluster): string | undefined {
  const nodes = redis instanceof Cluster ? redis.nodes() : [redis]
  return nodes.map(({ stream }) => stream?.localAddress).find(Boolean)
}

function tlsOptions({ url = '', tls, ca, cluster = [] }: RedisOptions): ConnectionOptions | undefined {
  if (!tls && !/^rediss:/i.test(url)) return undefined
  const host = withoutBrackets(URL.parse(url)?.hostname ?? '')
  return {
    ca: ca && readBytes(ca),
    // Node sends no name by itself, and a front that serves many databases picks one by it.
    servername: host && !isIP(host) ? host : undefined,
    // A cluster's nodes are dialled by address, and a hosted one has a certificate only for its name.
    checkServerIdentity: (dialled, certificate) =>
      cluster.some((seed) => !checkServerIdentity(seed.host, certificate))
        ? undefined
        : checkServerIdentity(dialled, certificate),
  }
}

function createClient(options: RedisOptions) {
  const { url, sentinels, cluster, name, sentinelPassword, username, password, db, tls } = options
  // A command fails at once or times out, and is never sent twice: a repeat could spend a code or a credit again.
  const failFast = { lazyConnect: true, enableOfflineQueue: false, scripts: SCRIPTS }
  const node = {
    username,
    password,
    db,
    tls: tlsOptions(options),
    commandTimeout: 1.5 * SECOND,
    // Drops a connection that went silent, as one to a vanished master does.
    socketTimeout: 5 * SECOND,
    maxRetriesPerRequest: 0,
    autoResendUnfulfilledCommands: false,
  }
  if (cluster) {
    return new Cluster(cluster, {
      ...failFast,
      // A node is dialled by its first command. Without the queue, all that come before it has answered would fail.
      enableOfflineQueue: true,
      commandTimeoutIncludesOfflineQueue: true,
      redisOptions: node,
      clusterRetryStrategy: retrySoon,
      retryDelayOnFailover: 0,
      slotsRefreshInterval: 5 * SECOND,
    })
  }

  const single = {
    ...failFast,
    ...node,
    retryStrategy: retrySoon,
    reconnectOnError: ({ message }: Error) => message.startsWith('READONLY'),
  }
  if (url) return new Redis(url, single)
  return new Redis({
    ...single,
    sentinels,
    name,
    sentinelPassword,
    sentinelTLS: node.tls,
    enableTLSForSentinelMode: tls,
    sentinelRetryStrategy: retrySoon,
    sentinelCommandTimeout: SECOND,
    failoverDetector: true,
  })
}
