import type { z } from 'zod'
import { isBranch, type KeyPath, valueAt } from '../base/key-path.ts'
import { suggest } from '../base/operator-error.ts'
import { keysAt } from './json-schema.ts'
import type { Problem } from './problems.ts'
import { type RouteFile, routeFile } from './schema/route-file.ts'

const KINDS: Record<string, string> = {
  string: 'text (put quotes around a number)',
  array: 'a list, such as [a, b]',
  object: 'a map of keys and values',
  record: 'a map of keys and values',
}

/**
 * Checks `data` against the schema. What is wrong is reported and cut out, and the rest is parsed again,
 * so that the checks across keys can run too and the operator sees every mistake at once.
 */
export function validate(data: unknown): { file?: RouteFile; problems: Problem[] } {
  const rest = structuredClone(data)
  let problems: Problem[] | undefined
  for (;;) {
    // Compiling a parser for each map would cost more than this one parse saves.
    const result = routeFile.safeParse(rest, { error: explain, jitless: true })
    const found = result.error?.issues.flatMap(toProblems) ?? []
    problems ??= found.map(({ path, message }) => ({ path: pathAsWritten(data, path), message }))
    // Last first, so that cutting one list entry does not move the next.
    const cut = found.toReversed().filter(({ path }) => cutOut(rest, path))
    if (cut.length === 0) return { file: result.data, problems }
  }
}

function explain(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.code === 'invalid_value') return `Use one of: ${issue.values.join(', ')}.`
  if (issue.code !== 'invalid_type') return undefined
  const kind = KINDS[issue.expected] ?? issue.expected
  if (issue.input === undefined) return `This key is required. Add it, with ${kind}.`
  return issue.input === null ? `This is empty. Remove it, or give it ${kind}.` : `Use ${kind}.`
}

function toProblems(issue: z.core.$ZodIssue): Problem[] {
  if (issue.code === 'invalid_key') return issue.issues.map(({ message }) => ({ path: issue.path, message }))
  if (issue.code !== 'unrecognized_keys') return [{ path: issue.path, message: issue.message }]
  return issue.keys.map((key) => ({
    path: [...issue.path, key],
    message: `Unknown key. ${suggest(key, keysAt(issue.path))}`,
  }))
}

/** A short form has no keys inside it: its mistakes belong to the value itself. */
function pathAsWritten(data: unknown, path: KeyPath): KeyPath {
  const depth = path.findIndex((_, at) => !isBranch(valueAt(data, path.slice(0, at))))
  return depth < 0 ? path : path.slice(0, depth)
}

/** Removes the value at `path`, or the nearest thing around it that exists. */
function cutOut(data: unknown, path: KeyPath): boolean {
  const key = path.at(-1)
  if (key === undefined) return false
  const parent = valueAt(data, path.slice(0, -1))
  if (!isBranch(parent) || !Object.hasOwn(parent, key)) return cutOut(data, path.slice(0, -1))
  if (Array.isArray(parent)) parent.splice(Number(key), 1)
  else delete parent[key]
  return true
}
