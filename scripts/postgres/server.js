// A PostgreSQL server of one's own on loopback, for the tests and the load run.
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { createInterface } from 'node:readline'
import pg from 'pg'

const DEBIAN = '/usr/lib/postgresql'
const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((one, other) => other - one) : []
const places = process.env.POSTGRES_BIN?.split(delimiter) ?? [
  ...process.env.PATH.split(delimiter),
  ...versions.map((version) => join(DEBIAN, version, 'bin')),
]

/** Unset where PostgreSQL is not installed. */
export const programs = places.find((place) =>
  ['initdb', 'postgres', 'pg_dump'].every((name) => existsSync(join(place, name))),
)

/** PostgreSQL refuses to run as root. */
const idOf = (kind) => Number(execFileSync('id', [kind, 'nobody']))
const user = () => (process.getuid?.() === 0 ? { uid: idOf('-u'), gid: idOf('-g') } : {})

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address()
  await new Promise((resolve) => server.close(resolve))
  return port
}

export async function query(url, text, values) {
  const client = new pg.Client(url)
  await client.connect()
  return (await client.query(text, values).finally(() => client.end())).rows
}

export async function startPostgres() {
  const owner = user()
  const root = mkdtempSync(join(tmpdir(), 'plaitdb-postgres-'))
  const data = join(root, 'data')
  const options = { ...owner, cwd: root, env: { LC_ALL: 'C' } }
  if (owner.uid) chownSync(root, owner.uid, owner.gid)
  execFileSync(
    join(programs, 'initdb'),
    ['-D', data, '-U', 'plaitdb', '-A', 'trust', '-E', 'UTF8', '--no-sync'],
    options,
  )
  const port = await freePort()
  const urlOf = (database) => `postgres://plaitdb@127.0.0.1:${port}/${database}`
  let child
  let databases = 0
  const quit = () => child?.kill('SIGQUIT')
  process.on('exit', quit)
  const server = {
    get pid() {
      return child?.pid
    },
    async start() {
      const args = ['-D', data, '-h', '127.0.0.1', '-p', port, '-k', '']
      child = spawn(join(programs, 'postgres'), args, { ...options, stdio: ['ignore', 'ignore', 'pipe'] })
      const said = []
      await new Promise((resolve, reject) => {
        child.once('exit', () => reject(new Error(`PostgreSQL did not start:\n${said.join('\n')}`)))
        createInterface({ input: child.stderr }).on('line', (line) => {
          if (line.includes('ready to accept connections')) resolve()
          else if (said.length < 20) said.push(line)
        })
      })
    },
    /** SIGINT is a clean stop, and SIGQUIT a crash. */
    async stop(signal = 'SIGINT') {
      const running = child
      child = undefined
      if (running?.kill(signal)) await once(running, 'close')
    },
    async newDatabase() {
      const name = `test${++databases}`
      await query(urlOf('postgres'), `CREATE DATABASE ${name}`)
      return urlOf(name)
    },
    run: (program, ...args) => execFileSync(join(programs, program), args, { maxBuffer: 1 << 30 }),
    async remove() {
      await server.stop('SIGQUIT')
      process.off('exit', quit)
      rmSync(root, { recursive: true, force: true })
    },
  }
  await server.start()
  return server
}
