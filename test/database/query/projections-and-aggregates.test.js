import { describe, expect, test } from 'vitest'
import { startCollection, startDatabase } from '../../support/databases.js'
import { failure } from '../../support/world.js'

const numbered = (docs) => docs.map((doc, _id) => ({ _id, ...doc }))

describe('projections', () => {
  const doc = { _id: 1, a: 1, b: { c: 2, d: 3 }, list: [{ x: 1, y: 2 }, 7, { x: 3 }] }
  test.each([
    [{ a: 1 }, { _id: 1, a: 1 }],
    [['a'], { _id: 1, a: 1 }],
    [{ _id: 1 }, { _id: 1 }],
    [{}, doc],
    [{ a: true, _id: 0 }, { a: 1 }],
    [
      { 'b.c': 1, 'list.x': 1 },
      { _id: 1, b: { c: 2 }, list: [{ x: 1 }, { x: 3 }] },
    ],
    [
      { 'b.c': 0, 'list.x': 0, _id: 0 },
      { a: 1, b: { d: 3 }, list: [{ y: 2 }, 7, {}] },
    ],
    [{ list: { $slice: -1 } }, { ...doc, list: [{ x: 3 }] }],
    [
      { list: { $slice: [1, 1] }, a: 1 },
      { _id: 1, a: 1, list: [7] },
    ],
    [{ list: { $elemMatch: { x: { $gt: 1 } } } }, { _id: 1, list: [{ x: 3 }] }],
  ])('%j', async (projection, shown) => {
    expect(await (await startCollection([doc])).findById(1, projection)).toStrictEqual(shown)
  })

  test('refuse a mix, and options in their place', async () => {
    const users = await startCollection()
    expect((await failure(users.find({}, { a: 1, b: 0 }))).message).toMatch('both keep "a" and leave out "b"')
    expect((await failure(users.find({}, { sort: { a: 1 } }))).message).toMatch('go third')
  })
})

describe('aggregate', () => {
  test('groups, sorts and looks up', async () => {
    const db = await startDatabase()
    const orders = await db.initCollection('orders', { indexes: ['paid'] })
    await (await db.initCollection('users')).insert([
      { _id: 'a', name: 'Ann' },
      { _id: 'b', name: 'Bo' },
    ])
    await orders.insert(
      [
        ['a', 5, true],
        ['b', 20, true],
        ['a', 7, true],
        ['a', 99, false],
      ].map(([user, total, paid]) => ({ user, total, paid })),
    )
    const pipeline = [
      { $match: { paid: true } },
      { $group: { _id: '$user', total: { $sum: '$total' }, mean: { $avg: '$total' }, count: { $sum: 1 } } },
      {
        $lookup: {
          from: 'users',
          let: { id: '$_id' },
          pipeline: [{ $match: { $expr: { $eq: ['$_id', '$$id'] } } }],
          as: 'user',
        },
      },
      { $unwind: '$user' },
      { $match: { total: { $gt: 1 } } },
      { $sort: { total: -1 } },
      { $project: { _id: 0, name: '$user.name', total: 1, mean: 1, count: 1 } },
    ]
    expect(await orders.aggregate(pipeline)).toEqual([
      { name: 'Bo', total: 20, mean: 20, count: 1 },
      { name: 'Ann', total: 12, mean: 6, count: 2 },
    ])
  })

  test('sums bigints, changes no document, and runs no script', async () => {
    const items = await startCollection(
      numbered([
        { n: 2n ** 60n, in: {} },
        { n: 1, in: {} },
      ]),
    )
    expect(await items.aggregate([{ $set: { 'in.x': 1 } }, { $group: { _id: null, n: { $sum: '$n' } } }])).toEqual([
      { _id: null, n: 2n ** 60n + 1n },
    ])
    expect(await items.distinct('in')).toEqual([{}])
    for (const stage of [{ $out: 'x' }, { $merge: 'x' }, { $set: { x: { $function: { body: () => 1, args: [] } } } }]) {
      expect((await failure(items.aggregate([stage]))).code).toBe('UNSUPPORTED')
    }
    expect((await failure(items.aggregate([{ $nothing: 1 }]))).message).toMatch('$nothing')
  })
})
