// Finds and replaces values inside JSON text that is already known to be valid. Parsing and serialising again would
// round large numbers and reorder keys; cutting the text leaves everything else exactly as it came.

export const QUOTE = 0x22
export const COMMA = 0x2c
export const COLON = 0x3a
export const BACKSLASH = 0x5c
export const OPEN_BRACE = 0x7b
export const OPEN_BRACKET = 0x5b
export const isOpener = (code: number) => code === OPEN_BRACE || code === OPEN_BRACKET
export const isCloser = (code: number) => code === 0x7d || code === 0x5d
export const isBlank = (text: string) => !/[^ \t\r\n]/.test(text)

/** The first quote from `from` on that no backslash escapes, or -1. */
export function closingQuote(text: string, from: number): number {
  let quote = text.indexOf('"', from)
  while (quote >= 0 && isEscaped(text, quote, from)) quote = text.indexOf('"', quote + 1)
  return quote
}

export function isEscaped(text: string, at: number, from: number): boolean {
  let before = at
  while (before > from && text.charCodeAt(before - 1) === BACKSLASH) before--
  return (at - before) % 2 === 1
}

/** The text of each element of an array, or of each `"key": value` of an object. */
export function splitItems(container: string): string[] {
  const items: string[] = []
  let depth = 0
  let start = 0
  for (let at = 0; at < container.length; at++) {
    const code = container.charCodeAt(at)
    if (code === QUOTE) {
      at = closingQuote(container, at + 1)
      if (at < 0) break
    } else if (isOpener(code)) {
      if (depth++ === 0) start = at + 1
    } else if (code === COMMA ? depth === 1 : isCloser(code) && --depth === 0) {
      items.push(container.slice(start, at).trim())
      start = at + 1
    }
  }
  return items.filter(Boolean)
}

export function splitMembers(object: string): [key: string, valueText: string][] {
  return splitItems(object).map((member) => {
    const keyEnd = closingQuote(member, 1) + 1
    const key = member.slice(1, keyEnd - 1)
    return [
      key.includes('\\') ? JSON.parse(`"${key}"`) : key,
      member.slice(member.indexOf(':', keyEnd) + 1).trimStart(),
    ]
  })
}

export function textAt(text: string | undefined, [key, ...deeper]: string[]): string | undefined {
  if (key === undefined) return text
  if (!text?.trimStart().startsWith('{')) return undefined
  return textAt(splitMembers(text).findLast(([name]) => name === key)?.[1], deeper)
}

/** Sets the value at `path`, adding the keys that are missing. */
export function withTextAt(text: string | undefined, [key, ...deeper]: string[], value: string): string {
  if (key === undefined) return value
  const members = new Map(text?.trimStart().startsWith('{') ? splitMembers(text) : [])
  members.set(key, withTextAt(members.get(key), deeper, value))
  return joinMembers(members)
}

/** Gives each member of an object the value that `revise` returns, or leaves it out. Other text stays as it is. */
export function reviseMembers(text: string, revise: (key: string, value: string) => string | undefined): string {
  if (!text.trimStart().startsWith('{')) return text
  return joinMembers(splitMembers(text).map(([key, value]) => [key, revise(key, value)]))
}

function joinMembers(members: Iterable<[key: string, valueText: string | undefined]>): string {
  let text = ''
  for (const [key, value] of members) if (value !== undefined) text += `${text && ','}${JSON.stringify(key)}:${value}`
  return `{${text}}`
}
