import { z } from 'zod'
import { flag, integer, readAs, text, withShortForm } from './values.ts'

const redisUrl = readAs('URL', 'Use redis://HOST:PORT or rediss://HOST:PORT.', (value) =>
  /^rediss?:$/.test(URL.parse(value)?.protocol ?? '') ? value : undefined,
)

const nodes = z
  .array(
    readAs('HOST:PORT', 'Write HOST:PORT.', (value) => {
      const [, host, port] = /^\[?(.+?)\]?:(\d{1,5})$/.exec(value) ?? []
      return host === undefined ? undefined : { host, port: Number(port) }
    }),
  )
  .min(1, 'Name at least one node.')

export const store = withShortForm(
  z.string(),
  (url) => ({ url }),
  z.strictObject({
    url: redisUrl.optional().describe('One Redis server.'),
    sentinels: nodes.optional().describe('Redis Sentinel nodes.'),
    name: text.optional().describe('The name under which the sentinels know the master.'),
    sentinelPassword: text.optional().describe("The sentinels' own password."),
    cluster: nodes.optional().describe('Some nodes of a Redis Cluster.'),
    username: text.optional().describe('The Redis user.'),
    password: text.optional().describe("That user's password."),
    db: integer(0).optional().describe('The database number. A cluster has only 0.'),
    tls: flag.prefault(false).describe('Connect over TLS, as `rediss://` does.'),
    ca: text.optional().describe("PEM file of the authorities to trust for Redis, in place of the system's."),
    prefix: z
      .string()
      .regex(/^[\w.:-]*$/, 'Use letters, digits and . : - _')
      .default('gatehouse:')
      .describe('Starts every key, so that several installations can share a Redis.'),
  }),
)
  .optional()
  .describe('A Redis URL, or a map with `url`, `sentinels` or `cluster`. Default: the embedded store in `dataDir`.')

export type RedisOptions = NonNullable<z.output<typeof store>>
