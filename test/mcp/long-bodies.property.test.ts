import fc from 'fast-check'
import { expect, test } from 'vitest'
import { parseBody } from '../../src/mcp/message.ts'
import { ELLIPSIS, parseAbridged, parseStrictJson } from '../../src/mcp/strict-json.ts'

const outcomeOf = (parse) => {
  try {
    return parse() && 'accepted'
  } catch (refusal) {
    return refusal.message
  }
}

const key = fc.constantFrom('"a"', '"\\u0061"', '"b"', '"c"', '"d,"', '"__proto__"', '"1"')
const { json } = fc.letrec((tie) => ({
  json: fc.oneof(
    { depthSize: 'medium' },
    fc.constantFrom('1', ' null ', '"é"', '"],\\":["', '"\\\\"', ELLIPSIS),
    fc.array(tie('json'), { maxLength: 6 }).map((items) => `[${items}]`),
    fc.array(fc.tuple(key, tie('json')), { maxLength: 2 }).map((members) => `{${members.map((one) => one.join(':'))}}`),
  ),
}))
const slip = fc.tuple(fc.nat(), fc.nat(3), fc.constantFrom('', ',', ' ,', ':', '[', ']', '{', '}', '"', '\\', ',    ,'))
const withSlip = (text, [at, dropped, added]) =>
  text.slice(0, at % text.length) + added + text.slice((at % text.length) + dropped)

test('JSON that is checked in pieces is accepted or refused just as it is when checked whole', () => {
  const outcomes = new Set()
  fc.assert(
    fc.property(json, fc.option(slip, { freq: 2 }), fc.integer({ min: 1, max: 12 }), (sound, fault, pieceBytes) => {
      const bytes = Buffer.from(fault ? withSlip(`[${sound}]`, fault) : sound)
      const whole = outcomeOf(() => parseStrictJson(bytes, 5))
      expect(outcomeOf(() => parseAbridged(bytes, 5, pieceBytes))).toBe(whole)
      outcomes.add(whole)
    }),
    { seed: 16, numRuns: 5000 },
  )
  expect(outcomes.size).toBe(4)
})

const many = (item) => `[${Array.from({ length: 20_000 }, (_, at) => item(at))}]`
const rows = many((at) => `{"id":${at},"é":"x"}`)
const call = (params) =>
  `{"jsonrpc":"2.0","id":12345678901234567890,"method":"tools/call","params":{"name":"a",${params}}}`
const read = (text) => parseBody(Buffer.from(text), 128).messages

test('a call with long arguments still gives all of them, and its own text', () => {
  const text = call(`"arguments":{"rows":${rows},"last":1}`)
  expect(parseAbridged(Buffer.from(text), 128).text.length).toBeLessThan(text.length / 5)
  const [message] = read(text)
  expect(message).toMatchObject({ id: '12345678901234567890', targets: [{ name: 'a' }] })
  expect(message.text === text).toBe(true)
  expect(JSON.stringify(message.args()) === `{"rows":${rows},"last":1}`).toBe(true)
})

test.for([
  ['beside the arguments', call(`"arguments":{"rows":${rows}},"_meta":{"rows":${rows}}`)],
  ['in a call with no arguments', call(`"_meta":{"rows":${rows}}`)],
  ['in a batch', `[${call(`"_meta":{"rows":${rows}}`)}]`],
])('a long array %s is read whole', ([, text]) => {
  expect(JSON.stringify(read(text)[0].params._meta.rows) === rows).toBe(true)
})

test.for([
  ['a key twice', '{"id":1,"\\u0069d":2}', 'has a key twice'],
  ['a number that is none', '01', 'not valid JSON'],
  ['a gap', ' '.repeat(40_000), 'not valid JSON'],
  ['deep nesting', '['.repeat(200) + ']'.repeat(200), 'levels deep'],
])('long arguments are refused for %s anywhere in them', ([, fault, says]) => {
  for (const place of [0, 9_999, 19_999])
    expect(() => read(call(`"arguments":{"rows":${many((at) => (at === place ? fault : '{"id":1}'))}}`))).toThrow(says)
})
