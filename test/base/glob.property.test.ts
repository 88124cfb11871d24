import fc from 'fast-check'
import { expect, test } from 'vitest'
import { compileGlob, indexByGlob } from '../../src/base/glob.ts'

const textOf = (...letters) => fc.string({ unit: fc.constantFrom(...letters), maxLength: 4 })

test('an index finds the patterns that trying each in turn would', () => {
  fc.assert(
    fc.property(fc.array(textOf('a', 'b', '*')), textOf('a', 'b', '*'), (patterns, text) => {
      expect(indexByGlob(patterns, String)(text)).toEqual(patterns.filter((pattern) => compileGlob(pattern)(text)))
    }),
    { seed: 16, numRuns: 1000 },
  )
})
