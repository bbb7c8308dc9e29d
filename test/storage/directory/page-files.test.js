import { existsSync, readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { beforeEach, describe, expect, onTestFinished, test } from 'vitest'
import { verify } from '../../../src/backup/index.ts'
import { Identity } from '../../../src/index.ts'
import { createEncryptionPlugin } from '../../../src/plugins/index.ts'
import { openSqlite } from '../../../src/storage/directory/drivers.ts'
import { sqliteStorage } from '../../../src/storage/sqlite/index.ts'
import { expectWhole, openShop } from '../../support/database-devices.js'
import { useLimits } from '../../support/page-stores.js'
import { randomForTest } from '../../support/seed.js'
import { docsOf, fill, INDEXED, SMALL } from '../../support/shop.js'
import { directory, record } from '../../support/world.js'

const COUNT = 400
const SOUND = [{ integrity_check: 'ok' }]
const UNCACHED = { cacheBytes: 0 }

const filesIn = (path) =>
  readdirSync(path, { recursive: true })
    .map((name) => join(path, name))
    .filter((file) => statSync(file).isFile())
const filesWith = (path, text) => filesIn(path).filter((file) => readFileSync(file).includes(text))
const pageFileOf = (path, db) => join(path, 'pages', `${db.address.root}.db`)

function withDriver(file, work) {
  const driver = openSqlite(file)
  try {
    return work(driver)
  } finally {
    driver.close()
  }
}

beforeEach(() => useLimits(SMALL))

const PLACES = {
  'a directory': { optionsFor: (path) => ({ directory: path }), fileOf: pageFileOf },
  "the app's own SQLite": {
    optionsFor(path) {
      const storage = sqliteStorage(openSqlite(join(path, 'app.db')))
      onTestFinished(() => storage.close())
      return { storage }
    },
    fileOf: (path) => join(path, 'app.db'),
  },
}

async function filledIn(place, ...options) {
  const [path, identity] = [directory(), await Identity.create()]
  async function start(...given) {
    const peerOptions = { ...PLACES[place].optionsFor(path), identity }
    return { ...(await openShop(peerOptions, ...given)), storage: peerOptions.storage }
  }
  const shop = await start(...options)
  await fill(shop.items, COUNT)
  await shop.db.saveSnapshot()
  return { ...shop, path, start, file: PLACES[place].fileOf(path, shop.db) }
}

describe.each(Object.keys(PLACES))('pages in %s', (place) => {
  test('open without a build, and pass a check', async () => {
    const { peer, start } = await filledIn(place)
    await peer.stop()
    const again = await start()
    await expectWhole(again.items, COUNT)
    expect(await verify(again.peer)).toMatchObject([{ snapshot: 'matches', problems: [] }])
    expect([again.errors, again.progress]).toEqual([[], []])
  })

  test.each(['db.close()', 'peer.stop()'])('give the last state after %s', async (call) => {
    const first = await filledIn(place)
    await first.peer.stop()
    const { db, peer, items, errors } = await first.start()
    await items.insert(docsOf(10, COUNT))
    await (call === 'db.close()' ? db.close() : peer.stop())
    await expectWhole(items, COUNT + 10)
    expect(errors).toEqual([])
  })

  test.each([
    ['deleted', 'DELETE FROM plaitdb_pages WHERE length(run) > (SELECT min(length(run)) FROM plaitdb_pages)'],
    ['overwritten', 'UPDATE plaitdb_pages SET data = zeroblob(length(data))'],
    ['replaced by text', "UPDATE plaitdb_pages SET data = 'text'"],
  ])('are rebuilt after their rows were %s', async (_, sql) => {
    const { peer, start, file } = await filledIn(place)
    await peer.stop()
    withDriver(file, (driver) => driver.exec(sql))
    const again = await start()
    await expectWhole(again.items, COUNT)
    expect(again.codes()).toEqual(['DAMAGED'])
    await again.peer.stop()
    const last = await start()
    await expectWhole(last.items, COUNT)
    expect([last.errors, last.progress]).toEqual([[], []])
  })

  test('are stored anew after damage to an index of SQLite, which gives no error', async () => {
    const { peer, start, file, storage } = await filledIn(place)
    await peer.stop()
    await storage?.close()
    const find = (driver) => [
      driver.prepare("SELECT rootpage FROM main.sqlite_master WHERE name LIKE '%index_plaitdb_pages%'").all()[0]
        .rootpage,
      Object.values(driver.prepare('PRAGMA main.page_size').all()[0])[0],
    ]
    const [page, size] = withDriver(file, find)
    const bytes = readFileSync(file)
    // The page's header is followed by the places of its rows, which are then out of order.
    const first = (page - 1) * size + (bytes[(page - 1) * size] === 0x0a ? 8 : 12)
    const places = bytes.subarray(first, first + 2 * bytes.readUint16BE((page - 1) * size + 3))
    places.reverse().swap16()
    writeFileSync(file, bytes)
    const again = await start()
    // The flush finds the damage, and the queries after it build the indexes again.
    await again.db.saveSnapshot()
    await expectWhole(again.items, COUNT)
    await again.db.saveSnapshot()
    await again.peer.stop()
    const last = await start()
    await expectWhole(last.items, COUNT)
    expect([last.codes(), last.progress]).toEqual([[], []])
    expect(withDriver(file, (driver) => driver.prepare('PRAGMA main.integrity_check(plaitdb_pages)').all())).toEqual(
      SOUND,
    )
  })

  test.each([false, true])('with private: %s, show keys and values only if it is public', async (isPrivate) => {
    const { peer, db, path, file } = await filledIn(place, { private: isPrivate })
    const secrets = await db.initCollection('collection-mark', { indexes: ['field-mark'] })
    await secrets.insertOne({ _id: 'id-mark', 'field-mark': 'value-mark' })
    await db.saveSnapshot()
    const marks = ['collection-mark', 'field-mark', 'id-mark', 'value-mark', 'name 77']
    const shown = () => marks.filter((mark) => filesWith(path, mark).length > 0)
    expect(shown()).toEqual(isPrivate ? [] : marks)
    await peer.stop()
    expect(shown()).toEqual(isPrivate ? [] : marks)
    const holding = (driver) =>
      driver.prepare('SELECT 1 FROM plaitdb_pages WHERE instr(data, ?)').all(Buffer.from('value-mark'))
    expect(withDriver(file, holding).length > 0).toBe(!isPrivate)
  })

  test('do not show an encrypted field of a public store, although it is indexed', async () => {
    const options = () => [
      { plugins: [createEncryptionPlugin({ key: new Uint8Array(32).fill(1) })] },
      { ...INDEXED, encrypted: ['name'] },
    ]
    const { peer, db, items, path, start } = await filledIn(place, ...options())
    await items.updateOne({ _id: 5 }, { name: 'name secret', note: 'note-mark' })
    await db.saveSnapshot()
    expect([...filesWith(path, 'name 77'), ...filesWith(path, 'name secret')]).toEqual([])
    expect(filesWith(path, 'note-mark')).not.toEqual([])
    await peer.stop()
    const again = await start(...options())
    expect(await again.items.explain({ name: 'name secret' })).toMatchObject({ index: 'name', returned: 1 })
  })

  test('go with a drop, also in the middle of a flush', async () => {
    const { peer, db, items, path, file, start, errors } = await filledIn(place)
    await items.insert(docsOf(COUNT, COUNT))
    await db.drop()
    expect(await items.find({ n: 3 })).toEqual([])
    await peer.stop()
    const count = (driver) => driver.prepare('SELECT count(*) AS count FROM plaitdb_pages').all()[0].count
    if (place === 'a directory') expect(readdirSync(join(path, 'pages'))).toEqual([])
    else expect(withDriver(file, count)).toBe(0)
    const again = await start()
    expect(await again.items.find()).toEqual([])
    expect([errors, again.errors]).toEqual([[], []])
  })
})

describe('the file of pages', () => {
  test.skipIf(process.platform === 'win32')('is for its owner alone', async () => {
    const { path, file } = await filledIn('a directory')
    const modeOf = (name) => (statSync(name).mode & 0o777).toString(8)
    expect(modeOf(join(path, 'pages'))).toBe('700')
    expect([file, `${file}-wal`, `${file}-shm`].map(modeOf)).toEqual(['600', '600', '600'])
  })

  const FLIPPED = 'flipped in each of its pages'
  const HARMS = {
    deleted: (file) => rmSync(file),
    'deleted with its folder': (file) => rmSync(join(file, '..'), { recursive: true }),
    emptied: (file) => truncateSync(file, 0),
    'cut in half': (file) => truncateSync(file, Math.floor(statSync(file).size / 2)),
    [FLIPPED]: (file, random) => {
      const bytes = readFileSync(file)
      for (let at = random.below(500); at < bytes.length; at += 1 + random.below(1000))
        bytes[at] ^= 1 << random.below(8)
      writeFileSync(file, bytes, { flag: 'r+' })
    },
  }

  describe.each(['closed', 'open'])('while its database is %s', (moment) => {
    // What a flipped bit does to SQLite differs much from one place to the next.
    const harms = [...Object.keys(HARMS).map((harm) => [harm, 0]), ...[1, 2, 3].map((seed) => [FLIPPED, seed])]
    test.each(harms)('can be %s, and is rebuilt with progress (%i)', async (harm, skipped) => {
      const random = randomForTest()
      random.bytes(skipped * 1000)
      const { peer, start, file } = await filledIn('a directory')
      await peer.stop()
      if (moment === 'closed') HARMS[harm](file, random)
      const shop = await start(UNCACHED)
      const changes = record(shop.db.events, 'change')
      if (moment === 'open') HARMS[harm](file, random)
      await expectWhole(shop.items, COUNT)
      await fill(shop.items, 100, COUNT)
      await shop.db.saveSnapshot()
      await expectWhole(shop.items, COUNT + 100)
      await shop.peer.stop()
      expect(withDriver(file, (driver) => driver.prepare('PRAGMA main.integrity_check').all())).toEqual(SOUND)
      expect(changes.flatMap(([, list]) => list).map(({ doc }) => doc)).toEqual(docsOf(100, COUNT))
      expect(shop.codes().filter((code) => code !== 'DAMAGED')).toEqual([])
      const last = await start()
      await expectWhole(last.items, COUNT + 100)
      const steps = [...shop.progress, ...last.progress]
      expect(steps.some(({ index, done, total }) => !index && done === total)).toBe(true)
      expect(last.errors).toEqual([])
      expect(existsSync(file)).toBe(true)
    })
  })
})
