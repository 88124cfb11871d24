import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { later } from './cleanup.ts'

export const fromRoot = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url))

/** Starts a program, collects what it prints, and ends it with the test. */
export function start(program, args, { env = {}, ...options } = {}) {
  const child = spawn(program, args, { ...options, env: { ...process.env, ...env } })
  const started = {
    child,
    stdout: '',
    stderr: '',
    exited: once(child, 'close').then(([code]) => code),
    async stop(signal = 'SIGKILL') {
      const exit = child.exitCode === null && child.signalCode === null && once(child, 'exit')
      child.kill(signal)
      await exit
    },
  }
  for (const name of ['stdout', 'stderr']) {
    child[name].on('data', (chunk) => {
      started[name] += chunk
    })
  }
  later(() => started.stop())
  return started
}

/** Node's arguments for a command. Optimizing undici's WebAssembly would take a third of a short command's time. */
export const cliArguments = (args) => [
  ...(args[0] === 'serve' ? [] : ['--liftoff-only']),
  fromRoot('dist/cli/main.js'),
  ...args,
]

export const startCli = (args, options?) => start(process.execPath, cliArguments(args), options)

export async function cli(args, { input = '', ...options } = {}) {
  const run = startCli(args, options)
  run.child.stdin.end(input)
  const code = await run.exited
  return { code, stdout: run.stdout, stderr: run.stderr }
}

export function isRunning(pid) {
  try {
    process.kill(pid, 0)
    // In a container nothing may be there to collect an orphan that has died.
    return process.platform !== 'linux' || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'))
  } catch {
    return false
  }
}
