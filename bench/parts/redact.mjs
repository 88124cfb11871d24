// Long text results with `redact`, against the same results without.
import assert from 'node:assert/strict'
import { compareAtSizes } from '../support/compare.mjs'
import { startGatehouse } from '../support/gatehouse.mjs'
import { ask, requestBytes } from '../support/requests.mjs'
import { startUpstream } from '../support/scripts.mjs'
import { ACCOUNT_NUMBER, SECRET } from '../upstreams/results.mjs'

const { url } = await startUpstream()

async function redacting(redact, expectedToRemain) {
  const target = await startGatehouse({ url, headers: { 'x-api-key': SECRET }, redact }, { grants: 1 })
  const [token] = target.tokens
  const [{ text }] = (await ask(target, token, { answer: 'text-1' })).result.content
  const remaining = [SECRET, ACCOUNT_NUMBER].filter((secret) => text.includes(secret))
  assert.deepEqual(remaining, expectedToRemain)
  return { target, requestsOf: (bytes) => [requestBytes(token, { answer: `text-${bytes / 1e6}` })] }
}

await compareAtSizes('Redaction', [1e6, 3e6, 1e7], {
  'No `redact`': await redacting(undefined, [SECRET, ACCOUNT_NUMBER]),
  "The server's credential": await redacting(true, [ACCOUNT_NUMBER]),
  'That and a pattern': await redacting({ patterns: ['\\d{3}-\\d\\d-\\d{4}'] }, []),
})
