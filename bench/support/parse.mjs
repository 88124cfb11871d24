import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { measure } from './load.mjs'
import { folder } from './processes.mjs'
import { requestBytes } from './requests.mjs'
import { startContender } from './scripts.mjs'

/** Enough that the request which asks for them does not count. */
const PARSES_PER_REQUEST = 10

/** A job that gives the CPU time of one `JSON.parse` of `text` on the contender's core, with its garbage collection. */
export async function parseJob(text) {
  const file = join(folder, `${text.length}.json`)
  writeFileSync(file, text)
  const parser = await startContender('json-parse', [file, PARSES_PER_REQUEST])
  return async () => {
    const { cpu } = await measure(parser, [requestBytes('')], { seconds: 0.6, connections: 1 })
    return { cpu: cpu / PARSES_PER_REQUEST }
  }
}
