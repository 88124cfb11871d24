// A small `tools/call` with one token, through Gatehouse and through what people use in its place.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { startGatehouse } from '../support/gatehouse.mjs'
import { warmJob } from '../support/load.mjs'
import { CONTENDER_CORE, folder, freePort, launch } from '../support/processes.mjs'
import { against, fixed, printTable } from '../support/report.mjs'
import { manyCalls } from '../support/requests.mjs'
import { interleave, medianOf, ratioOf } from '../support/rounds.mjs'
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
const gatehouse = await startGatehouse(upstream.origin)
const floor = await startContender('floor', upstream.origin)
const call = manyCalls(gatehouse.tokens)
const contenders = [
  ['Gatehouse', gatehouse, call],
  [
    'Express, the SDK bearer check, http-proxy-middleware',
    await startContender('express', upstream.origin, gatehouse.origin),
    call,
    4,
  ],
  ['@fastify/http-proxy, no auth', await startContender('fastify', upstream.origin), call, 1.3],
  ['node:http and undici, no auth', floor, call, 0.7],
  ['nginx, no auth', await startNginx(upstream), call],
  ['Gatehouse, SSE reply', gatehouse, manyCalls(gatehouse.tokens, { answer: 'sse' }), 0.8, true],
  ['Gatehouse, API key', gatehouse, manyCalls([gatehouse.key]), 0.8, true],
]
const results = await interleave(
  Object.fromEntries(contenders.map(([name, target, requests]) => [name, warmJob(target, requests)])),
)

const rows = contenders.map(([name, target, , least, isVariant]) => {
  const ratio = isVariant ? ratioOf(results.Gatehouse, results[name]) : ratioOf(results[name], results.Gatehouse)
  const [perSecond, cpu, p50, p99] = ['perSecond', 'cpu', 'p50', 'p99'].map((field) => medianOf(results[name], field))
  return [
    name,
    fixed(perSecond),
    fixed(cpu),
    fixed(p50, 1),
    fixed(p99, 1),
    fixed(target.memoryMb()),
    `${fixed(ratio, 2)}×`,
    least ? against(ratio >= least, `${least}×`) : '',
  ]
})
printTable(
  'A small call, flat out',
  ['', 'Calls/s', 'CPU µs/call', 'p50 ms', 'p99 ms', 'RSS MB', 'Ratio', 'Target'],
  rows,
)

const perSecond = medianOf(results.Gatehouse, 'perSecond') / 4
await addedLatency({ upstream, floor, gatehouse }, call, { perSecond })
