import { describe, expect, test } from 'vitest'
import { Database } from '../../../src/database/index.ts'
import { createEncryptionPlugin } from '../../../src/plugins/index.ts'
import { allPages, gather, idsOf, startCollection, startDatabase, twoDevices, watch } from '../../support/databases.js'
import { pagedStorage, useLimits } from '../../support/page-stores.js'
import { randomForTest } from '../../support/seed.js'
import { failure, startPeer, times, until } from '../../support/world.js'

const TEXT = { indexes: [{ fields: ['title', 'body'], text: true }] }
const text = ($search) => ({ $text: { $search } })
const titled = (...titles) => titles.map((title, _id) => ({ _id, title }))
const sorted = (docs) => idsOf(docs).sort((left, right) => left - right)

test('a sort by the score is refused, with the way to get that order', async () => {
  const items = await startCollection(titled('A leak in the pump', 'Pump'), TEXT)
  const sort = { score: { $meta: 'textScore' } }
  await expect(items.find(text('pump'), null, { sort })).rejects.toThrow('with no sort, $text gives the best first')
  expect(idsOf(await items.find(text('pump')))).toEqual([1, 0])
})

describe('what a search finds', () => {
  const docs = titled(
    'The pump leaks',
    'A leak in the pump',
    'PUMP-room is cold',
    'Crème brûlée für Søren, Straße',
    '東京タワーに行きました',
    '我们在北京学习中文',
    'ฉันชอบกินข้าวและน้ำ',
    ['red valve', 'green pipe'],
    'Ёлка ΟΔΟΣ 🔥',
    'किताब',
    42,
    '서울에서 만나요',
  )
  test.each([
    ['pump', [0, 1, 2]],
    ['leak cold', [1, 2]],
    ['"the pump"', [0, 1]],
    ['"pump leaks" cold', [0]],
    ['"the pump" "leak"', [1]],
    ['"the pu*"', [0, 1]],
    ['"pump lea', []],
    ['"pump leaks', [0]],
    ['pump -leak', [0, 2]],
    ['pump -lea*', [2]],
    ['pump -"in the"', [0, 2]],
    ['-pump', []],
    ['lea*', [0, 1]],
    ['lea', []],
    ['CREME', [3]],
    ['"soren strasse"', [3]],
    ['東京', [4]],
    ['北京', [5]],
    ['京', [4, 5]],
    ['タワー', [4]],
    ['タワーズ', []],
    ['北京大学', [5]],
    ['"北京学习"', [5]],
    ['"学习北京"', []],
    ['京 -中文', [4]],
    ['서울', [11]],
    ['น้ำ', [6]],
    ['pipe', [7]],
    ['"valve green"', []],
    ['елка', [8]],
    ['οδός', [8]],
    ['🔥', [8]],
    ['किताब', [9]],
    ['कताब', []],
    ['42', []],
    ['', []],
    ['* "" -', []],
  ])('%j', async (search, ids) => {
    const issues = await startCollection(docs, TEXT)
    expect(sorted(await issues.find(text(search)))).toEqual(ids)
    expect(await issues.count(text(search))).toBe(ids.length)
    expect(sorted(await issues.find({ $nor: [{ $nor: [text(search)] }] }))).toEqual(ids)
  })
})

test('more of the words, rarer ones, shorter texts and heavier fields come first', async () => {
  const docs = titled('pump and a long story about it', 'pump', 'leak', 'pump leak', 'pump', 'other', 'other')
  const found = idsOf(await (await startCollection(docs, TEXT)).find(text('pump leak')))
  expect([found[0], found[1], found[4]]).toEqual([3, 2, 0])
  for (const [heavy, first] of [
    ['title', 0],
    ['body', 1],
  ]) {
    const both = [
      { _id: 0, title: 'pump', body: 'other' },
      { _id: 1, title: 'other', body: 'pump' },
    ]
    const issues = await startCollection(both, {
      indexes: [{ fields: { title: 'text', body: 'text' }, weights: { [heavy]: 5 } }],
    })
    expect((await issues.findOne(text('pump')))._id).toBe(first)
  }
})

test('it reads only what it returns, or takes an index that has fewer candidates', async () => {
  const docs = times(500, (_id) => ({ _id, title: `pump ${'x '.repeat(_id % 50)}`, team: _id % 100 }))
  const issues = await startCollection(docs, { indexes: [...TEXT.indexes, 'team'] })
  expect(await issues.explain(text('pump'), { skip: 50, limit: 20 })).toMatchObject({
    index: 'text:title,body',
    examined: 20,
  })
  expect(await issues.explain({ ...text('pump'), team: 7 }, { limit: 20 })).toMatchObject({
    index: 'team',
    examined: 5,
  })
  expect((await issues.explain({ $or: [text('leak'), { team: 7 }] })).examined).toBe(5)
  expect(await issues.aggregate([{ $match: text('pump') }, { $count: 'n' }])).toEqual([{ n: 500 }])
})

test('$** stands for all text', async () => {
  const issues = await startCollection([{ _id: 1, a: [{ b: 'pump' }] }], { indexes: [{ fields: '$**', text: true }] })
  await issues.updateOne({}, { $set: { c: 'leak' } })
  expect(idsOf(await issues.find(text('"pump" "leak"')))).toEqual([1])
})

test('random searches agree with a plain test of each document, in every way of asking', async () => {
  useLimits()
  const random = randomForTest()
  const WORDS = ['aa', 'ab', 'abc', 'b', 'c', 'd', 'e']
  const words = (most) => times(1 + random.below(most), () => random.pick(WORDS)).join(' ')
  const fields = () => ({ title: words(3), body: words(8), n: random.below(4) })
  const { dbs, first, second, sync } = await twoDevices({
    docs: times(60, (_id) => ({ _id, ...fields() })),
    collection: () => ({ indexes: [...TEXT.indexes, 'n'] }),
  })
  const query = () => {
    const [any, phrase, without] = [words(2), random.chance(0.3) && words(2), random.chance(0.3) && words(1)]
    const [prefix, n] = [random.chance(0.3), random.chance(0.3) && { n: random.below(4) }]
    const passes = (doc) => {
      const has = (sought) => ` ${doc.title} . ${doc.body} `.includes(` ${sought}`)
      const hasAny = phrase
        ? has(`${phrase} `)
        : any.split(' ').some((word) => has(`${word} `)) || (prefix && has('ab'))
      return hasAny && !(without && has(`${without} `)) && (!n || n.n === doc.n)
    }
    const search = [any, phrase && `"${phrase}"`, without && `-${without}`, prefix && 'ab*'].filter(Boolean).join(' ')
    return { filter: { ...text(search), ...n }, passes, options: random.chance(0.3) ? { sort: { n: -1 } } : {} }
  }
  const live = times(12, query).map((one) => ({
    ...one,
    lists: watch(first, one.filter, { ...one.options, limit: 5 }),
  }))
  const change = (items) =>
    random.pick([
      () => items.insertOne({ _id: 100 + random.below(2 ** 30), ...fields() }),
      () => items.updateOne({ _id: random.below(60) }, fields()),
      () => items.updateOne({ _id: random.below(60) }, { n: random.below(4) }),
      () => items.deleteOne({ _id: random.below(60) }),
    ])()
  const check = async (items) => {
    const { filter, passes, options } = query()
    const [found, name] = [await items.find(filter, null, options), JSON.stringify([filter, options])]
    expect(sorted(found), name).toEqual(sorted(await items.find(passes)))
    expect(await items.count(filter), name).toBe(found.length)
    expect(await items.find(filter, null, { ...options, skip: 2, limit: 4 }), name).toEqual(found.slice(2, 6))
    expect((await allPages(items, filter, { ...options, limit: 7 })).flat(), name).toEqual(found)
    if (items === first) expect(await gather(items.iterate(filter, options)), name).toEqual(found)
  }
  for (let step = 0; step < 60; step++) {
    await change(random.pick([first, first, second]))
    await check(first)
    if (step % 10 === 0) {
      await dbs[0].transaction(async (tx) => {
        for (let count = 0; count < 3; count++) await change(tx.collection('items'))
        await check(tx.collection('items'))
      })
      await sync()
      const { filter } = query()
      expect(await first.find(filter)).toEqual(await second.find(filter))
    }
    for (const { filter, options, lists } of live)
      expect(lists.at(-1), JSON.stringify(filter)).toEqual(await first.find(filter, null, { ...options, limit: 5 }))
  }
})

test.each([true, false])(
  'it is stored, and catches up with what it has missed, with pages at hand: %s',
  async (isSynchronous) => {
    const storage = pagedStorage({ pageBytes: 1000, isSynchronous })
    const { identity } = await startPeer()
    let peer
    const restart = async (options) => {
      await peer?.stop()
      peer = await startPeer({ storage, identity })
      const built = []
      const db = await Database.init('shop', peer, {
        preload: false,
        onBuildProgress: ({ index }) => index && built.push(index),
      })
      return [await db.initCollection('issues', options), built]
    }
    const [first] = await restart(TEXT)
    await first.insert(titled(...times(3000, (n) => `issue number${n} of many words`)))
    const [unindexed] = await restart()
    await unindexed.updateOne({ _id: 5 }, { title: 'changed' })
    const [issues, built] = await restart(TEXT)
    const lists = watch(issues, text('number5 number6 changed'))
    await until(() => lists.length > 0)
    expect(sorted(lists[0])).toEqual([5, 6])
    expect(await issues.count(text('number5'))).toBe(0)
    expect(built).toEqual([])
  },
)

test.each([['body'], ['$**']])('an index of %s keeps the words of an encrypted field in memory', async (fields) => {
  const db = await startDatabase({ plugins: [createEncryptionPlugin({ key: new Uint8Array(32).fill(1) })] })
  const issues = await db.initCollection('issues', { encrypted: ['body'], indexes: [{ fields, text: true }] })
  await issues.insertOne({ _id: 1, body: 'marmalade' })
  expect(idsOf(await issues.find(text('marmalade')))).toEqual([1])
  expect(Buffer.from(db.view.save()).includes('marmalade')).toBe(false)
})

test.each([
  [(issues) => issues.find({ $text: 'pump' }), 'INVALID_ARGUMENT', '$search'],
  [(issues) => issues.find(text(5)), 'INVALID_ARGUMENT', '$search'],
  [(issues) => issues.find(text('a '.repeat(600))), 'TOO_LARGE', '1024 characters'],
  [(issues) => issues.find({ $text: { $search: 'a', $language: 'en' } }), 'UNSUPPORTED', '$language'],
  [(issues) => issues.createIndex('other', { text: true }), 'ALREADY_EXISTS', 'one text index'],
  [(issues) => issues.createIndex('other', { text: true, unique: true }), 'INVALID_ARGUMENT', 'cannot be unique'],
  [(issues) => issues.createIndex('other', { weights: { other: 2 } }), 'INVALID_ARGUMENT', 'has weights'],
  [(issues) => issues.createIndex('other', { text: true, weights: { a: 2 } }), 'INVALID_ARGUMENT', 'weights'],
  [
    (issues) => issues.dropIndex('text:title,body').then(() => issues.find(text('a'))),
    'INVALID_ARGUMENT',
    'needs a text index',
  ],
])('mistake %# is refused', async (call, code, message) => {
  const error = await failure(call(await startCollection([], TEXT)))
  expect([error.code, error.message]).toEqual([code, expect.stringContaining(message)])
})
