import type { Command } from 'commander'
import { OperatorError, suggest } from '../base/operator-error.ts'
import { describeUser, type User } from '../identity/user.ts'
import type { Services } from '../services.ts'
import { BY_CLI, userNamed, withStore } from './with-store.ts'

export function offboardingCommands(user: Command) {
  user
    .command('revoke <name>')
    .description("end a user's grants, consents, codes, keys, browsers and links; the account stays")
    .action((name, _options, command) =>
      withStore(command, async (services) => {
        const found = await services.oauth.revoker.everything(await userNamed(services, name), BY_CLI, 'requested')
        console.log(`Ended all access of ${found.name}.`)
        if (!found.disabled) console.error('They can sign in again. To prevent that: gatehouse user disable')
      }),
    )

  user
    .command('unlink <name> <provider>')
    .description('take an identity off an account, by the name or the issuer of its provider')
    .action((name, provider, _options, command) =>
      withStore(command, async (services) => {
        const found = await userNamed(services, name)
        await services.identity.accounts.unlink(found, issuerMeant(found, provider), BY_CLI)
        console.log(`Unlinked ${provider} from ${found.name}.`)
      }),
    )

  user
    .command('delete <name>')
    .description("remove a user's records and upstream credentials for good")
    .option('--yes', 'confirm it')
    .action((name, { yes }, command) =>
      withStore(command, async (services) => {
        const found = await userNamed(services, name)
        if (!yes) throw new OperatorError(`This deletes ${found.name} (${found.id}) for good. Pass --yes to do it.`)
        await deleteUser(services, found)
        console.log(`Deleted ${found.name}.`)
        console.error(
          'If a provider or a mailbox still lets them in, they get a new account. Disabling prevents that; deleting does not.',
        )
      }),
    )
}

function issuerMeant({ logins = {} }: User, given: string): string {
  const all = Object.entries(logins)
  const [only, other] = all.filter(([issuer, { source }]) => issuer === given || source === given)
  if (only && !other) return only[0]
  throw new OperatorError(
    `"${given}" is not one identity of this user. ${suggest(
      given,
      all.map(([issuer]) => issuer),
    )}`,
  )
}

/** Access ends with the first write and the user's record goes last, so a run that is cut short can be repeated. */
export async function deleteUser({ runtime, identity, oauth }: Services, found: User) {
  const { users, accounts, sessions, apiKeys } = identity
  const user = await oauth.revoker.everything(found, BY_CLI, 'user_deleted', () => ({ disabled: true }))

  const { vault, connections } = (await import('../upstream/credentials/credentials.ts')).createCredentials(runtime)
  for (const { server: name } of await vault.of(user.id)) {
    const server = runtime.config.servers.get(name)
    await (server ? connections.remove(server, user.id, BY_CLI) : vault.take(user.id, name, BY_CLI))
  }
  for (const records of [oauth.grants, apiKeys]) {
    for await (const { id } of records.each({ userId: user.id })) await records.remove(id)
  }
  const { createSessionRecords } = await import('../upstream/sessions/records.ts')
  await createSessionRecords(runtime).removeAllOf(user.id)
  await sessions.endThose(user, () => true)
  await accounts.forget(user)
  await users.remove(user)
  runtime.audit.record('user.deleted', { ...describeUser(user), by: BY_CLI })
}
