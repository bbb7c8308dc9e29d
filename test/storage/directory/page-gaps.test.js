import { closeSync, openSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { openSqlite } from '../../../src/storage/directory/drivers.ts'
import { blankGaps, fillerOf } from '../../../src/storage/directory/page-gaps.ts'
import { checkpoint } from '../../../src/storage/sqlite/connection.ts'
import { mutate, randomForTest } from '../../support/seed.js'
import { directory, times } from '../../support/world.js'

const PAGE_BYTES = 4096
const marksIn = (bytes) => new Set(bytes.toString('latin1').match(/<\d{6}>/g))

/** Rows of any size come and go in any order, which makes SQLite move them about. Each is its own mark, repeated. */
function churned(random) {
  const path = join(directory(), 'rows.db')
  const driver = openSqlite(path)
  onTestFinished(() => driver.close())
  driver.exec(`PRAGMA main.page_size = ${PAGE_BYTES}; PRAGMA main.journal_mode = WAL; PRAGMA main.secure_delete = ON`)
  driver.exec('CREATE TABLE main.rows (id INTEGER PRIMARY KEY, data BLOB); BEGIN')
  for (let mark = 100_000; mark < 112_000; mark++) {
    const data = Buffer.from(`<${mark}>`.repeat(1 + random.below(random.pick([10, 60, 60, 900]))))
    driver
      .prepare('INSERT OR REPLACE INTO rows VALUES ((1 << 60) + CAST(? AS INTEGER), ?)')
      .run(random.below(4000), data)
  }
  driver.exec('DELETE FROM rows WHERE id % 9 = 0; COMMIT')
  checkpoint(driver)
  const rows = () =>
    Buffer.concat(
      driver
        .prepare('SELECT data FROM rows ORDER BY id')
        .all()
        .map(({ data }) => data),
    )
  return { path, driver, rows }
}

test('copies of deleted rows outlast secure_delete, and go when the gaps are blanked, while every row stays', async () => {
  const { path, driver, rows } = churned(randomForTest())
  const before = rows()
  const live = marksIn(before)
  const leftovers = () => [...marksIn(readFileSync(path))].filter((mark) => !live.has(mark))
  expect(leftovers()).not.toEqual([])
  const file = { descriptor: openSync(path, 'r'), pageBytes: PAGE_BYTES, table: 'rows' }
  await blankGaps(file, (step) => step(driver))
  closeSync(file.descriptor)
  checkpoint(driver)
  expect([leftovers(), rows().equals(before)]).toEqual([[], true])
  expect(driver.prepare('PRAGMA main.integrity_check').all()).toEqual([{ integrity_check: 'ok' }])
})

test('an altered page gives a row to fill it with, nothing or a RangeError, and never hangs', () => {
  const random = randomForTest()
  const bytes = readFileSync(churned(random).path)
  const pages = times(bytes.length / PAGE_BYTES, (at) => bytes.subarray(at * PAGE_BYTES, (at + 1) * PAGE_BYTES))
  const dirty = pages.filter(fillerOf)
  for (let round = 0; round < 2000; round++) {
    const page = Buffer.from(random.pick(dirty))
    page.set(mutate(random, page.subarray(0, 24)))
    try {
      expect(fillerOf(page)?.growth ?? 0).toBeLessThan(PAGE_BYTES)
    } catch (error) {
      if (!(error instanceof RangeError)) throw error
    }
  }
})
