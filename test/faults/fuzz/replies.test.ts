import fc from 'fast-check'
import { parseTree } from 'jsonc-parser'
import { expect } from 'vitest'
import { EventFilter } from '../../../src/mcp/event-filter.ts'
import { reviseEach } from '../../../src/mcp/list.ts'
import { MemberEditor } from '../../../src/mcp/member-editor.ts'
import { UnreadableReply } from '../../../src/mcp/reply.ts'
import { eventReader } from '../../../src/mcp/sse.ts'
import { asBytes, asText, cuts, fuzz, inChunks, madeOf } from './fuzz.ts'
import { anyObject, anyValue, arrayOf, damaged, member, objectOf, spelling, string } from './json.ts'

/** What a client makes of a whole stream, step by step as in the HTML standard, §9.2.6. */
function interpret(stream) {
  const seen = { events: [], lastId: '', retry: undefined }
  let [type, data, id] = ['', '', '']
  for (const line of stream
    .replace(/^\uFEFF/, '')
    .split(/\r\n|\n|\r/)
    .slice(0, -1)) {
    const [, name, value = ''] = /^([^:]*)(?:: ?(.*))?$/s.exec(line)
    if (line === '') {
      seen.lastId = id
      if (data !== '') seen.events.push({ type: type || 'message', data: data.slice(0, -1), id })
      type = data = ''
    } else if (name === 'event') type = value
    else if (name === 'data') data += `${value}\n`
    else if (name === 'id' && !value.includes('\0')) id = value
    else if (name === 'retry' && /^\d+$/.test(value)) seen.retry = value
  }
  return seen
}

const line = fc.tuple(
  fc.constantFrom('data', 'data', 'data', 'event', 'id', 'retry', '', '', 'dat', 'Data', ' data', '\uFEFFdata'),
  fc.constantFrom(': ', ': ', ':', ':  ', ''),
  madeOf(['1', '2', 'é', '😀', ' ', ':', '\0', 'data: ', '\u2028'], 2),
  fc.constantFrom('\n', '\n', '\r', '\r\n', '\n\n', '\r\r', '\r\n\r\n'),
)
const stream = fc.array(line, { maxLength: 8 }).map((lines) => lines.flat().join(''))

fuzz(
  'the event reader delivers what the standard does, however it is chunked',
  fc.tuple(stream, cuts),
  ([text, at]) => {
    const events = []
    const reader = eventReader(1e6, (type, data) => events.push([asText(type), data]))
    for (const chunk of inChunks(asBytes(text), at)) reader.push(chunk)
    const expected = interpret(text).events.filter(({ data }) => data !== '')
    expect(events).toEqual(expected.map(({ type, data }) => [type, data]))
    return events.length > 0
  },
)

function filtered(bytes, at, rules) {
  const filter = new EventFilter({ maxListBytes: 1e6, ...rules })
  try {
    for (const chunk of inChunks(bytes, at)) filter.push(chunk)
  } catch (error) {
    if (!(error instanceof UnreadableReply)) throw error
  }
  return interpret(asText(filter.takeOutput()))
}

fuzz('a stream with nothing to edit means the same after the filter', fc.tuple(stream, cuts), ([start, at]) => {
  const text = `${start}\n\n`
  const expected = interpret(text)
  expect(filtered(asBytes(text), at, { edits: () => undefined, expectsList: false })).toEqual(expected)
  return expected.events.length > 0
})

const some = (...members) => objectOf(fc.array(fc.oneof(...members), { minLength: 1, maxLength: 3 }))
const replyWith = (list) =>
  some(
    member(spelling('result'), some(member(spelling('tools'), list), member(string, anyValue))),
    member(spelling('params'), anyObject),
  )
const orBatch = (reply) => fc.oneof(reply, arrayOf(reply))
const onTools = (edit) => (section, key) => (section === 'result' && key === 'tools' ? edit : undefined)

fuzz(
  'the editor edits each result.tools and no other byte',
  fc.tuple(orBatch(replyWith(anyValue)), cuts),
  ([text, at]) => {
    const under = (key) => (node) =>
      node.type === 'object'
        ? node.children.filter((pair) => pair.children[0].value === key).map((pair) => pair.children[1])
        : []
    const tree = parseTree(text)
    const places = (tree.type === 'array' ? tree.children : [tree]).flatMap(under('result')).flatMap(under('tools'))
    let expected = text
    for (const { offset, length } of places.toReversed()) {
      const [before, after] = [expected.slice(0, offset).trimEnd(), expected.slice(offset + length).trimStart()]
      expected = `${before}["é",${text.slice(offset, offset + length)}]${after}`
    }

    const editor = new MemberEditor(
      onTools((value) => `["é",${value}]`),
      1e6,
    )
    const output = inChunks(asBytes(text), at).map((chunk) => editor.push(chunk))
    editor.end()
    expect(asText(output.join(''))).toBe(expected)
    return places.length > 0
  },
)

const tool = some(member(spelling('name'), fc.constantFrom('"open"', '"hidden"')), member(string, anyValue))
const keepOpen = {
  nameKey: 'name',
  wasAsked: true,
  revise: (entries) => reviseEach(entries, (name, entry) => (name === 'open' ? entry : undefined)),
}

fuzz(
  'no damage to a reply lets a client read a hidden tool from it',
  fc.tuple(damaged(orBatch(replyWith(arrayOf(tool)))), cuts, fc.boolean()),
  ([bytes, at, expectsList]) => {
    const event = `data: ${bytes.toString('latin1').replace(/\r\n?|\n/g, '\ndata:')}\n\n`
    const { events } = filtered(event, at, { edits: onTools(keepOpen), expectsList })
    const tools = events.flatMap(({ data }) => {
      try {
        return [JSON.parse(data)].flat().flatMap((reply) => reply?.result?.tools ?? [])
      } catch {
        return []
      }
    })
    expect(tools.filter((entry) => entry?.name !== 'open')).toEqual([])
    return tools.length > 0
  },
)
