// Mistakes that would lose data, or expose it, if they were taken at their word.
import { describe, expect, test } from 'vitest'
import { z } from 'zod'
import { Database } from '../../src/database/index.ts'
import { createEncryptionPlugin, createLoggerPlugin, LogLevel } from '../../src/plugins/index.ts'
import { idsOf, startCollection, startDatabase } from '../support/databases.js'
import { failure, startPeer, startRelay } from '../support/world.js'

const refusal = (cause) => ({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(cause) })

describe.each([
  ['without plugins', () => []],
  ['with hooks', () => [createLoggerPlugin({ level: LogLevel.NONE }), { id: 'all', onBeforeQuery() {} }]],
])('%s', (_, plugins) => {
  test.each([
    ['deleteMany', { owner: undefined }],
    ['updateMany', { owner: undefined }, { n: 1 }],
    ['findOne', { $and: [{ owner: undefined }] }],
    ['updateOne', {}, { $pull: { items: { id: undefined } } }],
    ['updateOne', {}, { $set: { 'items.$[x].id': 0 } }, { arrayFilters: [{ 'x.id': undefined, 'x.n': null }] }],
    ['aggregate', [{ $skip: 0 }, { $match: { owner: undefined } }]],
    ['clear', { owner: 'bob' }],
    ['updateOne', {}, { owner: { $inc: 1 } }],
  ])('%s of %j rejects, and changes nothing', async (method, ...args) => {
    const docs = [{ _id: 1, owner: 'ann', items: [{ id: 1 }] }]
    const items = await (await startDatabase({ plugins: plugins() })).initCollection('items')
    await items.insert(docs)
    expect((await failure(items[method](...args))).code).toBe('INVALID_ARGUMENT')
    expect(await items.find()).toEqual(docs)
  })
})

test('a hook that spreads a filter keeps the condition of a function', async () => {
  const narrow = (_, filter) => ({ ...filter, org: 1 })
  const tenant = {
    id: 'tenant',
    onBeforeQuery: narrow,
    onBeforeDelete: narrow,
    onBeforeUpdate: (name, filter, update) => [narrow(name, filter), update],
  }
  const items = await (await startDatabase({ plugins: [tenant] })).initCollection('items')
  await items.insert([1, 2].map((_id) => ({ _id, org: 1 })))
  const isFirst = ({ _id }) => _id === 1
  expect(idsOf(await items.find(isFirst))).toEqual([1])
  expect(idsOf(await items.updateMany(isFirst, { n: 1 }))).toEqual([1])
  expect(idsOf(await items.deleteMany(isFirst))).toEqual([1])
})

test.each([
  [{ privat: true }, '`private`'],
  [{ Private: true }, '`private`'],
  [{ pasword: 'secret' }, '`password`'],
  [{ accessContorller: {} }, '`accessController`'],
  [{ plugin: [] }, '`plugins`'],
  [{ plugins: [{ id: 'own', onBeforInsert() {} }] }, '`onBeforeInsert`'],
])('the misspelling in %j is named', async (options, meant) => {
  expect(await failure(startDatabase(options))).toMatchObject(refusal(`Did you mean ${meant}?`))
})

test('an invite is not taken for a name or an address, and is not shown', async () => {
  const peer = await startPeer({ peers: [(await startRelay()).url] })
  const invite = await (await Database.init('shop', peer, { private: true })).invite()
  for (const call of [() => Database.init(invite, peer), () => peer.open(invite), () => peer.create(invite, 'feed')]) {
    expect((await failure(call())).message).toBe('This is an invite. Use join() for it')
  }
})

test.each([
  ['zod', z.object({ secret: z.string() })],
  ['declared', { properties: { secret: { type: 'string' } } }],
])('an encrypted field must be in a %s schema', async (_, schema) => {
  const db = await startDatabase({ plugins: [createEncryptionPlugin({ key: new Uint8Array(32) })] })
  expect(await failure(db.initCollection('logins', { schema, encrypted: ['secert'] }))).toMatchObject(refusal('secert'))
})

test('the shape of a zod object is not taken for a schema', async () => {
  expect(await failure(startCollection([], { schema: { name: z.string() } }))).toMatchObject(refusal('z.object()'))
})

test('no operator stores a field that the schema strips', async () => {
  const users = await startCollection([{ _id: 1, name: 'Ann' }], { schema: z.object({ name: z.string() }) })
  expect(await users.updateOne({}, { $set: { a: 1 }, $inc: { b: 1 }, $push: { c: 1 } })).toEqual({
    _id: 1,
    name: 'Ann',
  })
})

test('an import does not guess which version its documents have', async () => {
  const users = await startCollection([], { upgrades: { 1: (doc) => ({ ...doc, n: doc.n * 100 }) } })
  expect(await failure(users.import([{ _id: 1, n: 1 }]))).toMatchObject(refusal('`version`'))
  await users.import([{ _id: 1, n: 1 }], { version: 0 })
  await users.import([{ _id: 2, n: 200 }], { version: 1 })
  await users.import([{ _id: 3, n: 300, __version: 1 }], { version: 0 })
  expect(await users.distinct('n')).toEqual([100, 200, 300])
})
