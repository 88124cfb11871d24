// Why the ratio against @fastify/http-proxy differs between runs. In some processes V8 decides to allocate a request's
// objects straight in the old generation, and collecting garbage then costs twice as much. A flag forbids that.
import { compareCalls } from '../support/compare.mjs'
import { startGatehouse } from '../support/gatehouse.mjs'
import { manyCalls } from '../support/requests.mjs'
import { startContender, startUpstream } from '../support/scripts.mjs'

const FLAG = '--no-allocation-site-pretenuring'

const { url, origin } = await startUpstream('http')
const gatehouse = await startGatehouse({ url }, { grants: 1 })
const requests = manyCalls(gatehouse.tokens)

const contenders = [{ name: 'Gatehouse', target: gatehouse, requests }]
for (const flags of [[], [], [FLAG], [FLAG]]) {
  const target = await startContender('fastify', [origin], flags)
  contenders.push({ name: ['@fastify/http-proxy', ...flags].join(' '), target, requests })
}
await compareCalls({ 'Four processes of the plugin, with an upstream on node:http': contenders })
