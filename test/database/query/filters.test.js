import { describe, expect, test } from 'vitest'
import { idsOf, startCollection, watch } from '../../support/databases.js'
import { failure, times } from '../../support/world.js'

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
    [{ 'a.0': 1 }, [5]],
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
  const stages = [{ $limit: 1 }, { $project: { _id: 0, 'valueOf.prototype.polluted': '$constructor.name' } }]
  expect(JSON.stringify(await items.aggregate(stages))).toBe('[{"valueOf":{"prototype":{"polluted":"x"}}}]')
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
