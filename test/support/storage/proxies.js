// The programs that stand before a cluster's database, and before its relays.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, rmSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { onTestFinished, test } from 'vitest'
import { freePort, serverDirectory } from '../../../scripts/postgres/server.js'
import { until } from '../world.js'

const pathOf = (program) => `/usr/sbin/${program}`

/** A test that is skipped without the program, unless `REQUIRE_POSTGRES` is set, as it is in CI. */
export const testWith = (program) => test.skipIf(!existsSync(pathOf(program)) && !process.env.REQUIRE_POSTGRES)

const isListening = (port) =>
  new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1', () => resolve(socket.destroy())).on('error', () => resolve(false))
  })

/** `filesFor` gives the files for a port, by name. Resolves to that port. */
async function start(program, args, filesFor) {
  const [{ root, options }, port] = [serverDirectory(), await freePort()]
  for (const [name, text] of Object.entries(filesFor(port))) writeFileSync(join(root, name), text)
  const child = spawn(pathOf(program), args, { ...options, stdio: ['ignore', 'ignore', 'pipe'] })
  let said = ''
  child.stderr.on('data', (text) => (said += text))
  await once(child, 'spawn')
  onTestFinished(async () => {
    if (child.kill('SIGKILL')) await once(child, 'close')
    rmSync(root, { recursive: true })
  })
  await until(() => child.exitCode !== null || isListening(port))
  if (child.exitCode !== null) throw new Error(`${program} did not start:\n${said}`)
  return port
}

/** Resolves to the URL of the same database through PgBouncer. */
export async function throughPgBouncer(url, ...settings) {
  const port = await start('pgbouncer', ['pgbouncer.ini'], (port) => ({
    users: '"plaitdb" ""\n',
    'pgbouncer.ini': [
      '[databases]',
      `* = host=127.0.0.1 port=${new URL(url).port}`,
      '[pgbouncer]',
      'listen_addr = 127.0.0.1',
      `listen_port = ${port}`,
      'unix_socket_dir =',
      'auth_type = trust',
      'auth_file = users',
      ...settings,
      '',
    ].join('\n'),
  }))
  return url.replace(/:\d+\//, `:${port}/`)
}

export const startHaproxy = (configFor) =>
  start('haproxy', ['-db', '-f', 'config'], (port) => ({ config: configFor(port) }))
