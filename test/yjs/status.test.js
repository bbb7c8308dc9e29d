import { expect, test } from 'vitest'
import { openDocument } from '../../src/yjs/index.ts'
import { read, textOf, writers } from '../support/documents.js'
import { FaultyStorage } from '../support/storage/faulty-storage.js'
import { failure, next, record, startPeer, startRelay, until } from '../support/world.js'

async function syncedStore(options, relayOptions) {
  const [relay, storage] = [await startRelay(relayOptions), new FaultyStorage()]
  const peer = await startPeer({ storage, peers: [relay.url] })
  const store = await openDocument(peer, 'notes', options)
  await store.synced()
  const events = record(store.events, 'status')
  return { relay, storage, peer, store, statuses: () => events.map(([, status]) => status) }
}

test('a store is not synced over an edit that storage has refused, until that is stored', async () => {
  const { storage, store, statuses } = await syncedStore()
  storage.full = true
  textOf(store).insert(0, 'text')
  expect((await failure(store.synced())).code).toBe('STORAGE_FAILED')
  expect(store.status).toBe('syncing')
  expect(statuses()).toEqual(['syncing'])
  storage.full = false
  await until(() => store.status === 'synced')
  expect(statuses()).toEqual(['syncing', 'synced'])
})

test('synced rejects if storage has refused an edit that was made while it waited', async () => {
  const { relay, storage, peer, store } = await syncedStore()
  await peer.hangUp(relay.url)
  const outcome = failure(store.synced())
  storage.full = true
  textOf(store).insert(0, 'text')
  await next(store.events, 'error')
  await peer.connect(relay.url)
  expect((await outcome).code).toBe('STORAGE_FAILED')
})

test("a store is not synced over an edit that the relay's quota has no room for", async () => {
  const { store } = await syncedStore({}, { limits: { storeBytes: 10_000 } })
  textOf(store).insert(0, 'x'.repeat(20_000))
  expect((await failure(store.synced())).code).toBe('LIMIT_EXCEEDED')
  expect(store.status).not.toBe('synced')
})

test('a burst of typing changes the status twice, however many entries it takes', async () => {
  const { store, statuses } = await syncedStore({ batchMs: Infinity })
  for (let entry = 0; entry < 5; entry++) {
    textOf(store).insert(0, 'x')
    const flushed = store.flush()
    textOf(store).insert(0, 'x')
    await flushed
  }
  expect(store.status).toBe('syncing')
  await store.synced()
  expect(statuses()).toEqual(['syncing', 'synced'])
})

test('a store is synced again only once a refused edit has left its document', async () => {
  const { eve, sync } = await writers({ ann: 'owner', eve: 'none' })
  await sync()
  const seen = []
  eve.store.events.on('status', (_, status) => seen.push([status, read(eve.store)]))
  textOf(eve.store).insert(0, 'refused')
  await next(eve.store.events, 'rebuilt')
  expect(seen).toEqual([
    ['syncing', 'refused'],
    ['synced', ''],
  ])
})
