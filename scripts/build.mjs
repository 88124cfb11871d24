// Bundles src/ and the libraries that it imports into dist/. What package.json lists under `dependencies` stays
// outside: native modules, libraries that src/ loads with `require`, and those that ship no licence text to pass on.
import { execFileSync } from 'node:child_process'
import { chmodSync, readFileSync, writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { rolldown } from 'rolldown'
import { billOfMaterials, librariesOf, licenceTexts } from './bundled-libraries.mjs'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))
const manifest = JSON.parse(readFileSync('package.json', 'utf8'))

const INSTALLED = Object.keys({ ...manifest.dependencies, ...manifest.optionalDependencies })
/** Fastify asks for these only for route schemas and `inject`, which src/ does not use. */
const NEVER_LOADED = ['@fastify/ajv-compiler', '@fastify/fast-json-stringify-compiler', 'light-my-request']
/**
 * These load faster by `require`. lmdb is then one file. An `import` of Node's own modules calls all their lazy getters,
 * which load a WebSocket client and the root certificates.
 */
const REQUIRED = ['lmdb', 'node:http', 'node:tls']

const leaveOutside = {
  name: 'leave-outside',
  resolveId(id, _importer, { kind }) {
    if (kind === 'import-statement' && REQUIRED.includes(id)) return `\0${id}.cjs`
    if ([...INSTALLED, ...NEVER_LOADED].some((name) => id === name || id.startsWith(`${name}/`)))
      return { id, external: true }
  },
  load(id) {
    const name = REQUIRED.find((one) => id === `\0${one}.cjs`)
    if (name) return `module.exports = require('${name}')`
  },
}

/**
 * Left to itself, the bundler makes a hundred small chunks, and Node's cost is per file. Each of these takes a file
 * with all that it imports and that no earlier one has. What is imported lazily still gets a chunk of its own.
 */
const CHUNKS = {
  commands: /src.cli.program\.ts$/,
  zod: /node_modules.zod./,
  jose: /node_modules.jose./,
  base: /src.base./,
  mcp: /src.mcp./,
  net: /src.net.(fetch|openid|network-failure|oauth-failure)\.ts$/,
  config: /src.config.load\.ts$/,
  policy: /src.policy.(endpoints|tool-report)\.ts$/,
  forwarding: /src.(gateway.listen|cli.guard.proxy)\.ts$/,
  services: /src.(runtime|services)\.ts$/,
  gateway: /src.app\.ts$/,
}

async function bundle() {
  const build = await rolldown({
    input: { 'cli/main': 'src/cli/main.ts' },
    platform: 'node',
    // Its main file hides its `require` calls from bundlers.
    resolve: { alias: { 'jsonc-parser': 'jsonc-parser/lib/esm/main.js' } },
    plugins: [leaveOutside],
    // An import that cannot be resolved is only a warning.
    onLog: (level, log, handle) => handle(level === 'warn' ? 'error' : level, log),
  })
  const { output } = await build.write({
    dir: 'dist',
    cleanDir: true,
    // As deep as the files in src/ that find package.json and templates/ by a relative path.
    chunkFileNames: 'chunks/[name].js',
    codeSplitting: { groups: Object.entries(CHUNKS).map(([name, test]) => ({ name, test })) },
    // One character beyond Latin-1 would make V8 hold a whole chunk at two bytes a character.
    charset: 'ascii',
    minify: false,
    // A gateway that is installed over may load a chunk of the next release. With aliases, it would get other functions.
    minifyInternalExports: false,
    keepNames: true,
    comments: { legal: true, annotation: false, jsdoc: false },
    // Node reads them only under --enable-source-maps.
    sourcemap: true,
    sourcemapExcludeSources: true,
  })
  return output
}

const libraries = librariesOf((await bundle()).flatMap(({ moduleIds = [] }) => moduleIds))
chmodSync(manifest.bin.gatehouse, 0o755)
writeFileSync('dist/THIRD-PARTY-LICENSES.txt', licenceTexts(libraries))
writeFileSync('dist/bundled.cdx.json', billOfMaterials(manifest, libraries))
// mcp-gatehouse/verify imports no library, and stays one file with its types.
execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '-p', 'tsconfig.exports.json'], { stdio: 'inherit' })
