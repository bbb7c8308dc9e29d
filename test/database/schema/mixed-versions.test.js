// Devices that run different versions of an app.
import { expect, test } from 'vitest'
import { idsOf, twoDevices } from '../../support/databases.js'
import { record } from '../../support/world.js'

const upgrades = { 1: (doc) => ({ ...doc, price: doc.price * 100 }) }
const newAndOld = (docs) => twoDevices({ docs, collection: (device) => (device === 0 ? { upgrades } : undefined) })

test("an update that an upgrade has no bearing on leaves an older app's edit standing", async () => {
  const { first, second, sync } = await newAndOld()
  await second.insertOne({ _id: 1, price: 5 })
  await sync()
  await second.updateOne({}, { price: 9 })
  expect(await first.updateOne({}, { $inc: { views: 1 } })).toEqual({ _id: 1, price: 500, views: 1, __version: 1 })
  await sync()
  expect(await first.find()).toEqual([{ _id: 1, price: 900, views: 1, __version: 1 }])
  expect(await second.find()).toEqual([{ _id: 1, price: 9, views: 1 }])
})

test('a second insert does not mark an old document as upgraded', async () => {
  const { first, second, sync } = await newAndOld()
  await second.insertOne({ _id: 1, price: 5 })
  await first.updateOne({ _id: 1 }, { $inc: { views: 1 } }, { upsert: true })
  await sync()
  expect(await first.findById(1)).toMatchObject({ price: 500, views: 1 })
})

test('a document that an older app writes back is not upgraded twice', async () => {
  const { first, second, sync } = await newAndOld([{ _id: 1, price: 500 }])
  await second.replaceOne({ _id: 1 }, { price: (await second.findById(1)).price })
  await sync()
  expect((await first.findById(1)).price).toBe(500)
})

test('a field that was set between two runs of work that counts once is reported on both devices', async () => {
  const { dbs, second, sync } = await twoDevices({ docs: [1, 2, 3].map((_id) => ({ _id, price: 2 })) })
  const heard = dbs.map((db) => record(db.events, 'conflict'))
  const migrate = (db) =>
    db.transaction((tx) => tx.collection('items').updateMany({}, { $mul: { price: 100 } }), { once: 'cents' })
  await migrate(dbs[0])
  await second.updateOne({ _id: 1 }, { price: 7 })
  await second.updateOne({ _id: 2 }, { note: 'apart' })
  await migrate(dbs[1])
  await sync()
  const conflict = {
    type: 'once',
    collection: 'items',
    id: 1,
    name: 'cents',
    fields: ['price'],
    doc: { _id: 1, price: 7 },
  }
  for (const calls of heard) expect(calls).toEqual([[dbs[0].id, conflict]])
})

test('a device keeps the primary key that it has written with', async () => {
  const collection = (device) => (device === 0 ? { primaryKey: 'email' } : undefined)
  const { first, second, sync } = await twoDevices({ collection })
  await first.insertOne({ email: 'ann' })
  await second.insertOne({ _id: 'k', email: 'bob' })
  await sync()
  expect(await second.findById('k')).toEqual({ _id: 'k', email: 'bob' })
  expect(idsOf(await second.find())).toEqual(['ann', 'k'])
})
