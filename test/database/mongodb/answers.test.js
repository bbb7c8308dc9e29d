// MongoDB's answers to cases that are easy to get wrong. These need no mongod.
import { describe, expect, test } from 'vitest'
import { systemRuntime } from '../../../dist/base/runtime.js'
import { idsOf, startCollection, startDatabase } from '../../support/databases.js'
import { failure } from '../../support/world.js'

const numbered = (docs) => docs.map((doc, _id) => ({ _id, ...doc }))
const aggregate = async (docs, pipeline, options) =>
  (await startCollection(numbered(docs))).aggregate(pipeline, options)
const compute = async (x, options) => (await aggregate([{}], [{ $project: { x } }], options))[0].x
const at = (text) => new Date(text)
const SMALL_LETTERS = '^\\p{Ll}+$'
const GERMAN = { collation: { locale: 'de', strength: 1 } }

describe('expressions', () => {
  const paris = { timezone: 'Europe/Paris' }
  test.each([
    [{ $dateAdd: { startDate: at('2023-01-31'), unit: 'month', amount: 1 } }, at('2023-02-28')],
    [{ $dateSubtract: { startDate: at('2020-02-29'), unit: 'year', amount: 1 } }, at('2019-02-28')],
    [{ $dateAdd: { startDate: at('2021-03-27T12:00Z'), unit: 'day', amount: 1, ...paris } }, at('2021-03-28T11:00Z')],
    [{ $dateTrunc: { date: at('2021-03-28T12:00Z'), unit: 'day', ...paris } }, at('2021-03-27T23:00Z')],
    [{ $dateDiff: { startDate: at('2020-12-31'), endDate: at('2021-01-01'), unit: 'year' } }, 1],
    [{ $week: at('2021-01-02') }, 0],
    [{ $week: at('2021-01-03') }, 1],
    [{ $isoWeek: at('2021-01-03') }, 53],
    [{ $dateToString: { date: at('2021-07-01'), format: '%d %b %H:%M %z', ...paris } }, '01 Jul 02:00 +0200'],
    [{ $dateFromString: { dateString: '2021-02-30', onError: 'no' } }, 'no'],
    [{ $round: [2.5] }, 2],
    [{ $round: [2.675, 2] }, 2.67],
    [{ $add: [2n ** 60n, 1] }, 2n ** 60n + 1n],
    [{ $toLong: '9007199254740993' }, 9007199254740993n],
    [{ $median: { input: [10, 9, 100], method: 'approximate' } }, 10],
    [{ $regexFind: { input: '😀é', regex: '(\\p{L})(x)?' } }, { match: 'é', idx: 1, captures: ['é', null] }],
    [{ $regexMatch: { input: 'ab', regex: 'a(?=c)?(?<!(x)){2}b' } }, true],
    [{ $regexMatch: { input: 'ab', regex: 'a(?=c) +?', options: 'x' } }, false],
    [{ $substrCP: ['😀éa', 1, 1] }, 'é'],
    [{ $eq: ['$absent', null] }, false],
    [{ $sortArray: { input: [[], { a: [] }], sortBy: { 'a.b': -1 } } }, [[], { a: [] }]],
    [{ $sigmoid: 0 }, 0.5],
    [{ $sampleRate: 1 }, true],
    [{ $toHashedIndexKey: 1.7 }, 5902408780260971510n],
    [{ $toHashedIndexKey: 'a' }, 2780795045148116090n],
    [{ $toHashedIndexKey: '$absent' }, 2338878944348059895n],
    [{ $toHashedIndexKey: { a: [1, true] } }, -2471866182160340050n],
    [{ $toHashedIndexKey: at(5) }, 2834597487171300937n],
    [{ $toHashedIndexKey: Number.NaN }, 4854801880128277513n],
    [{ $toHashedIndexKey: 1e30 }, 921523596458303250n],
    [{ $toHashedIndexKey: -1e30 }, 4532067210535695462n],
    [{ $toHashedIndexKey: 2 ** 63 }, 4532067210535695462n],
    [{ $toHashedIndexKey: Uint8Array.of(1) }, -3142230885478675398n],
    [{ $toHashedIndexKey: /a/i }, -1736204118293582337n],
    [{ $toString: { $multiply: [-1, 0, -0.5] } }, '0'],
    [{ $size: { $regexFindAll: { input: 'é😀a', regex: '(?<!\\W)' } } }, 2],
    [{ $regexMatch: { input: 'a😀a', regex: '\\B' } }, false],
    [{ $indexOfCP: ['ab', '', 1, 1] }, -1],
    [{ $indexOfCP: ['ab', '', 2] }, -1],
    [{ $indexOfBytes: ['ab', '', 2] }, 2],
    [{ $dateFromString: { dateString: '2021-10-31 02:30', ...paris } }, at('2021-10-31T01:30Z')],
    [{ $dateAdd: { startDate: at('2021-10-30T00:30Z'), unit: 'day', amount: 1, ...paris } }, at('2021-10-31T00:30Z')],
    [{ $dateAdd: { startDate: at('2021-11-01T01:30Z'), unit: 'day', amount: -1, ...paris } }, at('2021-10-31T01:30Z')],
    [{ $toDate: 'March 2021' }, at('2021-03-01')],
    [{ $toDate: 'Sept. 5, 2021' }, at('2021-09-05')],
    [{ $convert: { input: '1234a', to: 'date', onError: 'no' } }, 'no'],
    [{ $convert: { input: '2021-03 10', to: 'date', onError: 'no' } }, 'no'],
    [{ $toDate: '3/5/21' }, at('2021-03-05')],
    [{ $toDate: 'Mar 5 2021 10:00 EST' }, at('2021-03-05T15:00Z')],
    [{ $regexMatch: { input: '\n\n', regex: '^(?s:.).' } }, false],
    [{ $regexMatch: { input: '\na', regex: '^(?s:.).' } }, true],
  ])('%o', async (expression, value) => expect(await compute(expression)).toStrictEqual(value))

  test('a variable of the call is an expression', async () => {
    expect(await compute('$$b', { let: { a: { $add: [1, 2] }, b: ['$$a'] } })).toEqual([3])
  })

  test("chance comes from the peer's runtime", async () => {
    let byte
    const randomBytes = (length) =>
      byte === undefined ? systemRuntime.randomBytes(length) : new Uint8Array(length).fill(byte)
    const items = await (await startDatabase({}, { runtime: { ...systemRuntime, randomBytes } })).initCollection(
      'items',
    )
    await items.insert(numbered([{}, {}, {}]))
    const pipeline = [{ $sample: { size: 1 } }, { $set: { x: { $rand: {} }, isIn: { $sampleRate: 0.5 } } }]
    byte = 0
    expect(await items.aggregate(pipeline)).toEqual([{ _id: 0, x: 0, isIn: true }])
    byte = 255
    expect(await items.aggregate(pipeline)).toEqual([{ _id: 2, x: 1 - 2 ** -48, isIn: false }])
    byte = undefined
  })

  test('$$NOW is one time for the whole call', async () => {
    const [{ times }] = await aggregate([{}, {}], [{ $group: { _id: null, times: { $addToSet: '$$NOW' } } }])
    expect(times).toEqual([expect.any(Date)])
  })

  test.each([
    [{ $add: [1, 'a'] }, '$add takes a number, but got "a"'],
    [{ $size: [1, 2] }, '$size takes 1 argument, but got 2'],
    [{ $trim: { input: 'a', char: 'b' } }, '$trim has no option "char"'],
    [{ $year: { date: at(0), timezone: 'Mars' } }, 'a time zone'],
    ['$$nothing', 'no variable "$$nothing"'],
  ])('%o is refused', async (expression, cause) =>
    expect((await failure(compute(expression))).message).toContain(cause),
  )
})

describe('stages', () => {
  const group = (x) => [{ $group: { _id: null, x } }, { $unset: '_id' }]
  const running = { sortBy: { _id: 1 }, output: { n: { $sum: '$n', window: { documents: ['unbounded', 'current'] } } } }
  test.each([
    [group({ $push: '$a' }), [{ a: 1 }, {}, { a: null }], [{ x: [1, null] }]],
    [group({ $first: { $abs: '$a' } }), [{ a: 1 }, { a: 'x' }], [{ x: 1 }]],
    [group({ $firstN: { input: { $abs: '$a' }, n: 1 } }), [{ a: 1 }, { a: 'x' }], [{ x: [1] }]],
    [group({ $sum: '$a' }), [{ a: [1] }, { a: 2 }], [{ x: 2 }]],
    [[{ $project: { 'a.b': 0, _id: 0 } }], [{ a: [[{ b: 1, c: 2 }], 3] }], [{ a: [[{ c: 2 }], 3] }]],
    [[{ $project: { a: { $slice: -1 }, _id: 0 } }], [{ a: [1, 2] }], [{ a: [2] }]],
    [[{ $setWindowFields: running }], [{ n: 1 }, { n: 2 }, { n: 4 }], numbered([{ n: 1 }, { n: 3 }, { n: 7 }])],
    [
      [{ $setWindowFields: { output: { n: { $minMaxScaler: '$n' } } } }],
      [{ n: 1 }, { n: 2 }, { n: 5 }],
      numbered([{ n: 0 }, { n: 0.25 }, { n: 1 }]),
    ],
    [[{ $sortByCount: '$a' }], [{ a: 1 }, { a: 1n }], [{ _id: 1, count: 2 }]],
    [[{ $documents: [{ a: 1 }] }], [{}], [{ a: 1 }]],
    [[{ $sample: { size: 9 } }, { $sort: { _id: 1 } }], [{}, {}, {}], numbered([{}, {}, {}])],
  ])('%j', async (pipeline, docs, results) => expect(await aggregate(docs, pipeline)).toStrictEqual(results))

  test.each([
    [{ c: '$a' }, [{ c: null }]],
    [{ c: '$a', d: '$b' }, [{}, { c: null }]],
    [{ c: { d: '$a' } }, [{ c: {} }, { c: { d: null } }]],
    [{ $mergeObjects: { c: '$a' } }, [{}, { c: null }]],
  ])('an absent field and null, grouped by %j, give %j', async (_id, keys) => {
    expect(await aggregate([{}, { a: null }], [{ $group: { _id } }])).toStrictEqual(keys.map((_id) => ({ _id })))
  })

  test('the last automatic bucket ends with the last of the keys that tie', async () => {
    const pipeline = [{ $bucketAuto: { groupBy: '$s', buckets: 2 } }]
    expect(await aggregate([{ s: 'ab' }, { s: 'Äb' }], pipeline, GERMAN)).toEqual([
      { _id: { min: 'ab', max: 'Äb' }, count: 2 },
    ])
  })

  test.each([
    ['$last', ['current', 'unbounded'], ['x', -1, -2], [2, 2, 2]],
    ['$first', ['unbounded', 'current'], [-1, -2, 'x'], [1, 1, 1]],
    ['$sum', ['unbounded', -1], [-1, -2, 'x'], [0, 1, 3]],
  ])('%s in the window %j computes no value that it does not need', async (name, documents, values, results) => {
    const output = { n: { [name]: { $abs: '$n' }, window: { documents } } }
    const docs = values.map((n) => ({ n }))
    expect((await aggregate(docs, [{ $setWindowFields: { sortBy: { _id: 1 }, output } }])).map(({ n }) => n)).toEqual(
      results,
    )
  })

  test('$derivative takes dates in milliseconds, but not beside numbers, and $integral takes none', async () => {
    const curve = async (name, values) => {
      const output = { n: { [name]: { input: '$n' }, window: { documents: ['unbounded', 'current'] } } }
      const docs = values.map((n) => ({ n }))
      return (await aggregate(docs, [{ $setWindowFields: { sortBy: { _id: 1 }, output } }])).map(({ n }) => n)
    }
    expect(await curve('$derivative', [at(5), at(25), at(65)])).toEqual([null, 20, 30])
    await expect(curve('$derivative', [at(5), 3])).rejects.toThrow('takes a date')
    await expect(curve('$derivative', [3, at(5)])).rejects.toThrow('takes a number')
    await expect(curve('$integral', [at(5), at(25)])).rejects.toThrow('takes a number')
  })

  test('$densify ends a partition with the first spelling of its key', async () => {
    const $densify = { field: 'i', range: { step: 1, bounds: [0, 3] }, partitionByFields: ['s'] }
    const docs = [
      { i: 0, s: 'a' },
      { i: 1, s: 'A' },
    ]
    expect((await aggregate(docs, [{ $densify }], GERMAN)).at(-1)).toEqual({ i: 2, s: 'a' })
  })

  test('groups, sets and joins follow the collation', async () => {
    const join = { from: 'users', localField: '_id', foreignField: 'a', as: 'joined' }
    const pipeline = [
      { $group: { _id: '$a', set: { $addToSet: '$a' } } },
      { $lookup: join },
      { $set: { joined: '$joined._id', union: { $setUnion: ['$set', ['APFEL']] } } },
    ]
    expect(await aggregate([{ a: 'Äpfel' }, { a: 'apfel' }], pipeline, GERMAN)).toEqual([
      { _id: 'Äpfel', set: ['Äpfel'], joined: [0, 1], union: ['Äpfel'] },
    ])
  })
})

describe('filters and updates', () => {
  test.each([
    ['^\\p{L}+$', '', [0, 1]],
    ['^[[:upper:]]', '', [1]],
    ['(?i)\\Aab\\z', '', []],
    ['a b # no spaces', 'ix', [1]],
    ['^1\\-2$', '', [2]],
    [new RegExp(SMALL_LETTERS), undefined, [0]],
  ])('the pattern %s with %j', async ($regex, $options, ids) => {
    const items = await startCollection(numbered([{ s: 'été' }, { s: 'Ab\n' }, { s: '1-2' }]))
    expect(idsOf(await items.find({ s: { $regex, ...($options && { $options }) } }))).toEqual(ids)
  })

  test.each([
    [{ a: [1, [5], 7] }, {}, { $pull: { a: { $gt: 4 } } }, {}, { a: [1] }],
    [{ a: [[], { b: 1 }, {}] }, {}, { $pull: { a: { b: null } } }, {}, { a: [[], { b: 1 }] }],
    [{ a: [1, []] }, { a: [] }, { $set: { 'a.$': 2 } }, {}, { a: [1, 2] }],
    [{ a: [1, [2]] }, { a: { $exists: true } }, { $set: { 'a.$': 0 } }, {}, { a: [0, [2]] }],
    [{ a: [1, [2]] }, { a: { $type: 'array' } }, { $set: { 'a.$': 0 } }, {}, { a: [1, 0] }],
    [{ a: [1, [2]] }, { a: { $lte: [9] } }, { $set: { 'a.$': 0 } }, {}, { a: [1, 0] }],
    [{ a: [] }, {}, { $rename: { 'a.1': 'b' } }, {}, { a: [] }],
    [{ b: [] }, {}, { $rename: { 'b.0': 'a' }, $set: { 'b.1': 1 } }, {}, { b: [null, 1] }],
    [{ a: [] }, {}, { $rename: { 'a.1': 'b' }, $set: { 'a.0': 1 } }, {}, { a: [1] }],
    [{}, { _id: 1, a: { $in: [2, 2] } }, { $set: { b: 1 } }, { upsert: true }, { _id: 1, a: 2, b: 1 }],
    [{ a: ['Ä', 'b'] }, {}, { $pull: { a: 'a' } }, GERMAN, { a: ['b'] }],
    [{ a: ['Ä'] }, {}, { $addToSet: { a: { $each: ['a', 'b', 'B'] } } }, GERMAN, { a: ['Ä', 'b'] }],
    [{ a: 'b' }, {}, { $min: { a: 'ä' } }, GERMAN, { a: 'ä' }],
    [
      {},
      { $or: [{ _id: 1, a: { $all: [/x/, 'x'] } }] },
      { $set: { b: 1 } },
      { upsert: true },
      { _id: 1, a: 'x', b: 1 },
    ],
  ])('%j found by %j after %j', async (doc, filter, update, options, after) => {
    const items = await startCollection(numbered([doc]))
    expect(await items.updateOne(filter, update, options)).toEqual({ _id: 0, ...after })
  })

  describe.each([[[]], [['a.0', 'a.b', ['a.b', 'a.c']]]])('with the indexes %j', (indexes) => {
    const idsIn = async (values, filter, sort) =>
      idsOf(
        await (await startCollection(numbered(values.map((a) => ({ a }))), { indexes })).find(filter, null, { sort }),
      )

    test('an array at an index does not stand for its items', async () => {
      const values = [[[5]], [5], [6], [[]], [[[5]]]]
      expect(await idsIn(values, { 'a.0': 5 })).toEqual([1])
      expect(await idsIn(values, { 'a.0': [5] })).toEqual([0])
      expect(await idsIn(values, { 'a.0': [] })).toEqual([3])
      expect(await idsIn(values, {}, { 'a.0': 1 })).toEqual([3, 1, 2, 0, 4])
    })

    test('fields within one array are sorted item by item', async () => {
      const values = [
        [
          { b: 1, c: 9 },
          { b: 2, c: 0 },
        ],
        [{ b: 1, c: 5 }],
      ]
      expect(await idsIn(values, {}, { 'a.b': 1, 'a.c': 1 })).toEqual([1, 0])
    })

    test('an item that is no object sorts as null, but does not equal it', async () => {
      const values = [[{ b: 1 }], [{ b: 2 }, 7]]
      expect(await idsIn(values, {}, { 'a.b': 1 })).toEqual([1, 0])
      expect(await idsIn(values, { 'a.b': null })).toEqual([])
    })
  })

  test('an item that is no object claims nothing in a unique index', async () => {
    const items = await startCollection([{ a: [{ b: 1 }, 7] }], { unique: ['a.b'] })
    await items.insertOne({ a: [{ b: 2 }, 7] })
    expect(await items.count()).toBe(2)
  })

  test.each([
    [[1, 2], { a: { $all: [1, 2] } }],
    [[1, 9], { a: { $gt: 5, $lt: 3 } }],
    [[{ x: 1 }, { y: 2 }], { 'a.x': 1, 'a.y': 2 }],
  ])('$ changes no item of %j if different ones meet the parts of %j', async (a, filter) => {
    const items = await startCollection([{ _id: 1, a }])
    await expect(items.updateOne(filter, { $set: { 'a.$': 0 } })).rejects.toThrow('must match one item')
    expect(await items.find(filter)).toEqual([{ _id: 1, a }])
  })

  test.each(['a.1', 'a.1.b'])('%s cannot be renamed once the same update has lengthened the array', async (from) => {
    const items = await startCollection([{ _id: 1, a: [0] }])
    await expect(items.updateOne({}, { $rename: { [from]: 'n' }, $max: { 'a.2': 1 } })).rejects.toThrow(
      'holds an array',
    )
    expect(await items.find()).toEqual([{ _id: 1, a: [0] }])
  })

  test('a replacement that is inserted takes only its id from the filter', async () => {
    const items = await startCollection()
    expect(await items.replaceOne({ _id: 1, a: [], 'a.b': 1 }, { c: 1 }, { upsert: true })).toEqual({ _id: 1, c: 1 })
  })

  test('$elemMatch in a projection goes with fields that are left out', async () => {
    const items = await startCollection([{ _id: 1, a: [1, 2], b: 1, c: 1 }])
    expect(await items.findById(1, { a: { $elemMatch: { $gt: 1 } }, b: 0 })).toEqual({ _id: 1, a: [2], c: 1 })
  })
})
