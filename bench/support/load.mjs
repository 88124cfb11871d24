import { setTimeout as sleep } from 'node:timers/promises'
import { openCaller } from './caller.mjs'

const percentile = (sorted, share) => sorted[Math.floor(sorted.length * share)]

/** Sends `requests` in turn for `seconds`: flat out, or with `perSecond` on a fixed schedule that waits for no answer. */
export async function measure(target, requests, { seconds = 1, connections = 32, perSecond } = {}) {
  const idle = await Promise.all(Array.from({ length: connections }, () => openCaller(target.port)))
  const [callers, latencies] = [[...idle], []]
  const [cpuBefore, startedAt] = [target.cpuMicroseconds(), performance.now()]
  const isRunning = () => performance.now() - startedAt < seconds * 1000
  const waiting = []

  function send(caller, since) {
    requests.turn = ((requests.turn ?? 0) + 1) % requests.length
    caller.call(requests[requests.turn], () => {
      const now = performance.now()
      latencies.push(now - since)
      if (waiting.length > 0 || (!perSecond && isRunning())) send(caller, waiting.shift() ?? now)
      else idle.push(caller)
    })
  }

  if (!perSecond) for (const caller of idle.splice(0)) send(caller, performance.now())
  for (let sent = 0; perSecond && isRunning(); await sleep(1)) {
    for (; sent < ((performance.now() - startedAt) * perSecond) / 1000; sent++) {
      if (idle.length > 0) send(idle.shift(), performance.now())
      else waiting.push(performance.now())
    }
  }
  while (idle.length < connections) await sleep(5)

  const [cpu, elapsed] = [target.cpuMicroseconds() - cpuBefore, (performance.now() - startedAt) / 1000]
  for (const caller of callers) caller.close()
  latencies.sort((a, b) => a - b)
  const calls = latencies.length
  return {
    calls,
    perSecond: calls / elapsed,
    cpu: cpu / calls,
    p50: percentile(latencies, 0.5),
    p99: percentile(latencies, 0.99),
  }
}

/** A process that sat idle through the others' turns has shrunk its heap and lost its connections. */
export const warmJob = (target, requests, options) => async () => {
  await measure(target, requests, { ...options, seconds: 0.3 })
  return measure(target, requests, options)
}

/** V8 optimizes after some thousands of calls, however long they take, so a slow contender needs more time. */
export async function warmUp(target, requests) {
  for (let calls = 0; calls < 10_000; ) calls += (await measure(target, requests, { seconds: 0.5 })).calls
}
