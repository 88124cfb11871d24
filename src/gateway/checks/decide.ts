import type { Message } from '../../mcp/message.ts'
import { Refusal } from '../../mcp/refusal.ts'
import { enforce, judgeMessage } from '../../policy/authorize.ts'
import { judge, type Verdict, WITHOUT_ARGS } from '../../policy/verdict.ts'
import type { Parsed } from '../parsed.ts'
import { BatchRefusal } from './blame.ts'

/** A call that the rules allow. */
export interface Allowed {
  readonly call: Parsed
  /** Those of each message in turn, or of the one target of a call that has none. */
  readonly verdicts: readonly Verdict[][]
}

export function decide(call: Parsed): Allowed {
  const { endpoint, caller, intent } = call
  if (!intent.body) {
    const verdicts = intent.target ? [judge(endpoint, caller, intent.target, WITHOUT_ARGS)] : []
    enforce(verdicts)
    return { call, verdicts: [verdicts] }
  }

  const refused: [Message, Refusal][] = []
  const verdicts = intent.body.messages.map((message) => {
    try {
      const own = judgeMessage(endpoint, caller, message)
      enforce(own)
      return own
    } catch (thrown) {
      if (!(thrown instanceof Refusal)) throw thrown
      refused.push([message, thrown])
      return []
    }
  })
  if (refused[0]) throw new BatchRefusal(refused[0][1], new Map(refused))
  return { call, verdicts }
}

/** Tells whether the rules would let the same caller send another message. */
export const mayAlsoSend =
  ({ endpoint, caller }: Parsed) =>
  (message: Message) =>
    judgeMessage(endpoint, caller, message).every(({ outcome }) => outcome === 'allow')
