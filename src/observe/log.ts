import { type DestinationStream, type Logger, pino } from 'pino'
import type { Clock } from '../base/clock.ts'

export type Log = Logger

/** The clock's time as pino wants it. Formatting a date is slow, and many lines share a millisecond. */
export function timestampOf(clock: Clock) {
  let formattedAt = Number.NaN
  let formatted = ''
  return () => {
    const now = clock.now()
    if (now !== formattedAt) [formattedAt, formatted] = [now, `,"time":"${new Date(now).toISOString()}"`]
    return formatted
  }
}

export function createLog(level: string, destination: DestinationStream, clock: Clock): Log {
  return pino(
    {
      level,
      base: null,
      timestamp: timestampOf(clock),
      formatters: { level: (label) => ({ level: label }) },
      // Libraries hang requests, commands and their secrets on errors; only these fields are safe to print.
      serializers: { err: (error) => ({ type: error?.name, message: error?.message, stack: error?.stack }) },
    },
    destination,
  )
}
