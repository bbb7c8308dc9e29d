import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { ClassicLevel } from 'classic-level'
import { expect, test, vi } from 'vitest'
import { backup, restore, verify } from '../../../src/backup/index.ts'
import { LevelStorage } from '../../../src/storage/level/storage.ts'
import { runScript } from '../../support/processes.js'
import { editRows } from '../../support/storage/damage.js'
import { team } from '../../support/team.js'
import { collect, directory, failure, startPeer, times, until, valuesOf } from '../../support/world.js'

const ALL = times(20, (index) => `value ${index}`)
const journalsIn = (path) => readdirSync(join(path, 'logs')).filter((name) => name.startsWith('journal-'))

/** The files as a killed process leaves them. */
async function crashed() {
  const [live, path] = [directory(), directory()]
  const store = await (await startPeer({ directory: live })).eventlog('events')
  for (const value of ALL) await store.add(value)
  cpSync(live, path, { recursive: true })
  const file = join(path, 'logs', ...journalsIn(path))
  const reopen = async () => {
    const peer = await startPeer({ directory: path })
    return { peer, store: await peer.eventlog('events') }
  }
  return { path, file, bytes: readFileSync(file), reopen }
}

test('a journal that is torn at its end keeps the commits before that, and is gone after a stop', async () => {
  for (const cut of [0, 1, 5, 100]) {
    const { path, file, bytes, reopen } = await crashed()
    writeFileSync(file, bytes.subarray(0, bytes.length - cut))
    const { peer, store } = await reopen()
    await store.add('next')
    expect(valuesOf(store)).toEqual([...ALL.slice(0, cut ? 19 : 20), 'next'])
    expect(store.damage).toBeUndefined()
    await peer.stop()
    expect(journalsIn(path)).toEqual([])
  }
})

test('damage within a journal is named, and costs only that commit', async () => {
  const { file, bytes, reopen } = await crashed()
  writeFileSync(file, bytes.with(bytes.indexOf('value 7'), 0))
  const { store } = await reopen()
  expect(valuesOf(store)).toEqual(ALL.toSpliced(7, 1))
  expect(store.damage.code).toBe('DAMAGED')
})

test('a journal that outlives its move does not bring a dropped store back', async () => {
  const { file, bytes, reopen } = await crashed()
  const { peer, store } = await reopen()
  await store.drop()
  await peer.stop()
  writeFileSync(file, bytes)
  expect(valuesOf((await reopen()).store)).toEqual([])
})

/** Fails the next batch of LevelDB, which may have reached the disk all the same. */
function failNextBatch(isWritten) {
  const spy = vi.spyOn(ClassicLevel.prototype, 'batch').mockImplementation(function () {
    spy.mockRestore()
    const batch = this.batch()
    const write = batch.write.bind(batch)
    batch.write = async (options) => {
      await (isWritten ? write(options) : batch.close())
      throw new Error('No space left on device')
    }
    return batch
  })
}

const LARGE = 'x'.repeat(100_000)
const smallValuesIn = async (path) =>
  valuesOf(await (await startPeer({ directory: path })).eventlog('events')).filter((value) => value !== LARGE)

test.each([true, false])('writes after a failed move survive a crash (it was written: %s)', async (isWritten) => {
  const [live, path] = [directory(), directory()]
  const store = await (await startPeer({ directory: live, durability: 'fsync' })).eventlog('events')
  for (const value of 'abc') await store.add(value)
  failNextBatch(isWritten)
  expect((await failure(store.add(LARGE))).code).toBe('STORAGE_FAILED')
  for (const value of 'de') await store.add(value)
  cpSync(live, path, { recursive: true })
  expect(await smallValuesIn(path)).toEqual([...'abcde'])
})

test('what another process wrote while a full disk kept this one out is not written over', async () => {
  const path = directory()
  const peer = await startPeer({ directory: path })
  const store = await peer.eventlog('events')
  for (const value of 'abc') await store.add(value)
  failNextBatch(false)
  await failure(store.add(LARGE))
  const opening = vi.spyOn(ClassicLevel.prototype, '_open').mockRejectedValue(new Error('No space left on device'))
  await failure(store.add('refused')).finally(() => opening.mockRestore())
  const other = `const peer = await PlaitDB.createInstance(input)
    await (await peer.eventlog('events')).add('other')
    await peer.stop()`
  await runScript(other, { directory: path }).ended
  await store.add('d')
  await peer.stop()
  expect(await smallValuesIn(path)).toEqual([...'abc', 'other', 'd'])
})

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

test('a snapshot that ends within a merged record is sound, also while writes go on', async () => {
  const saved = new Map()
  let whileReading = async () => {}
  const cache = {
    get: (key) => whileReading().then(() => saved.get(key)),
    set: async (...pair) => void saved.set(...pair),
    del() {},
  }
  const peer = await startPeer({ directory: directory(), cache })
  const store = await peer.keyvalue('data')
  let key = 0
  const write = async (count) => {
    for (let left = count; left > 0; left--) await store.put(key++, 'x'.repeat(150))
  }
  while (saved.size === 0) await write(1)
  await write(300)
  whileReading = () => write(300)
  expect(await verify(peer)).toMatchObject([{ snapshot: 'matches', problems: [] }])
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

test('writes made one at a time are stored with few signatures, while peers, backups and history read them', async () => {
  const path = directory()
  const { writer, reader, sync } = await team(
    { writer: 'owner', reader: 'write' },
    { type: 'eventlog', peer: (name) => (name === 'writer' ? { directory: path } : {}) },
  )
  const all = times(2000, (index) => index)
  const writing = (async () => {
    for (const value of all) await writer.store.add(value)
  })()
  await until(() => valuesOf(writer.store).length > 300)
  const chunks = []
  const [[saved], [checked], past] = await Promise.all([
    backup(writer.peer, (bytes) => chunks.push(bytes)),
    verify(writer.peer),
    collect(writer.store.history()),
    writing,
  ])
  expect(saved.damage).toBeUndefined()
  expect(checked.problems).toEqual([])
  expect(past.map(({ payload }) => payload.value).reverse()).toEqual(all.slice(0, past.length))
  expect(await restore(await startPeer(), Buffer.concat(chunks))).toMatchObject([{ added: saved.entries }])
  await sync()
  expect(valuesOf(reader.store)).toEqual(all)
  await Promise.all([reader.peer.stop(), writer.peer.stop()])

  const again = await startPeer({ directory: path })
  const store = await again.open(writer.store.address)
  for (const value of all) await store.add(value)
  expect(await verify(again)).toMatchObject([{ entries: 4000, problems: [] }])
  await again.stop()
  await editRows(path, 'record', ({ rows }) => {
    expect(rows.filter(([key]) => key.readUInt32BE(key.length - 4) > 2000).length).toBeLessThan(250)
  })
})

test('a revocation can keep part of what its subject has stored as one record', async () => {
  const { owner, thief, sync } = await team(
    { owner: 'owner', thief: 'write' },
    { type: 'eventlog', peer: (name) => (name === 'thief' ? { directory: directory() } : {}) },
  )
  const hashes = []
  for (let index = 0; index < 50; index++) hashes.push(await thief.store.add(index))
  await sync()
  await thief.leave()
  for (let index = 50; index < 300; index++) await thief.store.add(index)
  await owner.store.access.revoke('write', thief.id, { keep: hashes[19] })
  await sync(owner)
  const { url } = await thief.peer.listen()
  await owner.peer.connect(url)
  await until(() => valuesOf(thief.store).length === 20)
  await owner.peer.hangUp(url)
  const copy = await (await startPeer({ peers: [url] })).open(owner.store.address)
  await copy.synced()
  expect(valuesOf(copy)).toEqual(times(20, (index) => index))
})

test('manifests that are created together are all stored, and none overtakes a drop', async () => {
  const storage = await LevelStorage.open(directory())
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
