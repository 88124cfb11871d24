import { existsSync } from 'node:fs'
import type { Command } from 'commander'
import { OperatorError } from '../base/operator-error.ts'
import type { Config } from '../config/config.ts'

export const routeFileOf = (command: Command): string =>
  command.optsWithGlobals().config ?? (process.env.GATEHOUSE_CONFIG || 'gatehouse.yaml')

export async function loadRouteFile(command: Command): Promise<Config> {
  const { loadConfig } = await import('../config/load.ts')
  const file = routeFileOf(command)
  try {
    return loadConfig(file)
  } catch (error) {
    if (error instanceof OperatorError && !existsSync(file)) error.message += ' Write one with: gatehouse init'
    throw error
  }
}
