// Names that the gateway makes up and must know again: a hub's, cursors, session ids and the proof of a hop.
import fc from 'fast-check'
import { expect } from 'vitest'
import { uriTagOf } from '../../../src/config/hub-prefixes.ts'
import { createSessionIds } from '../../../src/gateway/checks/session-ids.ts'
import { beforeEscaping, isNewsOf, parsed } from '../../../src/mcp/uri.ts'
import { compileHubNames } from '../../../src/policy/hub-names.ts'
import { createHops, HOP_HEADER } from '../../../src/upstream/sessions/hops.ts'
import { startHub } from '../../hub/setup.ts'
import { later } from '../../support/cleanup.ts'
import { startWithMock } from '../../support/gateway.ts'
import { message, names } from '../../support/mcp.ts'
import { serve } from '../../support/network.ts'
import { fuzz, fuzzWith, madeOf, unlessRefused } from './fuzz.ts'

const prefix = madeOf([...'aA1_-.x'], 3).filter((one) => !/__|_$/.test(one))
const name = madeOf([...'aA1x_+-/', '__', 'ui://', 'a__', 'a+'], 4)
const rename = fc.uniqueArray(fc.tuple(name, madeOf([...'a_1'], 2).filter(Boolean)), {
  selector: ([, shown]) => shown,
  maxLength: 2,
})

fuzz(
  'in any hub, a name leads back to its own server and thing, and only a bare or renamed one is ever left out',
  fc.tuple(
    fc.uniqueArray(fc.tuple(prefix, rename), { selector: ([one]) => uriTagOf(one), minLength: 1, maxLength: 4 }),
    fc.constantFrom('tool', 'prompt', 'resource', 'task'),
    name,
  ),
  ([given, kind, own]) => {
    const members = given.map(([prefix, pairs], at) => ({ server: `server ${at}`, prefix, rename: new Map(pairs) }))
    const hub = compileHubNames({ members })
    for (const { server, prefix, rename } of members) {
      const shown = hub.atHub(server, kind, own)
      const isTaken = kind === 'tool' && [...rename.values()].includes(own)
      if (shown === undefined) expect(kind !== 'task' && (prefix === '' || isTaken)).toBe(true)
      else expect(hub.atServer(kind, shown)).toEqual({ server, name: own })
    }
    // Nor has a tool or a prompt a second name.
    const meant = kind === 'tool' || kind === 'prompt' ? hub.atServer(kind, own) : undefined
    if (meant) expect(hub.atHub(meant.server, kind, meant.name)).toBe(own)
    return members.length > 1
  },
)

fuzzWith(
  "a hub's cursor gives the rest of the list or is refused, and reaches no member",
  fc.oneof(fc.constantFrom('a', 'b'), madeOf([...'abA "', '__proto__'], 2), fc.constantFrom(['a'], { a: 1 }, 1, true)),
  async () => {
    const { a, b, join } = await startHub()
    const { ask } = await join()
    const REST = new Map([
      ['', ['a__get', 'b__get']],
      ['a', ['a__get', 'b__get']],
      ['b', ['b__get']],
    ])
    return async (cursor) => {
      const { result, error } = await ask(message('tools/list', { cursor }))
      expect(result ? names(result.tools) : error.code).toEqual(REST.get(cursor) ?? -32602)
      for (const member of [a, b]) expect(member.last('tools/list')?.json.params?.cursor).toBeUndefined()
      return result !== undefined
    }
  },
)

/** Replaces, adds or removes one character. */
const slip = fc.tuple(fc.nat(200), fc.nat(1), fc.constantFrom('', ...'Aa0.=+/_% &'))
function slipped(text, [place, length, piece]) {
  const at = place % (text.length + 1)
  return text.slice(0, at) + piece + text.slice(at + length)
}

const word = madeOf([...'ab.",'], 2)
const owner = fc.record({ user: word, clientId: word, server: word })
const callOf = ({ user, clientId, server }, session?) => ({
  caller: { user: { id: user }, clientId },
  endpoint: { server: { name: server, clientRoots: true } },
  intent: { session },
  arrival: { door: {} },
})

fuzz(
  'a session id opens its session for its owner, and for nobody else, nor if it is changed',
  fc.tuple(madeOf([...'a.=-~"é\xFF ']), owner, owner, slip),
  ([upstreamId, own, other, change]) => {
    const [maker, checker] = [1, 2].map(() => createSessionIds({ macKey: () => 'a key' }))
    const id = maker.forClient(upstreamId, callOf(own))
    const opens = (who, given) => unlessRefused(() => checker.unwrap(callOf(who, given)))
    const isSame = JSON.stringify(own) === JSON.stringify(other)
    expect(id).toMatch(/^[!-~]+$/)
    // Before and after it has been remembered.
    for (const _ of [1, 2]) {
      expect(opens(other, id)).toBe(isSame ? upstreamId : undefined)
      if (slipped(id, change) !== id) expect(opens(own, slipped(id, change))).toBeUndefined()
      expect(opens(own, id)).toBe(upstreamId)
    }
    return !isSame
  },
)

fuzzWith(
  "the proof of a hop carries the client's address to the other replica, and holds for no other request",
  fc.record({
    address: madeOf(['192.0.2.7', '2001:db8::1', '%eth0', ...' +&=,é', '%20'], 3),
    url: madeOf([...'a/?&=+', '%20', '..']).map((rest) => `/${rest}`),
    id: madeOf([...'a1-_.']).map((rest) => `id${rest}`),
    forged: fc.subarray([HOP_HEADER, 'x-request-id']),
    part: fc.constantFrom('url', 'method', HOP_HEADER, 'x-request-id'),
    change: slip,
  }),
  async () => {
    const hops = createHops((await startWithMock()).app.services.runtime)
    later(hops.close)
    let arrived
    const { origin } = await serve(({ method, url, headers }, response) => {
      arrived = { method, url, headers }
      response.end()
    })

    return async ({ address, url, id, forged, part, change }) => {
      const headers = Object.fromEntries(forged.map((header) => [header, 'from the client']))
      await new Promise((end, fail) => {
        const receiver = { end, fail, sent() {}, start() {}, data: () => true }
        hops.pass({ id: 'holder', url: origin }, { method: 'DELETE', url, id, address, headers }, receiver)
      })
      expect(hops.read(arrived)).toEqual({ replicaId: 'holder', address })

      const holder = part in arrived ? arrived : arrived.headers
      const before = holder[part]
      holder[part] = slipped(before, change)
      if (holder[part] !== before) expect(hops.read(arrived)).toBeUndefined()
      return holder[part] !== before
    }
  },
)

const segments = fc.array(fc.constantFrom('a', 'ab', 'a b', 'é', '😀', '{a}'), { minLength: 1, maxLength: 3 })
const uriOf = (path) => `file:///${path.join('/')}`

fuzz(
  'an update is news of a subscription just if it is of that resource or of one below it, escaped or not',
  fc.tuple(segments, segments, fc.constantFrom('', '?v=1', '#top'), fc.boolean()),
  ([subscribed, updated, suffix, isEscaped]) => {
    const isBelow = subscribed.every((segment, at) => updated[at] === segment)
    const written = uriOf(updated) + suffix
    expect(isNewsOf(uriOf(subscribed), isEscaped ? parsed(written) : written)).toBe(isBelow)
    return isBelow
  },
)

fuzz(
  "undoing a URL parser's escapes gives the URI that it was given, and keeps those that the URI had",
  madeOf([...'a/ "<>`{}é😀', '%2F', '%2e-', '%25', '%3F', '%2520']).map((path) => `file:///a${path}a`),
  (uri) => {
    expect(beforeEscaping(parsed(uri))).toBe(uri)
    return parsed(uri) !== uri
  },
)
