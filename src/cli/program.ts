import { Command } from 'commander'
import { VERSION } from '../base/version.ts'
import { approvalCommand } from './approval.ts'
import { checkCommand } from './check.ts'
import { clientCommand } from './client.ts'
import { connectCommand } from './connect.ts'
import { doctorCommand } from './doctor.ts'
import { explainCommand } from './explain.ts'
import { grantCommand } from './grant.ts'
import { guardCommand } from './guard.ts'
import { initCommand } from './init.ts'
import { keyCommand } from './key.ts'
import { loginCommand } from './login.ts'
import { logoutCommand } from './logout.ts'
import { pinCommand } from './pin.ts'
import { secretCommand } from './secret.ts'
import { serveCommand } from './serve.ts'
import { storeCommand } from './store.ts'
import { toolsCommand } from './tools.ts'
import { userCommand } from './user.ts'

export const program = new Command('gatehouse')
  .description('An OAuth 2.1 gateway with per-tool scopes for unmodified MCP servers')
  .version(VERSION)
  .option('-c, --config <file>', 'the route file (default: $GATEHOUSE_CONFIG, or ./gatehouse.yaml)')
  .configureHelp({ showGlobalOptions: true })

// Each command loads what it needs when it runs, so that none pays for the others.
const groups = {
  'Run a gateway:': [initCommand, serveCommand, checkCommand, doctorCommand, pinCommand, guardCommand, storeCommand],
  'Manage access:': [
    userCommand,
    keyCommand,
    grantCommand,
    clientCommand,
    approvalCommand,
    secretCommand,
    explainCommand,
    toolsCommand,
  ],
  'Use a gateway:': [loginCommand, logoutCommand, connectCommand],
}
for (const [heading, commands] of Object.entries(groups)) {
  program.commandsGroup(heading)
  for (const add of commands) add(program)
}
