export const isGlob = (pattern: string) => pattern.includes('*')

/**
 * `*` stands for any run of characters and nothing else is special.
 * No regular expression: the text comes from callers, and this search never backtracks.
 */
export function compileGlob(pattern: string): (text: string) => boolean {
  const [head = '', ...middle] = pattern.split('*')
  const tail = middle.pop()
  if (tail === undefined) return (text) => text === head

  return (text) => {
    if (!text.startsWith(head) || !text.endsWith(tail)) return false
    let from = head.length
    for (const part of middle) {
      const at = text.indexOf(part, from)
      if (at < 0) return false
      from = at + part.length
    }
    return from <= text.length - tail.length
  }
}

export function compileGlobs(patterns: readonly string[]): (text: string) => boolean {
  const matchers = patterns.map(compileGlob)
  return (text) => matchers.some((matches) => matches(text))
}

/** Finds the items whose pattern matches, in their order. Only those are tried that begin as the text does. */
export function indexByGlob<T>(items: readonly T[], patternOf: (item: T) => string): (text: string) => T[] {
  type Candidate = { item: T; place: number; matches(text: string): boolean }
  const byHead = new Map<string, Candidate[]>()
  for (const [place, item] of items.entries()) {
    const pattern = patternOf(item)
    const [head = ''] = pattern.split('*', 1)
    byHead.set(head, [...(byHead.get(head) ?? []), { item, place, matches: compileGlob(pattern) }])
  }
  const headLengths = [...new Set(Array.from(byHead.keys(), ({ length }) => length))]

  return (text) => {
    const found: Candidate[] = []
    for (const length of headLengths) {
      const candidates = length <= text.length ? byHead.get(text.slice(0, length)) : undefined
      if (candidates) for (const candidate of candidates) if (candidate.matches(text)) found.push(candidate)
    }
    if (found.length > 1) found.sort((a, b) => a.place - b.place)
    return found.map(({ item }) => item)
  }
}
