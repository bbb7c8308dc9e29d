// Each example of OrbitDB's API reference, with PlaitDB in its place.
import { once } from 'node:events'
import { describe, expect, test } from 'vitest'
import { ANYONE, connectDirectly, directory, next, record, startPeer, times, valuesOf } from '../support/world.js'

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
    expect(db.all).toEqual({})
    expect(await a.listStores()).toEqual([])
    expect(copy.all).toEqual({ key: 1 })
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
