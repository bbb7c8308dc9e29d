import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { Workspace } from '../../../src/accounts/index.ts'
import { verify } from '../../../src/backup/index.ts'
import { Database } from '../../../src/database/index.ts'
import { addDevice, addMember, settle, startPerson } from '../../support/accounts.js'
import { idsOf, watch } from '../../support/databases.js'
import { noise, sizeOnDisk } from '../../support/files.js'
import { backupOf, confirmed, DAY_MS, filesWith, pruningTeam, SECRET } from '../../support/pruning.js'
import { collect, directory, failure, startPeer, startRelay, times, until } from '../../support/world.js'

const OPTIONS = { indexes: [{ note: 1 }, { note: 'text' }] }
const itemsOf = (db) => db.initCollection('items', OPTIONS)
const allIn = (items) => items.find({}, {}, { sort: { _id: 1 } })

async function shop(options, roles = { ann: 'owner', bob: 'write' }) {
  const made = await pruningTeam(roles, { type: 'database', ...options })
  for (const name of Object.keys(roles)) made[name].items = await itemsOf(made[name].store)
  return made
}

test('an erased document leaves the log, the pages and the indexes of every device', async () => {
  const { ann, bob, sync, holders, newcomer } = await shop()
  const word = 'quixoticzebra'
  await bob.items.insert(times(3000, (_id) => ({ _id, note: _id === 7 ? `${SECRET} ${word}` : `note ${_id}` })))
  for (let round = 0; round < 200; round++) await bob.items.updateOne({ _id: round % 10 }, { $set: { round } })
  await bob.items.updateMany({ _id: { $lt: 10 } }, { $inc: { n: 1 } })
  await sync()
  expect([holders(SECRET), holders(word)]).toEqual(times(2, () => ['ann', 'bob', 'relay']))
  const lists = watch(bob.items, { _id: { $in: [6, 7] } })
  const [history, others] = [await ann.items.history(6), (await allIn(ann.items)).filter(({ _id }) => _id !== 7)]

  expect(await ann.items.erase(7)).toMatchObject({ entries: 22 })
  await sync()
  await confirmed(ann.store, 3)
  expect([holders(SECRET), holders(word)]).toEqual([[], []])
  expect((await backupOf(bob.peer)).includes(SECRET)).toBe(false)
  await until(() => idsOf(lists.at(-1)).join() === '6')
  for (const items of [ann.items, bob.items, await itemsOf(await newcomer())]) {
    expect(await allIn(items)).toEqual(others)
    expect(await items.find({ $text: { $search: word } })).toEqual([])
    expect(await items.history(7)).toEqual([])
    expect(await items.history(6)).toMatchObject(history)
  }
  expect(await ann.store.checkpoints.list()).toMatchObject([{ erased: [{ collection: 'items', id: 7 }] }])
  expect(await verify(bob.peer)).toMatchObject([{ problems: [] }])
})

test('documents that were deleted long ago, at any place in the pages, leave no bytes when they are erased', async () => {
  const path = directory()
  const db = await Database.init('shop', await startPeer({ directory: path, pruneAfterMs: 0 }))
  const items = await itemsOf(db)
  const noteOf = (id) => `marker${id}of${id % 50 === 0 ? 'thegone' : 'thekept'} `.repeat(1 + (id % 7) * 40)
  for (let batch = 0; batch < 20; batch++) {
    await items.insert(times(200, (at) => ({ _id: at * 20 + batch, note: noteOf(at * 20 + batch) })))
    await items.deleteMany({ _id: { $in: [batch * 100, batch * 100 + 1] } })
  }
  expect(filesWith(join(path, 'pages'), 'thegone')).not.toEqual([])
  await items.erase(times(80, (at) => at * 50))
  expect(filesWith(path, 'thegone')).toEqual([])
  expect(await items.findById(2002)).toEqual({ _id: 2002, note: noteOf(2002) })
})

describe.each([false, true])('private: %s', (isPrivate) => {
  test('a compaction keeps every document, frees the room, and merges with the edits of a device that was away', async () => {
    const { ann, bob, sync, directories, newcomer, skip } = await shop({ private: isPrivate })
    await ann.items.insert(times(20, (_id) => ({ _id, count: 0, tags: [], note: 'first' })))
    await sync()
    await bob.leave()
    await bob.items.updateOne({ _id: 1 }, { $inc: { count: 100 }, $push: { tags: 'late' }, $set: { photo: 1, own: 1 } })
    await bob.items.updateOne({ _id: 2 }, { $set: { own: 1 } })
    skip(365 * DAY_MS)
    for (let round = 0; round < 40; round++)
      await Promise.all(
        times(20, (_id) => ann.items.updateOne({ _id }, { $set: { photo: noise(5000, round * 20 + _id) } })),
      )
    await ann.items.updateMany({}, { $inc: { count: 1 }, $push: { tags: 'new' } })
    await ann.items.deleteOne({ _id: 2 })
    const [docs, before] = [await allIn(ann.items), sizeOnDisk(directories.ann)]
    await ann.store.compact()
    expect(await allIn(ann.items)).toEqual(docs)
    expect(sizeOnDisk(directories.ann)).toBeLessThan(before / 5)
    await bob.come()
    await sync()
    const merged = docs.with(1, { ...docs[1], count: 101, tags: ['late', 'new'], own: 1 })
    for (const items of [ann.items, bob.items, await itemsOf(await newcomer())])
      expect(await allIn(items)).toEqual(merged)
  })

  test('a transaction keeps its other documents, and a late edit of the erased one is barred', async () => {
    const { ann, bob, sync, newcomer } = await shop({ private: isPrivate })
    await ann.items.insert([{ _id: 'gone', note: SECRET }, { _id: 'kept' }])
    await sync()
    await bob.leave()
    await bob.store.transaction(async (tx) => {
      await tx.collection('items').replaceOne({ _id: 'gone' }, { note: SECRET, late: true })
      await tx.collection('items').updateOne({ _id: 'kept' }, { $set: { late: true } })
    })
    await ann.items.erase('gone')
    await bob.come()
    await sync()
    for (const items of [ann.items, bob.items, await itemsOf(await newcomer())])
      expect(await allIn(items)).toEqual([{ _id: 'kept', late: true }])
    await bob.items.insertOne({ _id: 'gone', note: 'anew' })
    await sync()
    expect(await ann.items.findById('gone')).toEqual({ _id: 'gone', note: 'anew' })
  })
})

describe.each([false, true])('the bytes of a result, private: %s', (isPrivate) => {
  // 5,000 documents take several entries.
  test.each([1000, 5000])('are those of one document out of an insert of %i, each time', async (count) => {
    const db = await Database.init('shop', await startPeer({ pruneAfterMs: 0 }), { private: isPrivate })
    const items = await db.initCollection('items')
    await items.insert(times(count, (_id) => ({ _id, note: 'x'.repeat(200) })))
    const results = [await items.erase(300, { dryRun: true }), await items.erase(300), await items.erase(301)]
    expect(results).toMatchObject(times(3, () => ({ entries: 1, bytes: results[0].bytes })))
    expect(results[0].bytes).toBeGreaterThan(200)
    expect(results[0].bytes).toBeLessThan(250)
  })

  test('count what a compaction takes out of a large insert', async () => {
    const db = await Database.init('shop', await startPeer(), { private: isPrivate })
    const items = await db.initCollection('items')
    await items.insert(times(1000, (_id) => ({ _id, note: 'x'.repeat(200) })))
    await items.deleteOne({ _id: 300 })
    const { bytes } = await db.compact()
    expect(bytes).toBeGreaterThan(200)
    expect(bytes).toBeLessThan(250)
  })
})

test('an erasure takes in the writes made while it reads, and the view is that of a rebuild, also after a cancellation', async () => {
  const { ann, sync, newcomer } = await shop({ grace: { ann: DAY_MS, relay: DAY_MS } }, { ann: 'owner' })
  // Each insert leaves a remnant, and those fill carriers before the first pass is over.
  for (let batch = 0; batch < 4; batch++)
    await ann.items.insert(times(200, (at) => ({ _id: batch * 200 + at, note: `${at}`, text: 'x'.repeat(600) })))
  const gone = [0, 250, 599, 700]
  const { log } = Database.replicaOf(ann.store)
  let late
  const stop = log.observe({
    onAppend() {
      late ??= ann.items.updateMany({ _id: { $in: [249, 250] } }, { $set: { late: true } })
    },
  })
  const { hash, entries } = await ann.items.erase(gone)
  stop()
  await late
  expect(entries).toBe(5)
  const expectRebuilt = async (count, edited) => {
    await sync()
    const docs = await ann.items.find()
    expect([docs.length, idsOf(docs.filter((doc) => doc.late))]).toEqual([count, edited])
    expect(await (await itemsOf(await newcomer())).find()).toEqual(docs)
    await ann.store.saveSnapshot()
    expect(await verify(ann.peer)).toMatchObject([{ snapshot: 'matches', problems: [] }])
  }
  await expectRebuilt(796, [249])
  await ann.store.checkpoints.cancel(hash)
  await expectRebuilt(800, [249, 250])
})

test('pages from before an erasure are not believed, and deleted ones are rebuilt without it', async () => {
  const [path, saved] = [directory(), directory()]
  const open = async () => {
    const peer = await startPeer({ directory: path, pruneAfterMs: 0 })
    return { peer, items: await itemsOf(await Database.init('shop', peer)) }
  }
  let { peer, items } = await open()
  await items.insert(times(2000, (_id) => ({ _id, note: _id === 7 ? SECRET : `note ${_id}` })))
  await peer.stop()
  cpSync(join(path, 'pages'), saved, { recursive: true })
  ;({ peer, items } = await open())
  await items.erase(7)
  for (const isPutBack of [true, false]) {
    await peer.stop()
    rmSync(join(path, 'pages'), { recursive: true })
    if (isPutBack) cpSync(saved, join(path, 'pages'), { recursive: true })
    ;({ peer, items } = await open())
    expect([await items.countDocuments(), await items.find({ note: SECRET })]).toEqual([1999, []])
  }
})

test('a worker that applies the change feed ends with the same documents, wherever it had stopped', async () => {
  const { ann } = await shop({}, { ann: 'owner' })
  await ann.items.insert(times(4, (_id) => ({ _id, note: 'first' })))
  for (const note of ['second', 'third']) await ann.items.updateMany({ _id: { $lt: 3 } }, { $set: { note } })
  await ann.items.deleteOne({ _id: 2 })
  const seen = await collect(ann.store.changes())
  await ann.items.erase(1)
  await ann.store.compact()
  await ann.items.updateOne({ _id: 0 }, { $set: { after: true } })
  for (let count = 0; count <= seen.length; count++) {
    const copy = new Map()
    const rest = await collect(ann.store.changes({ since: seen[count - 1]?.cursor }))
    for (const { id, after } of [...seen.slice(0, count), ...rest]) after ? copy.set(id, after) : copy.delete(id)
    expect(
      [...copy.values()].sort((one, other) => one._id - other._id),
      `after ${count}`,
    ).toEqual(await allIn(ann.items))
  }
})

test('a write that a compaction covers cannot be reverted, and a later one can', async () => {
  const { ann } = await shop({}, { ann: 'owner' })
  await ann.items.insertOne({ _id: 1, note: 'first' })
  await ann.items.updateOne({}, { $set: { note: 'second' } })
  const [{ hash }] = await ann.items.history(1)
  await ann.store.compact()
  expect((await failure(ann.store.revert(hash))).code).toBe('PRUNED')
  await ann.items.updateOne({}, { $set: { note: 'third' } })
  await ann.store.revert((await ann.items.history(1))[0].hash)
  expect(await allIn(ann.items)).toEqual([{ _id: 1, note: 'second' }])
})

test('in a workspace an admin erases, each device confirms, and a later member gets all but that document', async () => {
  const relay = await startRelay({ pruneAfterMs: 0 })
  const options = { peers: [relay.url], pruneAfterMs: 0 }
  const ann = await startPerson('Ann', options)
  ann.team = await Workspace.create(ann.account, 'team')
  const [phone, bob] = [await addDevice(ann, options), await addMember(ann, 'Bob', 'write', options)]
  const open = async ({ team }) => {
    const db = await team.database('shop')
    await db.synced()
    return { db, items: await itemsOf(db) }
  }
  const hers = await open(ann)
  await hers.items.insert([
    { _id: 'gone', note: SECRET },
    { _id: 'kept', note: 'first' },
  ])
  await hers.items.updateOne({ _id: 'kept' }, { $set: { note: 'second' } })
  await hers.db.synced()
  await settle(ann, phone, bob)
  const [, his] = [await open(phone), await open(bob)]
  expect((await failure(his.items.erase('gone'))).code).toBe('ACCESS_DENIED')
  await hers.items.erase('gone')
  await hers.db.compact()
  await confirmed(hers.db, 4)
  expect(await hers.db.checkpoints.list()).toMatchObject([{ unconfirmed: [] }, { unconfirmed: [] }])
  const theirs = await open(await addMember(ann, 'Cyd', 'read', options))
  await until(() => theirs.db.complete)
  expect(await allIn(theirs.items)).toEqual([{ _id: 'kept', note: 'second' }])
  expect(JSON.stringify(await collect(theirs.db.history()))).not.toMatch(new RegExp(`${SECRET}|first`))
})
