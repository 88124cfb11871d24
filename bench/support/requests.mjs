export const message = (method, params, id = 1) => JSON.stringify({ jsonrpc: '2.0', id, method, params })

export const toolCall = ({ name = 'group1_get', args = { id: 'a1' }, id } = {}) =>
  message('tools/call', { name, arguments: args }, id)

/** `answer` tells the upstream what to send. */
const headersOf = (token, { answer = 'json', session }) => ({
  authorization: `Bearer ${token}`,
  accept: 'application/json, text/event-stream',
  'content-type': 'application/json',
  'mcp-protocol-version': '2025-11-25',
  'mcp-param-answer': answer,
  ...(session && { 'mcp-session-id': session }),
})

/** A request made ahead of time, so that sending it costs the load one write. */
export function requestBytes(
  token,
  { body = toolCall(), method = 'POST', path = '/mcp', host = 'localhost', ...options } = {},
) {
  const headers = { host, ...headersOf(token, options), 'content-length': body.length }
  const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`)
  return Buffer.from(`${method} ${path} HTTP/1.1\r\n${lines.join('')}\r\n${body}`)
}

/** A call for each token, over a hundred tools, each under another glob. */
export const manyCalls = (tokens, { prefix = '', ...options } = {}) =>
  Array.from({ length: Math.max(100, tokens.length) }, (_, at) =>
    requestBytes(tokens[at % tokens.length], { ...options, body: toolCall({ name: `${prefix}group${at % 100}_get` }) }),
  )

/** Calls in one session, which may not share an id while they run. */
export const sessionCalls = (token, session, { args, count = 5000 } = {}) =>
  Array.from({ length: count }, (_, id) => requestBytes(token, { session, body: toolCall({ args, id }) }))

/** One request outside a measurement, with its answer parsed from JSON or from an event stream. */
export async function ask({ origin }, token, { body = toolCall(), path = '/mcp', ...options } = {}) {
  const response = await fetch(origin + path, { method: 'POST', headers: headersOf(token, options), body })
  const text = await response.text()
  if (!response.ok) throw new Error(`Status ${response.status}: ${text.slice(0, 600)}`)
  const isStream = response.headers.get('content-type')?.startsWith('text/event-stream')
  const json = isStream ? /^data: ?(\{.*)$/m.exec(text)[1] : text
  return { ...(json && JSON.parse(json)), isStream, session: response.headers.get('mcp-session-id') }
}

export async function openSession(target, token, options) {
  const params = { protocolVersion: '2025-11-25', capabilities: {}, clientInfo: { name: 'bench', version: '1' } }
  const { session } = await ask(target, token, { ...options, body: message('initialize', params) })
  const body = JSON.stringify({ jsonrpc: '2.0', method: 'notifications/initialized' })
  await ask(target, token, { ...options, session, body })
  return session
}
