import { existsSync, readFileSync, statfsSync } from 'node:fs'

/** Each has a share of the ports. */
export const MOST_WORKERS = 12

const MEMORY = '/dev/shm'

/** Docker's is small, and nothing in it may be run. */
function isMemoryFolderUsable() {
  if (!existsSync('/proc/mounts') || !existsSync(MEMORY)) return false
  const mounts = readFileSync('/proc/mounts', 'utf8').split('\n')
  const { bavail, bsize } = statfsSync(MEMORY)
  return bavail * bsize > 2 ** 30 && !mounts.some((line) => line.includes(` ${MEMORY} `) && line.includes('noexec'))
}

/** Sets what the workers, and the programs that they start, inherit. */
export function setup() {
  // Node parses that file at each start, which can cost more than all the rest. The tests reach only loopback.
  delete process.env.NODE_EXTRA_CA_CERTS
  // The embedded store waits for the disk at each write.
  if (isMemoryFolderUsable()) process.env.TMPDIR ??= MEMORY
}
