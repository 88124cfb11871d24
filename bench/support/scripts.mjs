// Starts the benchmark's own programs. Each takes its port as its first argument.
import { fileURLToPath } from 'node:url'
import { CONTENDER_CORE, freePort, launch, OTHER_CORE } from './processes.mjs'

const pathOf = (script) => fileURLToPath(new URL(`../${script}.mjs`, import.meta.url))

async function startScript(core, script, args = []) {
  const port = await freePort()
  return launch(core, port, [process.execPath, pathOf(script), port, ...args])
}

export const startContender = (name, ...args) => startScript(CONTENDER_CORE, `contenders/${name}`, args)

export const startUpstream = (name = 'raw') => startScript(OTHER_CORE, `upstreams/${name}`)
