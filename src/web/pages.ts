import { fileURLToPath } from 'node:url'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { Busy } from '../base/busy.ts'
import { OperatorError } from '../base/operator-error.ts'
import { StoreUnavailable } from '../store/store.ts'
import { clientErrorStatus, isNavigation } from './params.ts'

export const TEMPLATES = fileURLToPath(new URL('../../templates', import.meta.url))

/** Ends a request with a page that says what happened and what to do. */
export class PageError extends Error {
  readonly status: number
  readonly title: string

  constructor(status: number, title: string, message: string) {
    super(message)
    this.status = status
    this.title = title
  }
}

/** Before anything is counted or stored. */
export function requireNavigation(request: FastifyRequest) {
  if (!isNavigation(request))
    throw new PageError(400, 'Open this as a page', 'This address cannot be loaded inside another page.')
}

export class SignInRequired extends Error {}

export const seeOther = (reply: FastifyReply, location: string) => reply.redirect(location, 303)

export const showMessage = (reply: FastifyReply, title: string, message: string) =>
  reply.viewAsync('message', { title, message })

export function explain(error: unknown): PageError {
  if (error instanceof PageError) return error
  if (error instanceof OperatorError) return new PageError(400, 'That did not work', error.message)
  if (error instanceof StoreUnavailable || error instanceof Busy) {
    return new PageError(503, 'Try again in a moment', 'The gateway cannot answer just now. Nothing was lost.')
  }
  const status = clientErrorStatus(error)
  if (status) return new PageError(status, 'That request could not be read', 'Go back and try again.')
  return new PageError(500, 'Something went wrong', 'The fault is in the gateway, and is in its log.')
}
