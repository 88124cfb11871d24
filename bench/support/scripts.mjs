// Starts the benchmark's own programs. Each server takes its port as its first argument.
import { fileURLToPath } from 'node:url'
import { NODE } from './peers.mjs'
import { CONTENDER_CORE, freePort, launch, OTHER_CORE } from './processes.mjs'

const pathOf = (script) => fileURLToPath(new URL(`../${script}.mjs`, import.meta.url))

export async function startContender(name, args = [], nodeFlags = []) {
  const port = await freePort()
  return launch(CONTENDER_CORE, port, [NODE, ...nodeFlags, pathOf(`contenders/${name}`), port, ...args])
}

export async function startUpstream(name = 'raw') {
  const port = await freePort()
  const upstream = await launch(OTHER_CORE, port, [process.execPath, pathOf(`upstreams/${name}`), port])
  return { ...upstream, url: `${upstream.origin}/mcp` }
}

/** Like any upstream, the child stays off the contender's core, and its CPU time is not counted. */
export const STDIO_COMMAND = ['taskset', '-c', OTHER_CORE, process.execPath, pathOf('upstreams/stdio')]
