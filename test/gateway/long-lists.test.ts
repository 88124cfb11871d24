import { expect, test } from 'vitest'
import { startWithMock } from '../support/gateway.ts'
import { message, send } from '../support/mcp.ts'
import { openStream, result, sendJson } from '../support/upstreams.ts'

const tools = Array.from({ length: 3000 }, (_, at) => ({
  name: `${at % 3 ? 'get' : 'unlisted'}_${at}`,
  description: at === 1000 ? 'long '.repeat(50_000) : `é ${at} `.repeat(20),
}))
const shown = tools.filter(({ name }) => name.startsWith('get'))
const onManyLines = JSON.stringify(result(1, { tools }), null, 1)

const ANSWERS = {
  JSON: (to) => sendJson(to, onManyLines),
  'an event': (to) => openStream(to).end(`data: ${onManyLines.replaceAll('\n', '\ndata: ')}\n\n`),
}

test.for([
  ['JSON', {}],
  ['an event', {}],
  ['an event', { redact: true }],
])('a long list comes whole each time, as %s with %o', async ([kind, server]) => {
  const gateway = await startWithMock(server)
  const key = await gateway.key()
  gateway.upstream.answer = ({ response }) => ANSWERS[kind](response)
  for (const _ of ['new', 'seen once', 'remembered'])
    expect((await send(gateway.url, key, message('tools/list'))).result.tools).toEqual(shown)
})
