/** Long results repeat these once in 100 KB, for `redact` to find. */
export const [SECRET, ACCOUNT_NUMBER] = ['key-4f9d27c1b8e6035a7d42c9e1', '000-12-3456']

const LINE = '2026-03-14 09:26:53 INFO "GET /v1/notes/4711" took 12 ms, and found the key in the cache\n'
const PAGE = `${LINE.repeat(1100)}Sent ${SECRET} for ${ACCOUNT_NUMBER}\n`

const texts = new Map([[0, '"A short answer"']])

/** The answer to a tool call, with a text of `bytes`, or a short one. */
export function textResult(id, bytes = 0) {
  if (!texts.has(bytes)) texts.set(bytes, JSON.stringify(''.padEnd(bytes, PAGE)))
  return `{"jsonrpc":"2.0","id":${JSON.stringify(id)},"result":{"content":[{"type":"text","text":${texts.get(bytes)}}]}}`
}
