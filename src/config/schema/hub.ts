import { z } from 'zod'
import { server } from './server.ts'
import { duration, mapOf, name, text, withShortForm } from './values.ts'

const member = z.preprocess(
  (value) => value ?? {},
  z.strictObject({
    prefix: z
      .string()
      .regex(/^[\w.-]{0,64}$/, 'Use letters, digits and . - _')
      .optional()
      .describe('Names become `<prefix>__<name>`. Default: the name of the server. One member may have `""`.'),
    tools: z.array(text).optional().describe('Globs of the tools to offer. Default: all that the rules allow.'),
    rename: mapOf(text, z.string().regex(/^[\w.-]{1,128}$/, 'Use up to 128 letters, digits and . - _'))
      .prefault({})
      .describe("A tool's own name, to the name that follows the prefix."),
  }),
)

const { path, initialScopes, authorizationServer, anonymous, apiKeyInQuery, refusalsAsResults } = server.shape

export const hub = z.strictObject({
  servers: withShortForm(
    z.array(name),
    (names) => Object.fromEntries(names.map((one) => [one, {}])),
    mapOf(name, member),
  ).describe('The members: a list of servers, or a map with settings for each.'),
  path,
  title: text.optional().describe('What pages call the hub. Default: its name.'),
  memberTimeout: duration.prefault('5s').describe('How long a handshake or a list waits for one member.'),
  initialScopes: initialScopes.describe(
    'The scopes that clients ask for at first. They ask for more when a call needs it. Default: all that the members ask for.',
  ),
  authorizationServer,
  anonymous: anonymous.describe('Scopes for callers who bring no credential, as far as each member gives them too.'),
  apiKeyInQuery,
  refusalsAsResults,
})

export type HubEntry = z.output<typeof hub>
