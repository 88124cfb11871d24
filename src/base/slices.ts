const SMALLEST_SLICE = 16
/** With their pauses, these take well under a second. */
const MOST_SLICES = 400
/** Long enough for what a slice has asked of the store to come back before the next one asks. */
const PAUSE_MS = 1

/**
 * Handles items a few at a time, and lets the event loop serve its sockets in between. When the next items come, any
 * that are left over are handled first and at once, so that no load can put them off for longer.
 */
export function inSlices<T>(handle: (item: T) => void): (items: T[]) => void {
  let left: T[] = []

  function work(items: T[], size: number) {
    if (items !== left) return
    for (const item of items.splice(-size)) handle(item)
    if (items.length > 0) setTimeout(work, PAUSE_MS, items, size).unref()
  }

  return (items) => {
    for (const item of left) handle(item)
    left = items
    work(items, Math.max(SMALLEST_SLICE, Math.ceil(items.length / MOST_SLICES)))
  }
}
