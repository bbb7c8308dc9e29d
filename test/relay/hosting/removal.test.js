import { describe, expect, test } from 'vitest'
import { MemoryStorage } from '../../../src/index.ts'
import { read, textOf } from '../../support/documents.js'
import { ask, fetchFrom, inRoom, leave, refusalOf } from '../../support/network/relays.js'
import { freePort } from '../../support/storage/postgres.js'
import { directory, failure, next, startPeer, startRelay, until } from '../../support/world.js'

const ADMIN = { token: 'admin' }

describe('a removed store', () => {
  test('is erased and stays away, also after a restart, until it is readmitted', async () => {
    const options = { directory: directory(), adminToken: 'admin', port: await freePort() }
    const relay = await startRelay(options)
    const kept = await leave(relay.url, 'kept')
    const peer = await startPeer({ peers: [relay.url] })
    const store = await peer.keyvalue('notes/a b')
    await store.put('key', 1)
    await store.synced()
    const told = next(store.events, 'error')
    const change = async (method, path) =>
      JSON.parse((await ask(`${relay.url}/stores/${path}`, { ...ADMIN, method })).body)
    expect(await change('DELETE', encodeURI(store.id))).toEqual({ refused: true, erased: true })
    const removed = { code: 'NOT_HOSTED', message: expect.stringMatching(/operator has removed this store/) }
    expect((await told)[0]).toMatchObject(removed)
    expect(await failure(store.synced())).toMatchObject(removed)
    expect(await relay.status()).toMatchObject({ stores: 1, largestStores: [{ name: 'kept' }] })
    expect((await change('DELETE', 'nonsense')).error).toMatch(/Not a valid address/)
    await relay.close()

    await startRelay(options)
    await peer.connect(relay.url)
    expect(await failure(store.synced())).toMatchObject(removed)
    expect(store.all).toMatchObject({ key: 1 })
    expect(await change('PUT', store.address.root)).toEqual({ refused: false })
    await store.synced()
    expect((await fetchFrom(relay.url, store.address)).all).toEqual({ key: 1 })
    expect((await fetchFrom(relay.url, kept)).all).toEqual({ key: 'kept' })
  })

  test('leaves no row behind when it is a room that is being edited', async () => {
    const storage = new MemoryStorage()
    const relay = await startRelay({ storage })
    const [ann, bob] = [await inRoom(relay.url, 'room'), await inRoom(relay.url, 'room')]
    bob.doc.on('update', () => ann.wsconnected && textOf(ann).insert(0, 'x'))
    textOf(ann).insert(0, 'x')
    await until(() => read(bob).length > 3)
    const address = await relay.addressOf('room')
    expect(await relay.remove(address)).toBe(true)
    for (const client of [ann, bob])
      expect(await refusalOf(client)).toEqual([4403, "the relay's operator has removed this store"])
    const root = address.split('/')[2]
    expect(await storage.list()).toEqual([`removed-${root}`])
    expect(await storage.summary(root)).toEqual({ end: 0 })
    expect(await storage.cache.get(root)).toBeUndefined()
    expect(relay.rooms).toBe(0)
  })
})
