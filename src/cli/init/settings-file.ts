import { resolve } from 'node:path'
import { type ParseError, parse } from 'jsonc-parser'
import { parse as parseToml, TomlError } from 'smol-toml'
import { OperatorError } from '../../base/operator-error.ts'
import { readTextFile } from '../../base/text-file.ts'
import { asText, isObject, type JsonObject } from '../../base/untrusted.ts'
import { asClientsSpell, type ToolFilter } from './tool-rules.ts'

/** Whose way of writing variables a file has. Most clients share one. */
export type Dialect = 'common' | 'gemini' | 'opencode' | 'codex'

/** The servers in an MCP client's settings, and what the file says of them outside their own entries. */
export interface Settings {
  dialect: Dialect
  entries: JsonObject
  isTurnedOff(server: string): boolean
  filterFor(server: string): ToolFilter
  /** Keys that may keep tools from the client in further ways. */
  unread: string[]
}

const objectOf = (value: unknown) => (isObject(value) ? value : {})
const textsOf = (value: unknown) => (Array.isArray(value) ? value.map(asText) : undefined)
const disabledInClaude = (settings: JsonObject) => [settings.disabledMcpServers, settings.disabledMcpjsonServers]

export function readSettings(file: string): Settings {
  const data = objectOf(readData(file))
  const mcp = objectOf(data.mcp)
  // Claude Code keeps settings for each folder in one file.
  const project = objectOf(objectOf(data.projects)[process.cwd()])
  // To VS Code and Gemini, `mcp` holds settings. To opencode it holds the servers.
  const ofOpencode = Object.entries(mcp).filter(
    ([, entry]) => isObject(entry) && (typeof entry.type === 'string' || typeof entry.enabled === 'boolean'),
  )
  const entries = Object.assign(
    Object.fromEntries(ofOpencode),
    ...[mcp.servers, data.context_servers, data.mcp_servers, data.servers, data.mcpServers, project.mcpServers].map(
      objectOf,
    ),
  )
  const isGeminis =
    /\.gemini[/\\]/.test(resolve(file)) || Object.values(entries).some((entry) => isObject(entry) && 'httpUrl' in entry)
  const allowed = textsOf(mcp.allowed ?? data.allowMCPServers)
  const excluded = [mcp.excluded, data.excludeMCPServers, ...[data, project].flatMap(disabledInClaude)].flatMap(
    (list) => textsOf(list) ?? [],
  )
  const isAllOff = objectOf(objectOf(data.admin).mcp).enabled === false

  return {
    entries,
    dialect: data.mcp_servers ? 'codex' : ofOpencode.length > 0 ? 'opencode' : isGeminis ? 'gemini' : 'common',
    isTurnedOff: (server) =>
      isAllOff || excluded.includes(server) || (allowed !== undefined && !allowed.includes(server)),
    filterFor(server) {
      const { only, never } = inZedsProfile(data, server)
      return { only, never: [...never, ...toolsTurnedOff(data, server)] }
    },
    unread: ['admin', 'agent', 'assistant', 'mode', 'permission', 'permissions', 'profiles', 'projects'].filter((key) =>
      isObject(data[key]),
    ),
  }
}

function toolsTurnedOff(data: JsonObject, server: string): string[] {
  const isNo = (value: unknown) => value === false || value === 'deny' || objectOf(value)['*'] === 'deny'
  const rules = { '*': data.permission, ...objectOf(data.tools), ...objectOf(data.permission) }
  const inOpencode = Object.keys(rules).filter((name) => isNo(Reflect.get(rules, name)))
  const inGemini = [objectOf(data.tools).exclude, data.excludeTools].flatMap((list) => textsOf(list) ?? [])
  const inClaude = textsOf(objectOf(data.permissions).deny) ?? []
  const name = asClientsSpell(server)
  return [
    ...inOpencode.flatMap((glob) => below(`${name}_`, glob.replaceAll('?', '*'))),
    ...inGemini.flatMap((glob) => [`${name}__`, `mcp_${name}_`, ''].flatMap((prefix) => below(prefix, glob))),
    ...inClaude.flatMap((glob) => (glob === `mcp__${name}` ? '*' : below(`mcp__${name}__`, glob))),
  ]
}

/** Zed's default profile may list the tools that are on. */
function inZedsProfile({ agent }: JsonObject, server: string): ToolFilter {
  const { profiles, default_profile: chosen = 'write' } = objectOf(agent)
  const profile = objectOf(objectOf(profiles)[asText(chosen)])
  const tools = objectOf(objectOf(objectOf(profile.context_servers)[server]).tools)
  const those = (value: boolean) => Object.keys(tools).filter((name) => tools[name] === value)
  return { only: profile.enable_all_context_servers === false ? those(true) : undefined, never: those(false) }
}

/** The globs that the rest of a name must match, for `glob` to match a name that begins with `prefix`. */
function below(prefix: string, glob: string): string[] {
  let rests = [glob]
  for (const character of prefix) rests = [...new Set(rests.flatMap((rest) => after(character, rest)))]
  return rests
}

function after(character: string, glob: string): string[] {
  if (glob.startsWith('*')) return [glob, ...after(character, glob.replace(/^\*+/, ''))]
  return glob.startsWith(character) ? [glob.slice(character.length)] : []
}

/** An error gives only the place: the text there could be a secret. */
function readData(file: string): unknown {
  const text = readTextFile(file)
  if (/\.toml$/i.test(file) || /^\s*\[mcp_servers[.\]]/m.test(text)) {
    try {
      return parseToml(text)
    } catch (error) {
      if (!(error instanceof TomlError)) throw error
      throw new OperatorError(`${file}:${error.line}: this is not valid TOML. Look for stray text, or missing quotes.`)
    }
  }
  const errors: ParseError[] = []
  const data: unknown = parse(text, errors, { allowTrailingComma: true, allowEmptyContent: true })
  if (!errors[0]) return data
  const line = text.slice(0, errors[0].offset).split('\n').length
  throw new OperatorError(`${file}:${line}: this is not valid JSON. Look for stray text, commas or quotes.`)
}
