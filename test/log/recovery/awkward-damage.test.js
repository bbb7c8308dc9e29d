// Damage in several places, or at a moment when something else is under way.
import { setTimeout } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { chainBy, logOf } from '../../support/forge.js'
import { storeWithClient } from '../../support/network/wire.js'
import { editRows } from '../../support/storage/damage.js'
import { FaultyStorage } from '../../support/storage/faulty-storage.js'
import {
  collect,
  connectDirectly,
  directory,
  failure,
  record,
  startPeer,
  times,
  until,
  valuesOf,
} from '../../support/world.js'

const upTo = (count) => times(count, (index) => index)

async function open(path) {
  const peer = await startPeer({ directory: path })
  const store = await peer.eventlog('events')
  return { peer, store, errors: record(store.events, 'error') }
}

/** A stopped peer's directory with one record for each entry, and a running peer that has them all. */
async function storedTwice(count) {
  const path = directory()
  const { peer, store } = await open(path)
  for (const value of upTo(count)) await store.add(value)
  const storage = new FaultyStorage()
  const other = await startPeer({ storage })
  await connectDirectly(peer, other)
  const copy = await other.open(store.address)
  await copy.synced()
  await peer.stop()
  return { path, copy, storage, url: (await other.listen()).url }
}

const flipRecord = (path, index) => editRows(path, 'record', ({ rows, flip }) => flip(rows.at(index)))

test('a store opens after a stranded record is damaged too, and a peer refills both', async () => {
  const { path, url } = await storedTwice(10)
  await flipRecord(path, 4)
  await (await open(path)).peer.stop()
  // The damaged record is gone from the database, so the one with 7 has moved up.
  await flipRecord(path, 6)
  const { peer, store } = await open(path)
  expect(valuesOf(store)).toEqual([0, 1, 2, 3, 5, 6, 8, 9])
  await peer.connect(url)
  await store.synced()
  expect(valuesOf(store)).toEqual(upTo(10))
  expect(store.damage).toBeUndefined()
})

test('a peer refills a lost entry whose index row is damaged too', async () => {
  const { path, url } = await storedTwice(10)
  await editRows(path, 'index', ({ rows, flip }) => rows.map(flip))
  await flipRecord(path, 4)
  const { peer, store } = await open(path)
  // Now the lost entry's parent is no head, so the entry is looked up when it comes.
  await store.add(10)
  await peer.connect(url)
  await store.synced({ timeout: 30_000 })
  expect(valuesOf(store)).toEqual(upTo(11))
  expect(store.damage).toBeUndefined()
})

test('a damaged last record is reported, although the saved state is older than it', async () => {
  const { path } = await storedTwice(3)
  let older
  await editRows(path, 'state', ({ rows }) => {
    older = rows[0][1]
  })
  const before = await open(path)
  await before.store.add(3)
  await before.peer.stop()
  await editRows(path, 'state', ({ rows, replace }) => replace(rows[0], older))
  await flipRecord(path, -1)
  const { errors } = await open(path)
  await expect.poll(() => errors[0]?.[0].message, { timeout: 10_000 }).toMatch(/damaged or missing, at positions 3\./)
})

test('synced() waits for a write that was stranded and reattached meanwhile', async () => {
  const { path, url, copy, storage } = await storedTwice(100)
  await flipRecord(path, 50)
  const { peer, store } = await open(path)
  await store.add('new')
  // A slow disk keeps the write from arriving by luck.
  const append = storage.append.bind(storage)
  storage.append = (...args) => setTimeout(300).then(() => append(...args))
  const synced = store.synced()
  expect((await failure(collect(store.history()))).code).toBe('DAMAGED')
  await peer.connect(url)
  await synced
  expect(valuesOf(copy).at(-1)).toBe('new')
})

test('a sender that has left is not blamed for a pack whose parent was lost while the pack waited', async () => {
  const storage = new FaultyStorage()
  const { peer, store, client, rejected } = await storeWithClient({ storage })
  const { packs } = await chainBy(peer.identity, logOf(store), [], 2, 1)
  expect(await client.push(packs[0])).toBe('stored')
  storage.held = []
  void client.push(packs[1])
  await until(() => storage.held.length > 0)
  client.socket.close()
  await until(() => store.status === 'offline')
  const [manifest, [release]] = [await storage.manifest(store.address.root), storage.held]
  await storage.drop(store.address.root)
  await storage.create(store.address.root, manifest)
  storage.held = undefined
  release()
  await until(() => store.damage)
  await store.close()
  expect(rejected).toEqual([])
})
