import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { minVersion, satisfies } from 'semver'
import { expect, test } from 'vitest'
import manifest from '../../package.json' with { type: 'json' }
import lock from '../../package-lock.json' with { type: 'json' }
import { librariesOf, licenceTexts } from '../../scripts/bundled-libraries.mjs'
import { tempFolder } from '../support/cleanup.ts'

test('every locked package supports the oldest Node that Gatehouse does', () => {
  const oldest = minVersion(manifest.engines.node)
  const unfit = Object.entries(lock.packages).filter(([, { engines }]) => !satisfies(oldest, engines?.node ?? '*'))
  expect(unfit.map(([path, { engines }]) => `${path}: ${engines.node}`)).toEqual([])
})

/** Gives the path of a module in it. */
function libraryWith(files, license?) {
  const folder = join(tempFolder(), 'node_modules/outer/node_modules/@acme/inner')
  mkdirSync(folder, { recursive: true })
  writeFileSync(join(folder, 'package.json'), JSON.stringify({ name: '@acme/inner', version: '1.2.3', license }))
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text)
  return join(folder, 'lib/index.js')
}

test("the build passes on a library's licence and its notice", () => {
  const texts = licenceTexts(librariesOf([libraryWith({ 'License.md': 'The terms', NOTICE: 'The credit' }, 'MIT')]))
  expect(texts).toMatch(/@acme\/inner@1\.2\.3 \(MIT\).*The terms.*The credit/s)
})

test.for([
  ['no licence file', {}, 'MIT'],
  ['an empty one', { LICENSE: '\n' }, 'MIT'],
  ['only a notice', { NOTICE: 'The credit' }, 'MIT'],
  ['no name for its licence', { LICENSE: 'The terms' }, undefined],
])('the build refuses a library with %s', ([, files, license]) => {
  expect(() => librariesOf([libraryWith(files, license)])).toThrow('@acme/inner@1.2.3 has no licence')
})
