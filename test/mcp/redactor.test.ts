import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { Literals } from '../../src/base/literals.ts'
import { toBytes, toText } from '../../src/mcp/bytes.ts'
import { createRedactor, redactJson, textRedactor } from '../../src/mcp/redactor.ts'

const RUNS = { seed: 15, numRuns: 300 }
const [WINDOW, OVERLAP] = [256 * 1024, 64 * 1024]
const SECRETS = ['sk-live/0123456789', 'pä"ss\\nwörd😀', 'two\nlines']
const [KEY] = SECRETS

function finder(pattern?) {
  const literals = new Literals()
  for (const secret of SECRETS) literals.add(secret)
  return (text, withPatterns) => [
    ...literals.findIn(text),
    ...(pattern && withPatterns ? [...text.matchAll(pattern)] : []).map(({ index, 0: all }) => [
      index,
      index + all.length,
    ]),
  ]
}

/** Feeds the bytes in chunks of these sizes, in turn. */
function through(redactor, bytes, sizes = [Infinity]) {
  let output = ''
  for (let [from, turn] = [0, 0]; from < bytes.length; turn++) {
    const size = sizes[turn % sizes.length]
    output += redactor.push(bytes.slice(from, from + size))
    from += size
  }
  return output + redactor.end()
}
const redacted = (json, pattern?, sizes?) =>
  toText(through(createRedactor(finder(pattern), true), toBytes(json), sizes))

/** A JSON string whose characters are escaped or not, as `ways` says. */
function spelled(text, ways) {
  const asCodes = (one) => one.replace(/./gs, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
  const spellings = [
    (one) => JSON.stringify(one).slice(1, -1),
    (one) => JSON.stringify(one).slice(1, -1).replace('/', '\\/'),
    asCodes,
    (one) => asCodes(one).toUpperCase().replaceAll('U', 'u'),
  ]
  return `"${[...text].map((one, at) => spellings[ways[at % ways.length]](one)).join('')}"`
}

const anySizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1, maxLength: 8 })
const anyWays = fc.array(fc.nat(3), { minLength: 1, maxLength: 7 })
const filler = fc.string({ unit: fc.constantFrom(...'ab "\\/\n{}[]:,u0é😀'), maxLength: 8 })
const anyText = fc.array(fc.oneof(filler, fc.constantFrom(...SECRETS))).map((parts) => parts.join(''))
const anyString = fc.tuple(anyText, anyWays).map(([text, ways]) => spelled(text, ways))
const { json: anyJson } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    anyString,
    fc.double({ noNaN: true, noDefaultInfinity: true }).map(String),
    fc.constantFrom('true', 'null'),
    tie('json'),
  ),
  json: fc.oneof(
    fc.array(tie('value'), { maxLength: 4 }).map((items) => `[${items.join(',\n')}]`),
    fc
      .array(fc.tuple(anyString, tie('value')), { maxLength: 4 })
      .map((all) => `{${all.map((one) => one.join(' : '))}}`),
  ),
}))
const stringsIn = (json) => (json.match(/"(?:[^"\\]|\\.)*"/g) ?? []).map((one) => JSON.parse(one))

describe('whatever the chunks and the escapes', () => {
  test('JSON stays valid, comes out the same and keeps no secret', () => {
    const patterns = fc.constantFrom(undefined, /\d{3}/g, /[",:\\]+./gu, /ru|e-|😀/gu)
    fc.assert(
      fc.property(anyJson, anySizes, patterns, fc.boolean(), (json, sizes, pattern, isMessage) => {
        const run = (chunks?) => toText(through(createRedactor(finder(pattern), isMessage), toBytes(json), chunks))
        const output = run(sizes)
        JSON.parse(output)
        expect(output).toBe(run())
        expect(stringsIn(output).filter((text) => SECRETS.some((secret) => text.includes(secret)))).toEqual([])
      }),
      RUNS,
    )
  })

  test('a secret goes from JSON in JSON in a string, and the text around it stays', () => {
    fc.assert(
      fc.property(
        fc.constantFrom(...SECRETS),
        filler,
        fc.array(anyWays, { minLength: 1, maxLength: 3 }),
        anySizes,
        (secret, around, layers, sizes) => {
          const output = redacted(`[${layers.reduce(spelled, around + secret + around)}]`, undefined, sizes)
          expect(layers.reduce((text) => JSON.parse(text), output.slice(1, -1))).toBe(`${around}[redacted]${around}`)
        },
      ),
      RUNS,
    )
  })

  test('JSON with no secret keeps every byte', () => {
    fc.assert(
      fc.property(anyJson, anySizes, (json, sizes) => {
        expect(
          through(
            createRedactor(() => [], true),
            toBytes(json),
            sizes,
          ),
        ).toBe(toBytes(json))
      }),
      RUNS,
    )
  })

  test('plain text and event streams come out the same and keep no secret', () => {
    fc.assert(
      fc.property(anyText, anySizes, fc.boolean(), (text, sizes, isStream) => {
        const run = (chunks?) => toText(through(textRedactor(finder(), isStream), toBytes(text), chunks))
        expect(run(sizes)).toBe(run())
        for (const secret of SECRETS) expect(run(sizes)).not.toContain(secret)
      }),
      RUNS,
    )
  })
})

describe('a text longer than a window', () => {
  test('loses a secret that lies across the edge', () => {
    fc.assert(
      fc.property(
        fc.constantFrom(...SECRETS),
        anyWays,
        fc.nat(110),
        fc.integer({ min: 999, max: 99_999 }),
        (secret, ways, back, size) => {
          const around = (middle) => `["${'x'.repeat(WINDOW - back)}${middle}${'y'.repeat(OVERLAP + 200)}"]`
          const output = redacted(around(spelled(secret, ways).slice(1, -1)), undefined, [size])
          expect(output === around('[redacted]')).toBe(true)
        },
      ),
      { ...RUNS, numRuns: 40 },
    )
  })

  test.for(['\\"', '\\u0041', '€'])('stays valid where a match of %s runs past all that is held', (unit) => {
    for (const shift of [0, 1, 2]) {
      const json = `["${'x'.repeat(WINDOW - 20 + shift)}<${unit.repeat(OVERLAP)}"]`
      expect(JSON.parse(redacted(json, /<.*/g))[0].replace(/^x+/, '')).toMatch(/^\[redacted\]("+|A+|€+)$/)
    }
  })

  test('cuts no number in two', () => {
    for (const shift of [0, 1, 2, 3, 4, 5, 6]) {
      const json = `[${' '.repeat(shift)}${'123456,'.repeat(50_000)}1]`
      expect(redacted(json, /\b\d{4}\b/g) === json).toBe(true)
    }
  })

  test.for([
    ['a string', '["', `some text ${'x'.repeat(90)}`],
    ['escapes', '["', '\\\\'.repeat(50)],
    ['numbers', '[', '123456789,'.repeat(10)],
    ['plain text', 'a', 'x'.repeat(100)],
  ])('is given out as it comes, so memory is bounded: %s', ([, start, unit]) => {
    const [redactor, chunk] = [createRedactor(finder(), true), unit.repeat(500)]
    let held = start.length - redactor.push(start).length
    for (let turn = 0; turn < 20; turn++) {
      held += chunk.length - redactor.push(chunk).length
      expect(held).toBeLessThanOrEqual(WINDOW + OVERLAP)
    }
  })
})

test('a number that matches becomes a string', () => {
  expect(redactJson(finder(/\d{9}/g), '{"a":[1,-1234567890.5e3,true]}')).toBe('{"a":[1,"[redacted]",true]}')
})

test("patterns spare the client's id and progress token, and credentials do not", () => {
  const message = (id, other) => JSON.stringify({ id, params: { progressToken: id, id: other }, other })
  for (const id of [1234, 'a1234']) expect(redacted(message(id, '1234'), /\d{4}/g)).toBe(message(id, '[redacted]'))
  expect(redacted(message(KEY, 1))).toBe(message('[redacted]', 1))
})

test('a REST answer may be a lone value, or a value on each line', () => {
  const rest = () => createRedactor(finder(/\d{4}/g), false)
  expect([through(rest(), '1234'), through(rest(), '"\\u1234 1234"')]).toEqual(['"[redacted]"', '"\\u1234 [redacted]"'])
  expect(rest().push('{"a":1234}\n')).toBe('{"a":"[redacted]"}\n')
})

test.for(['\n\n', '\r\r', '\r\n\r\n'])('an event that ends in %j is given out at once', (end) => {
  const redactor = textRedactor(finder(), true)
  expect([...`data: ${KEY}${end}`].map((byte) => redactor.push(byte)).join('')).toBe(`data: [redacted]${end}`)
})

test('a number with many matches becomes one string, and its neighbours stay', () => {
  const json = `[7, ${'1234567'.repeat(30_000)},8,1234.1234,1234]`
  expect(redactJson(finder(/1234/g), json)).toBe('[7, "[redacted]",8,"[redacted]","[redacted]"]')
})

test('a key that repeats is searched once in a chunk, and again in the next', () => {
  const [searched, secrets] = [[], []]
  const find = (text) => searched.push(text) && (secrets.includes(text) ? [[0, text.length]] : [])
  const redactor = createRedactor(find, false)
  const rows = '{"name":""},{"name":""},'
  expect([redactor.push(`[${rows}`).includes('redacted'), searched]).toEqual([false, ['name']])
  secrets.push('name')
  expect(redactor.push(rows).match(/redacted|name/g)).toEqual(['redacted', 'redacted'])
})

test('a string that is not valid JSON loses its secret too', () => {
  expect(redacted(`["\\x\t${KEY.replace('/', '\\/')}\\u12"]`)).toBe('["\\x\t[redacted]\\u12"]')
})
