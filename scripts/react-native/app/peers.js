import { PlaitDB } from 'plaitdb'
import { backup, restore, verify } from 'plaitdb/backup'
import { Database } from 'plaitdb/database'
import { expo } from 'plaitdb/expo'
import { PlaitProvider } from 'plaitdb/react'
import { expect, test } from './testing.js'

const start = (name, options) => PlaitDB.createInstance({ ...expo({ name }), ...options })
const failureOf = async (action) => {
  try {
    await action()
  } catch (error) {
    return `${error.code}: ${error.message}`
  }
}

async function withStore(name, action) {
  const peer = await start(name)
  return Promise.resolve(action(await peer.keyvalue('data'), peer)).finally(() => peer.stop())
}

test('values and the identity are there after a stop, which closes the database', async () => {
  const value = { text: '\uFEFFäß€😀'.repeat(9), bytes: Uint8Array.of(0, 255), none: new Uint8Array(0), large: 2 ** 52 }
  const first = await PlaitDB.createInstance(expo())
  await (await first.keyvalue('data')).put('key', value)
  await first.stop()
  expect(device.openDatabases).toBe(0)
  const second = await PlaitDB.createInstance({ ...expo })
  expect(second.identity.id).toBe(first.identity.id)
  expect((await second.keyvalue('data')).get('key')).toEqual(value)
  await second.stop()
})

test('half of a surrogate pair is refused', () =>
  withStore('text', async (store) => expect(await failureOf(() => store.put('key', '\uD83D'))).toMatch(/surrogate/)))

test('a counter is exact', () =>
  withStore('sums', async (_, peer) => {
    for (const amount of [1, 3, 0.1, 255, 2 ** 53, 1e300, 1e-300]) {
      const counter = await peer.counter(String(amount))
      await counter.inc(amount)
      expect(counter.value).toBe(amount)
    }
  }))

test('bigints are stored, imported and averaged whole', async () => {
  const large = 2n ** 64n - 1n
  const db = await Database.init('bigints', null, {}, expo({ name: 'bigints' }))
  const items = await db.initCollection('items')
  await items.import(`[{ "_id": ${large}, "size": ${large} }]`, { type: 'json_mongo' })
  const [{ _id, size }] = await items.find({})
  const [{ mean }] = await items.aggregate([{ $group: { _id: 0, mean: { $avg: '$size' } } }])
  await db.close()
  expect([_id, String(size), mean]).toEqual([String(large), String(large), 2 ** 64])
})

test('each name has its own identity', async () => {
  const idOf = (name) => withStore(name, (_, peer) => peer.identity.id)
  expect((await idOf('one')) === (await idOf('two'))).toBe(false)
})

test('a name that is a path, and an unknown option, are refused', async () => {
  expect(await failureOf(() => expo({ name: '../other' }))).toMatch(/^INVALID_ARGUMENT: name/)
  expect(await failureOf(() => start('fine', { directory: 'a/b' }))).toMatch(/^INVALID_ARGUMENT: directory/)
  expect(await failureOf(() => expo({ peers: [] }))).toMatch(/^INVALID_ARGUMENT.*peers/)
})

test('a second peer of a name, as after a fast refresh, shares the data and outlives the first', async () => {
  const peers = await Promise.all([start('refresh'), start('refresh')])
  expect(peers[1].identity.id).toBe(peers[0].identity.id)
  const [old, fresh] = await Promise.all(peers.map((peer) => peer.counter('count')))
  const heard = new Promise((resolve) => fresh.events.on('change', resolve))
  await old.inc(1)
  await heard
  await peers[0].stop()
  await fresh.inc(2)
  expect(fresh.value).toBe(3)
  await peers[1].stop()
  expect(device.openDatabases).toBe(0)
})

test('the key can be read on a locked phone, and is in its backups', async () => {
  await withStore('access', () => {})
  expect(device.keychain.get('plaitdb.access.identity').accessible).toBe('AFTER_FIRST_UNLOCK')
})

test('a key that cannot be read is not replaced', async () => {
  const id = await withStore('locked', (_, peer) => peer.identity.id)
  device.isKeychainLocked = true
  const failure = await failureOf(() => start('locked'))
  device.isKeychainLocked = false
  expect(failure).toMatch(/^STORAGE_FAILED/)
  expect(device.openDatabases).toBe(0)
  expect(await withStore('locked', (_, peer) => peer.identity.id)).toBe(id)
})

test('data without its key is refused, and opens with the `identity` option', async () => {
  const identity = await withStore('restored', (store, peer) => store.put('key', 1).then(() => peer.identity))
  device.keychain.delete('plaitdb.restored.identity')
  expect(await failureOf(() => start('restored'))).toMatch(/^DAMAGED.*identity key/)
  const peer = await start('restored', { identity })
  expect((await peer.keyvalue('data')).get('key')).toBe(1)
  await peer.stop()
})

test('a long run of writes lets other tasks in, with the timers stopped as in the background', () =>
  withStore('busy', async (store) => {
    let hasRun = false
    device.areTimersStopped = true
    requestIdleCallback(() => {
      hasRun = true
    })
    for (let count = 0; count < 200 && !hasRun; count++) await store.put('key', count)
    device.areTimersStopped = false
    expect(hasRun).toBe(true)
  }))

test('a database with no peer of its own is queried, and reopened', async () => {
  const open = () => Database.init('shop', null, {}, expo({ name: 'shop' }))
  const first = await open()
  const items = await first.initCollection('items')
  await items.insertMany([1, 2, 3].map((price) => ({ price, tags: ['a'], at: new Date(price) })))
  await items.updateOne({ price: 1 }, { $inc: { price: 9 }, $push: { tags: 'b' } })
  await first.close()
  const second = await open()
  const again = await second.initCollection('items')
  const found = await again.find({ price: { $gt: 2 } }, null, { sort: { price: -1 } })
  expect(found.map(({ tags }) => tags)).toEqual([['a', 'b'], ['a']])
  expect(await again.aggregate([{ $group: { _id: 0, sum: { $sum: '$price' } } }])).toEqual([{ _id: 0, sum: 15 }])
  await second.close()
})

test('a backup is restored under another name, and verifies', async () => {
  const chunks = []
  const address = await withStore('saved', async (store, peer) => {
    await store.put('key', 'value')
    await backup(peer, (bytes) => chunks.push(bytes))
    return store.address
  })
  const peer = await start('copy')
  await restore(peer, Uint8Array.from(chunks.flatMap((chunk) => [...chunk])))
  expect((await peer.keyvalue(address)).get('key')).toBe('value')
  expect((await verify(peer))[0].problems).toEqual([])
  await peer.stop()
})

test('plaitdb/react loads', () => expect(typeof PlaitProvider).toBe('function'))
