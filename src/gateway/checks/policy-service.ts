// OpenID AuthZEN Authorization API 1.0, "Access Evaluation".

import { LRUCache } from 'lru-cache'
import { isObject } from '../../base/untrusted.ts'
import type { ServerConfig } from '../../config/config.ts'
import { textAt, withTextAt } from '../../mcp/json-text.ts'
import type { Message } from '../../mcp/message.ts'
import { Refusal } from '../../mcp/refusal.ts'
import { parseStrictJson } from '../../mcp/strict-json.ts'
import { type ConnectionPool, createConnectionPool } from '../../net/connection-pool.ts'
import type { Verdict } from '../../policy/verdict.ts'
import type { Runtime } from '../../runtime.ts'
import { HttpExchange } from '../../upstream/http-exchange.ts'
import type { Parsed } from '../parsed.ts'
import { blame } from './blame.ts'
import { compileClientAddress } from './client-address.ts'
import type { Allowed } from './decide.ts'

type Settings = NonNullable<ServerConfig['check']>

const MOST_BYTES = 64 * 1024
const MOST_AT_ONCE = 8
/** Callers choose the names, so it is their length that is bounded. */
const MOST_CHARACTERS_OF_NAMES = 256 * 1024

const nameOf = ({ endpoint }: Parsed, { target }: Verdict) => `${endpoint.server.name} ${target.name}`

const noAnswer = (what: string) =>
  new Refusal(
    'unavailable',
    'The policy service gave no clear answer, so the call has not run. Try again in a moment.',
    {
      headers: { 'retry-after': '2' },
      detail: `check: ${what}`,
    },
  )

/** Gives whether the service wants a person's approval too. Anything but a clear yes is thrown. */
function readDecision(status: number, body: string): boolean {
  if (status !== 200) throw noAnswer(`status ${status}`)
  let answer: unknown
  try {
    answer = parseStrictJson(Buffer.from(body, 'latin1'), 64).value
  } catch {
    throw noAnswer('not JSON')
  }
  const { decision, context } = isObject(answer) ? answer : { decision: undefined, context: undefined }
  if (decision === false)
    throw new Refusal('not_permitted', 'Permission denied by the policy service.', { detail: 'check' })
  const approval = isObject(context) ? (context.approval ?? false) : false
  if (decision !== true || typeof approval !== 'boolean') throw noAnswer('no decision')
  return approval
}

export type PolicyService = ReturnType<typeof createPolicyService>

/** Asks a server's outside policy service about what the rules have allowed. It can only narrow that. */
export function createPolicyService({ config, clock }: Runtime) {
  const addressOf = compileClientAddress(config)
  const pools = new Map<string, ConnectionPool>()
  const wantedFor = new LRUCache<string, true>({
    maxSize: MOST_CHARACTERS_OF_NAMES,
    sizeCalculation: (_, name) => name.length,
  })

  function questionFor(
    { caller, endpoint, arrival }: Parsed,
    settings: Settings,
    { target }: Verdict,
    message?: Message,
  ): string {
    const {
      user: { id, name, email },
      roles,
      scopes,
      clientId,
    } = caller
    const question = JSON.stringify({
      subject: {
        type: caller.kind === 'anonymous' ? 'anonymous' : 'user',
        id,
        properties: { name, email, roles, scopes: [...scopes] },
      },
      action: { name: message?.method ?? arrival.method },
      resource: { type: target.kind, id: target.name, properties: { server: endpoint.server.name } },
      context: { client: clientId, hub: endpoint.member && endpoint.audience, address: addressOf(arrival) },
    })
    const args = settings.arguments && message ? textAt(message.text, ['params', 'arguments']) : undefined
    return args === undefined ? question : withTextAt(question, ['action', 'properties', 'arguments'], args)
  }

  function evaluate({ url, timeout, headers: own }: Settings, requestId: string, question: string): Promise<boolean> {
    const { origin, pathname, search } = new URL(url)
    const pool = pools.get(origin) ?? createConnectionPool(origin)
    pools.set(origin, pool)
    const headers = [
      ...[...own].flat(),
      'content-type',
      'application/json',
      'accept',
      'application/json',
      'x-request-id',
      requestId,
    ]
    let exchange: HttpExchange | undefined
    let stopTimer = () => {}

    return new Promise<[number, string]>((resolve, reject) => {
      let [status, body] = [0, '']
      stopTimer = clock.after(timeout, () => reject(noAnswer('timeout')))
      exchange = new HttpExchange(
        pool,
        { path: pathname + search, method: 'POST', headers, body: Buffer.from(question) },
        {
          sent() {},
          start(given) {
            status = given
          },
          data(chunk) {
            body += chunk
            if (body.length > MOST_BYTES) reject(noAnswer('too large'))
            return true
          },
          end: () => resolve([status, body]),
          fail: ({ details }) => reject(noAnswer(details.detail ?? '')),
        },
      )
    })
      .finally(() => {
        stopTimer()
        exchange?.abort()
      })
      .then((answer) => readDecision(...answer))
  }

  return {
    /** Only a hint of what the service may say: it is asked about every call. */
    hasWantedApproval: (call: Parsed, verdict: Verdict) => wantedFor.has(nameOf(call, verdict)),

    /** Gives the verdicts for which the service wants a person's approval. */
    async ask({ call, verdicts }: Allowed, settings: Settings): Promise<Verdict[]> {
      const questions = verdicts.flatMap((ofMessage, at) =>
        ofMessage.map((verdict) => ({ verdict, message: call.intent.body?.messages[at] })),
      )
      const wanting: Verdict[] = []
      for (let from = 0; from < questions.length; from += MOST_AT_ONCE) {
        const asked = questions.slice(from, from + MOST_AT_ONCE).map(({ verdict, message }) =>
          evaluate(settings, call.arrival.id, questionFor(call, settings, verdict, message)).then(
            (wantsApproval) => wantsApproval && wanting.push(verdict),
            (thrown) => Promise.reject(blame(thrown, message)),
          ),
        )
        await Promise.all(asked)
      }
      for (const verdict of wanting) wantedFor.set(nameOf(call, verdict), true)
      return wanting
    },
  }
}
