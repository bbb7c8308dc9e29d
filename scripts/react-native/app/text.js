import { Database } from 'plaitdb/database'
import { expo } from 'plaitdb/expo'
import { fillOrders, fillTexts, ORDERS, SEARCHES, searchAll, sortAll } from '../build/text-cases.js'
import { expect, test } from './testing.js'

async function withDatabase(name, action) {
  const db = await Database.init(name, null, {}, expo({ name }))
  return action(db).finally(() => db.close())
}

test('a search needs no segmenter, and gives the same after a restart', async () => {
  expect(globalThis.Intl?.Segmenter).toBeUndefined()
  expect(await withDatabase('texts', (db) => fillTexts(db).then(() => searchAll(db)))).toEqual(SEARCHES)
  expect(await withDatabase('texts', searchAll)).toEqual(SEARCHES)
})

if (globalThis.Intl?.Collator) {
  test('a collation sorts with an index and without, after a restart', async () => {
    await withDatabase('orders', fillOrders)
    for (const field of ['text', 'copy'])
      expect(await withDatabase('orders', (db) => sortAll(db, field))).toEqual(ORDERS)
  })
} else {
  test('a collation is refused without Intl.Collator', async () => {
    const { code, message } = await withDatabase('orders', fillOrders).catch((error) => error)
    expect(`${code}: ${message}`).toMatch(/^UNSUPPORTED: A collation needs Intl.Collator/)
  })
}

test('an index that ignores case needs no Intl', async () => {
  const found = await withDatabase('nocase', async (db) => {
    const names = await db.initCollection('names', { nocase: true, indexes: ['name'] })
    await names.insertMany([{ name: 'Straße' }, { name: 'Strand' }])
    return names.distinct('name', { name: 'STRASSE' })
  })
  expect(found).toEqual(['Straße'])
})
