// Random pipelines. Where MongoDB leaves an order open, a stage that settles it follows.
import { UNITS } from './expressions.js'
import { NAMES } from './values.js'

const GRANULARITIES = ['R5', 'R10', 'R20', 'R40', 'R80', '1-2-5', 'E6', 'E12', 'E24', 'E48', 'E96', 'E192', 'POWERSOF2']

export function pipelinesFrom(values, queries, expressions, other) {
  const { between, chance, maybe, merged, name, oneOf, pick, several } = values
  const { any, reference } = expressions
  const term = () => oneOf(reference, reference, () => pick(['$n', '$i', '$s']), any)
  const target = () => oneOf(name, () => pick(['x', 'y', 'x.a']))
  const computed = () => (chance(0.15) ? { [pick(NAMES)]: { [pick(NAMES)]: term() } } : { [target()]: term() })
  const sortBy = () => ({ ...queries.sort(), _id: 1 })
  const inOrder = (field, by = 1) => ({ $set: { [field]: { $sortArray: { input: `$${field}`, sortBy: by } } } })

  const accumulator = () =>
    oneOf(
      () => ({
        [pick(['$sum', '$avg', '$min', '$max', '$push', '$first', '$last'])]: { $ifNull: [term(), '$$REMOVE'] },
      }),
      () => ({
        [pick(['$sum', '$avg', '$min', '$max', '$push', '$first', '$last', '$stdDevPop', '$stdDevSamp'])]: reference(),
      }),
      () =>
        pick([
          { $count: {} },
          { $sum: 1 },
          { $sum: '$n' },
          { $mergeObjects: '$o' },
          { $median: { input: '$n', method: 'approximate' } },
        ]),
      () => ({ [pick(['$firstN', '$lastN', '$minN', '$maxN'])]: { input: term(), n: between(1, 3) } }),
      () => ({ [pick(['$top', '$bottom'])]: { output: term(), sortBy: sortBy() } }),
      () => ({ [pick(['$topN', '$bottomN'])]: { output: term(), sortBy: sortBy(), n: between(1, 3) } }),
    )
  const output = () => merged(1, 2, () => ({ [pick([...NAMES, 'n'])]: accumulator() }))

  const reshaping = () =>
    oneOf(
      () => ({ [pick(['$set', '$addFields'])]: merged(1, 2, computed) }),
      () => ({
        $project: {
          ...merged(1, 3, () => (chance(0.6) ? { [name()]: 1 } : computed())),
          ...maybe('_id', () => 1, 0.1),
        },
      }),
      () => ({ $project: merged(1, 2, () => ({ [name()]: 0 })) }),
      () => ({ $unset: oneOf(name, () => several(1, 2, name)) }),
      () => ({ $replaceWith: { $mergeObjects: [{ _id: '$_id' }, expressions.object()] } }),
    )

  const bound = (least, most) =>
    oneOf(
      () => 'unbounded',
      () => 'current',
      () => between(least, most),
    )
  function windowed() {
    const bounds = () => [bound(-2, 1), bound(0, 2)]
    const [by, field] = oneOf(
      () => [sortBy(), { ...accumulator(), ...maybe('window', () => ({ documents: bounds() }), 0.8) }],
      () => [{ _id: pick([1, -1]) }, { $sum: '$n', window: { documents: ['unbounded', 'current'] } }],
      () => [{ n: 1 }, { [pick(['$sum', '$max', '$avg'])]: '$i', window: { range: bounds() } }],
      () => [{ d: 1 }, { $sum: '$i', window: { range: bounds(), unit: pick(UNITS) } }],
      () => [{ [pick(['i', 's'])]: pick([1, -1]) }, { [pick(['$rank', '$denseRank'])]: {} }],
      () => [
        { _id: 1 },
        pick([
          { $documentNumber: {} },
          { $locf: reference() },
          { $linearFill: '$n' },
          { $expMovingAvg: { input: '$n', N: 3 } },
        ]),
      ],
      () => [sortBy(), { $shift: { output: term(), by: between(-2, 2), ...maybe('default', values.scalar) } }],
      () => [{ _id: 1 }, { [pick(['$derivative', '$integral'])]: { input: '$n' }, window: { documents: bounds() } }],
      () => [
        { _id: 1 },
        { [pick(['$covariancePop', '$covarianceSamp'])]: ['$n', '$i'], window: { documents: bounds() } },
      ],
    )
    return {
      $setWindowFields: {
        ...maybe('partitionBy', () => pick(['$i', '$s'])),
        sortBy: by,
        output: { [target()]: field },
      },
    }
  }

  const joined = () => ({
    localField: oneOf(name, () => pick(['i', 's', 'l'])),
    foreignField: oneOf(name, () => pick(['i', 's', 'l'])),
  })
  const correlated = () => ({
    let: { outer: term() },
    pipeline: expressions.within(['outer'], () => [{ $match: { $expr: expressions.comparison() } }, reshaping()]),
  })
  const byId = { $sort: { _id: 1 } }
  /** Gives the documents an order and ids of their own again, so that later sorts have no ties. */
  const numberedBy = (of) => [
    { $set: { key: { of } } },
    { $setWindowFields: { sortBy: { key: 1 }, output: { _id: { $documentNumber: {} } } } },
  ]
  const STAGES = [
    () => [reshaping()],
    () => [reshaping()],
    () => [reshaping()],
    () => [
      {
        $match: oneOf(
          () => queries.filter(1),
          () => ({ $expr: expressions.flag() }),
        ),
      },
    ],
    () => [{ $sort: sortBy() }],
    () => [pick([{ $skip: between(0, 2) }, { $limit: between(1, 4) }])],
    () => [
      {
        $unwind: {
          path: `$${oneOf(name, () => 'l')}`,
          ...maybe('preserveNullAndEmptyArrays', () => true),
          ...maybe('includeArrayIndex', () => 'at'),
        },
      },
      ...numberedBy('$$ROOT'),
    ],
    () => [{ $unwind: `$${name()}` }, ...numberedBy('$$ROOT')],
    () => [
      {
        $group: {
          _id: oneOf(
            term,
            term,
            () => null,
            () => ({ a: term(), b: term() }),
          ),
          ...output(),
        },
      },
      ...numberedBy('$_id'),
    ],
    () => [{ $group: { _id: '$i', l: { $addToSet: term() } } }, inOrder('l'), ...numberedBy('$_id')],
    () => [{ $sortByCount: reference() }, ...numberedBy([{ $subtract: [0, '$count'] }, '$_id'])],
    () => [{ $count: 'n' }],
    () => [
      {
        $bucket: {
          groupBy: reference(),
          boundaries: pick([
            [0, 2, 5],
            ['a', 'b', 'z'],
          ]),
          ...maybe('default', () => pick([null, -9]), 0.9),
          ...maybe('output', output),
        },
      },
    ],
    () => [
      {
        $bucketAuto: {
          groupBy: pick(['$i', '$n', '$s', reference()]),
          buckets: between(1, 4),
          ...maybe('output', () => ({ n: { $sum: '$n' } })),
        },
      },
    ],
    () => [{ $bucketAuto: { groupBy: { $abs: '$n' }, buckets: between(1, 4), granularity: pick(GRANULARITIES) } }],
    () => [
      {
        $lookup: { from: other, as: target(), ...oneOf(joined, correlated, () => ({ ...joined(), ...correlated() })) },
      },
    ],
    () => [
      {
        $graphLookup: {
          from: other,
          as: 'x',
          startWith: term(),
          connectFromField: pick(['i', 'n', 'l', name()]),
          connectToField: pick(['i', 'n', 's', name()]),
          ...maybe('maxDepth', () => between(0, 2)),
          ...maybe('depthField', () => 'depth'),
          ...maybe('restrictSearchWithMatch', () => queries.filter(0, false)),
        },
      },
      inOrder('x', { _id: 1 }),
    ],
    () => [{ $unionWith: { coll: other, pipeline: several(0, 1, reshaping) } }, ...numberedBy('$$ROOT')],
    () => [{ $facet: { a: [reshaping()], b: [{ $match: queries.filter(0) }, { $count: 'n' }] } }],
    () => [
      { $redact: { $cond: [expressions.comparison(), pick(['$$DESCEND', '$$KEEP']), pick(['$$PRUNE', '$$DESCEND'])] } },
    ],
    () => [windowed(), byId],
    () => [windowed(), byId],
    () => [
      {
        $fill: {
          sortBy: { _id: 1 },
          ...maybe('partitionByFields', () => ['i']),
          output: {
            [pick(['n', 'a', 'o.a'])]: oneOf(
              () => ({ value: term() }),
              () => ({ method: pick(['locf', 'linear']) }),
            ),
          },
        },
      },
      byId,
    ],
    () => {
      const [field, range] = oneOf(
        () => ['i', { step: pick([1, 2, 0.5]), bounds: pick(['full', 'partition', [0, 3], [2, 6]]) }],
        () => ['d', { step: between(5, 9), unit: pick(['year', 'quarter']), bounds: 'full' }],
      )
      return [
        { $densify: { field, range, ...maybe('partitionByFields', () => ['s']) } },
        ...numberedBy(['$_id', `$${field}`, { $type: '$s' }, '$s']),
      ]
    },
  ]
  return { reshaping, pipeline: (most) => several(1, most, () => oneOf(...STAGES)).flat() }
}
