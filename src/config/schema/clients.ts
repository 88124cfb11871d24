import { z } from 'zod'
import {
  duration,
  durationOrZero,
  flag,
  integer,
  mapOf,
  name,
  network,
  rate,
  secureUrl,
  sharedSecret,
  text,
} from './values.ts'

export const tokens = z
  .strictObject({
    accessTtl: duration.prefault('1h').describe('Life of an access token. Some clients refresh five minutes early.'),
    refreshTtl: duration.prefault('30d').describe('Life of a refresh token, counted from the last rotation.'),
    maxAge: duration.optional().describe("A grant's whole life, however often it is refreshed. Default: no limit."),
    keyMaxAge: duration
      .optional()
      .describe('The longest life of an API key, existing ones included. Default: no limit.'),
    codeTtl: duration.prefault('10m').describe('Life of an authorization code.'),
    refreshGrace: durationOrZero
      .prefault('60s')
      .describe(
        'How long a used refresh token can be repeated to get the same new token. A later repeat revokes the grant.',
      ),
  })
  .prefault({})
  .describe('Token lifetimes.')

/** Schemes that run or read something in the browser itself, or that no app can claim. */
const UNSAFE_SCHEME = /^(javascript|vbscript|data|file|filesystem|blob|about|view-source|ftp|wss?|mailto):/i

/** An absolute URI of visible ASCII with no fragment or user info, which every parser reads alike. */
export function isWellFormedRedirect(uri: string): boolean {
  const url = /^[!-~]{1,2000}$/.test(uri) && !/[#\\]/.test(uri) ? URL.parse(uri) : null
  if (!url || UNSAFE_SCHEME.test(uri) || url.username || url.password) return false
  return !/^https?:$/.test(url.protocol) || /^https?:\/\/[^/@]+(\/|$)/i.test(uri)
}

const redirectPattern = z
  .string()
  .refine(
    (pattern) => isWellFormedRedirect(pattern) && !/^[^:]*:(\/\/)?[^/]*\*/.test(pattern),
    'Use a full URI such as https://chat.example.com/oauth/*, with * in the path only.',
  )

/** The CIMD draft's rule for a client id: https, with a path, in the form that a URL parser would leave it. */
export function isDocumentUrl(id: string): boolean {
  const url = id.length <= 1000 ? URL.parse(id) : null
  if (url?.protocol !== 'https:' || url.href !== id) return false
  return url.pathname !== '/' && !url.username && !url.password && !id.includes('#')
}

export const redirectUri = z.string().refine(isWellFormedRedirect, 'Use a full URI, without a fragment.')

export const keySet = z.object({
  keys: z
    .array(z.object({ kty: z.string() }).catchall(z.union([z.string(), z.boolean(), z.number(), z.array(z.string())])))
    .min(1)
    .max(20),
})

const pinnedDocument = z.looseObject({
  client_name: text.describe('Shown on the consent page.'),
  redirect_uris: z.array(redirectUri).min(1, 'Name a URI.').describe('As in the document. The allowlist applies.'),
})

const metadataDocuments = z.strictObject({
  enabled: flag.prefault(true).describe('Turn off where the gateway cannot reach the internet; clients then register.'),
  pinned: mapOf(
    z.string().refine(isDocumentUrl, 'A client id of this kind is an https URL with a path.'),
    pinnedDocument,
  )
    .prefault({})
    .describe('Documents to use in place of fetching, by client id. Their other fields count too.'),
})

const fetching = z.strictObject({
  privateNetworks: z
    .array(network)
    .default([])
    .describe('Private ranges that may be fetched from. Anybody can then make the gateway send a GET there.'),
  ca: text.optional().describe("PEM file of the authorities to trust, in place of the system's."),
})

const staticClient = z.strictObject({
  title: text.optional().describe('What pages call it. Default: its id.'),
  grants: z
    .array(z.enum(['authorization_code', 'refresh_token', 'client_credentials', 'jwt-bearer']))
    .default(['authorization_code'])
    .describe('Of `authorization_code` (which brings `refresh_token`), `client_credentials` and `jwt-bearer`.'),
  redirectUris: z.array(redirectUri).default([]).describe('For `authorization_code`. The allowlist does not apply.'),
  roles: z.array(name).default([]).describe('For `client_credentials`: the roles of its service account.'),
  secret: sharedSecret.optional().describe('Its secret.'),
  publicKey: text.optional().describe('For `private_key_jwt`: a PEM file of its public key.'),
  jwks: z.record(z.string(), z.unknown()).pipe(keySet).optional().describe('For `private_key_jwt`: its key set.'),
  jwksUri: secureUrl.optional().describe('For `private_key_jwt`: where its key set is.'),
})

export type StaticClient = z.output<typeof staticClient>

export const clients = z
  .strictObject({
    redirectUris: z
      .array(redirectPattern)
      .default([])
      .describe('Redirect URIs to allow beside the built-in list. `*` in the path matches anything.'),
    allowAnyHttps: flag.prefault(false).describe('Allow every https redirect URI.'),
    registration: flag.prefault(true).describe('`false` leaves only static and metadata-document clients.'),
    blocked: z
      .array(text)
      .default([])
      .describe('Globs of client ids and redirect URIs to refuse, the built-in ones too. Their grants end.'),
    static: mapOf(name, staticClient)
      .prefault({})
      .describe('Clients and service accounts that need no registration, by id.'),
    advertiseIss: flag
      .prefault(true)
      .describe('Announce in metadata that responses carry `iss`. They carry it either way.'),
    registrationRate: rate
      .prefault('120/minute')
      .describe('Registrations from one address. Hosted clients share addresses.'),
    unusedTtl: duration.prefault('1d').describe('Life of a registration that never leads to a login.'),
    unusedLimit: integer(1).prefault(10_000).describe('Unused registrations to keep. A new one replaces the oldest.'),
    metadataDocuments: metadataDocuments.prefault({}).describe('Clients whose id is the https URL of their metadata.'),
    fetch: fetching.prefault({}).describe("How clients' metadata documents and key sets are fetched."),
  })
  .prefault({})
  .describe('Which MCP clients may connect.')
