import { describe, expect, test } from 'vitest'
import { BulkWriteError } from '../../../src/database/index.ts'
import { idsOf, startCollection, startDatabase, twoDevices } from '../../support/databases.js'
import { failure, times } from '../../support/world.js'

const START = [
  { _id: 1, n: 1 },
  { _id: 2, n: 2 },
  { _id: 3, n: 3 },
]
const insertOne = (_id) => ({ insertOne: { document: { _id } } })

describe('bulkWrite', () => {
  test.each([true, false])('counts what each kind of operation does, with ordered: %s', async (ordered) => {
    const users = await startCollection(START)
    const operations = [
      insertOne(4),
      { updateMany: { filter: { n: { $gte: 2 } }, update: { $set: { n: 3 } } } },
      { updateOne: { filter: { _id: 5 }, update: [{ $set: { n: '$$five' } }], upsert: true } },
      { replaceOne: { filter: { n: 3 }, replacement: { m: 1 }, sort: { _id: -1 } } },
      { deleteOne: { filter: {} } },
      { deleteMany: { filter: { _id: { $in: [4, 9] } } } },
    ]
    expect(await users.bulkWrite(operations, { ordered, let: { five: 5 } })).toEqual({
      insertedCount: 1,
      matchedCount: 3,
      modifiedCount: 2,
      deletedCount: 2,
      upsertedCount: 1,
      insertedIds: { 0: 4 },
      upsertedIds: { 2: 5 },
    })
    expect(await users.find()).toEqual([
      { _id: 2, n: 3 },
      { _id: 3, m: 1 },
      { _id: 5, n: 5 },
    ])
  })

  test('in order, a failure writes nothing', async () => {
    const users = await startCollection(START)
    const error = await failure(users.bulkWrite([4, 1, 5].map(insertOne)))
    expect(error).toBeInstanceOf(BulkWriteError)
    expect(error).toMatchObject({ code: 'DUPLICATE_KEY', writeErrors: [{ index: 1 }], result: { insertedCount: 0 } })
    expect(error.message).toContain('operations[1] failed')
    expect(await users.find()).toEqual(START)
  })

  test.each([
    (users) => users.bulkWrite([4, 1, 5, 5].map(insertOne), { ordered: false }),
    (users) =>
      users.insertMany(
        [4, 1, 5, 5].map((_id) => ({ _id })),
        { ordered: false },
      ),
  ])('out of order, the others are written (%#)', async (write) => {
    const users = await startCollection(START)
    expect(await failure(write(users))).toMatchObject({
      code: 'DUPLICATE_KEY',
      writeErrors: [{ index: 1 }, { index: 3 }],
      result: { insertedCount: 2, insertedIds: { 0: 4, 2: 5 } },
    })
    expect(idsOf(await users.find())).toEqual([1, 2, 3, 4, 5])
  })

  test('insertMany out of order gives the documents', async () => {
    expect(await (await startCollection()).insertMany(START, { ordered: false, pick: ['n'] })).toEqual([
      { n: 1 },
      { n: 2 },
      { n: 3 },
    ])
  })

  test.each([
    [null],
    [{}],
    [{ insert: {} }],
    [{ ...insertOne(8), deleteOne: {} }],
    [{ deleteMany: { filter: {}, limit: 1 } }],
  ])('the operation %j is refused before any is written', async (operation) => {
    const users = await startCollection(START)
    expect((await failure(users.bulkWrite([insertOne(4), operation], { ordered: false }))).code).toBe(
      'INVALID_ARGUMENT',
    )
    expect(await users.find()).toEqual(START)
  })

  test('is undone with the transaction that it is in', async () => {
    const db = await startDatabase()
    await failure(
      db.transaction(async (tx) => {
        await tx.collection('users').bulkWrite([insertOne(1)])
        throw new Error(`${await tx.collection('users').countDocuments()} so far`)
      }),
    ).then(({ message }) => expect(message).toBe('1 so far'))
    expect(await (await db.initCollection('users')).estimatedDocumentCount()).toBe(0)
  })
})

test('findOneAndReplace can give the document as it was', async () => {
  const users = await startCollection(START)
  expect(await users.findOneAndReplace({ n: 2 }, { m: 1 }, { returnDocument: 'before' })).toEqual(START[1])
  expect(await users.countDocuments({ m: 1 })).toBe(1)
})

test('an update that is a pipeline logs only what it changes, so it merges', async () => {
  const { first, second, sync } = await twoDevices({ docs: [{ _id: 1, a: { x: 1, y: 1 }, b: 2, old: true }] })
  await second.updateOne({}, { $set: { 'a.y': 7, c: 1 } })
  await first.updateOne({}, [{ $set: { 'a.x': { $add: ['$a.x', '$b'] } } }, { $project: { _id: 0, a: 1, b: 1 } }])
  await sync()
  expect(await second.find()).toEqual([{ _id: 1, a: { x: 3, y: 7 }, b: 2, c: 1 }])
})

test.each([
  [500, 400],
  [1, 140_000],
])('$[] updates %i arrays of %i items, on every device', async (count, length) => {
  const { first, second, sync } = await twoDevices({
    docs: times(count, (_id) => ({ _id, list: Array(length).fill(1) })),
  })
  await first.updateMany({}, { $inc: { 'list.$[]': 1 } })
  await sync()
  expect([await second.count(), await second.distinct('list')]).toEqual([count, [2]])
})
