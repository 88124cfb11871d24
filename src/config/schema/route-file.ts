import { z } from 'zod'
import { roles, scopes } from './access.ts'
import { clients, tokens } from './clients.ts'
import { hub } from './hub.ts'
import { issuers } from './issuers.ts'
import { login } from './login.ts'
import { approvals } from './oversight.ts'
import { server } from './server.ts'
import { store } from './store.ts'
import {
  duration,
  durationOrZero,
  httpUrl,
  integer,
  listenAddress,
  mapOf,
  name,
  network,
  oneOrMore,
  secret,
  secureUrl,
  sharedSecret,
  size,
  text,
  withShortForm,
} from './values.ts'

const isOriginAlone = (value: string) => new URL(value).href === `${new URL(value).origin}/`

const replicaUrl = httpUrl
  .refine(isOriginAlone, 'Give the origin alone, such as http://10.1.2.3:8080.')
  .transform((value) => new URL(value).origin)

const publicUrl = secureUrl
  .refine(isOriginAlone, "Give the origin alone, such as https://mcp.example.com. A prefix goes in each server's path.")
  .transform((value) => new URL(value).origin)

const origin = z
  .string()
  .regex(/^(\*|[a-z][a-z\d+.-]*:\/\/[^/\s*]+\/?)$/i, 'Use an origin such as https://app.example.com, or "*".')
  .transform((value) => (/^https?:/i.test(value) && URL.parse(value)?.origin) || value.replace(/\/$/, ''))

const address = withShortForm(z.int(), String, listenAddress)

const branding = z.strictObject({
  name: text.default('Gatehouse').describe('Shown on every page, and to clients.'),
  logo: z
    .string()
    .regex(/\.(svg|png|jpe?g|webp)$/i, 'Name an SVG, PNG, JPEG or WebP file. Pages load nothing from elsewhere.')
    .optional()
    .describe('An SVG, PNG, JPEG or WebP file.'),
})

const limits = z.strictObject({
  body: size.prefault('4MiB').describe('The largest request body, on MCP paths and REST routes.'),
  depth: integer(4, 1000).prefault(128).describe('The deepest nesting of JSON in a request.'),
  list: size.prefault('16MiB').describe('The largest page of a list, which is held in memory to be filtered.'),
  message: size
    .prefault('64MiB')
    .describe(
      'The largest message from a server that is held whole: any over stdio or HTTP+SSE, and all but responses over HTTP.',
    ),
  requestTime: duration.prefault('30s').describe('How long a client may take to send its request.'),
  openRequests: integer(1).prefault(20_000).describe('Requests and streams that one user may hold open on a replica.'),
})

export const routeFile = z.strictObject({
  publicUrl: publicUrl
    .optional()
    .describe(
      'The origin that clients use; every advertised URL is built from it. Default: `http://localhost:<port>`.',
    ),
  listen: address.prefault('8080').describe('Where to listen. A port alone listens on 127.0.0.1 and ::1.'),
  replicaUrl: replicaUrl
    .optional()
    .describe(
      'The URL at which other replicas reach this one. Default: the `listen` address or, for 0.0.0.0 and ::, the local address of the connection to Redis.',
    ),
  tls: z
    .strictObject({
      cert: text.describe('PEM file of the certificate chain.'),
      key: text.describe('PEM file of its key.'),
    })
    .optional()
    .describe('Serve https, where nothing in front does. Renewed files are picked up.'),
  store,
  dataDir: text.default('.gatehouse').describe('Holds the embedded store and its generated secret.'),
  secret: oneOrMore(secret)
    .optional()
    .describe(
      'Encrypts the keys and credentials in the store. 32 or more characters, or a list with the newest first. Required with Redis; otherwise generated.',
    ),
  trustProxy: z
    .array(network)
    .default([])
    .describe('IP addresses or CIDR ranges of your reverse proxies. Only their `X-Forwarded-For` is believed.'),
  allowedOrigins: z.array(origin).default([]).describe('Web origins that may call the MCP paths, or `*` for all.'),
  branding: branding.prefault({}).describe("The operator's name and logo."),
  log: z
    .strictObject({
      level: z.enum(['debug', 'info', 'warn', 'error']).default('info').describe('Does not affect audit lines.'),
    })
    .prefault({})
    .describe('The log, on standard error.'),
  audit: z
    .strictObject({ file: text.optional().describe('Append to this file. Default: standard error.') })
    .prefault({})
    .describe('One JSON line for each decision and security event.'),
  metrics: z
    .strictObject({ listen: address.describe('Serves `/metrics` to anybody who can connect.') })
    .optional()
    .describe('Prometheus metrics, on a listener of their own.'),
  forwardAuth: z
    .strictObject({
      listen: address.describe('Serves `/forward-auth`. Only the ingress should reach it.'),
      secret: sharedSecret.describe('What the ingress sends as `X-Forward-Auth-Secret`.'),
    })
    .optional()
    .describe('Lets an ingress ask Gatehouse about each request, and send the traffic to the server itself.'),
  shutdown: z
    .strictObject({
      delay: durationOrZero.prefault('0s').describe('How long to go on serving after `/ready` turns off.'),
      timeout: duration.prefault('20s').describe('How long running calls then have to finish.'),
    })
    .prefault({})
    .describe('What happens on SIGTERM.'),
  limits: limits.prefault({}).describe('Bounds on what clients and servers may send.'),
  tokens,
  scopes,
  roles,
  login,
  issuers,
  clients,
  approvals,
  lockFile: text
    .optional()
    .describe('The file of pinned tools. Default: beside the route file, such as `gatehouse.lock.json`.'),
  servers: mapOf(name, server).describe('The MCP servers behind the gateway, by name.'),
  hubs: mapOf(name, hub).prefault({}).describe('Several servers behind one URL and one login, by name.'),
})

export type RouteFile = z.output<typeof routeFile>
