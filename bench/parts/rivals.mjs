// A small call through what people build in Gatehouse's place, its variants, and the latency that it adds.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { compareCalls } from '../support/compare.mjs'
import { startGatehouse } from '../support/gatehouse.mjs'
import { warmJob } from '../support/load.mjs'
import { CONTENDER_CORE, folder, freePort, launch } from '../support/processes.mjs'
import { against, fixed, printTable } from '../support/report.mjs'
import { manyCalls } from '../support/requests.mjs'
import { interleave, medianOf } from '../support/rounds.mjs'
import { startContender, startUpstream } from '../support/scripts.mjs'

async function startNginx(upstream) {
  const [port, file] = [await freePort(), join(folder, 'nginx.conf')]
  const scratch = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
    .map((kind) => `${kind}_temp_path ${kind};`)
    .join(' ')
  writeFileSync(
    file,
    `daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
    http { access_log off; keepalive_requests 10000000; ${scratch}
      upstream mcp { server 127.0.0.1:${upstream.port}; keepalive 64; keepalive_requests 10000000; }
      server { listen 127.0.0.1:${port}; location / { proxy_pass http://mcp; proxy_http_version 1.1; proxy_set_header Connection ""; } } }`,
  )
  return launch(CONTENDER_CORE, port, ['nginx', '-p', folder, '-c', file])
}

/** The bare proxy shows how much of what is added comes from a further hop through Node. */
async function addedLatency({ upstream, floor, gatehouse }, call, pace) {
  const paced = (target) => warmJob(target, call, pace)
  const results = await interleave({ direct: paced(upstream), bare: paced(floor), gated: paced(gatehouse) })
  const cells = (one) => ['p50', 'p99'].map((field) => fixed(medianOf(one, field), 2))
  const added = medianOf(results.gated, 'p99') - medianOf(results.direct, 'p99')
  printTable(
    `At a quarter of that, ${fixed(pace.perSecond)} calls/s`,
    ['', 'p50 ms', 'p99 ms', 'Target'],
    [
      ['Direct', ...cells(results.direct), ''],
      ['Through node:http and undici, no auth', ...cells(results.bare), ''],
      ['Through Gatehouse', ...cells(results.gated), against(added < 1, 'under 1 ms added at p99')],
    ],
  )
}

const upstream = await startUpstream()
const gatehouse = await startGatehouse({ url: upstream.url })
const requests = manyCalls(gatehouse.tokens)
const express = await startContender('express', [upstream.origin, gatehouse.origin])
const ours = { name: 'Gatehouse', target: gatehouse, requests }

const [results] = await compareCalls({
  'A small call, against other designs': [
    ours,
    { name: 'Express, the SDK bearer check, http-proxy-middleware', target: express, requests, least: 4 },
    { name: 'nginx, no auth', target: await startNginx(upstream), requests },
  ],
  'With an SSE reply': [
    { ...ours, name: 'Gatehouse, SSE reply', requests: manyCalls(gatehouse.tokens, { answer: 'sse' }) },
    { ...ours, least: 0.8 },
  ],
  'With an API key': [
    { ...ours, name: 'Gatehouse, API key', requests: manyCalls([gatehouse.key]) },
    { ...ours, least: 0.8 },
  ],
})

const floor = await startContender('floor', [upstream.origin])
await addedLatency({ upstream, floor, gatehouse }, requests, { perSecond: medianOf(results, 'perSecond') / 4 })
