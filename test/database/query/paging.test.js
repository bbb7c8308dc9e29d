import { describe, expect, test } from 'vitest'
import { Database } from '../../../src/database/index.ts'
import { Matcher } from '../../../src/database/query/filter.ts'
import { encodePageCursor, queryAfter } from '../../../src/database/query/page-cursor.ts'
import { Order, parseSort } from '../../../src/database/query/sort.ts'
import { allPages, gather, idsOf, startCollection, startDatabase } from '../../support/databases.js'
import { pagedStorage, useLimits } from '../../support/page-stores.js'
import { mutate, randomForTest } from '../../support/seed.js'
import { failure, startPeer, times } from '../../support/world.js'

const docsOf = (count) => times(count, (_id) => ({ _id, a: _id % 3, b: _id % 7 }))
const INDEXED = { indexes: ['a', ['a', 'b']] }

describe('page', () => {
  test('gives 100 by default, and no empty page at the end', async () => {
    const pages = await allPages(await startCollection(docsOf(200)), {}, {})
    expect(pages.map(({ length }) => length)).toEqual([100, 100])
    expect(await (await startCollection()).page()).toEqual({ docs: [], next: null })
  })

  test.each([[{}], [{ a: -1 }], [{ a: 1, b: -1 }], [{ a: -1, b: 1 }]])(
    'by %j, a deep one reads no more than the first',
    async (sort) => {
      const users = await startCollection(docsOf(2000), INDEXED)
      const reads = [0]
      const counted = () => ++reads[reads.length - 1]
      await allPages(users, counted, { sort, limit: 10 }, () => reads.push(0))
      expect(Math.max(...reads)).toBeLessThanOrEqual(12)
    },
  )

  test.each([[{}], [INDEXED]])('with %j, writes between pages make it skip and repeat nothing', async (options) => {
    const random = randomForTest()
    const users = await startCollection(docsOf(300), options)
    const deleted = new Set()
    const pages = await allPages(users, {}, { sort: { a: -1 }, limit: 7 }, async () => {
      deleted.add((await users.deleteOne({ _id: random.below(300) }))?._id)
      await users.insertOne({ a: random.below(3) })
      await users.updateOne({ _id: random.below(300) }, { $inc: { b: 1 } })
    })
    const ids = idsOf(pages.flat())
    expect(new Set(ids).size).toBe(ids.length)
    expect(times(300, (id) => id).filter((id) => !ids.includes(id) && !deleted.has(id))).toEqual([])
  })

  test('a cursor holds any value', async () => {
    const values = [[], null, Number.NaN, -0, 2n ** 70n, 'a\0', { b: [1] }, Uint8Array.of(1), true, new Date(5)]
    const users = await startCollection(
      values.map((a, _id) => ({ _id, a })),
      INDEXED,
    )
    expect(idsOf((await allPages(users, {}, { sort: { a: 1 }, limit: 1 })).flat())).toEqual([...values.keys()])
  })

  test('a cursor for another order is refused, and so is skip', async () => {
    const users = await startCollection(docsOf(5))
    const { next } = await users.page({}, { sort: { a: 1 }, limit: 1 })
    for (const options of [{ sort: { a: -1 }, after: next }, { after: next }, { after: 5 }, { after: '' }, { skip: 1 }])
      expect((await failure(users.page({}, options))).code).toBe('INVALID_ARGUMENT')
  })

  test('a mutated cursor is refused', () => {
    const random = randomForTest()
    const query = { matcher: new Matcher({}), order: new Order(parseSort({ a: 1, b: -1 })), skip: 0, limit: 1 }
    const position = { keys: ['text', { in: [1] }], place: 'p'.repeat(32) }
    const cursor = encodePageCursor(query, query.order, position)
    expect(queryAfter(query, cursor).after).toEqual(position)
    const mutated = times(2000, () =>
      Buffer.from(mutate(random, Buffer.from(cursor, 'base64url'))).toString('base64url'),
    )
    const forged = [{ keys: [1] }, { place: 'p' }].map((part) =>
      encodePageCursor(query, query.order, { ...position, ...part }),
    )
    for (const other of [...mutated, ...forged].filter((text) => text !== cursor))
      expect(() => queryAfter(query, other), other).toThrow('after must be')
  })
})

describe('iterate', () => {
  test.each([[{}], [{ a: -1 }], [{ b: 1 }]])(
    'by %j shows the documents as they were, while all of them change',
    async (sort) => {
      useLimits()
      const peer = await startPeer({ storage: pagedStorage({ pageBytes: 300, isSynchronous: false }) })
      const users = await (await Database.init('shop', peer, { preload: false })).initCollection('users', INDEXED)
      await users.insert(docsOf(150))
      const [before, seen] = [await users.find({}, null, { sort }), []]
      for await (const doc of users.iterate({}, { sort })) {
        seen.push(doc)
        await users.updateOne({ _id: 149 - doc._id }, { $inc: { a: 5, b: 9 } })
        if (doc._id % 10 === 0) await users.insertOne({ a: 1 })
      }
      expect(seen).toEqual(before)
    },
  )

  test('reads ahead only a little, and tests each document at most twice if no index has the order', async () => {
    const users = await startCollection(docsOf(5000), INDEXED)
    let reads = 0
    const counted = () => ++reads
    for await (const _ of users.iterate(counted, { sort: { a: 1 } })) break
    expect(reads).toBe(16)
    reads = 0
    expect(await gather(users.iterate(counted, { sort: { b: 1 }, pick: ['b'] }))).toHaveLength(5000)
    expect(reads).toBe(10_000)
  })

  test('runs the hooks of a query', async () => {
    const hooks = {
      onBeforeQuery: (_, filter) => ({ ...filter, a: 1 }),
      onAfterQuery: (_, __, docs) => docs.map(({ _id }) => ({ _id })),
    }
    const users = await (await startDatabase({ plugins: [{ id: 'mine', ...hooks }] })).initCollection('users')
    await users.insert(docsOf(5))
    expect(await gather(users.iterate())).toEqual([{ _id: 1 }, { _id: 4 }])
    expect((await users.page()).docs).toEqual([{ _id: 1 }, { _id: 4 }])
  })

  test('is not part of a transaction', async () => {
    const db = await startDatabase()
    expect((await failure(db.transaction((tx) => gather(tx.collection('users').iterate())))).code).toBe('UNSUPPORTED')
  })
})
