import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, afterEach, beforeEach } from 'vitest'

const forFile = []
let forTest

/** A step that fails must not leave the others to the tests that follow. */
async function undo(steps) {
  const failures = []
  for (const step of steps.splice(0).reverse()) {
    try {
      await step()
    } catch (error) {
      failures.push(error)
    }
  }
  if (failures.length > 0) throw failures[0]
}

/** Hooks belong to a file, and files that share a process load this module once. So each-file.ts calls this again. */
export function undoAfterTests() {
  beforeEach(() => {
    forTest = []
  })
  afterEach(async () => {
    await undo(forTest ?? []).finally(() => {
      forTest = undefined
    })
  })
  afterAll(() => undo(forFile))
}
undoAfterTests()

/** Runs at the end of the test that asks, or of the file if a `beforeAll` does. Last in, first out. */
export const later = (step) => (forTest ?? forFile).push(step)

export function tempFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'gatehouse-'))
  later(() => rmSync(folder, { recursive: true, force: true }))
  return folder
}
