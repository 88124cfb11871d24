import { chmodSync, existsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { isDeepStrictEqual, parseEnv } from 'node:util'
import { OperatorError } from '../../base/operator-error.ts'
import { readTextFile } from '../../base/text-file.ts'
import type { Environment } from '../../config/variables.ts'
import { variableName } from './client-variables.ts'

export type DotEnv = ReturnType<typeof openDotEnv>

/** The `.env` beside a route file. Entries are only ever added. */
export function openDotEnv(folder: string) {
  const file = join(folder, '.env')
  const before = existsSync(file) ? readTextFile(file) : ''
  const saved = parseEnv(before)
  const added = new Map<string, string>()
  const reserved = new Set<string>()

  /** What the gateway would see if it were started from here. */
  const environment = (): Environment => ({ ...saved, ...Object.fromEntries(added), ...process.env })

  return {
    file,
    environment,
    addedNames: () => [...added.keys()],

    /** Keeps `add` from giving a value to a variable that means something else. */
    reserve: (name: string) => void reserved.add(name),

    /** Sets a variable that the file leaves unset. False if it was offered another value before. */
    offer(name: string, value: string): boolean {
      if (saved[name]) return true
      if (!added.has(name)) added.set(name, value)
      return added.get(name) === value
    },

    /** Gives the name of a variable that holds `value`. */
    add(server: string, label: string, value: string): string {
      const [prefix, own] = [variableName(server), variableName(label)]
      const wanted = own.startsWith(`${prefix}_`) ? own : variableName(`${prefix}_${own}`)
      for (let count = 1; ; count++) {
        const name = count === 1 ? wanted : `${wanted}_${count}`
        const rivals = [saved[name], added.get(name), process.env[name]]
        if (reserved.has(name) || rivals.some((rival) => rival !== undefined && rival !== value)) continue
        if (saved[name] === undefined) added.set(name, value)
        return name
      }
    },

    save() {
      if (added.size === 0) return
      let text = before.replace(/(?<=[^\n])$/, '\n')
      for (const [name, value] of added) text = withEntry(text, name, value)
      // Before the secrets go in: `mode` applies only to a new file.
      if (existsSync(file)) chmodSync(file, 0o600)
      writeFileSync(file, text, { mode: 0o600 })
    },
  }
}

/**
 * The format has no escapes, so each way of quoting is tried until the whole file reads back as it should: a stray word
 * or an open quote further up can swallow an entry that would be fine alone.
 */
function withEntry(text: string, name: string, value: string): string {
  const lines = ["'", '"', '`', ''].map((quote) => `${name}=${quote}${value}${quote}\n`)
  const fitting = lines.filter((line) => !line.includes('\0') && parseEnv(line)[name] === value)
  if (fitting.length === 0)
    throw new OperatorError(`A .env file cannot hold the value of ${name}. Pass it as a variable instead.`)

  const meant = { ...parseEnv(text), [name]: value }
  const line = fitting.find((one) => isDeepStrictEqual({ ...parseEnv(text + one) }, meant))
  if (line) return text + line
  throw new OperatorError(`${name} cannot be added to .env. Look there for a line with no "=", or an open quote.`)
}
