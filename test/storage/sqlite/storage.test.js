import { cpSync } from 'node:fs'
import { expect, onTestFinished, test, vi } from 'vitest'
import { openDirectory } from '../../../src/storage/directory/host.ts'
import { Rows } from '../../../src/storage/sqlite/rows.ts'
import { directory, startPeer, times, valuesOf } from '../../support/world.js'

async function open(path, options) {
  const storage = await openDirectory(path, options)
  onTestFinished(() => storage.close())
  return storage
}

test('a log takes writes as soon as a crash has undone tentative ones', async () => {
  const [live, path] = [directory(), directory()]
  const peer = await startPeer({ directory: live })
  const store = await peer.eventlog('events')
  await store.add('kept')
  await peer.openStores.context.storages.main.withRollback(store.address.root, async () => {
    await store.add('undone')
    cpSync(live, path, { recursive: true })
    await store.close()
  })
  const again = await (await startPeer({ directory: path })).eventlog('events')
  await again.add('next')
  expect(valuesOf(again)).toEqual(['kept', 'next'])
})

test('a loop of writes lets timers run', async () => {
  const store = await (await startPeer({ directory: directory() })).counter('count')
  await store.inc()
  await store.inc()
  let count
  setTimeout(() => {
    count = store.value
  })
  while (count === undefined) await store.inc()
  expect(count).toBeLessThan(1000)
})

test('manifests that are created together are all stored, and none overtakes a drop', async () => {
  const storage = await open(directory())
  const create = (log, byte) => storage.create(log, Uint8Array.of(byte))
  await Promise.all([
    create('a', 1),
    create('b', 2),
    create('c', 3),
    storage.drop('a'),
    storage.drop('b'),
    create('a', 4),
  ])
  const manifests = await Promise.all(['a', 'b', 'c'].map((log) => storage.manifest(log)))
  await storage.close()
  expect(manifests).toEqual([Uint8Array.of(4), undefined, Uint8Array.of(3)])
})

test('a new name is missed in a few rows however many logs there are, and only once', async () => {
  const storage = await open(directory())
  const nameOf = (at) => String(at).padStart(59, 'a')
  const reads = vi.spyOn(Rows.prototype, 'get')
  onTestFinished(() => reads.mockRestore())
  async function rowsToMiss(name) {
    reads.mockClear()
    expect(await storage.manifest(name)).toBeUndefined()
    return reads.mock.calls.length
  }
  for (let count = 0; count < 4000; count += 50) {
    expect(await rowsToMiss(nameOf(count))).toBeLessThanOrEqual(10)
    expect(await rowsToMiss(nameOf(count))).toBe(0)
    await Promise.all(times(50, (at) => storage.create(nameOf(count + at), Uint8Array.of(1))))
  }
  expect(await storage.list()).toEqual(times(4000, nameOf))
  expect(await storage.manifest(nameOf(0))).toEqual(Uint8Array.of(1))
})
