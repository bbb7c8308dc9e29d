// MongoDB's answers to cases that are easy to get wrong. These need no mongod.
import { describe, expect, test } from 'vitest'
import { idsOf, startCollection } from '../../support/databases.js'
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
    [{ $substrCP: ['😀éa', 1, 1] }, 'é'],
    [{ $eq: ['$absent', null] }, false],
    [{ $sortArray: { input: [[], { a: [] }], sortBy: { 'a.b': -1 } } }, [[], { a: [] }]],
    [{ $sigmoid: 0 }, 0.5],
    [{ $sampleRate: 1 }, true],
    [{ $eq: [{ $toHashedIndexKey: 1 }, { $toHashedIndexKey: 2 }] }, false],
  ])('%o', async (expression, value) => expect(await compute(expression)).toStrictEqual(value))

  test('a variable of the call is an expression', async () => {
    expect(await compute('$$b', { let: { a: { $add: [1, 2] }, b: ['$$a'] } })).toEqual([3])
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
    [{ a: [] }, {}, { $rename: { 'a.1': 'b' } }, {}, { a: [] }],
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

  test('a replacement that is inserted takes only its id from the filter', async () => {
    const items = await startCollection()
    expect(await items.replaceOne({ _id: 1, a: [], 'a.b': 1 }, { c: 1 }, { upsert: true })).toEqual({ _id: 1, c: 1 })
  })

  test('$elemMatch in a projection goes with fields that are left out', async () => {
    const items = await startCollection([{ _id: 1, a: [1, 2], b: 1, c: 1 }])
    expect(await items.findById(1, { a: { $elemMatch: { $gt: 1 } }, b: 0 })).toEqual({ _id: 1, a: [2], c: 1 })
  })
})
