import { describe, expect, test } from 'vitest'
import { MemoryStorage } from '../../src/index.ts'
import { createRelay } from '../../src/relay/index.ts'
import { logOf } from '../support/forge.js'
import { fetchFrom, leave } from '../support/network/relays.js'
import { EMPTY, rawClient, startProxy } from '../support/network/wire.js'
import { ANYONE, converged, directory, failure, next, record, startPeer, startRelay, until } from '../support/world.js'

test('listens on 127.0.0.1, and serves what it stored before a restart', async () => {
  const path = directory()
  const first = await startRelay({ directory: path })
  expect(first.url).toMatch(/^ws:\/\/127\.0\.0\.1:\d+$/)
  const address = await leave(first.url)
  await first.close()
  expect((await fetchFrom((await startRelay({ directory: path })).url, address)).all).toEqual({ key: 'notes' })
})

test('asks its storage for fsync by default', async () => {
  const flushes = []
  class Watched extends MemoryStorage {
    append(log, commit) {
      flushes.push(commit.fsync)
      return super.append(log, commit)
    }
  }
  await leave((await startRelay({ storage: new Watched() })).url)
  // Its identity, and the write.
  expect(flushes).toEqual([true, true])
})

test('a store that could not be created is created later, although a silent client has opened it meanwhile', async () => {
  class Full extends MemoryStorage {
    isFull = false
    create(...args) {
      return this.isFull ? Promise.reject(new Error('no room')) : super.create(...args)
    }
  }
  const storage = new Full()
  const relay = await startRelay({ storage })
  const [peer, silent] = [await startPeer(), await rawClient(relay.url)]
  const store = await peer.keyvalue('notes')
  await store.put('key', 'kept')
  storage.isFull = true
  await Promise.all([next(relay.events, 'error'), peer.connect(relay.url)])
  storage.isFull = false
  silent.send({ type: 'open', channel: 1, log: logOf(store), hops: 0, summary: EMPTY })
  await store.synced()
  await peer.stop()
  expect((await fetchFrom(relay.url, store.address)).all).toEqual({ key: 'kept' })
})

test('a port that is taken is a clear error, and frees the directory', async () => {
  const [path, port] = [directory(), Number(new URL((await startRelay()).url).port)]
  expect(await failure(createRelay({ directory: path, port }))).toMatchObject({
    code: 'LISTEN_FAILED',
    message: expect.stringMatching(/EADDRINUSE/),
  })
  await startRelay({ directory: path })
})

describe('a token', () => {
  test('lets in a peer that has it, in the URL or from a function', async () => {
    const { url } = await startRelay({ token: 'a+b c' })
    const address = await leave(`${url}?token=${encodeURIComponent('a+b c')}`)
    expect((await fetchFrom({ url, token: async () => 'a+b c' }, address)).all).toEqual({ key: 'notes' })
  })

  test.each(['', '?token=wrong-secret'])(
    'that is missing or wrong (%s) is reported once, and not tried again',
    async (query) => {
      const { url } = await startRelay({ token: 'right' })
      const peer = await startPeer()
      const errors = record(peer.events, 'error')
      const error = await failure(peer.connect(url + query))
      expect(error).toMatchObject({
        code: 'UNAUTHORIZED',
        message: `${url}: The connection was closed: the token is missing or wrong`,
      })
      expect(errors).toMatchObject([[error]])
      expect(peer.connections).toMatchObject([{ url, status: 'refused' }])
      await expect((await peer.feed('feed')).synced({ timeout: 1 })).rejects.toThrow(/token is missing or wrong/)
    },
  )

  test('from a function is asked for again after a refusal, a few times', async () => {
    const proxy = await startProxy((await startRelay({ token: 'fresh' })).url)
    const tokens = ['stale', 'fresh']
    await (await startPeer()).connect(proxy.url, { token: () => tokens.shift() })
    expect((await failure((await startPeer()).connect(proxy.url, { token: () => 'stale' }))).code).toBe('UNAUTHORIZED')
    expect(proxy.connections).toBe(6)
  })

  test('may not be empty', async () => {
    await expect(createRelay({ storage: 'memory', port: 0, token: '' })).rejects.toThrow(/token must be a non-empty/)
  })
})

describe('chained relays', () => {
  async function chain(options) {
    const top = await startRelay(options)
    const middle = await startRelay({ ...options, peers: [top.url] })
    return [await startRelay({ ...options, peers: [middle.url] }), middle, top]
  }

  test.each(['up', 'down'])('carry a store %s, and then live writes both ways', async (direction) => {
    const relays = await chain()
    const [from, , to] = direction === 'up' ? relays : relays.toReversed()
    const near = await (await startPeer({ peers: [from.url] })).keyvalue('notes', ANYONE)
    await near.put('near', 1)
    const far = await (await startPeer({ peers: [to.url] })).open(near.address)
    await far.put('far', 2)
    await converged(near, far)
    expect([near.all, far.all]).toEqual([
      { near: 1, far: 2 },
      { near: 1, far: 2 },
    ])
  })

  test('a relay sends a new upstream the logs whose writers have left', async () => {
    const storage = new MemoryStorage()
    const alone = await startRelay({ storage })
    const addresses = [await leave(alone.url, 'one'), await leave(alone.url, 'two')]
    await alone.close()
    const top = await startRelay()
    const lower = await startRelay({ storage, peers: [top.url] })
    await until(() => top.loaded === 2 && lower.loaded === 0)
    await lower.close()
    for (const address of addresses) expect((await fetchFrom(top.url, address)).all).toEqual({ key: address.path })
  })

  test('synced() on a relay that had nothing includes what its upstream has', async () => {
    const top = await startRelay()
    const address = await leave(top.url)
    const lower = await startRelay({ peers: [top.url] })
    await until(() => lower.connections[0].status === 'online')
    expect((await fetchFrom(lower.url, address)).all).toEqual({ key: 'notes' })
  })

  test('relays that dial each other still unload a log that no device wants', async () => {
    const placeholder = await startRelay()
    await placeholder.close()
    const first = await startRelay({ idleMs: 20, peers: [placeholder.url] })
    const second = await startRelay({ idleMs: 20, peers: [first.url], port: Number(new URL(placeholder.url).port) })
    await until(() => first.connections.filter(({ status }) => status === 'online').length === 2)
    const address = await leave(first.url)
    await until(() => first.loaded + second.loaded === 0)
    await first.close()
    const store = await (await startPeer({ peers: [second.url] })).open(address)
    await store.synced()
    expect(store.all).toEqual({ key: 'notes' })
  })
})
