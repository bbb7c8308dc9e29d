import { describe, expect, test } from 'vitest'
import { RELAY, SYNC } from '../../src/base/limits.ts'
import { cidToHash } from '../../src/codec/cid.ts'
import { MemoryStorage } from '../../src/index.ts'
import { createRateLimiterPlugin } from '../../src/relay/index.ts'
import { read, stockClient, textOf } from '../support/documents.js'
import { ask, fetchFrom, inRoom, knock, leave, reasonsOf, refusalOf } from '../support/network/relays.js'
import { EMPTY, rawClient, startProxy } from '../support/network/wire.js'
import { ANYONE, directory, failure, next, record, startPeer, startRelay, times, until } from '../support/world.js'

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
    expect([await knock(url, from('192.0.2.1')), (await knock(url, from('192.0.2.2')))[0]]).toEqual(['in', 1013])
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
  expect([disconnects, stock.closes, reasons()]).toEqual([[], [], []])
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
      expect([errors, rejected, peer.status]).toMatchObject([[[over('its quota of 64 KiB')]], [], 'online'])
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
    expect([size > RELAY.reserveBytes / 2, size < RELAY.reserveBytes + 20_000]).toEqual([true, true])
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
      expect([read(await inRoom(relay.url, 'room')), bob.closes]).toEqual(['a'.repeat(3000), []])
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

test("a stock client's message has the operator's limit, and a peer's is never less than the largest pack", async () => {
  const relay = await startRelay({ limits: { messageBytes: 1000 } })
  const stock = await inRoom(relay.url, 'room')
  textOf(stock).insert(0, 'x'.repeat(1000))
  expect(await refusalOf(stock)).toEqual([4400, "A message has more than 1000 bytes (the relay's limit messageBytes)"])
  const store = await (await startPeer({ peers: [relay.url] })).keyvalue('files', ANYONE)
  await store.put('file', bytes(3e6))
  await store.synced()
})

describe('the rate of HTTP requests', () => {
  const statuses = async (url, count, options) => {
    const found = []
    for (let at = 0; at < count; at++) found.push((await ask(`${url}/healthz`, options)).status)
    return found
  }

  test('is answered with 429 and Retry-After for each address, upgrades included', async () => {
    const relay = await startRelay({
      ...BEHIND_PROXY,
      origins: ['*'],
      rateLimit: { maxRequests: 2, windowMs: 3_600_000 },
    })
    const reasons = reasonsOf(relay)
    expect([await statuses(relay.url, 3), await statuses(relay.url, 1, from('192.0.2.1'))]).toEqual([
      [200, 200, 429],
      [200],
    ])
    const refusal = {
      status: 429,
      headers: { 'retry-after': expect.stringMatching(/^3[56]\d\d$/) },
      body: 'Too Many Requests',
    }
    for (const answer of [ask(`${relay.url}/yjs`), knock(relay.url), knock(`${relay.url}/yjs/room`)])
      expect(await answer).toMatchObject(refusal)
    expect(await failure((await startPeer()).connect(relay.url))).toMatchObject(
      over('too many requests (429). Try again in 3'),
    )
    // A page cannot read the status of an upgrade.
    expect(await knock(relay.url, { origin: 'https://app.example' })).toEqual([
      1013,
      expect.stringContaining('Try again in'),
    ])
    expect(reasons()).toEqual(['rateLimit'])
  })

  test('takes an id, a shared map and an answer of your own, and starts anew with each window', async () => {
    const sharedMap = new Map()
    const contexts = []
    const rateLimit = {
      maxRequests: 2,
      windowMs: 60_000,
      sharedMap,
      id: async ({ headers }) => headers['x-user'],
      onLimitReached(_, response, context) {
        contexts.push(structuredClone(context))
        response.end('slow down')
      },
    }
    const [one, two] = [
      await startRelay({ rateLimit }),
      await startRelay({ rateLimit: false, middleware: [createRateLimiterPlugin(rateLimit)] }),
    ]
    const ann = { headers: { 'x-user': 'ann' } }
    expect([await statuses(one.url, 1, ann), await statuses(two.url, 2, ann)]).toEqual([[200], [200, 429]])
    expect(await ask(one.url, ann)).toMatchObject({ status: 429, body: 'slow down' })
    expect(contexts[0]).toEqual({
      id: 'ann',
      retryAfter: expect.any(Number),
      remainingRequests: 0,
      record: { count: 2, windowStart: expect.any(Number) },
    })
    sharedMap.get('ann').windowStart -= 60_000
    expect([await statuses(one.url, 3, ann), await statuses(one.url, 1, { headers: { 'x-user': 'bob' } })]).toEqual([
      [200, 200, 429],
      [200],
    ])
  })

  test('forgets a window that has ended, unless told not to', async () => {
    const [kept, swept] = [new Map(), new Map()]
    const middleware = [
      createRateLimiterPlugin({ maxRequests: 1, windowMs: 20, sharedMap: kept, disableCleanup: true }),
    ]
    await ask((await startRelay({ rateLimit: false, middleware })).url)
    const { url } = await startRelay({
      rateLimit: { windowMs: 100, sharedMap: swept },
      middleware: [{ id: 'look', process: (_, response) => response.end(String(swept.size)) }],
    })
    expect((await ask(url)).body).toBe('1')
    await until(() => swept.size === 0)
    expect([...kept.keys()]).toEqual(['127.0.0.1'])
  })
})
