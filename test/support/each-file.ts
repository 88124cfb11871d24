// Files share a process, so none may leave anything behind for the next.
import { afterAll, vi } from 'vitest'
import { undoAfterTests } from './cleanup.ts'

afterAll(() => {
  vi.unstubAllEnvs().unstubAllGlobals().restoreAllMocks().useRealTimers()
})
undoAfterTests()
