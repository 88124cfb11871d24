#!/usr/bin/env node
import { join } from 'node:path'
import { keepCompiledCode } from './compile-cache.ts'

keepCompiledCode(join(import.meta.dirname, '..'))
const { program } = await import('./program.ts')

// A reader such as `head` may stop listening.
process.stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1))

try {
  await program.parseAsync()
} catch (error) {
  console.error(error instanceof Error ? error.message : String(error))
  process.exitCode = 1
}
