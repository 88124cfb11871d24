import type { RequestListener } from 'node:http'
import Fastify from 'fastify'
import { compileNetworks } from './base/addresses.ts'
import { forwardAuth } from './gateway/doors/forward-auth.ts'
import { frontDoor } from './gateway/doors/front.ts'
import type { Hubs } from './gateway/hub/hubs.ts'
import type { OpenCalls } from './gateway/open-calls.ts'
import { createSteps, type Steps } from './gateway/steps.ts'
import { createBrowser } from './identity/browser.ts'
import { loginRoutes } from './identity/login/routes.ts'
import { createRechecker } from './identity/providers/recheck.ts'
import { oauthApiRoutes } from './oauth/api-routes.ts'
import { authorizeRoutes } from './oauth/authorize/routes.ts'
import { createCallers } from './oauth/bearer/callers.ts'
import { healthRoutes } from './observe/health.ts'
import { portalApi, portalPages } from './portal/portal.ts'
import { upstreamStep } from './portal/upstream-accounts.ts'
import type { Runtime } from './runtime.ts'
import { createServices } from './services.ts'
import { createCredentials } from './upstream/credentials/credentials.ts'
import type { SessionRegister } from './upstream/sessions/register.ts'
import type { UpstreamPool } from './upstream/upstreams.ts'
import { assetRoutes } from './web/assets.ts'
import { servePages } from './web/serve-pages.ts'

/** What outlives a reload, beside the runtime. */
export interface Lasting {
  pool: UpstreamPool
  register: SessionRegister
  hubs: Hubs
  openCalls: OpenCalls
  isDraining(): boolean
  presentSteps(): Steps
}

export type Wiring = Awaited<ReturnType<typeof wire>>

function noCompiler(): never {
  throw new Error('Routes here declare no schemas')
}
/** Keeps Fastify from loading its JSON Schema compilers at start-up. */
const WITHOUT_SCHEMAS = { compilersFactory: { buildValidator: noCompiler, buildSerializer: noCompiler } }

const turnedOff: RequestListener = (_request, response) => void response.writeHead(404).end()

/** Everything that one version of the route file stands for. */
export async function wire(runtime: Runtime, { pool, register, hubs, openCalls, isDraining, presentSteps }: Lasting) {
  const { config } = runtime
  const services = createServices(runtime)
  const { identity, oauth } = services
  identity.changes.announceEnd = openCalls.reviewAll
  const callers = createCallers(services)
  const credentials = createCredentials(runtime)
  const browser = createBrowser(runtime, identity)
  const portal = { ...services, browser, callers, credentials }

  const upstreams = pool.upstreamsFor(runtime)
  if (config.hubs.size > 0 || [...upstreams.mcp.values()].some(({ sessions }) => sessions)) register.announce()
  const steps = createSteps({ ...portal, upstreams, register, hubs, openCalls, present: presentSteps })

  const web = Fastify({
    trustProxy: compileNetworks(config.trustProxy),
    bodyLimit: 64 * 1024,
    schemaController: WITHOUT_SCHEMAS,
  })
  healthRoutes(web, runtime.store, isDraining)
  assetRoutes(web, config)
  web.register(async (api) => oauthApiRoutes(api, services))
  web.register(async (api) => portalApi(api, portal))
  web.register(async (pages) => {
    servePages(pages, runtime)
    loginRoutes(pages, runtime, identity, browser, oauth.revoker)
    authorizeRoutes(pages, services, browser, upstreamStep(portal))
    pages.register(async (signedIn) => portalPages(signedIn, portal))
  })
  await web.ready()

  return {
    config,
    services,
    upstreams,
    steps,
    recheckUsers: createRechecker(runtime, identity, oauth.revoker),
    handle: frontDoor(steps, web.routing),
    forwardAuth: config.forwardAuth ? forwardAuth(steps, config.forwardAuth.secret) : turnedOff,
  }
}
