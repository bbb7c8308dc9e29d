import { describe, expect, test } from 'vitest'
import { RELAY } from '../../src/base/limits.ts'
import { SYNC } from '../../src/base/sync-limits.ts'
import { cidToHash } from '../../src/codec/cid.ts'
import { MemoryStorage } from '../../src/index.ts'
import { stockClient, textOf } from '../support/documents.js'
import { inRoom, knock, leave, refusalOf } from '../support/network/relays.js'
import { EMPTY, rawClient } from '../support/network/wire.js'
import { ANYONE, failure, next, record, startPeer, startRelay, times, until } from '../support/world.js'

const over = (limit) => ({ code: 'LIMIT_EXCEEDED', message: expect.stringContaining(limit) })
const from = (address) => ({ headers: { 'x-forwarded-for': address } })
const BEHIND_PROXY = { trustProxy: 'loopback', open: true }
const bytes = (count) => new Uint8Array(count)

describe('connections', () => {
  test('one past the limit is told why at once, and gets in by itself when there is room', async () => {
    const relay = await startRelay({ limits: { connectionsPerAddress: 2 } })
    const [first, second] = [knock(relay.url), knock(`${relay.url}/yjs/room`)]
    expect([await first, await second]).toEqual(['in', 'in'])
    const peer = await startPeer()
    const errors = record(peer.events, 'error')
    expect(await failure(peer.connect(relay.url))).toMatchObject(over('connectionsPerAddress'))
    const stock = stockClient(relay.url, 'room')
    expect(await until(() => stock.closes[0])).toEqual([1013, expect.stringContaining('connectionsPerAddress')])
    for (const { socket } of [first, second]) socket.close()
    await until(() => peer.status === 'online' && stock.synced)
    expect(errors).toMatchObject([[over('connectionsPerAddress')]])
  })

  test('behind a trusted proxy each client counts by the address that the proxy saw, and IPv6 by its /64', async () => {
    const relay = await startRelay({ ...BEHIND_PROXY, limits: { connectionsPerAddress: 1, connections: 4 } })
    const refusals = record(relay.events, 'refused')
    const addresses = [
      '192.0.2.1',
      '198.51.100.7, 192.0.2.1',
      '::ffff:192.0.2.1',
      '192.0.2.1:5000, 127.0.0.1',
      '192.0.2.2',
    ]
    for (const address of [...addresses, '2001:db8::1', '[2001:db8::2]:443', '<b>', '2001:db8:0:1::1'])
      await knock(relay.url, from(address))
    expect(refusals.map(([{ reason, client }]) => `${reason} ${client}`)).toEqual([
      ...times(3, () => 'connectionsPerAddress 192.0.2.1'),
      'connectionsPerAddress 2001:db8::2',
      'connections 2001:db8:0:1::1',
    ])
    const { busiestClients } = await relay.status()
    expect(busiestClients.map(({ address }) => address).sort()).toEqual([
      '127.0.0.1',
      '192.0.2.1',
      '192.0.2.2',
      '2001:db8::1',
    ])
  })

  test('a client that closes with the code of a limit is no error of the relay', async () => {
    const relay = await startRelay()
    const client = await rawClient(relay.url)
    await until(() => relay.connections.length === 1)
    client.socket.close(1013, 'made up')
    await next(relay.events, 'disconnect')
    expect((await relay.status()).errors).toBe(0)
  })

  test('without a trusted proxy the header is not believed', async () => {
    const { url } = await startRelay({ limits: { connectionsPerAddress: 1 } })
    expect(await knock(url, from('192.0.2.1'))).toBe('in')
    expect((await knock(url, from('192.0.2.2')))[0]).toBe(1013)
  })
})

test('a store past the limit of a connection is declined, while the others sync, until one closes', async () => {
  const relay = await startRelay({ adminToken: 'admin', limits: { storesPerConnection: 2 } })
  const peer = await startPeer()
  await peer.connect(relay.url)
  const stores = []
  for (const name of 'abc') stores.push(await peer.counter(name))
  await Promise.all(stores.map((store) => store.inc()))
  expect(await failure(stores[2].synced())).toMatchObject(over('storesPerConnection'))
  await stores[1].synced()
  await stores[0].close()
  await stores[2].synced()
  const operator = await startPeer({ peers: [`${relay.url}?token=admin`] })
  const copies = await Promise.all(stores.map(({ address }) => operator.open(address)))
  await Promise.all(copies.map((copy) => copy.synced()))
  expect(copies.map(({ value }) => value)).toEqual([1, 1, 1])
})

test('a store past the limit of all connections is declined until another client has gone', async () => {
  const { url } = await startRelay({ limits: { openStores: 2 } })
  const peers = await Promise.all(times(3, () => startPeer({ peers: [url] })))
  for (const peer of peers.slice(1)) await (await peer.counter('count', ANYONE)).synced()
  const late = await peers[0].counter('count', ANYONE)
  expect(await failure(late.synced())).toMatchObject(over('openStores'))
  await peers[1].stop()
  await late.synced()
})

test('the questions that all peers leave open are bounded together', async () => {
  let watched = 0
  class Counted extends MemoryStorage {
    watch() {
      watched++
      return () => watched--
    }
  }
  const relay = await startRelay({ storage: new Counted(), limits: { messagesPerSecond: Infinity } })
  for (const name of 'abcde') {
    const client = await rawClient(relay.url)
    for (let at = 0; at < 16_000; at++) client.send({ type: 'want', log: `${name}${at}`.padEnd(32) })
    client.send({ type: 'ping' })
    await until(() => client.received.some(({ type }) => type === 'pong'))
  }
  expect(watched).toBe(SYNC.wants + 2 * SYNC.fewWants)
})

test('no client is read while storage is far behind', async () => {
  const held = []
  class Slow extends MemoryStorage {
    isHolding = false
    async manifest(log) {
      if (this.isHolding) await new Promise((resolve) => held.push(resolve))
      return super.manifest(log)
    }
  }
  const storage = new Slow()
  const relay = await startRelay({ storage, limits: { messagesPerSecond: Infinity } })
  const client = await rawClient(relay.url)
  storage.isHolding = true
  for (let at = 0; at < 30_000; at++) client.send({ type: 'want', log: String(at).padEnd(32) })
  await until(async () => (await relay.status()).slowedMs > 10 * RELAY.pauseMs)
  expect(held.length).toBeLessThan(RELAY.storageCalls + 2048)
  storage.isHolding = false
  for (const resolve of held) resolve()
  await until(async () => (await relay.status()).receivedMessages === 30_001)
})

test('the logs that no device wants are unloaded early when they are many', async () => {
  const [storage, count] = [new MemoryStorage(), RELAY.idleLogs + 50]
  const peer = await startPeer({ storage })
  const roots = []
  for (let at = 0; at < count; at++) roots.push((await peer.counter(`count ${at}`)).address.root)
  await peer.stop()
  const relay = await startRelay({ storage, idleMs: 1e9 })
  const client = await rawClient(relay.url)
  for (const [channel, root] of roots.entries())
    client.send({ type: 'open', channel, log: cidToHash(root), hops: 0, summary: EMPTY })
  await until(() => relay.loaded === count)
  client.socket.close()
  expect(await until(() => relay.loaded < count && relay.loaded)).toBe(RELAY.idleLogs)
})

test('so are the rooms that nobody is in', async () => {
  const relay = await startRelay({ idleMs: 1e9 })
  for (let at = 0; at < RELAY.idleRooms + 5; at++) {
    const visit = knock(`${relay.url}/yjs/room-${at}`)
    await visit
    visit.socket.close()
  }
  await until(async () => (await relay.status()).connections['y-websocket'] === 0)
  expect(relay.rooms).toBe(RELAY.idleRooms)
})

test('past the bytes that all clients may have on their way, the one that holds the most is cut off', async () => {
  const relay = await startRelay({ limits: { bufferedBytes: 3 << 20 } })
  const [large, small] = [knock(`${relay.url}/yjs/room`), knock(`${relay.url}/yjs/room`)]
  await Promise.all([large, small])
  const closed = new Promise((resolve) => large.socket.on('close', (code, reason) => resolve([code, String(reason)])))
  small.socket.send(bytes(1 << 20), { fin: false })
  large.socket.send(bytes(4 << 20), { fin: false })
  expect(await closed).toEqual([1013, expect.stringContaining('bufferedBytes')])
  await leave(relay.url)
  expect(small.socket.readyState).toBe(small.socket.OPEN)
})

test("a stock client's message has the operator's limit, and a peer's is never less than the largest pack", async () => {
  const relay = await startRelay({ limits: { messageBytes: 1000 } })
  const stock = await inRoom(relay.url, 'room')
  textOf(stock).insert(0, 'x'.repeat(1000))
  expect(await refusalOf(stock)).toEqual([4400, "A message has more than 1000 bytes (the relay's limit messageBytes)"])
  const store = await (await startPeer({ peers: [relay.url] })).keyvalue('files', ANYONE)
  await store.put('file', bytes(3e6))
  await store.synced()
})
