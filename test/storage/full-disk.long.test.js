import { appendFileSync, cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { verify } from '../../src/backup/index.ts'
import { randomForTest } from '../support/seed.js'
import { smallDisk } from '../support/storage/small-disk.js'
import { directory, failure, record, startPeer, startRelay, times } from '../support/world.js'

const MB = 2 ** 20

/** Two stores, of which `large` holds `count` values that do not compress. */
async function storesOn(peer, count = 20, bytes = 100_000) {
  const random = randomForTest()
  const [kept, large] = [await peer.keyvalue('kept'), await peer.keyvalue('large')]
  await kept.put('a', 1)
  for (let index = 0; index < count; index++) await large.put(index, random.bytes(bytes))
  return { kept, large }
}

/** A little room is set aside ahead of each write, so the first few may still fit. Gives the error. */
async function writeUntilRefused(store) {
  const random = randomForTest()
  for (let index = 0; ; index++) {
    const error = await store.put(`extra ${index}`, random.bytes(9000)).then(
      () => undefined,
      (cause) => cause,
    )
    if (error) return error
  }
}

test.for([
  ['many small records', 2000, 3000],
  ['large records', 7, 900_000],
])('dropping a store of %s frees its room, and writes work again', async ([, count, bytes], context) => {
  const disk = smallDisk(context, 40)
  const peer = await startPeer({ directory: disk.directory, cache: new NoCache() })
  const { kept, large } = await storesOn(peer, count, bytes)
  disk.fill()
  expect(await writeUntilRefused(kept)).toMatchObject({ code: 'STORAGE_FAILED' })
  disk.fill()
  await large.drop()
  expect(disk.freeBytes()).toBeGreaterThan(0.9 * count * bytes)
  await kept.put('after', 2)
  expect((await verify(peer)).flatMap(({ problems }) => problems)).toEqual([])
})

class NoCache {
  async get() {}
  async set() {}
  async del() {}
}

test('a disk that a store has filled by itself is freed by dropping it', async (context) => {
  const disk = smallDisk(context, 12)
  const { kept, large } = await storesOn(await startPeer({ directory: disk.directory }), 0)
  expect(await writeUntilRefused(large)).toMatchObject({ code: 'STORAGE_FAILED' })
  await large.drop()
  expect(disk.freeBytes()).toBeGreaterThan(10 * MB)
  await kept.put('after', 2)
})

test('a peer starts, reads and drops on a disk that others fill again after each step', async (context) => {
  const disk = smallDisk(context)
  let peer = await startPeer({ directory: disk.directory })
  await storesOn(peer)
  for (let round = 0; round < 3; round++) {
    disk.fill()
    await peer.stop()
    disk.fill()
    peer = await startPeer({ directory: disk.directory })
    disk.fill()
    expect(Object.keys((await peer.keyvalue('large')).all)).toHaveLength(20)
    expect(await writeUntilRefused(await peer.keyvalue('kept'))).toMatchObject({ code: 'STORAGE_FAILED' })
  }
  disk.fill()
  await (await peer.keyvalue('large')).drop()
  await (await peer.keyvalue('kept')).put('after', 2)
})

test('a killed peer whose write-ahead log is larger than its database starts on a full disk', async (context) => {
  const [disk, live] = [smallDisk(context), directory()]
  await storesOn(await startPeer({ directory: live }))
  cpSync(live, disk.directory, { recursive: true })
  disk.fill()
  const peer = await startPeer({ directory: disk.directory })
  const large = await peer.keyvalue('large')
  expect(Object.keys(large.all)).toHaveLength(20)
  await large.drop()
  await (await peer.keyvalue('kept')).put('after', 2)
})

test('a write-ahead log that cannot be moved is read, and kept until there is room', async (context) => {
  const [disk, live] = [smallDisk(context), directory()]
  await storesOn(await startPeer({ directory: live }))
  cpSync(live, disk.directory, { recursive: true })
  rmSync(join(disk.directory, 'logs/reserve'))
  disk.fill()
  for (const step of [disk.fill, disk.clear, () => {}]) {
    const peer = await startPeer({ directory: disk.directory })
    expect(Object.keys((await peer.keyvalue('large')).all)).toHaveLength(20)
    await peer.stop()
    step()
  }
})

test.for([0, 8192, 40_000])('a first open with %i bytes free fails cleanly', async (bytes, context) => {
  const disk = smallDisk(context, 2)
  const spare = `${disk.directory}-spare`
  appendFileSync(spare, Buffer.alloc(bytes, 1))
  disk.fill()
  rmSync(spare)
  const use = async () => {
    const peer = await startPeer({ directory: disk.directory })
    await peer
      .keyvalue('kept')
      .then((store) => store.put('a', 1))
      .finally(() => peer.stop())
  }
  expect(await failure(use())).toMatchObject({ code: 'STORAGE_FAILED' })
  disk.clear()
  await use()
})

test('a snapshot that cannot be saved is reported, and loses nothing', async (context) => {
  const disk = smallDisk(context)
  const peer = await startPeer({ directory: disk.directory })
  const { large } = await storesOn(peer, 5)
  await large.saveSnapshot()
  await large.put('last', 1)
  disk.fill()
  expect(await failure(large.saveSnapshot())).toMatchObject({ code: 'STORAGE_FAILED' })
  await peer.stop()
  const again = await startPeer({ directory: disk.directory })
  const errors = record(again.events, 'error')
  expect(Object.keys((await again.keyvalue('large')).all)).toHaveLength(6)
  expect(errors.filter(([{ code }]) => code === 'DAMAGED')).toEqual([])
})

test.for(['goes on', 'restarts'])('a relay that %s serves, removes, and then takes writes', async (how, context) => {
  const disk = smallDisk(context)
  let relay = await startRelay({ directory: disk.directory })
  const writer = await startPeer({ peers: [relay.url] })
  const { kept, large } = await storesOn(writer)
  const small = await Promise.all(times(3, (index) => writer.keyvalue(`small ${index}`)))
  for (const store of [kept, large, ...small]) await store.synced()
  await writer.hangUp(relay.url)
  if (how === 'restarts') await relay.close()
  disk.fill()
  if (how === 'restarts') relay = await startRelay({ directory: disk.directory })
  await writer.connect(relay.url)
  let refusal
  for (const random = randomForTest(); !refusal; disk.fill()) {
    await kept.put('more', random.bytes(200_000))
    refusal = await kept.synced({ timeout: 1000 }).catch((error) => error.message.includes('STORAGE_FAILED'))
  }
  const reader = await startPeer({ peers: [relay.url] })
  const copy = await reader.open(large.address)
  await copy.synced()
  expect(Object.keys(copy.all)).toHaveLength(20)
  for (const store of [...small, large]) {
    disk.fill()
    expect(await relay.remove(store.address)).toBe(true)
  }
  await kept.synced()
  expect((await failure(large.synced({ timeout: 2000 }))).message).toMatch(/removed this store/)
})
