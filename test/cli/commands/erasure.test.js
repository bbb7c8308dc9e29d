import { expect, test } from 'vitest'
import { Database } from '../../../src/database/index.ts'
import { terminal } from '../../support/cli/terminal.js'
import { clock, DAY_MS, filesWith, SECRET } from '../../support/pruning.js'
import { startPeer, startRelay } from '../../support/world.js'

async function shop() {
  const device = terminal()
  const peer = await startPeer({ directory: device.path })
  const customers = await (await Database.init('shop', peer)).initCollection('customers')
  await customers.insert([
    { _id: 17, name: SECRET },
    { _id: '18\x1b[2J', name: 'an old name' },
  ])
  await customers.updateOne({ name: 'an old name' }, { $set: { name: 'a new name' } })
  await peer.stop()
  return device
}

test('erase asks first, has a dry run, and frees the bytes after the grace period', async () => {
  const { ok, json, fails, path } = await shop()
  const erase = ['erase', 'shop', '17', '-c', 'customers']
  expect(await fails(...erase)).toMatch(/--yes or --dry-run/)
  expect(await ok(...erase, '--dry-run')).toMatch(/would remove \d+ bytes of 1 write/)
  expect(await fails('erase', 'shop', '71', '-c', 'customers', '--yes')).toMatch(/no write .* has that/)
  expect(await json('checkpoints', 'shop')).toEqual([])
  expect(await json(...erase, '--yes')).toMatchObject({ hash: expect.any(String), entries: 1 })
  expect(await ok('find', 'shop', '-c', 'customers')).not.toContain(SECRET)
  expect(filesWith(path, SECRET)).not.toEqual([])
  await ok('erase', 'shop', '18\x1b[2J', '-c', 'customers', '--yes')
  const table = await ok('checkpoints', 'shop', '--prune-after', '0s')
  expect(table).toMatch(/standing +pruned .* erasure customers 17\n.*customers "18\\u001b\[2J"/)
  expect(filesWith(path, SECRET)).toEqual([])
})

test('quotes name the text of an id that is also a number, and the log names what a checkpoint has written', async () => {
  const { ok, json, file } = await shop()
  await ok('import', file('more.json', '[{"_id":"17"}]'), '--database', 'shop', '-c', 'customers')
  await ok('erase', 'shop', '"17"', '-c', 'customers', '--yes')
  expect(await json('checkpoints', 'shop')).toMatchObject([{ erased: [{ id: '17' }] }])
  expect((await json('log', 'shop', '-n', '2')).map(({ kind }) => kind)).toEqual(['checkpoint', 'carrier'])
})

test('compact keeps what `--before` says, and a checkpoint can be cancelled by the start of its hash', async () => {
  const { ok, json, fails } = await shop()
  const names = async () =>
    (await json('history', 'shop', '18\x1b[2J', '-c', 'customers', '--field', 'name')).map(({ after }) => after)
  expect(await fails('compact', 'shop', '--before', '2026-02-30')).toMatch(/Give an age/)
  expect(await ok('compact', 'shop', '--before', '90d')).toBe('There is nothing to remove.')
  const [, hash] = /Checkpoint (\w+)/.exec(await ok('compact', 'shop', '--yes'))
  expect(await names()).not.toContain('an old name')
  expect(await json('checkpoints', 'shop', '--cancel', hash)).toMatchObject([{ status: 'cancelled' }])
  expect(await names()).toEqual(['a new name', 'an old name'])
})

test('erase --yes takes a deleted key, and writes nothing for one that was never there', async () => {
  const { json, fails, path } = terminal()
  const peer = await startPeer({ directory: path })
  const store = await peer.keyvalue('notes')
  for (const key of ['kept', 'deleted']) await store.put(key, 1)
  await store.del('deleted')
  await peer.stop()
  expect(await fails('erase', 'notes', 'never', '--yes')).toMatch(/no write .* has that/)
  expect(await json('erase', 'notes', 'kept', '--yes', '--dry-run')).toMatchObject({ hash: null, entries: 1 })
  expect(await json('erase', 'notes', 'deleted', '--yes')).toMatchObject({ hash: expect.any(String), entries: 2 })
  expect(await json('checkpoints', 'notes')).toMatchObject([{ erased: [{ id: 'deleted' }] }])
})

test("no command cuts an app's longer grace period short, unless it is given --prune-after", async () => {
  const { ok, path } = terminal()
  const relay = await startRelay()
  const { runtime, skip } = clock()
  skip(-10 * DAY_MS)
  const peer = await startPeer({ directory: path, runtime, pruneAfterMs: 30 * DAY_MS })
  const store = await peer.keyvalue('notes')
  await store.put('gone', SECRET)
  await store.erase('gone')
  await store.checkpoints.list()
  await peer.stop()
  await ok('sync', 'notes', '--peer', relay.url)
  expect(await ok('checkpoints', 'notes')).toMatch(/standing +not pruned/)
  expect(filesWith(path, SECRET)).not.toEqual([])
  expect(await ok('checkpoints', 'notes', '--prune-after', '7d')).toMatch(/standing +pruned/)
  expect(filesWith(path, SECRET)).toEqual([])
})
