import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Client } from '@modelcontextprotocol/client'
import { StdioClientTransport } from '@modelcontextprotocol/client/stdio'
import { CreateMessageRequestSchema, ResourceUpdatedNotificationSchema } from '@modelcontextprotocol/sdk/types.js'
import { expect, test } from 'vitest'
import { parse } from 'yaml'
import { terminalUser } from '../cli/login-user.ts'
import { later, tempFolder } from '../support/cleanup.ts'
import { startGateway } from '../support/gateway.ts'
import { names } from '../support/mcp.ts'
import { cliArguments, fromRoot } from '../support/processes.ts'
import { connect, logInAndConnect, SDK_1, SDK_2, withKey } from '../support/sdk-clients.ts'
import { everythingOverStdio, startEverything } from '../support/upstreams.ts'
import { UserAgent } from '../support/user-agent.ts'

/** The README's first example, with each package run from where it is installed. */
function fromReadme(cwd) {
  const settings = parse(/```yaml\n(.*?)```/s.exec(readFileSync(fromRoot('README.md'), 'utf8'))[1])
  for (const server of Object.values(settings.servers)) {
    const [, , name, ...args] = server.command
    const command = [process.execPath, fromRoot(`node_modules/${name}/dist/index.js`), ...args]
    Object.assign(server, { command, cwd, env: { MEMORY_FILE_PATH: join(cwd, 'memory.jsonl') } })
  }
  return settings
}

test.for([SDK_1, SDK_2])(
  "the README's hub serves files, memory and everything to $name, after one login",
  async (sdk) => {
    const folder = tempFolder()
    mkdirSync(join(folder, 'shared'))
    writeFileSync(join(folder, 'shared/plan.txt'), 'the plan')
    const gateway = await startGateway(fromReadme(folder))
    await gateway.addUser('alice', 'member')
    const { client } = await logInAndConnect(sdk, `${gateway.origin}/mcp`, new UserAgent(gateway.origin))
    const textOf = async (name, args = {}) => (await client.callTool({ name, arguments: args })).content[0].text

    const tools = names((await client.listTools()).tools)
    expect(tools).toEqual(expect.arrayContaining(['files__read_file', 'memory__read_graph', 'everything__echo']))
    expect(tools.filter((name) => /move_file|delete_|get-env/.test(name))).toEqual([])
    expect(await textOf('files__read_file', { path: join(folder, 'shared/plan.txt') })).toBe('the plan')
    await textOf('memory__create_entities', { entities: [{ name: 'Ada', entityType: 'person', observations: [] }] })
    expect([await textOf('memory__read_graph'), await textOf('everything__echo', { message: 'hi' })]).toEqual([
      expect.stringContaining('Ada'),
      'Echo: hi',
    ])
    await expect(textOf('files__move_file')).rejects.toThrow('Unknown tool')
  },
)

async function hubOfAllTransports() {
  const members = { child: everythingOverStdio, http: await startEverything(), sse: await startEverything('sse') }
  const servers = Object.fromEntries(
    Object.entries(members).map(([name, one]) => [name, { ...one, default: 'mcp:read' }]),
  )
  const gateway = await startGateway({ hubs: { all: { servers: Object.keys(servers) } }, servers })
  return { gateway, key: await gateway.key('mcp:read', { server: 'all' }), members: Object.keys(servers) }
}

test('progress, sampling, links, completions, updates and tasks work with a member of each transport', async () => {
  const { gateway, key, members } = await hubOfAllTransports()
  const { client } = await connect(SDK_1, gateway.url, withKey(key), { capabilities: { sampling: {} } })
  client.setRequestHandler(CreateMessageRequestSchema, () => ({
    role: 'assistant',
    model: 'm',
    content: { type: 'text', text: 'sampled' },
  }))
  const updates = []
  client.setNotificationHandler(ResourceUpdatedNotificationSchema, ({ params }) => void updates.push(params.uri))
  await client.listTools()

  async function tryEverything(member) {
    const call = (name, args = {}, options?) =>
      client.callTool({ name: `${member}__${name}`, arguments: args }, undefined, options)
    const steps = []
    await call(
      'trigger-long-running-operation',
      { duration: 0.3, steps: 3 },
      { onprogress: ({ progress }) => steps.push(progress) },
    )
    expect(steps.slice(0, 2)).toEqual([1, 2])
    expect(JSON.stringify(await call('trigger-sampling-request', { prompt: 'hello' }))).toContain('sampled')

    const { uri } = (await call('get-resource-links', { count: 1 })).content.find(
      ({ type }) => type === 'resource_link',
    )
    expect([uri.split('+')[0], (await client.readResource({ uri })).contents[0].uri]).toEqual([member, uri])
    const ref = { type: 'ref/prompt', name: `${member}__completable-prompt` }
    expect((await client.complete({ ref, argument: { name: 'department', value: 'Eng' } })).completion.values).toEqual([
      'Engineering',
    ])
    await client.subscribeResource({ uri })
    await call('toggle-subscriber-updates')
    await expect.poll(() => updates).toContain(uri)

    const stream = client.experimental.tasks.callToolStream(
      { name: `${member}__simulate-research-query`, arguments: { topic: 'a' } },
      undefined,
      { task: {} },
    )
    const kinds = []
    for await (const { type } of stream) kinds.push(type)
    expect([kinds[0], kinds.at(-1)]).toEqual(['taskCreated', 'result'])
  }
  await Promise.all(members.map(tryEverything))
})

test('gatehouse connect carries a hub, and a client that tries 2026-07-28 falls back', async () => {
  const { gateway, key, members } = await hubOfAllTransports()
  const env = { ...terminalUser(gateway).env, GATEHOUSE_API_KEY: key }
  const client = new Client({ name: 'test', version: '1' }, { versionNegotiation: { mode: 'auto' } })
  later(() => client.close())
  const args = cliArguments(['connect', gateway.url])
  await client.connect(new StdioClientTransport({ command: process.execPath, args, env, stderr: 'ignore' }))
  expect(names((await client.listTools()).tools).filter((name) => name.endsWith('echo'))).toEqual(
    members.map((name) => `${name}__echo`),
  )
})
