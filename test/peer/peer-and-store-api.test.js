// Each example of OrbitDB's API reference, with PlaitDB in its place.
import { once } from 'node:events'
import { existsSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { base58btc } from 'multiformats/bases/base58'
import { CID } from 'multiformats/cid'
import { describe, expect, test } from 'vitest'
import { DocumentStore, Identity, KeyValueStore, PlaitDB, PlaitError, Store } from '../../src/index.ts'
import { runScript } from '../support/processes.js'
import {
  ANYONE,
  connectDirectly,
  directory,
  failure,
  next,
  record,
  startPeer,
  times,
  valuesOf,
} from '../support/world.js'

const CID_TEXT = /^bafyrei[a-z2-7]{52}$/
const ORBITDB_ADDRESS = '/orbitdb/Qmdgwt7w4uBsw8LXduzCd18zfGXeTmBsiR8edQ1hSfzcJC/first-database'

describe('createInstance', () => {
  test('keeps its data in ./plaitdb by default', async () => {
    const cwd = directory()
    const script = runScript('process.chdir(input.cwd); await (await PlaitDB.createInstance()).stop()', { cwd })
    expect(await script.ended).toEqual({ code: 0, signal: null })
    expect(readdirSync(join(cwd, 'plaitdb')).sort()).toEqual(['identity.key', 'logs'])
  })

  test('takes a peerId, an identity, a keystore and a cache', async () => {
    const identity = await Identity.create()
    expect(await startPeer({ peerId: 'laptop', identity })).toMatchObject({ id: 'laptop', identity })

    const secrets = new Map()
    const keystore = {
      get: async (name) => secrets.get(name),
      add: async (name, key) => secrets.set(name, key).get(name),
    }
    const saved = new Map()
    const cache = {
      get: async (key) => saved.get(key),
      set: async (key, bytes) => saved.set(key, bytes),
      del: async () => {},
    }
    const peer = await startPeer({ keystore, cache })
    expect((await startPeer({ keystore })).identity.id).toBe(peer.identity.id)
    const counter = await peer.counter('plays')
    await Promise.all(times(100, () => counter.inc()))
    await counter.close()
    expect([...saved.keys()]).toEqual([counter.address.root])
  })

  test('offline makes no connection', async () => {
    const other = await startPeer()
    const { url } = await other.listen()
    const peer = await startPeer({ offline: true, peers: [url] })
    expect(peer.connections).toEqual([])
    const store = await peer.keyvalue('settings')
    for (const call of [peer.connect(url), peer.listen(), store.synced()])
      expect((await failure(call)).code).toBe('OFFLINE')
  })

  test.each([
    [{ directory: 7 }, /directory must be/],
    [{ peers: 'ws://127.0.0.1:1' }, /peers must be an array/],
    [{ peers: ['localhost?token=secret'] }, /but it is "localhost"$/],
    [{ storage: 'disk' }, /storage, unless/],
    [{ durability: 'always' }, /durability must be/],
    [{ identity: { id: 'abc' } }, /identity must be an Identity/],
    [{ keystore: {} }, /methods get, add/],
    [{ heartbeatMs: 0 }, /at least 1/],
  ])('refuses %j before it touches the disk', async (options, message) => {
    const path = join(directory(), 'data')
    const error = await failure(PlaitDB.createInstance({ directory: path, ...options }))
    expect(error).toBeInstanceOf(PlaitError)
    expect(error.message).toMatch(message)
    expect(existsSync(path)).toBe(false)
  })
})

describe('create, determineAddress and open', () => {
  test('create gives write access to the listed keys', async () => {
    const [peer, second] = [await startPeer(), await Identity.create()]
    const db = await peer.create('user.posts', 'eventlog', {
      accessController: { write: [peer.identity.id, second.id] },
    })
    expect(db.type).toBe('eventlog')
    expect(db.access.write).toEqual([peer.identity.id, second.id])
    expect(db.access.get('owner')).toEqual(new Set([peer.identity.id]))
    expect(`${db.address}`).toBe(`/plaitdb/${db.address.root}/user.posts`)
  })

  test('create rejects a store that exists, and overwrite erases nothing', async () => {
    const peer = await startPeer()
    const db = await peer.create('posts', 'eventlog')
    await db.add('kept')
    expect((await failure(peer.create('posts', 'eventlog'))).code).toBe('ALREADY_EXISTS')
    await db.close()
    expect((await failure(peer.create('posts', 'eventlog'))).code).toBe('ALREADY_EXISTS')
    expect(valuesOf(await peer.create('posts', 'eventlog', { overwrite: true }))).toEqual(['kept'])
  })

  test('create rejects an address, an unknown type and an OrbitDB key', async () => {
    const peer = await startPeer()
    const { address } = await peer.feed('posts')
    await expect(peer.create(`${address}`, 'feed')).rejects.toThrow(/Use open/)
    await expect(peer.create('posts', 'graph')).rejects.toThrow(/Invalid database type "graph"/)
    await expect(peer.create('posts', 'feed', { write: [`04${'2c'.repeat(64)}`] })).rejects.toThrow(/secp256k1/)
  })

  test("determineAddress gives another peer's address from its key, and creates nothing", async () => {
    const [peer, other] = [await startPeer(), await startPeer()]
    const address = await peer.determineAddress('user.posts', 'eventlog', {
      accessController: { write: [other.identity.id] },
    })
    expect(await peer.listStores()).toEqual([])
    expect(`${(await other.create('user.posts', 'eventlog')).address}`).toBe(`${address}`)
  })

  test('the address follows the owner and meta, and not the order of other keys', async () => {
    const peer = await startPeer()
    const [a, b, c] = await Promise.all(times(3, async () => (await Identity.create()).id))
    const root = async (options) => (await peer.determineAddress('name', 'feed', options)).root
    expect(await root({ write: [a, b, c] })).toBe(await root({ accessController: { owner: a, write: [c, b] } }))
    expect(await root({ write: [a, b, c] })).not.toBe(await root({ write: [b, a, c] }))
    expect(await root({ meta: { x: 1, y: 2 } })).toBe(await root({ meta: { y: 2, x: 1 } }))
    expect(await root({ meta: { x: 1 } })).not.toBe(await root())
    expect((await peer.feed('name', { meta: { x: 1 } })).meta).toEqual({ x: 1 })
  })

  test('open takes an address, or a name with create and type', async () => {
    const peer = await startPeer()
    await expect(peer.open('notes')).rejects.toThrow(/pass \{ create: true, type \}/)
    await expect(peer.open('notes', { create: true })).rejects.toThrow(/the option `type`/)
    const db = await peer.open('notes', { create: true, type: 'feed' })
    expect(await peer.open(db.address)).toBe(db)
    expect(await peer.open(`${db.address}`, { localOnly: true, type: 'feed' })).toBe(db)
    expect((await failure(peer.counter(db.address))).code).toBe('TYPE_MISMATCH')
    expect((await failure(peer.open(`${db.address}x`))).code).toBe('INVALID_ADDRESS')
    expect((await failure(peer.feed('/plaitdb/typo/notes'))).code).toBe('INVALID_ADDRESS')
  })

  test('localOnly rejects at once for a store that is elsewhere', async () => {
    const peer = await startPeer()
    const address = await peer.determineAddress('elsewhere', 'feed')
    expect((await failure(peer.open(address, { localOnly: true }))).code).toBe('NOT_FOUND')
    expect((await failure(peer.feed('elsewhere', { localOnly: true }))).code).toBe('NOT_FOUND')
  })

  test('an OrbitDB address explains that the formats differ', async () => {
    await expect((await startPeer()).open(ORBITDB_ADDRESS)).rejects.toThrow(/data format differs/)
  })

  test('replicate: false keeps a store off the network', async () => {
    const [a, b] = [await startPeer(), await startPeer()]
    await connectDirectly(a, b)
    await (await a.keyvalue('secret', { ...ANYONE, replicate: false })).put('key', 1)
    const copy = await b.keyvalue('secret', ANYONE)
    await expect(copy.synced({ timeout: 200 })).rejects.toThrow(/No connected peer has it open/)
    expect(copy.all).toEqual({})
    await expect(a.keyvalue('secret', { ...ANYONE, replicate: true })).rejects.toThrow(/already open with another/)
  })

  test('a store can have a directory of its own', async () => {
    const [peer, elsewhere] = [await startPeer({ directory: directory() }), directory()]
    const [db, sibling] = await Promise.all(['one', 'two'].map((name) => peer.keyvalue(name, { directory: elsewhere })))
    await db.put('key', 'value')
    await Promise.all([db.close(), sibling.close()])
    expect(await peer.listStores()).toEqual([])
    const other = await startPeer({ directory: elsewhere })
    expect((await other.open(db.address)).all).toEqual({ key: 'value' })
  })

  test.each(['disconnect', 'stop'])('%s closes the stores', async (method) => {
    const peer = await startPeer()
    const db = await peer.keyvalue('settings')
    const closed = record(db.events, 'closed')
    await peer[method]()
    expect(closed).toEqual([[db.id]])
    for (const call of [db.put('a', 1), peer.keyvalue('other'), peer.listen(), peer.listStores()]) {
      expect((await failure(call)).code).toBe('CLOSED')
    }
  })

  test.each([
    ['keyvalue', 'kvstore', 'keyvalue'],
    ['log', 'eventlog', 'eventlog'],
    ['docs', 'docstore', 'docstore'],
    ['feed', 'feed', 'feed'],
    ['counter', 'counter', 'counter'],
  ])('%s and %s open the same store by name or address', async (first, second, type) => {
    const peer = await startPeer()
    const db = await peer[first]('name')
    expect(db).toBeInstanceOf(PlaitDB.getDatabaseTypes()[type])
    expect(await peer[second](db.address)).toBe(db)
    expect(await peer.listStores()).toEqual([{ address: db.id, name: 'name', type, private: false, open: true }])
  })
})

describe('stores', () => {
  test('keyvalue', async () => {
    const db = await (await startPeer()).keyvalue('application.settings')
    expect(await db.put('hello', { name: 'World' })).toMatch(CID_TEXT)
    await db.set('hello', { name: 'Friend' })
    expect(db.get('hello')).toEqual({ name: 'Friend' })
    expect(await db.del('hello')).toMatch(CID_TEXT)
    expect(db.get('hello')).toBeUndefined()
    await db.putAll({ b: 2, a: 1 })
    expect(Object.entries(db.all)).toEqual([
      ['a', 1],
      ['b', 2],
    ])
  })

  test.each(['eventlog', 'feed'])('%s', async (type) => {
    const peer = await startPeer()
    const db = await peer[type]('site.visitors')
    const first = await db.add({ name: 'User1' })
    const second = await db.add({ name: 'User2' })
    const { id } = peer.identity
    expect(db.get(second)).toEqual({
      hash: second,
      id: db.id,
      next: [first],
      clock: { id, time: 2 },
      time: expect.any(Number),
      identity: { id, publicKey: id, type: 'plaitdb' },
      payload: { op: 'ADD', key: null, value: { name: 'User2' } },
    })
    expect(db.get(CID.parse(first).toString(base58btc)).hash).toBe(first)
    expect(db.get('unknown')).toBeUndefined()
    expect(valuesOf(db)).toEqual([{ name: 'User1' }, { name: 'User2' }])
  })

  test.each([
    [{}, [4]],
    [{ limit: 0 }, []],
    [{ limit: 2 }, [3, 4]],
    [{ limit: 2, reverse: true }, [4, 3]],
    [{ gt: 1 }, [2]],
    [{ gte: 1, limit: 2 }, [1, 2]],
    [{ gt: 4, limit: -1 }, []],
    [{ lt: 3, limit: 2 }, [1, 2]],
    [{ lte: 3, limit: 2, reverse: true }, [3, 2]],
    [{ gt: 0, lt: 4, limit: -1 }, [1, 2, 3]],
    [{ gte: 1, lte: 3, limit: 2 }, [1, 2]],
    [{ gt: 3, lt: 1, limit: -1 }, []],
    [{ gt: 'unknown', limit: 2 }, [3, 4]],
    [{ lt: 'unknown', limit: -1 }, [0, 1, 2, 3, 4]],
  ])('iterator(%j) gives %j', async (given, expected) => {
    const db = await (await startPeer()).eventlog('numbers')
    const hashes = await Promise.all(times(5, (index) => db.add(index)))
    const options = { ...given }
    for (const bound of ['gt', 'gte', 'lt', 'lte']) options[bound] = hashes[given[bound]] ?? given[bound]
    expect(valuesOf(db, options)).toEqual(expected)
    expect([...db.iterator(options)].map(({ payload }) => payload.value)).toEqual(expected)
    expect(db.iterator(options).next().value?.payload.value).toBe(expected[0])
  })

  test('feed.remove takes an entry out, and its hash still serves as a bound', async () => {
    const db = await (await startPeer()).feed('orbit-db.issues')
    const hashes = await Promise.all(times(3, (index) => db.add(index)))
    const before = db.iterator({ limit: -1 })
    expect(await db.remove(hashes[1])).toMatch(CID_TEXT)
    expect(db.get(hashes[1])).toBeUndefined()
    expect(valuesOf(db)).toEqual([0, 2])
    expect(valuesOf(db, { gt: hashes[1] })).toEqual([2])
    expect(valuesOf(db, { lte: hashes[1] })).toEqual([0])
    expect(before.collect().map(({ payload }) => payload.value)).toEqual([0, 1, 2])
    expect((await failure(db.remove('unknown'))).code).toBe('NOT_FOUND')
  })

  test('docstore', async () => {
    const db = await (await startPeer()).docs('orbit.users.shamb0t.profile')
    const profile = { _id: 'shamb0t', name: 'shamb0t', followers: 500 }
    expect(await db.put(profile)).toMatch(CID_TEXT)
    await db.putAll([
      { _id: 'haad', followers: 1 },
      { _id: 'haad', followers: 2 },
    ])
    expect(db.get('shamb0t')).toEqual([profile])
    expect(db.get('SHAM')).toEqual([])
    expect(db.get('SHAM', { partial: true })).toEqual([profile])
    expect(db.get('')).toEqual([{ _id: 'haad', followers: 2 }, profile])
    expect(db.query((doc) => doc.followers >= 500)).toEqual([profile])
    expect(await db.del('shamb0t')).toMatch(CID_TEXT)
    expect((await failure(db.del('shamb0t'))).code).toBe('NOT_FOUND')
    await expect(db.put({ name: 'no id' })).rejects.toThrow(/key field "_id"/)
    await Promise.all([db.put({ _id: 'brief' }), db.del('brief')])
    expect(db.get('brief')).toEqual([])
  })

  test('docstore with indexBy', async () => {
    const db = await (await startPeer()).docs('profiles', { indexBy: 'name' })
    await db.put({ _id: 'QmAwesomeIpfsHash', name: 'shamb0t' })
    expect(db.get('shamb0t')).toEqual([{ _id: 'QmAwesomeIpfsHash', name: 'shamb0t' }])
  })

  test('counter', async () => {
    const counter = await (await startPeer()).counter('song_123.play_count')
    const seen = [counter.value]
    for (const step of [() => counter.inc(), () => counter.inc(7), () => counter.inc(-2), () => counter.dec(3)]) {
      expect(await step()).toMatch(CID_TEXT)
      seen.push(counter.value)
    }
    expect(seen).toEqual([0, 1, 8, 8, 5])
    for (const amount of ['1', Number.NaN, Infinity, null, 1n]) {
      expect((await failure(counter.inc(amount))).code).toBe('INVALID_ARGUMENT')
    }
  })
})

describe('statics', () => {
  test('name the types and parse addresses', () => {
    expect(PlaitDB.databaseTypes.slice(0, 5)).toEqual(['counter', 'eventlog', 'feed', 'docstore', 'keyvalue'])
    expect(PlaitDB.getDatabaseTypes().keyvalue).toBe(KeyValueStore)
    expect(['docstore', 'constructor', undefined].map(PlaitDB.isValidType)).toEqual([true, false, false])
    expect([ORBITDB_ADDRESS, 'name', '/plaitdb/x/y', 7].map(PlaitDB.isValidAddress)).toEqual([
      true,
      false,
      false,
      false,
    ])
    expect({ ...PlaitDB.parseAddress(ORBITDB_ADDRESS) }).toEqual({
      root: 'Qmdgwt7w4uBsw8LXduzCd18zfGXeTmBsiR8edQ1hSfzcJC',
      path: 'first-database',
    })
    expect(() => PlaitDB.parseAddress('name')).toThrow(/Not a valid address/)
  })

  test('addDatabaseType adds a type that replicates and reopens', async () => {
    class TagStore extends Store {
      static type = 'tags'
      createView() {
        const tags = new Set()
        return { tags, apply: ({ value }) => tags.add(value) }
      }
      tag = (name) => this.write('TAG', null, name)
      list = () => [...this.view.tags].sort()
    }
    PlaitDB.addDatabaseType(TagStore.type, TagStore)
    const [a, b] = [await startPeer(), await startPeer()]
    await connectDirectly(a, b)
    const tags = await a.create('labels', 'tags')
    await Promise.all([tags.tag('red'), tags.tag('blue')])
    const copy = await b.open(tags.address)
    await copy.synced()
    await copy.close()
    expect((await b.open(tags.address)).list()).toEqual(['blue', 'red'])

    await tags.close()
    TagStore.version = 2
    await expect(a.open(tags.address)).rejects.toThrow(/version 1, but this program reads version 2/)
    expect(() => PlaitDB.addDatabaseType('tags', class extends Store {})).toThrow(/already exists/)
    expect(() => PlaitDB.addDatabaseType('other', class {})).toThrow(/extends Store/)
  })

  test('a custom type can extend a built-in one', async () => {
    PlaitDB.addDatabaseType('profiles', class extends DocumentStore {})
    const db = await (await startPeer()).create('people', 'profiles', { indexBy: 'name' })
    await db.put({ name: 'Ada' })
    expect([db.type, db.get('Ada')]).toEqual(['profiles', [{ name: 'Ada' }]])
  })
})

describe('every store', () => {
  test('load emits load, load.progress and ready, and amount keeps the newest', async () => {
    const peer = await startPeer({ directory: directory() })
    let db = await peer.eventlog('events')
    const hashes = await Promise.all(times(3, (index) => db.add(index)))
    await db.close()
    db = await peer.eventlog('events')
    const seen = []
    db.events.on('load', (address) => seen.push(['load', address]))
    db.events.on('load.progress', (_, hash, entry, progress, total) =>
      seen.push([hash, entry.payload.value, progress, total]),
    )
    db.events.on('ready', (address, heads) => seen.push(['ready', address, heads.map(({ hash }) => hash)]))
    await db.load()
    expect(seen).toEqual([
      ['load', db.id],
      ...hashes.map((hash, index) => [hash, index, index, 3]),
      ['ready', db.id, [hashes[2]]],
    ])

    await db.load(2, { fetchEntryTimeout: 1000 })
    await db.add(3)
    expect(valuesOf(db)).toEqual([1, 2, 3])
    db.load()
    await once(db.events, 'ready')
    expect(valuesOf(db)).toEqual([0, 1, 2, 3])
  })

  test('drop removes the store here and not on peers', async () => {
    const [a, b] = [await startPeer({ directory: directory() }), await startPeer()]
    const url = await connectDirectly(b, a)
    const db = await a.keyvalue('settings')
    await db.put('key', 1)
    const copy = await b.open(db.address)
    await copy.synced()
    await a.hangUp(url)
    await db.drop()
    expect([db.all, await a.listStores(), copy.all]).toEqual([{}, [], { key: 1 }])
    expect((await a.create('settings', 'keyvalue')).all).toEqual({})
  })

  test("identity is the peer's, and shows no secret", async () => {
    const peer = await startPeer()
    const { identity } = await peer.counter('count')
    expect(identity.publicKey).toBe(peer.identity.publicKey)
    expect(identity.toJSON()).toEqual({ id: identity.id, publicKey: identity.id, type: 'plaitdb' })
  })

  test('write, peer, replicate, replicate.progress and replicated have the documented arguments', async () => {
    const [a, b] = [await startPeer({ peerId: 'a' }), await startPeer()]
    const [db, copy] = [await a.keyvalue('shared', ANYONE), await b.keyvalue('shared', ANYONE)]
    const writes = record(db.events, 'write')
    const hash = await db.put('key', 'value')
    const entry = expect.objectContaining({ hash, payload: { op: 'PUT', key: 'key', value: 'value' } })
    expect(writes).toEqual([[db.id, hash, entry, [entry]]])

    const seen = []
    for (const name of ['peer', 'replicate', 'replicate.progress', 'replicated']) {
      copy.events.on(name, (...args) => seen.push([name, copy.get('key'), ...args]))
    }
    await Promise.all([next(copy.events, 'replicated'), connectDirectly(a, b)])
    expect(seen).toEqual([
      ['peer', undefined, 'a'],
      ['replicate', undefined, db.id],
      ['replicate.progress', 'value', db.id, hash, entry, 1, 1],
      ['replicated', 'value', db.id],
    ])
  })

  test('a listener that throws or rejects harms nothing, and is reported', async () => {
    const peer = await startPeer()
    const db = await peer.keyvalue('settings')
    db.events.on('write', () => Promise.reject(new Error('late')))
    db.events.on('change', () => {
      throw new Error('early')
    })
    await db.put('unheard', 1)
    const errors = record(peer.events, 'error')
    await db.put('heard', 2)
    await db.close()
    expect(db.all).toEqual({ unheard: 1, heard: 2 })
    expect(errors.map(([{ message }]) => message)).toEqual(
      expect.arrayContaining(['A listener for "change" failed: early', 'A listener for "write" failed: late']),
    )
  })
})
