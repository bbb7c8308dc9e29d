import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { backup, restore, verify } from '../../src/backup/index.ts'
import { editRows } from '../support/damage.js'
import { team } from '../support/team.js'
import { collect, directory, startPeer, times, until, valuesOf } from '../support/world.js'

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
    expect([valuesOf(store), store.damage]).toEqual([[...ALL.slice(0, cut ? 19 : 20), 'next'], undefined])
    await peer.stop()
    expect(journalsIn(path)).toEqual([])
  }
})

test('damage within a journal is named, and costs only that commit', async () => {
  const { file, bytes, reopen } = await crashed()
  writeFileSync(file, bytes.with(bytes.indexOf('value 7'), 0))
  const { store } = await reopen()
  expect([valuesOf(store), store.damage.code]).toEqual([ALL.toSpliced(7, 1), 'DAMAGED'])
})

test('a journal that outlives its move does not bring a dropped store back', async () => {
  const { file, bytes, reopen } = await crashed()
  const { peer, store } = await reopen()
  await store.drop()
  await peer.stop()
  writeFileSync(file, bytes)
  expect(valuesOf((await reopen()).store)).toEqual([])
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
  expect([saved.damage, checked.problems]).toEqual([undefined, []])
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
