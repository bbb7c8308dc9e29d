import { Query } from 'mingo'
import { describe, expect, test } from 'vitest'
import { allPages, gather, twoDevices, watch } from '../../support/databases.js'
import { randomForTest } from '../../support/seed.js'
import { times } from '../../support/world.js'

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
      filter: random.chance(0.25)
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
          const whole = plainly(docs, { ...query, options: { ...query.options, skip: 0, limit: 0 } })
          const { sort } = query.options
          expect(await items.count(query.filter), JSON.stringify(query)).toBe(whole.length)
          if (random.chance(0.3)) {
            const pages = await allPages(items, query.filter, { sort, limit: 3 + random.below(20) })
            expect(pages.flat(), JSON.stringify(query)).toEqual(whole)
          }
          if (random.chance(0.3) && [first, second].includes(items))
            expect(await gather(items.iterate(query.filter, query.options)), JSON.stringify(query)).toEqual(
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
