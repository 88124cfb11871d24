import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import { expect } from 'vitest'
import { OperatorError } from '../../../src/base/operator-error.ts'
import { loadConfig } from '../../../src/config/load.ts'
import { exportStore } from '../../../src/store/backup/export.ts'
import { lastLine, macUnder, readExport, secretIdOf } from '../../../src/store/backup/file.ts'
import { importStore } from '../../../src/store/backup/import.ts'
import { tempFolder } from '../../support/cleanup.ts'
import { startWithMock, writeRouteFile } from '../../support/gateway.ts'
import { SECRET } from '../../support/redis.ts'
import { fuzzWith, madeOf } from './fuzz.ts'

const text = madeOf([...'a"\\\n\r\0é😀\u2028\ud800', '{"mac":"x"}\n', '{"gatehouseExport":'], 5)
const item = fc.oneof(fc.record({ key: text, value: text }), fc.record({ index: text, member: text }))

/** A file that gives its bytes in reads of these sizes, in turn, as a network disk may. */
function readIn(sizes, bytes) {
  let reads = 0
  async function read({ buffer, position }) {
    const most = reads++ === 0 ? buffer.length : sizes[reads % sizes.length]
    return { buffer, bytesRead: bytes.copy(buffer, 0, position, Math.min(bytes.length, position + most)) }
  }
  return { read }
}

fuzzWith(
  'an export gives back each item as it was, wherever its reads end',
  fc.tuple(fc.array(item, { maxLength: 5 }), fc.array(fc.integer({ min: 1, max: 90 }), { minLength: 1 })),
  () =>
    async ([items, sizes]) => {
      const header = { gatehouseExport: 1, format: 2, secretId: secretIdOf(SECRET) }
      const lines = [header, ...items].map((line) => `${JSON.stringify(line)}\n`).join('')
      const bytes = Buffer.from(lines + lastLine(macUnder(SECRET).update(lines).digest('base64url')))
      const taken = []
      const reading = { secrets: [`older ${SECRET}`, SECRET], onRead() {}, take: (batch) => void taken.push(...batch) }
      expect((await readExport(readIn(sizes, bytes), reading)).header).toEqual(header)
      expect(taken).toEqual(items)
      return items.length > 0
    },
)

const place = fc.nat(100_000)
const FIELDS = ['key', 'value', 'index', 'isSealed', 'expiresAt', 'mac', 'format', 'secretId', 'gatehouseExport']
const ODD = [undefined, null, true, 0, 3, '', 'x', [], { toString: null }]

/** Each takes the lines of a file, with their ends. */
const change = fc.oneof(
  fc.record({ how: fc.constantFrom('drop', 'repeat', 'move', 'cut'), at: place, to: place }),
  fc.record({ how: fc.constant('splice'), at: place, to: place, piece: fc.constantFrom('', ...' \r\n"{\0\xFF') }),
  fc.record({ how: fc.constant('set'), at: place, field: fc.constantFrom(...FIELDS), value: fc.constantFrom(...ODD) }),
)

function changed(original, { how, at, to, piece, field, value }) {
  const lines = original.split(/(?<=\n)/)
  const [line, other, byte] = [at % lines.length, to % lines.length, at % original.length]
  if (how === 'cut') return original.slice(0, byte)
  if (how === 'splice') return original.slice(0, byte) + piece + original.slice(byte + (to % 2))
  if (how === 'set') lines[line] = `${JSON.stringify({ ...JSON.parse(lines[line]), [field]: value })}\n`
  else if (how === 'repeat') lines.splice(other, 0, lines[line])
  else if (how === 'move') lines.splice(other, 0, ...lines.splice(line, 1))
  else lines.splice(line, 1)
  return lines.join('')
}

fuzzWith('an export with any change is refused in words, before a store is made', change, async () => {
  const gateway = await startWithMock({}, { secret: SECRET })
  await gateway.key()
  await gateway.close()
  const [path, dataDir] = [join(tempFolder(), 'backup.jsonl'), join(tempFolder(), 'data')]
  await exportStore(loadConfig(gateway.file), gateway.clock, path, () => {})
  const original = readFileSync(path, 'latin1')
  const { file } = await writeRouteFile({ secret: SECRET, dataDir, servers: { notes: { url: gateway.upstream.url } } })
  const config = loadConfig(file)

  return async (one) => {
    const altered = changed(original, one)
    if (altered === original) return false
    writeFileSync(path, altered, 'latin1')
    await expect(importStore(config, gateway.clock, path, () => {})).rejects.toBeInstanceOf(OperatorError)
    expect(existsSync(dataDir)).toBe(false)
    return true
  }
})
