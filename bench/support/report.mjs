export const fixed = (value, digits = 0) =>
  value.toLocaleString('en', { minimumFractionDigits: digits, maximumFractionDigits: digits })

/** As Markdown, for docs/performance.md. */
export function printTable(title, heading, rows) {
  const lines = [heading, heading.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`)
  console.log(`\n${title}\n\n${lines.join('\n')}`)
}

export const against = (isMet, target) => `${target}: ${isMet ? 'met' : 'MISSED'}`

export const times = (ratio) => `${fixed(ratio, 2)}×`

/** The cells for a ratio and its target. */
export const atLeast = (ratio, least) => [times(ratio), least ? against(ratio >= least, `at least ${least}×`) : '']
export const atMost = (ratio, most) => [times(ratio), most ? against(ratio <= most, `at most ${most}×`) : '']
