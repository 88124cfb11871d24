import cookies from '@fastify/cookie'
import views from '@fastify/view'
import { Eta } from 'eta'
import type { FastifyInstance } from 'fastify'
import { isLoopbackHost } from '../base/addresses.ts'
import type { Runtime } from '../runtime.ts'
import { explain, SignInRequired, seeOther, showMessage, TEMPLATES } from './pages.ts'
import { acceptForms } from './params.ts'
import { describeTime } from './times.ts'
import { describeBrowser } from './user-agents.ts'

// No `form-action`: Chrome applies it to every later redirect, which would block a client's own callback.
// No opener policy: it would cut a login pop-up off from the client that opened it.
const HEADERS = {
  'content-security-policy':
    "default-src 'none'; style-src 'self'; img-src 'self'; base-uri 'none'; frame-ancestors 'none'",
  'x-frame-options': 'DENY',
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'no-referrer',
  'cache-control': 'no-store',
}

/** Makes `app` a place for HTML pages: templates, cookies, forms, headers, and errors that people can read. */
export function servePages(app: FastifyInstance, { config, log, clock }: Runtime) {
  acceptForms(app)
  app.register(cookies)
  app.register(views, {
    engine: { eta: new Eta() },
    root: TEMPLATES,
    viewExt: 'eta',
    production: true,
    defaultContext: {
      brand: config.branding.name,
      describeBrowser,
      describeTime: (time: number) => describeTime(time, clock.now()),
    },
  })

  const { hostname } = new URL(config.publicUrl)
  app.addHook('onRequest', async (request, reply) => {
    reply.headers(HEADERS)
    // Cookies belong to one host name, so a login begun on 127.0.0.1 would be lost on localhost.
    if (isLoopbackHost(hostname) && request.method === 'GET' && request.hostname.toLowerCase() !== hostname) {
      return reply.redirect(config.publicUrl + request.url.replace(/^[^/]*(\/\/[^/]*)?/, ''))
    }
  })

  app.setNotFoundHandler((_request, reply) =>
    showMessage(reply.code(404), 'Not found', 'There is nothing at this address.'),
  )

  app.setErrorHandler((error, request, reply) => {
    if (error instanceof SignInRequired) {
      return seeOther(reply, request.method === 'GET' ? `/login?next=${encodeURIComponent(request.url)}` : '/login')
    }
    const { status, title, message } = explain(error)
    if (status === 500) log.error({ err: error }, 'A page failed')
    if (status === 503) reply.header('retry-after', '2')
    return showMessage(reply.code(status), title, message)
  })
}
