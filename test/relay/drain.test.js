import { describe, expect, test } from 'vitest'
import { read, textOf } from '../support/documents.js'
import { ask, fetchFrom, inRoom, knock, leave } from '../support/network/relays.js'
import { FaultyStorage } from '../support/storage/faulty-storage.js'
import { record, startPeer, startRelay, until } from '../support/world.js'

describe('a drain', () => {
  test('fails the health check, takes no one new, and answers what it has taken before it closes', async () => {
    const storage = new FaultyStorage()
    const relay = await startRelay({ storage })
    const [peer, idle] = [await startPeer({ peers: [relay.url] }), await startPeer()]
    await idle.connect(relay.url)
    const store = await peer.counter('count')
    const stock = await inRoom(relay.url, 'room')
    await store.synced()
    storage.held = []
    await store.inc()
    textOf(stock).insert(0, 'text')
    await until(() => storage.held.length === 2)
    const statuses = record(store.events, 'status')
    const drained = relay.drain()
    await until(() => idle.status === 'offline')
    expect(await ask(`${relay.url}/healthz`)).toMatchObject({ status: 503, body: '{"status":"draining"}\n' })
    expect(await knock(relay.url)).toEqual([1001, 'the relay is stopping'])
    expect(peer.status).toBe('online')
    expect(stock.closes).toEqual([])
    for (const resolve of storage.held.splice(0)) resolve()
    storage.held = undefined
    await drained
    await until(() => store.status === 'offline')
    expect(statuses.map(([, status]) => status)).toEqual(['synced', 'offline'])
    expect(read(await inRoom((await startRelay({ storage })).url, 'room'))).toBe('text')
  })

  test('waits for a mirror to have everything, but no longer than it may', async () => {
    for (const timeout of [60_000, 50]) {
      const storage = new FaultyStorage()
      const far = await startRelay({ storage })
      const near = await startRelay({ peers: [far.url] })
      await until(() => near.connections[0].status === 'online')
      storage.held = []
      const address = await leave(near.url)
      let isDrained = false
      const drained = near.drain({ timeout }).then(() => {
        isDrained = true
      })
      await (timeout === 50 ? drained : until(async () => (await near.status()).connections.plaitdb === 0))
      expect(isDrained).toBe(timeout === 50)
      for (const resolve of storage.held.splice(0)) resolve()
      storage.held = undefined
      await drained
      expect((await fetchFrom(far.url, address)).all).toEqual({ key: 'notes' })
    }
  })
})
