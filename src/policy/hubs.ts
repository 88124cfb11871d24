import type { HubConfig } from '../config/config.ts'
import type { Endpoint } from './endpoints.ts'
import { compileHubNames } from './hub-names.ts'
import type { ScopeHierarchy } from './scopes.ts'

type Narrow = (
  whole: Endpoint,
  globs: string[],
  path: string[],
) => Pick<Endpoint, 'rules' | 'rulesFor' | 'usedScopes' | 'firstScopes'>

/** `own` is the hub as a server with no rules. Each member is its real server, reached at the hub's URL. */
export function compileHub(
  hub: HubConfig,
  own: Endpoint,
  servers: Endpoint[],
  scopes: ScopeHierarchy,
  narrow: Narrow,
): Endpoint {
  const wholes = hub.members.flatMap(({ server, tools, prefix }) => {
    const whole = servers.find((one) => one.server.name === server)
    return whole
      ? {
          whole: { ...whole, ...(tools && narrow(whole, tools, ['hubs', hub.name, 'servers', server, 'tools'])) },
          prefix,
        }
      : []
  })
  const union = (key: 'usedScopes' | 'firstScopes') => scopes.known(wholes.flatMap(({ whole }) => whole[key]))
  const firstScopes = hub.initialScopes ?? union('firstScopes')
  const offersStepUp = hub.initialScopes || wholes.some(({ whole }) => whole.server.initialScopes)
  const names = compileHubNames(hub)
  const anonymousScopes = scopes.expand(hub.anonymous ?? [])

  const members = wholes.map(({ whole, prefix }): Endpoint => {
    const anonymous = [...scopes.expand(whole.server.anonymous ?? [])].filter((scope) => anonymousScopes.has(scope))
    const server = {
      ...whole.server,
      initialScopes: hub.initialScopes ?? whole.server.initialScopes,
      anonymous: anonymous.length > 0 ? anonymous : undefined,
      apiKeyInQuery: hub.apiKeyInQuery,
      refusalsAsResults: hub.refusalsAsResults || whole.server.refusalsAsResults,
    }
    const { audience, path, url, serverUrl, issuer } = own
    return { ...whole, server, audience, path, url, serverUrl, issuer, firstScopes, member: { prefix, names } }
  })
  return {
    ...own,
    server: { ...hub, initialScopes: offersStepUp ? firstScopes : undefined },
    usedScopes: union('usedScopes'),
    firstScopes,
    isOverseen: members.some(({ isOverseen }) => isOverseen),
    hub: { members, names, memberTimeout: hub.memberTimeout },
  }
}
