import { update as mingoUpdate } from 'mingo'
import { expect, test } from 'vitest'
import { startCollection, startDatabase } from '../../support/databases.js'
import { randomForTest } from '../../support/seed.js'
import { collect, failure, times } from '../../support/world.js'

test.each([
  [{}, { $inc: { 'a.b': 2 }, $push: { 'c.d': 1 }, $min: { 'e.f': 3 } }, { a: { b: 2 }, c: { d: [1] }, e: { f: 3 } }],
  [{ a: [1, 1] }, { $addToSet: { a: 2 } }, { a: [1, 1, 2] }],
  [
    { a: [{ x: 1, y: 2 }] },
    { $addToSet: { a: { $each: [{ y: 2, x: 1 }, { x: 1, y: 2 }, 3, 3] } } },
    { a: [{ x: 1, y: 2 }, { y: 2, x: 1 }, 3] },
  ],
  [{ a: [1, 4] }, { $push: { a: { $each: [2, 3], $position: -1 } } }, { a: [1, 2, 3, 4] }],
  [
    { a: [{ n: 1 }, { n: 9 }] },
    { $push: { a: { $each: [{ n: 5 }], $sort: { n: -1 }, $slice: 2 } } },
    { a: [{ n: 9 }, { n: 5 }] },
  ],
  [{ a: [3, 1] }, { $push: { a: { $each: [2], $sort: 1, $slice: -2 } } }, { a: [2, 3] }],
  [{ a: [1] }, { $push: { a: { $each: [2], $slice: -5 } } }, { a: [1, 2] }],
  [{ a: [1, 5, 9, 'x'] }, { $pull: { a: { $gt: 2 } } }, { a: [1, 'x'] }],
  [{ a: [{ n: 1, m: 1 }, { n: 2 }, 1] }, { $pull: { a: { n: 1 } } }, { a: [{ n: 2 }, 1] }],
  [{ a: ['ab', 'c'] }, { $pull: { a: /^a/ } }, { a: ['c'] }],
  [{}, { $pull: { a: 1 }, $pop: { b: 1 }, $unset: { 'c.d': 1 }, $rename: { e: 'f' } }, {}],
  [{ a: [1, 2] }, { $unset: { 'a.0': 1 }, $set: { 'a.3': 4 } }, { a: [null, 2, null, 4] }],
  [{ a: { b: 1 } }, { $rename: { 'a.b': 'c.d' } }, { a: {}, c: { d: 1 } }],
  [
    { a: 'text', b: null, c: [2] },
    { $min: { a: 5, c: [1] }, $max: { b: 0 } },
    { a: 5, b: 0, c: [1] },
  ],
  [{ a: 2n ** 60n }, { $inc: { a: 1 } }, { a: 2n ** 60n + 1n }],
  [{}, { $currentDate: { a: true, b: { $type: 'date' } } }, { a: expect.any(Date), b: expect.any(Date) }],
  [{}, { $setOnInsert: { a: 1 } }, {}],
  [
    { a: 1, b: { c: 1 } },
    { _id: 1, 'b.d': 2, e: undefined },
    { a: 1, b: { c: 1, d: 2 } },
  ],
  [{ a: [1, 2] }, { $mul: { 'a.$[]': 3 } }, { a: [3, 6] }],
])('%o with %o', async (before, update, after) => {
  const items = await startCollection([{ _id: 1, ...before }])
  expect(await items.updateOne({ _id: 1 }, update)).toStrictEqual({ _id: 1, ...after })
  expect(await items.find()).toStrictEqual([{ _id: 1, ...after }])
})

test('positional operators find their items', async () => {
  const items = await startCollection([{ _id: 1, list: [{ n: 1 }, { n: 2 }, { n: 3 }] }])
  await items.updateOne({ 'list.n': 2 }, { $set: { 'list.$.hit': true } })
  const { list } = await items.updateOne(
    {},
    { $inc: { 'list.$[big].n': 10 } },
    { arrayFilters: [{ 'big.n': { $gte: 2 } }] },
  )
  expect(list).toEqual([{ n: 1 }, { n: 12, hit: true }, { n: 13 }])
  expect((await failure(items.updateOne({}, { $set: { 'list.$.n': 0 } }))).message).toMatch('must match one item')
})

test.each([
  [{ $inc: { nothing: 1 } }, 'TYPE_MISMATCH', '"nothing" holds null, not a number'],
  [{ $mul: { text: 2 } }, 'TYPE_MISMATCH', '"text" holds a string'],
  [{ $pop: { text: 1 } }, 'TYPE_MISMATCH', 'not an array'],
  [{ $addToSet: { text: 1 } }, 'TYPE_MISMATCH', 'not an array'],
  [{ $push: { nothing: 1 } }, 'TYPE_MISMATCH', 'not an array'],
  [{ $pull: { text: { $gt: 1 } } }, 'TYPE_MISMATCH', 'not an array'],
  [{ $set: { 'text.a': 1 } }, 'TYPE_MISMATCH', '"text" holds a string, not an object'],
  [{ $set: { 'list.999999999': 1 } }, 'TYPE_MISMATCH', 'past the end'],
  [{ $set: { a: 1 }, $inc: { text: 1 } }, 'TYPE_MISMATCH', '"text"'],
  [{ $set: { a: 1 }, $incr: { b: 1 } }, 'INVALID_ARGUMENT', 'unknown operator, "$incr"'],
  [{ $set: { a: 1 }, b: 1 }, 'INVALID_ARGUMENT', 'plain field'],
  [{ $set: { a: {} }, $inc: { 'a.b': 1 } }, 'INVALID_ARGUMENT', 'twice'],
  [{ $rename: { a: 'a.b' } }, 'INVALID_ARGUMENT', 'twice'],
  [{ $inc: { a: '1' } }, 'INVALID_ARGUMENT', '$inc of "a" must be a finite number'],
  [{ $push: { list: { $each: [1], $slize: 1 } } }, 'INVALID_ARGUMENT', '"$slize"'],
  [{ $set: { _id: 9 } }, 'INVALID_ARGUMENT', 'primary key'],
  [{ $unset: { _id: 1 } }, 'INVALID_ARGUMENT', 'primary key'],
  [{ $set: { a: { b: () => {} } } }, 'INVALID_VALUE', '$set of "a".b is a function'],
  [{ $set: { a: times(101, () => 0).reduce((inner) => [inner], 1) } }, 'TOO_LARGE', '100 levels'],
  ['a', 'INVALID_ARGUMENT', 'must be an object'],
  [[{ $group: { _id: 1 } }], 'INVALID_ARGUMENT', 'cannot have the stage "$group"'],
  [[{ $set: { _id: 9 } }], 'INVALID_ARGUMENT', 'primary key'],
])('%o rejects, and nothing changes or is logged', async (update, code, cause) => {
  const db = await startDatabase()
  const items = await db.initCollection('items')
  const docs = await items.insert([{ _id: 1 }, { _id: 2, nothing: null, text: 'x', list: [] }])
  const before = await db.getHeadHash()
  expect(await failure(items.updateMany({}, update))).toMatchObject({ code, message: expect.stringContaining(cause) })
  expect(await items.find()).toEqual(docs)
  expect(await db.getHeadHash()).toBe(before)
})

test("random updates that fit their fields give mingo's result", async () => {
  const random = randomForTest()
  const number = () => random.below(5)
  const numbers = () => times(random.below(4), number)
  const start = () => ({
    n: number(),
    list: [...new Set(numbers())],
    in: { n: number(), list: [...new Set(numbers())] },
    old: 1,
  })
  const onNumbers = () =>
    random.pick([
      ['$set', number()],
      ['$unset', ''],
      ['$inc', number() - 2],
      ['$mul', number()],
      ['$min', number()],
      ['$max', number()],
    ])
  const onLists = () =>
    random.pick([
      ['$push', number()],
      ['$push', { $each: numbers(), $position: number() - 2 }],
      ['$push', { $each: numbers(), $sort: random.pick([1, -1]), $slice: number() - 2 }],
      ['$addToSet', { $each: numbers() }],
      ['$pull', random.pick([number(), { $gte: number() }, { $in: numbers() }])],
      ['$pullAll', numbers()],
      ['$pop', random.pick([1, -1])],
    ])
  const docs = times(1500, (_id) => ({ _id, ...start() }))
  const items = await startCollection(docs)
  for (const doc of docs) {
    const update = random.chance(0.2) ? { $rename: { old: 'in.renamed' } } : {}
    for (const field of ['n', 'list', 'in.n', 'in.list'].filter(() => random.chance(0.6))) {
      const [operator, operand] = field.endsWith('n') ? onNumbers() : onLists()
      update[operator] = { ...update[operator], [field]: operand }
    }
    const story = JSON.stringify([doc, update])
    const updated = await items.findByIdAndUpdate(doc._id, update)
    mingoUpdate(doc, update)
    expect(updated, story).toEqual(doc)
  }
})

test("an upsert is made of the filter's equalities and the update", async () => {
  const items = await startCollection()
  const filter = { 'at.city': 'Oslo', $and: [{ kind: { $eq: 'a' } }], n: { $gt: 0 } }
  const upsert = () =>
    items.updateOne(filter, { $inc: { n: 1 }, $setOnInsert: { _id: 7, first: true } }, { upsert: true })
  expect(await upsert()).toEqual({ _id: 7, at: { city: 'Oslo' }, kind: 'a', first: true, n: 1 })
  expect((await upsert()).n).toBe(2)
  expect((await failure(items.updateOne({ _id: 7, n: 0 }, { n: 1 }, { upsert: true }))).code).toBe('DUPLICATE_KEY')
  expect(await items.updateOne({ _id: 8 }, { n: 1 }, { upsert: true, returnDocument: 'before' })).toBe(null)
  expect(await items.count()).toBe(2)
})

test('50 simultaneous upserts make one document that totals 50', async () => {
  const items = await startCollection()
  const results = await Promise.all(
    times(50, () => items.updateOne({ name: 'hits' }, { $inc: { n: 1 } }, { upsert: true })),
  )
  expect(results.map(({ n }) => n)).toEqual(times(50, (n) => n + 1))
  expect(await items.find({}, { _id: 0 })).toEqual([{ name: 'hits', n: 50 }])
})

test('replaceOne keeps only the id and the place', async () => {
  const items = await startCollection([{ _id: 1, a: 1 }, { _id: 2 }])
  expect(await items.replaceOne({ a: 1 }, { b: 2 })).toEqual({ _id: 1, b: 2 })
  expect(await items.replaceOne({ _id: 3, a: 1 }, { b: 3 })).toBe(null)
  await items.replaceOne({ _id: 3, a: 1 }, { b: 3 }, { upsert: true })
  expect(await items.find()).toEqual([{ _id: 1, b: 2 }, { _id: 2 }, { _id: 3, b: 3 }])
  for (const doc of [{ _id: 5 }, { $set: { a: 1 } }])
    expect((await failure(items.replaceOne({}, doc))).code).toBe('INVALID_ARGUMENT')
})

test('writes that are not awaited keep their order, and one that fails spoils no other', async () => {
  const db = await startDatabase()
  const items = await db.initCollection('items', { unique: ['name'] })
  const writes = [
    items.insertOne({ _id: 1, name: 'a' }),
    items.insert([
      { _id: 2, name: 'b' },
      { _id: 3, name: 'a' },
    ]),
    items.updateOne({ name: 'a' }, { name: 'b' }),
    items.insertOne({ _id: 2, name: 'a' }),
    items.deleteOne({ _id: 9 }),
  ]
  const closed = db.close()
  const late = items.insertOne({})
  const outcomes = await Promise.allSettled([...writes, late, closed])
  expect(outcomes.map(({ reason }) => reason?.code ?? 'ok')).toEqual([
    'ok',
    'DUPLICATE_KEY',
    'ok',
    'ok',
    'ok',
    'CLOSED',
    'ok',
  ])
  expect(await items.find()).toEqual([
    { _id: 1, name: 'b' },
    { _id: 2, name: 'a' },
  ])
})

test('an update of many is one entry that holds its operations once', async () => {
  const db = await startDatabase()
  const items = await db.initCollection('items')
  await items.insert(times(3, (_id) => ({ _id })))
  await items.updateMany({}, { $inc: { n: 1 } })
  const [{ payload }] = await collect(db.history({ limit: 1 }))
  expect(payload).toEqual({ op: 'WRITE', key: null, value: [[], [], [['items', [0, 1, 2], [['inc', ['n'], 1]]]]] })
})

test('an upsert takes its id from an $in of one', async () => {
  const collection = await startCollection()
  expect(await collection.updateOne({ _id: { $in: [7] } }, { n: 1 }, { upsert: true })).toEqual({ _id: 7, n: 1 })
})

test('the nulls that pad arrays count towards the size of a write', async () => {
  const collection = await startCollection(times(400, () => ({ a: [] })))
  const $set = Object.fromEntries(times(400, (index) => [`a.${index * 256}`, 1]))
  expect((await failure(collection.updateMany({}, { $set }))).code).toBe('TOO_LARGE')
})
