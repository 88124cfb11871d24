import type { DestinationStream } from 'pino'
import type { Clock } from '../base/clock.ts'
import { createLog, timestampOf } from './log.ts'

/** The fields are a closed list, so that no token or password has a place to go, and no argument but by `logArgs`. */
interface Fields {
  user?: string
  userName?: string
  client?: string
  server?: string
  method?: string
  tool?: string
  /** The id of a grant or API key. */
  grant?: string
  address?: string
  reason?: string
  detail?: string
  scopes?: string[]
  durationMs?: number
  requestId?: string
  /** The id of a request for approval, and who decided it. */
  approval?: string
  approver?: string
  approverName?: string
}

export interface DecisionLine extends Fields {
  verdict: 'allow' | 'deny'
  /** False only if the server cannot have seen the message. */
  forwarded: boolean
  hub?: string
  toolset?: string
  prompt?: string
  resource?: string
  status?: number
  args?: Record<string, string>
}

export interface SecurityLine extends Fields {
  /** Who made the change, if not `user`: `cli`, `gateway`, or `user:<id>` or `client:<id>`. */
  by?: string
  roles?: string[]
}

export type Audit = ReturnType<typeof createAudit>

export function createAudit(destination: DestinationStream, clock: Clock, onEvent: (event: string) => void = () => {}) {
  const log = createLog('info', destination, clock)
  const timestamp = timestampOf(clock)

  return {
    /** The same line as the logger would write. It builds one key by key, which is too slow to do for every call. */
    decision(line: DecisionLine) {
      destination.write(`{"level":"info"${timestamp()},"event":"decision",${JSON.stringify(line).slice(1)}\n`)
    },

    record(event: string, line: SecurityLine) {
      onEvent(event)
      log.info({ event, verdict: 'allow', ...line })
    },

    refusal(event: string, line: SecurityLine & { reason: string }) {
      onEvent(event)
      log.warn({ event, verdict: 'deny', ...line })
    },
  }
}
