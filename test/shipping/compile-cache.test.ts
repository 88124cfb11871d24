import { chmodSync, chownSync, mkdirSync, readdirSync, statSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { privateCacheIn } from '../../src/cli/compile-cache.ts'
import { tempFolder } from '../support/cleanup.ts'

const user = process.getuid()

test("the code's owner gets a cache that is theirs alone, and finds it again", () => {
  const code = tempFolder()
  const cache = privateCacheIn(code, user)
  expect([cache, statSync(cache).mode & 0o777]).toEqual([join(code, '.cache'), 0o700])
  expect(privateCacheIn(code, user)).toBe(cache)
})

test('another user gets none, and leaves nothing behind', () => {
  const code = tempFolder()
  expect(privateCacheIn(code, user + 1)).toBeUndefined()
  expect(readdirSync(code)).toEqual([])
})

const UNFIT = {
  'a folder that its group may write'(path) {
    mkdirSync(path)
    chmodSync(path, 0o770)
  },
  'a link': (path) => symlinkSync(tempFolder(), path),
  'a file': (path) => writeFileSync(path, '', { mode: 0o600 }),
  ...(user === 0 && {
    "somebody else's folder"(path) {
      mkdirSync(path, 0o700)
      chownSync(path, 1, 1)
    },
  }),
}

test.for(Object.keys(UNFIT))('%s is not used as the cache', (kind) => {
  const code = tempFolder()
  UNFIT[kind](join(code, '.cache'))
  expect(privateCacheIn(code, user)).toBeUndefined()
})
