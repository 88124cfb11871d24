// The guide builds one route file a piece at a time, so a piece that loads alone can still break the whole.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { parse, stringify } from 'yaml'
import { loadConfig } from '../../src/config/load.ts'
import { tempFolder } from '../support/cleanup.ts'
import { fromRoot } from '../support/processes.ts'

const guide = readFileSync(fromRoot('docs/guide.md'), 'utf8')

const INIT_OR_YAML = /^\$ gatehouse init .*?--name (\S+).*? -- (.*)$|^```ya?ml\n([^`]*)^```/gm
const edits = Array.from(guide.matchAll(INIT_OR_YAML), ([, name, command, yaml]) =>
  yaml ? parse(yaml) : { servers: { [name]: { command: command.split(' ') } } },
)

const isMap = (value) => value?.constructor === Object

function merge(before, edit) {
  if (!isMap(before) || !isMap(edit)) return edit
  return { ...before, ...Object.fromEntries(Object.keys(edit).map((key) => [key, merge(before[key], edit[key])])) }
}

/** With only the variables that the guide has the reader put in `.env`. */
function loadAfter(count) {
  const folder = tempFolder()
  writeFileSync(join(folder, '.env'), /^echo '(.*)' >> \.env$/m.exec(guide)[1])
  writeFileSync(join(folder, 'gatehouse.yaml'), stringify(edits.slice(0, count).reduce(merge)))
  return loadConfig(join(folder, 'gatehouse.yaml'), {})
}

test.for(edits.map((_, at) => at + 1))("the guide's route file loads after edit %i", (count) => {
  expect(loadAfter(count).servers.has('files')).toBe(true)
})

test('the guide ends with a hub, single sign-on only, and one approval rule', () => {
  const { hubs, servers, login } = loadAfter(edits.length)
  expect([[...hubs.keys()], [...servers.keys()]]).toEqual([['work'], ['files', 'memory']])
  expect([[...login.providers.keys()], login.password.enabled]).toEqual([['corp'], false])
  expect(servers.get('files').tools.get('write_file').approve.by).toEqual(['lead'])
})
