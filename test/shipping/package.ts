import { cpSync, existsSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { tempFolder } from '../support/cleanup.ts'
import { fromRoot } from '../support/processes.ts'
import { run } from './shell.ts'

/** What a clone would hold if the working tree were committed: above all, no `dist/`. */
export async function copyOfCheckout() {
  const folder = tempFolder()
  const listed = await run(['git', 'ls-files', '-z', '-co', '--exclude-standard'], { cwd: fromRoot('') })
  for (const file of listed.split('\0')) {
    if (file && existsSync(fromRoot(file))) cpSync(fromRoot(file), join(folder, file))
  }
  return folder
}

export async function pack(cwd) {
  symlinkSync(fromRoot('node_modules'), join(cwd, 'node_modules'))
  return join(cwd, await run(['npm', 'pack', '--silent'], { cwd }))
}

/** Gives a new project's folder. An engine warning is an error here. */
export async function install(source) {
  const cwd = tempFolder()
  writeFileSync(join(cwd, 'package.json'), '{}')
  await run(['npm', 'install', '--engine-strict', source], { cwd })
  return cwd
}
