import { isObject } from '../base/untrusted.ts'
import type { ToolDefinition } from '../config/lock-file.ts'
import { detached } from '../mcp/bytes.ts'
import { parseStrictJson } from '../mcp/strict-json.ts'

/** With keys in order, since servers keep none. */
export function sortKeys(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(sortKeys)
  if (!isObject(value)) return value
  return Object.fromEntries(
    Object.keys(value)
      .sort()
      .map((key) => [key, sortKeys(value[key])]),
  )
}

const canonical = (definition: unknown) => JSON.stringify(sortKeys(definition))

/** Tells whether an entry of a tool list is, in every field, the one that was reviewed. */
export function compilePins(pinned: ToolDefinition[]): (name: string, entry: string) => boolean {
  const expected = new Map(pinned.map((tool) => [tool.name, canonical(tool)]))
  /** A server writes a tool the same way in each list. */
  const lastMatch = new Map<string, string>()

  function matches(name: string, entry: string) {
    try {
      // Strictly: a second description could hide behind a repeated key.
      return canonical(parseStrictJson(Buffer.from(entry), 500).value) === expected.get(name)
    } catch {
      return false
    }
  }

  return (name, entry) => {
    if (lastMatch.get(name) === entry) return true
    if (!matches(name, entry)) return false
    lastMatch.set(name, detached(entry))
    return true
  }
}
