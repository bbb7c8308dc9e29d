import { expect, test } from 'vitest'
import { backup, restore, verify } from '../../src/backup/index.ts'
import { openDirectory } from '../../src/storage/directory/host.ts'
import { team } from '../support/team.js'
import { collect, directory, startPeer, times, until, valuesOf } from '../support/world.js'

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
  const storage = await openDirectory(path)
  const later = await storage.read(store.address.root, { after: 2000, upTo: 4000, reverse: false, maxBytes: Infinity })
  await storage.close()
  expect(later.length).toBeLessThan(250)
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
