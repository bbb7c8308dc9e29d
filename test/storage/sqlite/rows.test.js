import { expect, test } from 'vitest'
import { openSqlite } from '../../../src/storage/directory/drivers.ts'
import { createTable } from '../../../src/storage/sqlite/connection.ts'

test('rows of a high space stay apart, also if the driver binds numbers as doubles', () => {
  const driver = openSqlite(':memory:')
  const asDoubles = (sql) =>
    driver.prepare(
      sql.replaceAll('?', (mark, at) => (sql.endsWith('?)') && at === sql.length - 2 ? mark : '(? * 1.0)')),
    )
  const { rows } = createTable({ ...driver, prepare: asDoubles })
  const slots = [1, 2, 3]
  for (const slot of slots) rows.put(2 ** 30, slot, (writer) => writer.byte(slot))
  expect(slots.map((slot) => rows.get(2 ** 30, slot).byte())).toEqual(slots)
  driver.close()
})
