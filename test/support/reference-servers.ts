// The tests start the reference servers hundreds of times, and most of a start goes on finding the files of the SDK.
// So `npm test` first joins each server's files into a few. Suites without this set-up run them as installed.
import { fileURLToPath, pathToFileURL } from 'node:url'

const NAMES = ['server-everything', 'server-filesystem']

const inModules = (path) => fileURLToPath(new URL(`../../node_modules/${path}`, import.meta.url))
const installed = (name) => inModules(`@modelcontextprotocol/${name}/dist/index.js`)
const folderOfBundle = (name) => inModules(`.cache/gatehouse/${name}`)

/** The script that starts one of the servers above. */
export const referenceServer = (name) =>
  process.env.TEST_SERVERS_ARE_BUNDLED ? `${folderOfBundle(name)}/index.mjs` : installed(name)

/** server-everything reads documents that lie beside its code. */
const keepLocations = {
  name: 'keep-locations',
  transform: {
    filter: { code: 'import.meta.url' },
    handler: (code, file) => code.replaceAll('import.meta.url', JSON.stringify(pathToFileURL(file))),
  },
}

export async function setup() {
  const { build } = await import('rolldown')
  await build(
    NAMES.map((name) => ({
      input: installed(name),
      platform: 'node',
      plugins: [keepLocations],
      output: { dir: folderOfBundle(name), entryFileNames: '[name].mjs', chunkFileNames: '[name].mjs' },
    })),
  )
  process.env.TEST_SERVERS_ARE_BUNDLED = 'true'
}
