import { describe, expect, test } from 'vitest'
import { restore, verify } from '../../../src/backup/index.ts'
import { filesOf } from '../../../src/files/index.ts'
import { MemoryStorage } from '../../../src/index.ts'
import { noise } from '../../support/files.js'
import { entriesIn } from '../../support/forge.js'
import { backupOf, confirmed, DAY_MS, filesWith, payloadsOf, pruningTeam, SECRET } from '../../support/pruning.js'
import { collect, directory, failure, record, startPeer, startRelay, until, valuesOf } from '../../support/world.js'

const ROLES = { ann: 'owner', bob: 'write' }
const PRUNED = { op: 'PRUNED', key: null, value: null }
const put = (key, value) => ({ op: 'PUT', key, value })

test('an erased key leaves every disk, backup and new device, and other keys keep their history', async () => {
  const { ann, bob, sync, holders, newcomer } = await pruningTeam(ROLES)
  await ann.store.put('gone', `${SECRET} 1`)
  await ann.store.put('kept', 1)
  await bob.store.put('gone', `${SECRET} 2`)
  await bob.store.put('kept', 2)
  await sync()
  await bob.store.saveSnapshot()
  expect(holders(SECRET)).toEqual(['ann', 'bob', 'relay'])

  expect(await ann.store.erase('gone')).toMatchObject({ entries: 2, unread: 0, files: [] })
  await sync()
  await confirmed(ann.store, 3)
  expect(holders(SECRET)).toEqual([])
  expect((await backupOf(bob.peer)).includes(SECRET)).toBe(false)
  for (const store of [ann.store, bob.store, await newcomer()]) {
    expect([store.all, store.complete]).toEqual([{ kept: 2 }, true])
    expect(await payloadsOf(store)).toEqual([PRUNED, put('kept', 1), PRUNED, put('kept', 2)])
  }
  expect(await bob.store.checkpoints.list()).toMatchObject([
    { type: 'erasure', by: ann.id, status: 'standing', erased: [{ id: 'gone' }], pruneAt: null, unconfirmed: [] },
  ])
  expect(await verify(bob.peer)).toMatchObject([{ pruned: 2, problems: [] }])
})

test('pruning reclaims the storage once', async () => {
  const [storage, calls] = [new MemoryStorage(), []]
  storage.reclaim = async (isErasure) => calls.push(isErasure) > 0
  const store = await (await startPeer({ storage, pruneAfterMs: 0 })).keyvalue('settings')
  for (const key of ['gone', 'kept', 'kept']) await store.put(key, 1)
  await store.erase('gone')
  await store.compact()
  expect(calls).toEqual([true, false])
})

test('in a private store the ciphertext goes, and the relay does not learn the key', async () => {
  const storage = new MemoryStorage()
  const { ann, bob, sync, holders, newcomer } = await pruningTeam(ROLES, { private: true })
  await ann.store.put('the-name-of-a-key', SECRET)
  await ann.store.put('kept', 1)
  await sync()
  const witness = await newcomer({}, { storage })
  const [{ payload }] = (await entriesIn(storage, witness)).filter(({ kind }) => kind === 0)
  expect(holders(Buffer.from(payload))).toEqual(['ann', 'bob', 'relay'])
  await ann.store.erase('the-name-of-a-key')
  await sync()
  await confirmed(bob.store, 3)
  expect([holders(Buffer.from(payload)), holders('the-name-of-a-key')]).toEqual([[], []])
  expect([bob.store.all, (await newcomer()).all]).toEqual([{ kept: 1 }, { kept: 1 }])
})

test('a document goes out of a write of many, and a feed item out of its feed', async () => {
  const docs = await pruningTeam(ROLES, { type: 'docstore' })
  await docs.bob.store.putAll([
    { _id: 'a', n: 1 },
    { _id: 'b', SECRET },
    { _id: 'c', n: 3 },
  ])
  const feed = await pruningTeam(ROLES, { type: 'feed' })
  const hashes = []
  for (const value of [1, SECRET, 3]) hashes.push(await feed.bob.store.add(value))
  for (const [{ ann, sync, holders }, id] of [
    [docs, 'b'],
    [feed, hashes[1]],
  ]) {
    await sync()
    await ann.store.erase(id)
    await sync()
    await confirmed(ann.store, 3)
    expect(holders(SECRET)).toEqual([])
  }
  const fresh = await docs.newcomer()
  expect(fresh.query(() => true)).toEqual([
    { _id: 'a', n: 1 },
    { _id: 'c', n: 3 },
  ])
  expect(await collect(fresh.history())).toMatchObject([{ pruned: true, identity: { id: docs.bob.id } }])
  expect(valuesOf(await feed.newcomer())).toEqual([1, 3])

  await docs.ann.store.erase('a')
  await docs.sync()
  await confirmed(docs.ann.store, 3)
  expect((await docs.newcomer()).query(() => true)).toEqual([{ _id: 'c', n: 3 }])
  expect(await collect(docs.ann.store.history())).toHaveLength(1)
})

test('a value that is split over entries goes whole', async () => {
  const { ann, sync, holders, newcomer } = await pruningTeam(ROLES)
  const [large, other] = [noise(700_000), noise(700_000, 1)]
  await ann.store.put('gone', large)
  await ann.store.put('kept', other)
  await sync()
  await ann.store.erase('gone')
  await sync()
  await confirmed(ann.store, 3)
  for (const at of [0, 300_000, 699_000]) expect(holders(Buffer.from(large.subarray(at, at + 32)))).toEqual([])
  expect(Buffer.compare((await newcomer()).get('kept'), other)).toBe(0)
})

test('a late edit does not bring a key back, and is cleared away, while a later write may use the key', async () => {
  const { ann, bob, sync, holders } = await pruningTeam(ROLES)
  await ann.store.put('gone', SECRET)
  await sync()
  await bob.leave()
  await ann.store.erase('gone')
  await bob.store.put('gone', `${SECRET}, edited`)
  await bob.store.put('unsent', 1)
  await bob.come()
  await sync()
  expect([ann.store.all, bob.store.all]).toEqual([{ unsent: 1 }, { unsent: 1 }])
  await until(async () => (await bob.store.checkpoints.list()).length === 2)
  await confirmed(ann.store, 3)
  expect(holders(SECRET)).toEqual([])
  await bob.store.put('gone', 'anew')
  await sync()
  expect(ann.store.all).toEqual({ unsent: 1, gone: 'anew' })
})

test('an old backup brings nothing back, whether it is merged or starts a new device', async () => {
  const { ann, bob, relay, address, sync, holders } = await pruningTeam(ROLES)
  await ann.store.put('gone', SECRET)
  await ann.store.put('kept', 1)
  await sync()
  const old = await backupOf(bob.peer)
  await ann.store.erase('gone')
  await sync()
  await confirmed(ann.store, 3)
  await restore(bob.peer, old)
  const path = directory()
  const stale = await startPeer({ directory: path, pruneAfterMs: 0 })
  await restore(stale, old)
  const copy = await stale.open(address)
  expect(copy.get('gone')).toBe(SECRET)
  await stale.connect(relay.url)
  await copy.synced()
  await confirmed(copy, 4)
  expect([bob.store.all, copy.all]).toEqual([{ kept: 1 }, { kept: 1 }])
  expect([holders(SECRET), filesWith(path, SECRET)]).toEqual([[], []])

  const restored = await startPeer()
  await restore(restored, await backupOf(stale))
  expect((await restored.open(address)).all).toEqual({ kept: 1 })
  expect(await verify(restored)).toMatchObject([{ pruned: 1, problems: [] }])
})

describe('the grace period', () => {
  test('keeps the bytes on a device, which hands them to nobody, and says who has yet to confirm', async () => {
    const { ann, bob, sync, holders, skip } = await pruningTeam(ROLES, { grace: { bob: 7 * DAY_MS } })
    await ann.store.put('gone', SECRET)
    await sync()
    await ann.store.erase('gone')
    await sync()
    await confirmed(ann.store, 2)
    expect([holders(SECRET), bob.store.all]).toEqual([['bob'], {}])
    expect(await ann.store.checkpoints.list()).toMatchObject([{ unconfirmed: [bob.id] }])
    expect((await backupOf(bob.peer)).includes(SECRET)).toBe(false)
    const path = directory()
    const direct = await startPeer({ directory: path, peers: [(await bob.peer.listen()).url] })
    await (await direct.open(bob.store.address)).synced()
    expect(filesWith(path, SECRET)).toEqual([])

    skip(6 * DAY_MS)
    expect(await bob.store.checkpoints.list()).toMatchObject([{ pruneAt: expect.any(Number) }])
    expect(holders(SECRET)).toEqual(['bob'])
    skip(DAY_MS)
    expect(await bob.store.checkpoints.list()).toMatchObject([{ pruneAt: null }])
    expect(holders(SECRET)).toEqual([])
  })

  test('lets an erasure be cancelled, after which those who have pruned get the value back', async () => {
    const { ann, bob, sync, newcomer } = await pruningTeam(ROLES, { grace: { bob: DAY_MS } })
    await ann.store.put('key', SECRET)
    await sync()
    const { hash } = await ann.store.erase('key')
    await sync()
    await confirmed(ann.store, 2)
    expect((await failure(ann.store.checkpoints.cancel(hash))).code).toBe('PRUNED')
    await ann.store.checkpoints.cancel(hash, { force: true })
    await until(() => ann.store.get('key') && bob.store.get('key'))
    expect((await newcomer()).all).toEqual({ key: SECRET })
    expect(await bob.store.checkpoints.list()).toMatchObject([{ status: 'cancelled', pruneAt: null }])
    await ann.store.checkpoints.renew(hash)
    await sync()
    expect(bob.store.all).toEqual({})
  })

  test('runs on while a store is closed and across a restart of the relay', async () => {
    const [path, relayPath] = [directory(), directory()]
    const relay = await startRelay({ directory: relayPath })
    const peer = await startPeer({ directory: path, peers: [relay.url] })
    const store = await peer.keyvalue('data')
    await store.put('gone', SECRET)
    await store.synced()
    await store.erase('gone')
    await store.synced()
    await Promise.all([peer.stop(), relay.close()])
    expect([path, relayPath].map((each) => filesWith(each, SECRET).length > 0)).toEqual([true, true])
    const { url } = await startRelay({ directory: relayPath, pruneAfterMs: 0 })
    await until(() => filesWith(relayPath, SECRET).length === 0)
    await startPeer({ directory: path, pruneAfterMs: 0, peers: [url] })
    await until(() => filesWith(path, SECRET).length === 0)
  })
})

test('a mirror prunes too', async () => {
  const path = directory()
  const mirror = await startRelay({ directory: path, pruneAfterMs: 0 })
  const relay = await startRelay({ peers: [mirror.url], pruneAfterMs: 0 })
  const store = await (await startPeer({ peers: [relay.url], pruneAfterMs: 0 })).keyvalue('data')
  await store.put('gone', SECRET)
  await until(() => filesWith(path, SECRET).length > 0)
  await store.erase('gone')
  await confirmed(store, 3)
  expect(filesWith(path, SECRET)).toEqual([])
})

test('files go with the value if asked, unless another value names them', async () => {
  const { ann, bob, sync, holders } = await pruningTeam(ROLES)
  const files = filesOf(ann.store)
  const [own, shared] = [await files.put(Buffer.from(SECRET.repeat(9))), await files.put(noise(100))]
  await files.uploaded()
  await ann.store.put('gone', { own, shared })
  await ann.store.put('kept', { shared })
  await sync()
  await (await filesOf(bob.store).get(own)).arrayBuffer()
  expect(holders(SECRET)).toEqual(['ann', 'bob', 'relay'])
  expect(await ann.store.erase('gone', { files: true, dryRun: true })).toMatchObject({ hash: null, files: [own.id] })
  expect(holders(SECRET)).toEqual(['ann', 'bob', 'relay'])
  await ann.store.erase('gone', { files: true })
  await sync()
  await confirmed(ann.store, 3)
  expect(holders(SECRET)).toEqual([])
  expect((await filesOf(bob.store).get(shared)).size).toBe(100)
})

test('the app hears of an erasure, through events and through a feed that it resumes', async () => {
  const { ann, bob, sync } = await pruningTeam(ROLES)
  await ann.store.put('gone', SECRET)
  await ann.store.put('kept', 1)
  await sync()
  const { cursor } = (await collect(bob.store.changes())).at(-1)
  const events = record(bob.store.events, 'change')
  await ann.store.erase('gone')
  await sync()
  await confirmed(ann.store, 3)
  expect(JSON.stringify(events)).toContain('gone')
  expect(await collect(bob.store.changes({ since: cursor }))).toMatchObject([
    { type: 'delete', id: 'gone', pruned: true },
  ])
  expect(JSON.stringify(await collect(bob.store.changes()))).not.toContain(SECRET)
})

test('only an admin erases, and a dry run or a mistake changes nothing', async () => {
  const { ann, bob, sync } = await pruningTeam(ROLES)
  await ann.store.put('key', SECRET)
  await sync()
  const head = await ann.store.getHeadHash()
  expect((await failure(bob.store.erase('key'))).code).toBe('ACCESS_DENIED')
  expect((await failure(bob.store.compact())).message).toMatch(/Only an admin may/)
  expect(await ann.store.erase('key', { dryRun: true })).toMatchObject({ hash: null, entries: 1 })
  for (const call of [
    () => ann.store.erase(undefined),
    () => ann.store.erase('key', { dryrun: true }),
    () => ann.store.compact({ before: 5 }),
    () => ann.store.checkpoints.cancel('nonsense'),
    () => startPeer({ pruneAfterMs: -1 }),
  ])
    expect((await failure(call())).code).toBe('INVALID_ARGUMENT')
  expect([await ann.store.getHeadHash(), ann.store.all]).toEqual([head, { key: SECRET }])
})

test('a storage that cannot replace records refuses to erase, and changes nothing', async () => {
  const storage = Object.assign(new MemoryStorage(), { replace: undefined })
  const store = await (await startPeer({ storage })).keyvalue('data')
  await store.put('key', 1)
  expect(await failure(store.erase('key'))).toMatchObject({
    code: 'UNSUPPORTED',
    message: expect.stringMatching(/replace/),
  })
  expect(store.all).toEqual({ key: 1 })
})
