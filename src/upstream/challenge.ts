// What a server asks for in `WWW-Authenticate` (RFC 6750 §3).

/** Each is matched whole, so that words inside a description cannot pass for another. */
const PARAMETER = /(?<![^\s,])([\w-]+)[ \t]*=[ \t]*(?:"((?:[^"\\]|\\.)*)"|([^\s,"]+))/g

/** `name` is in lower case. */
export function challengeParameter(challenge: unknown, name: string): string | undefined {
  for (const [, given, quoted, bare] of String(challenge ?? '').matchAll(PARAMETER)) {
    const value = quoted?.replace(/\\(.)/g, '$1') ?? bare
    if (value && given?.toLowerCase() === name) return value
  }
  return undefined
}

/** They are shown to users and stored, so only what can be a scope is taken. */
export const scopesIn = (challenge: unknown): string[] | undefined =>
  challengeParameter(challenge, 'scope')
    ?.split(' ')
    .filter((scope) => /^[!#-[\]-~]{1,200}$/.test(scope))
    .slice(0, 100)

export const describeScopes = (scopes: string[]) =>
  scopes.length > 0 ? `the scope '${scopes.join(' ')}'` : 'a scope that the server does not name'
