// Drops and rollbacks that meet a kill, a salvage or each other.
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { afterEach, expect, onTestFinished, test, vi } from 'vitest'
import { currentDatabase } from '../../../src/storage/directory/database-files.ts'
import { openSqlite } from '../../../src/storage/directory/drivers.ts'
import { openDirectory } from '../../../src/storage/directory/host.ts'
import { SqliteConnection } from '../../../src/storage/sqlite/connection.ts'
import { RowDamage } from '../../../src/storage/sqlite/driver.ts'
import { FIRST_LOG, HEAD } from '../../../src/storage/sqlite/log-rows.ts'
import { randomForTest } from '../../support/seed.js'
import { directory, failure } from '../../support/world.js'

afterEach(() => vi.restoreAllMocks())

async function open(path, options) {
  const storage = await openDirectory(path, options)
  onTestFinished(() => storage.close())
  return storage
}

async function withOneRecord(path, options) {
  const storage = await open(path, options)
  await storage.create('a', Uint8Array.of(1))
  await add(storage, 'a', [1])
  return storage
}

async function add(storage, log, ends, more) {
  for (const end of ends) {
    const records = [{ end, bytes: randomForTest().bytes(3000) }]
    await storage.append(log, { after: (await storage.summary(log)).end, records, index: [], fsync: false, ...more })
  }
}

const endsOf = async (storage, log) =>
  (await storage.read(log, { after: 0, upTo: Infinity, maxBytes: Infinity })).map(({ end }) => end)

async function salvage(storage) {
  vi.spyOn(SqliteConnection.prototype, 'transact').mockImplementationOnce(() => {
    throw new RowDamage('planted')
  })
  await storage.list()
}

const failing = (work) => () => work().then(() => Promise.reject(new Error('failed')))

test.each([
  ['drop', 'b', (storage) => add(storage, 'a', [100, 200]).then(() => storage.drop('a'))],
  [
    'rollback',
    'a',
    (storage) =>
      failure(
        storage.withRollback(
          'a',
          failing(() => add(storage, 'a', [100, 200])),
        ),
      ),
  ],
])('the rows of a %s that was killed late do not come back in a later salvage', async (_, log, remove) => {
  const [live, killed] = [directory(), directory()]
  const first = await withOneRecord(live)
  vi.spyOn(SqliteConnection.prototype, 'shrink').mockImplementationOnce(() => cpSync(live, killed, { recursive: true }))
  await remove(first)
  const storage = await open(killed)
  await add(storage, log, log === 'a' ? [2, 3] : [1, 2, 3])
  await salvage(storage)
  expect(await endsOf(storage, log)).toEqual([1, 2, 3])
})

test('a rollback that takes a scrub back leaves the log in need of one', async () => {
  const storage = await withOneRecord(directory())
  await salvage(storage)
  await failure(
    storage.withRollback(
      'a',
      failing(() => add(storage, 'a', [2 ** 32], { completesIndex: true })),
    ),
  )
  expect(await storage.summary('a')).toMatchObject({ end: 1, salvaged: {} })
})

test('work that a salvage has undone cannot go on and store its later part', async () => {
  const storage = await withOneRecord(directory())
  const work = async () => {
    await add(storage, 'a', [2])
    await salvage(storage)
    await add(storage, 'a', [3])
  }
  expect(await failure(storage.withRollback('a', work))).toMatchObject({ code: 'STORAGE_FAILED' })
  expect(await endsOf(storage, 'a')).toEqual([1])
})

test("a rollback leaves alone another process's work that has waited for it", async () => {
  const path = directory()
  const [first, second] = [await withOneRecord(path, { shared: true }), await open(path, { shared: true })]
  let waiting
  const work = async () => {
    await add(first, 'a', [100])
    waiting = second.withRollback('a', () => add(second, 'a', [2, 3]))
  }
  await failure(first.withRollback('a', failing(work)))
  await waiting
  expect(await endsOf(first, 'a')).toEqual([1, 2, 3])
})

test('work that was killed is undone, also if the head that said so is lost', async () => {
  const [live, killed] = [directory(), directory()]
  const first = await withOneRecord(live)
  await first.withRollback('a', () => add(first, 'a', [2, 3]).then(() => cpSync(live, killed, { recursive: true })))
  const driver = openSqlite(currentDatabase(join(killed, 'logs')))
  driver.exec(`PRAGMA main.secure_delete = ON; DELETE FROM plaitdb_rows WHERE id = (${FIRST_LOG} << 32) + ${HEAD}`)
  driver.close()
  expect(await endsOf(await open(killed), 'a')).toEqual([1])
})
