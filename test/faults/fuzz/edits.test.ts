// What changes a message on its way: the editor of paths, the redactor, and the removal of roots.
import fc from 'fast-check'
import { parseTree } from 'jsonc-parser'
import { expect } from 'vitest'
import { Literals } from '../../../src/base/literals.ts'
import { parseBody } from '../../../src/mcp/message.ts'
import { PathEditor } from '../../../src/mcp/path-editor.ts'
import { createRedactor } from '../../../src/mcp/redactor.ts'
import { withoutRoots } from '../../../src/mcp/roots.ts'
import { asBytes, asText, cuts, fuzz, inChunks, madeOf, unlessRefused } from './fuzz.ts'
import { anyValue, arrayOf, damaged, member, objectOf, spelling, string } from './json.ts'

const through = (editor, bytes, places = []) =>
  inChunks(bytes, places)
    .map((chunk) => editor.push(chunk))
    .join('') + editor.end()

/** Values with these keys and leaves, as text. */
function valuesOf(keys, leaf, depth) {
  if (depth === 0) return leaf
  const inner = valuesOf(keys, leaf, depth - 1)
  const object = objectOf(fc.array(member(keys, inner), { maxLength: 3 }))
  return fc.oneof(leaf, arrayOf(inner), object, object)
}

const mark = (own) => (own === '' ? undefined : `x+${own}`)
const block = { uri: mark, part: { uri: mark } }
const PATHS = [mark, block, { '*': mark }, { '*': block }, { ...block, '*': block }, { part: { ...block, '*': block } }]

/** The strings that `paths` lead to, in order, by a parser that keeps their places. */
function stringsAt(node, paths) {
  if (typeof paths === 'function') return node.type === 'string' ? [node] : []
  const below = (key) => (Object.hasOwn(paths, key) ? paths[key] : {})
  if (node.type === 'array') return node.children.flatMap((element) => stringsAt(element, below('*')))
  if (node.type !== 'object') return []
  return node.children.flatMap(({ children: [key, value] }) =>
    key.value === '*' ? [] : stringsAt(value, below(key.value.toLowerCase())),
  )
}

const withoutSpaces = (json) => json.replace(/("(?:[^"\\]|\\.)*")|[ \t\r\n]+/g, '$1')
const editedKey = fc.oneof(...['uri', 'uri', 'URI', 'part', 'part', '*', 'uri*', 'constructor'].map(spelling))

fuzz(
  'the editor of paths changes each string that they lead to and nothing else, however it is chunked',
  fc.tuple(valuesOf(editedKey, fc.oneof(string, string, fc.constant('1.0')), 3), fc.nat(PATHS.length - 1), cuts),
  ([text, chosen, places]) => {
    const found = stringsAt(parseTree(text), PATHS[chosen])
    const expected = found.reduceRight(
      (rest, { offset, length, value }) =>
        rest.slice(0, offset) + JSON.stringify(mark(value) ?? null) + rest.slice(offset + length),
      text,
    )
    const output = through(new PathEditor(PATHS[chosen]), asBytes(text), places)
    expect(withoutSpaces(asText(output))).toBe(withoutSpaces(expected))
    expect(output).toBe(through(new PathEditor(PATHS[chosen]), asBytes(text)))
    return found.length > 0
  },
)

const SECRET = 'sk/é-12345'
const literals = new Literals()
literals.add(SECRET)
const redactor = () => createRedactor((text) => [...literals.findIn(text)], true)

const SPELLINGS = [SECRET, 'sk\\/\\u00e9-12345', '\\u0073k/\\u00E9-12345']
const secretive = madeOf([...SPELLINGS, 'sk/', '-12345', ...'a{:, 😀', '\\"', '\\n'], 4).map((text) => `"${text}"`)
const secretKey = fc.oneof(secretive, spelling('id'), spelling('progressToken'))
const answer = objectOf(fc.array(member(secretKey, valuesOf(secretKey, fc.oneof(secretive, anyValue), 2))))

/** Each key and leaf in order: a string as it reads, and anything else as it is written. */
const leavesOf = (text, node = parseTree(text)) =>
  node.children
    ? [node.type, ...node.children.flatMap((child) => leavesOf(text, child)), 'end']
    : [node.type === 'string' ? `"${node.value}` : text.slice(node.offset, node.offset + node.length)]

fuzz(
  'the redactor replaces a secret in each key and string, and changes nothing else',
  fc.tuple(answer, cuts),
  ([text, places]) => {
    const output = asText(through(redactor(), asBytes(text), places))
    const runs = new RegExp(`(${SECRET})+`, 'g')
    expect(leavesOf(output)).toEqual(leavesOf(text).map((leaf) => leaf.replace(runs, '[redacted]')))
    return output !== text
  },
)

fuzz(
  'no damage to an answer lets a secret through, or makes its chunks matter',
  fc.tuple(damaged(answer), cuts),
  ([buffer, places]) => {
    const bytes = buffer.toString('latin1')
    const output = through(redactor(), bytes, places)
    expect(output).toBe(through(redactor(), bytes))
    expect(asText(output)).not.toContain(SECRET)
    return asText(bytes).includes(SECRET)
  },
)

const CAPABILITIES = 'io.modelcontextprotocol/clientCapabilities'
const keyOf = (...keys) => fc.oneof(...keys.map(spelling))
const objectWith = (...members) => objectOf(fc.array(fc.oneof(...members), { maxLength: 2 }))
const leaf = fc.constantFrom('{}', '[]', '1.0', '"roots"', '[{"roots":[]}]')
const holder = objectWith(member(keyOf('roots', 'Roots', 'root_s', 'rootſ', 'sampling'), leaf))
const response = fc.oneof(leaf, holder, objectWith(member(keyOf('result', 'RESULT', 'other'), holder)))
const params = objectWith(
  member(keyOf('capabilities', 'Capabilities', 'other'), holder),
  member(keyOf('_meta'), objectWith(member(keyOf(CAPABILITIES, CAPABILITIES.toUpperCase(), 'other'), holder))),
  member(keyOf('inputResponses', 'input_responses'), objectWith(member(keyOf('a', 'b'), response))),
)

/** As a decoder would that ignores case and underscores, and fills a structure from an array. */
const is = (key, meant) => key.toUpperCase().replaceAll('_', '') === meant.toUpperCase().replaceAll('_', '')
const givesRoots = (value) =>
  Array.isArray(value) ||
  (typeof value === 'object' &&
    Object.entries(value).some(([key, inner]) => is(key, 'roots') || (is(key, 'result') && givesRoots(inner))))

function rootless(value, method, path = []) {
  if (typeof value !== 'object' || Array.isArray(value)) return value
  const isAt = (...keys) => keys.length === path.length && keys.every((key, at) => is(path[at], key))
  const declaresHere = isAt('_meta', CAPABILITIES) || (method === 'initialize' && isAt('capabilities'))
  const mustGo = ([key, inner]) => (declaresHere && is(key, 'roots')) || (isAt('inputResponses') && givesRoots(inner))
  const kept = Object.entries(value).filter((entry) => !mustGo(entry))
  return Object.fromEntries(kept.map(([key, inner]) => [key, rootless(inner, method, [...path, key])]))
}

fuzz(
  'a request loses its roots in any spelling, and nothing else',
  fc.tuple(fc.constantFrom('initialize', 'ping'), params),
  ([method, given]) => {
    const text = `{"jsonrpc":"2.0","id":9007199254740993,"method":"${method}","params":${given}}`
    const [message] = unlessRefused(() => parseBody(Buffer.from(text), 64))?.messages ?? []
    if (!message) return false
    const sent = withoutRoots(message)
    expect(JSON.parse(sent.text).params).toEqual(rootless(JSON.parse(given), method))
    expect([sent.id, sent.params]).toEqual(['9007199254740993', JSON.parse(sent.text).params])
    return sent !== message
  },
)
