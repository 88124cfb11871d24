import { MINUTE } from '../../base/clock.ts'
import { Literals } from '../../base/literals.ts'
import { isSecretName, looksHarmless, looksSecret } from '../../base/looks-secret.ts'
import type { ServerConfig } from '../../config/config.ts'
import type { FindSecrets, Span } from '../../mcp/redactor.ts'
import type { Runtime } from '../../runtime.ts'
import { gatewaySecretOf } from '../gateway-token.ts'
import type { Credential } from '../upstream.ts'
import type { Credentials } from './credentials.ts'
import { otherSecretsIn } from './vault.ts'

/** Users choose their own keys. A shorter one of somebody else's could be any word, and blank it out for everybody. */
const SHORTEST_OF_OTHERS = 16
const READ_EVERY = MINUTE
/** A server may echo a credential for a while after it has been replaced. */
const KEPT_FOR = 60 * MINUTE

/** A setting such as TOKEN_FORMAT or USE_AUTH has a secret's name, and its value is in every message. */
const PROTOCOL_WORDS = 'jsonrpc method params result error code message data content text type name true false null'

/** The value, and the parts of it that a server might print alone. */
function formsOf(value: string): string[] {
  const [, scheme = '', token = ''] = /^(\w+) +(\S+)$/.exec(value) ?? []
  const login = /^basic$/i.test(scheme) ? Buffer.from(token, 'base64').toString() : ''
  const [, user = '', password = ''] = /^([^:]*):?(.*)$/s.exec(login) ?? []
  // Some services take their key as the user name.
  const keyAsUser = password.length < 4 || looksSecret(user) ? user : ''
  const parameter = /^\w+="?([^"=]+)"?$/.exec(token)?.[1] ?? ''
  const inUrl = /:\/\/[^/@:]*:([^/@]+)@/.exec(value)?.[1] ?? ''
  return [value, token, password, keyAsUser, parameter, inUrl].filter(
    (form) => !PROTOCOL_WORDS.includes(form.toLowerCase()),
  )
}

/** Headers and variables are where secrets belong, so there a value counts unless it is plainly none. */
function configuredFor(server: ServerConfig): string[] {
  const { headers, env, command = [], url, httpUrl, credentials } = server
  const addresses = [url, httpUrl].flatMap((one) => URL.parse(one ?? '') ?? [])
  // Both as a query's values are meant and as they are sent.
  const queries = addresses.flatMap(({ search }) => [search, search.replace(/[%+]/g, encodeURIComponent)])
  const settings = [...headers, ...env, ...queries.flatMap((query) => [...new URLSearchParams(query)])]
  const words = command.map((word, at): [string, string] => {
    const [, name, value = word] = /^([\w-]+)(?:=|: +)(.*)$/s.exec(word) ?? []
    return [name ?? (command[at - 1]?.startsWith('-') ? (command[at - 1] ?? '') : ''), value]
  })
  return [
    ...settings
      .filter(([name, value]) => name.toLowerCase() !== 'host' && (isSecretName(name) || !looksHarmless(value)))
      .map(([, value]) => value),
    ...words.filter(([name, value]) => isSecretName(name) || looksSecret(value)).map(([, value]) => value),
    ...addresses.flatMap(({ pathname }) => pathname.split('/').filter(looksSecret)),
    ...[credentials?.shared, credentials?.clientSecret].filter((one) => one !== undefined),
  ].flatMap(formsOf)
}

interface Known {
  literals: Literals
  /** Users' and machine credentials, each with when it was last seen. */
  seen: Map<string, number>
  readAt: number
  reading?: Promise<void>
}

export type ServerSecrets = ReturnType<typeof createServerSecrets>

/** What `redact` removes for each server: its credentials in the route file and in the vault, and the operator's patterns. */
export function createServerSecrets(runtime: Runtime, { vault, registeredSecrets }: Credentials) {
  const { clock } = runtime
  const byServer = new Map<string, Known>()

  function literalsOf(server: ServerConfig, seen: Known['seen']): Literals {
    const literals = new Literals()
    for (const secret of [...configuredFor(server), gatewaySecretOf(server, runtime), ...seen.keys()])
      literals.add(secret)
    return literals
  }

  function knownFor(server: ServerConfig): Known {
    const known = byServer.get(server.name) ?? { literals: literalsOf(server, new Map()), seen: new Map(), readAt: 0 }
    byServer.set(server.name, known)
    return known
  }

  function learn(known: Known, secrets: string[]) {
    for (const secret of secrets.filter(({ length }) => length >= SHORTEST_OF_OTHERS)) {
      if (!known.seen.has(secret)) known.literals.add(secret)
      known.seen.set(secret, clock.now())
    }
  }

  async function learnRegistered({ credentials }: ServerConfig, known: Known) {
    if (credentials?.type === 'oauth') learn(known, await registeredSecrets())
  }

  async function read(server: ServerConfig, known: Known) {
    const now = clock.now()
    for await (const secret of vault.ofServer(server.name)) learn(known, [secret.value, ...otherSecretsIn(secret)])
    await learnRegistered(server, known)
    for (const [secret, at] of known.seen) if (now - at > KEPT_FOR) known.seen.delete(secret)
    known.literals = literalsOf(server, known.seen)
    known.readAt = now
  }

  return {
    /** Before a request goes out with this credential. Only the first waits for the vault to be read. */
    async prepare(server: ServerConfig, credential: Credential | undefined) {
      const known = knownFor(server)
      if (credential) {
        // A new token may have come with a new registration.
        if (!known.seen.has(credential.secret)) await learnRegistered(server, known)
        learn(known, [credential.secret, ...(credential.otherSecrets ?? [])])
      }
      if (!server.credentials || clock.now() - known.readAt < READ_EVERY) return
      known.reading ??= read(server, known).finally(() => {
        known.reading = undefined
      })
      await (known.readAt === 0 ? known.reading : void known.reading.catch(() => {}))
    },

    /** Gives nothing for a server without `redact`. `own` is the credential of the request that is being answered. */
    finderFor(server: ServerConfig, own?: Credential): FindSecrets | undefined {
      if (!server.redact) return undefined
      const { patterns } = server.redact
      const known = knownFor(server)
      return (text, withPatterns) => {
        const spans: Span[] = known.literals.findIn(text)
        const secret = own?.secret ?? ''
        for (let at = secret.length >= 4 ? text.indexOf(secret) : -1; at >= 0; at = text.indexOf(secret, at + 1))
          spans.push([at, at + secret.length])
        // Not after a `test`, which is quicker for most patterns but up to thirty times slower for some.
        for (const pattern of withPatterns ? patterns : [])
          for (const matcher = pattern.matcher(text); matcher.find(); )
            if (matcher.end() > matcher.start()) spans.push([matcher.start(), matcher.end()])
        return spans
      }
    },
  }
}
