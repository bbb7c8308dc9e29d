// Each example of AvionDB's API reference, with a peer in place of IPFS.
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { ObjectId } from 'bson'
import { describe, expect, onTestFinished, test } from 'vitest'
import { Database } from '../../src/database/index.ts'
import { Identity } from '../../src/index.ts'
import { startCollection, startDatabase, twoDevices, watch } from '../support/databases.js'
import { connectDirectly, directory, failure, startPeer } from '../support/world.js'

const ID = '5e8cf7e1b9b93a4c7dc2d69e'
const jessie = { name: 'jessie', age: 35, userId: 971349, _id: ID }
const ali = { name: 'ali', age: 35, userId: 85623, _id: '5e880642b9b93a4c7dc2d68d' }
const vasa = { name: 'vasa', age: 22, userId: 971350, _id: '5e8cf7e1b9b93a4c7dc2d68d' }
const names = (docs) => docs.map(({ name }) => name)

describe('a database', () => {
  test('inits, creates, opens, lists and closes collections', async () => {
    const db = await startDatabase()
    expect((await failure(db.openCollection('Users'))).code).toBe('NOT_FOUND')
    const users = await db.createCollection('Users')
    const products = await db.initCollection('Products')
    await products.insertOne({ _id: 1 })
    expect((await failure(db.createCollection('Users'))).code).toBe('ALREADY_EXISTS')
    expect(await db.initCollection('Users')).toBe(users)
    expect(db.collection('Users')).toBe(users)
    expect(await db.listCollections()).toEqual(['Products', 'Users'])
    expect(await db.listCollections({ name: /^U/ })).toEqual(['Users'])

    await db.closeCollection('Products')
    expect(() => db.collection('Products')).toThrow('is not open')
    expect((await failure(products.find())).code).toBe('CLOSED')
    expect(await (await db.openCollection('Products')).find()).toEqual([{ _id: 1 }])
  })

  test('drops a collection on every device', async () => {
    const { dbs, first, second, sync } = await twoDevices({ docs: [jessie] })
    const lists = [watch(first, {}), watch(second, {})]
    await dbs[0].dropCollection('items')
    await sync()
    for (const db of dbs) expect(await db.listCollections()).toEqual([])
    for (const list of lists) expect([...list]).toEqual([[jessie], []])
    expect(await (await dbs[0].createCollection('items', { primaryKey: 'key' })).find()).toEqual([])
  })

  test('is one collection when two offline devices create it', async () => {
    const { dbs, first, second, sync } = await twoDevices()
    await first.insertOne(jessie)
    await second.insertOne(vasa)
    await sync()
    for (const db of dbs) expect(await db.listCollections()).toEqual(['items'])
    for (const items of [first, second]) expect(await items.find()).toEqual([jessie, vasa])
  })

  test('refuses access options on a collection', async () => {
    const db = await startDatabase()
    expect((await failure(db.initCollection('a', {}, { accessController: { write: ['*'] } }))).message).toMatch(
      'whole database',
    )
  })
})

describe('a collection', () => {
  test('inserts, and generates ids in the form of an ObjectId', async () => {
    const users = await startCollection()
    const [listed] = await users.insert([{ name: 'jessie', age: 35, userId: 971349 }])
    const single = await users.insertOne({ name: 'jessie', age: 35, userId: 971349 })
    expect(listed).toEqual({ ...jessie, _id: expect.stringMatching(/^[\da-f]{24}$/) })
    expect(Math.abs(new ObjectId(single._id).getTimestamp() - Date.now())).toBeLessThan(120_000)
    expect(await users.find()).toEqual([listed, single])
  })

  test('refuses the whole call for one duplicate id', async () => {
    const users = await startCollection([jessie])
    for (const docs of [
      [vasa, jessie],
      [vasa, vasa],
    ])
      expect((await failure(users.insert(docs))).code).toBe('DUPLICATE_KEY')
    expect(await users.find()).toEqual([jessie])
  })

  test.each([
    [{ age: 35 }, ['jessie', 'ali']],
    [{ age: { $lt: 40 } }, ['jessie', 'ali', 'vasa', 'kim']],
    [{ age: { $lte: 40 } }, ['jessie', 'ali', 'vasa', 'kim', 'lee']],
    [{ age: { $gt: 40 } }, ['max']],
    [{ age: { $gte: 40 } }, ['lee', 'max']],
    [{ $and: [{ age: { $lt: 30, $gt: 10 } }, { balance: { $gte: 1000 } }] }, ['kim']],
    [{ age: { $lt: 30, $gt: 10 }, balance: { $gte: 1000 } }, ['kim']],
    [{ $or: [{ age: { $lt: 30, $gt: 10 } }, { balance: { $gte: 1000 } }] }, ['vasa', 'kim', 'max']],
  ])('finds %j', async (filter, found) => {
    const others = [
      { name: 'kim', age: 20, balance: 1000 },
      { name: 'lee', age: 40 },
      { name: 'max', age: 41, balance: 5000 },
    ]
    const users = await startCollection([jessie, ali, vasa, ...others])
    expect(names(await users.find(filter))).toEqual(found)
    expect((await users.findOne(filter)).name).toBe(found[0])
    expect(await users.count(filter)).toBe(found.length)
  })

  test('limits, skips and sorts', async () => {
    const users = await startCollection([
      { name: 'kim', age: 35 },
      { name: 'vasa', age: 22 },
    ])
    expect(names(await users.find({ age: { $gt: 10 } }, null, { limit: 1 }))).toEqual(['kim'])
    expect(names(await users.find({ age: { $gt: 10 } }, null, { skip: 1 }))).toEqual(['vasa'])
    expect(names(await users.find({}, null, { sort: { age: 1 } }))).toEqual(['vasa', 'kim'])
    await users.insert([
      { name: 'a', age: 35, posts: 2 },
      { name: 'b', age: 35, posts: 1 },
    ])
    expect(names(await users.find({}, null, { sort: { age: -1, posts: 1 } }))).toEqual(['kim', 'b', 'a', 'vasa'])

    const posts = await startCollection(
      ['2020-01-09', '2020-01-02', '2019-05-06'].map((date, index) => ({ name: index + 1, locals: { date } })),
    )
    expect(names(await posts.find({}, null, { sort: { 'locals.date': 1 } }))).toEqual([3, 2, 1])
  })

  test('finds, updates and deletes one document', async () => {
    const users = await startCollection([jessie, vasa])
    expect(await users.findOne({ age: 35 })).toEqual(jessie)
    expect(await users.findOneAndUpdate({ age: 35 }, { $set: { age: 40 } })).toEqual({ ...jessie, age: 40 })
    expect(await users.findOneAndUpdate({ age: 35 }, { $set: { age: 40 } })).toBe(null)
    expect(await users.updateOne({ age: { $lt: 41, $gt: 30 } }, { $set: { age: 10 } })).toEqual({ ...jessie, age: 10 })
    expect(await users.findOneAndDelete({ age: 10 })).toEqual({ ...jessie, age: 10 })
    expect(await users.findOneAndDelete({ age: 10 })).toBe(null)
    expect(await users.deleteOne({ age: 22 })).toEqual(vasa)
    expect(await users.findOne({})).toBe(null)
  })

  test.each([
    ['a string', ID],
    ['an ObjectId', new ObjectId(ID)],
    ['an object that holds one', { _id: new ObjectId(ID) }],
  ])('takes %s as an id', async (_, id) => {
    const users = await startCollection([vasa, { ...jessie, _id: new ObjectId(ID) }])
    expect(await users.findById(id)).toEqual(jessie)
    expect(await users.find({ _id: { $in: [new ObjectId(ID)] } })).toEqual([jessie])
    expect(await users.findByIdAndUpdate(id, { $set: { age: 36 } })).toEqual({ ...jessie, age: 36 })
    expect(await users.findByIdAndDelete(id)).toEqual({ ...jessie, age: 36 })
    expect(await users.findById(id)).toBe(null)
  })

  test('updates one or many, and deletes many', async () => {
    const users = await startCollection([jessie, vasa])
    const aged = (age) => [jessie, vasa].map((user) => ({ ...user, age }))
    expect(await users.update({ age: { $lt: 40, $gt: 5 } }, { $set: { age: 11 } })).toEqual([aged(11)[0]])
    expect(await users.update({ age: { $lt: 40, $gt: 5 } }, { $set: { age: 12 } }, { multi: true })).toEqual(aged(12))
    expect(await users.updateMany({ age: { $gt: 10 } }, { $set: { age: 20 } })).toEqual(aged(20))
    expect(await users.deleteMany({ age: { $gt: 10 } })).toEqual(aged(20))
    expect(await users.deleteMany({})).toEqual([])
  })

  const account = { age: 10, balance: 1000 }
  const three = ['tesla', 'spacex', 'neuralink']
  const two = { companies: ['tesla', 'spacex'] }
  test.each([
    [account, { $inc: { age: -2, balance: 100 } }, { age: 8, balance: 1100 }],
    [account, { $min: { balance: 900 } }, { age: 10, balance: 900 }],
    [account, { $min: { balance: 2000 } }, account],
    [account, { $max: { balance: 2000 } }, { age: 10, balance: 2000 }],
    [{ balance: 2000 }, { $max: { balance: 1500 } }, { balance: 2000 }],
    [account, { $mul: { balance: 2, age: 1.25 } }, { age: 12.5, balance: 2000 }],
    [{ age: 10 }, { $mul: { balance: 2 } }, { age: 10, balance: 0 }],
    [
      account,
      { $set: { age: 48, name: 'elon', companies: three } },
      { age: 48, balance: 1000, name: 'elon', companies: three },
    ],
    [account, { $unset: { balance: '', age: '' } }, {}],
    [{ nmae: 'jessie' }, { $rename: { nmae: 'name' } }, { name: 'jessie' }],
    [
      two,
      { $addToSet: { companies: ['neuralink', 'openai'] } },
      { companies: ['tesla', 'spacex', ['neuralink', 'openai']] },
    ],
    [two, { $addToSet: { companies: 'neuralink' } }, { companies: three }],
    [two, { $addToSet: { companies: 'spacex' } }, two],
    [{ companies: three }, { $pop: { companies: -1 } }, { companies: ['spacex', 'neuralink'] }],
    [{ companies: ['spacex', 'neuralink'] }, { $pop: { companies: 1 } }, { companies: ['spacex'] }],
    [
      { hours_worked: [12, 13, 13, 14, 15, 10, 12] },
      { $pullAll: { hours_worked: [13, 12] } },
      { hours_worked: [14, 15, 10] },
    ],
  ])('updates %j with %j', async (before, update, after) => {
    const users = await startCollection([{ _id: ID, ...before }])
    expect(await users.update({ _id: ID }, update)).toEqual([{ _id: ID, ...after }])
    expect(await users.find()).toEqual([{ _id: ID, ...after }])
  })

  test('gives distinct values', async () => {
    const users = await startCollection([jessie, ali, { name: ['ali', 'kim'], age: 1 }])
    expect(await users.distinct('name')).toEqual(['jessie', 'ali', 'kim'])
    expect(await users.distinct('name', { age: 35 })).toEqual(['jessie', 'ali'])
  })

  test('syncs to a head hash', async () => {
    const { peers, first, second } = await twoDevices()
    await first.insertOne(jessie)
    const arrived = second.syncFromHeadHash(await first.getHeadHash(), true)
    const held = second.updateOne({ _id: ID }, { $inc: { age: 1 } })
    await connectDirectly(...peers)
    await arrived
    expect((await held).age).toBe(36)
  })

  test('imports with progress, and exports a page', async () => {
    const users = await startCollection()
    const progress = []
    await users.import([jessie, vasa], { type: 'json_mongo' }, (...args) => progress.push(args))
    expect(progress).toEqual([[2, 2, 100]])
    const text = await users.export({
      type: 'json_mongo',
      cursor: { limit: 100, skip: 1, sort: { age: -1 } },
      query: { age: { $gt: 20 } },
    })
    expect(JSON.parse(text)).toEqual([vasa])
  })
})

describe('the static methods', () => {
  test('init, create, open and list', async () => {
    const [peer, other] = [await startPeer(), await startPeer()]
    const db = await Database.create('DatabaseName', peer, {}, {})
    await (await db.initCollection('users')).insertOne(jessie)
    expect((await failure(Database.create('DatabaseName', peer))).code).toBe('ALREADY_EXISTS')
    expect(await Database.init('DatabaseName', peer)).toBe(db)
    await peer.keyvalue('not a database')
    expect(await Database.listDatabases()).toEqual(['DatabaseName'])
    expect(await Database.listDatabases(other)).toEqual([])

    expect((await failure(Database.open(db.address, other, { localOnly: true }))).code).toBe('NOT_FOUND')
    await connectDirectly(peer, other)
    const copy = await Database.open(db.address.toString(), other)
    const users = await copy.openCollection('users')
    expect(await users.find()).toEqual([jessie])
    expect((await failure(users.deleteMany({ age: 1 }))).code).toBe('ACCESS_DENIED')
    expect(await (await copy.initCollection('more')).find()).toEqual([])
  })

  test('keep a database at the configured path, with a peer of its own', async () => {
    const path = join(directory(), 'custom')
    expect(Database.getDatabaseConfig()).toEqual({ path: './plaitdb' })
    Database.setDatabaseConfig({ path })
    onTestFinished(() => Database.setDatabaseConfig({}))
    expect(Database.getDatabaseConfig()).toEqual({ path })
    const [db, other] = await Promise.all([Database.init('mine'), Database.init('other')])
    await (await db.initCollection('users')).insertOne(jessie)
    await Promise.all([db.close(), other.close()])
    expect(await Database.listDatabases()).toEqual(['mine', 'other'])

    const reopened = await Database.init('mine', await startPeer({ directory: path }))
    expect(await (await reopened.openCollection('users')).find()).toEqual([jessie])
    expect(await Database.listDatabases()).toEqual(['mine', 'other'])
  })

  test('take a path, and the options of a peer', async () => {
    const identity = await Identity.create()
    const [path, other] = [join(directory(), 'a'), join(directory(), 'b')]
    const own = await Database.init('mine', null, { path }, { identity, offline: true })
    onTestFinished(() => own.close())
    expect(own.identity.id).toBe(identity.id)
    expect((await failure(own.synced())).code).toBe('OFFLINE')

    const peer = await startPeer()
    await Database.init('theirs', peer, {}, { directory: other })
    expect([path, other].filter(existsSync)).toEqual([path, other])
    expect((await failure(Database.init('x', peer, {}, { identity }))).message).toMatch('createInstance')
    expect((await failure(Database.init('x', { path }))).message).toMatch('options go after it')
  })
})
