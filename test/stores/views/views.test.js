import fc from 'fast-check'
import { expect, test } from 'vitest'
import { MemoryStorage } from '../../../src/index.ts'
import { holds } from '../../support/property.js'
import { collect, startPeer, times } from '../../support/world.js'

test('a counter rounds its exact sum once, as one addition would', async () => {
  const peer = await startPeer()
  const amount = fc.double({ min: 0, noNaN: true, noDefaultInfinity: true })
  await holds([amount, amount], async (up, down) => {
    const counter = await peer.counter('sum')
    await Promise.all([counter.inc(up), counter.dec(down), counter.inc(1e300), counter.dec(1e300)])
    expect(counter.value).toBe(up - down)
    await counter.drop()
  })
})

test('a view of the past cannot be written to, and history names the authors', async () => {
  const peer = await startPeer()
  const store = await peer.keyvalue('settings')
  const empty = await store.getHeadHash()
  const first = await store.put('theme', 'light')
  await store.put('theme', 'dark')
  const past = await store.at(first)
  await expect(past.put('theme', 'blue')).rejects.toThrow(/view of the past/)
  await past.close()
  expect((await store.at(empty)).all).toEqual({})
  expect(past.all).toEqual({ theme: 'light' })
  expect(store.all).toEqual({ theme: 'dark' })
  expect(await collect(store.history({ limit: 1 }))).toMatchObject([
    { identity: { id: peer.identity.id }, payload: { value: 'dark' } },
  ])
  await expect(store.at(store.address.root)).rejects.toThrow(/does not have those heads/)
})

test('many overwrites of few keys keep the latest values and a small snapshot', async () => {
  const storage = new MemoryStorage()
  const store = await (await startPeer({ storage })).keyvalue('hot')
  await Promise.all(times(20_000, (index) => store.put(index % 10, index)))
  await store.close()
  expect(Object.values(store.all)).toEqual(times(10, (index) => 19_990 + index))
  expect((await storage.cache.get(store.address.root)).length).toBeLessThan(4000)
})
