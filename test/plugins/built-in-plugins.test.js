// The plugins of `plaitdb/plugins`, with the examples of NebulaDB's and fsdb's references.
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { Database } from '../../src/database/index.ts'
import {
  createCachePlugin,
  createEncryptionPlugin,
  createLoggerPlugin,
  createMigrationPlugin,
  LogLevel,
} from '../../src/plugins/index.ts'
import { startDatabase, twoDevices, watch } from '../support/databases.js'
import { ANYONE, collect, failure, record, startPeer, times } from '../support/world.js'

describe('the cache', () => {
  async function start(options) {
    const cache = createCachePlugin(options)
    const world = await twoDevices({
      docs: [{ _id: 1, age: 31 }],
      database: (device) => ({ plugins: device === 0 ? [cache] : [] }),
    })
    const hits = async (...calls) => {
      const before = cache.stats.hits
      for (const call of calls) await (typeof call === 'function' ? call() : world.first.find(call))
      return cache.stats.hits - before
    }
    return { ...world, hits }
  }

  test('answers a repeated query with a copy, until this device or another changes the collection', async () => {
    const { first, second, sync, hits } = await start({
      maxCacheSize: 100,
      ttl: 60000,
      excludeCollections: ['logs'],
      cacheEmptyResults: true,
    })
    const older = () => first.find({ age: { $gt: 30 } })
    const spoil = async () => (await older()).pop()
    expect(await hits(spoil, spoil)).toBe(1)
    expect(await older()).toEqual([{ _id: 1, age: 31 }])
    await first.insertOne({ age: 32 })
    expect((await older()).length).toBe(2)
    const fromCallback = []
    first.subscribe({}, async () => fromCallback.push((await older()).length))
    await second.insertOne({ age: 33 })
    await sync()
    expect(await older()).toHaveLength(3)
    expect(fromCallback).toEqual([2, 3])
  })

  test('keeps apart what differs, and never keeps a function or a transaction', async () => {
    const { dbs, first, hits } = await start()
    const filters = [
      { a: /x/ },
      { a: /y/ },
      { a: '/x/' },
      { a: new Date(1) },
      { a: new Date(2) },
      { a: [] },
      { a: {} },
      { a: 1 },
      { a: '1' },
    ]
    expect(
      await hits(
        ...filters,
        {},
        () => first.count({}),
        () => first.find({}, { age: 1 }),
        () => first.distinct('a'),
        () => first.distinct('b'),
      ),
    ).toBe(0)
    expect(await hits(...filters)).toBe(filters.length)
    const inTransaction = () => dbs[0].transaction((tx) => tx.collection('items').find({}))
    expect(await hits(...times(2, (n) => () => first.find(() => n)), inTransaction)).toBe(0)
  })

  test('obeys its options', async () => {
    const [a, b, empty] = [{ age: 31 }, { _id: 1 }, { age: 0 }]
    expect(await (await start({ maxCacheSize: 1 })).hits(a, b, a, a)).toBe(1)
    expect(await (await start({ excludeCollections: ['items'] })).hits(a, a)).toBe(0)
    expect(await (await start({ cacheEmptyResults: false })).hits(empty, empty, a, a)).toBe(1)
    const { hits } = await start({ ttl: 1000 })
    vi.useFakeTimers({ toFake: ['Date'] })
    onTestFinished(() => vi.useRealTimers())
    expect(
      await hits(
        a,
        () => vi.advanceTimersByTime(999),
        a,
        () => vi.advanceTimersByTime(1),
        a,
      ),
    ).toBe(1)
  })
})

describe('the logger', () => {
  async function linesOf(options) {
    const lines = []
    const logger = Object.fromEntries(
      ['debug', 'info', 'warn', 'error'].map((level) => [level, (...args) => lines.push([level, ...args])]),
    )
    const users = await (await startDatabase({ plugins: [createLoggerPlugin({ logger, ...options })] })).initCollection(
      'users',
    )
    await users.insert({ _id: 'a\x1b[2J', name: 'Alice', age: 30 })
    await users.find({ age: { $gt: 25 } })
    await users.updateOne({ age: 30 }, { name: 'Alicia' })
    await failure(users.updateOne({}, { $inc: { name: 1 } }))
    await users.deleteMany({})
    return lines
  }

  test('logs what happened, with filters and times, and without documents', async () => {
    const lines = await linesOf({
      level: LogLevel.DEBUG,
      logQueryParams: true,
      logDocuments: false,
      logPerformance: true,
    })
    expect(lines).toContainEqual(['info', '[PlaitDB] Inserted document into users with ID: a\\u001b[2J'])
    expect(lines).toContainEqual(['debug', '[PlaitDB] Queried users', { age: { $gt: 25 } }])
    expect(lines).toContainEqual([
      'debug',
      expect.stringMatching(/^\[PlaitDB] Query operation on users took \d+\.\d\dms$/),
    ])
    expect(lines).toContainEqual(['info', '[PlaitDB] Deleted 1 document from users', {}])
    expect(JSON.stringify(lines)).not.toMatch('Ali')
  })

  test('obeys its options', async () => {
    const text = JSON.stringify(
      await linesOf({ level: LogLevel.DEBUG, logQueryParams: false, logDocuments: true, logPerformance: false }),
    )
    expect(text).toContain('Alicia')
    expect(text).not.toContain('$gt')
    expect(text).not.toContain('took')
    expect((await linesOf({ level: LogLevel.WARN })).map(([level]) => level)).toEqual(['error'])
    expect(await linesOf({ level: LogLevel.NONE })).toEqual([])
  })

  test('writes to the console, where a name is not a format', async () => {
    const info = vi.spyOn(console, 'info').mockImplementation(() => {})
    onTestFinished(() => info.mockRestore())
    await (await startDatabase({ plugins: [createLoggerPlugin()] })).initCollection('%o')
    expect(info).toHaveBeenLastCalledWith('%s', '[PlaitDB] Opened collection %o')
  })
})

describe('migrations', () => {
  const migrations = [
    {
      version: 2,
      name: 'Add createdAt to posts',
      async up(db) {
        const posts = db.collection('posts')
        for (const post of await posts.find())
          if (!post.createdAt) await posts.update({ id: post.id }, { $set: { createdAt: 'today' } })
      },
    },
    {
      version: 1,
      name: 'Add email to users',
      async up(db) {
        const users = db.collection('users')
        for (const user of await users.find()) {
          if (!user.email)
            await users.update({ id: user.id }, { $set: { email: `${user.name.toLowerCase()}@example.com` } })
        }
      },
      down: (db) => db.collection('users').updateMany({}, { $unset: { email: true } }),
    },
  ]

  async function reopened(options) {
    const peer = await startPeer()
    const old = await Database.init('shop', peer)
    for (const name of ['users', 'posts'])
      await (await old.initCollection(name, { primaryKey: 'id' })).insertOne({ id: 1, name: 'Alice' })
    await old.close()
    const plugin = createMigrationPlugin({ migrations, ...options })
    const open = () => Database.init('shop', peer, { plugins: [plugin] })
    return { peer, plugin, open }
  }
  const read = async (db, name) => (await db.openCollection(name)).find()

  test('run in order as the database opens, once, and can be reverted and run again', async () => {
    const lines = []
    const { plugin, open } = await reopened({
      migrationCollection: 'history',
      autoApply: true,
      throwOnError: true,
      logger: (line) => lines.push(line),
    })
    await (await open()).close()
    const db = await open()
    expect(lines).toEqual([
      'Migration 1 "Add email to users" was applied',
      'Migration 2 "Add createdAt to posts" was applied',
    ])
    expect(await read(db, 'users')).toMatchObject([{ email: 'alice@example.com' }])
    expect(await read(db, 'posts')).toMatchObject([{ createdAt: 'today' }])
    expect(await read(db, 'history')).toMatchObject([{ version: 1, appliedAt: expect.any(Date) }, { version: 2 }])

    expect(await plugin.applyMigrations()).toEqual([])
    expect(await plugin.revertMigrations(1)).toEqual([])
    expect(await plugin.revertMigrations()).toEqual([1])
    expect(lines).toContain('Migration 2 "Add createdAt to posts" has no down, and stays applied')
    expect(await read(db, 'users')).toEqual([{ id: 1, name: 'Alice' }])
    expect(await plugin.applyMigrations()).toEqual([1])
    expect(await read(db, 'users')).toMatchObject([{ email: 'alice@example.com' }])
  })

  test('wait to be asked without autoApply', async () => {
    const { plugin, open } = await reopened({ autoApply: false })
    expect(await (await open()).listCollections()).toEqual(['posts', 'users'])
    expect(await plugin.applyMigrations()).toEqual([1, 2])
  })

  test('change nothing if they fail, and hold back the later ones', async () => {
    const up = (db) =>
      db
        .collection('users')
        .clear()
        .then(() => Promise.reject(new Error('Oops')))
    const failing = [{ version: 1, up }, migrations[0]]
    const strict = await reopened({ migrations: failing })
    expect(await failure(strict.open())).toMatchObject({
      code: 'MIGRATION_FAILED',
      message: 'Migration 1 failed, and changed nothing: Oops',
    })
    expect((await strict.peer.listStores())[0].open).toBe(false)
    const db = await (await reopened({ migrations: failing, throwOnError: false })).open()
    for (const name of ['users', 'posts']) expect(await read(db, name)).toEqual([{ id: 1, name: 'Alice' }])
  })

  const toCents = {
    version: 1,
    async up(db) {
      for (const { _id } of await db
        .collection('items')
        .updateMany({}, { $mul: { price: 100 }, $push: { notes: 'converted' } })) {
        await db.collection('log').insertOne({ item: _id })
      }
    },
  }

  test('take effect once for each document when two offline devices both run them', async () => {
    const plugins = times(2, () => createMigrationPlugin({ migrations: [toCents], autoApply: false }))
    const { dbs, first, second, sync } = await twoDevices({
      docs: [{ _id: 'both', price: 1 }],
      database: (device) => ({ plugins: [plugins[device]] }),
    })
    const conflicts = record(dbs[0].events, 'conflict')
    await first.insertOne({ _id: 'first', price: 2 })
    await second.insertOne({ _id: 'second', price: 3 })
    for (const plugin of plugins) expect(await plugin.applyMigrations()).toEqual([1])
    await second.updateOne({ _id: 'both' }, { $inc: { price: 5 } })
    await sync()
    for (const db of dbs) {
      expect((await read(db, 'items')).map(({ price, notes }) => [price, notes.length])).toEqual([
        [105, 1],
        [200, 1],
        [300, 1],
      ])
      expect((await read(db, 'log')).map(({ item }) => item)).toEqual(['both', 'first', 'second'])
      expect((await read(db, '_migrations')).length).toBe(1)
    }
    expect(conflicts).toEqual([])
  })

  test('wait for the data of connected peers on a new device, and are left to others by a reader', async () => {
    const owner = await startPeer()
    const { url } = await owner.listen()
    for (const [access, price] of [
      [ANYONE, 100],
      [{}, 1],
    ]) {
      const db = await Database.init('shop', owner, access)
      await (await db.initCollection('items')).insertOne({ price: 1 })
      const copy = await Database.open(db.address, await startPeer({ peers: [url] }), {
        plugins: [createMigrationPlugin({ migrations: [toCents] })],
      })
      expect(await read(copy, 'items')).toMatchObject([{ price }])
    }
  })
})

describe('encrypted fields', () => {
  const key = new Uint8Array(32).fill(7)
  const encrypted = ['password', 'vault']
  const withKey = () => ({ plugins: [createEncryptionPlugin({ key })] })
  const logOf = async (db) => JSON.stringify(await collect(db.history()))

  test('are read, matched and kept unique like any other, and never reach the log in the clear', async () => {
    const db = await startDatabase({ plugins: [createEncryptionPlugin({ password: 'open sesame' })] })
    const players = await db.initCollection('players', {
      encrypted,
      unique: [{ fields: 'name', nocase: true }, 'password'],
    })
    const created = await players.insertOne(
      { _id: 1, name: 'ambratolm', level: 99, password: 'secret 1' },
      { omit: ['password', 'level'] },
    )
    expect(created).toEqual({ _id: 1, name: 'ambratolm' })
    await players.updateOne({ password: 'secret 1' }, { $push: { 'vault.list': 'secret 2' } })
    await players.updateOne(
      {},
      { $addToSet: { 'vault.list': 'secret 2' }, $pull: { 'vault.other': 'secret 3' }, $max: { password: 'secret 0' } },
    )
    await players.updateOne({ name: 'b', password: 'secret 4' }, { password: 'secret 5' }, { upsert: true })
    await players.replaceOne({ name: 'c' }, { name: 'c', password: 'secret 6' }, { upsert: true })
    expect((await failure(players.insertOne({ name: 'd', password: 'secret 1' }))).message).toMatch(
      '"password" is the same',
    )
    expect(await players.distinct('password')).toEqual(['secret 1', 'secret 5', 'secret 6'])
    expect((await players.findById(1)).vault).toEqual({ list: ['secret 2'] })
    expect(await logOf(db)).toContain('ambratolm')
    expect(await logOf(db)).not.toContain('secret')
  })

  test('merge field by field', async () => {
    const { first, second, sync } = await twoDevices({
      docs: [{ _id: 1, password: 'a', vault: 'a', n: 0 }],
      database: withKey,
      collection: () => ({ encrypted }),
    })
    await first.updateOne({}, { $set: { password: 'b' }, $inc: { n: 1 } })
    await second.updateOne({}, { $set: { vault: 'c' }, $inc: { n: 1 } })
    await sync()
    for (const items of [first, second])
      expect(await items.find()).toEqual([{ _id: 1, password: 'b', vault: 'c', n: 2 }])
  })

  test('stay bytes on a device without the plugin, which cannot overwrite them in the clear', async () => {
    const { first, second, sync } = await twoDevices({
      docs: [{ _id: 1, password: 'a' }],
      database: (device) => (device === 0 ? withKey() : {}),
      collection: (device) => (device === 0 ? { encrypted } : {}),
    })
    expect((await second.updateOne({}, { n: 1 })).password).toBeInstanceOf(Uint8Array)
    for (const write of [() => second.updateOne({}, { password: 'b' }), () => second.insertOne({ vault: 1 })]) {
      expect((await failure(write())).message).toMatch('is encrypted')
    }
    await sync()
    expect(await first.find()).toEqual([{ _id: 1, password: 'a', n: 1 }])
  })

  test('refuse the wrong password as the collection opens', async () => {
    const peer = await startPeer()
    const open = async (password) =>
      (await Database.init('shop', peer, { plugins: [createEncryptionPlugin({ password })] })).initCollection('users', {
        encrypted,
      })
    await (await open('right')).insert([{ _id: 1 }, { _id: 2, password: 'a' }])
    await (await Database.init('shop', peer)).close()
    expect(await failure(open('wrong'))).toMatchObject({
      code: 'WRONG_PASSWORD',
      message: expect.stringContaining('"password" of 2'),
    })
    await (await Database.init('shop', peer)).close()
    expect(await (await open('right')).count({ password: 'a' })).toBe(1)
  })

  test('that do not open are never handed out, and are reported and kept', async () => {
    const { dbs, first, second, sync } = await twoDevices({
      database: (device) => ({ plugins: [createEncryptionPlugin({ key: new Uint8Array(32).fill(device) })] }),
      collection: () => ({ encrypted }),
    })
    const [lists, reports] = [watch(first, {}), record(dbs[0].events, 'invalid')]
    const own = await first.insertOne({ _id: 1, password: 'a' })
    await second.insertOne({ _id: 2, password: 'b' })
    await sync()
    for (const call of [() => first.find(), () => first.findByIdAndUpdate(2, { n: 1 })])
      expect((await failure(call())).code).toBe('WRONG_PASSWORD')
    expect(lists.at(-1)).toEqual([own])
    expect(reports[0][1].id).toBe(2)
    expect(await first.count()).toBe(2)
    await first.findByIdAndDelete(2)
    expect(await first.find()).toEqual([own])
  })
})
