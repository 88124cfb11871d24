import { z } from 'zod'
import { credentials } from './credentials.ts'
import { check, redact } from './oversight.ts'
import { DENY, httpRules, promptRules, rules, toolRules } from './rules.ts'
import {
  duration,
  flag,
  headerName,
  headerValue,
  httpUrl,
  integer,
  mapOf,
  name,
  rate,
  scalar,
  scopeName,
  secret,
  text,
} from './values.ts'

const path = z
  .string()
  .regex(/^\/$|^(\/[\w~-][\w.~-]*)+\/?$/, 'Use a path such as /mcp or /notes/mcp, with no query.')
  .transform((value) => value.replace(/(?<=.)\/$/, ''))

export const overHttp = {
  url: httpUrl.optional().describe('Where the server listens. Give this or `command`.'),
  transport: z
    .enum(['http', 'sse'])
    .default('http')
    .describe('`http` is Streamable HTTP; `sse` is the older HTTP+SSE, with `url` naming its event stream.'),
  headers: mapOf(headerName, headerValue)
    .prefault({})
    .describe('Headers for every request, such as one credential for everybody. `host` overrides the Host header.'),
  ca: text.optional().describe("PEM file of the authorities to trust for this server, in place of the system's."),
  cert: text.optional().describe('PEM file of a client certificate to show this server. Goes with `key`.'),
  key: text.optional().describe("PEM file of that certificate's key."),
  proxy: flag
    .optional()
    .describe(
      'Whether to reach this server through `HTTPS_PROXY` or `HTTP_PROXY`. Default: yes, except for private addresses, local names and `NO_PROXY`.',
    ),
  http: httpRules.describe("Rules for the server's REST side, as `GET /v1/notes/*`. What no rule names is refused."),
  httpPath: path.optional().describe('Where clients reach the REST side. Default: `/<name>`.'),
  httpUrl: httpUrl.optional().describe('Where the REST side is. Default: the origin of `url`.'),
  gatewayToken: z
    .strictObject({
      format: z
        .enum(['hmac', 'jwt'])
        .default('hmac')
        .describe("`jwt` also carries the user's email, scopes and client."),
      secret: secret.optional().describe("Signs this server's tokens. Default: derived for this server alone."),
    })
    .prefault({})
    .describe('The proof, sent with each request, that it came through the gateway.'),
}

export const overStdio = {
  command: z
    .array(scalar, 'Use a list, such as [npx, -y, some-server]. No shell reads it.')
    .refine(([program]) => program, 'Name the program to run.')
    .optional()
    .describe('A stdio server: the program and its arguments.'),
  env: mapOf(z.string().regex(/^[^=\0]+$/, 'A variable name holds no "=".'), scalar)
    .prefault({})
    .describe('Variables for the child, beside `PATH`, `HOME` and a few others that programs need.'),
  cwd: text.default('.').describe("The child's working folder."),
  uid: integer(0)
    .optional()
    .describe(
      "Run the server's process as this user id. The gateway must run as root, and its files must be unreadable to that user.",
    ),
  gid: integer(0).optional().describe('Run the child in this group. Default: the same number as `uid`.'),
  share: flag.prefault(false).describe('One child for everybody, for a server that keeps nothing about its client.'),
  maxChildren: integer(1).prefault(32).describe('The most processes of this server that run at once on each replica.'),
  maxChildrenPerUser: integer(1)
    .prefault(8)
    .describe(
      'The most processes for one user. A new one replaces the one that has been idle longest; if none is idle, the request gets 429.',
    ),
  idleTimeout: duration
    .prefault('15m')
    .describe('End a child with no open request or stream after this long. Its session gets a new one when needed.'),
  logStderr: flag.prefault(false).describe("Copy the child's standard error to the log. It may hold tool arguments."),
}

export const server = z.strictObject({
  path: path.optional().describe('Where clients connect. Default: `/<name>/mcp`. `/` is the bare origin.'),
  title: text.optional().describe('What pages call the server. Default: its name.'),
  default: scopeName.default(DENY).describe('The scope for any tool, prompt or resource that no rule names.'),
  tools: toolRules.describe('Tool name or glob, to a scope or `deny`. An exact name wins, then globs in file order.'),
  prompts: promptRules.describe('The same for prompts.'),
  resources: rules.describe('The same for resource URIs.'),
  methods: mapOf(text, scopeName)
    .prefault({})
    .describe('JSON-RPC methods that Gatehouse does not know, each with the scope that lets it through.'),
  toolsets: mapOf(name, z.array(text))
    .prefault({})
    .describe('Named lists of tool globs, each served alone at `<path>/<name>`.'),
  initialScopes: z
    .array(scopeName)
    .min(1, 'Name a scope, or remove the key.')
    .optional()
    .describe(
      'The scopes that clients ask for at first. They ask for more when a call needs it. Default: every scope that the rules use.',
    ),
  authorizationServer: name.optional().describe('One of `issuers`, for clients to log in at in place of Gatehouse.'),
  anonymous: z
    .array(scopeName)
    .min(1, 'Name a scope, or remove the key.')
    .optional()
    .describe('Scopes for callers who bring no credential.'),
  anonymousRateLimit: rate.prefault('120/minute').describe('Requests from one address without a credential.'),
  apiKeyInQuery: flag
    .prefault(false)
    .describe('Accept `?api_key=`, for clients that cannot set a header. URLs end up in logs.'),
  rateLimit: rate.optional().describe('Calls by one user to this server.'),
  credentials: credentials
    .optional()
    .describe(
      'An API key or OAuth login of each user for this server, or one OAuth machine token. For a fixed key, use `headers` or `env`.',
    ),
  clientRoots: flag
    .optional()
    .describe(
      'Let clients tell the server their roots, or folders. Default: `false` with `command`, `true` with `url`.',
    ),
  refusalsAsResults: flag
    .prefault(false)
    .describe('Answer a refused `tools/call` with an `isError` result, whose text reaches the model.'),
  pin: flag.prefault(false).describe('Hide and refuse tools that differ from the lock file. See `gatehouse pin`.'),
  check,
  redact,
  forwardAuthScope: scopeName
    .optional()
    .describe('For forward auth without the body: one scope that opens the whole server, in place of rules.'),
  timeout: duration
    .prefault('5m')
    .describe(
      'How long a call may wait at each stage: for its checks, for the answer to start, for more of a JSON answer, or for the client to read (at least a minute).',
    ),
  streamTimeout: duration
    .prefault('1h')
    .describe("How long the server may stay silent in a call's event stream. Subscriptions have no limit."),
  ...overHttp,
  ...overStdio,
})
