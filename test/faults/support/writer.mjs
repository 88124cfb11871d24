// Writes to an embedded store until it is killed, and prints each key once the store has confirmed it.
import { systemClock } from '../../../build/base/clock.js'
import { openEmbeddedStore } from '../../../build/store/embedded.js'

const [folder, name] = process.argv.slice(2)
const store = openEmbeddedStore(folder, systemClock)
const deadline = Date.now() + 180_000
let count = 0

async function write() {
  while (Date.now() < deadline) {
    const key = `${name}-${count++}`
    await store.put(`taken:${key}`, '')
    await Promise.all([
      store.addToIndex('all', key),
      store.swap(key, undefined, key.repeat(300)),
      store.increment('count', 1, 1e9, deadline + 3_600_000),
      store.take(`taken:${key}`),
    ])
    console.log(key)
  }
}
await Promise.all(Array.from({ length: 4 }, write))
await store.close()
