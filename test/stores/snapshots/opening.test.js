import { expect, test } from 'vitest'
import { MemoryStorage } from '../../../src/index.ts'
import { FaultyStorage } from '../../support/storage/faulty-storage.js'
import { connectDirectly, failure, record, startPeer, times, until } from '../../support/world.js'

test('opening reads the snapshot and the packs after it, not the history', async () => {
  const storage = new FaultyStorage()
  const peer = await startPeer({ storage })
  let store = await peer.keyvalue('data')
  for (const count of [500, 5]) {
    for (let index = 0; index < count; index++) await store.put(index, count)
    await store.close()
    storage.reads = 0
    store = await peer.keyvalue('data')
  }
  expect(storage.reads).toBe(5)
  expect(store.get(4)).toBe(5)
  expect(store.get(5)).toBe(500)
})

test('stopping while a snapshot is being read is not taken for damage', async () => {
  const storage = new MemoryStorage()
  const first = await startPeer({ storage })
  const store = await first.keyvalue('data')
  for (let index = 0; index < 100; index++) await store.put(index, index)
  await first.stop()
  let stopping
  const get = async (key) => {
    stopping = peer.stop()
    await new Promise(setImmediate)
    return storage.cache.get(key)
  }
  const peer = await startPeer({ storage, cache: { ...storage.cache, get } })
  const errors = record(peer.events, 'error')
  expect(await failure(peer.open(store.address))).toMatchObject({ code: 'CLOSED' })
  await stopping
  expect(errors).toEqual([])
})

test('a long sync saves a snapshot when it ends, and not again and again on the way', async () => {
  const [source, storage] = [await startPeer(), new MemoryStorage()]
  const store = await source.keyvalue('data')
  await Promise.all(times(12_000, (index) => store.put(index, 'x'.repeat(400))))
  const sizes = []
  const peer = await startPeer({
    storage,
    cache: { ...storage.cache, set: async (_, bytes) => sizes.push(bytes.length) },
  })
  await connectDirectly(source, peer)
  await (await peer.open(store.address)).synced()
  await until(() => sizes.length > 0)
  expect(sizes[0]).toBeGreaterThan(10_000 * 400)
})
