import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'

const PACKAGE_FOLDER = /^.*node_modules[\\/](@[^\\/]+[\\/])?[^\\/]+/
const LICENCE = /^(licen[cs]e|copying)/i
const NOTICE = /^(notice|third.party)/i

/** The packages that these files belong to, each version once, in order of name. */
export function librariesOf(files) {
  const folders = new Set(files.flatMap((file) => PACKAGE_FOLDER.exec(file)?.[0] ?? []))
  const libraries = new Map(Array.from(folders, readLibrary).map((library) => [library.id, library]))
  return [...libraries.keys()].sort().map((id) => libraries.get(id))
}

function readLibrary(folder) {
  const read = (file) => readFileSync(join(folder, file), 'utf8').trim()
  const textsOf = (kind) =>
    readdirSync(folder)
      .filter((file) => kind.test(file))
      .sort()
      .map(read)
  const { name, version, license } = JSON.parse(read('package.json'))
  const id = `${name}@${version}`
  const licences = textsOf(LICENCE).filter(Boolean)
  if (typeof license !== 'string' || licences.length === 0)
    throw new Error(`${id} has no licence to ship with the bundle. List it under "dependencies" in package.json.`)
  return { id, name, version, license, texts: [...licences, ...textsOf(NOTICE)] }
}

export function licenceTexts(libraries) {
  const rule = '='.repeat(80)
  const sections = libraries.map(({ id, license, texts }) => [`${rule}\n${id} (${license})\n${rule}`, ...texts])
  return `${['The files in this folder include code from the libraries below.', ...sections.flat()].join('\n\n')}\n`
}

/** In CycloneDX, for vulnerability scanners: `npm audit` cannot see into a bundle. */
export function billOfMaterials(manifest, libraries) {
  const component = (type, { name, version, license }) => ({
    type,
    name,
    version,
    purl: `pkg:npm/${name.replace('@', '%40')}@${version}`,
    licenses: [{ expression: license }],
  })
  const bill = {
    bomFormat: 'CycloneDX',
    specVersion: '1.5',
    version: 1,
    metadata: { component: component('application', manifest) },
    components: libraries.map((library) => component('library', library)),
  }
  return `${JSON.stringify(bill, null, 2)}\n`
}
