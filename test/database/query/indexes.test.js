import { describe, expect, test } from 'vitest'
import { idsOf, startCollection } from '../../support/databases.js'
import { failure, times } from '../../support/world.js'

const numbered = (docs) => docs.map((doc, _id) => ({ _id, ...doc }))

describe('explain', () => {
  const people = times(1000, (n) => ({
    _id: n,
    age: n % 100,
    city: `c${n % 10}`,
    at: { zip: n },
    tags: [`t${n % 50}`, 'all'],
  }))
  const indexes = ['age', ['city', 'age'], 'at.zip', { fields: 'tags', name: 'by tag' }]
  test.each([
    [{ _id: 5 }, {}, '_id', 1],
    [{ _id: { $in: [5, 6, -1] } }, {}, '_id', 2],
    [{ age: 5 }, {}, 'age', 10],
    [{ age: { $in: [5, 7] } }, {}, 'age', 20],
    [{ age: { $gte: 5, $lt: 8 } }, {}, 'age', 30],
    [{ city: 'c5', age: { $gt: 80 } }, {}, 'city,age', 20],
    [{ 'at.zip': { $lt: 3 } }, {}, 'at.zip', 3],
    [{ tags: 't7' }, {}, 'by tag', 20],
    [{ tags: 'all' }, { limit: 2 }, 'by tag', 2],
    [{}, { sort: { age: -1 }, skip: 5, limit: 10 }, 'age', 10],
    [{ age: { $lt: 90 } }, { sort: { age: -1 }, skip: 800, limit: 10 }, 'age', 10],
    [{}, { sort: { city: 1 }, skip: 850, limit: 10 }, 'city,age', 100],
    [{}, { skip: 900, limit: 3 }, null, 3],
    [{ $or: [{ age: 5 }, { 'at.zip': { $lt: 7 } }] }, {}, 'age or at.zip', 17],
    [{ $or: [{ _id: 5 }, { $or: [{ age: 6 }, { age: 7 }] }] }, {}, '_id or age', 21],
    [{ city: 'c5', $or: [{ age: 5 }, { age: { $gt: 90 } }] }, {}, expect.any(String), 20],
    [{ $or: [{ age: 5 }, { tags: 'all' }] }, { limit: 2 }, 'age or by tag', 4],
    [{ $or: [{ age: 5 }, { other: 1 }] }, {}, null, 1000],
    [{ city: 'c5' }, { sort: { age: -1 }, limit: 3 }, 'city,age', 3],
    [{}, { sort: { city: 1, age: -1 }, limit: 3 }, 'city,age', 3],
    [{ 'at.zip': { $lt: 5 } }, { sort: { age: 1 }, limit: 3 }, 'at.zip', 5],
    [{ other: 1 }, {}, null, 1000],
    [{}, { limit: 3 }, null, 3],
  ])('%j with %j uses %s', async (filter, options, index, examined) => {
    const users = await startCollection(people, { indexes })
    expect(await users.explain(filter, options)).toMatchObject({ index, examined })
  })

  test('follows createIndex and dropIndex', async () => {
    const users = await startCollection(people)
    const name = await users.createIndex({ city: 1, age: -1 })
    expect(await users.indexes()).toEqual([
      { name, fields: ['city', 'age'], unique: false, sparse: false, nocase: false },
    ])
    expect((await users.explain({ city: 'c1' })).index).toBe(name)
    await users.dropIndex(name)
    expect((await users.explain({ city: 'c1' })).index).toBe(null)
    expect((await failure(users.dropIndex(name))).code).toBe('NOT_FOUND')
  })

  test('finds a document whose arrays multiply to too many keys', async () => {
    const wide = times(100, (n) => n)
    const users = await startCollection(
      numbered([
        { a: 1, b: 2 },
        { a: wide, b: wide },
      ]),
      { indexes: [['a', 'b']] },
    )
    expect(idsOf(await users.find({ a: 1, b: 2 }, null, { sort: { b: 1 } }))).toEqual([1, 0])
  })
})

test.each([
  [
    [{ $unwind: '$a' }, { $set: { 'o.x': '$a' } }, { $project: { _id: 0, o: 1 } }],
    [{ o: { x: 1 } }, { o: { x: 2 } }],
  ],
  [[{ $match: { b: 0 } }, { $count: 'n' }], []],
  [
    [
      {
        $project: {
          _id: 0,
          order: [{ $eq: ['$a', 1] }, { $gt: ['$big', 6] }, { $lt: ['$absent', 0] }, { $cmp: ['z', 1] }],
        },
      },
    ],
    [{ order: [false, true, true, 1] }],
  ],
])('as in MongoDB, the pipeline %j gives %j', async (pipeline, results) => {
  const collection = await startCollection([{ a: [1, 2], big: 9n, o: {} }])
  expect(await collection.aggregate(pipeline)).toEqual(results)
})

test('a unique index pairs the fields within one array item by item', async () => {
  const pairs = (...all) => ({ items: all.map(([a, b]) => ({ a, b })) })
  const collection = await startCollection([pairs([1, 1], [2, 2])], { unique: [['items.a', 'items.b']] })
  await collection.insert([pairs([1, 2]), pairs(...times(200, (index) => [index + 10, index]))])
  for (const clash of [pairs([2, 2]), pairs([15, 5])]) {
    expect((await failure(collection.insertOne(clash))).code).toBe('DUPLICATE_KEY')
  }
  expect(await collection.conflicts()).toEqual([])
})
