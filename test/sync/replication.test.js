import { cpSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { systemRuntime } from '../../src/base/runtime.ts'
import { startProxy } from '../support/network/wire.js'
import {
  ANYONE,
  connectDirectly,
  converged,
  directory,
  next,
  startPeer,
  startRelay,
  times,
  until,
  valuesOf,
} from '../support/world.js'

function* interleavings(left, right) {
  if (left.length === 0 || right.length === 0) return yield [...left, ...right]
  for (const rest of interleavings(left.slice(1), right)) yield [left[0], ...rest]
  for (const rest of interleavings(left, right.slice(1))) yield [right[0], ...rest]
}

describe('two peers that reach only a relay', () => {
  const writerOrders = [...interleavings(['writer connects'], ['writer opens', 'writer writes'])]
  const readerOrders = [...interleavings(['reader connects'], ['reader opens'])]

  test('the reader gets the entry in every order of connect, open, write and leave', async () => {
    const relay = await startRelay({ directory: directory(), idleMs: 1 })
    const orders = writerOrders.flatMap((writer) =>
      readerOrders.flatMap((reader) => [...interleavings([...writer, 'writer leaves'], reader)]),
    )
    expect(orders).toHaveLength(90)
    for (const order of orders) {
      const [writer, reader] = [await startPeer(), await startPeer()]
      const address = await writer.determineAddress('notes', 'keyvalue')
      let written
      let opening
      const steps = {
        'writer connects': () => writer.connect(relay.url),
        'writer opens': async () => {
          written = await writer.keyvalue('notes')
        },
        'writer writes': () => written.put('key', 'value'),
        'writer leaves': () => written.synced().then(() => writer.stop()),
        'reader connects': () => reader.connect(relay.url),
        'reader opens': () => {
          opening = reader.open(address)
        },
      }
      for (const step of order) await steps[step]()
      const read = await opening
      await read.synced()
      expect(read.all, order.join(', ')).toEqual({ key: 'value' })
      await reader.stop()
    }
  })

  test('syncFromHeadHash works after the writer has left, and holds writes back meanwhile', async () => {
    const relay = await startRelay()
    const writer = await startPeer({ peers: [relay.url] })
    const source = await writer.eventlog('events', ANYONE)
    await source.add('theirs')
    const hash = await source.getHeadHash()
    await source.synced()
    await writer.stop()

    const reader = await startPeer()
    const copy = await reader.eventlog('events', ANYONE)
    const syncing = copy.syncFromHeadHash(hash, true)
    const mine = copy.add('mine')
    await reader.connect(relay.url)
    await syncing
    expect(copy.get(await mine).next).toEqual([hash])
    expect(valuesOf(copy)).toEqual(['theirs', 'mine'])
  })

  test('a write just before stop() still leaves the device', async () => {
    const relay = await startRelay()
    const writer = await startPeer({ peers: [relay.url] })
    const source = await writer.keyvalue('notes')
    await source.synced()
    source.put('key', 'last words')
    await writer.stop()
    const copy = await (await startPeer({ peers: [relay.url] })).open(source.address)
    await until(() => copy.get('key'))
    expect(copy.all).toEqual({ key: 'last words' })
  })
})

test('both write offline, then connect with no further write, and converge with deletions', async () => {
  const peers = [await startPeer(), await startPeer()]
  const open = (type) => Promise.all(peers.map((peer) => peer[type]('shared', ANYONE)))
  const all = await Promise.all(['keyvalue', 'feed', 'docstore', 'counter', 'eventlog'].map(open))
  const [values, feeds, docs, counters, logs] = all
  await values[0].put('gone', 1)
  const post = await feeds[0].add('gone')
  await docs[0].put({ _id: 'gone' })
  const url = await connectDirectly(...peers)
  await Promise.all(all.map(([, second]) => second.synced()))
  await peers[1].hangUp(url)

  await Promise.all([values[1].del('gone'), feeds[1].remove(post), docs[1].del('gone')])
  for (const side of [0, 1]) {
    await Promise.all([values[side].put(side, side), feeds[side].add(side), docs[side].put({ _id: side })])
    await Promise.all([counters[side].inc(side + 1), logs[side].add(side)])
  }
  await peers[1].connect(url)
  await Promise.all(all.map((pair) => converged(...pair)))
  for (const side of [0, 1]) {
    expect(values[side].all).toEqual({ 0: 0, 1: 1 })
    expect(docs[side].get('')).toEqual([{ _id: 0 }, { _id: 1 }])
    expect(counters[side].value).toBe(3)
    expect(valuesOf(feeds[side]).sort()).toEqual([0, 1])
    expect(valuesOf(logs[side])).toEqual(valuesOf(logs[0]))
  }
})

test('two copies of one directory both keep their writes, and all peers pick one winner', async () => {
  const [original, copy] = [directory(), directory()]
  const first = await startPeer({ directory: original })
  await (await first.keyvalue('settings')).put('before', true)
  await first.stop()
  cpSync(original, copy, { recursive: true })

  const relay = await startRelay()
  const runtime = { ...systemRuntime, now: () => 2e12 }
  const stores = []
  const counters = []
  for (const [side, path] of [original, copy].entries()) {
    const peer = await startPeer({ directory: path, runtime })
    stores.push(await peer.keyvalue('settings'))
    counters.push(await peer.counter('count'))
    await Promise.all([stores[side].put('both', side), stores[side].put(`only ${side}`, true), counters[side].inc()])
    await peer.connect(relay.url)
  }
  stores.push(await (await startPeer({ peers: [relay.url] })).open(stores[0].address))
  await Promise.all([converged(...stores), converged(...counters)])
  for (const store of stores)
    expect(store.all).toEqual({ before: true, both: stores[0].get('both'), 'only 0': true, 'only 1': true })
  expect(counters.map(({ value }) => value)).toEqual([2, 2])
})

test('with the link cut after each message in turn, work goes on and another peer finishes the sync', async () => {
  let cuts = 0
  for (let wasCut = true; wasCut; cuts++) {
    const [a, b] = [await startPeer(), await startPeer()]
    const [left, right] = [await a.eventlog('events', ANYONE), await b.eventlog('events', ANYONE)]
    for (let index = 0; index < 20; index++) await Promise.all([left.add('a'), right.add('b')])
    wasCut = false
    const proxy = await startProxy((await a.listen()).url, (_, count) => {
      wasCut ||= count > cuts
      return wasCut ? 'cut' : undefined
    })
    b.connect(proxy.url)
    await until(() => wasCut || (left.status === 'synced' && right.status === 'synced'))
    await b.hangUp(proxy.url)
    await Promise.all([left.add('a'), right.add('b')])
    const relay = await startRelay()
    await Promise.all([a.connect(relay.url), b.connect(relay.url)])
    await converged(left, right)
    expect(valuesOf(left)).toHaveLength(42)
    await Promise.all([a.stop(), b.stop(), relay.close(), proxy.close()])
  }
  expect(cuts).toBeGreaterThan(10)
})

test('a link that silently drops everything turns offline, and both sides catch up when it heals', async () => {
  const [a, b] = [await startPeer({ heartbeatMs: 100 }), await startPeer({ heartbeatMs: 100 })]
  const [left, right] = [await a.keyvalue('shared', ANYONE), await b.keyvalue('shared', ANYONE)]
  const proxy = await startProxy((await a.listen()).url)
  await b.connect(proxy.url)
  await right.synced()
  const dropped = next(b.events, 'disconnect')
  proxy.silent = true
  await Promise.all([left.put('left', 1), right.put('right', 2)])
  expect((await dropped)[0].error.message).toMatch(/nothing came for 300 ms/)
  proxy.silent = false
  expect(b.status).toBe('offline')
  expect(right.status).toBe('offline')
  expect(right.all).toEqual({ right: 2 })
  await converged(left, right)
  expect(left.all).toEqual({ left: 1, right: 2 })
  expect(b.status).toBe('online')
})

test('synced() resolves against a peer that is ahead, equal or empty, and times out when there is none', async () => {
  const [peer, ahead, empty] = [await startPeer(), await startPeer(), await startPeer()]
  const [mine, theirs, blank] = await Promise.all([peer, ahead, empty].map((each) => each.keyvalue('shared', ANYONE)))
  await Promise.all(times(3000, (index) => theirs.put(index, index)))
  const url = await connectDirectly(ahead, peer)
  await mine.synced()
  expect(Object.keys(mine.all)).toHaveLength(3000)
  await mine.synced()
  expect(mine.status).toBe('synced')
  await peer.hangUp(url)

  await connectDirectly(empty, peer)
  mine.put('unawaited', true)
  await mine.synced()
  expect(Object.keys(blank.all)).toHaveLength(3001)
  await empty.stop()
  await until(() => peer.status === 'offline')
  await expect(mine.synced({ timeout: 50 })).rejects.toThrow(
    /Waited 50 ms to sync "shared"\. No peer is connected\. ws:/,
  )
})

test.each([1, -1])(
  'an edit made after seeing that of a device whose clock is %d year off still wins',
  async (years) => {
    const runtime = { ...systemRuntime, now: () => Date.now() + years * 365 * 86_400_000 }
    const peers = [await startPeer({ runtime }), await startPeer()]
    await connectDirectly(...peers)
    const stores = await Promise.all(peers.map((peer) => peer.keyvalue('shared', ANYONE)))
    for (let turn = 0; turn < 4; turn++) {
      await stores[turn % 2].put('key', turn)
      await stores[turn % 2].synced()
      expect(stores.map((store) => store.get('key'))).toEqual([turn, turn])
    }
  },
)

test('a mirror built from change events alone equals the store after a two-writer catch-up', async () => {
  const relay = await startRelay()
  const peers = [await startPeer(), await startPeer(), await startPeer()]
  const [stores, feeds] = await Promise.all(
    ['keyvalue', 'feed'].map((type) => Promise.all(peers.map((peer) => peer[type]('shared', ANYONE)))),
  )
  const [mirror, posts] = [{}, new Set()]
  stores[2].events.on('change', (_, changes) => {
    for (const { type, key, value } of changes) {
      if (type === 'put') mirror[key] = value
      else delete mirror[key]
    }
  })
  feeds[2].events.on('change', (_, changes) => {
    for (const { type, hash } of changes) posts[type === 'add' ? 'add' : 'delete'](hash)
  })
  for (let index = 0; index < 600; index++) {
    const side = index % 2
    await (index % 7 === 0 ? stores[side].del(index % 31) : stores[side].put(index % 31, index))
    const hash = await feeds[side].add(index)
    if (index % 3 === 0) await feeds[side].remove(hash)
  }
  await Promise.all([stores[2].put('mine', 1), ...peers.map((peer) => peer.connect(relay.url))])
  await Promise.all([converged(...stores), converged(...feeds)])
  expect(mirror).toEqual(stores[0].all)
  expect(posts).toEqual(new Set([...feeds[0].iterator({ limit: -1 })].map(({ hash }) => hash)))
  expect(posts.size).toBe(400)
})
