import { z } from 'zod'
import { authorizeParams } from './login.ts'
import { headerName, headerValue, httpUrl, scopeName, secureUrl, text } from './values.ts'

const variable = z.string().regex(/^[A-Za-z_]\w*$/, 'Use the name of an environment variable.')

const baseUrl = z.strictObject({
  allow: z
    .array(z.string().regex(/^https?:\/\/[^\s/?#@]+(\/[^\s?#]*)?$/, 'Use a URL such as https://*.example.com/api/*.'))
    .min(1, 'Name a URL.')
    .describe('What users may enter. `*` matches within the host or within the path.'),
  header: headerName.default('x-base-url').describe('Where an HTTP server gets it.'),
  env: variable.default('BASE_URL').describe('Where a stdio server gets it.'),
})

export const forApiKey = {
  label: text.optional().describe('For `apiKey`: what pages call the key.'),
  env: variable.optional().describe('For `apiKey`: the variable in which a stdio server gets it.'),
  shared: headerValue.optional().describe('For `apiKey`: the key for users who have entered none.'),
  baseUrl: baseUrl
    .optional()
    .describe('For `apiKey`: lets users give the address of their own instance. Gatehouse never fetches it.'),
}

export const forOAuth = {
  issuer: secureUrl.optional().describe("The server's authorization server. Default: discovered from the server."),
  resource: z
    .union([httpUrl, z.literal(false)], 'Use an http:// or https:// URL, or false.')
    .optional()
    .describe('What the server calls itself in its metadata, if that is not its `url`. `false` sends no `resource`.'),
  clientId: text.optional().describe('Default, for `oauth`: Gatehouse registers itself.'),
  clientSecret: text.optional().describe('Goes with `clientId`.'),
  tokenAuth: z
    .enum(['post', 'basic'])
    .optional()
    .describe('How to send the secret. Default: `basic`, unless only `post` is offered.'),
  scopes: z
    .array(scopeName)
    .optional()
    .describe(
      "The scopes to ask for. Default: those in the server's challenge or metadata, and for `oauth` also `offline_access` if it is offered.",
    ),
  tokenUrl: secureUrl
    .optional()
    .describe('The token endpoint, where metadata is missing or wrong. Nothing is then discovered.'),
}

export const forLogin = {
  authorizeUrl: secureUrl.optional().describe('For `oauth`: the sign-in page. Goes with `tokenUrl` and `clientId`.'),
  authorizeParams,
}

export const credentials = z.strictObject({
  type: z
    .enum(['apiKey', 'oauth', 'clientCredentials'])
    .describe("Each user's own key, each user's own login, or one machine token."),
  header: headerName.default('authorization').describe('Where an HTTP server gets the credential.'),
  prefix: headerValue
    .optional()
    .describe(
      'Text to put before the credential in that header. Default: `Bearer ` for `authorization`, otherwise none.',
    ),
  ...forApiKey,
  ...forOAuth,
  ...forLogin,
})

export type CredentialSettings = z.output<typeof credentials>
