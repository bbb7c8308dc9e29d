import { expect, test } from 'vitest'
import { systemRuntime } from '../../src/base/runtime.ts'
import { logOf } from '../support/forge.js'
import { HELLO, rawClient, startProxy } from '../support/network/wire.js'
import { FaultyStorage } from '../support/storage/faulty-storage.js'
import { ANYONE, converged, failure, next, record, startPeer, startRelay, times, until } from '../support/world.js'

/** Two replicas that share `common` entries, and then each write more apart. */
async function diverged(common, more) {
  const storage = new FaultyStorage()
  const peers = [await startPeer({ storage }), await startPeer()]
  const stores = await Promise.all(peers.map((peer) => peer.keyvalue('shared', ANYONE)))
  const write = (side, count) => Promise.all(times(count, (index) => stores[side].put(`${side} ${index}`, count)))
  const { url } = await peers[0].listen()
  await write(0, common)
  await peers[1].connect(url)
  await stores[1].synced()
  await peers[1].hangUp(url)
  await Promise.all([write(0, more[0]), write(1, more[1])])
  const proxy = await startProxy(url)
  storage.reads = 0
  await peers[1].connect(proxy.url)
  await until(() => stores.every(({ status }) => status === 'synced'))
  expect(stores[0].all).toEqual(stores[1].all)
  return { proxy, storage, stores }
}

test('equal replicas settle in one round trip and under 1 kB', async () => {
  const { proxy } = await diverged(5000, [0, 0])
  const said = (direction) =>
    proxy.messages.filter((message) => message.direction === direction).map(({ type }) => type)
  expect(said('up')).toEqual(['hello', 'open', 'live'])
  expect(said('down')).toEqual(['hello', 'state', 'live'])
  expect(proxy.bytes()).toBeLessThan(1000)
})

test('a small difference on a long history costs bytes and reads like the difference', async () => {
  const { proxy, storage } = await diverged(50_000, [10, 10])
  expect(proxy.bytes()).toBeLessThan(2500)
  expect(proxy.count('ask', 'up')).toBe(1)
  expect(storage.reads).toBeLessThan(5)
})

test('a large difference takes few rounds of questions, and no entry is sent twice', async () => {
  const { proxy } = await diverged(20_000, [20_000, 3000])
  expect(Math.max(proxy.count('ask', 'up'), proxy.count('ask', 'down'))).toBeLessThan(10)
  const packs = proxy.messages.filter(({ type }) => type === 'pack')
  expect(packs.reduce((total, { pack }) => total + (pack[1] < 128 ? pack[1] : pack[1] - 128 + pack[2] * 128), 0)).toBe(
    23_000,
  )
})

test('writes made one at a time travel in a few packs with one signature each, and are not sent back', async () => {
  const [a, b] = [await startPeer(), await startPeer()]
  const store = await a.counter('count')
  for (let index = 0; index < 500; index++) await store.inc()
  const proxy = await startProxy((await a.listen()).url)
  await b.connect(proxy.url)
  await (await b.open(store.address)).synced()
  expect(proxy.count('pack', 'down')).toBe(3)
  expect(proxy.count('pack', 'up')).toBe(0)
  expect(proxy.bytes()).toBeLessThan(500 * 20)
})

test('many stores share one socket', async () => {
  const proxy = await startProxy((await startRelay()).url)
  const peer = await startPeer({ peers: [proxy.url] })
  const stores = await Promise.all(times(200, (index) => peer.counter(`counter ${index}`)))
  await Promise.all(stores.map((store) => store.inc().then(() => store.synced())))
  expect(proxy.connections).toBe(1)
  expect(proxy.count('ack', 'down')).toBe(200)
})

test('a reader that never acknowledges gets one window, and delays no one else', async () => {
  const relay = await startRelay()
  const store = await (await startPeer({ peers: [relay.url] })).keyvalue('large')
  for (let index = 0; index < 100; index++) await store.put(index, new Uint8Array(200_000))
  await store.synced()
  const slow = await rawClient(relay.url)
  await slow.open(logOf(store))
  const copy = await (await startPeer({ peers: [relay.url] })).open(store.address)
  await copy.synced()
  slow.send({ type: 'ping' })
  await until(() => slow.received.at(-1).type === 'pong')
  const sent = slow.received.reduce((total, { pack }) => total + (pack?.length ?? 0), 0)
  expect(sent).toBeGreaterThan(0)
  expect(sent).toBeLessThan(5 * 2 ** 20)
  expect(Object.keys(copy.all)).toHaveLength(100)
})

test('a ring of peers goes quiet', async () => {
  const peers = await Promise.all(times(3, () => startPeer()))
  const stores = await Promise.all(peers.map((peer) => peer.counter('count', ANYONE)))
  const proxies = await Promise.all(peers.map(async (peer) => startProxy((await peer.listen()).url)))
  await Promise.all(peers.map((peer, index) => peer.connect(proxies[(index + 1) % 3].url)))
  await until(() => proxies.every((proxy) => proxy.count('live') === 2))
  await stores[0].inc()
  await converged(...stores)
  const total = (type) => proxies.reduce((sum, proxy) => sum + proxy.count(type), 0)
  await Promise.all(stores.map((store) => store.synced()))
  await until(() => total('ack') === total('pack'))
  expect(total('pack')).toBeLessThanOrEqual(4)
})

test('a peer reconnects by itself when the relay comes back, and reports each step', async () => {
  const storage = new FaultyStorage()
  const relay = await startRelay({ storage })
  const peer = await startPeer({ peers: [relay.url] })
  const store = await peer.keyvalue('notes')
  const [peerSteps, storeSteps] = [record(peer.events, 'status'), record(store.events, 'status')]
  await store.synced()
  await Promise.all([next(peer.events, 'disconnect'), relay.close()])
  await store.put('key', 1)
  await startRelay({ storage, port: Number(new URL(relay.url).port) })
  await store.synced()
  expect(peerSteps.flat()).toEqual(['online', 'offline', 'online'])
  expect(storeSteps.map(([, status]) => status)).toEqual(['syncing', 'synced', 'offline', 'syncing', 'synced'])
})

test('a store that the listening side closes and reopens goes on syncing', async () => {
  const [a, b] = [await startPeer(), await startPeer()]
  await b.connect((await a.listen()).url)
  const [first, dialing] = [await a.counter('count', ANYONE), await b.counter('count', ANYONE)]
  await dialing.synced()
  await first.close()
  await dialing.inc()
  const syncing = dialing.synced()
  const second = await a.counter('count', ANYONE)
  await syncing
  expect(second.value).toBe(1)
})

test('a peer from a newer version is refused clearly', async () => {
  const client = await rawClient((await startRelay()).url, { greet: false })
  client.send({ ...HELLO, oldest: 3, newest: 4 })
  expect(await client.closed).toEqual({ code: 4426, reason: expect.stringMatching(/upgrade the older/) })
})

test('connect() to a port where nothing listens times out with the cause', async () => {
  const relay = await startRelay()
  await relay.close()
  const peer = await startPeer({ peers: [relay.url] })
  await until(() => peer.status === 'offline')
  expect(peer.connections[0].error.message).toMatch(/ECONNREFUSED/)
  expect((await failure(peer.connect(relay.url, { timeout: 10 }))).code).toBe('TIMEOUT')
})

test('a device acknowledges the small packs of a relay many at a time, and at once when something waits', async () => {
  // With no timers, nothing that is held is sent for the sake of time.
  const runtime = { ...systemRuntime, setTimer: () => () => {} }
  const relay = await startRelay()
  const proxy = await startProxy(relay.url)
  const store = await (await startPeer({ peers: [relay.url] })).counter('count')
  const copy = await (await startPeer({ runtime, peers: [proxy.url] })).open(store.address)
  await copy.synced()
  proxy.messages.length = 0
  for (let count = 1; count <= 70; count++) await Promise.all([next(copy.events, 'replicated'), store.inc()])
  expect(proxy.count('pack', 'down')).toBe(70)
  expect(proxy.count('ack', 'up')).toBe(4)
  expect(proxy.count('acks', 'up')).toBe(4)
  await copy.synced()
  expect(proxy.count('acks', 'up')).toBe(5)
})
