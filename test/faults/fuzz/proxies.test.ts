// The hosts here are only text. The one connection that is made goes to a proxy that the test plays.
import { once } from 'node:events'
import { BlockList, createServer, isIP } from 'node:net'
import { setImmediate as nextTurn } from 'node:timers/promises'
import fc from 'fast-check'
import { afterEach, expect, vi } from 'vitest'
import { ProxyFailed } from '../../../src/net/network-failure.ts'
import { proxyFor } from '../../../src/net/proxy-rules.ts'
import { openTunnel, proxyHeaders } from '../../../src/net/tunnel.ts'
import { later } from '../../support/cleanup.ts'
import { cuts, fuzz, fuzzWith, inChunks, madeOf, mostly, optional, orError } from './fuzz.ts'

afterEach(() => vi.unstubAllEnvs())

function proxyUnder(proxy, exempt, target) {
  for (const name of ['HTTPS_PROXY', 'NO_PROXY']) vi.stubEnv(name, undefined)
  vi.stubEnv('https_proxy', proxy)
  vi.stubEnv('no_proxy', exempt)
  return proxyFor(new URL(target))
}

const NAMES = ['example.com', 'a.example.com', 'b.a.example.com', 'notexample.com', 'example.com.example.org']
const ADDRESSES = ['11.0.0.1', '11.0.1.1', '2600::1', '2600::1:443', '2600:1::1']
const RANGES = ['11.0.0.0/24', '11.0.0.0/8', '2600::/32', '::/0']

const familyOf = (address) => `ipv${isIP(address)}`
const bracketed = (host) => (isIP(host) === 6 ? `[${host}]` : host)
const port = optional(fc.constantFrom(443, 8443))
const withPort = (host, given) => (given ? `${host}:${given}` : host)

/** Each entry is its text, and whether it covers a host and port. */
const byName = fc
  .tuple(fc.constantFrom('com', ...NAMES), fc.constantFrom('', '.', '*.'), mostly('', '.'), port)
  .map(([name, before, after, only]) => ({
    text: withPort(before + name + after, only),
    covers: (host, at) => `.${host}`.endsWith(`.${name}`) && (only ?? at) === at,
  }))
const byAddress = fc.tuple(fc.constantFrom(...ADDRESSES), fc.boolean(), port).map(([address, hasBrackets, only]) => ({
  text: withPort(hasBrackets || only ? bracketed(address) : address, only),
  covers: (host, at) => host === address && (only ?? at) === at,
}))
const byRange = fc.constantFrom(...RANGES).map((text) => {
  const [base, bits] = text.split('/')
  const range = new BlockList()
  range.addSubnet(base, Number(bits), familyOf(base))
  return { text, covers: (host) => isIP(host) === isIP(base) && range.check(host, familyOf(host)) }
})
const senseless = fc
  .constantFrom('', '.', '*.', ':', ':443', '[]', '/', '11.0.0.0/99', 'example.com:x', 'ex*.com')
  .map((text) => ({ text, covers: () => false }))
const entry = fc.oneof(byName, byName, byAddress, byRange, senseless)

fuzz(
  'NO_PROXY exempts just the hosts and ports that one of its entries covers',
  fc.record({
    entries: fc.array(entry, { maxLength: 3 }),
    separator: fc.constantFrom(',', ', ', ' ', ',,'),
    isInCapitals: fc.boolean(),
    host: fc.constantFrom(...NAMES, ...ADDRESSES),
    isRooted: fc.boolean(),
    port,
  }),
  ({ entries, separator, isInCapitals, host, isRooted, port }) => {
    const list = entries.map(({ text }) => text).join(separator)
    const target = `https://${withPort(bracketed(host) + (isRooted && !isIP(host) ? '.' : ''), port)}`
    const isExempt = entries.some(({ covers }) => covers(host, port ?? 443))
    const proxy = proxyUnder('proxy.test:3128', isInCapitals ? list.toUpperCase() : list, target)
    expect(proxy?.href).toBe(isExempt ? undefined : 'http://proxy.test:3128/')
    return isExempt
  },
)

fuzz(
  'a proxy that is set is used or refused, and never passed by',
  madeOf(['http://', 'https://', 'socks5://', 'proxy.test', ':3128', ...':@/[]%#? é', '::1'], 5),
  (given) => {
    const proxy = orError(ProxyFailed, () => proxyUnder(given, '', 'https://example.com'))
    if (given.trim() === '') expect(proxy).toBeUndefined()
    else if (proxy instanceof ProxyFailed) expect(proxy.code).toBe('PROXY_INVALID')
    else expect(proxy.protocol).toMatch(/^https?:$/)
    return proxy instanceof URL
  },
)

const secret = madeOf([...'a:@/%#?+ é😀\\"', '%41', '\r\n'], 5)

fuzz("a proxy's percent-encoded login reaches it as it was", fc.tuple(secret, secret), ([user, password]) => {
  const given = `http://u${encodeURIComponent(user)}:${encodeURIComponent(password)}@proxy.test`
  const headers = proxyHeaders(proxyUnder(given, '', 'https://example.com'))
  expect(headers).toEqual({ 'proxy-authorization': `Basic ${Buffer.from(`u${user}:${password}`).toString('base64')}` })
  return true
})

const FAILURES = { 401: 'LOGIN', 407: 'LOGIN', 302: 'REFUSED', 403: 'REFUSED', 502: 'NO_ROUTE', 503: 'NO_ROUTE' }
const HEADERS = ['Via: 1.1 proxy', 'Connection: close', 'Proxy-Agent: \xE9', 'Content-Length: 0', 'X-Empty:']

fuzzWith(
  'a reply to CONNECT gives a tunnel only if it is a whole 2xx, however it is chunked, and else closes the connection',
  fc.record({
    version: mostly('HTTP/1.1', 'HTTP/1.0', 'SSH-2.0', '\x15\x03\x01'),
    status: fc.constantFrom(200, 200, 204, 299, ...Object.keys(FAILURES).map(Number)),
    reason: fc.constantFrom(' Connection established', ' ', ''),
    headers: fc.subarray(HEADERS),
    missing: mostly(0, 2, 4, 9),
    places: cuts,
  }),
  async () => {
    const server = createServer()
    await once(server.listen(0, '127.0.0.1'), 'listening')
    later(() => server.close())
    const proxy = new URL(`http://127.0.0.1:${server.address().port}`)

    return async ({ version, status, reason, headers, missing, places }) => {
      const opening = openTunnel(proxy, new URL('https://server.test')).catch((error) => error)
      const [socket] = await once(server, 'connection')
      const closed = new Promise((resolve) => socket.on('close', resolve).on('error', () => {}))
      await once(socket.setNoDelay(), 'data')
      const head = [`${version} ${status}${reason}`, ...headers, '', ''].join('\r\n')
      for (const chunk of inChunks(head.slice(0, head.length - missing), places.slice(0, 4))) {
        socket.write(chunk, 'latin1')
        await nextTurn()
      }
      if (missing > 0) socket.end()

      const tunnel = await opening
      const failure = missing > 0 || !version.startsWith('HTTP') ? 'UNREACHABLE' : FAILURES[status]
      if (failure) expect([tunnel instanceof ProxyFailed, tunnel.code]).toEqual([true, `PROXY_${failure}`])
      else {
        socket.end('from the server')
        expect(String(await tunnel.toArray())).toBe('from the server')
      }
      await closed
      return !failure
    }
  },
)
