import { z } from 'zod'
import { claimSettings } from './login.ts'
import { flag, mapOf, name, oneOrMore, scopeName, secureUrl, text } from './values.ts'

/** Asymmetric only: a public key must never be taken for an HMAC secret. */
export const SIGNATURE_ALGORITHMS = [
  'RS256',
  'RS384',
  'RS512',
  'PS256',
  'PS384',
  'PS512',
  'ES256',
  'ES384',
  'ES512',
  'EdDSA',
  'Ed25519',
]

const issuer = z.strictObject({
  issuer: secureUrl.describe('Exactly as its tokens spell `iss`.'),
  jwksUri: secureUrl.optional().describe("Its keys. Default: from the issuer's metadata."),
  ca: text.optional().describe("PEM file of the authorities to trust for this issuer, in place of the system's."),
  algorithms: z
    .array(z.enum(SIGNATURE_ALGORITHMS))
    .min(1, 'Name one.')
    .optional()
    .describe('Default: every asymmetric one.'),
  accessTokens: flag.prefault(true).describe('Accept its JWT access tokens on MCP paths.'),
  idJag: flag.prefault(false).describe('Accept its ID-JAGs at the token endpoint (enterprise-managed authorization).'),
  audience: oneOrMore(text)
    .optional()
    .describe(
      "More `aud` values to accept besides a server's URL. A token with one of them works at every server in `servers`. For Cognito, give the app client's id.",
    ),
  servers: z.array(name).optional().describe('The servers that it may open. Default: all.'),
  scopeClaim: text.optional().describe('The claim that lists scopes. Default: `scope`, or else `scp`.'),
  scopes: mapOf(text, scopeName)
    .prefault({})
    .describe("Maps the issuer's scope names to Gatehouse's. Default: those of the same name."),
  rolesClaim: text.default('roles').describe('The claim that lists roles. Dots reach into nested claims.'),
  roles: mapOf(text, name).prefault({}).describe("Maps the issuer's role names to Gatehouse's. Others give nothing."),
  defaultRoles: z.array(name).default([]).describe('Roles for everybody that it vouches for.'),
  ...claimSettings,
})

export const issuers = mapOf(name, issuer).prefault({}).describe('Outside authorization servers, by name.')

export type Issuer = z.output<typeof issuer>
