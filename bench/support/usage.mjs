// What a process has used, as Linux counts it.
import { readdirSync, readFileSync } from 'node:fs'

const read = (pid, file) => readFileSync(`/proc/${pid}/${file}`, 'utf8')

export const memoryMb = (pid) => Number(/VmRSS:\s+(\d+)/.exec(read(pid, 'status'))[1]) / 1024

/** Of all threads, user and system. */
export const cpuMicroseconds = (pid) =>
  readdirSync(`/proc/${pid}/task`).reduce(
    (sum, task) => sum + Number.parseInt(read(pid, `task/${task}/schedstat`), 10) / 1000,
    0,
  )

export const openFileLimit = (pid) => Number(/Max open files\s+(\d+)/.exec(read(pid, 'limits'))[1])
