// A PostgreSQL server of one's own on loopback, for the tests and the load run.
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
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

/** A new directory, and the options for a program that is to run in it. */
export function serverDirectory() {
  const owner = user()
  const root = mkdtempSync(join(tmpdir(), 'plaitdb-postgres-'))
  if (owner.uid) chownSync(root, owner.uid, owner.gid)
  return { root, options: { ...owner, cwd: root, env: { LC_ALL: 'C' } } }
}

/** Given a `primary`, it is a streaming standby of that server. */
export async function startPostgres({ primary } = {}) {
  const { root, options } = serverDirectory()
  const data = join(root, 'data')
  const [program, ...args] = primary
    ? ['pg_basebackup', '-h', '127.0.0.1', '-p', primary.port, '--write-recovery-conf', '--checkpoint=fast']
    : ['initdb', '-A', 'trust', '-E', 'UTF8']
  execFileSync(join(programs, program), ['-D', data, '-U', 'plaitdb', '--no-sync', ...args], options)
  const port = await freePort()
  const urlOf = (database) => `postgres://plaitdb@127.0.0.1:${port}/${database}`
  let child
  let databases = 0
  const quit = () => child?.kill('SIGQUIT')
  process.on('exit', quit)
  const server = {
    port,
    urlOf,
    /** Writes a file into the data directory, which only the server may read. */
    write(name, content) {
      writeFileSync(join(data, name), content, { mode: 0o600 })
      if (options.uid) chownSync(join(data, name), options.uid, options.gid)
    },
    /** Resolves once new sessions have the value. */
    async set(name, value) {
      await query(urlOf('postgres'), `ALTER SYSTEM SET ${name} = '${value}'`)
      await query(urlOf('postgres'), 'SELECT pg_reload_conf()')
      let shown
      while (shown !== value) shown = (await query(urlOf('postgres'), `SHOW ${name}`))[0][name]
    },
    promote: () => query(urlOf('postgres'), 'SELECT pg_promote()'),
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
          if (/ready to accept (read.only )?connections/.test(line)) resolve()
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
