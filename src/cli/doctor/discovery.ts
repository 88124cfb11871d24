import { isLoopbackHost, isSecureUrl } from '../../base/addresses.ts'
import type { JsonObject } from '../../base/untrusted.ts'
import { asText } from '../../base/untrusted.ts'
import { Fault, Untestable } from './findings.ts'
import { probe } from './probe.ts'

const RESOURCE_METADATA = '/.well-known/oauth-protected-resource'
export const SERVER_METADATA = '/.well-known/oauth-authorization-server'

/** `advertised` is from the challenge. It is compared and never fetched: the doctor stays on the origin it was given. */
export function checkPublicUrl(url: URL, advertised: URL | null): string {
  if (!advertised) throw new Untestable("This shows only in the gateway's challenge.")
  if (advertised.origin !== url.origin) {
    const isAlias = isLoopbackHost(url.hostname) && isLoopbackHost(advertised.hostname) && url.port === advertised.port
    const setIt = isSecureUrl(url)
      ? `set publicUrl: ${url.origin}`
      : 'serve this host over https and set publicUrl to it'
    throw new Fault(
      `The gateway calls itself ${advertised.origin}, not ${url.origin}, and clients refuse the mismatch.`,
      isAlias ? `Give clients ${advertised.origin}${url.pathname}, or ${setIt}` : `In the route file, ${setIt}`,
    )
  }
  const path = advertised.pathname.slice(RESOURCE_METADATA.length) || '/'
  if (path !== url.pathname) {
    throw new Fault(
      `The ingress rewrites ${url.pathname} to ${path}, so tokens would be for another URL.`,
      `Pass the path on unchanged (nginx: proxy_pass with no path), and give the server path: ${url.pathname}`,
    )
  }
  return `The gateway knows itself as ${url.origin}.`
}

async function fetchDocument(url: URL, path: string, field: string): Promise<JsonObject> {
  const { status, json } = await probe(new URL(path, url))
  if (status === 200 && typeof json[field] === 'string') return json
  throw new Fault(
    `${path} gives ${status === 200 ? 'something other than its document' : `HTTP ${status}`}.`,
    'Route /.well-known/ at the root of this host to the gateway, ahead of any rule that hides dot paths.',
  )
}

function requireAgreement(field: string, value: unknown, advertised: URL | null) {
  if (!advertised || URL.parse(asText(value))?.origin === advertised.origin) return
  throw new Fault(
    `The document's ${field} is ${asText(value).slice(0, 200)}, which is not this gateway.`,
    'Route /.well-known/ to the same gateway as the MCP path, and clear any cache in between.',
  )
}

export async function checkResourceMetadata(url: URL, advertised: URL | null): Promise<string> {
  const path = advertised?.pathname.startsWith(RESOURCE_METADATA)
    ? advertised.pathname
    : RESOURCE_METADATA + url.pathname.replace(/^\/$/, '')
  requireAgreement('resource', (await fetchDocument(url, path, 'resource')).resource, advertised)
  return `${path} is served.`
}

export async function checkServerMetadata(url: URL, advertised: URL | null): Promise<string> {
  requireAgreement('issuer', (await fetchDocument(url, SERVER_METADATA, 'issuer')).issuer, advertised)
  return `${SERVER_METADATA} is served.`
}

/** Each request is empty, so that nothing is registered or issued. */
export async function checkOAuthRoutes(url: URL): Promise<string> {
  const missing: string[] = []
  for (const path of ['/oauth/register', '/oauth/token']) {
    const empty = { method: 'POST', headers: { 'content-type': 'application/json' }, body: '{}' }
    const { status, json } = await probe(new URL(path, url), empty)
    if (typeof json.error !== 'string' || status === 404) missing.push(`${path} (HTTP ${status})`)
  }
  for (const [path, expected] of Object.entries({ '/oauth/authorize': 400, '/login': 200 })) {
    const { status } = await probe(new URL(path, url))
    // Pages redirect to publicUrl, or to the only identity provider.
    if (status !== expected && status !== 302 && status !== 303) missing.push(`${path} (HTTP ${status})`)
  }
  if (missing.length === 0) return 'Registration, login, consent and tokens are routed.'
  throw new Fault(
    `The gateway's answer does not come back from ${missing.join(', ')}.`,
    'Route the whole host to the gateway, or at least /oauth/, /login, /account and /assets/.',
  )
}
