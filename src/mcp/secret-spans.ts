// Where the secrets are in one piece of text, however JSON has spelled them.

/** From where to where, in a text. */
export type Span = [start: number, end: number]

/** `withPatterns` is false where only a credential may be removed, since a client needs the value back as it sent it. */
export type FindSecrets = (text: string, withPatterns: boolean) => Span[]

export type Find = (text: string) => Span[]

/** A tool's text often holds JSON, whose strings may hold more. */
const MOST_LAYERS = 3

const SHORT_ESCAPES = new Map(Array.from('"\\/bfnrt', (letter) => [letter, JSON.parse(`"\\${letter}"`) as string]))
const FOUR_HEX_DIGITS = /[\da-f]{4}/iy

/** Visits each of JSON's escapes in turn. A backslash that begins none is an ordinary character. */
function forEachEscape(text: string, visit: (start: number, end: number, character: string) => void) {
  for (let start = text.indexOf('\\'); start >= 0; ) {
    const letter = text.charAt(start + 1)
    const character = letter === 'u' ? codeUnitAt(text, start + 2) : SHORT_ESCAPES.get(letter)
    const end = start + (character === undefined ? 1 : letter === 'u' ? 6 : 2)
    if (character !== undefined) visit(start, end, character)
    start = text.indexOf('\\', end)
  }
}

function codeUnitAt(text: string, at: number): string | undefined {
  FOUR_HEX_DIGITS.lastIndex = at
  return FOUR_HEX_DIGITS.test(text) ? String.fromCharCode(Number.parseInt(text.slice(at, at + 4), 16)) : undefined
}

/** The text with one layer of escapes undone. */
function unescaped(text: string): string {
  let plain = ''
  let from = 0
  forEachEscape(text, (start, end, character) => {
    plain += text.slice(from, start) + character
    from = end
  })
  return plain + text.slice(from)
}

/** The same, and much faster for what is a valid string. */
function unescapedString(text: string): string {
  try {
    return JSON.parse(`"${text}"`)
  } catch {
    return unescaped(text)
  }
}

/** Moves joined spans of `unescaped(text)` to their places in `text`. */
function asWrittenIn(text: string, spans: Span[]): Span[] {
  const edges = spans.flat()
  const moved: number[] = []
  let shift = 0
  const moveUpTo = (last: number) => {
    for (let edge = edges[moved.length]; edge !== undefined && edge + shift <= last; edge = edges[moved.length])
      moved.push(edge + shift)
  }
  forEachEscape(text, (start, end) => {
    moveUpTo(start)
    shift += end - start - 1
  })
  moveUpTo(text.length)
  return spans.map((_, at) => moved.slice(2 * at, 2 * at + 2) as Span)
}

/** In order, and with none that touch. */
function joined(spans: Span[]): Span[] {
  if (spans.length < 2) return spans
  const all: Span[] = []
  for (const [start, end] of spans.sort((a, b) => a[0] - b[0])) {
    const last = all.at(-1)
    if (last && start <= last[1]) last[1] = Math.max(last[1], end)
    else all.push([start, end])
  }
  return all
}

/** `isString` says that the text is a JSON string's, so that only what it stands for counts. */
export function spansInText(text: string, find: Find, isString: boolean, layers = MOST_LAYERS): Span[] {
  if (layers === 0 || !text.includes('\\')) return joined(find(text))
  const plain = isString ? unescapedString(text) : unescaped(text)
  if (plain.length === text.length) return joined(find(text))
  const inPlain = spansInText(plain, find, false, layers - 1)
  const deeper = inPlain.length > 0 ? asWrittenIn(text, inPlain) : inPlain
  return isString ? deeper : joined([...find(text), ...deeper])
}

const IN_TOKEN = /[^\s{}[\]:,]/

/** For JSON between its strings. A match can only be in numbers there, and takes the whole of each that it touches. */
export function spansBetweenStrings(text: string, find: Find): Span[] {
  if (!IN_TOKEN.test(text)) return []
  const isWithinToken = (at: number) => IN_TOKEN.test(text.charAt(at - 1)) && IN_TOKEN.test(text.charAt(at))
  // No span looks at what an earlier one has taken, or a long number would be read once for each match in it.
  let taken = 0
  const widened = joined(find(text)).map((span): Span => {
    let [start, end] = [span[0], Math.max(span[1], taken)]
    while (start > taken && isWithinToken(start)) start--
    while (isWithinToken(end)) end++
    taken = end
    return [start, end]
  })
  return joined(widened)
}
