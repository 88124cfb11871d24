import type { Standing } from '../../identity/roles.ts'
import type { User } from '../../identity/user.ts'
import type { Endpoint } from '../../policy/endpoints.ts'
import type { Access, Allowance } from '../../policy/verdict.ts'
import type { OAuthContext } from '../oauth.ts'

/** Who is behind a credential, and what they may do at this moment. */
export interface Caller extends Access {
  kind: 'grant' | 'key' | 'outside' | 'anonymous' | 'browser'
  credits?: Allowance
  /** The id of the grant or key. */
  credentialId?: string
  /** Whether the credential is meant for this endpoint. */
  opens(endpoint: Endpoint): boolean
  /** The same caller with their roles for this endpoint's server, or nothing if they have none there. */
  at(endpoint: Endpoint): Caller | undefined
  /** On a hub, the members that the user agreed to, each with its scopes. Absent where nobody was asked. */
  members?: ReadonlyMap<string, string[]>
  expiresAt: number
}

export const hasAgreedTo = ({ members }: Caller, { server }: Endpoint) => members?.has(server.name) ?? true

/** Reads a credential's caller from the store. Whatever needs doing only once, such as a signature check, is done. */
export type Lookup = () => Promise<Caller>

/** The message goes into the challenge, so it is plain ASCII without quotes. */
export class InvalidCredential {
  readonly message: string

  constructor(message: string) {
    this.message = message
  }
}

type Identified = Omit<Caller, keyof Access | 'credits' | 'at'> & Pick<Caller, 'clientId'>

/** A credential's scopes are cut to what the user's roles give now, for each server by itself. */
export function callerOf(
  { identity, policy }: OAuthContext,
  credential: Identified,
  user: User | undefined,
  granted: readonly string[] | ReadonlySet<string>,
  lentRoles?: string[],
): Caller {
  const anywhere = user && identity.standingOf(user, undefined, lentRoles)
  if (!user || !anywhere?.roles.length) throw new InvalidCredential('The user is disabled or has no role')
  const [email] = identity.trust.addressesOf(user)
  const who = { id: user.id, name: user.name, email }
  const { kind, credentialId, clientId, opens, members, expiresAt } = credential

  const under = ({ roles, ceiling, rateLimit, credits }: Standing, agreed?: ReadonlySet<string>): Caller => {
    const scopes = policy.scopes.expand(granted)
    for (const scope of scopes) if (!ceiling.has(scope) || agreed?.has(scope) === false) scopes.delete(scope)
    // Spelled out, since a spread that adds keys costs as much as the rest of this function.
    return {
      kind,
      credentialId,
      clientId,
      opens,
      members,
      expiresAt,
      user: who,
      roles,
      ceiling,
      scopes,
      rateLimit,
      credits,
      at,
    }
  }
  const whole = under(anywhere)
  let byServer: Map<string, Caller | undefined> | undefined

  function at({ server: { name } }: Endpoint): Caller | undefined {
    const agreed = members?.get(name)
    if (!agreed && !identity.hasRolesForSomeServers) return whole
    byServer ??= new Map()
    if (!byServer.has(name)) {
      const roles = whole.roles.filter((role) => identity.rolesAt.get(name)?.includes(role))
      byServer.set(
        name,
        roles.length > 0 ? under(identity.standingOfRoles(roles), agreed && policy.scopes.expand(agreed)) : undefined,
      )
    }
    return byServer.get(name)
  }
  return whole
}
