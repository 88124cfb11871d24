import { asText, clip, isObject } from '../../base/untrusted.ts'
import { MISSING_KEY } from '../../mcp/envelope.ts'
import { FIRST_MODERN_REVISION } from '../../mcp/revision.ts'
import { Fault } from './findings.ts'
import { bearer, describe, errorOf, HANDSHAKE, type HeaderMap, modernPost, post, resultOf } from './messages.ts'
import { type Answer, probe } from './probe.ts'

const UPSTREAM_FAILED = -31502
const METHOD_NOT_FOUND = -32601

export interface Session {
  url: URL
  revision: string
  isModern: boolean
  /** For each request in it. */
  headers: HeaderMap
}

export async function openSession(url: URL, key: string): Promise<Session> {
  const answer = await probe(url, post('initialize', bearer(key), HANDSHAKE))
  const result = resultOf(answer)
  if (!result) {
    const isModern = answer.status < 401 && resultOf(await probe(url, modernPost('server/discover', bearer(key))))
    if (isModern) return { url, revision: FIRST_MODERN_REVISION, isModern: true, headers: bearer(key) }
    throw faultIn('initialize', answer)
  }

  const revision = /^[\d-]{10}$/.test(asText(result.protocolVersion)) ? asText(result.protocolVersion) : '2025-03-26'
  const id = answer.headers.get('mcp-session-id')
  const headers = { ...bearer(key), 'mcp-protocol-version': revision, ...(id && { 'mcp-session-id': id }) }
  await probe(url, post('notifications/initialized', headers))
  return { url, revision, isModern: false, headers }
}

export async function checkToolList({ url, revision, isModern, headers }: Session): Promise<string> {
  const answer = await probe(url, (isModern ? modernPost : post)('tools/list', headers))
  const { tools, nextCursor, _meta } = resultOf(answer) ?? {}
  const missing = isObject(_meta) ? _meta[MISSING_KEY] : undefined
  if (Array.isArray(missing)) {
    const members = missing.filter(isObject).map(({ server, reason }) => `${server}: ${reason}`)
    throw new Fault(
      `The hub lists its tools without some members. ${clip(members.join(' '), 1000)}`,
      'The others work. To look at one, run: gatehouse tools NAME',
    )
  }
  if (Array.isArray(tools))
    return `The server speaks ${revision}. Tools that this key sees: ${tools.length}${nextCursor ? ' or more' : ''}.`
  if (errorOf(answer)?.code === METHOD_NOT_FOUND) return `The server speaks ${revision}, and has no tools.`

  if (answer.status === 400 && !isModern && !headers['mcp-session-id']) {
    throw new Fault(
      'The server wants a session, but its Mcp-Session-Id header did not come back.',
      'Have the ingress pass Mcp-Session-Id back to clients (nginx: remove proxy_hide_header).',
    )
  }
  throw faultIn('tools/list', answer)
}

export async function checkSessionEnd({ url, headers }: Session): Promise<string> {
  const answer = await probe(url, { method: 'DELETE', headers })
  // The server may refuse too, but the gateway never answers an MCP path with a web page.
  if (answer.status < 400 || !answer.headers.get('content-type')?.startsWith('text/html'))
    return 'DELETE reaches the gateway.'
  throw new Fault(
    `The ingress answers DELETE with HTTP ${answer.status}, so sessions pile up.`,
    'Allow GET, POST, DELETE and OPTIONS on this path.',
  )
}

function faultIn(method: string, answer: Answer): Fault {
  const saw = `${method} got ${describe(answer)}.`
  if (answer.status === 401) return new Fault(saw, 'Use a live key for this server, from: gatehouse key create')
  if (answer.status === 404)
    return new Fault(
      saw,
      "Check the server's url. If the server has several copies, each session must reach the one that opened it.",
    )
  if (errorOf(answer)?.code === UPSTREAM_FAILED)
    return new Fault(saw, "The fault is behind the gateway: check the server's url or command, and the gateway's log.")
  return new Fault(saw, "Look for this request in the gateway's log; if it is not there, the ingress answered it.")
}
