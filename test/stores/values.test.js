import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { PlaitDB } from '../../src/index.ts'
import { collect, connectDirectly, directory, failure, record, startPeer, times, valuesOf } from '../support/world.js'

/** The store as written, as another peer gets it, and as it is after reopening. */
async function onEveryPath(type, write) {
  const [peer, other] = [await startPeer({ directory: directory() }), await startPeer()]
  await connectDirectly(peer, other)
  const store = await peer[type]('values')
  await write(store)
  const copy = await other.open(store.address)
  await copy.synced()
  await store.close()
  return [store, copy, await peer.open(store.address)]
}

test('values come back the same at once, on another peer and after reopening', async () => {
  const same = {
    empty: new Uint8Array(),
    dates: [new Date(1_700_000_000_123), new Date(-1), new Date(8.64e15), new Date(-8.64e15 + 1)],
    bigints: [0n, -1n, 2n ** 64n, -(7n ** 5000n)],
    numbers: [-0, 0.1, Number.NaN, Infinity, -Infinity, 2 ** 53, -(2 ** 53), Number.MIN_VALUE, 1e300],
    text: ['', '\ufeffmark', 'a\0b', '🧶'],
    order: { z: 1, a: { y: null, b: false } },
  }
  const given = {
    ...same,
    buffer: Buffer.from('abc'),
    offset: Uint8Array.of(1, 2, 3, 4).subarray(1, 3),
    absent: undefined,
  }
  const expected = { ...same, buffer: Uint8Array.of(97, 98, 99), offset: Uint8Array.of(2, 3) }
  for (const store of await onEveryPath('keyvalue', (store) => store.put('key', given))) {
    expect(store.get('key')).toStrictEqual(expected)
    expect(Object.keys(store.get('key').order)).toEqual(['z', 'a'])
  }
})

const cycle = { list: [] }
cycle.list.push(cycle)

test.each([
  [undefined, 'value is undefined'],
  [{ list: [1, undefined] }, 'value.list[1] is undefined'],
  [{ 'a b': () => {} }, 'value["a b"] is a function'],
  [cycle, 'value.list[0] refers back'],
  [{ map: new Map() }, 'value.map is an instance of Map'],
  [[new Float32Array(1)], 'value[0] is an instance of Float32Array'],
  [{ text: '\ud800' }, 'value.text holds a lone surrogate'],
  [{ when: new Date(Number.NaN) }, 'value.when is an invalid Date'],
  [times(200, () => 0).reduce((inner) => [inner], 1), 'nested more than 128 levels'],
])('a value that would not come back is refused with its path (%#)', async (value, reason) => {
  const store = await (await startPeer()).keyvalue('values')
  expect(await failure(store.put('key', value))).toMatchObject({
    code: 'INVALID_VALUE',
    message: expect.stringContaining(reason),
  })
  expect(await collect(store.history())).toEqual([])
})

test('changing what was written or read does not change the store', async () => {
  const store = await (await startPeer()).keyvalue('values')
  const value = { list: [1], bytes: Uint8Array.of(1) }
  store.events.on('change', (_, [change]) => change.value.bytes.fill(9))
  const writing = store.put('key', value)
  for (const touched of [value, await writing.then(() => store.get('key')), store.all.key]) {
    touched.list.push(2)
    touched.bytes.fill(9)
  }
  expect(store.get('key')).toEqual({ list: [1], bytes: Uint8Array.of(1) })
})

test('a write too big for one entry arrives whole, as one change', async () => {
  const big = Uint8Array.from({ length: 5_000_000 }, (_, index) => index % 251)
  let changes
  const stores = await onEveryPath('eventlog', async (store) => {
    changes = record(store.events, 'change')
    await Promise.all([store.add('before'), store.add(big), store.add('after')])
  })
  for (const store of stores) {
    const [before, middle, after, ...rest] = valuesOf(store)
    expect(before).toBe('before')
    expect(Buffer.compare(middle, big)).toBe(0)
    expect(after).toBe('after')
    expect(rest).toEqual([])
  }
  expect(changes.flatMap(([, list]) => list)).toHaveLength(3)
  expect(await collect(stores[2].history())).toHaveLength(3)
})

test('odd store names round-trip, stay distinct, and never become paths', async () => {
  const names = [
    'a/b',
    'a//b/',
    '/a',
    'a\\b',
    '..',
    '../../escape',
    'a b',
    ' a',
    '%2F',
    '🧶',
    'Name',
    'name',
    'a\nb',
    '\ufeffa',
    'a',
  ]
  const parent = directory()
  const [peer, other] = [await startPeer({ directory: join(parent, 'data') }), await startPeer()]
  await connectDirectly(peer, other)
  for (const name of names) {
    const store = await peer.keyvalue(name)
    await store.put('name', name)
    expect(PlaitDB.parseAddress(store.id).path).toBe(name)
    const copy = await other.open(store.id)
    await copy.synced()
    expect(copy.all).toEqual({ name })
  }
  expect((await peer.listStores()).map(({ name }) => name)).toEqual(names.sort())
  await peer.stop()
  expect(readdirSync(parent)).toEqual(['data'])
  expect(readdirSync(join(parent, 'data')).sort()).toEqual(['identity.key', 'logs'])
})

test('keys and fields with special names are kept as data', async () => {
  const names = ['constructor', '__proto__', 'toString', 'a\0b', 'a', 'ключ', '鍵', '\ufffd']
  const value = Object.fromEntries(names.map((name) => [name, { polluted: name }]))
  const [values, docs] = [
    await onEveryPath('keyvalue', (store) => Promise.all([store.putAll(value), store.put('__proto__', value)])),
    await onEveryPath('docstore', (store) => store.putAll(names.map((_id) => ({ ...value, _id })))),
  ]
  for (const store of values) {
    expect(Object.keys(store.all).sort()).toEqual(names.toSorted())
    expect(Object.entries(store.get('__proto__'))).toEqual(Object.entries(value))
    expect(store.get('valueOf')).toBeUndefined()
    expect(store.get('\ud800')).toBeUndefined()
    expect(Object.getPrototypeOf(store.all)).toEqual(Object.prototype)
  }
  for (const store of docs) expect(names.map((name) => store.get(name)[0]._id)).toEqual(names)
  expect({}.polluted).toBeUndefined()
  expect((await failure(values[2].put('\ud800', 1))).code).toBe('INVALID_VALUE')
})
