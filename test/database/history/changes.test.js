import { readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { Database } from '../../../src/database/index.ts'
import { createEncryptionPlugin } from '../../../src/plugins/index.ts'
import { Store } from '../../../src/stores/store.ts'
import { settle, startTeam } from '../../support/accounts.js'
import { openShop, runDatabaseScript } from '../../support/database-devices.js'
import { startDatabase, twoDevices } from '../../support/databases.js'
import { pagedStorage, useLimits } from '../../support/page-stores.js'
import { docsOf, fill, SMALL } from '../../support/shop.js'
import { collect, directory, failure, startPeer, times } from '../../support/world.js'

const values = (changes) => changes.map(({ before, after }) => [before, after])

test("an offline device's old write comes last in the feed, and in its place in the history", async () => {
  const { dbs, peers, first, second, sync } = await twoDevices({ docs: [{ _id: 1, n: 1 }] })
  await second.updateOne({ _id: 1 }, { $inc: { n: 1 } })
  await first.updateOne({ _id: 1 }, { $mul: { n: 10 } })
  const { cursor } = (await collect(dbs[0].changes())).at(-1)
  await sync()
  expect(await collect(dbs[0].changes({ since: cursor }))).toMatchObject([
    { type: 'update', collection: 'items', id: 1, before: { n: 10 }, after: { n: 20 } },
  ])
  const revisions = await first.history(1, { field: 'n' })
  expect(revisions.map(({ by, before, after }) => [by.device, before, after])).toEqual([
    [peers[0].identity.id, 2, 20],
    [peers[1].identity.id, 1, 2],
    [peers[0].identity.id, undefined, 1],
  ])
  expect(await second.history(1, { field: 'n' })).toEqual(revisions)
})

test('a worker that is killed inside one large write goes on from its cursor, after the pages are rebuilt', async () => {
  const path = directory()
  const notes = join(directory(), 'handled')
  const worker = runDatabaseScript(
    `import { appendFileSync } from 'node:fs'
    const db = await Database.init('shop', await PlaitDB.createInstance({ directory: input.path }))
    const items = await db.initCollection('items')
    await items.insert(input.docs)
    await items.updateMany({}, { $inc: { n: 1 } })
    let count = 0
    for await (const { type, id, cursor } of db.changes()) {
      appendFileSync(input.notes, JSON.stringify({ type, id, cursor }) + '\\n')
      if (++count === 450) process.kill(process.pid, 'SIGKILL')
    }`,
    { path, notes, docs: docsOf(300) },
  )
  await worker.ended
  const handled = readFileSync(notes, 'utf8').trimEnd().split('\n').map(JSON.parse)
  expect(handled).toHaveLength(450)
  rmSync(join(path, 'pages'), { recursive: true })
  const { db } = await openShop({ directory: path })
  const all = [...handled, ...(await collect(db.changes({ since: handled.at(-1).cursor })))]
  expect(all.map(({ type, id }) => `${type} ${id}`)).toEqual(
    ['insert', 'update'].flatMap((type) => times(300, (id) => `${type} ${id}`)),
  )
})

test('a resume and a history read little of a long log', async () => {
  useLimits(SMALL)
  const path = directory()
  const before = await openShop({ directory: path })
  for (let round = 0; round < 30; round++)
    await before.items.insert(docsOf(50, round * 50).map((doc) => ({ ...doc, text: 'x'.repeat(1000) })))
  const { cursor } = (await collect(before.db.changes())).at(-1)
  await before.items.updateOne({ _id: 7 }, { $set: { n: 70 } })
  await before.peer.stop()
  const { db, items } = await openShop({ directory: path })
  const { log } = Store.replicaOf(db)
  const read = log.storage.read.bind(log.storage)
  let bytes = 0
  log.storage.read = async (...args) => {
    const records = await read(...args)
    for (const record of records) bytes += record.bytes.length
    return records
  }
  expect(await collect(db.changes({ since: cursor }))).toMatchObject([{ before: { n: 7 }, after: { n: 70 } }])
  expect(values(await items.history(7, { field: 'n' }))).toEqual([
    [7, 70],
    [undefined, 7],
  ])
  expect(bytes).toBeLessThan(log.state.bytes / 5)
})

test('a feed outlasts the loss of the pages that it reads', async () => {
  useLimits({ ...SMALL, cacheBytes: 0 })
  const storage = pagedStorage()
  const { db, items } = await openShop({ storage }, { cacheBytes: 0 })
  await fill(items, 500)
  const { cursor } = (await collect(db.changes())).at(-1)
  for (const _id of [5, 250, 495]) await items.updateOne({ _id }, { $set: { n: -1 } })
  await db.saveSnapshot()
  const pages = storage.pagesOf(db.address.root)
  for (const run of await pages.runs()) await pages.remove([run.id ?? run])
  const changes = await collect(db.changes({ since: cursor }))
  expect(changes.map(({ id, before, after }) => [id, before.n, after.n])).toEqual([
    [5, 5, -1],
    [250, 0, -1],
    [495, 5, -1],
  ])
})

test('upgrades, encrypted fields and the hooks of queries apply to the feed and the history', async () => {
  const peer = await startPeer()
  const encryption = () => createEncryptionPlugin({ key: new Uint8Array(32).fill(7) })
  const old = await Database.init('shop', peer, { plugins: [encryption()] })
  const written = await old.initCollection('users', { encrypted: ['pin'] })
  await written.insertOne({ _id: 1, name: 'ann', pin: 1, note: 'x' })
  for (const $set of [{ pin: 1 }, { pin: 2 }, { note: 'y' }, { hidden: true }]) await written.updateOne({}, { $set })
  await old.close()
  const calls = new Set()
  const hiding = {
    id: 'hiding',
    onBeforeQuery: (_, filter) => ({ ...filter, hidden: { $ne: true } }),
    onAfterQuery: (_, __, docs) => docs.map(({ note, ...doc }) => doc),
    around: (call, proceed) => calls.add(call.method) && proceed(),
  }
  const db = await Database.init('shop', peer, { plugins: [encryption(), hiding] })
  const users = await db.initCollection('users', {
    upgrades: { 1: (doc) => ({ ...doc, name: doc.name.toUpperCase() }) },
  })
  const [first, second] = [1, 2].map((pin) => ({ _id: 1, name: 'ANN', pin, __version: 1 }))
  const expected = [
    [undefined, first],
    [first, second],
    [second, undefined],
  ]
  expect(values(await collect(db.changes()))).toEqual(expected)
  expect(values(await users.history(1))).toEqual(expected.toReversed())
  expect([...calls]).toEqual(['changes', 'history'])
})

test('a change names the account of its device', async () => {
  const { ann, bob } = await startTeam({ bob: 'write' })
  const [own, other] = [await ann.team.database('issues'), await bob.team.database('issues')]
  await (await other.initCollection('tasks')).insertOne({ _id: 1 })
  await settle(Object.assign(bob, { db: other }), Object.assign(ann, { db: own }))
  const by = { device: bob.peer.identity.id, account: bob.id }
  expect((await collect(own.changes())).map((change) => change.by)).toEqual([by])
  expect((await (await own.initCollection('tasks')).history(1))[0].by).toEqual(by)
})

test('a history goes across a delete, takes a dotted field and a limit, and gives copies', async () => {
  const db = await startDatabase()
  const users = await db.initCollection('users')
  await users.insertOne({ _id: 1, home: { city: 'Rome' } })
  const inserted = await db.getHeadHash()
  expect(await users.history(1)).toMatchObject([{ hash: inserted, before: undefined, after: { _id: 1 } }])
  await users.updateOne({}, { $set: { age: 30 } })
  await users.updateOne({}, { $set: { 'home.city': 'Oslo' } })
  await users.deleteOne({})
  await users.insertOne({ _id: 1, home: 'none' })
  expect(values(await users.history(1, { field: 'home.city' }))).toEqual([
    ['Oslo', undefined],
    ['Rome', 'Oslo'],
    [undefined, 'Rome'],
  ])
  const all = await users.history(1)
  expect(await users.history(1, { limit: 2 })).toEqual(all.slice(0, 2))
  all[2].before.age = 99
  all[0].after.home = 'changed'
  expect(all[3].after.age).toBe(30)
  expect(await users.findById(1)).toEqual({ _id: 1, home: 'none' })
  expect(await users.history(2)).toEqual([])
  expect(await (await db.at([inserted])).collection('users').history(1)).toHaveLength(1)
  for (const args of [[undefined], [1, { feild: 'a' }], [1, { field: '' }], [1, { limit: 1.5 }]])
    expect((await failure(users.history(...args))).code).toBe('INVALID_ARGUMENT')
  expect((await failure(db.transaction((tx) => tx.collection('users').history(1)))).code).toBe('UNSUPPORTED')
})
