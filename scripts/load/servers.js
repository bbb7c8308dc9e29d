// Servers in processes of their own, and what Linux knows of them.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { newDirectory } from '../bench/harness.js'

export const HEAP_MB = 256
const ADMIN = 'load'
const TICK_MS = 10
const pathOf = (path) => fileURLToPath(new URL(path, import.meta.url))
const running = new Set()
process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL')
})

/** Of a process, and of its children, living or not. */
export function cpuMsOf(pid) {
  let ticks = 0
  for (const name of readdirSync('/proc').filter(Number)) {
    try {
      const fields = readFileSync(`/proc/${name}/stat`, 'utf8').split(') ').at(-1).split(' ').map(Number)
      if (Number(name) === pid || fields[1] === pid) ticks += fields[11] + fields[12] + fields[13] + fields[14]
    } catch {
      // It has ended meanwhile.
    }
  }
  return ticks * TICK_MS
}

async function startServer(args) {
  const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] })
  running.add(child)
  const exited = once(child, 'exit').then(([code, signal]) => {
    if (running.delete(child)) throw new Error(`A server has died (${code ?? signal})`)
  })
  const [url] = await once(createInterface({ input: child.stdout }), 'line')
  const megabytes = (field) =>
    (readFileSync(`/proc/${child.pid}/status`, 'utf8').match(`${field}:\\s*(\\d+)`)[1] * 1024) / 1e6
  return {
    url,
    pid: child.pid,
    memoryMb: () => megabytes('VmRSS'),
    peakMb: () => megabytes('VmHWM'),
    status: async () =>
      (
        await fetch(`${url.replace('ws', 'http')}/status.json`, { headers: { authorization: `Bearer ${ADMIN}` } })
      ).json(),
    stop() {
      running.delete(child)
      child.kill('SIGKILL')
      return exited
    },
  }
}

/** With a capped heap, and every default that `flags` leave. */
export function startRelay(...flags) {
  const place = flags.includes('--postgres') ? [] : ['--directory', newDirectory()]
  const command = [
    pathOf('../../dist/cli/main.js'),
    'relay',
    '--port',
    '0',
    '--log-level',
    'error',
    '--admin-token',
    ADMIN,
  ]
  return startServer([`--max-old-space-size=${HEAP_MB}`, ...command, ...place, ...flags])
}

export const startHocuspocus = () => startServer([pathOf('../bench/systems/hocuspocus.js'), newDirectory()])
