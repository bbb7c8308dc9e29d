// What happens to pages between the steps of other work.
import { inspect } from 'node:util'
import { expect, test } from 'vitest'
import { systemRuntime } from '../../../src/base/runtime.ts'
import { Database } from '../../../src/database/index.ts'
import { Identity } from '../../../src/index.ts'
import { expectWhole, openShop } from '../../support/database-devices.js'
import { watch } from '../../support/databases.js'
import { pagedStorage, TINY, useLimits } from '../../support/page-stores.js'
import { randomForTest } from '../../support/seed.js'
import { docsOf, fill, INDEXED, SMALL } from '../../support/shop.js'
import { converged, next, startPeer, times, until } from '../../support/world.js'

const DAY_MS = 86_400_000

async function filled({ runtime, ...pageOptions } = {}, ...options) {
  const storage = pagedStorage({ pageBytes: 1000, ...pageOptions })
  const peerOptions = { storage, runtime, identity: await Identity.create() }
  const shop = await openShop(peerOptions, ...options)
  await fill(shop.items, 500)
  await shop.db.saveSnapshot()
  return { ...shop, peerOptions, pages: peerOptions.storage.pagesIn(shop.db.address.root) }
}

async function join(db, url, role) {
  const peer = await startPeer({ peers: [url] })
  await db.access.grant(role, peer.identity.id)
  const theirs = await Database.open(db.id, peer)
  await converged(db, theirs)
  return { peer, db: theirs, items: await theirs.initCollection('items') }
}

test('pages that are lost together count as one loss, however many indexes they had', async () => {
  const fields = ['a', 'b', 'c', 'd', 'e']
  const { db, items, pages, codes, peer, peerOptions } = await filled({}, { cacheBytes: 0 }, { indexes: [] })
  await items.updateMany({}, Object.fromEntries(fields.map((field) => [field, 1])))
  await db.saveSnapshot()
  const others = new Set(pages.runs.keys())
  for (const field of fields) await items.createIndex(field)
  await db.saveSnapshot()
  for (const id of pages.runs.keys()) if (!others.has(id)) pages.runs.delete(id)
  for (const field of fields) expect(await items.find({ [field]: 1 })).toHaveLength(500)
  await db.saveSnapshot()
  await peer.stop()
  const again = await openShop(peerOptions, {}, { indexes: fields })
  for (const field of fields) expect(await again.items.find({ [field]: 1 })).toHaveLength(500)
  expect([again.codes(), again.progress]).toEqual([[], []])
  expect(codes()).toEqual(['DAMAGED'])
})

test('a database that stays open goes on storing pages, although they are deleted every day', async () => {
  let days = 0
  const runtime = { ...systemRuntime, now: () => Date.now() + days * DAY_MS }
  const { db, items, pages, peer, peerOptions } = await filled({ runtime }, { cacheBytes: 0 })
  for (; days < 6; days++) {
    pages.runs.clear()
    await expectWhole(items, 500)
    await db.saveSnapshot()
    await expectWhole(items, 500)
  }
  await peer.stop()
  const again = await openShop(peerOptions)
  await expectWhole(again.items, 500)
  expect([again.codes(), again.progress]).toEqual([[], []])
})

test('a flush gives up on a storage that keeps its earlier pages but no new one', async () => {
  let [kept, writes] = [undefined, 0]
  const onCall = (name) => {
    if (kept && name === 'write' && ++writes > 500) throw new Error('the flush goes round in a circle')
    if (kept) for (const id of pages.runs.keys()) if (!kept.has(id)) pages.runs.delete(id)
  }
  const { db, items, codes, pages } = await filled({ onCall }, { cacheBytes: 0 })
  await fill(items, 100, 500)
  kept = new Set(pages.runs.keys())
  await expect(db.saveSnapshot()).rejects.toMatchObject({ code: 'STORAGE_FAILED' })
  await expectWhole(items, 600)
  expect(writes).toBeLessThan(100)
  expect(codes()).toContain('DAMAGED')
})

test('a page that the storage fails to read is not reported as damaged', async () => {
  let isFailing = false
  const onCall = (name) => {
    if (isFailing && name === 'read' && codes().length === 0) throw new Error('database or disk is full')
  }
  const { items, codes } = await filled({ onCall }, { cacheBytes: 0 })
  isFailing = true
  await expectWhole(items, 500)
  expect(codes()).toEqual(['STORAGE_FAILED'])
})

test('the report of a lost page holds no key of a private store', async () => {
  const { items, pages, errors } = await filled({}, { cacheBytes: 0, private: true })
  pages.runs.clear()
  await expectWhole(items, 500)
  expect(errors).toHaveLength(1)
  expect(inspect(errors, { depth: 10 })).not.toMatch(/name \d|secret/)
})

test('a write that was half applied when the disk failed, and is then voided, leaves no trace', async () => {
  let [readsLeft, isRebuilding] = [Infinity, false]
  const onCall = (name) => {
    if (name !== 'read' || readsLeft-- > 0) return
    isRebuilding = true
    throw new Error('the disk has failed')
  }
  const { peer, db, items, peerOptions, codes } = await filled({ onCall }, { cacheBytes: 0 })
  const { url } = await peer.listen()
  const [admin, guest] = [await join(db, url, 'admin'), await join(db, url, 'write')]
  await converged(db, admin.db, guest.db)
  await admin.peer.hangUp(url)
  await db.saveSnapshot()
  // The log then has none of its records in memory.
  await db.close()
  await db.load()
  const { storage } = peerOptions
  const read = storage.read.bind(storage)
  storage.read = async (log, range) => {
    if (!isRebuilding) return read(log, range)
    isRebuilding = false
    throw new Error('the disk has failed')
  }
  readsLeft = 50
  await guest.items.updateMany({}, { isVoid: true })
  await until(() => codes().includes('STORAGE_FAILED'))
  await guest.peer.stop()
  await admin.db.access.revoke('write', guest.peer.identity.id)
  await admin.peer.connect(url)
  await until(() => !db.access.get('write').has(guest.peer.identity.id))
  readsLeft = Infinity
  await converged(db, admin.db)
  await admin.peer.hangUp(url)
  await admin.items.updateOne({ _id: 0 }, { early: true })
  for (const late of [1, 2]) await items.updateOne({ _id: 0 }, { late })
  await admin.peer.connect(url)
  await converged(db, admin.db)
  expect(await items.findById(0)).toEqual({ ...docsOf(1)[0], early: true, late: 2 })
})

test('a tab that is flushing while another drops the database leaves no page', async () => {
  useLimits({ flushDelayMs: 2 ** 30 })
  const { db, peerOptions } = await filled()
  const { storage } = peerOptions
  const { pagesOf } = storage
  let [goOn, isHeld] = [undefined, false]
  const held = new Promise((resolve) => {
    goOn = resolve
  })
  // As in IndexedDB, a call after the drop reaches the place that the drop has emptied.
  storage.pagesOf = (log) => ({
    ...pagesOf(log),
    remove: (run) => pagesOf(log).remove(run),
    async write(...args) {
      isHeld = true
      await held
      return pagesOf(log).write(...args)
    },
  })
  const other = await openShop(peerOptions)
  await fill(other.items, 100, 500)
  const [flushing, closed] = [other.db.saveSnapshot().catch(() => {}), next(other.db.events, 'closed')]
  await until(() => isHeld)
  await db.drop()
  goOn()
  await Promise.all([flushing, closed])
  expect([...(storage.pagesIn(db.address.root).runs?.keys() ?? [])]).toEqual([])
})

test('a view of the past can be queried after its database has closed', async () => {
  useLimits(SMALL)
  const { db } = await filled({}, { cacheBytes: 0 })
  const past = await db.at(await db.getHeadHash())
  await db.close()
  expect(await past.collection('items').find({ n: { $gte: 0 } })).toEqual(docsOf(500))
})

test('a closed database says so if a later open has removed the pages that it needs', async () => {
  const { db, items, peer } = await filled({}, { cacheBytes: 0 })
  await db.close()
  const again = await Database.init('shop', peer)
  await (await again.initCollection('items', INDEXED)).clear()
  await again.saveSnapshot()
  await expect(items.find()).rejects.toMatchObject({ code: 'CLOSED', message: expect.stringMatching(/cannot be read/) })
})

test.each([
  ['at once', true],
  ['late', false],
])(
  'events, live queries and the past stay right through any mix of work, on pages that answer %s',
  async (_, isSynchronous) => {
    const random = randomForTest()
    useLimits({ ...TINY, flushDelayMs: 1, mostRebuilds: 1000, retiredRunMs: random.pick([0, 30_000]) })
    let failsIn = Infinity
    const onCall = (name) => {
      if (name === 'read' && failsIn-- === 0) throw new Error('the disk has failed')
    }
    const storage = pagedStorage({ isSynchronous, onCall })
    const { peer, db, items, codes } = await openShop({ storage }, { preload: false })
    const tab = await openShop(
      { storage, identity: peer.identity },
      { preload: random.chance(0.5) },
      { indexes: ['count'] },
    )
    const { url } = await peer.listen()
    // The admin keeps everything in memory, so it is the model.
    const admin = await join(db, url, 'admin')
    let guest = await join(db, url, 'write')
    const [mirror, wrong, pasts] = [new Map(), [], []]
    db.events.on('change', (_, changes) => {
      for (const { type, id, doc } of changes) {
        if (mirror.has(id) === (type === 'insert')) wrong.push([type, id])
        doc ? mirror.set(id, doc) : mirror.delete(id)
      }
    })
    const query = [{ n: { $gt: 2 } }, { sort: { n: -1, _id: 1 }, limit: 4 }]
    const top = watch(items, ...query)
    const write = (collection) => {
      const _id = random.below(40)
      if (random.chance(0.15)) return collection.deleteOne({ _id })
      const $set = { n: random.below(10), name: `name ${random.below(20)}` }
      return collection.updateOne({ _id }, { $set, $inc: { count: 1 } }, { upsert: true })
    }
    const burst = (collection) => Promise.all(times(1 + random.below(15), () => write(collection)))
    const STEPS = {
      fail: () => {
        failsIn = random.below(30)
      },
      lose: () => {
        const { runs } = storage.pagesIn(db.address.root)
        runs.delete(random.pick([...runs.keys()]))
      },
      index: () => items.createIndex(['n', 'count']).then(() => items.dropIndex('n,count')),
      flush: () => db.saveSnapshot(),
      otherTab: () => burst(tab.items).then(() => tab.db.saveSnapshot()),
      async revoke() {
        await admin.peer.hangUp(url)
        await burst(guest.items)
        await converged(db, guest.db)
        await guest.peer.stop()
        await admin.db.access.revoke('write', guest.peer.identity.id)
        await admin.peer.connect(url)
        await converged(db, admin.db)
        guest = await join(db, url, 'write')
      },
    }
    for (let step = 0; step < 15; step++) {
      const chosen = random.shuffle(Object.keys(STEPS)).slice(0, 2)
      await Promise.all([burst(items), burst(admin.items), ...chosen.map((name) => STEPS[name]())])
      await converged(db, admin.db, guest.db, tab.db)
      const all = await admin.items.find()
      expect(await tab.items.find({ count: { $gte: 2 } })).toEqual(all.filter(({ count }) => count >= 2))
      expect(await items.find()).toEqual(all)
      expect(await items.find({ n: { $gte: 5 } })).toEqual(all.filter(({ n }) => n >= 5))
      expect(await items.find({ name: { $gte: '' } })).toEqual(all)
      expect(wrong).toEqual([])
      expect(mirror).toEqual(new Map(all.map((doc) => [doc._id, doc])))
      const highest = await admin.items.find(query[0], null, query[1])
      await expect.poll(() => top.at(-1), { interval: 2, timeout: 20_000 }).toEqual(highest)
      if (random.chance(0.2)) pasts.push([await db.at(await db.getHeadHash()), all])
      for (const [past, docs] of pasts.slice(-2))
        expect(await past.collection('items').find({ n: { $gte: 0 } })).toEqual(docs)
      if (!random.chance(0.2)) continue
      pasts.length = 0
      await db.close()
      await db.load()
    }
    failsIn = Infinity
    expect([...codes(), ...tab.codes()].filter((code) => code !== 'DAMAGED')).toEqual([])
  },
)

test('writes are flushed between the steps of a long merge', async () => {
  useLimits({ ...SMALL, writeStepBytes: 1000, stepsBetweenFlushes: 8 })
  const calls = []
  const onCall = (name, run) => calls.push(name === 'write' ? run : name)
  const { db, items, peer, peerOptions } = await filled({ onCall })
  for (let first = 500; first < 4000; first += 20) await items.insert(docsOf(20, first))
  await db.saveSnapshot()
  const runs = new Set(calls.filter((call) => /\d/.test(call)))
  const swapsDuring = (run) =>
    calls.slice(calls.indexOf(run), calls.lastIndexOf(run)).filter((call) => call === 'swapRoot')
  expect(Math.max(...Array.from(runs, (run) => swapsDuring(run).length))).toBeGreaterThan(5)
  await peer.stop()
  const again = await openShop(peerOptions)
  await expectWhole(again.items, 4000)
  expect([again.errors, again.progress]).toEqual([[], []])
})

test('an upsert that a peer overtakes while it waits updates the document', async () => {
  let [isEntered, gate] = [false, undefined]
  const validate = (value) => {
    isEntered = true
    return gate.then(() => ({ value }))
  }
  const schema = { '~standard': { version: 1, vendor: 'test', validate } }
  const { peer, db, items } = await openShop({}, {}, { schema })
  const other = await join(db, (await peer.listen()).url, 'write')
  gate = until(async () => (await items.count()) === 1)
  const upsert = items.updateOne({ _id: 1 }, { $inc: { count: 1 } }, { upsert: true })
  await until(() => isEntered)
  await other.items.insertOne({ _id: 1, count: 5 })
  await upsert
  expect(await items.find()).toEqual([{ _id: 1, count: 6 }])
})
