import { execFileSync } from 'node:child_process'
import { readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { verify } from '../../../src/backup/index.ts'
import { Database } from '../../../src/database/index.ts'
import { terminal } from '../../support/cli/terminal.js'
import { COMMAND } from '../../support/processes.js'
import { startPeer, startRelay, times, until } from '../../support/world.js'

test.each([
  ['an app', startPeer],
  ['a relay', startRelay],
])('commands work while %s that has the directory waits for them', async (_, start) => {
  const { cwd, path } = terminal()
  await start({ directory: path })
  const now = (line) => String(execFileSync(process.execPath, [COMMAND, ...line.split(' ')], { cwd, stdio: 'pipe' }))
  for (const line of ['create data', 'put data key value', 'backup all.car', 'restore all.car', 'verify']) now(line)
  expect(now('get data key')).toBe('value\n')
})

test('an app starts while a command runs, and the command prints its writes', async () => {
  const [device, { url }] = [terminal(), await startRelay()]
  await device.ok('create', 'data')
  const watching = device.start('watch', 'data', '--peer', url)
  await until(() => watching.stderr.includes('Connected'))
  await (await (await startPeer({ directory: device.path })).keyvalue('data')).put('key', 1)
  expect(await watching.line(0)).toContain('key 1')
})

test('commands that sync at once all remember their peers', async () => {
  const [device, { url }] = [terminal(), await startRelay()]
  const peer = await startPeer({ directory: device.path })
  const stores = await Promise.all(times(3, (index) => peer.keyvalue(`store${index}`)))
  await Promise.all(stores.map(({ address }) => device.ok('sync', address.path, '--peer', url)))
  expect(Object.keys(JSON.parse(readFileSync(join(device.path, 'peers.json'))))).toHaveLength(3)
})

test.each([
  ['succeeds', 5000],
  ['fails', 0],
  ['is killed', 0],
])('an app that writes beside an import which %s sees all or nothing, and loses no write', async (how, imported) => {
  const device = terminal()
  const peer = await startPeer({ directory: device.path })
  const items = await (await Database.init('shop', peer)).initCollection('items')
  const rows = times(how === 'is killed' ? 100_000 : 5000, (index) => `{"_id":"row${index}","isImported":true}\n`)
  const file = device.file('rows.jsonl', rows.join('') + (how === 'fails' ? '{"_id":\n' : ''))
  const importing = device.start('import', file, '--database', 'shop', '--collection', 'items')
  const counts = new Set()
  let written = 0
  const write = async () => {
    await items.insertOne({ _id: `own${written++}`, isOwn: true })
    counts.add((await items.find({ isImported: true })).length)
  }
  await write()
  if (how === 'is killed') {
    await until(() => statSync(join(device.path, 'logs', 'data-1.sqlite-wal')).size > 500_000)
    await Promise.all([write(), importing.kill()])
  }
  while (!importing.done) await write()
  await write()
  expect([...counts]).toEqual([...new Set([0, imported])])
  expect(await items.find({ isOwn: true })).toHaveLength(written)
  expect((await verify(peer)).flatMap(({ problems }) => problems)).toEqual([])
})

test('the pages of an import that has failed are not taken for those of the writes that follow it', async () => {
  const device = terminal()
  const open = async () =>
    (await Database.init('shop', await startPeer({ directory: device.path, shared: true }))).initCollection('items')
  const items = await open()
  const file = device.file('rows.jsonl', `${times(5000, (index) => `{"_id":"row${index}"}\n`).join('')}{"_id":\n`)
  const importing = device.start('import', file, '--database', 'shop', '--collection', 'items')
  await until(() => importing.done)
  const docs = times(10, (_id) => ({ _id }))
  for (const doc of docs) await items.insertOne(doc)
  expect(await (await open()).find({}, null, { limit: 20 })).toEqual(docs)
})
