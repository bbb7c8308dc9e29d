// Compiled against the installed package by `npm run check-install`, and then run.
import { PlaitDB } from 'plaitdb'
import { type Collection, Database, type Plugin, Relation } from 'plaitdb/database'
import { createCachePlugin, createLoggerPlugin, createMigrationPlugin, LogLevel } from 'plaitdb/plugins'
import { z } from 'zod'

const audit: Plugin = {
  id: 'audit',
  after: 'cache',
  onBeforeInsert(_collection, doc) {
    if ('forbidden' in doc) throw new Error('No')
  },
  onBeforeUpdate: async (_collection, filter, update) => [filter, update],
}
const migration = createMigrationPlugin({
  migrations: [{ version: 1, up: (tx) => tx.collection('users').updateMany({}, { $rename: { nmae: 'name' } }) }],
})
const peer = await PlaitDB.createInstance({ storage: 'memory' })
const db = await Database.init('shop', peer, {
  plugins: [audit, createCachePlugin(), createLoggerPlugin({ level: LogLevel.ERROR }), migration],
})
db.events.on('conflict', (_address, conflict) => conflict.type === 'unique' && conflict.docs.length)
db.events.on('change', (_address, [change]) => change.collection.length)

const schema = z.object({ name: z.string(), age: z.number().default(0), tags: z.array(z.string()).optional() })
const users = await db.initCollection('users', { schema, timestamps: true, indexes: ['age'], unique: ['name'] })
const ann: { _id: string; age: number; createdAt: Date } = await users.insertOne({ name: 'Ann' })
await users.updateOne({ name: /^A/, age: { $lt: 3 } }, { $inc: { age: 1 }, $push: { tags: { $each: ['a'] } } })
await users.updateOne((user) => user.age > 0, { age: 2 })
const [{ name }] = await users.find({ tags: 'a', $or: [{ 'tags.0': 'a' }] }, null, { sort: { age: -1 } })

const cars = await db.initCollection('cars', {
  schema: {
    primaryKey: 'plate',
    required: ['plate'],
    properties: { plate: { type: 'string' }, seats: { type: 'integer', default: 4 }, kind: { enum: ['van', 'bus'] } },
  },
})
const car: { plate: string; seats: number; kind?: 'van' | 'bus' } = await cars.insertOne({ plate: 'X1' })

const notes = await db.initCollection<{ text: string }>('notes', { indexes: ['text'] })
const note: { _id: string; text: string } = await db.transaction((tx) => tx.collection(notes).insertOne({ text: 'hi' }))
export const named: Collection<{ text: string }> = notes
export const inferred: Collection<z.infer<typeof schema>> = users
export const people = await db.initCollection('people', {
  schema: z.object({ first: z.string() }),
  upgrades: { 1: ({ name }: { name: string }) => ({ first: name.split(' ')[0] }) },
})
const loose: Collection = await db.initCollection('loose')
await loose.insert([{ _id: 1, any: { thing: 1 } }])
await loose.updateMany({ any: { $exists: true }, n: null }, { $set: { n: 1 }, $push: { list: 2 } })
await (await db.initCollection('more', { unique: ['a'] })).insertOne({ a: 1 })
const text: string = await notes.export()
const related = await new Relation({ db }).findOne<{ all: unknown[] }>(
  ['db', 'users'],
  {},
  { all: { path: ['db', 'cars'], type: 'nm' } },
)

export async function mistakes(): Promise<void> {
  // @ts-expect-error: a required field is missing
  await users.insertOne({ age: 1 })
  // @ts-expect-error: no such field
  await users.find({ nmae: 'Ann' })
  // @ts-expect-error: the wrong type
  await users.find({ age: { $gt: 'old' } })
  // @ts-expect-error: the wrong type
  await users.updateOne({}, { $set: { age: 'old' } })
  // @ts-expect-error: the wrong type of item
  await users.updateOne({}, { $push: { tags: 1 } })
  // @ts-expect-error: not one of the declared values
  await cars.insertOne({ plate: 'X2', kind: 'tank' })
  // @ts-expect-error: no such option
  await db.initCollection('other', { uniqe: ['a'] })
}

console.log(ann.age, name, car.seats, text.includes(note._id), related?.all.length)
await peer.stop()
