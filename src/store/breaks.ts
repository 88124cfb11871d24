export type StoreBreaks = ReturnType<typeof createStoreBreaks>

/** The moments at which the store is known to have been out of reach, for whoever must not have missed a write. */
export function createStoreBreaks() {
  const listeners = new Set<() => void>()
  let count = 0

  return {
    count: () => count,

    note() {
      count++
      for (const listener of listeners) listener()
    },

    /** Gives the way to stop listening. */
    listen(listener: () => void): () => void {
      listeners.add(listener)
      return () => listeners.delete(listener)
    },
  }
}
