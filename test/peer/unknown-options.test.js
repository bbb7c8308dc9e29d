import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { LOCAL } from '../../src/base/limits.ts'
import { Database } from '../../src/database/index.ts'
import { Identity, KeyValueStore, MemoryStorage, PlaitDB } from '../../src/index.ts'
import { openDocument } from '../../src/yjs/index.ts'
import { recordWarnings } from '../support/warnings.js'
import { directory, failure, startPeer, startRelay, times } from '../support/world.js'

describe('an option that bears on secrecy, signing, access or the result', () => {
  test.each([
    { encrypted: true },
    { encryption: { data: {} } },
    { encryptionKey: 'k', private: true },
    { public: false },
    { identity: { id: 'of another library' } },
    { keystore: {} },
    { accessControllerAddress: '/ipfs/x' },
    { accessController: { type: 'ethereum-contract' } },
    { admin: ['*'] },
    { members: ['an account'] },
    { rules: { comments: { update: 'author' } } },
    { readOnly: true },
    { wirte: ['*'] },
    { replicat: false },
    { sync: false },
    { storage: new MemoryStorage() },
    { sortFn() {} },
    { Index: class {} },
    { plugins: [{ name: 'encryption' }] },
  ])('keeps a store from being made: %o', async (options) => {
    const peer = await startPeer()
    const error = await failure(peer.keyvalue('new', options))
    expect(error.code).toBe('INVALID_ARGUMENT')
    expect(error.message).toContain(`cannot honour the option "${Object.keys(options)[0]}`)
    expect(await peer.listStores()).toEqual([])
  })

  test.each([
    ['create', (peer, options) => peer.create('new', 'feed', options)],
    ['open', (peer, options) => peer.open('new', { create: true, type: 'counter', ...options })],
    ['determineAddress', (peer, options) => peer.determineAddress('new', 'feed', options)],
    ['Database.init', (peer, options) => Database.init('new', peer, options)],
    ["Database.init's fourth argument", (peer, options) => Database.init('new', peer, {}, options)],
    ['Database.create without a peer', (_, options) => Database.create('new', null, { path: directory(), ...options })],
    ['openDocument', (peer, options) => openDocument(peer, 'new', options)],
    ['createInstance', (_, options) => PlaitDB.createInstance({ storage: 'memory', ...options })],
    ["createInstance's second argument", (_, options) => PlaitDB.createInstance({ storage: 'memory' }, options)],
    ['listen', (peer, options) => peer.listen(options)],
    ['put', async (peer, options) => (await peer.keyvalue('open')).put('key', 1, options)],
    ['add', async (peer, options) => (await peer.feed('open')).add(1, options)],
  ])('is refused by %s', async (_, call) => {
    const error = await failure(call(await startPeer(), { encrypted: true }))
    expect(error.message).toMatch(/cannot honour the option "encrypted.*`private: true`/)
  })

  test('is refused by query, which cannot give whole entries', async () => {
    const docs = await (await startPeer()).docs('docs')
    expect(() => docs.query(() => true, { fullOp: true })).toThrow('"fullOp"')
  })

  test('leaves no plain key on disk when it is a misspelt passphrase', async () => {
    const path = directory()
    expect((await failure(PlaitDB.createInstance({ directory: path, passphase: 'x' }))).message).toContain('passphase')
    expect(existsSync(join(path, 'identity.key'))).toBe(false)
  })

  test('leaves no port open when it is a misspelt token', async () => {
    expect((await failure((await startPeer()).listen({ tokn: 'secret' }))).message).toContain('"tokn"')
  })

  test.each([{ encrypted: false }, { encrypted: true, private: true }, { offline: false }, { sync: true }])(
    'is let through when it has its wish: %o',
    async (options) => {
      recordWarnings()
      expect((await (await startPeer()).keyvalue('new', options)).private).toBe(options.private ?? false)
    },
  )
})

// Ignoring an option gives the same store as leaving it out, so that is how these tests make one.
describe('a store that was made while such an option was ignored', () => {
  test('opens by name, with a warning that it is public', async () => {
    const peer = await startPeer()
    const made = await peer.keyvalue('notes')
    await made.put('key', 1)
    await made.close()
    const warnings = recordWarnings()
    expect((await peer.keyvalue('notes', { encrypted: true })).all).toEqual({ key: 1 })
    expect(warnings).toEqual([expect.stringMatching(/"encrypted" has no effect.*"notes".*public and not encrypted/)])
  })

  test('opens by address, with a warning', async () => {
    const peer = await startPeer()
    const made = await peer.keyvalue('notes')
    const warnings = recordWarnings()
    expect(await peer.open(made.address, { sortFn() {} })).toBe(made)
    expect(warnings).toEqual([expect.stringContaining('"sortFn" has no effect')])
  })

  test('opens on a second device, which finds it on a relay', async () => {
    recordWarnings()
    const peers = [(await startRelay()).url]
    const first = await startPeer({ peers })
    const made = await first.keyvalue('notes')
    await made.put('key', 1)
    await made.synced()
    await first.stop()
    const second = await startPeer({ peers, identity: first.identity })
    const found = await second.keyvalue('notes', { encrypted: true })
    await found.synced()
    expect(found.all).toEqual({ key: 1 })
    expect((await failure(second.keyvalue('other', { encrypted: true }))).code).toBe('INVALID_ARGUMENT')
  })

  test('opens on a peer that was given the option, which makes no new store', async () => {
    const path = directory()
    const before = await startPeer({ directory: path })
    await (await before.counter('visits')).inc(2)
    await before.stop()
    const warnings = recordWarnings()
    const peer = await startPeer({ directory: path, AccessControllers: {} })
    expect(warnings).toEqual([expect.stringContaining('"AccessControllers" has no effect')])
    expect((await peer.counter('visits')).value).toBe(2)
    expect((await failure(peer.counter('other'))).message).toContain('"AccessControllers"')
  })
})

test('writers that an address does not have are warned of', async () => {
  const peer = await startPeer()
  const { address } = await peer.feed('news')
  const warnings = recordWarnings()
  await peer.open(address, { write: [peer.identity.id] })
  expect(warnings).toEqual([])
  await peer.open(address, { write: [(await Identity.create()).id] })
  expect(warnings).toEqual([expect.stringContaining('"write" has no effect')])
})

describe('a custom type', () => {
  test('that declares no options is handed all, and one that looks like secrecy is warned of', async () => {
    PlaitDB.addDatabaseType('undeclared', class extends KeyValueStore {})
    const warnings = recordWarnings()
    const store = await (await startPeer()).create('a', 'undeclared', { shade: 'red', cipher: 'own' })
    expect(store.options).toMatchObject({ shade: 'red', cipher: 'own' })
    expect(warnings).toEqual([expect.stringMatching(/"cipher".*custom type/)])
  })

  test('that declares its options is checked like any other', async () => {
    class Declared extends KeyValueStore {
      static optionNames = ['secret']
    }
    PlaitDB.addDatabaseType('declared', Declared)
    const peer = await startPeer()
    const warnings = recordWarnings()
    await peer.create('a', 'declared', { secret: 'own', tint: 'red' })
    expect(warnings).toEqual([expect.stringContaining('"tint"')])
    expect((await failure(peer.create('b', 'declared', { encrypted: true }))).code).toBe('INVALID_ARGUMENT')
  })
})

describe('any other unknown option', () => {
  test.each([
    ['broker', (options) => startPeer(options)],
    ['id', (options) => startPeer(options)],
    ['referenceCount', (options, peer) => peer.feed('other', options)],
    ['syncLocal', (options, peer) => Database.init('db', peer, options)],
    ['batchms', (options, peer) => openDocument(peer, 'text', options)],
    ['indexBy', (options, peer) => peer.keyvalue('keys', options)],
    ['type', (options, peer) => peer.counter('count', options)],
    ['onProgressCallback', (options, _, feed) => feed.add(1, options)],
    ['amount', (options, _, feed) => feed.iterator(options)],
    ['since', (options, _, feed) => feed.history(options).next()],
    ['depth', (options, _, feed) => feed.load(-1, options)],
    ['timeoutMs', (options, _, feed) => feed.synced(options)],
    ['wait', async (options, _, feed) => feed.syncFromHeadHash(await feed.getHeadHash(), false, options)],
    ['exact', async (options, peer) => (await peer.docs('docs')).get('key', options)],
    ['order', async (options, peer) => (await peer.docs('docs')).query(() => true, options)],
    ['retries', (options, peer) => peer.connect(peer.connections[0].url, options)],
    ['tokens', (options, peer) => peer.connect({ url: peer.connections[0].url, ...options })],
    ['backlog', (options, peer) => peer.listen(options)],
  ])('gives one warning, however often it is passed: %s', async (name, call) => {
    const peer = await startPeer({ peers: [(await startRelay()).url] })
    const feed = await peer.feed('feed')
    const warnings = recordWarnings()
    await call({ [name]: 'x' }, peer, feed)
    await call({ [name]: 'x' }, peer, feed)
    expect(warnings).toEqual([expect.stringContaining(`ignores the option "${name}"`)])
  })

  test('gives none if it is undefined, or the index that `map` passes', async () => {
    const warnings = recordWarnings()
    const feed = await (await startPeer({ nothing: undefined })).feed('feed', { encrypted: undefined })
    await Promise.all(['a', 'b'].map(feed.add, feed))
    expect(warnings).toEqual([])
  })

  test('keeps its name as text in a terminal', async () => {
    const warnings = recordWarnings()
    await startPeer({ '\x1b[2J\n\u202e': 1 })
    expect(warnings).toEqual(['PlaitDB: createInstance ignores the option "\\u001b[2J\\n\\u202e"'])
  })

  // This uses up the warnings of the file, so it comes last.
  test('cannot flood the console', async () => {
    const warnings = recordWarnings()
    await startPeer(Object.fromEntries(times(LOCAL.warnings * 2, (index) => [`field${index}`, 1])))
    expect(warnings.length).toBeLessThanOrEqual(LOCAL.warnings)
  })
})

test.each([
  ['the options of its peer', (options) => startPeer(options).then((peer) => peer.keyvalue('new', options))],
  ['an `index` that is no class', async () => (await startPeer()).docstore('new', { index: 'id' })],
  ['an empty list of peers', async () => (await startPeer()).keyvalue('new', { peers: [] })],
  [
    'a second argument with no value',
    async () => (await PlaitDB.createInstance({ storage: 'memory' }, { directory: undefined })).keyvalue('new'),
  ],
  [
    'another `maxHistory` while it is open',
    async () => {
      const peer = await startPeer()
      await peer.eventlog('new')
      return peer.eventlog('new', { maxHistory: 100 })
    },
  ],
])('a store is made with %s, as in the release', async (_, open) => {
  recordWarnings()
  expect((await open({ storage: 'memory', offline: true, peers: ['ws://127.0.0.1:1'] })).dbname).toBe('new')
})
