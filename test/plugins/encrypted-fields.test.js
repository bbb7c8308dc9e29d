// Encrypted fields where devices differ: in their secret, their plugins, or what they have seen.
import { expect, test } from 'vitest'
import { Database } from '../../src/database/index.ts'
import { createEncryptionPlugin, createMigrationPlugin } from '../../src/plugins/index.ts'
import { startDatabase, twoDevices } from '../support/databases.js'
import { collect, failure, startPeer } from '../support/world.js'

const keyed = (byte = 0) => createEncryptionPlugin({ key: new Uint8Array(32).fill(byte) })
const SECRET = { encrypted: ['pin'] }
const both = { database: () => ({ plugins: [keyed()] }), collection: () => SECRET }

test('a drop on another device leaves an open collection its encryption and its primary key', async () => {
  const collection = (device) => (device === 0 ? { ...SECRET, primaryKey: 'site' } : undefined)
  const { dbs, second, sync } = await twoDevices({ ...both, collection, docs: [{ site: 'a', pin: 'first' }] })
  await dbs[0].dropCollection('items')
  await sync()
  expect(await second.insertOne({ site: 'b', pin: 'hunter2' })).toEqual({ site: 'b', pin: 'hunter2' })
  expect(JSON.stringify(await collect(dbs[1].history()))).not.toContain('hunter2')
})

test('a document that survives a drop still opens', async () => {
  const { dbs, second, sync } = await twoDevices(both)
  await second.insertOne({ _id: 1, pin: '1234' })
  await dbs[0].dropCollection('items')
  const anew = await dbs[0].initCollection('items')
  await sync()
  expect(await anew.find()).toEqual([{ _id: 1, pin: '1234' }])
})

test('a device without the plugin cannot erase a secret by a replacement, and its export opens again', async () => {
  const { first, second } = await twoDevices({
    docs: [{ _id: 1, pin: '1234' }],
    database: (device) => ({ plugins: device === 0 ? [keyed()] : [] }),
    collection: (device) => (device === 0 ? SECRET : undefined),
  })
  expect((await failure(second.replaceOne({ _id: 1 }, { n: 1 }))).code).toBe('ACCESS_DENIED')
  const backup = await second.export()
  await first.clear()
  await first.import(backup)
  expect(await first.find()).toEqual([{ _id: 1, pin: '1234' }])
  const elsewhere = await (await startDatabase({ plugins: [keyed()] })).initCollection('items', SECRET)
  expect((await failure(elsewhere.import(backup))).code).toBe('WRONG_PASSWORD')
})

test('an update overwrites the secrets that it names, even with the same value, and no others', async () => {
  const docs = [1, 2].map((_id) => ({ _id, pin: 'old' }))
  const { dbs, first, second, sync } = await twoDevices({ ...both, collection: () => undefined, docs })
  for (const db of dbs) await db.initCollection('items', SECRET)
  await second.updateOne({ _id: 2 }, { pin: 'old' })
  await first.updateMany({}, { pin: 'new' })
  await second.updateOne({ _id: 1 }, { $inc: { n: 1 } })
  await second.updateOne({ _id: 2 }, { pin: 'old' })
  await sync()
  expect((await first.find()).map(({ pin }) => pin)).toEqual(['new', 'old'])
})

test('a migration cannot write under the wrong secret', async () => {
  const peer = await startPeer()
  const db = await Database.init('shop', peer, { plugins: [keyed()] })
  await (await db.initCollection('items', SECRET)).insertOne({ pin: '1234' })
  await db.close()
  const migrations = [{ version: 1, up: (tx) => tx.collection('items').insertOne({ pin: '0000' }) }]
  const error = await failure(
    Database.init('shop', peer, { plugins: [keyed(1), createMigrationPlugin({ migrations })] }),
  )
  expect(error.cause.code).toBe('WRONG_PASSWORD')
})

test('an id that comes from the content of a document tells nothing of its secrets', async () => {
  const idOf = async (pin) => {
    const db = await startDatabase({ plugins: [keyed()] })
    await db.initCollection('items', SECRET)
    return (await db.transaction((tx) => tx.collection('items').insertOne({ pin }), { once: 'seed' }))._id
  }
  expect(await idOf('1234')).toBe(await idOf('9999'))
})
