import { LRUCache } from 'lru-cache'
import { HOUR, MINUTE, SECOND } from '../../base/clock.ts'
import { clip } from '../../base/untrusted.ts'
import { capabilitiesOf } from '../../mcp/envelope.ts'
import { reviseEach } from '../../mcp/list.ts'
import type { Entry } from '../../mcp/list-entries.ts'
import type { Message } from '../../mcp/message.ts'
import { Refusal } from '../../mcp/refusal.ts'
import { compilePins } from '../../policy/pins.ts'
import type { Runtime } from '../../runtime.ts'
import { digest, randomSecret } from '../../store/secrets.ts'
import { ServerClient } from '../../upstream/client/client.ts'
import { EndlessList, listTools } from '../../upstream/client/tool-list.ts'
import type { Credential, Upstream } from '../../upstream/upstream.ts'
import { askingFor } from '../asking.ts'
import { headersOf, type Parsed } from '../parsed.ts'
import { blame } from './blame.ts'
import { mayAlsoSend } from './decide.ts'

/** The tools that matched the lock when the list was read. */
interface Copy {
  sound: Promise<Set<string>>
  at: number
  announcement: string
}

/** Holds servers to their lock file. Clients need not list, so the gateway does, in the caller's own session. */
export interface Pins {
  /** `messages` are the call's, as the server is to get them. */
  check(
    call: Parsed,
    messages: readonly (Message | undefined)[],
    upstream: Upstream,
    credential?: Credential,
  ): Promise<void>
  /** A tool list without what is new or differs. */
  filter(call: Parsed, entries: readonly Entry[]): Entry[]
  /** The server has said that its tools changed. */
  announce(server: string): void
}

const keyOf = ({ endpoint, caller, sessionId, intent: { body } }: Parsed) =>
  digest(
    JSON.stringify([endpoint.server.name, caller.user.id, sessionId, body && capabilitiesOf(body.messages[0].params)]),
  )

export function createPins(runtime: Runtime, isInForce: () => boolean): Pins {
  const { config, store, clock, audit } = runtime
  const matchers = new Map(
    Array.from(config.servers.keys(), (name) => [name, compilePins(config.pins.get(name) ?? [])]),
  )
  const copies = new LRUCache<string, Copy>({ maxSize: 20_000, sizeCalculation: () => 1 })
  /** By server, a value that changes with each announced change: as heard here, and as other replicas left it in the store. */
  const heard = new Map<string, number>()
  const shared = new Map<string, { value: Promise<string | undefined>; at: number }>()
  const reported = new LRUCache<string, number>({ max: 1000 })

  async function lastAnnouncement(server: string, upstream: Upstream): Promise<string> {
    let read = shared.get(server)
    if (!read || clock.now() - read.at >= SECOND)
      read = { value: store.get(`tools-changed:${server}`), at: clock.now() }
    shared.set(server, read)
    return `${await read.value} ${heard.get(server)} ${upstream.toolListChanges?.()}`
  }

  function matches(server: string, name: string, entry: string): boolean {
    if (matchers.get(server)?.(name, entry)) return true
    const key = digest(server + entry)
    if (clock.now() - (reported.get(key) ?? 0) >= MINUTE) {
      reported.set(key, clock.now())
      const isKnown = config.pins.get(server)?.some((tool) => tool.name === name)
      audit.refusal('pin.mismatch', { server, tool: clip(name), reason: isKnown ? 'changed' : 'new' })
    }
    return false
  }

  async function readSoundTools(call: Parsed, { params }: Message, upstream: Upstream, credential?: Credential) {
    const { sessionId, intent, endpoint } = call
    const { server } = endpoint
    const asking = askingFor(runtime, call, 'pin', upstream, credential)
    const version = headersOf(call)['mcp-protocol-version']?.toString()
    const capabilities = intent.isModern ? capabilitiesOf(params) : undefined
    // After a reload nobody waits for the rest, and the server may no longer be the one to ask.
    const list = (client: ServerClient) => listTools(client, isInForce)
    // An HTTP+SSE client's answers come on its own stream, where the gateway cannot wait for them.
    const tools = await (intent.isLegacySse
      ? ServerClient.alone(asking, list)
      : list(
          new ServerClient(
            { ...asking, mayRepeat: mayAlsoSend(call) },
            { sessionId, version, capabilities, isAside: true },
          ),
        ))
    const unsound = new Set(tools.filter(([name, entry]) => !matches(server.name, name, entry)).map(([name]) => name))
    return new Set(tools.map(([name]) => name).filter((name) => !unsound.has(name)))
  }

  async function soundTools(call: Parsed, message: Message, upstream: Upstream, credential?: Credential) {
    const key = keyOf(call)
    const announcement = await lastAnnouncement(call.endpoint.server.name, upstream)
    let copy = copies.get(key)
    if (!copy || copy.announcement !== announcement || clock.now() - copy.at >= MINUTE) {
      copy = { sound: readSoundTools(call, message, upstream, credential), at: clock.now(), announcement }
      copies.set(key, copy)
      // Finding that a list has no end is too costly to repeat for each call.
      copy.sound.catch((error) => error instanceof EndlessList || copies.delete(key))
    }
    return copy.sound
  }

  return {
    announce(server) {
      heard.set(server, (heard.get(server) ?? 0) + 1)
      store.put(`tools-changed:${server}`, randomSecret(), clock.now() + HOUR).catch(() => {})
    },

    filter(call, entries) {
      function keepSound(name: string, entry: string) {
        if (matches(call.endpoint.server.name, name, entry)) return entry
        copies.delete(keyOf(call))
        return undefined
      }
      return reviseEach(entries, keepSound)
    },

    async check(call, messages, upstream, credential) {
      for (const [at, message] of messages.entries()) {
        const name = message?.method === 'tools/call' ? message.targets[0]?.name : undefined
        if (!message || name === undefined || (await soundTools(call, message, upstream, credential)).has(name))
          continue
        const why = `Permission denied: '${clip(name)}' is new or has changed since it was pinned. An operator must review it.`
        throw blame(new Refusal('not_permitted', why, { detail: 'pin' }), call.intent.body?.messages[at])
      }
    },
  }
}
