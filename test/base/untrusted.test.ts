import { expect, test } from 'vitest'
import { clip } from '../../src/base/untrusted.ts'

test('text that is cut for a log never ends in half a character', () => {
  expect([clip('a😀', 2), clip('a😀', 3), clip('\ud83d')]).toEqual(['a\ufffd…', 'a😀', '\ufffd'])
})
