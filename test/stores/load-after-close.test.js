import { expect, test } from 'vitest'
import { Database } from '../../src/database/index.ts'
import { Identity } from '../../src/index.ts'
import { createCachePlugin } from '../../src/plugins/index.ts'
import { ANYONE, directory, failure, record, startPeer, startRelay, until } from '../support/world.js'

async function closedStore(peer, options) {
  const store = await peer.keyvalue('store', options)
  await store.put('old', 1)
  await store.close()
  return store
}

test('load opens a closed store again, as the same object', async () => {
  const peer = await startPeer()
  const store = await closedStore(peer, { directory: directory() })
  await Promise.all([store.load(), store.load()])
  await store.put('new', 2)
  expect(store.all).toEqual({ old: 1, new: 2 })
  expect(await peer.open(store.address)).toBe(store)
})

test('it replicates again, and keeps its listeners', async () => {
  const peers = [(await startRelay()).url]
  const store = await closedStore(await startPeer({ peers }), ANYONE)
  const changes = record(store.events, 'change')
  await store.load()
  await (await (await startPeer({ peers })).keyvalue('store', ANYONE)).put('far', 2)
  await until(() => store.get('far'))
  expect(changes.map(([, [{ key }]]) => key)).toEqual(['far'])
})

test('its access and its past work again', async () => {
  const store = await closedStore(await startPeer())
  const updates = record(store.access, 'updated')
  await store.load()
  const hash = await store.put('new', 2)
  await store.access.grant('write', (await Identity.create()).id)
  expect(updates).toHaveLength(1)
  expect((await store.at(hash)).access.write).toHaveLength(2)
})

test('a device that came in by a password may still write', async () => {
  const peers = [(await startRelay()).url]
  const made = await (await startPeer({ peers })).keyvalue('store', { password: 'correct horse' })
  await made.synced()
  const store = await (await startPeer({ peers })).open(made.address, { password: 'correct horse' })
  await store.close()
  await store.load()
  await store.put('new', 2)
  expect(store.all).toEqual({ new: 2 })
})

test('reads give the last state while it opens', async () => {
  const store = await closedStore(await startPeer({ directory: directory() }))
  const loading = store.load()
  const seen = new Set()
  await until(() => seen.add(store.get('old')) && store.replicationStatus.progress > 0)
  await loading
  expect([...seen]).toEqual([1])
})

test('a close that follows at once has the last word', async () => {
  const peer = await startPeer()
  const store = await closedStore(peer)
  await Promise.allSettled([store.load(), store.close()])
  expect((await peer.listStores())[0].open).toBe(false)
})

test.each([
  ['it was dropped', (store) => store.drop()],
  ['its peer has stopped', (_, peer) => peer.stop()],
  ['it is open as another object', (store, peer) => peer.open(store.address)],
])('it stays closed if %s', async (_, act) => {
  const peer = await startPeer()
  const store = await closedStore(peer)
  await act(store, peer)
  expect((await failure(store.load())).code).toBe('CLOSED')
})

test("a database's collections, live queries and cache go on, with what was written meanwhile", async () => {
  const peer = await startPeer()
  const db = await Database.init('shop', peer, { plugins: [createCachePlugin()] })
  const items = await db.initCollection('items')
  const counts = []
  items.subscribe({}, (docs) => counts.push(docs.length))
  await items.insert({ _id: 1 })
  await items.find()
  await db.close()
  const meanwhile = await Database.init('shop', peer)
  await (await meanwhile.initCollection('items')).insert({ _id: 2 })
  await meanwhile.close()
  await db.load()
  expect(await items.find()).toHaveLength(2)
  await items.insert({ _id: 3 })
  expect(counts).toEqual([0, 1, 2, 3])
})
