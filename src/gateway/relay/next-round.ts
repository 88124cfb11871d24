// A server may answer an approved call with `input_required`. The approval then covers the client's next round, once.

import { stillCounts } from '../../approvals/approvers.ts'
import type { ApprovalRequest } from '../../approvals/requests.ts'
import { HOUR } from '../../base/clock.ts'
import type { ApprovalRule } from '../../config/schema/rules.ts'
import type { Message } from '../../mcp/message.ts'
import type { Services } from '../../services.ts'
import type { GiveBack } from '../checks/meter.ts'
import { idOf } from '../checks/owner.ts'

const NEXT_ROUND_WITHIN = HOUR

const keyFor = (binding: string, state: unknown) => `approval-round:${idOf(binding, state || undefined)}`

export type Rounds = ReturnType<typeof createRounds>

/** The rounds that are open, each for one call and one `requestState`. */
export function createRounds({ runtime: { store, clock }, identity, approvals }: Services) {
  const open = ({ id, binding }: ApprovalRequest, state: unknown) =>
    store.put(keyFor(binding, state), id, clock.now() + NEXT_ROUND_WITHIN)
  const close = ({ id, binding }: ApprovalRequest, state: unknown) =>
    store.swap(keyFor(binding, state), id, '', clock.now())

  return {
    open,

    /** The answer has turned out to have a state, which the next round must then bring. */
    async holdTo(request: ApprovalRequest, state: unknown) {
      if (await close(request, undefined)) await open(request, state)
    },

    /** The approval that covers this message, if it is the next round of a call. */
    async covering(binding: string, { params }: Message, { by }: ApprovalRule): Promise<ApprovalRequest | undefined> {
      if (!params.requestState && params.inputResponses === undefined) return undefined
      const id = await store.get(keyFor(binding, params.requestState))
      const request = id === undefined ? undefined : await approvals.requests.get(id)
      return request && (await stillCounts(identity, request, by)) ? request : undefined
    },

    /** Gives exactly one caller the way to give the round back. */
    async use(request: ApprovalRequest, { params: { requestState } }: Message): Promise<GiveBack | undefined> {
      return (await close(request, requestState)) ? () => open(request, requestState).catch(() => {}) : undefined
    },
  }
}

/** Watches the answer to an approved call, whose keys come in any order. Only `input_required` earns one more round. */
export class NextRound {
  readonly #rounds: Rounds
  readonly #request: ApprovalRequest
  #state: unknown
  #opened: Promise<unknown> | undefined

  constructor({ rounds }: { rounds: Rounds }, request: ApprovalRequest) {
    this.#rounds = rounds
    this.#request = request
  }

  async sawType(type: unknown) {
    if (type === 'input_required') this.#opened ??= this.#rounds.open(this.#request, this.#state)
    await this.#opened
  }

  async sawState(state: unknown) {
    this.#state = state
    if (state) await this.#opened?.then(() => this.#rounds.holdTo(this.#request, state))
  }
}
