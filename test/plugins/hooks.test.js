// Hooks and their order, with the examples of NebulaDB's, RIDB's and FalconFrame's references.
import { describe, expect, test } from 'vitest'
import { systemRuntime } from '../../src/base/runtime.ts'
import { Database } from '../../src/database/index.ts'
import { createMigrationPlugin } from '../../src/plugins/index.ts'
import { idsOf, startCollection, startDatabase, twoDevices, watch } from '../support/databases.js'
import { collect, failure, record, startPeer, until } from '../support/world.js'

describe("NebulaDB's examples", () => {
  const docs = [
    { id: '1', age: 30, status: 'active', email: 'a' },
    { id: '2', age: 26, status: 'pending' },
    { id: '3', age: 40, status: 'inactive' },
  ]
  test.each([
    [{ age: 30 }, '1'],
    [{ age: { $gt: 25 } }, '123'],
    [{ status: { $in: ['active', 'pending'] } }, '12'],
    [{ email: { $exists: true } }, '1'],
    [{ $and: [{ age: { $gt: 25 } }, { status: 'active' }] }, '1'],
    [{ $or: [{ status: 'active' }, { age: { $gt: 30 } }] }, '13'],
    [{ $not: [{ status: 'inactive' }] }, '12'],
  ])('%j', async (filter, ids) => {
    const users = await startCollection(docs, { primaryKey: 'id' })
    expect((await users.find(filter)).map(({ id }) => id).join('')).toBe(ids)
  })

  test('updates', async () => {
    const users = await startCollection([{ id: '1', temporary: 1, tags: ['old-tag'] }], { primaryKey: 'id' })
    const updates = [
      { $set: { name: 'New Name', age: 31 } },
      { $unset: { temporary: true } },
      { $inc: { age: 1, count: 5 } },
      { $push: { tags: 'new-tag' } },
      { $pull: { tags: 'old-tag' } },
    ]
    for (const update of updates) await users.update({ id: '1' }, update)
    expect(await users.find()).toEqual([{ id: '1', tags: ['new-tag'], name: 'New Name', age: 32, count: 5 }])
  })
})

test('every hook is called with its documented arguments', async () => {
  const calls = []
  const names = [
    'onInit',
    'onCollectionCreate',
    ...['Insert', 'Update', 'Delete', 'Query'].flatMap((kind) => [`onBefore${kind}`, `onAfter${kind}`]),
  ]
  const plugin = {
    name: 'spy',
    ...Object.fromEntries(names.map((name) => [name, (...args) => void calls.push([name, ...args])])),
  }
  const db = await startDatabase({ plugins: [plugin] })
  const users = await db.initCollection('users')
  const doc = await users.insertOne({ n: 1 })
  const [filter, update, after] = [{ n: { $gt: 0 } }, { $inc: { n: 1 } }, { ...doc, n: 2 }]
  await users.updateMany(filter, update)
  await users.find(filter)
  await users.findByIdAndDelete(doc._id)
  expect(db.plugins).toEqual([plugin])
  expect(db.collections).toEqual(new Map([['users', users]]))
  expect(calls).toEqual([
    ['onInit', db],
    ['onCollectionCreate', users],
    ['onBeforeInsert', 'users', { n: 1 }],
    ['onAfterInsert', 'users', doc],
    ['onBeforeUpdate', 'users', filter, update],
    ['onAfterUpdate', 'users', filter, update, [after]],
    ['onBeforeQuery', 'users', filter],
    ['onAfterQuery', 'users', filter, [after]],
    ['onBeforeDelete', 'users', { _id: doc._id }],
    ['onAfterDelete', 'users', { _id: doc._id }, [after]],
  ])
})

test.each([
  ['at once', (value) => value],
  ['after a wait', async (value) => value],
])('hooks that answer %s change what is written, matched and read', async (_, answer) => {
  const mine = (filter) => ({ $and: [filter, { owner: 'me' }] })
  const plugin = {
    id: 'tenant',
    onBeforeInsert: (_name, doc) => answer({ owner: 'me', ...doc }),
    onBeforeUpdate: (_name, filter, update) => answer([mine(filter), { ...update, $inc: { edits: 1 } }]),
    onBeforeDelete: (_name, filter) => answer(mine(filter)),
    onBeforeQuery: (_name, filter) => answer(mine(filter)),
    onAfterQuery: (_name, _filter, docs) => answer(docs.map(({ owner, ...doc }) => doc)),
  }
  const db = await startDatabase({ plugins: [plugin] })
  const items = await db.initCollection('items')
  await items.insert([{ _id: 1 }, { _id: 2, owner: 'other' }])
  const lists = watch(items, {})
  await items.updateMany({}, { $set: { n: 1 } })
  const seen = [{ _id: 1, n: 1, edits: 1 }]
  expect(await items.find()).toEqual(seen)
  expect(await items.count()).toBe(1)
  expect(await items.distinct('_id')).toEqual([1])
  expect(idsOf(await items.aggregate([]))).toEqual([1])
  await until(() => lists.at(-1)?.[0].n === 1)
  expect(lists.at(-1)).toEqual(seen)
  expect(idsOf(await items.deleteMany({}))).toEqual([1])
})

test('hooks that do not wait keep writes in call order', async () => {
  const db = await startDatabase({
    plugins: [{ id: 'a', onBeforeInsert: (_name, doc) => doc, around: (_call, proceed) => proceed() }],
  })
  const items = await db.initCollection('items')
  const [, updated] = await Promise.all([items.insertOne({ _id: 1 }), items.updateOne({}, { n: 1 }), db.close()])
  expect(updated).toEqual({ _id: 1, n: 1 })
})

test('a hook can write elsewhere, and hears of a transaction only once it has landed', async () => {
  const told = []
  const plugin = {
    id: 'audit',
    setup: (db) => ({
      onBeforeDelete: async (name) => void (await (await db.initCollection('audit')).insertOne({ name })),
      onAfterInsert: (name, { _id }) => name === 'items' && told.push(_id),
    }),
  }
  const db = await startDatabase({ plugins: [plugin] })
  await (await db.initCollection('items')).clear()
  expect(await db.collection('audit').count()).toBe(1)
  await failure(
    db.transaction((tx) =>
      tx
        .collection('items')
        .insertOne({ _id: 1 })
        .then(() => Promise.reject(new Error('No'))),
    ),
  )
  await db.transaction((tx) =>
    tx
      .collection('items')
      .insertOne({ _id: 2 })
      .then(() => told.push('not yet')),
  )
  expect(told).toEqual(['not yet', 2])
})

test('a hook that throws before a write stops it, and one that throws after is reported', async () => {
  const fail = (_name, { n }) => {
    if (n) throw new Error(`No ${n}`)
  }
  const db = await startDatabase({
    plugins: [{ id: 'picky', onBeforeInsert: fail, onAfterInsert: async (name, doc) => fail(name, { n: doc.m }) }],
  })
  const items = await db.initCollection('items')
  const errors = record(db.events, 'error')
  expect(await failure(items.insertOne({ n: 1 }))).toMatchObject({
    code: 'PLUGIN_FAILED',
    message: 'onBeforeInsert of the plugin "picky" failed: No 1',
  })
  await items.insertOne({ m: 2 })
  await until(() => errors.length > 0)
  expect(errors[0][0].message).toBe('onAfterInsert of the plugin "picky" failed: No 2')
  expect(await items.count()).toBe(1)
})

test('onWrite and onRead stand between the app and the log, and plain fields still merge', async () => {
  const wrap = (id, before) => ({
    id,
    before,
    onWrite: (_name, doc) => ({ ...doc, text: `${id}(${doc.text})` }),
    onRead: (_name, doc) => ({ ...doc, text: new RegExp(`^${id}\\((.*)\\)$`).exec(doc.text)[1] }),
  })
  const { dbs, first, second, sync } = await twoDevices({
    docs: [{ _id: 1, text: 'a', n: 0 }],
    database: () => ({ plugins: [wrap('outer'), wrap('inner', 'outer')] }),
    collection: () => ({ indexes: ['text'] }),
  })
  await first.updateOne({}, { $set: { text: 'b' }, $inc: { n: 1 } })
  expect(JSON.stringify(await collect(dbs[0].history({ limit: 1 })))).toContain('"outer(inner(b))"')
  await second.updateOne({}, { $inc: { n: 1 } })
  await sync()
  expect(await second.find({ text: 'b' })).toEqual([{ _id: 1, text: 'b', n: 2 }])
})

describe('the order of plugins', () => {
  async function orderOf(...specs) {
    const ran = []
    await startDatabase({ plugins: specs.map((spec) => ({ ...spec, onInit: () => ran.push(spec.id) })) })
    return ran.join(' ')
  }

  test('follows before and after, and otherwise the list', async () => {
    expect(await orderOf({ id: 'data', after: 'auth' }, { id: 'auth', before: 'data' })).toBe('auth data')
    expect(
      await orderOf(
        { id: 'a' },
        { id: 'b', after: ['d', 'absent'] },
        { id: 'c' },
        { id: 'd' },
        { id: 'e', before: ['a'] },
      ),
    ).toBe('e a d b c')
  })

  test.each([
    [
      [
        { id: 'a', after: 'b' },
        { id: 'b', after: 'c' },
        { id: 'c', after: 'a' },
      ],
      '"a" after "b" after "c" after "a"',
    ],
    [[{ id: 'a' }, { name: 'a' }], 'Duplicate plugin id "a"'],
    [[{}], 'id or name'],
    [[() => {}], 'must be an object'],
  ])('refuses %j, and creates nothing', async (plugins, cause) => {
    const peer = await startPeer()
    expect((await failure(Database.init('shop', peer, { plugins }))).message).toContain(cause)
    expect(await peer.listStores()).toEqual([])
  })

  test('cannot change while the database is open', async () => {
    const peer = await startPeer()
    const db = await Database.init('shop', peer, { plugins: [{ id: 'a' }] })
    for (const plugins of [undefined, [{ id: 'a' }]]) expect(await Database.init('shop', peer, { plugins })).toBe(db)
    expect((await failure(Database.init('shop', peer, { plugins: [{ id: 'b' }] }))).message).toMatch('other plugins')
    expect(await (await db.initCollection('items')).count()).toBe(0)
  })
})

test('hooks that wait keep writes in call order, and can write to another collection', async () => {
  const slow = {
    id: 'slow',
    setup: (db) => ({
      async onBeforeInsert(name, doc) {
        if (name === 'items') await db.collection('audit').insertOne({ of: doc._id })
        if (doc._id === 3) throw new Error('No')
      },
    }),
  }
  const db = await startDatabase({ plugins: [slow] })
  const [items, audit] = [await db.initCollection('items'), await db.initCollection('audit')]
  await Promise.allSettled([
    items.insertOne({ _id: 1, n: 0 }),
    items.updateOne({ _id: 1 }, { $inc: { n: 1 } }),
    items.insertOne({ _id: 3 }),
    items.insertOne({ _id: 2 }),
    items.deleteOne({ _id: 2 }),
  ])
  expect(await items.find()).toEqual([{ _id: 1, n: 1 }])
  expect(await audit.count()).toBe(3)
})

test('a hook that waits for a write to its own collection is told so', async () => {
  const runtime = { ...systemRuntime, setTimer: (_, callback) => systemRuntime.setTimer(0, callback) }
  const own = { id: 'own', setup: (db) => ({ onBeforeInsert: (name) => db.collection(name).clear() }) }
  const items = await (await startDatabase({ plugins: [own] }, { runtime })).initCollection('items')
  expect((await failure(items.insertOne({}))).message).toContain('must not wait for a write to its own collection')
})

test('onBeforeQuery also narrows what a pipeline looks up, and no hook sees the record of migrations', async () => {
  const softly = {
    id: 'softly',
    onBeforeQuery: (_, filter) => ({ ...filter, deleted: false }),
    onBeforeInsert: (_, doc) => ({ ...doc, name: doc.name.trim(), deleted: doc.name === 'gone' }),
  }
  const migration = createMigrationPlugin({ migrations: [{ version: 1, up() {} }] })
  const items = await (await startDatabase({ plugins: [softly, migration] })).initCollection('items')
  await items.insert([{ name: 'kept' }, { name: 'gone' }])
  const lookup = { $lookup: { from: 'items', pipeline: [], as: 'all' } }
  const rows = await items.aggregate([{ $unionWith: 'items' }, lookup])
  expect(rows.map(({ all }) => all.length)).toEqual([1, 1])
  expect(await migration.applyMigrations()).toEqual([])
})
