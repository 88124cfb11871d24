import type { Command } from 'commander'
import { MINUTE } from '../base/clock.ts'
import type { Services } from '../services.ts'
import { BY_CLI, realServerNamed, withStore } from './with-store.ts'

export function secretCommand(program: Command) {
  const secret = program.command('secret').description('work with secrets')

  secret
    .command('show <server>')
    .description("print the secret that signs a server's gateway tokens")
    .action((name: string, _options, command) =>
      withStore(command, async (services) => {
        const server = realServerNamed(services, name)
        const { gatewaySecretOf } = await import('../upstream/gateway-token.ts')
        services.runtime.audit.record('secret.shown', { server: name, by: BY_CLI })
        console.log(gatewaySecretOf(server, services.runtime))
      }),
    )

  secret
    .command('rotate')
    .description(
      'encrypt the stored keys and credentials with the newest secret, and sign with a new key; nobody is logged out',
    )
    .action((_options, command) => withStore(command, rotate))
}

async function rotate({ runtime, identity }: Services) {
  const { config, clock, keyring, audit } = runtime
  const { createCredentials } = await import('../upstream/credentials/credentials.ts')
  const count = (await createCredentials(runtime).reseal()) + (await identity.providerTokens.reseal())
  // Last: start-up tests the secret on the keyring, and so keeps asking for the old one until all else is done.
  await keyring.rotate(clock.now() + config.tokens.accessTtl + 5 * MINUTE)
  audit.record('secret.rotated', { by: BY_CLI })

  console.log(
    `Sealed the keys and ${count} stored ${count === 1 ? 'credential' : 'credentials'} under the newest secret, and made a new signing key.`,
  )
  const advice = config.secret
    ? 'Older secrets can go in ten minutes, when the logins now under way have ended.'
    : 'The generated secret is unchanged. To replace it, set "secret" in the route file and run this again.'
  console.error(advice)
}
