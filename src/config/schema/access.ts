import { z } from 'zod'
import { flag, mapOf, name, rate, scopeName, text, withShortForm } from './values.ts'

const scope = withShortForm(
  z.string(),
  (description) => ({ description }),
  z.strictObject({
    description: text.optional().describe('What the consent page says the scope allows.'),
    includes: z.array(scopeName).default([]).describe('Narrower scopes that come with this one.'),
  }),
)

export const scopes = mapOf(scopeName, scope)
  .prefault({
    'mcp:read': 'Look at your data',
    'mcp:write': { description: 'Create and change things', includes: ['mcp:read'] },
    'mcp:full': { description: 'Everything, including what cannot be undone', includes: ['mcp:write'] },
  })
  .describe('The scopes that rules ask for. Default: `mcp:read`, within `mcp:write`, within `mcp:full`.')

export const role = z.strictObject({
  scopes: z
    .array(scopeName)
    .default([])
    .describe('The scopes that users with this role may use, and give to their clients.'),
  servers: z
    .array(text)
    .min(1, 'Name a server, or remove the key.')
    .optional()
    .describe('Names or globs of the servers where the role counts, through a hub too. Default: everywhere.'),
  members: z
    .array(
      z
        .string()
        .regex(
          /^group:[^:]+:.+$|^[^@\s]+@[^@\s]+$/,
          'Use an address glob such as "*@example.com", or "group:<provider>:<group>".',
        ),
    )
    .default([])
    .describe(
      'Who gets this role automatically: patterns of verified emails, such as `*@example.com`, and `group:<provider>:<group>`.',
    ),
  rateLimit: rate.optional().describe('Calls by each holder, to all of its servers together.'),
  credits: rate.optional().describe("Each holder's allowance for tools with a `cost`, such as `1000/month`."),
  admin: flag.prefault(false).describe('Opens `/admin`.'),
})

export const roles = mapOf(name, role)
  .optional()
  .describe('Plans or teams. Default: `viewer` (`mcp:read`), `member` (`mcp:write`) and `admin` (every scope).')

export type Scope = z.output<typeof scope>
export type Role = z.output<typeof role>
