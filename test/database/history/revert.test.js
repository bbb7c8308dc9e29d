import { expect, test } from 'vitest'
import { Database } from '../../../src/database/index.ts'
import { createEncryptionPlugin } from '../../../src/plugins/index.ts'
import { settle, startTeam } from '../../support/accounts.js'
import { startDatabase, twoDevices } from '../../support/databases.js'
import { randomForTest } from '../../support/seed.js'
import { team } from '../../support/team.js'
import { collect, failure, startPeer } from '../../support/world.js'

async function start(docs, options, databaseOptions) {
  const db = await startDatabase(databaseOptions)
  const items = await db.initCollection('items', options)
  await items.insert(docs)
  const hashOf = (writing) => writing.then(() => db.getHeadHash())
  return { db, items, hashOf, edit: (update, _id = 1) => hashOf(items.updateOne({ _id }, update)) }
}

test.each([
  ['a field', { a: 1 }, { $set: { a: 2, b: 2 } }, { $set: { c: 3 } }, { a: 1, c: 3 }],
  ['all but a field that was set again', { a: 1, b: 1 }, { $set: { a: 2, b: 2 } }, { $set: { a: 3 } }, { a: 3, b: 1 }],
  ['a nested field', { o: { a: 1 } }, { $unset: { 'o.a': 1 } }, { $set: { 'o.b': 2 } }, { o: { a: 1, b: 2 } }],
  ['an increment', { n: 1 }, { $inc: { n: 10 } }, { $inc: { n: 5 } }, { n: 6 }],
  ['a fraction', { n: 0.1 }, { $inc: { n: 1e17 } }, { $set: { c: 1 } }, { n: 0.1, c: 1 }],
  ['a push', { l: [1] }, { $push: { l: 2 } }, { $push: { l: 3 } }, { l: [1, 3] }],
  ['a push of a repeated item', { l: [1] }, { $push: { l: 1 } }, { $push: { l: 3 } }, { l: [1, 3] }],
  ['a pull', { l: [1, 2, 3] }, { $pull: { l: 2 } }, { $push: { l: 4 } }, { l: [1, 2, 3, 4] }],
  ['an item', { l: [1, 2] }, { $set: { 'l.0': 9 } }, { $set: { 'l.1': 8 } }, { l: [1, 8] }],
  ['a rename', { a: 1 }, { $rename: { a: 'b' } }, { $set: { c: 3 } }, { a: 1, c: 3 }],
  [
    'all but an array edited by index',
    { l: [] },
    { $push: { l: 1 }, $set: { a: 1 } },
    { $set: { 'l.0': 2 } },
    { l: [2] },
  ],
])('it undoes %s, and keeps a later edit', async (_, doc, update, later, expected) => {
  const { db, items, edit } = await start([{ _id: 1, ...doc }])
  const hash = await edit(update)
  await edit(later)
  const edited = await items.findById(1)
  const undone = await db.revert(hash)
  expect(await items.findById(1)).toEqual({ _id: 1, ...expected })
  expect(undone).toBe(await db.getHeadHash())
  expect(await db.revert(hash)).toBe(null)
  await db.revert(undone)
  expect(await items.findById(1)).toEqual(edited)
})

test('random writes can be undone from the last to the first, and then redone', async () => {
  const random = randomForTest()
  const { db, items } = await start([])
  const steps = []
  const state = () => items.find({}, null, { sort: { _id: 1 } })
  while (steps.length < 60) {
    const [_id, n, before] = [random.below(3), random.below(4), await state()]
    const update = random.pick([
      { $set: { a: n } },
      { $set: { 'o.b': n } },
      { $inc: { n } },
      { $push: { l: n } },
      { $pull: { l: n } },
      { $unset: { o: 1 } },
      { $rename: { a: 'b' } },
    ])
    await random.pick([
      () => items.updateOne({ _id }, update, { upsert: true }),
      () => items.updateMany({}, update),
      () => items.updateMany({}, update),
      () => items.replaceOne({ _id }, { a: n }, { upsert: true }),
      () => items.deleteOne({ _id }),
    ])()
    const hash = await db.getHeadHash()
    if (steps.length > 0 || (await state()).length > 0)
      if (hash !== steps.at(-1)?.hash) steps.push({ hash, before, after: await state() })
  }
  for (const step of steps.toReversed()) {
    step.undone = await db.revert(step.hash)
    expect(await state()).toEqual(step.before)
  }
  for (const { undone, after } of steps) {
    await db.revert(undone)
    expect(await state()).toEqual(after)
  }
})

test('a write that was overtaken when it was reverted does not come back with the revert of the later one', async () => {
  const { db, items, edit } = await start([{ _id: 1, a: 1 }])
  const hashes = [await edit({ $set: { a: 2 } }), await edit({ $set: { a: 3 } })]
  await db.revert(hashes[0])
  expect(await items.distinct('a')).toEqual([3])
  expect(await items.history(1)).toHaveLength(3)
  await db.revert(hashes[1])
  expect(await items.distinct('a')).toEqual([1])
})

test('a document that was edited or inserted again since stays', async () => {
  const { db, items, hashOf, edit } = await start([])
  const inserted = await hashOf(items.insert([{ _id: 1 }, { _id: 2 }, { _id: 3 }]))
  await edit({ $set: { a: 1 } })
  await edit({ $set: { a: 1 } }, 3)
  await db.revert(inserted)
  const deleted = await hashOf(items.deleteMany({}))
  await items.insertOne({ _id: 1, b: 2 })
  await db.revert(deleted)
  expect(await items.find()).toEqual([
    { _id: 1, b: 2 },
    { _id: 3, a: 1 },
  ])
})

test('two devices that revert one write undo it once, and an offline edit is kept', async () => {
  const { dbs, first, second, sync } = await twoDevices({ docs: [{ _id: 1, n: 1, l: [] }] })
  await first.updateOne({}, { $inc: { n: 10 }, $push: { l: 'a' } })
  const hash = await dbs[0].getHeadHash()
  await sync()
  await second.updateOne({}, { $inc: { n: 100 }, $push: { l: 'b' } })
  for (const db of dbs) await db.revert(hash)
  await sync()
  expect(await first.find()).toEqual([{ _id: 1, n: 101, l: ['b'] }])
})

test('it obeys a unique index and a schema, and then writes nothing', async () => {
  const docs = [1, 2].map((_id) => ({ _id, code: _id, age: 'old' }))
  const { db, items, hashOf, edit } = await start(docs, { indexes: [{ fields: ['code'], unique: true }] })
  await db.revert(await hashOf(items.updateMany({}, { $inc: { code: 1 } })))
  expect(await items.find()).toEqual(docs)
  const moved = await hashOf(items.updateMany({}, { $inc: { code: 10 } }))
  const typed = await edit({ $set: { age: 30 } })
  await db.initCollection('items', { schema: { type: 'object', properties: { age: { type: 'number' } } } })
  const head = await hashOf(items.insertOne({ _id: 3, code: 2 }))
  expect((await failure(db.revert(moved))).code).toBe('DUPLICATE_KEY')
  expect((await failure(db.revert(typed))).code).toBe('INVALID_DOCUMENT')
  expect(await db.getHeadHash()).toBe(head)
})

test('it obeys write rules', async () => {
  const { ann, bob } = await startTeam({ bob: 'write' })
  for (const person of [ann, bob])
    person.db = await person.team.database('issues', { rules: { notes: { update: 'author' } } })
  const notes = await bob.db.initCollection('notes')
  await notes.insertOne({ text: 'a' })
  await notes.updateOne({}, { $set: { text: 'b' } })
  const hash = await bob.db.getHeadHash()
  await settle(bob, ann)
  expect((await failure(ann.db.revert(hash))).code).toBe('ACCESS_DENIED')
  await bob.db.revert(hash)
  expect(await notes.distinct('text')).toEqual(['a'])
})

test('it keeps a field encrypted and a document upgraded, and stamps it', async () => {
  const peer = await startPeer()
  const plugins = [createEncryptionPlugin({ key: new Uint8Array(32).fill(7) })]
  const db = await Database.init('shop', peer, { plugins })
  await (await db.initCollection('items', { encrypted: ['pin'] })).insertOne({ _id: 1, pin: 'first secret', cost: 1 })
  const upgrades = { 1: ({ cost, ...doc }) => ({ ...doc, cents: cost * 100 }) }
  const items = await db.initCollection('items', { upgrades, timestamps: true })
  await items.updateOne({}, { $set: { pin: 'second secret' }, $inc: { cents: 5 } })
  const hash = await db.getHeadHash()
  await items.updateOne({}, { $inc: { cents: 20 } })
  await db.revert(hash)
  expect(await items.find()).toEqual([
    { _id: 1, pin: 'first secret', cents: 120, __version: 1, updatedAt: expect.any(Date) },
  ])
  const [{ payload }] = await collect(db.history({ limit: 1 }))
  const [[, , ops]] = payload.value[2]
  expect(ops.find(([, [field]]) => field === 'pin')[2]).toBeInstanceOf(Uint8Array)
  expect(ops.map(([, [field]]) => field)).toContain('updatedAt')
})

test('it brings back a dropped collection, under its own key only', async () => {
  const { db, hashOf } = await start([{ sku: 'a' }], { primaryKey: 'sku' })
  const dropped = await hashOf(db.dropCollection('items'))
  expect((await failure(db.revert(dropped))).code).toBe('TYPE_MISMATCH')
  const items = await db.initCollection('items', { primaryKey: 'sku' })
  await db.revert(dropped)
  expect(await items.find()).toEqual([{ sku: 'a' }])
})

test('it refuses what is no write of this database that counts', async () => {
  const { ann, bob, sync } = await team({ ann: 'owner', bob: 'write' }, { type: 'database' })
  const keep = await ann.store.getHeadHash()
  await (await bob.store.initCollection('items')).insertOne({ _id: 1 })
  const voided = await bob.store.getHeadHash()
  await sync()
  const revocation = await ann.store.access.revoke('write', bob.id, { keep })
  const foreign = await (await ann.peer.keyvalue('other')).put('a', 1)
  const refusals = await Promise.all(
    ['x', keep, voided, revocation, foreign].map((hash) => failure(ann.store.revert(hash))),
  )
  expect(refusals.map(({ message }) => message)).toEqual(
    [/hash of one write/, /hash of one write/, /is void/, /not a write of documents/, /has no write/].map((text) =>
      expect.stringMatching(text),
    ),
  )
  expect(await (await ann.store.initCollection('items')).history(1)).toEqual([])
  expect((await failure((await ann.store.at(revocation)).revert(voided))).code).toBe('READ_ONLY')
})
