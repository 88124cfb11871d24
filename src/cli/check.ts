import type { Command } from 'commander'
import { printable } from './output.ts'
import { loadRouteFile } from './route-file.ts'

export function checkCommand(program: Command) {
  program
    .command('check')
    .description('report every mistake in the route file')
    .action(async (_options, command) => {
      const config = await loadRouteFile(command)
      const { compilePolicy } = await import('../policy/endpoints.ts')
      const { knownToolNames, nameWarnings } = await import('../policy/tool-report.ts')
      const counted = (count: number, what: string) => `${count} ${what}${count === 1 ? '' : 's'}`
      console.log(`${config.file} is sound.`)
      if (![...config.roles.values()].some(({ admin }) => admin))
        console.error('  Warning: No role has admin: true, so nobody can open /admin.')
      for (const endpoint of compilePolicy(config).servers) {
        const { server, url, rules, fallback, hub } = endpoint
        const about = hub
          ? `a hub of ${counted(hub.members.length, 'server')}`
          : `${counted(Object.values(rules).flat().length, 'rule')}, default ${fallback.scope}`
        console.log(`  ${server.name}: ${url} (${about})`)
        for (const warning of nameWarnings(knownToolNames(config, endpoint)))
          console.error(printable(`    Warning: ${warning} Set a prefix, or rename it.`))
      }
    })
}
