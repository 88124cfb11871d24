import { randomBytes } from 'node:crypto'
import type { IncomingMessage, ServerResponse } from 'node:http'
import { credentialOf } from '../oauth/bearer/callers.ts'
import type { CallSpan, Tracing } from '../observe/tracing.ts'
import type { Door } from './doors/door.ts'
import { RequestBody } from './doors/read-body.ts'

const REPLICA = randomBytes(6).toString('hex')
let serial = 0

/** The client's own, also when the request is an ingress's question about it. */
export interface Dialled {
  readonly method: string
  readonly url: string
  /** With or without a trailing slash. */
  readonly path: string
}

/** A call's facts as it arrived. Nothing here depends on the route file, so it is all that outlives a reload. */
export interface Arrival extends Dialled {
  readonly door: Door
  readonly request: IncomingMessage
  readonly response: ServerResponse
  readonly body: RequestBody
  readonly id: string
  /** The token or key in its headers, valid or not. */
  readonly credential: string | undefined
  /** Noted now: a socket forgets it when it closes. */
  readonly peer: string
  /** Set if another replica has passed it on, with the client's address. */
  readonly hop: { address: string } | undefined
  readonly startedAt: number
  readonly span: CallSpan | undefined
}

export function dialled(method: string, url: string): Dialled {
  const mark = url.indexOf('?')
  return { method, url, path: mark < 0 ? url : url.slice(0, mark) }
}

export function arrive(
  door: Door,
  request: IncomingMessage,
  response: ServerResponse,
  { method, url, path }: Dialled,
  tracing: Tracing | undefined,
  hop?: Arrival['hop'],
): Arrival {
  const given = request.headers['x-request-id']
  return {
    door,
    request,
    response,
    method,
    url,
    path,
    body: new RequestBody(request),
    id: typeof given === 'string' && /^[\w-]{8,64}$/.test(given) ? given : `${REPLICA}-${(serial++).toString(36)}`,
    credential: credentialOf(request.headers),
    peer: request.socket.remoteAddress ?? '',
    hop,
    startedAt: performance.now(),
    span: tracing?.start(request.headers),
  }
}
