import fc from 'fast-check'
import { expect, test } from 'vitest'
import { EventFilter } from '../../src/mcp/event-filter.ts'
import { reviseEach } from '../../src/mcp/list.ts'

const keepOpenTools = {
  nameKey: 'name',
  wasAsked: true,
  revise: (entries) => reviseEach(entries, (name, entry) => (name.startsWith('open') ? entry : undefined)),
}
const edits = (section, key) => (section === 'result' && key === 'tools' ? keepOpenTools : undefined)

function run(chunks, expectsList) {
  const filter = new EventFilter({ edits, expectsList, maxListBytes: 1e6 })
  for (const chunk of chunks) filter.push(chunk.toString('latin1'))
  return Buffer.from(filter.takeOutput(), 'latin1').toString()
}

const text = fc.string({ unit: fc.constantFrom(...'a"\\{}[],:é☕😀\n', 'tools'), maxLength: 8 })
const tool = fc.record({
  name: fc.tuple(fc.constantFrom('open', 'hidden'), text).map((parts) => parts.join('')),
  description: text,
})
const message = fc.record({
  id: fc.nat(),
  result: fc.record({ before: fc.record({ tools: text }), tools: fc.array(tool, { maxLength: 4 }), nextCursor: text }),
})

const stream = fc
  .record({
    messages: fc.array(message, { minLength: 1, maxLength: 3 }),
    newline: fc.constantFrom('\n', '\r\n', '\r'),
    space: fc.constantFrom('', ' '),
    indent: fc.constantFrom(0, 1),
    bom: fc.constantFrom('', '\uFEFF'),
  })
  .map(({ messages, newline, space, indent, bom }) => {
    const dataLines = (one) =>
      JSON.stringify(one, null, indent)
        .split('\n')
        .map((line) => `data:${space}${line}`)
    const lines = messages.flatMap((one) => [...dataLines(one), `id:${space}${one.id}`, '', ': comment', ''])
    return { messages, bytes: Buffer.from(bom + lines.join(newline) + newline) }
  })

test('the output is the filtered stream, however the bytes are chunked', () => {
  const property = fc.property(stream, fc.array(fc.nat()), fc.boolean(), ({ messages, bytes }, cuts, expectsList) => {
    const whole = run([bytes], expectsList)
    const ends = [...cuts.map((cut) => cut % bytes.length).sort((a, b) => a - b), bytes.length]
    expect(
      run(
        ends.map((end, at) => bytes.subarray(ends[at - 1] ?? 0, end)),
        expectsList,
      ),
    ).toBe(whole)
    expect(
      run(
        [...bytes].map((byte) => Buffer.of(byte)),
        expectsList,
      ),
    ).toBe(whole)

    const events = whole.split('\n\n').filter((event) => event.includes('data:'))
    const seen = events.map((event) => [
      /^id: (.*)/m.exec(event)[1],
      JSON.parse(event.replace(/^(data: |id: .*)/gm, '')),
    ])
    const visible = ({ id, result }) => ({
      id,
      result: { ...result, tools: result.tools.filter(({ name }) => name.startsWith('open')) },
    })
    expect(seen).toEqual(messages.map((one) => [String(one.id), visible(one)]))
  })
  fc.assert(property, { seed: 20_250_326, numRuns: 400 })
})
