import { type FileHandle, open } from 'node:fs/promises'
import type { Clock } from '../../base/clock.ts'
import { OperatorError } from '../../base/operator-error.ts'
import type { Config } from '../../config/config.ts'
import { checkFormat, IMPORTING } from '../format.ts'
import { connectToStore, existingSecrets } from '../open.ts'
import { createSealer } from '../sealer.ts'
import type { WholeStore } from '../store.ts'
import { type Line, readExport, wrongSecret } from './file.ts'

export type OnProgress = (phase: 'Checking' | 'Importing', share: number) => void

/** Reads the file twice: all of it is checked before the store is so much as opened. */
export async function importStore(config: Config, clock: Clock, path: string, onProgress: OnProgress) {
  const file = await open(path)
  try {
    const stats = await file.stat()
    if (!stats.isFile())
      throw new OperatorError(`${path} is not a file. An import reads it twice, so a pipe will not do.`)
    const secrets = existingSecrets(config)
    const { header, proof } = await check(file, secrets, (bytes) => onProgress('Checking', bytes / stats.size))

    const store = await connectToStore(config, clock)
    try {
      await claim(store, IMPORTING + proof)
      let count = 0
      async function take(lines: Line[]) {
        const live = lines.filter(({ expiresAt = Infinity }) => expiresAt > clock.now())
        await Promise.all(live.map((line) => write(store, line)))
        count += live.length
      }
      const again = await readExport(file, {
        secrets,
        take,
        onRead: (bytes) => onProgress('Importing', bytes / stats.size),
      })
      if (again.proof !== proof)
        throw new OperatorError('The file changed during the import. Empty the store and begin again.')
      await store.put('format', String(header.format))
      return { count, exportedAt: header.exportedAt }
    } finally {
      await store.close()
    }
  } finally {
    await file.close()
  }
}

/** A line may hold anything until the whole file has proved genuine. */
const isEntry = (line: Line): line is Extract<Line, { key: string }> =>
  'key' in line && typeof line.key === 'string' && typeof line.value === 'string'

async function check(file: FileHandle, secrets: string[], onRead: (bytes: number) => void) {
  const sealer = secrets.length > 0 ? createSealer(secrets) : undefined
  let opensAll = true
  function take(lines: Line[]) {
    opensAll &&= lines.every((line) => !line.isSealed || (isEntry(line) && sealer?.opens(line.value, line.key)))
  }
  const read = await readExport(file, { secrets, take, onRead })
  // Some records may still be under an older secret than the file is.
  if (!opensAll) throw wrongSecret()
  checkFormat(read.header.format, 'export')
  return read
}

/** Takes an empty store, or one in which an import of this very file was cut short. */
async function claim(store: WholeStore, mark: string) {
  if ((await store.get('format')) === mark) return
  let isEmpty = true
  for await (const items of store.scan()) {
    isEmpty = items.length === 0
    if (!isEmpty) break
  }
  if (isEmpty && (await store.swap('format', undefined, mark))) return
  throw new OperatorError(
    'The store is not empty, and nothing was changed. A gateway or command that has opened a store has put keys in it. ' +
      'Import into a new dataDir, Redis database or prefix.',
  )
}

const write = (store: WholeStore, line: Line) =>
  'key' in line
    ? store.put(line.key, line.value, line.expiresAt)
    : store.addToIndex(line.index, line.member, line.expiresAt)
