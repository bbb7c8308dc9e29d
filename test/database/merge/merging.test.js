import { describe, expect, test } from 'vitest'
import { Database } from '../../../src/database/index.ts'
import { MemoryStorage } from '../../../src/index.ts'
import { idsOf, twoDevices, watch } from '../../support/databases.js'
import { converged, directory, failure, record, startPeer, startRelay, times, until } from '../../support/world.js'

/** Both devices start from `doc`, and make their edits apart: first the one, then the other. */
async function merged(doc, earlier, later) {
  const { first, second, sync } = await twoDevices({ docs: [{ _id: 1, ...doc }] })
  const edit = (items, update) => (typeof update === 'function' ? update(items) : items.updateOne({ _id: 1 }, update))
  await edit(first, earlier)
  await edit(second, later)
  await sync()
  const [result, other] = [await first.findById(1, { _id: 0 }), await second.findById(1, { _id: 0 })]
  expect(JSON.stringify(other)).toBe(JSON.stringify(result))
  return result
}

const remove = (items) => items.deleteOne({ _id: 1 })
const replace = (items) => items.replaceOne({ _id: 1 }, { b: 1 })
const reinsert = async (items) => (await remove(items)) && items.insertOne({ _id: 1, fresh: true })

test.each([
  [
    'different fields both stay',
    { in: {} },
    { a: 1, 'in.x': 1 },
    { b: 2, 'in.y': 2 },
    { in: { x: 1, y: 2 }, a: 1, b: 2 },
  ],
  ['the later set of one field wins', { a: 0 }, { a: 1 }, { a: 2 }, { a: 2 }],
  ['also if it changed nothing where it was made', { a: 0 }, { a: 1 }, { a: 0 }, { a: 0 }],
  ['increments add up', { n: 1 }, { $inc: { n: 2 } }, { $inc: { n: 4 } }, { n: 7 }],
  ['pushes both count', {}, { $push: { a: 'x' } }, { $push: { a: 'x' } }, { a: ['x', 'x'] }],
  [
    'a set gets each value once',
    { a: [] },
    { $addToSet: { a: { $each: [1, 2] } } },
    { $addToSet: { a: { $each: [2, 3] } } },
    { a: [1, 2, 3] },
  ],
  ['the greatest maximum wins', { n: 1 }, { $max: { n: 9 } }, { $max: { n: 5 } }, { n: 9 }],
  ['two pops of one item remove one', { a: [1, 2, 3] }, { $pop: { a: 1 } }, { $pop: { a: 1 } }, { a: [1, 2] }],
  ['a pop spares an item that it had not seen', { a: [1] }, { $push: { a: 2 } }, { $pop: { a: 1 } }, { a: [2] }],
  ['and so does a pull by condition', { a: [1] }, { $push: { a: 2 } }, { $pull: { a: { $gt: 0 } } }, { a: [2] }],
  ['a rename carries an earlier edit along', { a: 1 }, { $inc: { a: 1 } }, { $rename: { a: 'b' } }, { b: 2 }],
  ['a delete beats a later update', { a: 0 }, remove, { a: 1 }, null],
  ['and an earlier one', { a: 0 }, { a: 1 }, remove, null],
  ['and a replacement', { a: 0 }, remove, replace, null],
  ['an id can be used again', { a: 0 }, { a: 1 }, reinsert, { fresh: true }],
  ['a replacement overwrites an earlier edit', { a: 0 }, { c: 1 }, replace, { b: 1 }],
  ['but not a later one', { a: 0 }, replace, { c: 1 }, { b: 1, c: 1 }],
  [
    'an increment of what became text is skipped, and the rest stays',
    { n: 1 },
    { n: 'many' },
    { $inc: { n: 1, m: 1 } },
    { n: 'many', m: 1 },
  ],
  ['so is a push to what became a number', { a: [] }, { a: 5 }, { $push: { a: 1 } }, { a: 5 }],
  ['and a set within what became null', { in: {} }, { in: null }, { 'in.x': 1 }, { in: null }],
])('%s', async (_, doc, earlier, later, result) => {
  expect(await merged(doc, earlier, later)).toEqual(result)
})

test('of two inserts of one id the earlier stands, the later adds its other fields, and both devices are told', async () => {
  const { dbs, first, second, sync } = await twoDevices()
  const conflicts = dbs.map(({ events }) => record(events, 'conflict'))
  await first.insert([
    { _id: 1, name: 'first', a: 1 },
    { _id: 2, same: true },
  ])
  await second.insert([
    { _id: 1, name: 'second', b: 2 },
    { _id: 2, same: true },
  ])
  await sync()
  const doc = { _id: 1, name: 'first', a: 1, b: 2 }
  for (const items of [first, second]) expect(await items.find()).toEqual([doc, { _id: 2, same: true }])
  const conflict = { type: 'insert', collection: 'items', id: 1, doc, overruled: [{ _id: 1, name: 'second', b: 2 }] }
  for (const heard of conflicts) expect(heard).toEqual([[dbs[0].id, conflict]])
})

test('offline upserts of one id both count', async () => {
  const { dbs, first, second, sync } = await twoDevices({ collection: () => ({ timestamps: true }) })
  const conflicts = record(dbs[0].events, 'conflict')
  for (const [by, items] of [first, second].entries()) {
    await items.updateOne(
      { _id: 'hits' },
      { $inc: { 'by.all': 2 }, $set: { last: by }, $setOnInsert: { 'by.first': by } },
      { upsert: true },
    )
  }
  await sync()
  for (const items of [first, second]) expect(await items.find()).toMatchObject([{ by: { all: 4, first: 0 }, last: 1 }])
  expect(conflicts).toEqual([])
})

test('a drop spares the documents that it had not seen', async () => {
  const { dbs, second, sync } = await twoDevices({ docs: [{ _id: 'seen' }] })
  await second.insertOne({ _id: 'unseen' })
  await dbs[0].dropCollection('items')
  await sync()
  for (const db of dbs) expect(await (await db.openCollection('items')).find()).toEqual([{ _id: 'unseen' }])
})

test('a late rename moves a large value that was overwritten long since', async () => {
  const { first, second, sync } = await twoDevices({ docs: [{ _id: 1 }] })
  const text = (n) => `${n} `.repeat(2000)
  for (let n = 0; n < 40; n++) {
    await first.updateOne({}, { text: text(n) })
    if (n === 10) await second.updateOne({}, { $rename: { text: 'draft' } })
  }
  await sync()
  for (const items of [first, second])
    expect(await items.findById(1)).toEqual({ _id: 1, draft: text(10), text: text(39) })
})

describe('the primary key', () => {
  test('is not set by a device that merely opens the collection', async () => {
    const { first, second, sync } = await twoDevices({
      collection: (device) => (device === 1 ? { primaryKey: 'email' } : undefined),
    })
    await second.insertOne({ email: 'a@example.com' })
    await sync()
    expect(first.primaryKey).toBe('email')
    expect((await first.explain({ email: 'a@example.com' })).index).toBe('email')
  })

  test('loses no document when offline devices chose different ones', async () => {
    const { first, second, sync } = await twoDevices({
      collection: (device) => ({ primaryKey: ['id', 'key'][device] }),
    })
    await first.insertOne({ id: 1 })
    await second.insertOne({ key: 2 })
    await sync()
    expect(await first.findByIdAndUpdate(2, { n: 1 })).toEqual({ id: 2, key: 2, n: 1 })
    expect(await second.findByIds([1, 2])).toEqual([{ id: 1, key: 1 }, { key: 2 }])
  })
})

describe('a unique index', () => {
  const collection = () => ({
    unique: ['email', { fields: ['team', 'seat'], sparse: true }, { fields: 'keys', sparse: true }],
  })

  test('rejects on this device, and names the field', async () => {
    const { first: users } = await twoDevices({ collection })
    await users.insert([
      { _id: 1, email: 'a', team: 1, seat: 1, keys: [1, 2, 2] },
      { _id: 2, email: 'b', team: 1, seat: 2 },
      { _id: 3 },
    ])
    const refusals = [
      [users.insertOne({ email: 'a' }), '"email" is "a" in the document 1'],
      [users.updateOne({ _id: 2 }, { seat: 1 }), '"team" is 1 and "seat" is 1'],
      [users.updateMany({ team: 1 }, { email: 'c' }), '"email" is "c"'],
      [users.insertOne({ email: 'd', keys: [3, 2] }), '"keys" is 2'],
      [users.insertOne({}), 'sparse'],
    ]
    for (const [write, cause] of refusals)
      expect(await failure(write)).toMatchObject({ code: 'DUPLICATE_KEY', message: expect.stringContaining(cause) })
    expect((await users.updateMany({ team: 1 }, { $inc: { seat: 1 } })).map(({ seat }) => seat)).toEqual([2, 3])
  })

  test('keeps both documents of a clash between devices, and tells of it', async () => {
    const { dbs, first, second, sync } = await twoDevices({ collection })
    const conflicts = dbs.map(({ events }) => record(events, 'conflict'))
    const docs = [await first.insertOne({ _id: 'z', email: 'a' }), await second.insertOne({ _id: 'y', email: 'a' })]
    await sync()
    const conflict = { type: 'unique', collection: 'items', index: 'email', fields: ['email'], docs, ids: ['z', 'y'] }
    for (const items of [first, second]) {
      expect(await items.find({ email: 'a' })).toEqual(docs)
      expect(await items.conflicts()).toEqual([conflict])
    }

    await first.updateOne({ _id: 'y' }, { note: 'it can still be changed' })
    await first.updateOne({ _id: 'y' }, { email: 'b' })
    await sync()
    expect(await second.conflicts()).toEqual([])
    for (const heard of conflicts) expect(heard).toEqual([[dbs[0].id, conflict]])
  })

  test('tells of a clash that came before it was declared', async () => {
    const { dbs } = await twoDevices({
      docs: [
        { _id: 1, email: 'a' },
        { _id: 2, email: 'a' },
      ],
    })
    await dbs[1].initCollection('items', collection())
    const conflicts = record(dbs[1].events, 'conflict')
    await until(() => conflicts.length > 0)
    expect(conflicts[0][1].ids).toEqual([1, 2])
  })
})

test('change events alone can mirror a database', async () => {
  const { dbs, first, second, sync } = await twoDevices()
  const mirror = new Map()
  dbs[0].events.on('change', (_, changes) => {
    for (const { type, collection, id, doc } of changes) {
      expect(collection).toBe('items')
      expect(mirror.has(id)).toEqual(type !== 'insert')
      if (type === 'delete') mirror.delete(id)
      else mirror.set(id, doc)
    }
  })
  const errors = record(dbs[0].events, 'error')
  for (let round = 0; round < 30; round++) {
    await [first, second][round % 2].updateOne({ _id: round % 7 }, { $inc: { n: round } }, { upsert: true })
    if (round % 4 === 0) await second.deleteOne({ _id: round % 5 })
    if (round % 10 === 9) await sync()
  }
  expect(mirror).toEqual(new Map((await first.find()).map((doc) => [doc._id, doc])))
  expect(errors).toEqual([])
})

test('a senseless operation changes nothing, and is reported', async () => {
  const { dbs, second, sync } = await twoDevices({ docs: [{ _id: 1 }] })
  const rejected = record(dbs[1].events, 'rejected')
  const good = ['items', [1], [['set', ['a'], 1]]]
  const values = [
    1,
    [[], [], [good, ['items', [2], [['explode', ['a']]]]]],
    [[], [], [good, good]],
    [[], [], [['items', [1], [['hollow', ['a']]]]]],
  ]
  for (const value of values) await dbs[0].write('WRITE', null, value)
  await sync()
  expect(rejected.map(([, { code }]) => code)).toEqual(values.map(() => 'SENSELESS_OPERATION'))
  expect(await second.find()).toEqual([{ _id: 1 }])
})

test('a database reopens the same, from its snapshot or its log, and still merges', async () => {
  const path = directory()
  const open = async (options) => {
    const peer = await startPeer({ directory: path, ...options })
    const db = await Database.init('shop', peer)
    return { peer, db, items: await db.initCollection('items', { indexes: ['n'] }) }
  }
  const { peer, db, items } = await open()
  await items.insert(times(50, (n) => ({ n, at: new Date(n), bytes: new Uint8Array([n]), big: BigInt(n) })))
  await Promise.all(times(600, (n) => items.updateOne({ n: n % 3 }, { $inc: { count: 1 } })))
  await items.deleteMany({ n: { $gt: 40 } })
  const [docs, head] = [await items.find(), await db.getHeadHash()]
  await peer.stop()
  for (const options of [{}, { cache: { get: async () => undefined, set: async () => {}, del: async () => {} } }]) {
    const again = await open(options)
    expect(await again.items.find()).toStrictEqual(docs)
    expect(await again.db.getHeadHash()).toBe(head)
    await again.peer.stop()
  }
  expect((await (await open()).items.updateOne({ n: 1 }, { $inc: { count: 1 } })).count).toBe(201)
})

test('a view of the past can be queried, and not written', async () => {
  const { dbs, first } = await twoDevices({ docs: [{ _id: 1, n: 1 }] })
  const head = await first.getHeadHash()
  await first.updateOne({}, { n: 2 })
  const past = (await dbs[0].at(head)).collection('items')
  expect(await past.find({ n: 1 })).toEqual([{ _id: 1, n: 1 }])
  expect((await failure(past.clear())).code).toBe('READ_ONLY')
})

test('a private database is joined by invite, hides its data from the relay, and forgets a revoked device', async () => {
  const storage = new MemoryStorage()
  const relay = await startRelay({ storage })
  const [laptop, phone] = [await startPeer({ peers: [relay.url] }), await startPeer({ peers: [relay.url] })]
  const db = await Database.init('diary', laptop, { private: true })
  const notes = await db.initCollection('secret-notes', { indexes: ['day'] })
  await notes.insertOne({ _id: 'kept', day: 1, text: 'secret-text' })
  const copy = await phone.join(await db.invite())
  const theirs = await copy.openCollection('secret-notes')
  expect(await theirs.find({ day: 1 })).toEqual(await notes.find())

  const keep = await db.getHeadHash()
  const lists = watch(notes, { day: 1 })
  await theirs.insertOne({ _id: 'struck', day: 1 })
  await converged(db, copy)
  const changes = record(db.events, 'change')
  await db.access.revoke('write', phone.identity.id, { keep })
  await db.synced()
  expect(lists.map(idsOf)).toEqual([['kept'], ['kept', 'struck'], ['kept']])
  expect(changes.map(([, list]) => list)).toEqual([
    [{ type: 'delete', collection: 'secret-notes', id: 'struck', doc: undefined }],
  ])
  const stored = await storage.read(db.address.root, { after: 0, upTo: 1000, reverse: false, maxBytes: 1e6 })
  expect(stored.length).toBeGreaterThan(0)
  for (const { bytes } of stored) expect(Buffer.from(bytes).toString('latin1')).not.toContain('secret-')
})
