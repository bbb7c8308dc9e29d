import { renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { certificate, pinged, servedName } from '../../support/network/certificates.js'
import { ask, knock, leave, logOf } from '../../support/network/relays.js'
import { runCommand } from '../../support/processes.js'
import { directory, until } from '../../support/world.js'

const start = (...args) => runCommand(['relay', '--port', '0', '-d', directory(), ...args])

test('reloads its certificate when the files change and on SIGHUP, and keeps it while they are bad', async () => {
  const [first, second, third] = ['first', 'second', 'third'].map((name) => certificate(name))
  const live = join(directory(), 'live')
  const [cert, key] = [join(live, 'cert.pem'), join(live, 'key.pem')]
  symlinkSync(first.folder, live)
  const relay = start('--tls-cert', cert, '--tls-key', key)
  const url = await relay.line(0)
  const open = knock(`${url}/yjs/room`, { rejectUnauthorized: false })
  expect(await open).toBe('in')
  async function after(change, event, trigger, message = /^/) {
    const before = logOf(relay).length
    change()
    const isIt = (line) => line.event === event && line.trigger === trigger && message.test(line.message)
    await until(() => logOf(relay).slice(before).some(isIt))
    return servedName(url)
  }
  const hangUp = () => relay.child.kill('SIGHUP')

  symlinkSync(second.folder, `${live}.new`)
  expect(await after(() => renameSync(`${live}.new`, live), 'tls-reloaded', 'change')).toBe('second')
  expect(await after(() => writeFileSync(cert, third.pair.cert), 'tls-kept', 'change', /not match/)).toBe('second')
  expect(await after(hangUp, 'tls-kept', 'SIGHUP', /not match/)).toBe('second')
  expect(await after(() => rmSync(key), 'tls-kept', 'change', /ENOENT/)).toBe('second')
  expect(await after(() => writeFileSync(key, third.pair.key), 'tls-reloaded', 'change')).toBe('third')
  expect(await after(hangUp, 'tls-reloaded', 'SIGHUP')).toBe('third')
  await pinged(open.socket)
  expect(await relay.kill('SIGTERM')).toEqual({ code: 0, signal: null })
  expect(logOf(relay).filter(({ event }) => event === 'tls-reloaded')).toHaveLength(3)
  expect(relay.stderr).not.toMatch(/PRIVATE KEY/)
})

test('says so when there was nothing to remove or to readmit', async () => {
  const relay = start('--admin-token', 'admin')
  const url = await relay.line(0)
  const { root } = await leave(url)
  const answers = []
  for (const method of ['DELETE', 'DELETE', 'PUT', 'PUT']) {
    const { status, body } = await ask(`${url}/stores/${root}`, { method, token: 'admin' })
    answers.push([status, JSON.parse(body)])
  }
  expect(answers).toEqual([
    [200, { refused: true, erased: true }],
    [200, { refused: true, erased: false, message: expect.stringMatching(/held no store/) }],
    [200, { refused: false }],
    [200, { refused: false, message: expect.stringMatching(/nothing has changed/) }],
  ])
  await relay.kill('SIGTERM')
  const events = logOf(relay).flatMap(({ event, store }) => (store === root && event !== 'refused' ? event : []))
  expect(events).toEqual(['removed', 'not-held', 'readmitted', 'not-removed'])
})
