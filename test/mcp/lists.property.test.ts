import fc from 'fast-check'
import { expect, test } from 'vitest'
import { toBytes, toText } from '../../src/mcp/bytes.ts'
import { editList, reviseEach } from '../../src/mcp/list.ts'
import { MessageFilter } from '../../src/mcp/message-filter.ts'
import { parseOrSkip, UnreadableReply } from '../../src/mcp/reply.ts'

const showing = (prefix, nameKey = 'name') => ({
  nameKey,
  wasAsked: true,
  revise: (entries) => reviseEach(entries, (name, entry) => (name.startsWith(prefix) ? entry : undefined)),
})

function relayed(text, chunkSize, prefix) {
  const edits = (section, key) => (section === 'result' && key === 'tools' ? showing(prefix) : undefined)
  const filter = new MessageFilter({ edits, expectsList: true, maxListBytes: 1e6, maxMessageBytes: 1e6 })
  const bytes = toBytes(text)
  for (let at = 0; at < bytes.length; at += chunkSize) filter.push(bytes.slice(at, at + chunkSize))
  return toText(filter.end())
}

const tool = fc.record({
  name: fc.constantFrom('a', 'a "é"', 'b', 'b\\', 7),
  about: fc.constantFrom('', '],[', { name: 'a' }, [[{}]]),
})
const tools = fc.array(fc.oneof({ arbitrary: tool, weight: 5 }, fc.constantFrom(null, 'a', [{ name: 'a' }])))
const reply = fc
  .tuple(tools, fc.nat(1))
  .map(([list, indent]) => JSON.stringify({ result: { tools: list, nextCursor: 'x' }, id: 1 }, null, indent))
const chunkSize = fc.integer({ min: 1, max: 60 })

test('each caller gets their own part of a list, whoever saw it before and however it was chunked', () => {
  fc.assert(
    fc.property(reply, chunkSize, chunkSize, (text, ...sizes) => {
      for (const [at, prefix] of ['a', 'b', 'a', 'b'].entries()) {
        const expected = JSON.parse(text)
        expected.result.tools = expected.result.tools.filter((one) => one?.name?.startsWith?.(prefix))
        expect(JSON.parse(relayed(text, sizes[at % 2], prefix))).toEqual(expected)
      }
    }),
    { seed: 16, numRuns: 300 },
  )
})

test('a reply that is not valid JSON is refused, though the one that it differs from by a byte was seen before', () => {
  const slip = fc.constantFrom(',', ':', '[', ']', '{', '}', '"', '\\', 'x', '\u00a0')
  fc.assert(
    fc.property(reply, chunkSize, fc.nat(), fc.nat(1), slip, (sound, size, place, dropped, added) => {
      const at = place % sound.length
      const text = sound.slice(0, at) + added + sound.slice(at + dropped)
      fc.pre(parseOrSkip(text) === undefined)
      for (const _ of ['seen', 'remembered']) relayed(sound, size, 'a')
      expect(() => relayed(text, size, 'a')).toThrow(UnreadableReply)
    }),
    { seed: 16, numRuns: 2000 },
  )
})

test('one list is read anew for each key that names its entries', () => {
  const list = '[{"name":"a","uri":"b"}]'
  const shown = ['name', 'name', 'uri'].map((key) => editList([list], showing('a', key)))
  expect(shown).toEqual([list, list, '[]'])
})

test.for(['taskId', 'TASKID', 'tas\\u006bId', 'tas\u212aId'])('an entry with a second %s is left out', (key) => {
  expect(editList([toBytes(`[{"${key}":"b","taskId":"a"},{"taskId":"a"}]`)], showing('a', 'taskId'))).toBe(
    '[{"taskId":"a"}]',
  )
})
