import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { expect, test } from 'vitest'
import { freePort } from '../support/network.ts'
import { startEverything } from '../support/upstreams.ts'
import { copyOfCheckout, install, pack } from './package.ts'
import { launch, run, untilReady } from './shell.ts'
import { expectSignInPage } from './sign-in-page.ts'

const SOURCES = {
  'npm pack': pack,
  async 'a git URL'(cwd) {
    const author = '-c user.name=Test -c user.email=test@example.com -c commit.gpgsign=false'
    await run(['sh', '-c', `git init && git add . && git ${author} commit -m Test`], { cwd })
    return `git+${pathToFileURL(cwd)}`
  },
}

test.for(Object.keys(SOURCES))('installed from %s, it sets up, serves and verifies', async (source) => {
  const cwd = await install(await SOURCES[source](await copyOfCheckout()))

  const [{ url }, port] = [await startEverything(), await freePort()]
  const init = ['init', url, '--yes', '--start', '--name', 'demo', '--port', `${port}`]
  await untilReady(launch([join(cwd, 'node_modules/.bin/gatehouse'), ...init], { cwd }))
  await expectSignInPage(`http://localhost:${port}`)
  expect((await fetch(`http://localhost:${port}/demo/mcp`)).status).toBe(401)

  const script = `import { verifyGatewayToken } from 'mcp-gatehouse/verify'
    console.log(verifyGatewayToken({}, { secret: 'x'.repeat(32) }).reason)`
  expect(await run([process.execPath, '--input-type=module', '-e', script], { cwd })).toBe('missing')
})
