import { type ClaimSettings, issuerOfProvider, type Provider } from '../config/schema/login.ts'
import { issuerKey } from '../config/trusted.ts'
import type { Runtime } from '../runtime.ts'
import { waysInOf } from '../store/migrations/to-format-2.ts'
import type { Login, User } from './user.ts'

/** The sign-in at a provider, or behind a proxy, that something was made in. */
export interface Via {
  issuer: string
  tag?: string
  /** The provider's own session, hashed. */
  sid?: string
}

/** What a session, code, consent, grant or key rests on. Records of format 1 have none. */
export interface Basis {
  epoch: number
  era: number
  via?: Via
}

/** What a provider says of a user, under the name that the route file now gives it. */
export interface Word {
  source: string
  email: string | undefined
  groups: string[]
}

/** `unanswered` is the provider's fault, and may pass by itself. For the others the user must sign in there again. */
export interface Suspension {
  issuer: string
  source: string
  cause: 'refused' | 'unanswered' | 'lapsed'
}

interface Voucher {
  name: string
  settings: Partial<ClaimSettings & Pick<Provider, 'recheck' | 'recheckGrace' | 'clientId'>>
}

export type Trust = ReturnType<typeof createTrust>

/** Works out what is stored of a user to be worth, under the route file as it is now. Nothing here is ever stored. */
export function createTrust({ config, clock, trustHistory }: Runtime) {
  const providers = Array.from(config.login.providers, ([name, settings]) => ({
    name,
    settings,
    issuer: issuerKey(issuerOfProvider(settings)),
  }))
  const proxy = config.login.trustedHeader && { name: 'header', settings: {} }

  /** By issuer. The name only chooses between two entries for one. */
  function providerOf(issuer: string, { source }: Login): Voucher | undefined {
    if (issuer === 'header') return proxy
    const entries = providers.filter((provider) => provider.issuer === issuerKey(issuer))
    return entries.find(({ name }) => name === source) ?? entries[0]
  }

  const tokenIssuerOf = (issuer: string) => [...config.issuers.values()].find((entry) => entry.issuer === issuer)
  const trustedSince = (era: number, issuer: string) =>
    trustHistory.heldSince(era, ({ ways }) => ways.includes(issuerKey(issuer)))
  const addressIn = ({ email, isUnverified }: Login, { trustEmail }: Voucher['settings']) =>
    (trustEmail ?? !isUnverified) ? email : undefined

  /** A link that was made by an address lasts only as long as the trust in that issuer's addresses. */
  const linkHolds = ({ joinedBy }: Login, { trustEmail }: Voucher['settings']) =>
    joinedBy === undefined || (trustEmail ?? joinedBy === 'verified')

  function meetsClaims(
    { claims, groups, groupsClaim = '' }: Login,
    { requireClaims = new Map() }: Voucher['settings'],
  ) {
    if (!claims) return true
    const given = new Map([...Object.entries(claims), [groupsClaim, groups]])
    return [...requireClaims].every(([name, allowed]) => given.get(name)?.some((value) => allowed.includes(value)))
  }

  /** The provider of a login, if it has been trusted without a break since `era` and would still let the user in. */
  function backerOf(issuer: string, login: Login, era: number): Voucher | undefined {
    const provider = providerOf(issuer, login)
    if (!provider || login.at === undefined || !trustedSince(era, issuer)) return undefined
    return meetsClaims(login, provider.settings) && linkHolds(login, provider.settings) ? provider : undefined
  }

  function wordsOn({ logins = {} }: User): Word[] {
    return Object.entries(logins).flatMap(([issuer, login]) => {
      const backer = backerOf(issuer, login, login.era ?? 0)
      if (!backer) return []
      const { groupsClaim } = backer.settings
      const hasGroups =
        clock.now() < (login.at ?? 0) + config.login.maxAge && (login.groupsClaim ?? groupsClaim) === groupsClaim
      return { source: backer.name, email: addressIn(login, backer.settings), groups: hasGroups ? login.groups : [] }
    })
  }

  const ownAddressOf = ({ email, emailIssuer }: User) => (emailIssuer === undefined ? email : undefined)

  /** Every address that somebody trusted vouches for, the main one first. */
  function addressesOf(user: User): string[] {
    const inTokens = Object.entries(user.logins ?? {}).map(([issuer, login]) => {
      const settings = tokenIssuerOf(issuer)
      return settings && linkHolds(login, settings) ? addressIn(login, settings) : undefined
    })
    const all = [ownAddressOf(user), ...wordsOn(user).map(({ email }) => email), ...inTokens].filter(
      (one) => one !== undefined,
    )
    return all.length < 2 ? all : [...new Set([...all.filter((one) => one === user.email), ...all])]
  }

  function suspensionsOf({ logins = {} }: User): Suspension[] {
    return Object.entries(logins).flatMap(([issuer, login]): Suspension[] => {
      const provider = providerOf(issuer, login)
      const { name: source = login.source, settings: { recheck, recheckGrace = 0, clientId } = {} } = provider ?? {}
      if (provider && !linkHolds(login, provider.settings)) return []
      if (login.refusedAt !== undefined) return [{ issuer, source, cause: 'refused' }]
      if (recheck === undefined || login.at === undefined) return []
      // Those who signed in before `recheck` was turned on have the grace in which to do so again.
      const since = Math.max(login.at, trustHistory.recheckedSince(issuerKey(issuer)) ?? clock.now())
      if (clock.now() < since + recheck + recheckGrace) return []
      return [{ issuer, source, cause: login.askableAs === clientId ? 'unanswered' : 'lapsed' }]
    })
  }

  /** A record of format 1 does not say how it was made. It lasts while its user has some way in from that time. */
  function hasOldWayIn(user: User): boolean {
    // It may have come by the identity that was unlinked.
    if (user.hasUnlinked) return false
    const { logins = {}, oldWays = waysInOf(user) } = user
    return oldWays.some((way) => way === 'own' || (logins[way] && backerOf(way, logins[way], 0)))
  }

  return {
    wordsOn,
    ownAddressOf,
    addressesOf,
    suspensionsOf,
    linkHolds,
    isListed: (issuer: string, login: Login) => (providerOf(issuer, login) ?? tokenIssuerOf(issuer)) !== undefined,

    statusOf: (user: User) => (user.disabled ? 'disabled' : suspensionsOf(user).length > 0 ? 'suspended' : 'active'),

    basisFor: (user: User, via?: Via): Basis => ({ epoch: user.accessEpoch ?? 0, era: trustHistory.era(), via }),

    /** Whether something that was made on this basis still counts. */
    stands(user: User, basis: Basis | undefined): boolean {
      if ((basis?.epoch ?? 0) !== (user.accessEpoch ?? 0)) return false
      if (!basis) return hasOldWayIn(user)
      if (!basis.via) return true
      const login = user.logins?.[basis.via.issuer]
      return (
        login !== undefined && login.tag === basis.via.tag && backerOf(basis.via.issuer, login, basis.era) !== undefined
      )
    },

    /** Why this user may not sign in, by a provider's `issuer` or else by password or mail. */
    barTo(user: User, issuer?: string): 'disabled' | 'untrusted_link' | Suspension | undefined {
      if (user.disabled) return 'disabled'
      const login = issuer === undefined ? undefined : user.logins?.[issuer]
      if (issuer && login && !linkHolds(login, providerOf(issuer, login)?.settings ?? {})) return 'untrusted_link'
      const suspensions = suspensionsOf(user)
      return suspensions.some((one) => one.issuer === issuer) ? undefined : suspensions[0]
    },
  }
}
