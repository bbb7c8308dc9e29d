// Pipelines that MongoDB refuses or cannot express, and to which the release gave a right answer. It must stay the same.
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { hasRelease, releaseUrl } from '../../../scripts/release.js'

const DOCS = [
  { _id: 1, s: 'ab', n: 2, l: [1, 1, 2], iso: '2021-03-05T10:00:00Z', ms: 1e12, o: { k: 'x' } },
  { _id: 2, s: 'AB', n: 3, iso: '2022-01-01T00:00:00Z', ms: 0, o: { k: 'x' } },
]

const EXPRESSIONS = [
  { $size: '$l' },
  { $firstN: { input: '$l', n: 2 } },
  { $cond: { if: '$l', ...Object.fromEntries([['then', 1]]) } },
  { $switch: { branches: [{ case: '$l', ...Object.fromEntries([['then', 1]]) }] } },
  { $ifNull: ['$l'] },
  { $split: ['$s', ''] },
  { $substrCP: ['$s', 1, -1] },
  { $toUpper: { $isArray: '$l' } },
  { $regexMatch: { input: '$n', regex: '2' } },
  { $ln: 0 },
  { $sigmoid: { input: '$absent', onNull: 1 } },
  { $range: ['$ms', { $add: ['$ms', 2] }] },
  { $arrayToObject: { $map: { input: [1], in: { k: '$n', v: 1 } } } },
  { $addToSet: ['$n', '$n', 1] },
  { $push: ['$n', 1] },
  { $count: { $range: [0, '$n'] } },
  {
    $covariancePop: {
      $literal: [
        [1, 2],
        [3, 6],
      ],
    },
  },
  { $let: { vars: { Total: '$n', _x: 1 }, in: ['$$Total', '$$_x'] } },
  { $year: { date: '$iso' } },
  { $dateDiff: { startDate: '$ms', endDate: '$iso', unit: 'day' } },
  { $dateAdd: { startDate: '$iso', unit: 'hour', amount: 1.5 } },
  { $dateToParts: { date: '$ms' } },
  { $toDate: '2021' },
]

const STAGES = [
  { $group: { _id: null, x: { $round: [{ $avg: '$n' }, 1] }, y: { $size: { $addToSet: '$o.k' } } } },
  { $group: { _id: null, range: { min: { $min: '$n' }, max: { $max: '$n' } }, kind: 'all', names: '$s' } },
  { $group: { _id: { 'o.k': '$o.k' }, pairs: { $push: ['$s', '$n'] }, 'o.n': { $sum: 1 } } },
  { $bucket: { groupBy: '$n', boundaries: [0, 9], output: { x: { $divide: [{ $sum: '$n' }, { $count: {} }] } } } },
  { $limit: 0 },
  { $limit: '1' },
  { $limit: Infinity },
  { $sort: {} },
  { $project: {} },
  { $unset: [] },
  { $unset: ['l', 'l'] },
  { $facet: {} },
  { $unionWith: [{ _id: 3 }] },
]

const WITHOUT_CASE = [
  { $group: { _id: '$s', n: { $sum: 1 } } },
  { $group: { _id: null, all: { $addToSet: '$s' }, least: { $min: '$s' } } },
  { $lookup: { from: 'items', localField: 's', foreignField: 's', as: 'same' } },
  { $project: { equal: { $eq: ['$s', 'ab'] }, among: { $in: ['$s', ['ab']] }, set: { $setUnion: [['$s', 'ab']] } } },
  { $sort: { s: 1 } },
]

describe.skipIf(!hasRelease())('as in the release', () => {
  const [peers, collections] = [[], []]
  beforeAll(async () => {
    for (const urlOf of [releaseUrl, (path) => new URL(`../../../dist/${path}`, import.meta.url).href]) {
      const [{ PlaitDB }, { Database }] = [await import(urlOf('index.js')), await import(urlOf('database/index.js'))]
      peers.push(await PlaitDB.createInstance({ storage: 'memory' }))
      collections.push(await (await Database.init('db', peers.at(-1))).initCollection('items'))
      await collections.at(-1).insertMany(DOCS)
    }
  }, 60_000)
  afterAll(() => Promise.all(peers.map((peer) => peer.stop())))

  async function expectSame(stage, options) {
    const [released, today] = await Promise.all(collections.map((items) => items.aggregate([stage], options)))
    expect(today).toEqual(released)
  }

  test.each(EXPRESSIONS)('%j', (x) => expectSame({ $project: { x } }))
  test.each(STAGES)('%j', (stage) => expectSame(stage))
  test.each(WITHOUT_CASE)('%j with nocase', (stage) => expectSame(stage, { nocase: true }))
})
