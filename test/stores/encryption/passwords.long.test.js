import { hkdfSync, pbkdf2Sync } from 'node:crypto'
import { describe, expect, test } from 'vitest'
import { decodeAccessOp } from '../../../src/access/ops.ts'
import { Identity, MemoryStorage } from '../../../src/index.ts'
import { entriesIn, logOf } from '../../support/forge.js'
import { FaultyStorage } from '../../support/storage/faulty-storage.js'
import { connectDirectly, directory, failure, startPeer, startRelay } from '../../support/world.js'

describe('a password', () => {
  test('opens the store on any device, by the recorded parameters, and a wrong one is a clear error', async () => {
    const storage = new MemoryStorage()
    const [owner, guest] = [await startPeer({ storage }), await startPeer({ directory: directory() })]
    await connectDirectly(owner, guest)
    const store = await owner.keyvalue('shared', { password: 'caf\u00e9 au lait' })
    await store.put('by', 'owner')
    const wrong = await failure(guest.open(store.address, { password: 'tea' }))
    expect(wrong.code).toBe('WRONG_PASSWORD')
    expect(wrong.message).not.toContain('tea')
    const copy = await guest.open(store.address, { password: 'cafe\u0301 au lait' })
    expect(copy.all).toEqual({ by: 'owner' })
    await copy.put('also by', 'guest')
    await copy.synced()
    expect(store.get('also by')).toBe('guest')

    const { password } = decodeAccessOp((await entriesIn(storage, store))[0].payload)
    const stretched = pbkdf2Sync('caf\u00e9 au lait', password.salt, password.iterations, 32, 'sha3-256')
    const seed = hkdfSync('sha256', stretched, '', Buffer.from(`plaitdb/password/1\0${logOf(store)}`, 'latin1'), 32)
    expect(copy.identity.id).toEqual(Identity.fromSeed(new Uint8Array(seed)).id)
    expect(password.iterations).toBe(600_000)

    await guest.stop()
    const offline = await startPeer({ directory: guest.directory, offline: true })
    expect(await failure(offline.open(store.address, { password: 'tea' }))).toMatchObject({ code: 'WRONG_PASSWORD' })
    expect((await offline.open(store.address, { password: 'caf\u00e9 au lait' })).all).toEqual(store.all)
    expect(await failure(owner.keyvalue('shared', { password: 'tea' }))).toMatchObject({ code: 'WRONG_PASSWORD' })
    expect(await owner.listStores()).toEqual([expect.anything()])
    expect(await store.put('still', 'open')).toEqual(expect.any(String))
  })

  test('can be replaced, made read-only and dropped', async () => {
    const [owner, old, fresh] = [await startPeer(), await startPeer(), await startPeer()]
    const url = await connectDirectly(owner, old)
    await fresh.connect(url)
    const store = await owner.keyvalue('shared', { password: 'first' })
    await store.put('a', 1)
    const stale = await old.open(store.address, { password: 'first' })
    await store.access.setPassword('second', { role: 'read' })
    await store.put('b', 2)
    await stale.synced()
    expect(stale.all).toEqual({ a: 1 })
    expect((await failure(stale.put('c', 3))).code).toBe('ACCESS_DENIED')
    expect(await failure(fresh.open(store.address, { password: 'first' }))).toMatchObject({ code: 'WRONG_PASSWORD' })
    const copy = await fresh.open(store.address, { password: 'second' })
    expect(copy.all).toEqual({ a: 1, b: 2 })
    expect((await failure(copy.put('c', 3))).code).toBe('ACCESS_DENIED')
    await store.access.setPassword(null)
    await store.put('c', 3)
    await copy.synced()
    expect(copy.all).toEqual({ a: 1, b: 2 })
    expect(store.access.get('read')).toEqual(new Set([owner.identity.id]))
  })

  test("mistyped on its owner's new device is wrong, and replaces nothing", async () => {
    const [relay, identity] = [await startRelay(), await Identity.create()]
    const store = await (await startPeer({ identity, peers: [relay.url] })).keyvalue('vault', { password: 'right' })
    await store.synced()
    const restored = await startPeer({ identity, peers: [relay.url] })
    expect(await failure(restored.keyvalue('vault', { password: 'rihgt' }))).toMatchObject({ code: 'WRONG_PASSWORD' })
    expect((await restored.keyvalue('vault', { password: 'right' })).access.history()).toEqual(store.access.history())
  })

  test('that was replaced stays so, though a new device that is offline starts the store with it again', async () => {
    const identity = await Identity.create()
    const [first, restored, outsider] = [
      await startPeer({ identity }),
      await startPeer({ identity }),
      await startPeer(),
    ]
    const store = await first.keyvalue('vault', { password: 'old' })
    await store.access.setPassword('new')
    await store.put('secret', 1)
    const again = await restored.keyvalue('vault', { password: 'old' })
    await again.put('offline', 2)
    await outsider.connect(await connectDirectly(first, restored))
    await again.synced()
    expect(again.all).toEqual({ offline: 2, secret: 1 })
    expect(await failure(outsider.open(store.address, { password: 'old' }))).toMatchObject({ code: 'WRONG_PASSWORD' })
    expect((await outsider.open(store.address, { password: 'new' })).all).toEqual(again.all)
  })

  test("alone does not open a device's snapshot, which may hold what was written after it was replaced", async () => {
    const [storage, identity] = [new FaultyStorage(), await Identity.create()]
    const first = await startPeer({ storage, identity })
    await (await first.keyvalue('vault', { password: 'old' })).close()
    const store = await first.keyvalue('vault', { password: 'old' })
    for (let index = 0; index < 100; index++) await store.put(index, index)
    await first.stop()
    const replays = async (options) => {
      storage.reads = 0
      await (await startPeer({ storage, ...options })).open(store.address, { password: 'old' })
      return storage.reads >= 100
    }
    expect(await replays({ identity })).toBe(false)
    expect(await replays({})).toBe(true)
  })

  test('can be chosen only by an admin, and a refusal leaves nothing behind', async () => {
    const peer = await startPeer()
    const write = [(await Identity.create()).id, peer.identity.id]
    const error = await failure(peer.create('vault', 'keyvalue', { write, password: 'mine' }))
    expect(error.code).toBe('ACCESS_DENIED')
    expect(await peer.listStores()).toEqual([])
  })

  test.each([[''], [7], ['\ud800']])('%j is refused before anything is stored', async (password) => {
    const peer = await startPeer()
    expect(await failure(peer.keyvalue('shared', { password }))).toMatchObject({ code: 'INVALID_ARGUMENT' })
    expect(await peer.listStores()).toEqual([])
  })
})
