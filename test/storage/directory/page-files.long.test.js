import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { verify } from '../../../src/backup/index.ts'
import { expectWhole, openShop, runDatabaseScript } from '../../support/database-devices.js'
import { useLimits } from '../../support/page-stores.js'
import { randomForTest } from '../../support/seed.js'
import { docsOf, fill, SMALL } from '../../support/shop.js'
import { smallDisk } from '../../support/storage/small-disk.js'
import { directory, failure, times } from '../../support/world.js'

const FLIPS = Number(process.env.FLIPS ?? 25)

/** Answers each line of its input: it makes the writes in it, waits for a head hash, and prints what its queries give. */
const sharer = (factor) => `
  import { createInterface } from 'node:readline'
  const peer = await PlaitDB.createInstance({ directory: input.path, shared: true })
  peer.events.on('error', (error) => (input.expects === error.code ? 0 : console.error(error)))
  const db = await Database.init('shop', peer, { cacheBytes: 30_000 })
  const upgrades = ${factor} && { 1: (doc) => ({ ...doc, m: doc.n * ${factor} }) }
  const items = await db.initCollection('items', { indexes: input.indexes, upgrades })
  print('ready')
  for await (const line of createInterface({ input: process.stdin })) {
    const { writes = [], head, filters = [] } = JSON.parse(line)
    await Promise.all(writes.map(([_id, doc]) =>
      doc ? items.updateOne({ _id }, { $set: doc }, { upsert: true }) : items.deleteOne({ _id })))
    if (head) await db.syncFromHeadHash(head)
    const found = await Promise.all(filters.map((filter) => items.find(filter, null, { pick: ['_id', 'n', 'name'] })))
    print(JSON.stringify({ head: await db.getHeadHash(), found }))
  }`

test('processes with different indexes and upgrades write in turns, and each stays right', () => takeTurns(12, false))

test('they also do if their file of pages is deleted under them', () => takeTurns(8, true))

async function takeTurns(turns, deletes) {
  const [random, path, model] = [randomForTest(), directory(), new Map()]
  const apps = [{ indexes: ['n'] }, { indexes: ['name', 'm'], factor: 2 }, { indexes: ['m', ['n', 'name']], factor: 3 }]
  async function start(app) {
    const running = runDatabaseScript(sharer(app.factor), { path, ...app, expects: deletes && 'DAMAGED' })
    await running.line(0)
    const ask = async (request) => {
      running.child.stdin.write(`${JSON.stringify(request)}\n`)
      return JSON.parse(await running.line(running.lines.length))
    }
    return { running, ask }
  }
  const sharers = []
  for (const app of apps) sharers.push(await start(app))
  let head
  for (let turn = 0; turn < turns; turn++) {
    if (deletes && turn % 3 === 2) {
      const files = readdirSync(join(path, 'pages')).filter((name) => name.endsWith('.db'))
      for (const name of files) rmSync(join(path, 'pages', name), { force: true })
    }
    const ids = new Set(times(40, () => random.below(400)))
    const writes = Array.from(ids, (_id) => {
      const doc = { n: random.below(10), name: `name ${random.below(50)}`, text: 'x'.repeat(300) }
      return [_id, random.chance(0.2) ? null : doc]
    })
    for (const [_id, doc] of writes) doc ? model.set(_id, { _id, n: doc.n, name: doc.name }) : model.delete(_id)
    head = (await random.pick(sharers).ask({ writes })).head
    const [n, name, all] = [random.below(10), `name ${random.below(50)}`, [...model.values()]]
    for (const { ask } of sharers) {
      expect((await ask({ head, filters: [{}, { n }, { name }] })).found).toEqual([
        all,
        all.filter((doc) => doc.n === n),
        all.filter((doc) => doc.name === name),
      ])
    }
    for (const { ask } of sharers.slice(1)) {
      const { found } = await ask({ filters: [{ m: 6 }, { $nor: [{ m: { $ne: 6 } }] }] })
      expect(found[0]).toEqual(found[1])
    }
    if (turn !== 8) continue
    const at = random.below(apps.length)
    await sharers[at].running.kill()
    expect(sharers[at].running.stderr).toBe('')
    sharers[at] = await start(apps[at])
  }
  expect(sharers.map(({ running }) => running.stderr)).toEqual(['', '', ''])
  const { peer, items } = await openShop({ directory: path, shared: true })
  expect(await items.find({}, null, { pick: ['_id', 'n', 'name'] })).toEqual([...model.values()])
  if (!deletes) expect(await verify(peer)).toMatchObject([{ snapshot: 'matches', problems: [] }])
}

test("a flipped bit in SQLite's own structures loses nothing, and pages are stored again", async () => {
  const [random, original] = [randomForTest(), directory()]
  const { peer, db, items } = await openShop({ directory: original })
  await fill(items, 200)
  await db.saveSnapshot()
  await peer.stop()
  const name = join('pages', `${db.address.root}.db`)
  const sound = readFileSync(join(original, name))
  const schema = sound.indexOf('tableplaitdb_pages')
  for (let round = 0; round < FLIPS; round++) {
    const [path, bytes] = [directory(), Buffer.from(sound)]
    const at = random.pick([
      random.below(112),
      schema - 8 + random.below(140),
      8192 * (1 + random.below(2)) + random.below(24),
      8192 * (2 + random.below(2)) - 1 - random.below(400),
    ])
    bytes[at] ^= 1 << random.below(8)
    cpSync(original, path, { recursive: true })
    writeFileSync(join(path, name), bytes)
    const shop = await openShop({ directory: path })
    await expectWhole(shop.items, 200)
    await fill(shop.items, 100, 200)
    await expect(shop.db.saveSnapshot(), `byte ${at} is ${bytes[at]}`).resolves.toBeDefined()
    await shop.peer.stop()
    const last = await openShop({ directory: path })
    await expectWhole(last.items, 300)
    await last.peer.stop()
  }
}, 3_600_000)

test('a flush that meets a full disk is reported, loses nothing, and is made up for', async (context) => {
  useLimits({ ...SMALL, flushBytes: 2 ** 30, flushDelayMs: 2 ** 30 })
  const disk = smallDisk(context)
  const shop = await openShop({ directory: disk.directory }, { cacheBytes: 0 })
  await fill(shop.items, 1000)
  await shop.db.saveSnapshot()
  await shop.items.insert(docsOf(4000, 1000))
  disk.fill(40_000)
  expect(await failure(shop.db.saveSnapshot())).toMatchObject({ code: 'STORAGE_FAILED' })
  await expectWhole(shop.items, 5000)
  expect(shop.codes()).toEqual(['STORAGE_FAILED'])
  await shop.peer.stop()
  disk.fill()

  const again = await openShop({ directory: disk.directory })
  await expectWhole(again.items, 5000)
  expect(again.codes().filter((code) => code !== 'STORAGE_FAILED')).toEqual([])
  disk.clear()
  await again.db.saveSnapshot()
  await again.peer.stop()
  const last = await openShop({ directory: disk.directory })
  await expectWhole(last.items, 5000)
  expect([last.errors, last.progress]).toEqual([[], []])
})

test('an open on a disk with no room does not call sound pages damaged', async (context) => {
  const disk = smallDisk(context)
  const shop = await openShop({ directory: disk.directory })
  await fill(shop.items, 1000)
  await shop.peer.stop()
  disk.fill()
  const again = await openShop({ directory: disk.directory })
  await expectWhole(again.items, 1000)
  await again.peer.stop()
  expect(new Set(again.codes())).toEqual(new Set(['STORAGE_FAILED']))
  expect(again.errors[0][0].message).toContain('cannot be read')
  disk.clear()
  const last = await openShop({ directory: disk.directory })
  await expectWhole(last.items, 1000)
  expect([last.errors, last.progress]).toEqual([[], []])
})

test('a database that has filled its disk keeps each write that resolved, and a drop frees the room', async (context) => {
  useLimits(SMALL)
  const disk = smallDisk(context, 8)
  const shop = await openShop({ directory: disk.directory })
  await fill(shop.items, 1000)
  disk.fill(300_000)
  let count = 1000
  const refusal = await failure(
    (async () => {
      for (; ; count += 100) await fill(shop.items, 100, count)
    })(),
  )
  expect(refusal).toMatchObject({ code: 'STORAGE_FAILED' })
  await expectWhole(shop.items, count)
  await shop.peer.stop()
  disk.fill()
  const again = await openShop({ directory: disk.directory })
  await expectWhole(again.items, count)
  expect([...shop.codes(), ...again.codes()].filter((code) => code !== 'STORAGE_FAILED')).toEqual([])
  await again.db.drop()
  expect(disk.freeBytes()).toBeGreaterThan(100_000)
})
