import { message, requestBytes, toolCall } from './requests.mjs'

/** Each has an id of its own, as a client's requests do. `answer` is such as `seen-1000-json` or `new-100-sse`. */
export const listRequests = (token, answer) =>
  Array.from({ length: 10_000 }, (_, id) => requestBytes(token, { answer, body: message('tools/list', {}, id) }))

const row = (at) => ({ id: 100_000 + at, name: `item ${100_000 + at}`, price: 10.25 + (at % 80), done: at % 2 === 0 })

/** A call of about `bytes`, made of small objects. */
export const largeCall = (bytes) =>
  toolCall({
    args: { rows: Array.from({ length: bytes / (JSON.stringify(row(0)).length + 1.5) }, (_, at) => row(at)) },
  })
