import { Query } from 'mingo'
import { describe, expect, test } from 'vitest'
import { idsOf, startCollection, startDatabase, twoDevices, watch } from '../support/databases.js'
import { randomForTest } from '../support/seed.js'
import { failure, record, times } from '../support/world.js'

const numbered = (docs) => docs.map((doc, _id) => ({ _id, ...doc }))

describe.each([
  ['without an index', []],
  ['with indexes', ['a', 'a.b', 'a.0']],
])('as in MongoDB, %s', (_, indexes) => {
  const values = [
    undefined,
    null,
    1,
    [],
    [null],
    [1, 2],
    [[1, 2]],
    { b: 1 },
    [{ b: 1 }, { c: 1 }],
    [{ b: [2, 9] }],
    'x',
    Number.NaN,
    2n,
  ]
  const all = [...values.keys()]
  const except = (...ids) => all.filter((id) => !ids.includes(id))
  test.each([
    [{ a: null }, [0, 1, 4]],
    [{ a: { $ne: null } }, except(0, 1, 4)],
    [{ a: { $in: [null, 'x'] } }, [0, 1, 4, 10]],
    [{ a: { $gte: null } }, [0, 1, 4]],
    [{ a: { $exists: false } }, [0]],
    [{ a: { $type: 'null' } }, [1, 4]],
    [{ a: { $ne: 1 } }, except(2, 5)],
    [{ a: { $nin: [1, 2] } }, except(2, 5, 12)],
    [{ a: [1, 2] }, [5, 6]],
    [{ a: [] }, [3]],
    [{ a: { $ne: [1, 2] } }, except(5, 6)],
    [{ a: { $gt: 1 } }, [5, 12]],
    [{ a: { $lt: 2 } }, [2, 5]],
    [{ a: { $gt: 1, $lt: 2 } }, [5]],
    [{ a: { $elemMatch: { $gt: 1, $lt: 2 } } }, []],
    [{ a: { $elemMatch: { b: { $gt: 5 } } } }, [9]],
    [{ a: { $not: { $gt: 1 } } }, except(5, 12)],
    [{ a: Number.NaN }, [11]],
    [{ a: { $all: [2, 1] } }, [5]],
    [{ a: { $all: [1] } }, [2, 5]],
    [{ a: { $all: [] } }, []],
    [{ a: { $all: [{ $elemMatch: { b: 1 } }, { $elemMatch: { c: 1 } }] } }, [8]],
    [{ a: { $size: 1 } }, [4, 6, 9]],
    [{ a: { $type: 'array' } }, [3, 4, 5, 6, 8, 9]],
    [{ a: { $mod: [2, 1] } }, [2, 5]],
    [{ a: { $bitsAllSet: [1] } }, [5]],
    [{ a: /X/gi }, [10]],
    [{ a: { $regex: '^X', $options: 'i' } }, [10]],
    [{ a: { $in: [/x/, 1] } }, [2, 5, 10]],
    [{ a: { b: 1 } }, [7, 8]],
    [{ 'a.b': 1 }, [7, 8]],
    [{ 'a.b': 9 }, [9]],
    [{ 'a.b': null }, [0, 1, 2, 8, 10, 11, 12]],
    [{ 'a.b': { $exists: true } }, [7, 8, 9]],
    [{ 'a.0': 1 }, [5, 6]],
    [{ $not: [{ a: 1 }, { a: null }] }, except(0, 1, 2, 4, 5)],
    [{ $expr: { $gt: [{ $add: ['$_id', 1] }, 12] } }, [12]],
    [{ $and: [({ _id }) => _id > 2, { a: 1 }] }, [5]],
  ])('%o', async (filter, ids) => {
    const items = await startCollection(numbered(values.map((a) => ({ a }))), { indexes })
    expect(idsOf(await items.find(filter))).toEqual(ids)
  })

  test('values sort by type, text by code point, and an array by its first item in that direction', async () => {
    const sorted = [
      [],
      null,
      Number.NaN,
      -1,
      2n,
      2.5,
      'Z',
      'a',
      '\uff5e',
      '😀',
      { a: 1 },
      new Uint8Array(1),
      false,
      true,
      new Date(0),
    ]
    const items = await startCollection(numbered(sorted.map((a) => ({ a }))).reverse(), { indexes })
    expect(idsOf(await items.find({}, null, { sort: { a: 1 } }))).toEqual([...sorted.keys()])
    const lists = await startCollection(numbered([{ a: [1, 9] }, { a: [4, 5] }]), { indexes })
    for (const a of [1, -1]) expect(idsOf(await lists.find({ a: { $gt: 2 } }, null, { sort: { a } }))).toEqual([0, 1])
  })
})

test.each([
  [{ age: { $gtt: 1 } }, '"$gtt"'],
  [{ $xor: [{}] }, '"$xor"'],
  [{ $where: 'true' }, 'scripts are off'],
  [{ $expr: { $function: { body: 'x', args: [] } } }, 'scripts are off'],
  [{ age: undefined }, '"age"'],
  [{ age: { $in: 1 } }, 'must be an array'],
  [{ age: { $regex: '(' } }, '$regex of "age"'],
  [{ $or: [] }, 'one or more'],
  [JSON.parse('{"__proto__.x": 1}'), '__proto__'],
  ['age', 'an object or a function'],
  [times(200, () => 0).reduce((inner) => ({ $and: [inner] }), {}), 'nested more than'],
])('a bad filter %# rejects, also on an empty collection', async (filter, cause) => {
  const users = await startCollection()
  for (const call of [users.find(filter), users.deleteMany(filter)])
    expect((await failure(call)).message).toContain(cause)
  expect(() => users.subscribe(filter, () => {})).toThrow(cause)
})

test('a slip deletes nothing', async () => {
  const users = await startCollection([{ _id: 1 }])
  const slips = [
    users.deleteMany(),
    users.deleteMany(async () => false),
    users.deleteMany({}, { limit: 1 }),
    users.findByIdAndDelete({ $gt: 0 }),
  ]
  for (const slip of slips) expect((await failure(slip)).code).toBe('INVALID_ARGUMENT')
  expect(await users.count()).toBe(1)
})

describe('random queries', () => {
  const sortKey = (value, direction) =>
    Array.isArray(value) ? Math[direction === 1 ? 'min' : 'max'](...value) : (value ?? -1)
  const at = (doc, field) => field.split('.').reduce((value, step) => value?.[step], doc)
  const FIELDS = ['a', 'b', 'tags', 'more', 'in.c']

  function generator(random) {
    const number = () => random.below(6)
    const list = () => times(1 + random.below(3), number)
    const maybe = () => (random.chance(0.15) ? random.pick([undefined, null]) : number())
    const fields = () => ({ a: maybe(), b: number(), tags: list(), more: list(), in: { c: maybe() } })
    const condition = () =>
      random.pick([
        number(),
        number(),
        null,
        { $in: list() },
        { [random.pick(['$gt', '$gte', '$lt', '$lte', '$ne'])]: number() },
        { $gte: number(), $lt: number() + 2 },
        { $nin: list() },
      ])
    const some = (most, make) =>
      Object.fromEntries(
        random
          .shuffle(FIELDS)
          .slice(0, random.below(most + 1))
          .map((field) => [field, make()]),
      )
    const query = () => ({
      filter: random.chance(0.1)
        ? { $or: [some(2, condition), some(2, condition)], ...some(1, condition) }
        : some(3, condition),
      options: {
        sort: some(3, () => random.pick([1, -1])),
        skip: random.pick([0, 0, 1, 7]),
        limit: random.pick([0, 1, 3, 20]),
      },
    })
    const indexes = () => [
      ...FIELDS.filter(() => random.chance(0.4)),
      ...times(4, () => random.shuffle(FIELDS).slice(0, 2 + random.below(2))),
    ]
    return { fields, query, indexes, condition }
  }

  function plainly(docs, { filter, options: { sort, skip, limit } }) {
    const compare = (left, right) =>
      Object.entries(sort).reduce(
        (order, [field, way]) => order || way * (sortKey(at(left, field), way) - sortKey(at(right, field), way)),
        0,
      )
    const query = new Query(filter)
    return docs
      .filter((doc) => query.test(doc))
      .sort(compare)
      .slice(skip, limit ? skip + limit : undefined)
  }

  test('equal a plain filter, sort and slice: indexed or not, one-off, live or in a transaction', async () => {
    const random = randomForTest()
    const make = generator(random)
    const used = { index: 0, sorted: 0 }
    for (let round = 0; round < 12; round++) {
      const { dbs, first, second, sync } = await twoDevices({
        docs: times(80, (_id) => ({ _id, ...make.fields() })),
        collection: (device) => ({ indexes: device === 0 ? make.indexes() : [] }),
      })
      const live = times(30, make.query).flatMap((query) =>
        [first, second].map((items) => ({ query, items, lists: watch(items, query.filter, query.options) })),
      )
      const change = (items) =>
        random.pick([
          () => items.insertOne(make.fields()),
          () => items.updateOne({ _id: random.below(80) }, make.fields()),
          () => items.updateMany({ b: make.condition() }, { $set: { a: random.below(6) } }),
          () => items.deleteMany({ a: random.below(6), b: { $lt: random.below(6) } }),
        ])()
      const check = async (items) => {
        const docs = await items.find()
        for (const query of times(12, make.query)) {
          expect(await items.find(query.filter, null, query.options), JSON.stringify(query)).toEqual(
            plainly(docs, query),
          )
          const { index, sorted } = await items.explain(query.filter, query.options)
          used.index += Number(index !== null)
          used.sorted += Number(index !== null && sorted)
        }
        for (const { query, lists } of live.filter((one) => one.items === items))
          expect(lists.at(-1), JSON.stringify(query)).toEqual(plainly(docs, query))
      }
      for (let step = 0; step < 20; step++) {
        await change(random.pick([first, second]))
        if (random.chance(0.2)) await sync()
        if (random.chance(0.2)) {
          await dbs[0].transaction(async (tx) => {
            for (let count = 0; count < 3; count++) await change(tx.collection('items'))
            await check(tx.collection('items'))
          })
        }
        await check(first)
        await check(second)
      }
      for (const { lists } of live)
        for (let index = 1; index < lists.length; index++) expect(lists[index]).not.toEqual(lists[index - 1])
    }
    expect(used.index).toBeGreaterThan(1000)
    expect(used.sorted).toBeGreaterThan(500)
  })
})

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
    [{}, { sort: { age: -1 }, skip: 5, limit: 10 }, 'age', 15],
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

test('fields named like the members of a prototype are data', async () => {
  const doc = JSON.parse(
    '{"_id":"__proto__","__proto__":{"polluted":1},"constructor":{"name":"x"},"toString":1,"a\\u0000":2}',
  )
  const items = await startCollection([doc, { _id: 'constructor' }], { indexes: ['constructor.name'] })
  expect(idsOf(await items.find({ 'constructor.name': 'x', toString: 1, 'a\0': 2 }))).toEqual(['__proto__'])
  expect(idsOf(await items.find({ constructor: { $exists: false } }))).toEqual(['constructor'])
  await items.updateOne({ _id: 'constructor' }, { $set: { 'constructor.prototype.polluted': 1 }, $inc: { valueOf: 1 } })
  const texts = [
    '[{"$match":{"_id":"__proto__"}},{"$project":{"x":0}},{"$replaceWith":{"$mergeObjects":["$$ROOT",{}]}}]',
  ]
  expect(JSON.stringify(await items.aggregate(JSON.parse(texts[0])))).toBe(JSON.stringify([doc]))
  expect((await failure(items.aggregate([{ $set: { 'constructor.prototype.polluted': 1 } }]))).code).toBe(
    'INVALID_ARGUMENT',
  )
  expect((await failure(items.updateMany({}, JSON.parse('{"$set":{"__proto__.polluted":1}}')))).code).toBe(
    'INVALID_ARGUMENT',
  )
  expect(await items.export({ query: { toString: 1 } })).toBe(JSON.stringify([doc]))
  expect({}.polluted).toBe(undefined)
})

test('nothing that a caller holds can change the collection', async () => {
  const items = await startCollection()
  const [doc, update] = [{ _id: 1, list: [1], at: new Date(1) }, { $push: { list: { n: 2 } } }]
  const writes = [items.insertOne(doc), items.updateOne({ _id: 1 }, update)]
  doc.list.push('changed')
  update.$push.list.n = 'changed'
  const spoil = (found) => found.list.push(found.at.setTime(5))
  ;[
    ...(await Promise.all(writes)),
    ...(await items.find(spoil)),
    ...watch(items, {})[0],
    ...(await items.aggregate([])),
  ].forEach(spoil)
  expect(await items.find()).toEqual([{ _id: 1, list: [1, { n: 2 }], at: new Date(1) }])
})

describe('a live query', () => {
  test('is told of its own matches only, until it ends', async () => {
    const { first, second, sync } = await twoDevices({ docs: [{ _id: 1, n: 1, note: '' }] })
    const lists = watch(first, { n: { $gt: 0 } }, { omit: ['note'] })
    await first.insertOne({ _id: 2, n: 0 })
    await first.updateOne({ _id: 1 }, { note: 'unseen' })
    await second.insertOne({ _id: 3, n: 3 })
    await sync()
    lists.stop()
    await first.clear()
    expect([...lists]).toEqual([
      [{ _id: 1, n: 1 }],
      [
        { _id: 1, n: 1 },
        { _id: 3, n: 3 },
      ],
    ])
  })

  test('tests only the document that changed, and keeps the copies of the others', async () => {
    const items = await startCollection(times(500, (_id) => ({ _id, n: _id })))
    let tested = 0
    const lists = watch(items, () => ++tested, { sort: { n: -1 }, limit: 3 })
    tested = 0
    await items.updateOne({ _id: 7 }, { n: 1000 })
    await items.deleteOne({ _id: 499 })
    expect(lists.map(idsOf)).toEqual([
      [499, 498, 497],
      [7, 499, 498],
      [7, 498, 497],
    ])
    expect(tested).toBe(1)
    expect(lists[2][1]).toBe(lists[0][1])
  })

  test('whose callback or filter throws is reported, and harms no other', async () => {
    const db = await startDatabase()
    const items = await db.initCollection('items')
    const errors = record(db.events, 'error')
    items.subscribe({}, (docs) => docs.length > 0 && docs[0].missing.field)
    const picky = watch(items, (doc) => doc.name.length > 0)
    const lists = watch(items, {})
    await items.insertOne({ _id: 1 })
    await items.updateOne({ _id: 1 }, { name: 'mended' })
    expect(lists.length).toBe(3)
    expect(picky.map(idsOf)).toEqual([[], [1]])
    expect(errors.map(([{ code }]) => code).sort()).toEqual(['INVALID_ARGUMENT', 'LISTENER_FAILED', 'LISTENER_FAILED'])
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
