// Needs its own process
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { Database } from '../../../src/database/index.ts'
import { collationOf } from '../../../src/database/query/collation/options.ts'
import { allPages, idsOf, startCollection, twoDevices, watch } from '../../support/databases.js'
import { pagedStorage } from '../../support/page-stores.js'
import { randomForTest } from '../../support/seed.js'
import { failure, startPeer, times } from '../../support/world.js'

const named = (...names) => names.map((name, _id) => ({ _id, name }))
const namesOf = (docs) => docs.map(({ name }) => name)
const BY_NAME = { sort: { name: 1 } }

describe.each([[[]], [['name']]])('with the indexes %j', (indexes) => {
  test.each([
    [{ locale: 'de' }, ['apfel', 'Äpfel', 'Birne', 'Zebra']],
    [{ locale: 'sv' }, ['apfel', 'Birne', 'Zebra', 'Äpfel']],
    [{ locale: 'de@collation=phonebook' }, ['Mud', 'Müller', 'Muf']],
    [{ locale: 'cs' }, ['cukr', 'hrad', 'chata', 'idea']],
    [{ locale: 'en_US', numericOrdering: true }, ['item 9', 'item 10', 'item 100']],
    [{ locale: 'en', caseFirst: 'upper' }, ['A', 'a', 'B', 'b']],
    [{ locale: 'en', alternate: 'shifted' }, ['aa', 'a-b', 'ac']],
    [{ locale: 'simple' }, ['Zebra', 'apfel', 'Äpfel']],
  ])('%j sorts %j', async (collation, names) => {
    const users = await startCollection(named(...names.toReversed()), { collation, indexes })
    expect(namesOf(await users.find({}, null, BY_NAME))).toEqual(names)
    expect(namesOf(await users.find({ name: { $gt: names[1] } }, null, BY_NAME))).toEqual(names.slice(2))
    expect((await users.explain({}, BY_NAME)).index).toBe(indexes[0] ?? null)
  })

  test('the strength says which texts are equal, and a call can give its own', async () => {
    const users = await startCollection(named('Côte', 'cote', 'COTE', 'cotes'), {
      collation: { locale: 'fr', strength: 1 },
      indexes,
    })
    const found = async (options) => idsOf(await users.find({ name: 'cote' }, null, options))
    const lists = watch(users, { name: { $in: ['coté'] } })
    expect(await found()).toEqual([0, 1, 2])
    expect(await found({ collation: { locale: 'fr', strength: 2 } })).toEqual([1, 2])
    expect(await found({ collation: { locale: 'fr', strength: 1, caseLevel: true } })).toEqual([1])
    expect(await found({ nocase: false })).toEqual([1])
    expect(await users.distinct('name')).toEqual(['Côte', 'cotes'])
    await users.insertOne({ _id: 9, name: 'CÔTÉ' })
    expect(idsOf(lists.at(-1))).toEqual([0, 1, 2, 9])
  })
})

test('ids are equal only if they are the same', async () => {
  const users = await startCollection([{ _id: 'a' }, { _id: 'A' }], { collation: { locale: 'en', strength: 2 } })
  expect(await users.deleteMany({ _id: 'A' })).toEqual([{ _id: 'A' }])
})

test('a unique index refuses what is equal, and not what only shares a key', async () => {
  const collection = () => ({ unique: [{ fields: 'name', collation: { locale: 'de', strength: 2 } }] })
  const long = 'a'.repeat(100)
  const { first, second, sync } = await twoDevices({
    docs: named('Äpfel', 'Apfel', `${long}x`, `${long}y`),
    collection,
  })
  expect((await failure(first.insertOne({ name: 'ÄPFEL' }))).code).toBe('DUPLICATE_KEY')
  expect((await failure(first.insertOne({ name: `${long}Y` }))).code).toBe('DUPLICATE_KEY')
  await first.insertOne({ _id: 7, name: `${long}z` })
  await second.insertOne({ _id: 8, name: `${long}Z` })
  await sync()
  expect((await first.conflicts()).map(({ ids }) => ids)).toEqual([[7, 8]])
})

const COLLATIONS = [
  ...'en de sv da cs hu es tr pl vi fr-CA ru el ar th ja ko zh'.split(' ').map((locale) => ({ locale })),
  { locale: 'de@collation=phonebook' },
  { locale: 'en', strength: 1 },
  { locale: 'de', strength: 2 },
  { locale: 'en', strength: 1, caseLevel: true },
  { locale: 'en', caseFirst: 'upper' },
  { locale: 'en', numericOrdering: true },
  { locale: 'en', alternate: 'shifted' },
]
const PIECES = [
  ...'aAäÄåbcChHdzsSßeéÉiıİlñøæ019 -.\0\u0301\uffffйЙяάΩبเกาかカが한中国😀',
  'ch',
  'aa',
  'dzs',
  '007',
  '99999999999',
]
const textFrom = (random) => times(random.below(5), () => random.pick(PIECES)).join('')

test.each(COLLATIONS)('under %j a greater text never has a lesser key', (options) => {
  const random = randomForTest()
  const collation = collationOf({ collation: options })
  const texts = times(400, () => textFrom(random)).sort((left, right) => collation.compare(left, right))
  const keys = texts.map((text) => collation.standInOf(text))
  for (let at = 1; at < texts.length; at++) {
    const pair = JSON.stringify(texts.slice(at - 1, at + 1))
    if (collation.compare(texts[at - 1], texts[at]) === 0) expect(keys[at], pair).toBe(keys[at - 1])
    else expect(keys[at - 1] < keys[at] || (keys[at - 1] === keys[at] && !keys[at].endsWith('=')), pair).toBe(true)
  }
})

test.each([
  [{ locale: 'de' }, 'Grüner Apfel'],
  [{ locale: 'cs' }, 'Chata u řeky'],
  [{ locale: 'ru' }, 'Новый Год'],
  [{ locale: 'zh' }, '中国北京'],
  [{ locale: 'ko' }, '대한민국'],
  [{ locale: 'en', numericOrdering: true }, 'Item 2048b'],
])('under %j a sort reads no more than its limit of many that are %j', async (collation, name) => {
  const users = await startCollection(named(...times(100, () => name)), { collation, indexes: ['name'] })
  expect((await users.explain({}, { ...BY_NAME, limit: 3 })).examined).toBe(3)
})

test('random queries give the same with and without indexes', async () => {
  const random = randomForTest()
  const pool = [...times(40, () => textFrom(random)), null, 3, { a: 'ä' }, { a: 'z' }, ...'xyz'].map((value) =>
    typeof value === 'string' && random.chance(0.2) ? 'a'.repeat(70) + value : value,
  )
  const value = () => random.pick(pool)
  const docs = times(300, (_id) => ({ _id, a: value(), b: value(), c: [value(), value()] }))
  for (const collation of [{ locale: 'de' }, { locale: 'da', strength: 1, numericOrdering: true }]) {
    const plain = await startCollection(docs, { collation })
    const indexed = await startCollection(docs, { collation, indexes: ['b', 'c', ['a', 'b']] })
    for (let round = 0; round < 100; round++) {
      const fields = () => random.shuffle(['a', 'b', 'c']).slice(0, random.below(3))
      const condition = () => ({ [random.pick(['$eq', '$gt', '$gte', '$lt', '$lte'])]: value() })
      const filter = Object.fromEntries(fields().map((field) => [field, condition()]))
      const sort = Object.fromEntries(fields().map((field) => [field, random.pick([1, -1])]))
      const [all, skip] = [idsOf(await plain.find(filter, null, { sort })), random.below(60)]
      const query = JSON.stringify([filter, sort, skip])
      expect(idsOf(await indexed.find(filter, null, { sort, skip, limit: 9 })), query).toEqual(
        all.slice(skip, skip + 9),
      )
      expect(await indexed.count(filter), query).toBe(all.length)
      expect(idsOf((await allPages(indexed, filter, { sort, limit: 37 })).flat()), query).toEqual(all)
    }
  }
})

test('a stored index is used again, unless the runtime sorts in another way', async () => {
  const storage = pagedStorage({ pageBytes: 1000 })
  const { identity } = await startPeer()
  const start = async (docs) => {
    const [peer, built] = [await startPeer({ storage, identity }), []]
    const db = await Database.init('shop', peer, { onBuildProgress: ({ index }) => index && built.push(index) })
    const users = await db.initCollection('users', { indexes: ['name'], collation: { locale: 'de', caseFirst: 'off' } })
    await users.insert(docs)
    const last = await users.findOne({}, null, { sort: { name: -1 } })
    await peer.stop()
    return [last.name, built.length > 0]
  }
  await start(named('Äpfel', 'Zebra', ...times(5000, (n) => `m${n}`)))
  expect(await start([])).toEqual(['Zebra', false])

  // A collation is made once in a process, so the one in use gets the rules that a new process would find.
  const used = collationOf({ collation: { locale: 'de', caseFirst: 'off' } })
  const swedish = collationOf({ collation: { locale: 'sv' } })
  for (const method of ['compare', 'standInOf', 'rules']) used[method] = swedish[method].bind(swedish)
  expect(await start([])).toEqual(['Äpfel', true])
})

test.each([
  [{ collation: 'de' }, 'an object such as'],
  [{ collation: {} }, 'collation.locale'],
  [{ collation: { locale: 'zz' } }, 'this runtime does not have it'],
  [{ collation: { locale: 'not a locale' } }, '"not a locale"'],
  [{ collation: { locale: 'de', strength: 5 } }, '1 or 2 or 3'],
  [{ collation: { locale: 'de', strenght: 1 } }, 'strenght'],
  [{ collation: { locale: 'de' }, nocase: true }, 'nocase or collation'],
])('%j is refused', async (options, message) => {
  const error = await failure((await startCollection()).find({}, null, options))
  expect([error.code, error.message]).toEqual(['INVALID_ARGUMENT', expect.stringContaining(message)])
})

test.each([
  [{ numericOrdering: true }, { numeric: false }],
  [{ caseFirst: 'upper' }, { caseFirst: 'false' }],
  [{ alternate: 'shifted' }, { ignorePunctuation: false }],
])('%j is refused by a runtime whose collator passes over it', async (option, ignored) => {
  onTestFinished(() => vi.unstubAllGlobals())
  class Collator extends Intl.Collator {
    constructor(locale, options) {
      super(locale, { ...options, ...ignored })
    }
  }
  const collection = await startCollection()
  vi.stubGlobal('Intl', { Collator })
  const error = await failure(collection.find({}, null, { collation: { locale: 'nl', ...option } }))
  expect([error.code, error.message]).toEqual(['UNSUPPORTED', expect.stringContaining(Object.keys(option)[0])])
})
