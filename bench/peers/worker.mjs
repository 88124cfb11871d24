// A proxy behind @cloudflare/workers-oauth-provider, as one Worker, which spares it a call to a second one.
import { OAuthProvider } from './oauth-provider.js'

const records = new Map()

/** As much of Workers KV as the provider uses. In the Worker's own memory, so faster than any real KV. */
const OAUTH_KV = {
  async get(key, options) {
    const text = records.get(key) ?? null
    return options?.type === 'json' ? JSON.parse(text) : text
  },
  put: async (key, text) => void records.set(key, text),
  delete: async (key) => void records.delete(key),
  list: async ({ prefix }) => ({
    keys: [...records.keys()].filter((name) => name.startsWith(prefix)).map((name) => ({ name })),
    list_complete: true,
  }),
}

/** Everybody is signed in, and consents. */
async function authorize(request, { OAUTH_PROVIDER }) {
  const asked = await OAUTH_PROVIDER.parseAuthRequest(request)
  const grant = { request: asked, userId: 'user0', scope: asked.scope, metadata: {}, props: { userId: 'user0' } }
  return Response.redirect((await OAUTH_PROVIDER.completeAuthorization(grant)).redirectTo)
}

let provider
let bindings

export default {
  fetch(request, env, context) {
    bindings ??= { ...env, OAUTH_KV }
    provider ??= new OAuthProvider({
      apiRoute: '/mcp',
      apiHandler: { fetch: (call) => env.UPSTREAM.fetch(call) },
      defaultHandler: { fetch: authorize },
      authorizeEndpoint: '/authorize',
      tokenEndpoint: '/token',
      clientRegistrationEndpoint: '/register',
      resourceMetadata: { resource: `${env.ORIGIN}/mcp`, authorization_servers: [env.ORIGIN] },
    })
    return provider.fetch(request, bindings, context)
  },
}
