import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { MemoryStorage } from '../../../src/index.ts'
import { Store } from '../../../src/stores/store.ts'
import { mutate, randomForTest } from '../../support/seed.js'
import { team } from '../../support/team.js'
import { ANYONE, collect, connectDirectly, directory, failure, startPeer, times } from '../../support/world.js'

const brief = (changes) => changes.map(({ type, id, before, after }) => [type, id, before, after])

test('a change has its values, its write and its author', async () => {
  const peer = await startPeer()
  const store = await peer.keyvalue('notes')
  await store.put('a', 1)
  await store.put('a', 1)
  const hash = await store.del('a')
  const [{ time }] = await collect(store.history({ limit: 1 }))
  const changes = await collect(store.changes())
  expect(changes).toHaveLength(2)
  expect(changes[1]).toEqual({
    cursor: expect.any(String),
    type: 'delete',
    id: 'a',
    before: 1,
    after: undefined,
    hash,
    by: { device: peer.identity.id },
    time,
    voided: false,
  })
})

test('bad options are refused, and so is a view of the past', async () => {
  const store = await (await startPeer()).keyvalue('notes')
  for (const options of [{ sinse: 'x' }, { since: 5 }, { live: 'yes' }, { signal: {} }])
    expect((await failure(collect(store.changes(options)))).code).toBe('INVALID_ARGUMENT')
  const past = await store.at(await store.put('a', 1))
  expect((await failure(collect(past.changes()))).code).toBe('READ_ONLY')
})

describe('a live feed', () => {
  test('hears local writes, those of a peer, and a revocation', async () => {
    const { ann, bob, sync } = await team({ ann: 'owner', bob: 'write' })
    await ann.store.put('old', 0)
    const feed = ann.store.changes({ since: 'now', live: true })
    expect(await collect(ann.store.changes({ since: 'now' }))).toEqual([])
    const first = feed.next()
    const keep = await ann.store.put('a', 'ann')
    expect((await first).value).toMatchObject({ type: 'insert', id: 'a' })
    await sync()
    const hash = await bob.store.put('a', 'bob')
    expect((await feed.next()).value).toMatchObject({ before: 'ann', after: 'bob', hash, voided: false })
    const next = feed.next()
    await ann.store.access.revoke('write', bob.id, { keep })
    expect((await next).value).toMatchObject({ after: 'ann', hash, by: { device: bob.id }, voided: true })
    await feed.return()
    expect(ann.store.events.listenerCount('replicated')).toBe(0)
  })

  test('rejects when its signal aborts, and ends when the store closes', async () => {
    const store = await (await startPeer()).eventlog('notes')
    await store.add(1)
    const stop = new AbortController()
    const feeds = [store.changes({ live: true, signal: stop.signal }), store.changes({ live: true })]
    for (const feed of feeds) await feed.next()
    const [aborted, closed] = [failure(feeds[0].next()), feeds[1].next()]
    await store.getHeadHash()
    stop.abort()
    expect((await aborted).code).toBe('ABORTED')
    await store.close()
    expect((await closed).done).toBe(true)
  })
})

test('a feed that is not live rejects if the store closes before it has caught up', async () => {
  const store = await (await startPeer()).keyvalue('notes')
  await store.putAll({ a: 1, b: 2 })
  const feed = store.changes()
  await feed.next()
  await store.close()
  expect((await failure(feed.next())).code).toBe('CLOSED')
})

test('writes that waited for a key come when it does', async () => {
  const [owner, peer] = [await startPeer(), await startPeer()]
  const written = await owner.keyvalue('notes', { private: true })
  await written.putAll({ a: 1, b: 2 })
  await connectDirectly(owner, peer)
  const store = await peer.open(written.address)
  await store.syncFromHeadHash(await written.getHeadHash())
  expect(await collect(store.changes())).toEqual([])
  const feed = store.changes({ live: true })
  const first = feed.next()
  await written.access.grant('read', peer.identity.id)
  expect([(await first).value.id, (await feed.next()).value.id]).toEqual(['a', 'b'])
  await feed.return()
})

describe("a keyed store's index of writes", () => {
  const fill = (store, count) => Promise.all(times(count, (n) => store.put(`secret key ${n}`, n)))

  test('lets a resume after a restart read only what is new, and the values that it replaces', async () => {
    const [storage, { identity }] = [new MemoryStorage(), await startPeer()]
    let peer = await startPeer({ storage, identity })
    let store = await peer.keyvalue('notes')
    for (let round = 0; round < 40; round++)
      await Promise.all(times(50, (n) => store.put(`${round} ${n}`, 'x'.repeat(1000))))
    const { cursor } = (await collect(store.changes())).at(-1)
    await store.put('new', 1)
    await store.put('3 3', 2)
    await peer.stop()
    peer = await startPeer({ storage, identity })
    store = await peer.keyvalue('notes')
    let bytes = 0
    const read = storage.read.bind(storage)
    storage.read = async (...args) => {
      const records = await read(...args)
      for (const record of records) bytes += record.bytes.length
      return records
    }
    expect(brief(await collect(store.changes({ since: cursor })))).toEqual([
      ['insert', 'new', undefined, 1],
      ['update', '3 3', 'x'.repeat(1000), 2],
    ])
    expect(bytes).toBeLessThan(Store.replicaOf(store).log.state.bytes / 3)
  })

  test('is made only by a feed, is encrypted for a private store, and goes with the store', async () => {
    const saved = new Map()
    const cache = {
      get: async (key) => saved.get(key),
      set: async (key, bytes) => void saved.set(key, bytes),
      del: async (key) => void saved.delete(key),
    }
    const peer = await startPeer({ cache })
    for (const isPrivate of [false, true]) {
      const store = await peer.keyvalue(`notes ${isPrivate}`, { private: isPrivate })
      const key = `writes-${store.address.root}`
      await fill(store, 300)
      await store.close().then(() => store.load())
      expect(saved.has(key)).toBe(false)
      await collect(store.changes())
      await store.close()
      expect(Buffer.from(saved.get(key)).includes('secret key')).toBe(!isPrivate)
      await store.drop()
      expect([...saved.keys()]).toEqual([])
    }
  })

  test('is built again if its file is damaged', async () => {
    const random = randomForTest()
    const path = directory()
    const store = await (await startPeer({ directory: path })).keyvalue('notes')
    await fill(store, 300)
    const { cursor } = (await collect(store.changes())).at(-1)
    await store.put('secret key 7', 'new')
    await store.close()
    const folder = join(path, 'snapshots')
    const file = join(
      folder,
      readdirSync(folder).find((name) => name.startsWith('writes-')),
    )
    const intact = readFileSync(file)
    for (let round = 0; round < 12; round++) {
      writeFileSync(file, mutate(random, intact))
      await store.load()
      expect(brief(await collect(store.changes({ since: cursor })))).toEqual([['update', 'secret key 7', 7, 'new']])
      await store.close()
    }
  })
})

test('at() merges several heads, and names them as the store did', async () => {
  const [one, other] = [await startPeer(), await startPeer()]
  const [store, copy] = [await one.keyvalue('notes', ANYONE), await other.keyvalue('notes', ANYONE)]
  const [first, left, right] = [await store.put('a', 1), await store.put('b', 2), await copy.put('c', 3)]
  await connectDirectly(one, other)
  await store.syncFromHeadHash(right)
  const both = await store.getHeadHash()
  await store.put('d', 4)
  const past = await store.at([right, first, left, both])
  expect(past.all).toEqual({ a: 1, b: 2, c: 3 })
  expect(await past.getHeadHash()).toBe(both)
  expect((await store.at([first, right])).all).toEqual({ a: 1, c: 3 })
  for (const bad of [[], [first, 'x'], [[first]]]) expect((await failure(store.at(bad))).code).toBe('INVALID_ARGUMENT')
})
