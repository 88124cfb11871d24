// A small call with one token, against Node proxies that check nothing, in front of each kind of upstream.
import { compareCalls } from '../support/compare.mjs'
import { startGatehouse } from '../support/gatehouse.mjs'
import { manyCalls } from '../support/requests.mjs'
import { startContender, startUpstream } from '../support/scripts.mjs'

async function contendersFor(upstreamName) {
  const { url, origin } = await startUpstream(upstreamName)
  const gatehouse = await startGatehouse({ url })
  const requests = manyCalls(gatehouse.tokens)
  return [
    { name: 'Gatehouse', target: gatehouse, requests },
    { name: 'node:http and undici, no auth', target: await startContender('floor', [origin]), requests, least: 0.75 },
    { name: '@fastify/http-proxy, no auth', target: await startContender('fastify', [origin]), requests, least: 1.3 },
  ]
}

await compareCalls({
  'A small call, with the raw upstream': await contendersFor('raw'),
  'A small call, with an upstream on node:http': await contendersFor('http'),
})
