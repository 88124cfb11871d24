import { OperatorError } from '../base/operator-error.ts'
import type { ServerConfig } from '../config/config.ts'
import { Refusal } from '../mcp/refusal.ts'
import { reasonForCode } from '../net/network-failure.ts'
import type { Services } from '../services.ts'
import { liveTools } from '../upstream/client/live-tools.ts'
import type { ToolList } from '../upstream/client/tool-list.ts'
import type { Credential } from '../upstream/upstream.ts'
import { userNamed } from './with-store.ts'

export interface AskingOptions {
  user?: string
  login?: boolean
}

const NEEDS_CREDENTIAL =
  'This server needs a credential. Pass --user with somebody who has a working one, or --login to sign in to it yourself.'

/** An operator may hear more of a failure than a client does. */
function forOperator({ reason, message, details }: Refusal): string {
  if (reason === 'missing_credential') return NEEDS_CREDENTIAL
  const cause = reasonForCode(String(details.code))
  return cause && !message.includes(cause) ? `${message.replace(/\.$/, '')}: ${cause}.` : message
}

export async function askForTools(services: Services, server: ServerConfig, options: AskingOptions): Promise<ToolList> {
  const user = options.user === undefined ? undefined : await userNamed(services, options.user)
  const list = (own?: Credential) =>
    liveTools(services.runtime, server, { userId: user?.id, own, clientId: 'cli' }).catch((thrown) => {
      if (!(thrown instanceof Refusal)) throw thrown
      throw new OperatorError(forOperator(thrown))
    })
  return options.login ? (await import('./server-login.ts')).whileSignedIn(server, console.error, list) : list()
}
