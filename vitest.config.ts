import { readdirSync, readFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { defineConfig } from 'vitest/config'
import { MOST_WORKERS } from './test/support/environment.ts'

// These are slow, and have commands of their own.
const RUN_APART = ['faults', 'shipping', 'clients']

function testFiles(folder = 'test'): string[] {
  return readdirSync(join(import.meta.dirname, folder), { withFileTypes: true }).flatMap((entry) => {
    const path = `${folder}/${entry.name}`
    if (entry.isDirectory()) return folder === 'test' && RUN_APART.includes(entry.name) ? [] : testFiles(path)
    return path.endsWith('.test.ts') ? [path] : []
  })
}

/** A file that replaces a module, or sends requests on a detour, would do so for the files after it too. */
const changesModules = (file: string) =>
  /\bvi\.(mock|doMock|resetModules)\(|\/detour\.ts'/.test(readFileSync(join(import.meta.dirname, file), 'utf8'))

const isolated = testFiles().filter(changesModules)

const common = {
  setupFiles: 'test/support/each-file.ts',
  testTimeout: 30_000,
  hookTimeout: 60_000,
  expect: { poll: { timeout: 10_000, interval: 10 } },
  // Collecting garbage less often, and on one thread, leaves more of the processors to the other workers.
  execArgv: ['--min-semi-space-size=32', '--max-semi-space-size=64', '--single-threaded-gc'],
}

export default defineConfig({
  test: {
    globalSetup: ['environment', 'global-setup', 'reference-servers'].map((name) => `test/support/${name}.ts`),
    // One more than the processors, because a worker often waits.
    maxWorkers: Math.min(availableParallelism() + 1, MOST_WORKERS),
    projects: [
      { test: { ...common, name: 'isolated', include: isolated } },
      {
        test: {
          ...common,
          name: 'shared',
          include: ['test/**/*.test.ts'],
          exclude: [...RUN_APART.map((folder) => `test/${folder}/**`), ...isolated],
          // Loading the product takes longer than most files' tests, so a worker does it once.
          isolate: false,
        },
      },
    ],
  },
})
