import { describe, expect, test } from 'vitest'
import { verify } from '../../../src/backup/index.ts'
import { Database } from '../../../src/database/index.ts'
import { readDump } from '../../../src/database/view/dump.ts'
import { decodeRoot, encodeRoot } from '../../../src/database/view/root.ts'
import { Identity } from '../../../src/index.ts'
import { createEncryptionPlugin } from '../../../src/plugins/index.ts'
import { MemoryStorage } from '../../../src/storage/memory-storage.ts'
import { idsOf, watch } from '../../support/databases.js'
import { pagedStorage, TINY, useLimits } from '../../support/page-stores.js'
import { mutate, randomForTest } from '../../support/seed.js'
import { connectDirectly, converged, failure, record, startPeer, times, until } from '../../support/world.js'

const docsOf = (count, first = 0) =>
  times(count, (at) => ({ _id: first + at, n: (first + at) % 10, name: `name ${first + at}` }))
const INDEXED = { indexes: ['name', 'n'] }

/** A device that can be restarted. `counts` has the pages and the log's records that the last start has read. */
async function device({ storage: given, ...pageOptions } = {}) {
  const counts = { read: 0, records: 0 }
  const faults = {}
  const onCall = (name, _run, _first, count) => {
    if (faults[name]?.()) throw new Error('the disk has failed')
    if (name === 'read') counts.read += count
  }
  const storage = given ?? pagedStorage({ pageBytes: 1000, ...pageOptions, onCall })
  const read = storage.read.bind(storage)
  storage.read = async (...args) => {
    const records = await read(...args)
    counts.records += records.length
    return records
  }
  const identity = await Identity.create()
  const self = { counts, faults, storage }
  self.restart = async (collection = INDEXED, options = {}) => {
    await self.peer?.stop()
    Object.assign(counts, { read: 0, records: 0 })
    self.peer = await startPeer({ storage, identity })
    self.errors = record(self.peer.events, 'error')
    self.progress = []
    self.db = await Database.init('shop', self.peer, {
      onBuildProgress: (step) => self.progress.push(step),
      ...options,
    })
    self.items = await self.db.initCollection('items', collection)
    self.pages = storage.pagesIn?.(self.db.address.root)
    return self
  }
  self.fill = async (count) => {
    for (let first = 0; first < count; first += 100) await self.items.insert(docsOf(100, first))
    return self
  }
  return self
}

const filled = async (count, pageOptions, ...start) => (await (await device(pageOptions)).restart(...start)).fill(count)

describe('an open', () => {
  test.each([false, true])('reads a few pages and no entry, with private: %s', async (isPrivate) => {
    // Otherwise the number of runs would depend on how long the filling takes.
    useLimits({ flushDelayMs: 600_000 })
    const own = await filled(5000, {}, INDEXED, { private: isPrivate })
    await own.restart(INDEXED, { private: isPrivate })
    expect(await own.items.explain({ name: 'name 4321' })).toMatchObject({ index: 'name', returned: 1 })
    expect(await own.items.count()).toBe(5000)
    expect(own.counts.read).toBeLessThan(12)
    expect(own.counts.records).toBe(0)
    expect(own.progress).toEqual([])
    const stored = Buffer.concat([own.pages.root, ...[...own.pages.runs.values()].flat()])
    expect(['name 43', 'items'].map((text) => stored.includes(text))).toEqual([!isPrivate, !isPrivate])
  })

  test('catches an index up by what has changed without it, and builds a new one with progress', async () => {
    const own = await filled(3000)
    await own.restart({})
    await own.items.updateMany({ _id: { $in: times(200, (n) => n) } }, { name: 'changed' })
    await own.items.deleteOne({ _id: 0 })
    await own.db.saveSnapshot()
    await own.restart()
    expect(own.counts.read).toBeLessThan(100)
    expect(await own.items.explain({ name: 'changed' })).toMatchObject({ index: 'name', examined: 199, returned: 199 })
    expect(await own.items.explain({ name: 'name 1' })).toMatchObject({ examined: 0 })
    const events = record(own.db.events, 'build.progress')
    await own.items.createIndex(['n', 'name'])
    expect(own.progress.at(-1)).toEqual({ collection: 'items', index: 'n,name', done: 2999, total: 2999 })
    expect(events.map(([, step]) => step)).toEqual(own.progress)
  })

  test('builds an index in bounded memory, however many documents have just come', async () => {
    useLimits({ flushBytes: 20_000, documentsPerStep: 32, openingRatio: 1 })
    const own = await filled(3000, undefined, {})
    const held = []
    own.db.events.on('build.progress', () => held.push(own.db.view.tables.unflushedBytes))
    await own.items.createIndex('name')
    expect(held.length).toBeGreaterThan(50)
    expect(Math.max(...held)).toBeLessThan(3 * 20_000)
  })

  test('does not use the index of other upgrades', async () => {
    const own = await filled(300, {}, {})
    for (const [upgrade, found] of [
      [(doc) => ({ ...doc, m: doc._id + 1 }), 6],
      [(doc) => ({ ...doc, m: doc._id + 2 }), 5],
    ]) {
      await own.restart({ indexes: ['m'], upgrades: { 1: upgrade } })
      expect(idsOf(await own.items.find({ m: 7 }))).toEqual([found])
      await own.db.saveSnapshot()
    }
  })

  test('does not use the index of an upgrade that has the same text and another result, but does if it agrees', async () => {
    const own = await filled(2000, {}, {})
    for (const [offset, isBuilt] of [
      [1, true],
      [2, true],
      [2, false],
    ]) {
      await own.restart({ indexes: ['m'], upgrades: { 1: (doc) => ({ ...doc, m: doc._id + offset }) } })
      expect(idsOf(await own.items.find({ m: 1500 }))).toEqual([1500 - offset])
      expect(own.progress.length > 0).toBe(isBuilt)
    }
  })

  test('does not trust pages past the log', async () => {
    const own = await filled(200)
    const { root } = own.db.address
    const { end } = await own.storage.summary(root)
    const records = await own.storage.read(root, { after: 0, upTo: end, reverse: false, maxBytes: Infinity })
    const shorter = new MemoryStorage()
    await shorter.create(root, await own.storage.manifest(root))
    await own.peer.stop()
    const commit = { after: 0, records: records.slice(0, -1), index: [], fsync: false }
    await shorter.append(root, commit)
    Object.assign(shorter.pagesIn(root), own.pages)
    const peer = await startPeer({ storage: shorter, identity: own.peer.identity })
    expect(await (await (await Database.init('shop', peer)).initCollection('items')).count()).toBe(100)
  })

  test('uses a snapshot where the storage has no pages', async () => {
    const inner = new MemoryStorage()
    const methods = ['create', 'manifest', 'list', 'summary', 'append', 'read', 'find', 'drop', 'close']
    const storage = {
      cache: inner.cache,
      ...Object.fromEntries(methods.map((name) => [name, inner[name].bind(inner)])),
    }
    const own = await filled(500, { storage })
    await own.db.saveSnapshot()
    await own.restart()
    expect(idsOf(await own.items.find({ name: 'name 77' }))).toEqual([77])
    expect(own.counts.records).toBe(0)
    expect(await verify(own.peer)).toMatchObject([{ snapshot: 'matches' }])
  })
})

describe('subscribe', () => {
  test.each([
    [undefined, 1],
    [false, 0],
  ])(
    'on pages that answer late, with preload: %s, has called back %i times when it returns',
    async (preload, calls) => {
      const own = await filled(1000, { isSynchronous: false })
      await own.restart(INDEXED, { preload })
      const lists = watch(own.items, { n: 3 }, { sort: { name: -1 }, limit: 2 })
      expect(lists.length).toBe(calls)
      await own.items.insertOne({ _id: -1, n: 3, name: 'z' })
      await until(() => String(idsOf(lists.at(-1) ?? [])) === '-1,993')
    },
  )
})

describe('pages that are lost', () => {
  const HARMS = {
    'a flipped root': (pages) => Object.assign(pages, { root: pages.root.map((byte, at) => byte ^ Number(at === 30)) }),
    'all runs': (pages) => pages.runs.clear(),
    'the first page of each run': (pages) =>
      [...pages.runs.values()].map((run) => run.splice(0, 1, run[0].toReversed())),
  }
  test.each(Object.keys(HARMS))('%s: the database is rebuilt once, with progress', async (harm) => {
    const own = await filled(3000)
    await own.peer.stop()
    HARMS[harm](own.pages)
    await own.restart()
    const changes = record(own.db.events, 'change')
    expect(await own.items.find()).toEqual(docsOf(3000))
    expect(idsOf(await own.items.find({ name: 'name 0' }))).toEqual([0])
    expect(await own.items.count({ n: 0 })).toBe(300)
    expect(own.errors.map(([{ code }]) => code)).toEqual(['DAMAGED'])
    expect(own.progress.find(({ index, done, total }) => !index && done === total)).toBeDefined()
    expect(changes).toEqual([])
    await own.restart()
    expect(await own.items.count({ n: 0 })).toBe(300)
    expect([own.errors, own.progress]).toEqual([[], []])
  })

  test('verify finds them, and repairs', async () => {
    const own = await filled(1000)
    await own.db.saveSnapshot()
    expect(await verify(own.peer)).toMatchObject([{ snapshot: 'matches', problems: [] }])
    HARMS['the first page of each run'](own.pages)
    expect(await verify(own.peer)).toMatchObject([{ snapshot: 'damaged' }])
    expect(await verify(own.peer, { repair: true })).toMatchObject([{ problems: [] }])
    expect(await own.items.find()).toEqual(docsOf(1000))
  })

  test('a read that fails once is only tried again', async () => {
    const own = await filled(1000)
    await own.restart()
    let left = 1
    own.faults.read = () => left-- > 0
    expect((await own.items.findById(5)).name).toBe('name 5')
    expect([own.errors, own.progress]).toEqual([[], []])
  })

  test('pages that can never be read back are given up', async () => {
    useLimits()
    const own = await (await device()).restart()
    own.faults.read = () => true
    await own.fill(1000)
    expect(await own.items.find()).toEqual(docsOf(1000))
    expect(own.errors.length).toBeLessThan(6)
  })

  test.each(['write', 'swapRoot'])(
    'a failure to %s is reported once, loses nothing, and is made up for',
    async (call) => {
      useLimits({ ...TINY, flushBytes: 20_000 })
      const own = await filled(200)
      await own.db.saveSnapshot()
      own.faults[call] = () => true
      await own.items.insert(docsOf(800, 200))
      expect((await failure(own.db.saveSnapshot())).code).toBe('STORAGE_FAILED')
      expect(await own.items.count({ n: 1 })).toBe(100)
      expect(own.errors.map(([{ code }]) => code)).toEqual(['STORAGE_FAILED'])
      own.faults[call] = undefined
      await own.restart()
      expect(await own.items.find()).toEqual(docsOf(1000))
      expect(own.counts.records).toBe(0)
    },
  )
})

test('a revocation reads only the void entries, and the pages of their documents', async () => {
  const own = await filled(5000)
  const other = await startPeer()
  await own.db.access.grant('write', other.identity.id)
  const third = await startPeer()
  const url = await connectDirectly(own.peer, other)
  await third.connect(url)
  await own.db.access.grant('admin', third.identity.id)
  const [writer, admin] = await Promise.all([other, third].map((peer) => Database.open(own.db.id, peer)))
  await converged(own.db, writer, admin)
  await third.hangUp(url)
  const theirs = await writer.initCollection('items')
  await theirs.updateOne({ _id: 7 }, { name: 'void' })
  await theirs.deleteOne({ _id: 8 })
  await converged(own.db, writer)
  await other.stop()
  await own.db.saveSnapshot()
  await admin.access.revoke('write', other.identity.id)
  await own.restart()
  const changes = record(own.db.events, 'change')
  await connectDirectly(own.peer, third)
  await converged(own.db, admin)
  expect(changes.flatMap(([, list]) => list).map(({ type, doc }) => [type, doc.name])).toEqual([
    ['update', 'name 7'],
    ['insert', 'name 8'],
  ])
  expect(await own.items.count({ name: { $in: ['void', 'name 7', 'name 8'] } })).toBe(2)
  expect(own.counts.read).toBeLessThan(60)
  expect(own.progress).toEqual([])
})

test('a view of the past goes to pages of its own, which go when it is closed', async () => {
  useLimits({ flushBytes: 20_000 })
  const own = await filled(1000)
  const head = await own.db.getHeadHash()
  await own.items.clear()
  await own.db.saveSnapshot()
  const before = new Set(own.pages.runs.keys())
  const past = await own.db.at(head)
  const added = [...own.pages.runs.keys()].filter((id) => !before.has(id))
  expect(added.length).toBeGreaterThan(0)
  await own.db.saveSnapshot()
  expect(await past.collection('items').explain({ n: 3 })).toMatchObject({ index: 'n', returned: 100 })
  await past.close()
  await own.db.saveSnapshot()
  expect(added.filter((id) => own.pages.runs.has(id))).toEqual([])
  expect(own.errors).toEqual([])
})

describe('encrypted fields', () => {
  const plugins = (byte) => ({
    plugins: [createEncryptionPlugin({ key: new Uint8Array(32).fill(byte) })],
    preload: false,
  })
  const SECRET = { ...INDEXED, encrypted: ['name'] }

  test('are not in the pages of a public store, although they are indexed', async () => {
    const own = await filled(1000, {}, SECRET, plugins(1))
    await own.db.saveSnapshot()
    await own.restart(SECRET, plugins(1))
    expect(own.progress.every(({ index }) => index === 'name')).toBe(true)
    expect(await own.items.explain({ name: 'name 5' })).toMatchObject({ index: 'name', returned: 1 })
    await own.db.saveSnapshot()
    expect(Buffer.concat([own.pages.root, ...[...own.pages.runs.values()].flat()]).includes('name 5')).toBe(false)
  })

  test('refuse a wrong secret although the documents must be waited for', async () => {
    const own = await filled(1000, { isSynchronous: false }, SECRET, plugins(1))
    await own.db.saveSnapshot()
    expect((await failure(own.restart(SECRET, plugins(2)))).code).toBe('WRONG_PASSWORD')
    await own.db.close()
    const db = await Database.init('shop', own.peer, plugins(2))
    const writing = db.transaction((tx) => tx.collection('items').insertOne({ name: 'new' }))
    expect((await failure(writing)).code).toBe('WRONG_PASSWORD')
  })
})

test('a root or a snapshot with any content is read, or refused with a clear error', async () => {
  const random = randomForTest()
  const own = await filled(200)
  await own.items.updateOne({ _id: 1 }, { n: 5 })
  await own.db.saveSnapshot()
  const { view } = own.db
  const root = encodeRoot({ ...view.built, retired: new Map([['a', 1]]) })
  const small = await (await device()).restart()
  await small.items.insert(docsOf(3))
  await small.items.updateOne({ _id: 1 }, { n: 5 })
  for (const [bytes, decode] of [
    [root, (changed) => decodeRoot(changed, { runOf: (info) => ({ info }) })],
    [small.db.view.save(), readDump],
  ]) {
    for (let round = 0; round < 1500; round++) {
      try {
        decode(mutate(random, bytes))
      } catch (error) {
        expect(['MALFORMED', 'UNSUPPORTED'], error.stack).toContain(error.code)
      }
    }
  }
})

test.each([
  [{ cacheBytes: -1 }, /cacheBytes/],
  [{ preload: 'no' }, /preload/],
  [{ onBuildProgress: 1 }, /onBuildProgress/],
])('refuses %j', async (options, message) => {
  expect((await failure(Database.init('shop', await startPeer(), options))).message).toMatch(message)
})
