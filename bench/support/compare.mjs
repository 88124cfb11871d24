import { warmJob, warmUp } from './load.mjs'
import { atLeast, fixed, printTable, times } from './report.mjs'
import { FEW_ROUNDS, interleave, medianOf, ratioOf } from './rounds.mjs'

const FIGURES = [
  ['Calls/s', 'perSecond', 0],
  ['CPU µs/call', 'cpu', 0],
  ['p50 ms', 'p50', 1],
  ['p99 ms', 'p99', 1],
]

/**
 * Prints a table for each list of contenders, which all take turns flat out. A ratio is the first row's calls per
 * CPU-second over this row's, and should reach the row's `least`. Gives the rounds of each table's first row.
 */
export async function compareCalls(tables) {
  const all = Object.values(tables).flat()
  for (const { target, requests } of all) await warmUp(target, requests)
  const jobs = all.map(({ target, requests }) => warmJob(target, requests))
  const results = await interleave(jobs, { warmUps: 0 })
  const roundsOf = (contender) => results[all.indexOf(contender)]

  return Object.entries(tables).map(([title, contenders]) => {
    const first = roundsOf(contenders[0])
    const rows = contenders.map((contender, at) => [
      contender.name,
      ...FIGURES.map(([, field, digits]) => fixed(medianOf(roundsOf(contender), field), digits)),
      fixed(contender.target.memoryMb()),
      ...(at === 0 ? ['', ''] : atLeast(ratioOf(roundsOf(contender), first), contender.least)),
    ])
    printTable(title, ['', ...FIGURES.map(([heading]) => heading), 'RSS MB', 'Ratio', 'Target'], rows)
    return first
  })
}

/** The size that asks an upstream for its short answer. */
export const SMALL = 0

/** Prints the CPU time of each way at each size, against the first way. A linear cost has a steady time per MB. */
export async function compareAtSizes(title, sizes, ways) {
  if (sizes.includes(SMALL)) for (const way of Object.values(ways)) await warmUp(way.target, way.requestsOf(SMALL))
  const rows = []
  for (const bytes of sizes) {
    const options = { seconds: 0.6, connections: bytes === SMALL ? 32 : 2 }
    const jobs = Object.entries(ways).map(([name, way]) => [name, warmJob(way.target, way.requestsOf(bytes), options)])
    const results = await interleave(Object.fromEntries(jobs), { rounds: FEW_ROUNDS })
    const [first] = Object.values(results)
    for (const [name, rounds] of Object.entries(results)) {
      const ms = medianOf(rounds, 'cpu') / 1000
      const [size, perMb] = bytes === SMALL ? ['Small', ''] : [`${bytes / 1e6} MB`, fixed(ms / (bytes / 1e6), 1)]
      rows.push([size, name, fixed(ms, 2), perMb, rounds === first ? '' : times(ratioOf(rounds, first))])
    }
  }
  printTable(title, ['Result', '', 'CPU ms', 'CPU ms/MB', 'Ratio'], rows)
}
