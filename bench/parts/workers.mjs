// A small call, against @cloudflare/workers-oauth-provider on workerd.
//
// It checks a token's expiry and audience, and decrypts the grant's properties. It leaves scopes to the handler, and
// this one checks none. So it reads no body, and has no rules for tools, filtered lists, audit log or metrics. The
// upstream gets the client's token, where Gatehouse signs one of its own.
import assert from 'node:assert/strict'
import { copyFileSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import * as oauth from 'openid-client'
import { compareCalls } from '../support/compare.mjs'
import { startGatehouse } from '../support/gatehouse.mjs'
import { PEERS, peerFile, peerVersion } from '../support/peers.mjs'
import { CONTENDER_CORE, folder, freePort, launch } from '../support/processes.mjs'
import { ask, manyCalls } from '../support/requests.mjs'
import { startUpstream } from '../support/scripts.mjs'

const PROVIDER = '@cloudflare/workers-oauth-provider'

/** The Worker can reach the upstream and nothing else. */
async function startWorker(upstream) {
  const [port, file] = [await freePort(), join(folder, 'workerd.capnp')]
  copyFileSync(join(PEERS, 'worker.mjs'), join(folder, 'worker.mjs'))
  copyFileSync(peerFile(`${PROVIDER}/dist/oauth-provider.js`), join(folder, 'oauth-provider.js'))
  writeFileSync(
    file,
    `using Workerd = import "/workerd/workerd.capnp";
    const config :Workerd.Config = (
      sockets = [(name = "http", address = "127.0.0.1:${port}", http = (), service = "proxy")],
      services = [
        (name = "upstream", external = (address = "127.0.0.1:${upstream.port}", http = ())),
        (name = "internet", network = (allow = [])),
        (name = "proxy", worker = (
          compatibilityDate = "2025-07-18",
          modules = [
            (name = "worker.mjs", esModule = embed "worker.mjs"),
            (name = "oauth-provider.js", esModule = embed "oauth-provider.js")],
          bindings = [(name = "UPSTREAM", service = "upstream"), (name = "ORIGIN", text = "http://127.0.0.1:${port}")]))]);`,
  )
  // The package's command may be a script around the binary, whose CPU time would not be counted.
  const binary = createRequire(import.meta.url)(peerFile('workerd')).default
  return launch(CONTENDER_CORE, port, [binary, 'serve', file])
}

/** Discovery, registration, and the code flow with PKCE. The redirect is read, not followed. */
async function logIn({ origin }) {
  const [redirect_uri, resource] = [`${origin}/callback`, `${origin}/mcp`]
  const metadata = { redirect_uris: [redirect_uri], token_endpoint_auth_method: 'none' }
  const options = { algorithm: 'oauth2', execute: [oauth.allowInsecureRequests] }
  const client = await oauth.dynamicClientRegistration(new URL(origin), metadata, oauth.None(), options)
  const pkceCodeVerifier = oauth.randomPKCECodeVerifier()
  const code_challenge = await oauth.calculatePKCECodeChallenge(pkceCodeVerifier)
  const asked = { redirect_uri, resource, code_challenge, code_challenge_method: 'S256' }
  const { headers } = await fetch(oauth.buildAuthorizationUrl(client, asked), { redirect: 'manual' })
  const callback = new URL(headers.get('location'))
  return (await oauth.authorizationCodeGrant(client, callback, { pkceCodeVerifier }, { resource })).access_token
}

const upstream = await startUpstream()
const gatehouse = await startGatehouse({ url: upstream.url })
const worker = await startWorker(upstream)
const token = await logIn(worker)
await assert.rejects(ask(worker, `${token}x`), /Status 401/)

await compareCalls({
  'A small call, against a Worker': [
    { name: 'Gatehouse', target: gatehouse, requests: manyCalls(gatehouse.tokens) },
    {
      name: `${PROVIDER} ${peerVersion(PROVIDER)} on workerd ${peerVersion('workerd')}`,
      target: worker,
      requests: manyCalls([token], { host: new URL(worker.origin).host }),
      least: 3.3,
    },
  ],
})
