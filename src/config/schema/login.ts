import { z } from 'zod'
import {
  duration,
  flag,
  headerName,
  mapOf,
  name,
  network,
  oneOrMore,
  rate,
  readAs,
  scalar,
  scopeName,
  secureUrl,
  sharedSecret,
  text,
  withShortForm,
} from './values.ts'

const password = withShortForm(
  z.boolean(),
  (enabled) => ({ enabled }),
  z.strictObject({
    enabled: flag
      .prefault(true)
      .describe('Whether people can sign in with a password. `password: false` is short for turning it off.'),
    signup: flag
      .prefault(false)
      .describe('Let anybody with a mailbox make an account. It gets roles only by `members`.'),
    attemptsPerAccount: rate.prefault('10/15m').describe('Failed sign-ins for one user name.'),
    attemptsPerAddress: rate.prefault('30/15m').describe('Failed sign-ins from one network address.'),
  }),
)

const mail = z.strictObject({
  smtp: readAs('URL', 'Use smtp://USER:PASSWORD@HOST:587 or smtps://USER:PASSWORD@HOST.', (value) =>
    /^smtps?:$/.test(URL.parse(value)?.protocol ?? '') ? value : undefined,
  ).describe('The mail server. Except on loopback, `smtp://` must offer STARTTLS unless `?requireTLS=false` follows.'),
  from: z
    .string()
    .regex(/^[^\r\n]+@[^\r\n]+$/, 'Use an email address.')
    .describe('The sender.'),
  rateLimit: rate.prefault('60/15m').describe('Mails that one network address may ask for.'),
})

export const claimSettings = {
  groupsClaim: text.default('groups').describe('The claim that lists groups. Dots reach into nested claims.'),
  subjectClaim: text
    .optional()
    .describe(
      "The claim that holds the permanent id of a user. Default: `sub`; `oid` for Entra; `uid` in Okta's access tokens.",
    ),
  requireClaims: mapOf(text, oneOrMore(text))
    .prefault({})
    .describe('Claims that must have one of these values, such as `hd: example.com`.'),
  trustEmail: flag
    .optional()
    .describe('`true` counts every email as verified, and `false` none. Default: as `email_verified` says.'),
}

export const openIdOnly = {
  issuer: secureUrl.optional().describe('The OpenID issuer, exactly as its metadata spells it.'),
  scopes: z.array(scopeName).default(['openid', 'email', 'profile']).describe('What to ask the provider for.'),
  ca: text.optional().describe("PEM file of the authorities to trust for this provider, in place of the system's."),
  tokenAuth: z
    .enum(['post', 'basic'])
    .optional()
    .describe('How to send the secret. Default: `basic`, unless the provider offers only `post`.'),
  ...claimSettings,
}

const OWN_PARAMETERS =
  'client_id redirect_uri response_type response_mode scope state nonce code_challenge code_challenge_method max_age'.split(
    ' ',
  )

export const authorizeParams = mapOf(
  text.refine((key) => !OWN_PARAMETERS.includes(key), 'Gatehouse sets this parameter. Remove it.'),
  scalar,
)
  .prefault({})
  .describe('More parameters for the sign-in request. An empty value leaves that parameter out.')

const provider = z.strictObject({
  type: z.enum(['oidc', 'github']).default('oidc').describe('The kind of provider.'),
  title: text.optional().describe('What the button calls it. Default: its name.'),
  clientId: text.describe('From the provider. The redirect URI is `<publicUrl>/login/<name>/callback`.'),
  clientSecret: text.optional().describe('From the provider. Leave it out for a public client.'),
  url: secureUrl.optional().describe('For `github`: a GitHub Enterprise host. Default: github.com.'),
  recheck: duration
    .optional()
    .describe('Ask the provider again about each user this often, and end the access of those it refuses.'),
  recheckGrace: duration
    .prefault('24h')
    .describe('How long a user keeps access while the provider does not answer a recheck that is due.'),
  authorizeParams,
  ...openIdOnly,
})

const trustedHeader = z.strictObject({
  peers: z.array(network).min(1, 'Name the proxy.').describe('The addresses that the proxy connects from.'),
  secret: sharedSecret.describe('What the proxy sends to prove itself.'),
  secretHeader: headerName.default('x-proxy-secret').describe('Where it sends that.'),
  userHeader: headerName.default('x-forwarded-user').describe('The header that holds the permanent id of a user.'),
  emailHeader: headerName.optional().describe('The header that holds an email which the proxy has verified.'),
  groupsHeader: headerName.optional().describe('Holds groups, between commas. Roles name them `group:header:<group>`.'),
})

export const login = z
  .strictObject({
    password: password.prefault({}).describe('Sign-in by user name and password.'),
    magicLink: mail.optional().describe('Sign-in by a link sent by mail.'),
    mail: mail.optional().describe('Mail for password resets and sign-up. Default: that of `magicLink`.'),
    providers: mapOf(name, provider).prefault({}).describe('OpenID providers and GitHub, by name.'),
    trustedHeader: trustedHeader.optional().describe('Sign-in by an authenticating proxy.'),
    maxAge: duration
      .prefault('30d')
      .describe('How long a browser stays signed in, and how long the groups from a sign-in count.'),
  })
  .prefault({})
  .describe('How people sign in.')

export type Provider = z.output<typeof provider>
export type MailSettings = z.output<typeof mail>
export type ClaimSettings = Pick<Provider, keyof typeof claimSettings>

export const issuerOfProvider = ({ type, issuer = '', url = 'https://github.com' }: Provider) =>
  type === 'github' ? `${new URL(url).origin}/login/oauth` : issuer
