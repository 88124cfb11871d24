// What servers, token endpoints, policy services and identity providers say to the gateway.
import fc from 'fast-check'
import { SignJWT } from 'jose'
import { expect } from 'vitest'
import { readingLiberally } from '../../../src/net/token-replies.ts'
import { challengeParameter, scopesIn } from '../../../src/upstream/challenge.ts'
import { startCompany } from '../../support/company.ts'
import { startWithMock } from '../../support/gateway.ts'
import { send, toolCall } from '../../support/mcp.ts'
import { signingKey } from '../../support/oidc.ts'
import { startMockUpstream } from '../../support/upstreams.ts'
import { fuzz, fuzzWith, madeOf, mostly, optional } from './fuzz.ts'

const PARAMETERS = ['scope', 'error', 'resource_metadata', 'error_description', 'realm', 'x_scope', 'x-error']
const prose = madeOf([...' ,="\\', 'read', 'scope=', 'scope="all"', ' error=insufficient_scope', 'a:b'], 5)
const parameter = fc.record({
  name: fc.constantFrom(...PARAMETERS),
  value: fc.oneof(prose, fc.constantFrom('read', 'insufficient_scope', 'https://a.test/m?scope=x')),
  isBare: fc.boolean(),
  isInCapitals: fc.boolean(),
  equals: mostly('=', ' = ', '\t='),
})

/** RFC 9110 §11.2. Servers also leave a URL unquoted. */
function written({ name, value, isBare, isInCapitals, equals }) {
  const quoted = `"${value.replace(/["\\]/g, '\\$&')}"`
  return (isInCapitals ? name.toUpperCase() : name) + equals + (isBare && /^[^\s,"\\]+$/.test(value) ? value : quoted)
}

fuzz(
  "a challenge's parameter is read as it was written, and never from inside another's value",
  fc.tuple(
    fc.uniqueArray(parameter, { selector: ({ name }) => name, maxLength: 4 }),
    fc.constantFrom(', ', ',', ' '),
    fc.constantFrom([], ['Basic charset="UTF-8"'], ['Negotiate YWJj==']),
  ),
  ([parameters, separator, otherChallenges]) => {
    const header = [...otherChallenges, `Bearer ${parameters.map(written).join(separator)}`]
    const given = (name) => parameters.find((one) => one.name === name)?.value || undefined
    for (const name of PARAMETERS) expect(challengeParameter(header, name)).toBe(given(name))
    const scopes = given('scope')?.split(' ')
    expect(scopesIn(header)).toEqual(scopes?.filter((scope) => /^[^"\\]+$/.test(scope)))
    return parameters.length > 1
  },
)

const TOKEN_ENDPOINT = 'https://issuer.test/token'
const ODD = ['', null, true, 5, ['a'], { a: 1 }]
const LIVES = new Map([
  ...[3600, '3600'].map((life) => [life, 3600]),
  ...[0, -1, '', 'soon', 'Infinity', '1e999', null, true, [60], {}].map((life) => [life, undefined]),
])

fuzzWith(
  "a token endpoint's reply becomes a standard one, with a token only if it gave one",
  fc.record({
    status: mostly(200, 201, 302, 304, 400, 401),
    form: fc.constantFrom('json', 'nested', 'form'),
    access_token: mostly('a+b/c= &é', undefined, ...ODD),
    refresh_token: optional(mostly('r', ...ODD)),
    expires_in: optional(fc.constantFrom(...LIVES.keys())),
    token_type: fc.constantFrom('bearer', 'bot', undefined),
    error: mostly(undefined, 'invalid_grant', ...ODD),
  }),
  () =>
    async ({ status, form, error, ...tokens }) => {
      const fields = { ...tokens, error, id_token: 'not wanted' }
      const body = {
        json: JSON.stringify(fields),
        nested: JSON.stringify({ error, authed_user: tokens }),
        form: String(new URLSearchParams(Object.entries(fields).filter(([, value]) => typeof value === 'string'))),
      }[form]
      const endpoint = async () => new Response(status === 304 ? null : body, { status })
      const reply = await readingLiberally(endpoint, TOKEN_ENDPOINT)(TOKEN_ENDPOINT, {})
      const said = JSON.parse((await reply.text()) || '{}')

      const text = (value) => (typeof value === 'string' && value ? value : undefined)
      const access_token = status < 300 ? text(tokens.access_token) : undefined
      const expires_in = form !== 'form' || text(tokens.expires_in) ? LIVES.get(tokens.expires_in) : undefined
      const standard = { access_token, token_type: 'Bearer', expires_in, refresh_token: text(tokens.refresh_token) }
      if (access_token) expect([reply.status, said]).toEqual([200, standard])
      else if (text(error) && status !== 304) expect([reply.status, said]).toEqual([400, { error }])
      else expect([reply.ok, said]).toEqual([status < 300, {}])
      return access_token !== undefined
    },
)

const NEARLY = ['"true"', '1', 'null', '[true]', '{}', 'True', '']

fuzzWith(
  'a call runs only on a clear yes of the policy service, and waits only if that asks for approval',
  fc.record({
    status: mostly(200, 201, 403, 500),
    decision: fc.oneof(mostly('true', 'false'), mostly('true', ...NEARLY)),
    approval: optional(fc.constantFrom('true', 'false', 'false', '"false"', '0', '[]')),
    harmless: fc.constantFrom('', '"reason":{"decision":false},', '"note":"\\"decision\\":true", '),
    flaw: mostly(undefined, 'repeated', 'cut', 'followed', 'listed'),
  }),
  async () => {
    const service = await startMockUpstream()
    // The rule asks for no approval itself. It keeps a repeated call from being held.
    const tools = { get_note: { scope: 'mcp:read', approve: { when: 'false', wait: '0s' } } }
    const gateway = await startWithMock({ tools, check: { url: service.url } })
    const key = await gateway.key()

    return async ({ status, decision, approval, harmless, flaw }) => {
      const whole = `{${harmless}"decision":${decision}${approval ? `,"context":{"approval":${approval}}` : ''}}`
      const body = {
        repeated: `{"d\\u0065cision":false,${whole.slice(1)}`,
        cut: whole.slice(0, -1),
        followed: whole + whole,
        listed: `[${whole}]`,
      }[flaw]
      service.answer = ({ response }) => response.writeHead(status).end(body ?? whole)
      const before = gateway.upstream.requests.length
      const { error, result } = await send(gateway.url, key, toolCall('get_note'))

      const [RUNS, DENIED, HELD, UNCLEAR] = ['runs', -31403, -31428, -31503]
      const onYes = { undefined: RUNS, false: RUNS, true: HELD }[approval]
      const expected = (status === 200 && !flaw && { true: onYes, false: DENIED }[decision]) || UNCLEAR
      expect((error ?? result._meta?.['gatehouse/refusal'])?.code ?? RUNS).toBe(expected)
      expect(gateway.upstream.requests.length - before).toBe(expected === RUNS ? 1 : 0)
      return expected === RUNS
    }
  },
)

const EVENT = 'http://schemas.openid.net/event/backchannel-logout'
/** Whether each of these claims is right, and the claim. Rarely wrong, since a token has many. */
const rightOr = (right, ...wrong) =>
  fc.oneof(
    { weight: 9, arbitrary: fc.constantFrom(...right).map((value) => [true, value]) },
    fc.constantFrom(...wrong).map((value) => [false, value]),
  )

fuzzWith(
  'a logout token is taken only if every claim is right, once, and logs out only the user that it names',
  fc.record({
    aud: rightOr(['gate', ['other', 'gate']], 'other', 'GATE', undefined, [], 5),
    events: rightOr([{ [EVENT]: {} }], undefined, EVENT, [EVENT], { [EVENT]: null }, { [EVENT]: [] }, { other: {} }),
    nonce: rightOr([undefined], 'n', '', null),
    sub: rightOr(['ann', 'ann', 'Ann', '', '__proto__', 'x'.repeat(500), '\ud800'], undefined, null, 5, ['ann']),
    age: rightOr([0, 599, -29], 631, -31, Number.NaN),
    issuerSuffix: rightOr([''], '/', '.other.test'),
    cut: rightOr([0], 3, 400),
  }),
  async () => {
    const { gateway, corp, signIn } = await startCompany()
    await signIn('corp')
    const url = `${gateway.origin}/login/corp/backchannel-logout`
    const post = async (logout_token) => {
      const response = await fetch(url, { method: 'POST', body: new URLSearchParams({ logout_token }) })
      await response.text()
      return response.status
    }
    let tokens = 0

    return async (parts) => {
      const isRight = Object.values(parts).every(([isRightPart]) => isRightPart)
      const values = Object.fromEntries(Object.entries(parts).map(([name, [, value]]) => [name, value]))
      const { age, issuerSuffix, cut, ...claims } = values
      const iat = Number.isNaN(age) ? undefined : Math.floor(gateway.clock.now() / 1000) - age
      const token = await new SignJWT({ ...claims, iat, iss: corp.issuer + issuerSuffix, jti: `token ${tokens++}` })
        .setProtectedHeader({ alg: 'RS256' })
        .sign(await signingKey)
      const sent = token.slice(0, token.length - cut)

      gateway.lines.length = 0
      expect([await post(sent), await post(sent)]).toEqual([isRight ? 200 : 400, 400])
      expect(gateway.events('logout')).toHaveLength(isRight && claims.sub === 'ann' ? 1 : 0)
      return isRight
    }
  },
)
