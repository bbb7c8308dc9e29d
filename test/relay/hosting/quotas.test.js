import { describe, expect, test } from 'vitest'
import { RELAY } from '../../../src/base/limits.ts'
import { read, textOf } from '../../support/documents.js'
import { fetchFrom, inRoom, refusalOf } from '../../support/network/relays.js'
import { startProxy } from '../../support/network/wire.js'
import { directory, failure, record, startPeer, startRelay, times, until } from '../../support/world.js'

const over = (limit) => ({ code: 'LIMIT_EXCEEDED', message: expect.stringContaining(limit) })
const bytes = (count) => new Uint8Array(count)

describe('a quota', () => {
  async function filled(options, count = 12) {
    const relay = await startRelay(options)
    const proxy = await startProxy(relay.url)
    const peer = await startPeer({ peers: [proxy.url] })
    const store = await peer.keyvalue('files')
    const errors = record(store.events, 'error')
    for (let at = 0; at < count; at++) {
      await store.put(`file ${at}`, bytes(10_000))
      if (at < 5) await store.synced()
    }
    return { relay, proxy, peer, store, errors }
  }

  test.each(['storeBytes', 'totalBytes'])(
    'of %s refuses writes with its cause, keeps serving, and holds after a restart',
    async (limit) => {
      const options = { directory: directory(), limits: { [limit]: 64 * 1024 } }
      const { relay, peer, store, errors } = await filled(options)
      const rejected = record(relay.events, 'rejected')
      for (let round = 0; round < 80; round++) expect(await failure(store.synced())).toMatchObject(over(limit))
      expect(errors).toMatchObject([[over('its quota of 64 KiB')]])
      expect(rejected).toEqual([])
      expect(peer.status).toBe('online')
      const { bytes: size } = await relay.status()
      expect(size).toBeGreaterThan(50_000)
      expect(size).toBeLessThanOrEqual(64 * 1024)
      expect((await fetchFrom(relay.url, store.address)).get('file 4')).toEqual(bytes(10_000))
      await relay.close()

      const again = await startRelay(options)
      expect(await again.status()).toMatchObject({ stores: 1, bytes: size })
      await peer.connect(again.url)
      expect(await failure(store.synced())).toMatchObject(over(limit))
      await again.close()
      const larger = await startRelay({ directory: options.directory })
      await peer.connect(larger.url)
      await store.synced()
      expect((await fetchFrom(larger.url, store.address)).all).toEqual(store.all)
    },
  )

  test('of one store leaves the others alone, and a full relay takes no new store until one is removed', async () => {
    const { relay, peer, store } = await filled({ limits: { storeBytes: 60_000, totalBytes: 55_000 + 30_000 } })
    await failure(store.synced())
    const other = await peer.keyvalue('other')
    await other.put('file', bytes(30_000))
    await other.synced()
    const late = await peer.keyvalue('late', { meta: bytes(10_000) })
    expect(await failure(late.synced())).toMatchObject(over('totalBytes'))
    await relay.remove(store.address)
    await late.synced()
    expect((await relay.status()).stores).toBe(2)
  })

  test.each(['storeBytes', 'totalBytes'])(
    'of %s never blocks a revocation, nor the writes beneath it',
    async (limit) => {
      const relay = await startRelay({ limits: { [limit]: 100_000 } })
      const [owner, thief] = [await startPeer({ peers: [relay.url] }), await startPeer({ peers: [relay.url] })]
      const store = await owner.keyvalue('files', { private: true })
      const stolen = await thief.join(await store.invite({ role: 'admin' }))
      for (let size = 50_000; size > 10; size = Math.floor(size / 2)) {
        await stolen.put('junk', bytes(size))
        if (await stolen.synced().catch(() => true)) break
      }
      await store.put('held up', bytes(500_000))
      expect(await failure(store.synced())).toMatchObject(over(limit))
      await store.access.revoke('admin', thief.identity.id)
      await until(() => !stolen.access.get('admin').has(thief.identity.id))
      await store.synced()
      await store.put('after', 1)
      expect(await failure(store.synced())).toMatchObject(over(limit))
    },
  )

  test("an admin's revocations reach the end of their reserve, and the owner's still passes", async () => {
    const relay = await startRelay({ limits: { storeBytes: 10_000 } })
    const [owner, thief] = [await startPeer({ peers: [relay.url] }), await startPeer({ peers: [relay.url] })]
    const store = await owner.keyvalue('files')
    const stolen = await thief.join(await store.invite({ role: 'admin' }))
    await stolen.put('junk', bytes(RELAY.reserveBytes + 1e6))
    await stolen.access.revoke('write', relay.id)
    expect(await failure(stolen.synced())).toMatchObject(over('storeBytes'))
    const { bytes: size } = await relay.status()
    expect(size).toBeGreaterThan(RELAY.reserveBytes / 2)
    expect(size).toBeLessThan(RELAY.reserveBytes + 20_000)
    await store.put('held up', bytes(2e6))
    await store.access.revoke('admin', thief.identity.id)
    await store.synced()
    await until(() => !stolen.access.get('admin').has(thief.identity.id))
  })

  test("of totalBytes lets a revocation through after another store's owner has used up the reserve", async () => {
    const relay = await startRelay({ limits: { totalBytes: 100_000 } })
    const [owner, writer, glutton] = await Promise.all(times(3, () => startPeer({ peers: [relay.url] })))
    const store = await owner.keyvalue('files', { private: true })
    const joined = await writer.join(await store.invite())
    const junk = await glutton.keyvalue('junk')
    await Promise.all([store.synced(), junk.synced()])
    await junk.put('junk', bytes(3 * RELAY.reserveBytes))
    await junk.access.revoke('write', relay.id)
    await failure(junk.synced())
    expect((await relay.status()).bytes).toBeGreaterThan(2 * RELAY.reserveBytes + 100_000)
    await store.put('held up', 1)
    await store.access.revoke('read', writer.identity.id)
    await store.synced()
    await until(() => !joined.access.write.includes(writer.identity.id))
  })

  test('counts the row of each entry, however small that is', async () => {
    const relay = await startRelay({ limits: { storeBytes: 50_000 } })
    const store = await (await startPeer({ peers: [relay.url] })).counter('count')
    await Promise.all(times(1000, () => store.inc()))
    expect(await failure(store.synced())).toMatchObject(over('storeBytes'))
  })

  test('of a room has room again as soon as the document is emptied', async () => {
    const relay = await startRelay({ limits: { roomBytes: 1e6 } })
    const [ann, bob] = [await inRoom(relay.url, 'room'), await inRoom(relay.url, 'room')]
    textOf(ann).insert(0, 'a'.repeat(900_000))
    await until(() => read(bob) !== '')
    textOf(ann).insert(0, 'b'.repeat(200_000))
    await refusalOf(ann)
    textOf(bob).delete(0, 900_000)
    const watcher = await inRoom(relay.url, 'room')
    await until(() => read(watcher) === '')
    ann.connect()
    expect(await until(() => read(watcher))).toBe('b'.repeat(200_000))
  })

  test.each(['storeBytes', 'totalBytes', 'roomBytes'])(
    'of %s sends a stock client away with its cause, and others still read',
    async (limit) => {
      const relay = await startRelay({ limits: { [limit]: 5000 } })
      const [ann, bob] = [await inRoom(relay.url, 'room'), await inRoom(relay.url, 'room')]
      textOf(ann).insert(0, 'a'.repeat(3000))
      await until(() => read(bob).length === 3000)
      textOf(ann).insert(0, 'b'.repeat(3000))
      expect(await refusalOf(ann)).toEqual([4413, expect.stringContaining(limit)])
      expect(read(await inRoom(relay.url, 'room'))).toEqual('a'.repeat(3000))
      expect(bob.closes).toEqual([])
    },
  )

  test('of a room counts its document and not its history', async () => {
    const relay = await startRelay({ limits: { roomBytes: 5000 } })
    const [ann, bob] = [await inRoom(relay.url, 'room'), await inRoom(relay.url, 'room')]
    for (const letter of 'abcdef') {
      textOf(ann).insert(0, letter.repeat(3000))
      await until(() => read(bob)[0] === letter)
      textOf(ann).delete(0, 3000)
      await until(() => read(bob) === '')
    }
    expect(ann.closes).toEqual([])
  })
})
