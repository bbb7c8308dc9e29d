import { once } from 'node:events'
import { describe, expect, test } from 'vitest'
import * as Y from 'yjs'
import { RELAY_MEMORY } from '../../src/base/limits.ts'
import { MemoryStorage } from '../../src/index.ts'
import { createRelay } from '../../src/relay/index.ts'
import { stockClient, textOf } from '../support/documents.js'
import { inRoom, knock, leave, reasonsOf } from '../support/network/relays.js'
import { ANYONE, failure, startPeer, startRelay, times, until } from '../support/world.js'

const MiB = 1 << 20
/** Its capacity is 19.2 MiB. */
const SMALL = { limits: { memoryBytes: 192 * MiB } }
const TRY_AGAIN = [1013, expect.stringContaining('memoryBytes')]

/** Adds to a room, and waits until the relay has stored that. */
async function fill(url, room, size) {
  const [writer, reader] = [await inRoom(url, room), await inRoom(url, room)]
  textOf(writer).insert(0, 'x'.repeat(size))
  await until(() => textOf(reader).length === size)
  reader.destroy()
  return writer
}

function tinyItems(count = 80_000) {
  const doc = new Y.Doc()
  doc.transact(() => times(count, () => textOf({ doc }).insert(0, 'x')))
  return doc
}

describe('the option', () => {
  test('a budget too small to run in is refused', async () => {
    expect(await failure(createRelay({ storage: 'memory', port: 0, limits: { memoryBytes: 64 * MiB } }))).toMatchObject(
      {
        code: 'INVALID_ARGUMENT',
        message: expect.stringContaining('limits.memoryBytes must be at least 192 MiB, but it is 64 MiB'),
      },
    )
  })

  test('the default rises to fit the limits that are set, and a given value does not', async () => {
    const inMiB = async (limits) => Math.round((await (await startRelay({ limits })).status()).limits.memoryBytes / MiB)
    expect(await inMiB({})).toBe(768)
    expect(await inMiB({ connections: 100, bufferedBytes: MiB })).toBe(768)
    expect(await inMiB({ bufferedBytes: 300 * MiB })).toBe(2660)
    expect(await inMiB({ roomBytes: 400 * MiB })).toBe(2660)
    expect(await inMiB({ connections: 50_000 })).toBeGreaterThan(3000)
    expect(await inMiB({ openStores: Infinity })).toBe(Infinity)
    expect(await inMiB({ bufferedBytes: 1200 * MiB, memoryBytes: 300 * MiB })).toBe(300)
  })
})

test('the client with the most unfinished bytes is cut off, and the others go on', async () => {
  const relay = await startRelay(SMALL)
  const [large, medium] = [knock(`${relay.url}/yjs/room`), knock(`${relay.url}/yjs/room`)]
  await Promise.all([large, medium])
  const closed = once(large.socket, 'close')
  medium.socket.send(new Uint8Array(MiB), { fin: false })
  large.socket.send(new Uint8Array(15 * MiB), { fin: false })
  expect((await closed).map((part, at) => (at ? String(part) : part))).toEqual(TRY_AGAIN)
  await leave(relay.url)
  expect(medium.socket.readyState).toBe(medium.socket.OPEN)
})

describe('rooms', () => {
  test('an edit that does not fit waits until another room is left, while a small room goes on', async () => {
    const relay = await startRelay(SMALL)
    const first = await fill(relay.url, 'first', 3 * MiB)
    const second = await inRoom(relay.url, 'second')
    textOf(second).insert(0, 'y'.repeat(3 * MiB))
    expect(await until(() => second.closes[0])).toEqual(TRY_AGAIN)
    await fill(relay.url, 'small', 100)
    expect(first.closes).toEqual([])
    first.destroy()
    const reader = await inRoom(relay.url, 'second')
    await until(() => textOf(reader).length === 3 * MiB)
  })

  test('idle rooms are unloaded before anything is refused', async () => {
    const relay = await startRelay(SMALL)
    const reasons = reasonsOf(relay)
    for (const room of 'abcd') {
      ;(await fill(relay.url, room, 2 * MiB)).destroy()
      await until(async () => (await relay.status()).connections['y-websocket'] === 0)
    }
    expect(relay.rooms).toBeLessThan(4)
    expect(textOf(await inRoom(relay.url, 'a')).length).toBe(2 * MiB)
    expect(reasons()).toEqual([])
  })

  test('many tiny items count as far more than their encoding', async () => {
    const doc = tinyItems()
    expect(Y.encodeStateAsUpdate(doc).length).toBeLessThan(MiB)
    const stock = stockClient((await startRelay(SMALL)).url, 'room', { doc })
    expect(await until(() => stock.closes[0])).toEqual(TRY_AGAIN)
  })

  test('of two stored documents that do not fit together, the later waits until the first is left', async () => {
    const storage = new MemoryStorage()
    const before = await startRelay({ storage })
    for (const room of 'ab') {
      const writer = stockClient(before.url, room, { doc: tinyItems(35_000) })
      const reader = await inRoom(before.url, room)
      await until(() => textOf(reader).length === 35_000)
      for (const client of [writer, reader]) client.destroy()
    }
    await before.close()
    const { url } = await startRelay({ storage, ...SMALL })
    const first = await inRoom(url, 'a')
    const second = stockClient(url, 'b')
    expect(await until(() => second.closes[0])).toEqual(TRY_AGAIN)
    expect(first.closes).toEqual([])
    first.destroy()
    await until(() => textOf(second).length === 35_000)
  })

  test('a stored document that is too large for the budget can be read, but not added to', async () => {
    const storage = new MemoryStorage()
    const before = await startRelay({ storage })
    stockClient(before.url, 'room', { doc: tinyItems() })
    const reader = await inRoom(before.url, 'room')
    await until(() => textOf(reader).length === 80_000)
    await before.close()
    const stock = await inRoom((await startRelay({ storage, ...SMALL })).url, 'room')
    expect([textOf(stock).length, stock.closes]).toEqual([80_000, []])
    textOf(stock).insert(0, 'more')
    expect(await until(() => stock.closes[0])).toEqual(TRY_AGAIN)
  })
})

test('a peer with many stores is declined before a small one is, and syncs once there is room', async () => {
  const relay = await startRelay(SMALL)
  const rooms = []
  for (const name of 'abcdefgh') rooms.push(await fill(relay.url, name, 550_000))
  const heavy = await startPeer({ peers: [relay.url] })
  let store
  let error
  for (let at = 0; !error && at < 400; at++) {
    store = await heavy.counter(`count ${at}`, ANYONE)
    await store.inc()
    error = await store.synced().then(
      () => undefined,
      (reason) => reason,
    )
  }
  expect(error).toMatchObject({ code: 'LIMIT_EXCEEDED', message: expect.stringContaining('memoryBytes') })
  await leave(relay.url)
  for (const room of rooms) room.destroy()
  await until(async () => (await relay.status()).connections['y-websocket'] === 0)
  await store.synced()
})

test('connections make a large room give way, and are refused only when they fill the budget themselves', async () => {
  const relay = await startRelay(SMALL)
  const room = await fill(relay.url, 'room', 3 * MiB)
  const outcomes = []
  while (!room.closes[0] && outcomes.length < 1000) outcomes.push(await knock(relay.url))
  expect(room.closes[0]).toEqual(TRY_AGAIN)
  expect(new Set(outcomes)).toEqual(new Set(['in']))
  room.destroy()
  while (outcomes.at(-1) === 'in' && outcomes.length < 1000) outcomes.push(await knock(relay.url))
  expect(outcomes.at(-1)).toEqual(TRY_AGAIN)
  expect(outcomes.length * RELAY_MEMORY.connectionBytes).toBeGreaterThan(17 * MiB)
})

test('the figures show what is held, and return to nothing once all have left', async () => {
  const relay = await startRelay({ ...SMALL, idleMs: 1 })
  const writer = await fill(relay.url, 'room', MiB)
  const { memory } = await relay.status()
  expect(memory.capacity).toBe(Math.floor(19.2 * MiB))
  expect(memory.rooms).toBeGreaterThan(3 * MiB)
  expect(Math.min(memory.logs, memory.connections)).toBeGreaterThan(0)
  writer.destroy()
  await until(() => relay.loaded === 0)
  expect((await relay.status()).memory).toMatchObject({ buffers: 0, rooms: 0, logs: 0, connections: 0 })
})
