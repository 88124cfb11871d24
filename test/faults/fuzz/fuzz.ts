import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Refusal } from '../../../src/mcp/refusal.ts'

// Another seed, for longer:  FUZZ_SEED=7 FUZZ_SECONDS=60 npm run test:faults -- fuzz
const seed = Number(process.env.FUZZ_SEED ?? 20_261_220)
const seconds = Number(process.env.FUZZ_SECONDS ?? 0)

/** Unless a time is given, every machine tries the same inputs. */
const FEWEST_BATCHES = 5

function inBatches(title, numRuns, prepare) {
  test(title, { timeout: (seconds + 300) * 1000 }, async () => {
    let telling = 0
    const property = await prepare((isTelling) => {
      if (isTelling) telling++
    })
    const deadline = Date.now() + seconds * 1000
    for (let batch = 0; batch < FEWEST_BATCHES || Date.now() < deadline; batch++) {
      await fc.assert(property, { seed: (Math.imul(seed, 1_000_003) + batch) | 0, numRuns })
    }
    expect(telling).toBeGreaterThan(30)
  })
}

/**
 * Tries `check` on inputs until the time is up. It returns whether the input put the claim to the test,
 * so that a generator whose every input is refused cannot pass for a success.
 */
export const fuzz = (title, inputs, check) =>
  inBatches(title, 1000, (note) => fc.property(inputs, (input) => note(check(input))))

/** The same for a check that waits for a file or a server, and so gets fewer inputs. `setUp` gives the check. */
export const fuzzWith = (title, inputs, setUp) =>
  inBatches(title, 100, async (note) => {
    const check = await setUp()
    return fc.asyncProperty(inputs, async (input) => note(await check(input)))
  })

export function unlessRefused(parse) {
  try {
    return parse()
  } catch (error) {
    if (!(error instanceof Refusal)) throw error
  }
}

/** Text strung together from pieces that mean something to the parser. */
export const madeOf = (pieces, maxLength = 8) =>
  fc.array(fc.constantFrom(...pieces), { maxLength, size: 'max' }).map((parts) => parts.join(''))

export const cuts = fc.array(fc.nat(2000), { maxLength: 30, size: 'max' })

export function inChunks(text, places) {
  const ends = [...places.map((place) => place % (text.length + 1)).sort((a, b) => a - b), text.length]
  return ends.map((end, at) => text.slice(ends[at - 1] ?? 0, end))
}

export const asBytes = (text) => Buffer.from(text).toString('latin1')
export const asText = (bytes) => Buffer.from(bytes, 'latin1').toString()

/** Mostly the first, so that an input of many such parts is often right as a whole. */
export const mostly = (usual, ...others) =>
  fc.oneof({ weight: 4, arbitrary: fc.constant(usual) }, fc.constantFrom(...others))

export const optional = (input) => fc.option(input, { nil: undefined, freq: 2 })

/** Gives the error in place of a result, if it is of the one kind that `attempt` may throw. */
export function orError(kind, attempt) {
  try {
    return attempt()
  } catch (error) {
    if (error instanceof kind) return error
    throw error
  }
}
