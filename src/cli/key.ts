import type { Command } from 'commander'
import { OperatorError } from '../base/operator-error.ts'
import { collect, printRows } from './output.ts'
import { revocableRows } from './revocable-rows.ts'
import { BY_CLI, userNamed, withStore } from './with-store.ts'

async function readTtl(text: string): Promise<number> {
  const { parseDuration } = await import('../config/schema/values.ts')
  const ttl = parseDuration(text)
  if (!ttl) throw new OperatorError('--expires takes a duration such as 12h or 90d.')
  return ttl
}

export function keyCommand(program: Command) {
  const key = program.command('key').description('manage API keys')

  key
    .command('create')
    .description('create an API key and print it, once')
    .requiredOption('--user <name>', 'whose key it is')
    .option('--server <server>', 'the server that it opens (default: the only one)')
    .option('--scope <scope>', 'a scope to give; may be repeated (default: mcp:read)', collect)
    .option('--expires <duration>', 'such as 90d (default: tokens.keyMaxAge, or never)')
    .option('--name <label>', 'a label to know it by')
    .action(async ({ user, server, scope, expires, name }, command) => {
      const ttl = expires === undefined ? undefined : await readTtl(expires)
      await withStore(command, async (services) => {
        const request = { server, scopes: scope, ttl, label: name }
        const { secret } = await services.identity.apiKeys.issue(await userNamed(services, user), request, BY_CLI)
        console.log(secret)
      })
    })

  key
    .command('list')
    .description('list API keys')
    .option('--user <name>', "only this user's")
    .option('--server <server>', 'only for this server')
    .option('--json', 'print JSON')
    .action((options, command) =>
      withStore(command, async (services) => {
        const rows = await revocableRows(services, services.identity.apiKeys, options, ({ label }) => ({
          name: label,
        }))
        printRows(rows, ['id', 'user', 'name', 'server', 'scopes', 'status', 'lastUsedAt', 'expiresAt'], options)
      }),
    )

  key
    .command('revoke <id>')
    .description('revoke an API key, by its id or the key itself')
    .action((given: string, _options, command) =>
      withStore(command, async ({ identity: { apiKeys } }) => {
        const { apiKeyId } = await import('../identity/api-keys.ts')
        const found = await apiKeys.get(apiKeyId(given))
        if (!found) throw new OperatorError('There is no such key. See: gatehouse key list')
        await apiKeys.revoke(found.id, BY_CLI)
        console.log(`Revoked the key ${found.id}.`)
      }),
    )
}
