import { subscriberOf } from '../../base/addresses.ts'
import type { Browser } from '../../identity/browser.ts'
import { Refusal } from '../../mcp/refusal.ts'
import { type Caller, callerOf, InvalidCredential } from '../../oauth/bearer/caller.ts'
import { asApiKey, type Callers } from '../../oauth/bearer/callers.ts'
import type { Endpoint } from '../../policy/endpoints.ts'
import { type Governed, takesCookie } from '../../policy/verdict.ts'
import type { Services } from '../../services.ts'
import { mac } from '../../store/secrets.ts'
import { queryOf } from '../../web/params.ts'
import type { Arrival } from '../arrival.ts'
import type { Parsed } from '../parsed.ts'
import { compileClientAddress } from './client-address.ts'

export const keyInQuery = (arrival: Arrival, { server }: Endpoint) =>
  server.apiKeyInQuery ? (queryOf(arrival).get('api_key') ?? undefined) : undefined

/** The token or key that a request presents, valid or not. */
export function presentedBy(arrival: Arrival, endpoint: Endpoint): string | undefined {
  const inQuery = keyInQuery(arrival, endpoint)
  return arrival.credential ?? (inQuery === undefined ? undefined : asApiKey(inQuery))
}

function forEndpoint(caller: Caller, endpoint: Endpoint): Caller {
  if (!caller.opens(endpoint)) throw new InvalidCredential('The credential is for another resource')
  const there = caller.at(endpoint)
  if (there) return there
  if (!endpoint.member) throw new InvalidCredential('The user has no role for this server')
  throw new Refusal('not_permitted', 'Permission denied: you have no role for this server.', { detail: 'beyond roles' })
}

/** Who is calling. A credential that fails is refused: it never falls back to being anonymous. */
export interface Admission {
  addressOf(arrival: Arrival): string
  /** The caller, if that needs no waiting. */
  known(arrival: Arrival, endpoint: Endpoint): Caller | undefined
  find(arrival: Arrival, endpoint: Endpoint): Promise<Caller>
  /** For a call that is under way. Work may outlast its token, though not its grant; a subscription may not. */
  findAgain(call: Parsed): Promise<Caller>
  /** Notes a challenge for the authorization server, if the refusal is one. */
  expectStepUp(call: { caller: Caller | undefined; endpoint: Endpoint }, refusal: Refusal): Promise<unknown> | undefined
}

export function createAdmission(services: Services, callers: Callers, browser: Browser): Admission {
  const { runtime, policy, oauth } = services
  const addressOf = compileClientAddress(runtime.config)
  const opens = () => true

  /** Each address is a user of its own, so that sessions, children and limits keep them apart. */
  function anonymousCaller(arrival: Arrival, { server: { anonymous } }: Endpoint): Caller {
    if (!anonymous) throw new Refusal('unauthenticated', 'Authentication is required.')
    const id = `anonymous-${mac(runtime.keyring.macKey(), 'address', subscriberOf(addressOf(arrival))).slice(0, 16)}`
    const scopes = policy.scopes.expand(anonymous)
    const user = { id, name: 'anonymous' }
    return {
      kind: 'anonymous',
      user,
      clientId: 'anonymous',
      roles: [],
      scopes,
      ceiling: scopes,
      opens,
      at: (other) => (other.server.anonymous ? anonymousCaller(arrival, other) : undefined),
      expiresAt: Infinity,
    }
  }

  async function visitingCaller(
    { request: { headers } }: Arrival,
    endpoint: Endpoint,
    target: Governed | undefined,
  ): Promise<Caller | undefined> {
    const visitor = target && takesCookie(endpoint, target) ? await browser.visitor({ headers }) : undefined
    if (!visitor) return undefined
    // For a GET too: a link from another site carries the cookie, and the server may act on it.
    if (!browser.hasCsrfToken({ headers }, visitor))
      throw new Refusal('forbidden_origin', 'The X-CSRF-Token header is missing or wrong.')
    const cookie = { kind: 'browser', clientId: 'browser', opens, expiresAt: visitor.session.expiresAt } as const
    return forEndpoint(callerOf(services, cookie, visitor.user, visitor.ceiling), endpoint)
  }

  return {
    addressOf,

    known(arrival, endpoint) {
      const credential = presentedBy(arrival, endpoint)
      const caller = credential === undefined ? undefined : callers.known(credential)
      return caller && forEndpoint(caller, endpoint)
    },

    async find(arrival, endpoint) {
      const credential = presentedBy(arrival, endpoint)
      if (credential !== undefined) return forEndpoint(await callers.find(credential), endpoint)
      const target = arrival.door.targetOf?.(arrival, endpoint)
      return (await visitingCaller(arrival, endpoint, target)) ?? anonymousCaller(arrival, endpoint)
    },

    async findAgain({ arrival, endpoint, caller, intent: { target, isSubscription } }) {
      if (caller.kind === 'anonymous') return anonymousCaller(arrival, endpoint)
      const credential = presentedBy(arrival, endpoint)
      const lastGoodAt = Math.min(runtime.clock.now(), caller.expiresAt - 1)
      if (credential !== undefined)
        return forEndpoint(
          await (isSubscription ? callers.find(credential) : callers.findEvenIfExpired(credential, lastGoodAt)),
          endpoint,
        )
      const visiting = await visitingCaller(arrival, endpoint, target)
      if (!visiting) throw new Refusal('unauthenticated', 'Authentication is required.')
      return visiting
    },

    expectStepUp({ caller, endpoint: { server, audience, hub, member } }, { reason, details: { scopes = [] } }) {
      if (reason !== 'insufficient_scope' || caller?.kind !== 'grant' || !(server.initialScopes || hub || member))
        return undefined
      return oauth.stepUps.note(caller, audience, scopes).catch(() => {})
    },
  }
}
