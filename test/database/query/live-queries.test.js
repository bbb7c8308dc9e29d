import { describe, expect, test } from 'vitest'
import { idsOf, startCollection, startDatabase, twoDevices, watch } from '../../support/databases.js'
import { record, times } from '../../support/world.js'

describe('a live query', () => {
  test('is told of its own matches only, until it ends', async () => {
    const { first, second, sync } = await twoDevices({ docs: [{ _id: 1, n: 1, note: '' }] })
    const lists = watch(first, { n: { $gt: 0 } }, { omit: ['note'] })
    await first.insertOne({ _id: 2, n: 0 })
    await first.updateOne({ _id: 1 }, { note: 'unseen' })
    await second.insertOne({ _id: 3, n: 3 })
    await sync()
    lists.stop()
    await first.clear()
    expect([...lists]).toEqual([
      [{ _id: 1, n: 1 }],
      [
        { _id: 1, n: 1 },
        { _id: 3, n: 3 },
      ],
    ])
  })

  test('tests only the document that changed, and keeps the copies of the others', async () => {
    const items = await startCollection(times(500, (_id) => ({ _id, n: _id })))
    let tested = 0
    const lists = watch(items, () => ++tested, { sort: { n: -1 }, limit: 3 })
    tested = 0
    await items.updateOne({ _id: 7 }, { n: 1000 })
    await items.deleteOne({ _id: 499 })
    expect(lists.map(idsOf)).toEqual([
      [499, 498, 497],
      [7, 499, 498],
      [7, 498, 497],
    ])
    expect(tested).toBe(1)
    expect(lists[2][1]).toBe(lists[0][1])
  })

  test('whose callback or filter throws is reported, and harms no other', async () => {
    const db = await startDatabase()
    const items = await db.initCollection('items')
    const errors = record(db.events, 'error')
    items.subscribe({}, (docs) => docs.length > 0 && docs[0].missing.field)
    const picky = watch(items, (doc) => doc.name.length > 0)
    const lists = watch(items, {})
    await items.insertOne({ _id: 1 })
    await items.updateOne({ _id: 1 }, { name: 'mended' })
    expect(lists.length).toBe(3)
    expect(picky.map(idsOf)).toEqual([[], [1]])
    expect(errors.map(([{ code }]) => code).sort()).toEqual(['INVALID_ARGUMENT', 'LISTENER_FAILED', 'LISTENER_FAILED'])
  })
})
