import { lstatSync, mkdirSync, statSync } from 'node:fs'
import Module from 'node:module'
import { join } from 'node:path'

/** From version 22.8, Node can keep compiled code for the next start. */
export function keepCompiledCode(codeFolder: string) {
  const { enableCompileCache } = Module as { enableCompileCache?(folder: string): unknown }
  const cache = enableCompileCache && privateCacheIn(codeFolder, process.getuid?.())
  if (cache) enableCompileCache(cache)
}

/**
 * Node runs whatever the cache holds, and its default place is the shared temporary folder. This one lies among the
 * code, so nobody can write to it who could not change the code too. Only the owner of the code gets a cache.
 */
export function privateCacheIn(codeFolder: string, user: number | undefined): string | undefined {
  try {
    if (statSync(codeFolder).uid !== user) return undefined
    const cache = join(codeFolder, '.cache')
    mkdirSync(cache, { recursive: true, mode: 0o700 })
    const found = lstatSync(cache)
    return found.isDirectory() && found.uid === user && (found.mode & 0o077) === 0 ? cache : undefined
  } catch {
    return undefined
  }
}
