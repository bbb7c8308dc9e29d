import { expect, test } from 'vitest'
import { RELAY } from '../../src/base/limits.ts'
import { read, textOf } from '../support/documents.js'
import { inRoom, reasonsOf } from '../support/network/relays.js'
import { ANYONE, record, startPeer, startRelay, times, until } from '../support/world.js'

test('a client past the message rate is slowed, even beyond the heartbeat, and loses nothing', async () => {
  const relay = await startRelay({ heartbeatMs: 100, limits: { messagesPerSecond: 100 } })
  const [peer, reasons] = [await startPeer(), reasonsOf(relay)]
  const disconnects = record(peer.events, 'disconnect')
  await peer.connect(relay.url)
  const stores = await Promise.all(times(40, (at) => peer.counter(`count ${at}`)))
  const stock = await inRoom(relay.url, 'room')
  for (let at = 0; at < 250; at++) textOf(stock).insert(at, 'x')
  await Promise.all(stores.map((store) => store.inc().then(() => store.synced())))
  const other = await inRoom(relay.url, 'room')
  await until(() => read(other).length === 250)
  expect((await relay.status()).slowedMs).toBeGreaterThan(1000)
  expect(disconnects).toEqual([])
  expect(stock.closes).toEqual([])
  expect(reasons()).toEqual([])
})

test('a new store counts as many messages, and one that the relay has does not', async () => {
  const relay = await startRelay({ limits: { messagesPerSecond: 5 * RELAY.messagesPerNewStore } })
  const slowedBy = async (peer) => {
    const before = (await relay.status()).slowedMs
    await peer.connect(relay.url)
    const stores = await Promise.all(times(8, (at) => peer.counter(`count ${at}`, ANYONE)))
    await Promise.all(stores.map((store) => store.synced()))
    // Else its last messages would count for the next peer.
    await peer.stop()
    await until(() => relay.connections.length === 0)
    return (await relay.status()).slowedMs - before
  }
  expect(await slowedBy(await startPeer())).toBeGreaterThan(0)
  expect(await slowedBy(await startPeer())).toBe(0)
})
