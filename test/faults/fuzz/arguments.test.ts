// A call's arguments, as an approval is bound to them, as its page shows them, and as a condition reads them.
import fc from 'fast-check'
import { parseTree } from 'jsonc-parser'
import { expect } from 'vitest'
import { canonical, rowsOf } from '../../../src/approvals/arguments.ts'
import { compileCondition } from '../../../src/config/condition.ts'
import { factsFor } from '../../../src/policy/conditions.ts'
import { fuzz, madeOf, unlessRefused } from './fuzz.ts'

const text = madeOf([...'asn1.[]"\\ \n\u202E\u00A0😀\ud800', '__proto__', 'null', '{}'], 2)
const NUMBERS = ['1', '1.0', '1e0', '-0', '0', '9007199254740992', '9007199254740993']

/** A value as a tree, which has each number as it is written. */
const { tree, object } = fc.letrec((tie) => ({
  tree: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(...NUMBERS, 'true', 'null').map((bare) => ({ bare })),
    text.map((string) => ({ string })),
    fc.array(tie('tree'), { maxLength: 2 }).map((items) => ({ items })),
    tie('object'),
  ),
  object: fc
    .uniqueArray(fc.tuple(text, tie('tree')), { selector: ([key]) => key, maxLength: 3 })
    .map((members) => ({ members })),
}))

const escaped = (string) =>
  `"${string.replace(/./gs, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)}"`

/** `isOdd` turns the keys round, escapes every character and adds spaces. */
function written({ bare, string, items, members }, isOdd = false) {
  const [quote, comma] = isOdd ? [escaped, ' ,\n'] : [JSON.stringify, ',']
  if (items) return `[${items.map((item) => written(item, isOdd)).join(comma)}]`
  if (!members) return bare ?? quote(string)
  const sorted = members.toSorted(([a], [b]) => (a < b === isOdd ? 1 : -1))
  return `{${sorted.map(([key, value]) => `${quote(key)}:${written(value, isOdd)}`).join(comma)}}`
}

fuzz(
  'two calls share an approval just if they differ only in order, spacing and escapes',
  fc.tuple(object, tree, tree),
  ([shared, one, other]) => {
    const [first, second] = [one, other].map((own) => ({ members: [...shared.members, ['own', own]] }))
    expect(canonical(written(first, true))).toBe(canonical(written(first)))
    expect(canonical(written(first)) === canonical(written(second, true))).toBe(written(one) === written(other))
    return written(one) !== written(other)
  },
)

const readBack = (pieces) =>
  pieces
    .map(({ text, code }) => text ?? (code === '↵' ? '\n' : String.fromCodePoint(Number(`0x${code.slice(2)}`))))
    .join('')

/** The keys and indexes that a reader takes a path for. */
const stepsIn = (path) =>
  Array.from(path.matchAll(/\[(\d+)\]|\["((?:[^"\\]|\\.)*)"\]|\.?([\w-]+)/gsy), ([, index, quoted, plain]) =>
    index ? Number(index) : (plain ?? quoted.replace(/\\(.)/gs, '$1')),
  )

function leavesOf(json, node = parseTree(json), steps = []) {
  const { type, children = [], value, offset, length } = node
  if (children.length === 0)
    return [
      { steps, isText: type === 'string', value: type === 'string' ? value : json.slice(offset, offset + length) },
    ]
  return children.flatMap((child, at) =>
    type === 'array'
      ? leavesOf(json, child, [...steps, at])
      : leavesOf(json, child.children[1], [...steps, child.children[0].value]),
  )
}

fuzz('the approval page has a row for each value, from which it can be read back whole', object, (given) => {
  if (given.members.length === 0) return false
  const json = written(given)
  const rows = rowsOf(json)
  const read = rows.map(({ path, isText, value }) => ({
    steps: stepsIn(readBack(path)),
    isText,
    value: readBack(value),
  }))
  expect(read).toEqual(leavesOf(json))
  for (const { text = '' } of rows.flatMap(({ path, value }) => [...path, ...value]))
    expect(text).not.toMatch(/[\n\u202E\u00A0\ud800]/u)
  return true
})

const WAYS_TO_READ = [
  'args.a == "ok"',
  'args["a"] != "bad"',
  '!has(args.a)',
  '!("a" in args)',
  '!has(args.b.a) || args.b.a == "ok"',
  '!("a" in args.b)',
  'args.b[0].a != "bad"',
  'args.b.all(x, !has(x.a) || x.a == "ok")',
  'args.b.all(key, key != "a")',
  '!args.b.exists(x, has(x.a))',
  'args.b.filter(x, has(x.a)).all(y, y.a == "ok")',
  'args.b.map(x, x.a).all(y, y == "ok")',
  'args.b.map(x, x).all(y, !has(y.a))',
  '[args.b].all(x, !has(x.a))',
  '(args.b + args.b).all(x, !has(x.a))',
  'cel.bind(x, args.b, !has(x.a) || x.a.startsWith("o"))',
  '(has(args.b) ? args.b : args).a == "ok"',
  'dyn(args.b).a == "ok"',
  'args.b[user.name] == "ok"',
  'args.b != {"a": "bad"}',
]
const CONDITIONS = WAYS_TO_READ.map(compileCondition)
const caller = { user: { id: 'id', name: 'a' }, roles: [], clientId: 'client' }

const inner = fc.dictionary(fc.constantFrom('a', 'a', 'A', 'a_', 'c'), fc.constantFrom('ok', 'ok', 'bad'), {
  maxKeys: 2,
})
const args = fc.dictionary(
  fc.constantFrom('a', 'A', 'b', 'b', 'b', 'B'),
  fc.oneof(fc.constantFrom('ok', 'bad'), inner, fc.array(inner, { maxLength: 2 })),
  { minKeys: 1, maxKeys: 2 },
)

/** As a decoder that ignores case and underscores, and keeps the first or the last of a key. */
function leniently(value, keepsFirst) {
  if (typeof value !== 'object') return value
  if (Array.isArray(value)) return value.map((item) => leniently(item, keepsFirst))
  const members = Object.entries(value).map(([key, item]) => [
    key.toLowerCase().replace('_', ''),
    leniently(item, keepsFirst),
  ])
  return Object.fromEntries(keepsFirst ? members.reverse() : members)
}

fuzz('a condition that lets arguments through also holds of them as a lenient server reads them', args, (given) => {
  const holdsOf = (one) => (condition) =>
    unlessRefused(() => condition.holds(factsFor(condition, caller, { args: () => one })))
  const passed = CONDITIONS.filter(holdsOf(given))
  for (const keepsFirst of [true, false]) {
    const fooled = passed.filter((condition) => !holdsOf(leniently(given, keepsFirst))(condition))
    expect(fooled.map(({ text }) => text)).toEqual([])
  }
  return passed.length > 0 && /[AB_]/.test(JSON.stringify(given))
})
