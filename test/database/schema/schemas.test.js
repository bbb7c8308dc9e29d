// Schemas, keys and the rest of what RIDB, MycroDB and fsdb offer, with the examples of their references.
import { describe, expect, test } from 'vitest'
import { z } from 'zod'
import { SchemaFieldType } from '../../../src/database/index.ts'
import { idsOf, startCollection, startDatabase, twoDevices } from '../../support/databases.js'
import { failure, record, until } from '../../support/world.js'

const refusal = (cause) => ({ code: 'INVALID_DOCUMENT', message: expect.stringContaining(cause) })

const SCHEMAS = {
  zod: z.strictObject({
    name: z.string().min(1),
    role: z.enum(['user', 'admin']).default('user'),
    age: z.number().int().min(0).optional(),
    pets: z.array(z.object({ kind: z.string(), fed: z.boolean().default(false) })).optional(),
  }),
  declared: {
    type: 'object',
    required: ['name'],
    additionalProperties: false,
    properties: {
      name: { type: 'string', minLength: 1 },
      role: { enum: ['user', 'admin'], default: 'user' },
      age: { type: 'integer', minimum: 0 },
      pets: {
        type: 'array',
        items: {
          type: 'object',
          properties: { kind: { type: 'string', required: true }, fed: { type: 'boolean', default: false } },
        },
      },
    },
  },
}

describe.each(Object.entries(SCHEMAS))('a %s schema', (_, schema) => {
  test('fills in defaults, and need not list the fields that the collection manages', async () => {
    const users = await startCollection([], { schema, timestamps: true })
    const stamps = { createdAt: expect.any(Date), updatedAt: expect.any(Date) }
    expect(await users.insertOne({ _id: 1, name: 'a' })).toEqual({ _id: 1, name: 'a', role: 'user', ...stamps })
    expect((await users.updateOne({}, { $push: { pets: { kind: 'cat' } } })).pets).toEqual([
      { kind: 'cat', fed: false },
    ])
    expect(await users.updateOne({ name: 'b' }, { $inc: { age: 1 } }, { upsert: true })).toMatchObject({
      name: 'b',
      role: 'user',
      age: 1,
    })
    expect(await users.replaceOne({ _id: 1 }, { name: 'c' })).toEqual({ _id: 1, name: 'c', role: 'user', ...stamps })
  })

  test('refuses every kind of write that breaks it, and names the field', async () => {
    const users = await startCollection([{ _id: 1, name: 'a', age: 0 }], { schema })
    const before = await users.find()
    const refused = [
      [users.insertOne({}), '"name"'],
      [users.insert([{ name: 'b' }, { name: 'c', age: 1.5 }]), 'docs[1] does not fit the schema of "users". "age"'],
      [users.insertOne({ name: 'b', nmae: 'b' }), '"nmae"'],
      [users.updateOne({}, { $inc: { age: -1 } }), '"age"'],
      [users.updateOne({}, { $unset: { name: 1 } }), '"name"'],
      [users.updateOne({}, { extra: 1 }), '"extra"'],
      [users.updateOne({}, { $push: { pets: {} } }), '"pets.0.kind"'],
      [users.updateOne({ _id: 2 }, { role: 'boss', name: 'b' }, { upsert: true }), '"role"'],
      [users.replaceOne({}, { name: '' }), '"name"'],
      [users.import('[{"name":1}]'), 'data[0]'],
    ]
    const errors = await Promise.all(refused.map(([write]) => failure(write)))
    expect(errors).toMatchObject(refused.map(([, cause]) => refusal(cause)))
    expect(await users.find()).toEqual(before)
  })

  test('keeps and reports a document from a peer that fails it, and lets it be mended', async () => {
    const { dbs, first, second, sync } = await twoDevices({ collection: (device) => (device === 0 ? { schema } : {}) })
    const reports = record(dbs[0].events, 'invalid')
    const doc = await second.insertOne({ _id: 1, age: 'old' })
    await second.insertOne({ _id: 2, name: 'fit' })
    await sync()
    const report = { collection: 'items', id: 1, doc, error: refusal('"age"') }
    expect(reports).toMatchObject([[dbs[0].id, report]])
    expect(await first.validate()).toMatchObject([report])
    expect(await failure(first.updateOne({ _id: 1 }, { age: 'older' }))).toMatchObject(refusal('"age"'))
    await first.updateOne({ _id: 1 }, { name: 'a' })
    expect(await first.updateOne({ _id: 1 }, { age: 9 })).toEqual({ _id: 1, age: 9, name: 'a' })
    expect(await first.validate()).toEqual([])
  })
})

test("an update takes a schema's output only for what it sets, so a newer device's fields stay", async () => {
  const schema = z.object({ name: z.string().trim(), in: z.object({ a: z.number() }) })
  const docs = [{ _id: 1, name: 'a', in: { a: 1, newer: 1 }, newer: 2 }]
  const { second } = await twoDevices({ docs, collection: (device) => (device === 1 ? { schema } : {}) })
  expect(await second.updateOne({}, { name: ' b ', 'in.a': 2 })).toEqual({
    ...docs[0],
    name: 'b',
    in: { a: 2, newer: 1 },
  })
})

test('a schema may wait, and may be any Standard Schema', async () => {
  const validate = async (value) =>
    value._id === undefined ? { issues: [{ message: 'Missing', path: [{ key: '_id' }] }] } : { value }
  const schema = { '~standard': { version: 1, vendor: 'test', validate } }
  const users = await startCollection([{ n: 1 }, { _id: 'own' }], { schema })
  expect(idsOf(await users.find())).toEqual([expect.stringMatching(/^[\da-f]{24}$/), 'own'])
})

test('documents that were unfit before the collection opened are reported too', async () => {
  const { dbs } = await twoDevices({ docs: [{ _id: 1 }] })
  await dbs[1].initCollection('items', { schema: SCHEMAS.zod })
  const reports = record(dbs[1].events, 'invalid')
  await until(() => reports.length > 0)
  expect(reports[0][1].id).toBe(1)
})

test.each([
  [{ uniqe: ['email'] }, '"uniqe"'],
  [{ schema: { properties: { a: { format: 'email' } } } }, 'schema.properties.a can hold'],
  [{ schema: { properties: { a: { type: 'text' } } } }, 'schema.properties.a.type'],
  [{ schema: { name: '' } }, '"name"'],
  [{ primaryKey: 'a.b' }, 'top-level field'],
  [{ indexes: 'age' }, 'must be an array'],
  [{ version: 2, upgrades: { 2: (doc) => doc } }, 'upgrade to version 1'],
  [{ encrypted: ['secret'] }, 'createEncryptionPlugin'],
])('the options %o are refused, and nothing is created', async (options, cause) => {
  const db = await startDatabase()
  expect((await failure(db.initCollection('users', options))).message).toContain(cause)
  expect(await db.listCollections()).toEqual([])
})

describe('RIDB', () => {
  test('declares a schema with its primary key', async () => {
    const db = await startDatabase()
    const schema = {
      version: 0,
      primaryKey: 'id',
      type: SchemaFieldType.object,
      properties: { id: { type: SchemaFieldType.string, maxLength: 60 } },
    }
    const demo = await db.initCollection('demo', { schema })
    expect(await demo.insertOne({ id: 'a' })).toEqual({ id: 'a' })
    expect(await demo.findById('a')).toEqual({ id: 'a' })
    expect(await failure(demo.insertOne({ id: 'a'.repeat(61) }))).toMatchObject(
      refusal('"id": must have at most 60 characters'),
    )
    expect((await failure(db.initCollection('demo', { primaryKey: 'other' }))).code).toBe('TYPE_MISMATCH')
  })

  test('does not make up a key that the schema demands', async () => {
    const users = await startCollection([], {
      primaryKey: 'email',
      schema: z.object({ email: z.string().toLowerCase() }),
    })
    expect(await failure(users.insertOne({}))).toMatchObject(refusal('"email"'))
    expect(await users.insertOne({ email: 'A@example.com' })).toEqual({ email: 'a@example.com' })
  })

  const upgrades = {
    1: ({ price, ...doc }) => ({ ...doc, cents: price * 100 }),
    2: (doc) => ({ ...doc, cents: doc.cents + 1 }),
  }

  test('upgrades documents as they are read, for filters and indexes too', async () => {
    const { dbs, first, second, sync } = await twoDevices({
      docs: [{ _id: 1, price: 2 }],
      collection: (device) => (device === 1 ? { upgrades, indexes: ['cents'] } : {}),
    })
    const head = await dbs[1].getHeadHash()
    expect(await second.find({ cents: 201 })).toEqual([{ _id: 1, cents: 201, __version: 2 }])
    expect(await dbs[1].getHeadHash()).toBe(head)
    await second.insert([
      { _id: 2, cents: 5 },
      { _id: 3, cents: 5, __version: 1 },
    ])
    expect(await second.upgrade()).toBe(1)
    expect(await second.upgrade()).toBe(0)
    await sync()
    expect((await first.find()).map(({ cents }) => cents)).toEqual([201, 5, 6])
  })

  test('upgrades a document once, although two offline devices did, to different versions', async () => {
    const { dbs, first, second, sync } = await twoDevices({ docs: [{ _id: 1, price: 2 }] })
    await dbs[0].initCollection('items', { upgrades: { 1: upgrades[1] } })
    await dbs[1].initCollection('items', { upgrades })
    await first.updateOne({}, { a: 1 })
    await second.updateOne({}, { $inc: { cents: 10 } })
    await sync()
    for (const items of [first, second])
      expect(await items.find()).toEqual([{ _id: 1, cents: 211, a: 1, __version: 2 }])
  })

  test('keeps and reports a document whose upgrade fails', async () => {
    const { dbs, second } = await twoDevices({ docs: [{ _id: 1 }] })
    await dbs[1].initCollection('items', { upgrades: { 1: (doc) => ({ ...doc, name: doc.name.trim() }) } })
    expect(await second.validate()).toMatchObject([{ doc: { _id: 1 }, error: { code: 'MIGRATION_FAILED' } }])
    expect(await second.updateOne({}, { name: ' a ' })).toEqual({ _id: 1, name: 'a', __version: 1 })
  })
})

describe('MycroDB', () => {
  const start = () => {
    let last = 0
    const schema = { properties: { name: { type: 'string' }, age: { type: 'number' } }, additionalProperties: false }
    return startCollection(
      [
        { name: 'Alice', age: 28 },
        { name: 'Bob', age: 30 },
      ],
      { schema, primaryKey: 'id', generateId: () => ++last, indexes: ['name'] },
    )
  }
  const [alice, bob] = [
    { id: 1, name: 'Alice', age: 28 },
    { id: 2, name: 'Bob', age: 30 },
  ]

  test('gets, updates and removes by a list of ids', async () => {
    const users = await start()
    expect(await users.findByIds([2, 5, 1])).toEqual([bob, alice])
    expect(
      await users.updateByIds([
        { id: 2, data: { $inc: { age: 1 } } },
        { id: 5, data: {} },
        { id: 1, data: { age: 45 } },
      ]),
    ).toEqual([
      { ...bob, age: 31 },
      { ...alice, age: 45 },
    ])
    expect(
      await failure(
        users.updateByIds([
          { id: 1, data: { age: 1 } },
          { id: 2, data: { age: 'x' } },
        ]),
      ),
    ).toMatchObject(refusal('"age"'))
    expect(
      (
        await failure(
          users.updateByIds([
            { id: 1, data: {} },
            { id: 1, data: {} },
          ]),
        )
      ).message,
    ).toMatch('twice')
    expect(await users.deleteByIds([1, 5])).toEqual([{ ...alice, age: 45 }])
    expect(await users.findByIds([])).toEqual([])
    expect(await users.updateByIds([])).toEqual([])
    expect(await users.count()).toBe(1)
  })

  test('queries by a function, a limit and an offset', async () => {
    const users = await start()
    expect(await users.find((user) => user.age > 21, null, { limit: 10, skip: 0 })).toEqual([alice, bob])
    expect(await users.find((user) => user.age > 21, null, { skip: 1 })).toEqual([bob])
    expect(await failure(users.insertOne({ name: 'Eve', extra: 1 }))).toMatchObject(
      refusal('"extra": is not in the schema'),
    )
  })
})

describe('fsdb', () => {
  const player = { name: 'ambratolm', level: 99, inventory: ['sword', 'shield', 'potion'] }
  const options = { primaryKey: 'id', generateId: 'uuid', timestamps: true }

  test('creates, reads, updates and deletes, with ids and times', async () => {
    const { dbs, first: players } = await twoDevices({ collection: () => options })
    const created = await players.insertOne(player)
    const id = expect.stringMatching(/^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/)
    expect(created).toEqual({ ...player, id, createdAt: expect.any(Date), updatedAt: created.createdAt })
    for (const filter of [undefined, { name: 'ambratolm' }, ({ level }) => level >= 90])
      expect(await players.find(filter)).toEqual([created])
    expect(await players.findOne({ name: 'AmBrAtOlM' })).toBe(null)
    expect(await players.findOne({ name: 'AmBrAtOlM' }, null, { nocase: true })).toEqual(created)

    const updated = await players.updateOne({ name: 'ambratolm' }, { ...created, name: 'new name', level: 0 })
    expect(updated).toMatchObject({ name: 'new name', level: 0, createdAt: created.createdAt })
    expect(updated.updatedAt.getTime()).toBeGreaterThan(created.updatedAt.getTime())
    expect(await players.deleteOne(({ level }) => level === 0, { pick: ['name'] })).toEqual({ name: 'new name' })

    await players.insertOne(player)
    await players.clear()
    expect(await players.count()).toBe(0)
    expect(await dbs[0].listCollections()).toEqual(['items'])
    await players.drop()
    expect(await dbs[0].listCollections()).toEqual([])
    await (await dbs[0].initCollection('other')).insertOne(player)
    await dbs[0].drop()
    expect(await dbs[0].listCollections()).toEqual([])
  })

  test('omits fields from what it gives back, and keeps them', async () => {
    const players = await startCollection()
    expect(await players.insertOne({ _id: 1, ...player }, { omit: ['inventory', 'level'] })).toEqual({
      _id: 1,
      name: 'ambratolm',
    })
    expect(await players.findById(1, null, { pick: ['level'] })).toEqual({ level: 99 })
  })

  test('matches, sorts and keeps unique without regard to case', async () => {
    const players = await startCollection(
      [
        { _id: 'A', name: 'Straße' },
        { _id: 'b', name: 'émile' },
        { _id: 'c', name: 'Zed' },
      ],
      { nocase: true, unique: ['name'] },
    )
    for (const name of ['STRASSE', 'E\u0301MILE'])
      expect((await failure(players.insertOne({ name }))).code).toBe('DUPLICATE_KEY')
    expect(await players.explain({ name: { $in: ['zED', 'strasse'] } })).toMatchObject({ index: 'name', returned: 2 })
    expect(idsOf(await players.find({ name: { $gt: 'a' } }, null, { sort: { name: 1 } }))).toEqual(['A', 'c', 'b'])
    expect(idsOf(await players.find({ $or: [{ name: /^z/ }, { _id: 'a' }] }))).toEqual(['A', 'c'])
    expect(await players.find({ name: 'zed' }, null, { nocase: false })).toEqual([])
    expect(await players.count({ _id: 'a' })).toBe(1)
    expect(await players.findById('a')).toBeNull()
  })
})
