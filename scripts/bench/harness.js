import { execSync, fork } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

const root = mkdtempSync(join(tmpdir(), 'plaitdb-bench-'))
process.on('exit', () => rmSync(root, { recursive: true, force: true }))
process.on('SIGINT', () => process.exit(130))

export const NODE_22 = Number.parseInt(process.versions.node, 10) >= 22 ? process.execPath : process.env.NODE_22

export const newDirectory = () => mkdtempSync(join(root, 'data-'))

/** Installs the other systems, unless this one of them is there. */
export function installPeers(name, directory = './') {
  const cwd = new URL(directory, import.meta.url)
  if (existsSync(new URL(`node_modules/${name}`, cwd))) return
  execSync('npm ci', { cwd, stdio: ['ignore', 2, 2] })
}

export function sizeOnDisk(directory) {
  const stats = readdirSync(directory, { recursive: true }).map((name) => statSync(join(directory, name)))
  return stats.reduce((total, entry) => total + (entry.isFile() ? entry.size : 0), 0)
}

/** `execArgv` has flags for Node. */
export async function start(system, directory = newDirectory(), execArgv = []) {
  if (system === 'orbitdb') installPeers('@orbitdb/core', './orbitdb/')
  const execPath = system === 'orbitdb' ? NODE_22 : process.execPath
  const child = fork(new URL('./worker.js', import.meta.url), [system, directory], { execPath, execArgv })
  let stopping = false
  const exited = once(child, 'exit').then(([code]) => {
    if (!stopping) throw new Error(`${system} failed with exit code ${code}`)
  })
  const next = (field) =>
    new Promise((resolve) => {
      const hear = (message) => {
        if ('latencyMs' in message !== (field === 'latencyMs')) return
        child.off('message', hear)
        resolve(message[field])
      }
      child.on('message', hear)
    })
  await next('result')
  return {
    directory,
    step: (...args) => child.send(args) && next('result'),
    arrival: () => next('latencyMs'),
    stop() {
      stopping = true
      child.disconnect()
      return exited
    },
    kill() {
      stopping = true
      child.kill('SIGKILL')
      return exited
    },
  }
}

/** Forwards to `url` and counts the bytes in both directions, and how often the far side answers the near one. */
export async function startMeter(url) {
  const meter = { bytes: 0, trips: 0 }
  let last
  const server = createServer((near) => {
    const far = connect(Number(new URL(url).port), '127.0.0.1')
    for (const socket of [near, far]) {
      socket.on('error', () => {})
      socket.on('data', ({ length }) => {
        meter.bytes += length
        if (socket === far && last !== far) meter.trips++
        last = socket
      })
    }
    near.pipe(far).pipe(near)
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  meter.url = url.replace(/\d+$/, server.address().port)
  return meter
}
