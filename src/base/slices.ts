const SLICE = 16

/**
 * Handles items a few at a time, and lets the event loop serve its sockets in between. When the next items come, any
 * that are left over are handled first and at once, so that no load can put them off for longer.
 */
export function inSlices<T>(handle: (item: T) => void): (items: T[]) => void {
  let left: T[] = []

  function work(items: T[]) {
    if (items !== left) return
    for (const item of items.splice(-SLICE)) handle(item)
    if (items.length > 0) setImmediate(work, items)
  }

  return (items) => {
    for (const item of left) handle(item)
    left = items
    work(items)
  }
}
