import { copyFileSync, existsSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { Account, Workspace } from '../../../src/accounts/index.ts'
import { Identity } from '../../../src/index.ts'
import { startPerson } from '../../support/accounts.js'
import { terminal } from '../../support/cli/terminal.js'
import { startPeer, startRelay } from '../../support/world.js'

test('an account gains a device by a link and one by its phrase, shares an adopted store, and loses a device', async () => {
  const { url } = await startRelay({ token: 'secret' })
  const relay = `${url}?token=secret`
  const [laptop, phone, spare] = [terminal(), terminal(), terminal()]
  const before = await startPeer({ directory: laptop.path })
  await (await before.keyvalue('diary', { private: true })).put('monday', 'rain')
  await before.stop()
  await laptop.ok('sync', 'diary', '--peer', (await startRelay()).url)
  const { id, phrase } = await laptop.json('account', 'create', 'Ann', '--device-name', 'Laptop', '--peer', relay)
  expect((await Identity.fromPhrase(phrase)).id).toBe(id)
  await laptop.ok('account', 'adopt', 'diary')
  await laptop.ok('sync')

  const link = await laptop.ok('account', 'invite')
  const joined = await phone.run(['account', 'join', '-', '--device-name', 'Phone\x1b[2J', '--json'], `${link}\n`)
  expect(joined).toMatchObject({ code: 0, stderr: '' })
  expect(await phone.ok('get', 'diary', 'monday')).toBe('rain')
  expect(await spare.fails('account', 'join', link)).toBe('error: This link has already been used. Ask for a new one\n')
  const recovered = await spare.run(['account', 'recover', '--device-name', 'Spare', '--peer', relay], phrase)
  expect(recovered).toMatchObject({ code: 0, stdout: `${id}\n`, stderr: '' })
  expect(await spare.ok('account', 'devices')).toMatch(/Laptop\n\w{8} +Phone\\u001b\[2J\n\w{8} \(this device\) +Spare$/)

  const { device } = JSON.parse(joined.stdout)
  const removing = ['account', 'remove', device.slice(0, 8), '--json']
  expect(await spare.fails(...removing)).toContain('needs the recovery phrase')
  const removed = await spare.run([...removing, '--phrase', '-'], phrase)
  expect(JSON.parse(removed.stdout)).toEqual({ removed: [device], stillOwns: [], synced: true })
  expect((await phone.run(['account', 'sync'])).stderr).toBe(
    'warning: This device was removed from its account. What is on it stays\n',
  )
  expect(await phone.json('account', 'show')).toMatchObject({ id, name: 'Ann', device, removed: true })
})

test('a link is listed until it is cancelled, and then says so', async () => {
  const [{ url }, laptop] = [await startRelay(), terminal()]
  await (await startPerson('Ann', { directory: laptop.path })).peer.stop()
  expect(await laptop.fails('account', 'invite')).toContain('No peer is known for "account"')
  const { link, expires } = await laptop.json('account', 'invite', '--peer', url, '--expires', '10m')
  const links = await laptop.json('account', 'links')
  expect(links).toEqual([{ id: expect.any(String), expires, usedBy: null }])
  expect(await laptop.json('account', 'cancel', links[0].id.slice(0, 8))).toEqual({ id: links[0].id, synced: true })
  await expect(Account.join(await startPeer(), link)).rejects.toThrow('This link was cancelled')
})

test('the backup of one store and the phrase are enough on a new device, with no relay', async () => {
  const laptop = terminal()
  const { peer, account, phrase } = await startPerson('Ann', { directory: laptop.path })
  await (await (await Workspace.create(account, 'Acme')).store('notes', 'keyvalue')).put('theme', 'dark')
  await peer.stop()
  await laptop.ok('backup', 'notes.car', 'Acme/notes')
  const spare = terminal({ PLAITDB_PHRASE: phrase })
  copyFileSync(join(laptop.cwd, 'notes.car'), join(spare.cwd, 'notes.car'))
  expect((await spare.run(['restore', 'notes.car'])).stderr).toContain('"plaitdb account recover"')
  expect(await spare.ok('account', 'recover')).toBe(account.id)
  expect(await spare.ok('get', 'Acme/notes', 'theme')).toBe('dark')
})

test('a wrong link or phrase is named without being shown, and makes nothing', async () => {
  const [{ url }, { fails, path }] = [await startRelay(), terminal()]
  expect(await fails('workspace', 'list')).toMatch(/There is no account in .*"plaitdb account create"/)
  expect(await fails('account', 'join', 'plaitdb-device-1-cut')).toBe(
    'error: This link is not valid. Part of it may have been changed or cut off\n',
  )
  const words = Array(12).fill('zoo').join(' ')
  expect(await fails('account', 'recover', '--peer', url, '--phrase', words)).toMatch(/^error: (?!.*zoo).*phrase/)
  expect(existsSync(path)).toBe(false)
})
