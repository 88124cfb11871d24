import { once } from 'node:events'
import { createServer } from 'node:https'
import { dirname } from 'node:path'
import { expect, test } from 'vitest'
import { later, tempFolder } from '../support/cleanup.ts'
import { writeRouteFile } from '../support/gateway.ts'
import { cli } from '../support/processes.ts'
import { programs } from '../support/programs.ts'
import { makeCertificate } from '../support/tls.ts'

const inFolderWith = async (settings) => ({ cwd: dirname((await writeRouteFile(settings)).file) })

test('a command that finds no route file says how to get one', async () => {
  const { code, stderr } = await cli(['serve'], { cwd: tempFolder() })
  expect([code, stderr]).toEqual([1, expect.stringMatching(/no such file\. Write one with: gatehouse init\n$/)])
})

test('check warns of roles that leave nobody an admin', async () => {
  const servers = { notes: { url: 'http://127.0.0.1:9/mcp' } }
  const { code, stderr } = await cli(['check'], await inFolderWith({ servers, roles: { a: { scopes: ['mcp:read'] } } }))
  expect([code, stderr]).toEqual([0, expect.stringContaining('No role has admin: true')])
  expect((await cli(['check'], await inFolderWith({ servers }))).stderr).toBe('')
})

test.skipIf(!programs.openssl)('tools says why a server cannot be reached', async () => {
  const { cert, key } = makeCertificate()
  const server = createServer({ cert, key }).listen(0, '127.0.0.1')
  later(() => server.close())
  await once(server, 'listening')
  const servers = { notes: { url: `https://127.0.0.1:${server.address().port}/mcp` } }
  const { stderr } = await cli(['tools', 'notes'], await inFolderWith({ servers }))
  expect(stderr).toContain('The MCP server cannot be reached: its certificate is not trusted')
})
