import { expect, test } from 'vitest'
import { verify } from '../../../src/backup/index.ts'
import { Database } from '../../../src/database/index.ts'
import { MemoryStorage } from '../../../src/index.ts'
import { record, startPeer, times, until } from '../../support/world.js'

const LONG = 'x'.repeat(400)
const WRITERS = {
  async keyvalue(peer, options) {
    const store = await peer.keyvalue('data', options)
    return { fill: () => store.putAll({ ...times(3000, () => LONG) }), edit: (n) => store.put(2999 - n, n) }
  },
  async feed(peer, options) {
    const store = await peer.feed('data', options)
    const edit = () => store.remove(store.iterator().collect()[0].hash)
    return { fill: () => Promise.all(times(3000, () => store.add(LONG))), edit }
  },
  async database(peer, options) {
    const items = await (await Database.init('data', peer, options)).initCollection('items')
    const edit = (n) =>
      Promise.all([items.updateOne({ _id: 2999 - n }, { $inc: { n: 1 } }), items.insertOne({ _id: `new ${n}` })])
    return { fill: () => items.insert(times(3000, (_id) => ({ _id, LONG }))), edit }
  },
}

test.each(
  Object.keys(WRITERS).flatMap((type) => [
    [type, false],
    [type, true],
  ]),
)(
  'a snapshot of a %s (private: %s) takes several turns, and is of the moment when it began',
  async (type, isPrivate) => {
    // A database has a snapshot only in a storage that has no pages.
    const storage = Object.assign(new MemoryStorage(), { pagesOf: () => undefined })
    const peer = await startPeer({ storage })
    const { fill, edit } = await WRITERS[type](peer, { private: isPrivate })
    await fill()
    const [{ address }] = await peer.listStores()
    // One edit starts in each turn. It is not awaited, since a database's may wait for a flush of what was filled in.
    const edits = []
    while (!(await storage.cache.get(address.split('/')[2]))) {
      edits.push(edit(edits.length))
      await new Promise(setImmediate)
    }
    await Promise.all(edits)
    expect(edits.length).toBeGreaterThan(3)
    expect(await verify(peer)).toMatchObject([{ snapshot: 'matches', problems: [] }])
  },
)

test.each([false, true])('damage to any part of a large snapshot is noticed (private: %s)', async (isPrivate) => {
  const storage = new MemoryStorage()
  const peer = await startPeer({ storage })
  await (await WRITERS.keyvalue(peer, { private: isPrivate })).fill()
  let store = await peer.keyvalue('data')
  await store.close()
  const bytes = await storage.cache.get(store.address.root)
  const errors = record(peer.events, 'error')
  const flipped = [20, 300_000, bytes.length - 1].map((at) => bytes.with(at, bytes[at] ^ 1))
  for (const [index, broken] of [...flipped, bytes.subarray(0, -1)].entries()) {
    await storage.cache.set(store.address.root, broken)
    store = await peer.keyvalue('data')
    await until(() => errors.length > index)
    expect(errors[index][0].code).toBe('DAMAGED')
    expect(Object.values(store.all)).toEqual(times(3000, () => LONG))
    await store.close()
  }
})

test('a storage of your own gets no buffer that holds more than it is given', async () => {
  const given = []
  class Cloning extends MemoryStorage {
    append(log, commit) {
      given.push(commit.state, ...commit.records.map(({ bytes }) => bytes), ...commit.index.flatMap(Object.values))
      return super.append(log, commit)
    }
  }
  const storage = new Cloning()
  const store = await (await startPeer({ storage })).keyvalue('diary', { private: true })
  for (let index = 0; index < 100; index++) await store.put(index, 'a secret')
  await store.close()
  given.push(await storage.cache.get(store.address.root), await storage.manifest(store.address.root))
  expect(given.filter((bytes) => bytes && bytes.buffer.byteLength > bytes.length)).toEqual([])
})
