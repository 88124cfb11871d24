import { apiKeyId } from '../../identity/api-keys.ts'
import type { Identity } from '../../identity/identity.ts'
import type { Revocable } from '../../identity/revocable.ts'
import type { User } from '../../identity/user.ts'
import type { Endpoint } from '../../policy/endpoints.ts'
import { digest, safeEqual } from '../../store/secrets.ts'
import type { Grant } from '../grants.ts'
import type { OAuthContext } from '../oauth.ts'
import { covers } from '../resource.ts'
import { callerOf, InvalidCredential, type Lookup } from './caller.ts'

const NO_MEMBERS: ReadonlyMap<string, string[]> = new Map()
const membersIn = ({ members }: Grant) => (members ? new Map(Object.entries(members)) : NO_MEMBERS)

/** Reads a grant or key with its user. Once the user is known from an earlier read, both go to the store together. */
function withItsUser<T extends Revocable>({ users }: Identity, read: () => Promise<T | undefined>) {
  let userId: string | undefined
  return async (): Promise<[T | undefined, User | undefined]> => {
    const [record, user] = await Promise.all([read(), userId === undefined ? undefined : users.get(userId)])
    userId = record?.userId
    return [record, userId === undefined || userId === user?.id ? user : await users.get(userId)]
  }
}

export async function accessTokenLookup(context: OAuthContext, text: string): Promise<Lookup> {
  const { accessTokens, grants } = context.oauth
  const token = await accessTokens.read(text)
  if (!token) throw new InvalidCredential('The access token is not valid')
  const read = withItsUser(context.identity, () => grants.get(token.grantId))

  return async () => {
    const [grant, user] = await read()
    if (!grant || !grants.isActive(grant, user)) throw new InvalidCredential('The access token is expired or revoked')
    const { id: credentialId, clientId, server } = grant
    // By name too: the route file may have given the URL to another server since.
    const opens = (endpoint: Endpoint) => endpoint.audience === server && covers(token.audience, endpoint)
    const expiresAt = Math.min(token.expiresAt, grant.expiresAt)
    // A grant for a server of the name that a hub has now was never shown any member.
    const agreed = grant.flow === 'authorization_code' ? membersIn(grant) : undefined
    const credential = { kind: 'grant', credentialId, clientId, opens, members: agreed, expiresAt } as const
    const caller = callerOf(context, credential, user, token.scopes, context.oauth.issuers.rolesFrom(grant.vouched))
    grants.touch(grant)
    return caller
  }
}

export function apiKeyLookup(context: OAuthContext, text: string): Lookup {
  const { apiKeys } = context.identity
  const [id, hash] = [apiKeyId(text), digest(text)]
  const read = withItsUser(context.identity, () => apiKeys.get(id))

  return async () => {
    const [key, user] = await read()
    if (!key || !safeEqual(hash, key.hash)) throw new InvalidCredential('The API key is not valid')
    if (!apiKeys.isActive(key, user)) throw new InvalidCredential('The API key is expired or revoked')
    const { server, expiresAt = Number.POSITIVE_INFINITY } = key
    const opens = (endpoint: Endpoint) => endpoint.audience === server
    const caller = callerOf(
      context,
      { kind: 'key', credentialId: id, clientId: `key:${id}`, opens, expiresAt },
      user,
      key.scopes,
    )
    apiKeys.touch(key)
    return caller
  }
}
