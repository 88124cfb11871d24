// A small call in one session with a stdio server, against the two usual bridges.
//
// Both do less than Gatehouse. Neither has users, OAuth, rules for tools, an audit log or metrics, and a session ends
// with the process. mcp-proxy can ask for one fixed API key, which is off here, and all its sessions share one child.
// supergateway checks no caller at all.
import { join } from 'node:path'
import { compareCalls } from '../support/compare.mjs'
import { startGatehouse } from '../support/gatehouse.mjs'
import { NODE, PEERS, peerFile, peerVersion } from '../support/peers.mjs'
import { CONTENDER_CORE, freePort, launch } from '../support/processes.mjs'
import { openSession, sessionCalls } from '../support/requests.mjs'
import { STDIO_COMMAND } from '../support/scripts.mjs'

/** With sessions, which spare it a server for each request, and without the events that it keeps for replay. */
const mcpProxy = (port) => [
  ...[peerFile('.bin/mcp-proxy'), '--host', '127.0.0.1', '--port', port],
  ...['--server', 'stream', '--no-eventStore', '--', ...STDIO_COMMAND],
]

/** With sessions, which spare it a child for each request, and without its log of every message. */
const supergateway = (port) => [
  ...['--import', join(PEERS, 'loopback.mjs'), peerFile('.bin/supergateway'), '--port', port],
  ...['--outputTransport', 'streamableHttp', '--stateful', '--logLevel', 'none'],
  ...['--stdio', STDIO_COMMAND.map((word) => `'${word}'`).join(' ')],
]

const gatehouse = await startGatehouse({ command: STDIO_COMMAND })
const [token] = gatehouse.tokens
const inSession = async (target) => ({ target, requests: sessionCalls(token, await openSession(target, token)) })

async function startPeer(name, argumentsFor) {
  const port = await freePort()
  const peer = await launch(CONTENDER_CORE, port, [NODE, ...argumentsFor(port)])
  return { name: `${name} ${peerVersion(name)}, no auth`, least: 8, ...(await inSession(peer)) }
}

const contenders = [
  { name: 'Gatehouse', ...(await inSession(gatehouse)) },
  await startPeer('mcp-proxy', mcpProxy),
  await startPeer('supergateway', supergateway),
]
await compareCalls({ 'A stdio call': contenders })
