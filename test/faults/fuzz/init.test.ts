// What `gatehouse init` reads of an MCP client's settings, and writes to `.env`.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import { stringify as toToml } from 'smol-toml'
import { expect } from 'vitest'
import { compileGlob, compileGlobs } from '../../../src/base/glob.ts'
import { OperatorError } from '../../../src/base/operator-error.ts'
import { splitWords } from '../../../src/cli/init/command-line.ts'
import { openDotEnv } from '../../../src/cli/init/dot-env.ts'
import { sourcesFromSettings } from '../../../src/cli/init/from-settings.ts'
import { moveSecrets } from '../../../src/cli/init/move-secrets.ts'
import { serverName } from '../../../src/cli/init/server-name.ts'
import { asLiteral, mapText } from '../../../src/cli/init/source.ts'
import { OWN_PATHS } from '../../../src/config/checks/paths.ts'
import { name as nameSchema } from '../../../src/config/schema/values.ts'
import { expandVariables, withDotEnv } from '../../../src/config/variables.ts'
import { tempFolder } from '../../support/cleanup.ts'
import { fuzz, fuzzWith, madeOf, orError } from './fuzz.ts'

/** A check that has a folder of its own. */
const inFolder = (check) => () => {
  const folder = tempFolder()
  return (input) => check(folder, input)
}

/** What the gateway would make of a source. */
const resolved = (source, env, folder) =>
  mapText(source, (text) => {
    const { value, mistakes } = expandVariables(text, env, folder)
    expect(mistakes).toEqual([])
    return value
  })

function imported(folder, name, content) {
  writeFileSync(join(folder, name), content)
  return sourcesFromSettings(join(folder, name), () => {}, [])
}

const value = madeOf([...'a\'"`#=\\ \n\r\0$é{}', '\\n', '${', 'export ', 'B=1'], 5)

fuzzWith(
  'each value that is added to .env reads back the same and changes no other, or is refused',
  fc.tuple(madeOf(['OLD=1', 'ODD=', '\n', '\n', '\r\n', ...'\'"`# '], 5), fc.array(value, { maxLength: 3 })),
  inFolder((folder, [before, values]) => {
    // Node reads a last line that has no end in a way of its own.
    writeFileSync(join(folder, '.env'), before.replace(/(?<!\n)$/, '\n'))
    const saved = values.length > 0 ? withDotEnv(folder, {}) : {}
    writeFileSync(join(folder, '.env'), before)
    const dotEnv = openDotEnv(folder)
    const added = Object.fromEntries(values.map((one) => [dotEnv.add('fuzzed', 'token', one), one]))
    const refusal = orError(OperatorError, dotEnv.save)
    if (refusal) expect(readFileSync(dotEnv.file, 'utf8')).toBe(before)
    else expect(withDotEnv(folder, {})).toMatchObject({ ...saved, ...added })
    // Quotes of one kind can hold any other.
    const isPlain = (text) => !/['\r\0]/.test(text)
    if (/^(OLD=1\n)*$/.test(before) && values.every(isPlain)) expect(refusal).toBeUndefined()
    return !refusal && values.length > 0
  }),
)

const SECRET = 'sk-0123456789abcdef'
const literal = madeOf([SECRET, 'a', ...' =:/?&-$}', '${', 'Bearer ', '--token', 'https://a.test'], 4)
const VARIABLES = ['${FUZZED_SET}', '${FUZZED_SET:-other}', '${FUZZED_UNSET:-plain}', `\${FUZZED_KEY:-${SECRET}}`]
/** As a route file spells it, where a dollar cannot stand before a variable. */
const spelled = fc
  .tuple(literal, fc.constantFrom('', '', ...VARIABLES), literal)
  .map(([before, variable, after]) =>
    variable ? asLiteral(before.replace(/\$+$/, '')) + variable + asLiteral(after) : asLiteral(before + after),
  )

fuzzWith(
  'moving secrets to .env changes nothing that the server gets, and leaves none in its headers or variables',
  fc.record({
    url: spelled.map((rest) => `https://a.test/${rest}`),
    headers: fc.record({ authorization: spelled, 'x-region': spelled }),
    command: fc.array(spelled, { maxLength: 3 }),
    env: fc.record({ TOKEN: spelled, MODE: spelled }),
  }),
  inFolder((folder, source) => {
    writeFileSync(join(folder, '.env'), '')
    const dotEnv = openDotEnv(folder)
    const moved = moveSecrets('notes', source, dotEnv)
    dotEnv.save()
    const env = { FUZZED_SET: 'set' }
    expect(resolved(moved, withDotEnv(folder, env), folder)).toEqual(resolved(source, env, folder))
    expect(JSON.stringify([moved.headers, moved.env])).not.toContain(SECRET)
    return JSON.stringify(source).includes(SECRET)
  }),
)

/** Each client's file for one stdio server, and its way to write a variable. */
const CLIENTS = {
  claude: [(command, args, env) => ({ mcpServers: { s: { command, args, env } } }), '${FUZZED}'],
  vscode: [(command, args, env) => ({ servers: { s: { type: 'stdio', command, args, env } } }), '${env:FUZZED}'],
  zed: [(path, args, env) => ({ context_servers: { s: { command: { path, args, env } } } }), '${FUZZED}'],
  opencode: [
    (command, args, environment) => ({ mcp: { s: { type: 'local', command: [command, ...args], environment } } }),
    '{env:FUZZED}',
  ],
  codex: [(command, args, env) => ({ mcp_servers: { s: { command, args, env } } })],
}
const ENCODINGS = {
  plain: (text) => text,
  marked: (text) => `\uFEFF${text.replaceAll('\n', '\r\n')}`,
  wide: (text) => Buffer.from(`\uFEFF${text}`, 'utf16le'),
}
const plain = madeOf([...'a "\'\\\n#=é😀}', '//', '/*', '$a', '${-', '$${-', '[mcp_servers.x]'], 3)
const parts = fc.tuple(plain, fc.boolean(), plain)

fuzzWith(
  "a server comes out of each client's settings with the arguments and variables that the client would give it",
  fc.record({
    client: fc.constantFrom(...Object.keys(CLIENTS)),
    encoding: fc.constantFrom(...Object.keys(ENCODINGS)),
    args: fc.array(parts, { maxLength: 3 }),
    setting: parts,
  }),
  inFolder((folder, { client, encoding, args, setting }) => {
    const [fileFor, variable] = CLIENTS[client]
    const around = (middle) => (one) => one[0] + (one[1] && variable ? middle : '') + one[2]
    const [written, meant] = [around(variable), around('its value')]
    const data = fileFor('a-server', args.map(written), { SETTING: written(setting) })
    const [name, text] =
      client === 'codex'
        ? ['config.toml', toToml(data)]
        : ['mcp.json', `// A comment\n${JSON.stringify(data, null, 1)}`]

    const { source } = imported(folder, name, ENCODINGS[encoding](text)).get('s')
    const { command, env } = resolved(source, { FUZZED: 'its value' }, folder)
    expect([command, env]).toEqual([['a-server', ...args.map(meant)], { SETTING: meant(setting) }])
    return true
  }),
)

const OUTER = ['mcp', 'servers', 'projects', 'tools', 'permission', 'permissions', 'agent', 'excludeTools', 'admin']
const INNER = [
  ...['command', 'args', 'env', 'url', 'headers', 'type', 'cwd', 'path', 'enabled', 'includeTools', 'env_vars'],
  ...['allowed', 'excluded', 'exclude', 'deny', 'default_profile', 'profiles', 's', '__proto__', 'toString'],
]
const { any } = fc.letrec((tie) => ({
  any: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(null, true, false, 1, '', ' ', 'a', 'A=1', 'deny', '*', '${', 'https://%@a.test'),
    fc.array(tie('any'), { maxLength: 2 }),
    fc.dictionary(fc.constantFrom(...INNER), tie('any'), { maxKeys: 3 }),
  ),
}))

fuzzWith(
  'settings of any shape give servers that have a url or a command, or an error for the operator',
  fc.tuple(
    fc.dictionary(fc.constantFrom(...OUTER), any, { maxKeys: 4 }),
    fc.dictionary(fc.constantFrom(...INNER), any, { maxKeys: 2 }),
  ),
  inFolder((folder, [outer, inner]) => {
    const text = JSON.stringify({ ...outer, mcpServers: { s: { command: 'a-server', ...inner } } })
    const sources = orError(OperatorError, () => imported(folder, 'mcp.json', text))
    if (sources instanceof OperatorError) return false
    for (const { source } of sources.values()) expect(source.url ?? source.command).toBeTruthy()
    return true
  }),
)

fuzzWith(
  "a tool is turned off just if the client's glob matches the name that the client gives it",
  fc.tuple(madeOf(['*', '*', 's', '_', 's_', 'a'], 4), fc.array(madeOf([...'sa_'], 3), { minLength: 8 })),
  inFolder((folder, [glob, tools]) => {
    const text = JSON.stringify({ mcp: { s: { type: 'local', command: ['a-server'] } }, tools: { [glob]: false } })
    const isOff = compileGlobs(imported(folder, 'opencode.json', text).get('s').filter.never)
    expect(tools.filter((tool) => isOff(tool))).toEqual(tools.filter((tool) => compileGlob(glob)(`s_${tool}`)))
    return tools.some((tool) => isOff(tool))
  }),
)

const quoted = (word) => word.replace(/[^']+|'+|^$/g, (run) => (run.includes("'") ? `"${run}"` : `'${run}'`))

fuzz('quoted words split into the words that they were', fc.array(madeOf([...'a \t"\'\\$é'], 5)), (words) => {
  expect(splitWords(words.map((word) => (/^[aé\\$]+$/.test(word) ? word : quoted(word))).join('  '))).toEqual(words)
  return words.length > 0
})

fuzz(
  'any names become names that the route file takes, no two alike',
  fc.array(madeOf([...'aA1 ._-/é😀', 'admin', 'oauth', 'x'.repeat(30)], 4), { maxLength: 4 }),
  (wanted) => {
    const taken = []
    for (const one of [...wanted, ...wanted]) taken.push(serverName(one, taken))
    expect(new Set(taken).size).toBe(taken.length)
    expect(taken.filter((name) => !nameSchema.safeParse(name).success || OWN_PATHS.test(`/${name}/mcp`))).toEqual([])
    return wanted.length > 0
  },
)
