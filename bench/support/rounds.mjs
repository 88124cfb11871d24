export const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 11)
/** For rounds that take long. */
export const FEW_ROUNDS = Math.ceil(ROUNDS / 2)

/** Runs each job once a round, so that a noisy moment hits all alike. Gives each job's rounds. */
export async function interleave(jobs, { rounds = ROUNDS, warmUps = 2 } = {}) {
  const results = Object.fromEntries(Object.keys(jobs).map((name) => [name, []]))
  for (let round = -warmUps; round < rounds; round++) {
    for (const [name, job] of Object.entries(jobs)) {
      const result = await job()
      if (round >= 0) results[name].push(result)
    }
  }
  return results
}

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1]

export const medianOf = (rounds, field) => median(rounds.map((round) => round[field]))

/** The median of each round's ratio, which a machine whose speed drifts does not disturb. */
export const ratioOf = (rounds, others, field = 'cpu') =>
  median(rounds.map((round, at) => round[field] / others[at][field]))
