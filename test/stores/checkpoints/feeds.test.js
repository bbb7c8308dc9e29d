import { expect, test } from 'vitest'
import { recovering } from '../../../src/database/history/reading.ts'
import { LostPage } from '../../../src/database/tree/pages.ts'
import { Store } from '../../../src/stores/store.ts'
import { pruningTeam } from '../../support/pruning.js'
import { team } from '../../support/team.js'
import { collect, failure, record, startPeer, until } from '../../support/world.js'
import '../../../src/database/index.ts'

const SECRET = 'a value to be forgotten'

test('a feed refuses a cursor that has a void write whose payload is gone', async () => {
  const { ann, bob, sync } = await team({ ann: 'owner', bob: 'write' }, { peer: () => ({ pruneAfterMs: 0 }) })
  const before = await ann.store.put('kept', 1)
  await sync()
  await bob.store.put('gone', SECRET)
  await sync()
  const { cursor } = (await collect(ann.store.changes())).at(-1)
  await ann.leave()
  const { hash } = await ann.store.erase('gone')
  await ann.store.access.revoke('write', bob.id, { keep: before })
  await ann.store.checkpoints.cancel(hash, { force: true })
  expect(await failure(collect(ann.store.changes({ since: cursor })))).toMatchObject({ code: 'INVALID_CURSOR' })
  expect(await collect(ann.store.changes())).toMatchObject([{ id: 'kept', after: 1 }])
})

test('a feed refuses a cursor from within a compaction that has fallen', async () => {
  const store = await (await startPeer()).keyvalue('store')
  await store.put('key', 'old')
  await store.put('other', 1)
  await store.put('key', 'new')
  const { hash } = await store.compact()
  const [within, after] = await collect(store.changes())
  await store.checkpoints.cancel(hash, { force: true })
  expect(await failure(collect(store.changes({ since: within.cursor })))).toMatchObject({ code: 'INVALID_CURSOR' })
  expect(await collect(store.changes({ since: after.cursor }))).toEqual([])
})

test('a feed goes on if an erasure takes away what its step was about to read', async () => {
  const store = await (await startPeer()).keyvalue('store')
  await store.put('gone', SECRET)
  const [{ cursor }] = await collect(store.changes())
  await store.put('gone', 'newer')
  const { reader, log } = Store.replicaOf(store)
  const read = reader.read.bind(reader)
  reader.read = (ref, basis) => {
    if (ref.position !== 0 || log.state.checkpoints) return read(ref, basis)
    reader.read = read
    return store.erase('gone').then(() => read(ref))
  }
  const changes = await collect(store.changes({ since: cursor }))
  expect(changes).toMatchObject([{ type: 'delete', id: 'gone', pruned: true }])
})

test('a feed from the start deletes a key that one compaction has kept, and a concurrent one has seen deleted', async () => {
  const { ann, bob, sync } = await pruningTeam({ ann: 'owner', bob: 'admin' })
  await bob.leave()
  for (const value of [1, 2]) await ann.store.put('key', value)
  await ann.store.compact()
  await bob.store.put('key', 3)
  await bob.store.del('key')
  await bob.store.compact()
  await bob.come()
  await sync()
  expect(ann.store.all).toEqual({})
  expect(await collect(ann.store.changes())).toMatchObject([
    { id: 'key', type: 'insert', after: 2 },
    { id: 'key', type: 'delete', pruned: true },
  ])
})

test('a feed outlasts any number of prunings that take its pages, but not a page that stays lost', async () => {
  const engine = { replica: { checkOpen() {} }, view: { recover() {}, storage: { isPruned: () => true } } }
  const losing = (runs) => () =>
    runs.length > 0 ? Promise.reject(new LostPage(runs.pop(), 0, 'a page is missing')) : 'read'
  expect(await recovering(engine, losing(Array.from({ length: 20 }, () => ({}))))).toBe('read')
  expect(await failure(recovering(engine, losing(Array(20).fill({}))))).toMatchObject({ code: 'STORAGE_FAILED' })
})

test('a feed takes back a void write although the erasure that hid it is cancelled in the middle of a pass', async () => {
  const { ann, bob, sync } = await team({ ann: 'owner', bob: 'write' })
  const keep = await ann.store.put('kept', 1)
  await sync()
  await bob.store.put('other', 2)
  await bob.store.put('gone', SECRET)
  await sync()
  const copy = new Map()
  let since
  const take = (change) => {
    if (change.type === 'delete') copy.delete(change.id)
    else copy.set(change.id, change.after)
    since = change.cursor
  }
  for await (const change of ann.store.changes()) take(change)
  await ann.leave()
  const { hash } = await ann.store.erase('gone')
  await ann.store.access.revoke('write', bob.id, { keep })
  for await (const change of ann.store.changes({ since })) {
    take(change)
    if (change.id === 'other') break
  }
  await ann.store.checkpoints.cancel(hash)
  for await (const change of ann.store.changes({ since })) take(change)
  expect(Object.fromEntries(copy)).toEqual({ kept: 1 })
})

test('a feed tells of a deletion while the compacted write before it is missing', async () => {
  const { ann, bob, sync } = await team({ ann: 'owner', bob: 'write' }, { peer: () => ({ pruneAfterMs: 0 }) })
  for (const { store } of [ann, bob]) record(store.events, 'error')
  await ann.store.put('key', 1)
  await sync()
  const { cursor } = (await collect(bob.store.changes())).at(-1)
  await ann.leave()
  await ann.store.put('key', 2)
  await ann.store.compact()
  await ann.store.del('key')
  const { hash } = await ann.store.compact()
  await ann.store.checkpoints.cancel(hash, { force: true })
  await ann.store.put('last', 3)
  await ann.come()
  await until(() => bob.store.get('last') === 3)
  expect(await collect(bob.store.changes({ since: cursor }))).toMatchObject([
    { id: 'key', type: 'delete' },
    { id: 'last', after: 3 },
  ])
})
