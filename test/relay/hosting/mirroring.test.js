import { describe, expect, test } from 'vitest'
import { systemRuntime } from '../../../src/base/runtime.ts'
import { MemoryStorage } from '../../../src/index.ts'
import { read, textOf } from '../../support/documents.js'
import { fetchFrom, inRoom, leave } from '../../support/network/relays.js'
import { FaultyStorage } from '../../support/storage/faulty-storage.js'
import { freePort } from '../../support/storage/postgres.js'
import { ANYONE, next, record, startPeer, startRelay, times, until } from '../../support/world.js'

describe('relays that mirror each other', () => {
  test('each end up with every store and room, whichever was down when it was written', async () => {
    const ports = [await freePort(), await freePort()]
    const storages = ports.map(() => new MemoryStorage())
    const { identity } = await startPeer()
    const start = (at, more) =>
      startRelay({
        port: ports[at],
        storage: storages[at],
        identity,
        idleMs: 20,
        peers: [`ws://127.0.0.1:${ports[1 - at]}`],
        ...more,
      })
    const addresses = []
    for (const at of [0, 1]) {
      const alone = await start(at)
      addresses.push(await leave(alone.url, `alone ${at}`))
      await alone.close()
    }
    const both = [await start(0), await start(1)]
    await until(() =>
      both.every(({ connections }) => connections.filter(({ status }) => status === 'online').length === 2),
    )
    addresses.push(...(await Promise.all(both.map(({ url }, at) => leave(url, `together ${at}`)))))
    const clients = await Promise.all(both.map(({ url }) => inRoom(url, 'room')))
    for (const client of clients) textOf(client).insert(0, 'x')
    await until(() => clients.every((client) => read(client) === 'xx'))
    for (const client of clients) client.destroy()
    await until(async () =>
      (await Promise.all(both.map((relay) => relay.status()))).every(
        ({ stores, loaded }) => stores === 5 && loaded === 0,
      ),
    )
    await Promise.all(both.map((relay) => relay.close()))
    for (const at of [0, 1]) {
      const { url } = await start(at, { peers: [] })
      for (const address of addresses) expect((await fetchFrom(url, address)).all).toEqual({ key: address.path })
      expect(read(await inRoom(url, 'room'))).toBe('xx')
    }
  })

  const impatient = {
    ...systemRuntime,
    setTimer: (delayMs, callback) => systemRuntime.setTimer(delayMs >= 30_000 ? 50 : delayMs, callback),
  }

  test('stores that a mirror failed to load go there later, on the same link', async () => {
    const [storage, failing] = [new MemoryStorage(), new FaultyStorage()]
    const peer = await startPeer({ storage })
    for (let at = 0; at < 40; at++) await (await peer.counter(`count ${at}`)).inc()
    await peer.stop()
    const far = await startRelay({ storage: failing })
    failing.isDown = true
    const near = await startRelay({ storage, peers: [far.url], runtime: impatient })
    expect((await next(near.events, 'error'))[0].message).toMatch(/STORAGE_FAILED/)
    failing.isDown = false
    await until(async () => (await far.status()).largestStores.filter(({ bytes }) => bytes > 800).length === 40)
  })

  test('a store that a full mirror refused goes there later, though no device opens it again', async () => {
    const far = await startRelay({ limits: { totalBytes: 5000 } })
    const filler = await (await startPeer({ peers: [far.url] })).keyvalue('filler', {
      ...ANYONE,
      meta: new Uint8Array(4200),
    })
    await filler.synced()
    const near = await startRelay({ peers: [far.url], idleMs: 10, runtime: impatient })
    const errors = record(near.events, 'error')
    await until(() => near.connections[0].status === 'online')
    const addresses = await Promise.all(times(3, (at) => leave(near.url, `notes ${at}`)))
    await until(() => errors.length > 3 && near.loaded === 0)
    await far.remove(filler.address)
    for (const address of addresses) {
      const copy = await (await startPeer({ peers: [far.url] })).open(address)
      expect(await until(() => copy.get('key'))).toBe(address.path)
    }
  })
})
