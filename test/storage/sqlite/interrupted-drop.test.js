import { createHash } from 'node:crypto'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { openSqlite } from '../../../src/storage/directory/drivers.ts'
import { sqliteStorage } from '../../../src/storage/sqlite/index.ts'
import { directory } from '../../support/world.js'

const RECORD_BYTES = 200_000

const storedBytes = (driver) => driver.prepare('SELECT sum(length(data)) AS bytes FROM plaitdb_rows').all()[0].bytes

test("a drop that was cut short is finished when the app's database is next opened", async () => {
  const path = join(directory(), 'app.db')
  const [driver, ends] = [openSqlite(path), [1, 2, 3, 4, 5, 6]]
  let isCut = () => false
  const cutting = (statement) => ({
    all: (...values) => statement.all(...values),
    run(...values) {
      if (isCut()) throw new Error('disk I/O error')
      return statement.run(...values)
    },
  })
  const first = sqliteStorage({ ...driver, prepare: (sql) => cutting(driver.prepare(sql)) })
  const incompressible = createHash('shake128', { outputLength: RECORD_BYTES }).digest()
  const records = ends.map((end) => ({ end, bytes: incompressible }))
  await first.append('log', { after: 0, records, index: [], state: undefined, fsync: false })
  isCut = () => storedBytes(driver) < 3 * RECORD_BYTES
  await expect(first.drop('log')).rejects.toMatchObject({ code: 'STORAGE_FAILED' })
  expect(storedBytes(driver)).toBeGreaterThan(RECORD_BYTES)
  await first.close()

  const reopened = openSqlite(path)
  const second = sqliteStorage(reopened)
  await expect.poll(() => storedBytes(reopened), { timeout: 10_000 }).toBeLessThan(RECORD_BYTES)
  await second.close()
})
