import { expect, test } from 'vitest'
import { idsOf, startDatabase, twoDevices, watch } from '../support/databases.js'
import { FaultyStorage } from '../support/storage/faulty-storage.js'
import { failure, record, times } from '../support/world.js'

test('a transaction across collections is one entry, and no peer sees a part of it', async () => {
  const { dbs, second, sync } = await twoDevices({ docs: [{ _id: 'stock', n: 5000 }] })
  const orders = await dbs[1].initCollection('orders')
  const totals = []
  const total = () =>
    Promise.all([second.findById('stock'), orders.count()]).then(([{ n }, count]) => totals.push(n + count))
  second.subscribe({}, total)
  orders.subscribe({}, total)
  const writes = record(dbs[0].events, 'write')
  const result = await dbs[0].transaction(async (tx) => {
    await tx.collection('items').updateOne({ _id: 'stock' }, { $inc: { n: -3000 } })
    // Large enough to be staged over several entries of the log.
    await tx.collection('orders').insert(times(3000, () => ({ note: 'x'.repeat(500) })))
    return tx.collection('orders').count()
  })
  await sync()
  expect(result).toBe(3000)
  expect(writes).toHaveLength(1)
  expect(await orders.count()).toBe(3000)
  expect(totals).toEqual([5000, 5000, 5000, 5000])
})

test('it sees its own writes, which nobody else does, and a throw undoes them', async () => {
  const db = await startDatabase()
  const items = await db.initCollection('items', { unique: ['name'] })
  await items.insert([
    { _id: 1, name: 'a' },
    { _id: 2, name: 'b' },
  ])
  const [head, lists, reason] = [await db.getHeadHash(), watch(items, {}), new Error('No')]
  const work = async (tx) => {
    const own = tx.collection(items)
    await own.deleteOne({ name: 'a' })
    await own.insertOne({ _id: 3, name: 'a' })
    expect(
      (
        await failure(
          own.insert([
            { _id: 4, name: 'c' },
            { _id: 5, name: 'b' },
          ]),
        )
      ).code,
    ).toBe('DUPLICATE_KEY')
    expect(idsOf(await own.find())).toEqual([2, 3])
    expect(idsOf(await items.find())).toEqual([1, 2])
    await tx.dropCollection('items')
    throw reason
  }
  expect(await failure(db.transaction(work))).toBe(reason)
  expect(await db.getHeadHash()).toEqual(head)
  expect(lists).toHaveLength(1)
})

test('a document that it deletes and inserts again moves to the end', async () => {
  const { dbs, second, sync } = await twoDevices({ docs: [{ _id: 1, old: true }, { _id: 2 }] })
  await dbs[0].transaction(async (tx) => {
    const items = tx.collection('items')
    await items.findByIdAndDelete(1)
    await items.insert([{ _id: 3 }, { _id: 1 }])
    await items.findByIdAndUpdate(3, { n: 1 })
  })
  await sync()
  expect(await second.find()).toEqual([{ _id: 2 }, { _id: 3, n: 1 }, { _id: 1 }])
})

test('transactions that read and then write do not lose updates', async () => {
  const db = await startDatabase()
  const items = await db.initCollection('items')
  await items.insertOne({ _id: 1, n: 0 })
  const raise = async (tx) => {
    const { n } = await tx.collection('items').findById(1)
    await tx.collection('items').findByIdAndUpdate(1, { n: n + 1 })
  }
  await Promise.all(times(40, (index) => (index % 2 ? db.transaction(raise) : items.updateOne({}, { $inc: { n: 1 } }))))
  expect((await items.findById(1)).n).toBe(40)
})

test('a call that it did not await still belongs to it', async () => {
  const db = await startDatabase()
  let kept
  await db.transaction((tx) => {
    kept = tx.collection('items')
    void kept.insertOne({ _id: 1 })
  })
  expect((await failure(kept.insertOne({ _id: 2 }))).message).toMatch('transaction is over')
  const careless = (tx) => {
    for (const _id of [3, 1])
      tx.collection('items')
        .insertOne({ _id })
        .catch(() => {})
  }
  expect((await failure(db.transaction(careless))).code).toBe('DUPLICATE_KEY')
  expect(await (await db.openCollection('items')).find()).toEqual([{ _id: 1 }])
})

test('one that waits for a write outside it gives up, and says why', async () => {
  const db = await startDatabase()
  const items = await db.initCollection('items')
  const work = async (tx) => {
    await tx.collection('items').insertOne({ _id: 'inside' })
    await items.insertOne({ _id: 'outside' })
  }
  expect(await failure(db.transaction(work, { timeout: 20 }))).toMatchObject({
    code: 'TIMEOUT',
    message: expect.stringContaining('through `tx`'),
  })
  await items.insertOne({ _id: 'next' })
  expect(idsOf(await items.find())).toEqual(['outside', 'next'])
})

test('a close ends one that is under way, and lets the writes behind it finish', async () => {
  const db = await startDatabase()
  const items = await db.initCollection('items')
  let closed
  let behind
  const stuck = async (tx) => {
    await tx.collection('items').insertOne({ _id: 'inside' })
    behind = items.insertOne({ _id: 'behind' })
    closed = db.close()
    await new Promise(() => {})
  }
  expect((await failure(db.transaction(stuck, { timeout: Infinity }))).code).toBe('CLOSED')
  await Promise.all([closed, behind])
  expect(idsOf(await items.find())).toEqual(['behind'])
})

test('when storage fails, every write that built on the failed one fails too', async () => {
  const storage = new FaultyStorage()
  const db = await startDatabase({}, { storage })
  const items = await db.initCollection('items')
  const lists = watch(items, {})
  storage.full = true
  const writes = [
    items.insertOne({ _id: 1 }),
    items.updateOne({}, { n: 1 }),
    db.transaction((tx) => tx.collection('items').insertOne({ _id: 2 })),
  ]
  for (const error of await Promise.all(writes.map(failure))) expect(error.code).toBe('STORAGE_FAILED')
  storage.full = false
  await items.insertOne({ _id: 1 })
  expect([...lists]).toEqual([[], [{ _id: 1 }]])
})

test('working through a queue does not pass over all that is done for each document', async () => {
  const db = await startDatabase()
  const jobs = await db.initCollection('jobs', { indexes: ['state'], unique: ['n'] })
  await jobs.insert(times(1000, (n) => ({ n, state: 'new' })))
  const last = await db.transaction(async (tx) => {
    const queue = tx.collection(jobs)
    for (let done = 0; done < 999; done++) await queue.updateOne({ state: 'new' }, { state: 'done' })
    expect((await failure(queue.updateOne({ n: 999 }, { n: 0 }))).code).toBe('DUPLICATE_KEY')
    expect(await queue.count()).toBe(1000)
    return queue.explain({ state: 'new' }, { limit: 1 })
  })
  expect(last).toMatchObject({ index: 'state', examined: 1, returned: 1 })
  expect(await jobs.distinct('n', { state: 'new' })).toEqual([999])
})
