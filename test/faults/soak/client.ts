import { hash } from 'node:crypto'
import { setTimeout as pause } from 'node:timers/promises'
import { begin, message, open, send } from '../../support/mcp.ts'
import { type Ledger, PATIENCE } from './ledger.ts'

const HELLO = { protocolVersion: '2025-11-25', capabilities: {}, clientInfo: { name: 'soak', version: '1' } }

/** By JSON-RPC error code. Any other answer is a fault. */
const OUTCOMES = {
  '-31401': 'unauthenticated',
  '-31403': 'denied',
  '-32602': 'denied',
  '-31428': 'held',
  '-31502': 'failed',
  '-31503': 'failed',
}

const isCutOff = (error) => /^(ECONN|EPIPE|UND_ERR_SOCKET)/.test(error.code ?? error.cause?.code)

/** Gives nothing for a lost connection, as against a mistake in the test. */
export const unlessCutOff = (asking) => asking.catch((error) => (isCutOff(error) ? undefined : Promise.reject(error)))

function outcomeOf(answer) {
  if (!answer || answer.state === 'broken') return 'failed'
  const { error, result, status, text } = answer
  const refusal = error ?? result?._meta?.['gatehouse/refusal']
  return (refusal ? OUTCOMES[refusal.code] : result && 'ran') ?? `${status} ${text}`
}

export type Client = ReturnType<typeof createClient>

/** One caller. Its choices follow from `seed`, and each of its requests goes to either replica. */
export function createClient(seed, origins, ledger: Ledger) {
  let draws = 0
  let lastId = 0
  const below = (limit) => hash('sha256', `${seed} ${draws++}`, 'buffer').readUInt32BE() % limit
  const oneOf = (choices) => choices[below(choices.length)]
  const anyOrigin = () => oneOf(origins)

  /** Tries until `attempt` gives something. Whatever has failed, a client must get further once that is over. */
  async function persist(what, attempt) {
    for (const deadline = Date.now() + PATIENCE.timeout; Date.now() < deadline; await pause(50 + below(200))) {
      const done = await unlessCutOff(attempt())
      if (done) return done
    }
    throw new Error(`${seed} could not ${what}`)
  }

  /** `home` is the replica that is asked first, and so holds the session. */
  async function openSession(key, home = anyOrigin()) {
    let tries = 0
    const id = await persist('open a session', async () => {
      ledger.count('handshake sent')
      const { headers } = await send(`${tries++ ? anyOrigin() : home}/mcp`, key, message('initialize', HELLO, 0))
      return headers['mcp-session-id']
    })
    const headers = { 'mcp-session-id': id, 'mcp-protocol-version': HELLO.protocolVersion }
    const streams = []

    function prepare({ args = {}, ...about }) {
      const entry = ledger.enter(about)
      const params = { name: `${about.member}__${about.tool}`, arguments: args, _meta: { mark: entry.mark } }
      return [entry, message('tools/call', params, ++lastId)]
    }

    return {
      /** `may` has the outcomes that are right for this call, beside a failure. */
      async call({ may, token = key, origin = anyOrigin(), ...about }) {
        const [entry, body] = prepare(about)
        const answer = await unlessCutOff(send(`${origin}/mcp`, token, body, headers))
        const outcome = outcomeOf(answer)
        const fault = (what) => ledger.faults.push(`${entry.mark} (${about.kind}, ${about.member}) ${what}`)
        if (outcome !== 'failed' && !may.includes(outcome)) fault(`got: ${outcome}`)
        if (outcome === 'ran' && answer.result.content[0].text !== entry.mark) fault("got another call's answer")
        entry.wasRefused = outcome === 'held'
        if (entry.wasRefused && entry.arrivals > 0) fault('was said not to have run, and did')
        if (outcome === 'failed') ledger.count(entry.arrivals > 0 ? 'failed while running' : 'failed')
        else ledger.count(`${about.kind}: ${outcome}${outcome === 'ran' ? ` on ${about.member}` : ''}`)
        const link = outcome === 'held' ? /\/approvals\/\w+/.exec(answer.text)?.[0] : undefined
        // A call that fails may have made a request for approval, of which nobody is told.
        if (link || (about.tool === 'pay' && outcome === 'failed')) ledger.approvalRequests.add(link ?? entry.mark)
        return { outcome, link }
      },

      /** Sends a call, and hangs up without waiting for its answer. */
      async abandon(about) {
        const request = begin(`${anyOrigin()}/mcp`, key, prepare(about)[1], headers)
        await pause(below(100))
        request.destroy()
        ledger.count('abandoned')
      },

      async list() {
        const answer = await unlessCutOff(send(`${anyOrigin()}/mcp`, key, message('tools/list', {}, ++lastId), headers))
        if (outcomeOf(answer) !== 'ran') return
        if (answer.text.includes('__erase')) ledger.faults.push('A list showed a tool that is denied')
        ledger.count('listed')
      },

      async listen() {
        const stream = await unlessCutOff(open(`${anyOrigin()}/mcp`, key, undefined, headers))
        if (stream?.status === 200) ledger.count('listened')
        if (stream) streams.push(stream)
      },

      /** Until the gateway no longer knows the session: a replica may die between its answer and its write. */
      async end() {
        const remove = () => send(`${anyOrigin()}/mcp`, key, undefined, { ...headers, method: 'DELETE' })
        await persist('end its session', async () => (await remove()).status === 404)
        for (const stream of streams) stream.leave()
        ledger.count('session ended')
      },
    }
  }

  return { below, oneOf, anyOrigin, persist, openSession, rest: (most) => pause(below(most)) }
}
