import { existsSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { DocumentStore, Identity, KeyValueStore, PlaitDB, PlaitError, Store } from '../../src/index.ts'
import { runScript } from '../support/processes.js'
import { ANYONE, connectDirectly, directory, failure, record, startPeer, times, valuesOf } from '../support/world.js'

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

describe('statics', () => {
  test('name the types and parse addresses', () => {
    expect(PlaitDB.databaseTypes.slice(0, 5)).toEqual(['counter', 'eventlog', 'feed', 'docstore', 'keyvalue'])
    expect(PlaitDB.getDatabaseTypes().keyvalue).toBe(KeyValueStore)
    expect(PlaitDB.isValidType('docstore')).toBe(true)
    for (const type of ['constructor', undefined]) expect(PlaitDB.isValidType(type), type).toBe(false)
    expect(PlaitDB.isValidAddress(ORBITDB_ADDRESS)).toBe(true)
    for (const address of ['name', '/plaitdb/x/y', 7]) expect(PlaitDB.isValidAddress(address), `${address}`).toBe(false)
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
    expect(db.type).toBe('profiles')
    expect(db.get('Ada')).toEqual([{ name: 'Ada' }])
  })
})
