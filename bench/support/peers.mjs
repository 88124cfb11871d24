// Other projects' programs are a package of their own, which is installed when a part first needs it.
import { execFileSync } from 'node:child_process'
import { copyFileSync, existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

export const PEERS = fileURLToPath(new URL('../peers', import.meta.url))

function install() {
  const [lock, installedLock] = ['package-lock.json', 'node_modules/.installed-lock'].map((file) => join(PEERS, file))
  if (existsSync(installedLock) && readFileSync(installedLock).equals(readFileSync(lock))) return
  execFileSync('npm', ['ci', '--prefix', PEERS, '--no-audit', '--no-fund'], { stdio: ['ignore', 'ignore', 'inherit'] })
  copyFileSync(lock, installedLock)
}

export function peerFile(path) {
  install()
  return join(PEERS, 'node_modules', path)
}

export const peerVersion = (name) => JSON.parse(readFileSync(peerFile(`${name}/package.json`), 'utf8')).version

function chooseNode(major) {
  if (!major || process.version.startsWith(`v${major}.`)) return process.execPath
  const version = peerVersion('node')
  if (!version.startsWith(`${major}.`)) throw new Error(`BENCH_NODE is ${major}, but the peers have Node ${version}`)
  return peerFile('node/bin/node')
}

/** What the contenders run on. The load and the upstreams stay on the benchmark's own Node. */
export const NODE = chooseNode(process.env.BENCH_NODE)
