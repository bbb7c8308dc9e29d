import { cpSync } from 'node:fs'
import { expect, test } from 'vitest'
import { verify } from '../../../src/backup/index.ts'
import { Database } from '../../../src/database/index.ts'
import { noise } from '../../support/files.js'
import { runScript } from '../../support/processes.js'
import { confirmed, filesWith, SECRET } from '../../support/pruning.js'
import { randomForTest } from '../../support/seed.js'
import { smallDisk } from '../../support/storage/small-disk.js'
import { directory, record, startPeer, times, until } from '../../support/world.js'

const DIST = new URL('../../../dist/', import.meta.url)

async function open(path, pruneAfterMs = 0) {
  const peer = await startPeer({ directory: path, pruneAfterMs })
  const db = await Database.init('shop', peer)
  return { peer, db, items: await db.initCollection('items') }
}

async function fill(path) {
  const { peer, items } = await open(path)
  await items.insert(times(100, (_id) => ({ _id, note: _id === 7 ? SECRET : 'kept' })))
  for (let round = 0; round < 8; round++)
    await Promise.all(
      times(100, (_id) => items.updateOne({ _id }, { $set: { photo: noise(3000, round * 100 + _id) } })),
    )
  const docs = await items.find({})
  await peer.stop()
  return docs
}

/** The document is there or not, as the checkpoint is, and doing it all again ends the job. */
async function expectWhole(path, docs) {
  const { peer, db, items } = await open(path)
  const others = docs.filter(({ _id }) => _id !== 7)
  expect(await items.find({})).toEqual((await db.checkpoints.list()).length > 0 ? others : docs)
  await items.erase(7)
  await db.compact()
  await confirmed(db, 1)
  expect([await items.find({}), filesWith(path, SECRET)]).toEqual([others, []])
  expect(await verify(peer)).toMatchObject([{ problems: [] }])
  await peer.stop()
}

test('a kill at any write of erasing, compacting and pruning loses nothing that should stay', async () => {
  const [random, original] = [randomForTest(), directory()]
  const docs = await fill(original)
  const run = async (killAt) => {
    const path = directory()
    cpSync(original, path, { recursive: true })
    const script = runScript(
      `const { Database } = await import('${DIST}database/index.js')
      const { SqliteStorage } = await import('${DIST}storage/sqlite/storage.js')
      const db = await Database.init('shop', await PlaitDB.createInstance({ directory: input.path, pruneAfterMs: 0 }))
      const items = await db.initCollection('items')
      let writes = 0
      for (const name of ['append', 'replace', 'create', 'drop', 'reclaim']) {
        const write = SqliteStorage.prototype[name]
        SqliteStorage.prototype[name] = function (...args) {
          if (++writes === input.killAt) process.kill(process.pid, 'SIGKILL')
          return write.apply(this, args)
        }
      }
      await items.erase(7)
      await db.compact()
      print(writes)
      process.exit()`,
      { path, killAt },
    )
    return { path, ...(await script.ended), script }
  }
  const writes = Number(await (await run(0)).script.line(0))
  expect(writes).toBeGreaterThan(15)
  for (const killAt of random.shuffle(times(writes, (at) => at + 1)).slice(0, 8)) {
    const { path, signal } = await run(killAt)
    expect(signal).toBe('SIGKILL')
    await expectWhole(path, docs)
  }
})

test('a disk that fills at any point loses nothing, and pruning goes on when there is room', async (context) => {
  const disk = smallDisk(context)
  const docs = await fill(disk.directory)
  const { peer, db, items } = await open(disk.directory, Infinity)
  peer.events.on('error', () => {})
  const codes = new Set()
  for (let leftBytes = 0; !codes.has('done'); leftBytes += 40_000) {
    disk.fill(leftBytes)
    const work = async () => (await db.compact()) && items.erase(7)
    codes.add(
      await work().then(
        () => 'done',
        ({ code }) => code,
      ),
    )
    expect(await items.find({ _id: { $ne: 7 } })).toEqual(docs.filter(({ _id }) => _id !== 7))
    disk.clear()
  }
  expect([...codes]).toEqual(['STORAGE_FAILED', 'done'])
  await peer.stop()
  disk.fill()
  const again = await open(disk.directory)
  const errors = record(again.db.events, 'error')
  await until(() => errors.some(([{ message }]) => /Cannot prune .* full/.test(message)))
  expect(await again.items.find({})).toEqual(docs.filter(({ _id }) => _id !== 7))
  disk.clear()
  disk.fill(700_000)
  await again.db.checkpoints.list()
  expect(await again.items.find({})).toEqual(docs.filter(({ _id }) => _id !== 7))
  disk.clear()
  await confirmed(again.db, 1)
  await again.peer.stop()
  await expectWhole(disk.directory, docs)
})
