import { isoTime } from '../../base/clock.ts'
import type { ServerConfig } from '../../config/config.ts'
import { periodEnd } from '../../config/schema/values.ts'
import { creditCounter } from '../../identity/roles.ts'
import type { Message } from '../../mcp/message.ts'
import { Refusal } from '../../mcp/refusal.ts'
import type { Caller } from '../../oauth/bearer/caller.ts'
import type { Limit } from '../../policy/verdict.ts'
import type { Runtime } from '../../runtime.ts'
import type { Charge } from '../../store/counters.ts'
import { blame } from './blame.ts'
import type { Allowed } from './decide.ts'

interface CallCharge extends Charge {
  limit: Limit['of'] | 'credits'
  message: Message | undefined
}

export type GiveBack = () => Promise<void>

/** Rate limits and credits, all counted for each user. What has no verdict is free: handshakes, lists, notifications. */
export interface Meter {
  chargesOf(allowed: Allowed): CallCharge[]
  /** Takes all of the charges or none. */
  spend(charges: CallCharge[]): Promise<GiveBack>
  /** Counts every request without a credential, whatever becomes of it. */
  countAnonymous(server: ServerConfig, caller: Caller): Promise<void>
}

const rateLimited = (message: string, retryAfterSeconds: number, detail: string) =>
  new Refusal('rate_limited', message, { headers: { 'retry-after': String(retryAfterSeconds) }, detail })

function refusalFor({ limit, amount }: CallCharge, until: number, retryAfterSeconds: number): Refusal {
  if (limit !== 'credits')
    return rateLimited(`Rate limit reached. Try again in ${retryAfterSeconds} s.`, retryAfterSeconds, `${limit} limit`)
  const renewsAt = isoTime(until)
  const why = `Not enough credits: this costs ${amount}. They renew at ${renewsAt}.`
  return new Refusal('out_of_credits', why, { data: { renewsAt } })
}

export function createMeter({ counters, clock }: Runtime): Meter {
  return {
    chargesOf({ call: { caller, intent }, verdicts }) {
      const { user, credits } = caller
      const charges: CallCharge[] = []
      verdicts.forEach((ofMessage, at) => {
        if (ofMessage.every(({ cost, limits }) => cost === 0 && limits.length === 0)) return
        const message = intent.body?.messages[at]
        // A message that names many things is still one call.
        const limits = new Map<string, Limit>()
        for (const verdict of ofMessage) for (const limit of verdict.limits) limits.set(limit.key, limit)
        for (const { key, rate, of } of limits.values())
          charges.push({ counter: `rate:${user.id}${key}`, rate, limit: of, message })

        const amount = ofMessage.reduce((sum, { cost }) => sum + cost, 0)
        if (amount === 0 || !credits) return
        const windowEnd = periodEnd(credits, clock.now())
        charges.push({
          counter: creditCounter(user.id, credits),
          rate: credits,
          amount,
          windowEnd,
          limit: 'credits',
          message,
        })
      })
      return charges
    },

    async spend(charges) {
      const spending = await counters.spend(charges)
      if (!spending.refused) return spending.giveBack
      throw blame(refusalFor(spending.refused, spending.until, spending.retryAfterSeconds), spending.refused.message)
    },

    async countAnonymous({ name, anonymousRateLimit: rate }, { user }) {
      const spending = await counters.spend([{ counter: `rate:${user.id}:${name}`, rate }])
      if (!spending.refused) return
      const why = 'Too many requests without a credential. Log in, or try again later.'
      throw rateLimited(why, spending.retryAfterSeconds, 'anonymousRateLimit')
    },
  }
}
