import { expect, test } from 'vitest'
import { terminal } from '../../support/cli/terminal.js'
import { startRelay, until } from '../../support/world.js'

test('a device is invited, edits apart, is revoked, and the log shows it all', async () => {
  const { url } = await startRelay({ token: 'a token of some length' })
  const relay = `${url}/?token=${encodeURIComponent('a token of some length')}`
  const [laptop, phone] = [terminal(), terminal()]
  const address = await laptop.ok('create', 'notes', '--private')
  await laptop.ok('put', 'notes', 'first', '1')
  const inviting = laptop.start('invite', 'notes', '--peer', relay)
  expect(await phone.ok('join', await inviting.line(0))).toBe(address)
  expect((await inviting.ended).code).toBe(0)
  expect(await phone.json('get', 'notes')).toEqual({ first: 1 })

  await Promise.all([laptop.ok('put', 'notes', 'left', '2'), phone.ok('put', 'notes', 'right', '3')])
  await phone.ok('sync')
  expect(await laptop.json('sync')).toEqual([{ address, received: 1, peers: [url] }])
  const good = await laptop.ok('put', 'notes', 'merged', '4')
  await phone.ok('put', 'notes', 'stolen', '5')
  for (const device of [phone, laptop]) await device.ok('sync')
  const [owner, id] = [await laptop.ok('id'), await phone.ok('id')]
  await laptop.ok('revoke', 'notes', id.slice(0, 8), '--keep', good.slice(-8))
  await laptop.ok('sync')
  expect((await phone.run(['sync'])).stderr).toContain('was revoked')
  expect(await phone.fails('put', 'notes', 'more', '6')).toContain('Its access was revoked')
  expect(await laptop.json('get', 'notes')).toEqual({ first: 1, left: 2, right: 3, merged: 4 })

  const entries = await laptop.json('log', 'notes')
  const of = (key) => entries.find((entry) => entry.key === key)
  expect(of('stolen')).toMatchObject({ author: id, void: true, value: 5, parents: [of('right').hash] })
  expect(of('merged')).toMatchObject({ author: owner, void: false, hash: good })
  expect(of('merged').parents.sort()).toEqual([of('left').hash, of('right').hash].sort())
  const table = await laptop.ok('log', 'notes')
  expect(table).toMatch(new RegExp(`^.*x.* ${id.slice(0, 8)}  VOID PUT stolen 5$`, 'm'))
  expect(table).toMatch(new RegExp(`${owner.slice(0, 8)}  revoke read ${id.slice(0, 8)}$`, 'm'))
  expect(table).toMatch(/╯/)
})

test('two devices meet with no relay, and watch prints each change until it is stopped', async () => {
  const [laptop, phone] = [terminal(), terminal()]
  const address = await laptop.ok('create', 'notes')
  await laptop.ok('grant', 'notes', await phone.ok('id'))
  const watching = laptop.start('watch', 'notes', '--listen', '0', '--json')
  await until(() => watching.stderr.includes('Watching'))
  const [url] = watching.stderr.match(/ws:\S+/)
  expect(await phone.fails('sync', address, '--peer', url.split('/?')[0])).toMatch(/token/)
  await phone.ok('sync', address, '--peer', url)
  await phone.ok('put', 'notes', 'theme', 'dark')
  await phone.ok('sync', 'notes')
  expect(JSON.parse(await watching.line(0))).toMatchObject({ key: 'theme', value: 'dark' })
  expect(await watching.kill('SIGINT')).toEqual({ code: 0, signal: null })
  expect(await laptop.ok('get', 'notes', 'theme')).toBe('dark')
  expect(await phone.fails('sync')).toMatch(/^error: Cannot sync "notes": .*ECONNREFUSED/)
})

test('an invite is taken directly from a device that listens', async () => {
  const [laptop, phone] = [terminal(), terminal()]
  await laptop.ok('create', 'shop', 'database', '--private')
  await laptop.ok('add', 'shop', '-c', 'users', '{"_id": "ann"}')
  const inviting = laptop.start('invite', 'shop', '--listen', '0', '--role', 'read')
  expect((await phone.run(['join', '-'], await inviting.line(0))).code).toBe(0)
  expect((await inviting.ended).code).toBe(0)
  expect(await phone.json('find', 'shop', '-c', 'users')).toEqual([{ _id: 'ann' }])
  expect(await phone.fails('add', 'shop', '-c', 'users', '{}')).toContain('plaitdb list')
})
