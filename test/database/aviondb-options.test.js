import { Readable } from 'node:stream'
import { describe, expect, test } from 'vitest'
import { Database } from '../../src/database/index.ts'
import { Identity } from '../../src/index.ts'
import { startCollection, startDatabase } from '../support/databases.js'
import { recordWarnings } from '../support/warnings.js'
import { directory, failure, times } from '../support/world.js'

const numbered = (count) => times(count, (_id) => ({ _id }))

describe('importStream', () => {
  test('inserts every document in batches, and tells its progress', async () => {
    const users = await startCollection()
    const progress = []
    await users.importStream(Readable.from(numbered(5)), 5, { batchSize: 2 }, (...args) => progress.push(args.join()))
    expect(await users.find()).toEqual(numbered(5))
    expect(progress).toEqual(['2,5,40', '4,5,80', '5,5,100'])
  })

  test('stores a batch before it reads on', async () => {
    const users = await startCollection()
    const counts = []
    async function* source() {
      for (const doc of numbered(4)) {
        counts.push(await users.count())
        yield doc
      }
    }
    await users.importStream(source(), undefined, { batchSize: 2 })
    expect(counts).toEqual([0, 0, 2, 2])
  })

  test("reads MongoDB's ids", async () => {
    const users = await startCollection()
    await users.importStream([{ _id: { $oid: '5e8cf7e1b9b93a4c7dc2d69e' } }], 1)
    expect(await users.find()).toEqual([{ _id: '5e8cf7e1b9b93a4c7dc2d69e' }])
  })

  test('says how far it came when a batch is refused', async () => {
    const users = await startCollection()
    const error = await failure(users.importStream([...numbered(3), { _id: 0 }], 4, { batchSize: 2 }))
    expect(error).toMatchObject({ code: 'DUPLICATE_KEY', message: expect.stringContaining('The first 2 documents') })
    expect(await users.count()).toBe(2)
  })

  test('says how far it came when the stream fails', async () => {
    function* source() {
      yield* numbered(3)
      throw new Error('cut off')
    }
    const error = await failure((await startCollection()).importStream(source(), 9, { batchSize: 2 }))
    expect(error.message).toMatch(/cut off.*The first 2 documents/)
  })

  test('upgrades documents from the given version', async () => {
    const users = await startCollection([], { upgrades: { 1: (doc) => ({ ...doc, upgraded: true }) } })
    await users.importStream(numbered(1), 1, { version: 0 })
    expect(await users.findById(0)).toMatchObject({ upgraded: true })
  })

  test.each([
    [['text'], 'stream must be'],
    [[[], { batchSize: 2 }], 'length must be'],
    [[[], 0, { batchSize: 0 }], 'batchSize must be'],
    [[[], 0, { type: 'cbor' }], 'type must be'],
    [[[], 0, { overwrite: true }], '"overwrite"'],
  ])('refuses %j', async (args, message) => {
    expect((await failure((await startCollection()).importStream(...args))).message).toContain(message)
  })
})

test.each([
  ['writeConcern', (users) => users.insert([{}], { writeConcern: { w: 1 } })],
  ['ordered', (users) => users.insertOne({}, { ordered: true })],
  ['readPreference', (users) => users.find({}, null, { readPreference: 'primary' })],
  ['allowDiskUse', (users) => users.aggregate([], { allowDiskUse: true })],
  ['hint', (users) => users.update({}, { $set: { a: 1 } }, { hint: 'a' })],
  ['maxTimeMS', (users) => users.findOneAndDelete({}, { maxTimeMS: 5 })],
  ['batchSize', (users) => users.import([], { batchSize: 5 })],
  ['nameOnly', (_, db) => db.listCollections({}, { nameOnly: true })],
  ['comment', (_, db) => db.dropCollection('other', { comment: 'x' })],
  ['meta', (_, db) => db.initCollection('other', {}, { meta: {} })],
])('%s, which cannot change the result, gives one warning', async (name, call) => {
  const db = await startDatabase()
  const users = await db.initCollection('users')
  const warnings = recordWarnings()
  await call(users, db)
  await call(users, db)
  expect(warnings).toEqual([expect.stringContaining(`ignores the option "${name}"`)])
})

test.each([{ bypassDocumentValidation: true }, { collation: { locale: 'de' } }])('%j is refused', async (options) => {
  expect((await failure((await startCollection()).insert([{}], options))).code).toBe('INVALID_ARGUMENT')
})

test.each([
  [true, 2],
  [false, 1],
])('returnNewDocument: %s is honoured', async (returnNewDocument, age) => {
  const users = await startCollection([{ age: 1 }])
  expect((await users.findOneAndUpdate({}, { $inc: { age: 1 } }, { returnNewDocument })).age).toBe(age)
})

test("export takes AvionDB's limit and its spelling of the type", async () => {
  expect(await (await startCollection(numbered(3))).export({ limit: 1, type: 'json_mongodb' })).toBe('[{"_id":0}]')
})

test('create lets openCollection create, and overwrite lets createCollection open without erasing', async () => {
  const db = await startDatabase()
  await (await db.openCollection('users', { create: true })).insert({})
  expect(await (await db.createCollection('users', { overwrite: true })).count()).toBe(1)
})

test.each([{ encrypted: true }, { replicate: false }, { identity: {} }, { directory: 'elsewhere' }])(
  "%j as a collection's store options is refused for a new one, and warned of for one that exists",
  async (options) => {
    const db = await startDatabase()
    expect((await failure(db.initCollection('users', {}, options))).message).toContain('cannot honour')
    await db.initCollection('users')
    const warnings = recordWarnings()
    await db.initCollection('users', {}, options)
    expect(warnings).toEqual([expect.stringMatching(/has no effect.*public and not encrypted/)])
  },
)

describe('a database that starts its own peer', () => {
  test("refuses a passphrase among the store's options, which that peer would not get", async () => {
    expect((await failure(Database.init('a', null, { path: directory(), passphrase: 'x' }))).message).toContain(
      '"passphrase"',
    )
  })

  test('gets its own identity and stays offline, although that peer was started for another', async () => {
    const [path, identity] = [directory(), await Identity.create()]
    const first = await Database.init('first', null, { path })
    const second = await Database.init('second', null, { path }, { identity, offline: true })
    const error = await failure(second.synced())
    await Promise.all([first.close(), second.close()])
    expect(second.identity.id).toBe(identity.id)
    expect(error.code).toBe('OFFLINE')
  })
})
