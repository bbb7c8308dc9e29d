// Programs that the first release compiled, and that must go on compiling. It uses nothing that came later.
// biome-ignore-all lint/correctness/useHookAtTopLevel: this file is compiled, and never run.
import { CounterStore, DocumentStore, FeedStore, KeyValueStore, PlaitDB, type Store } from 'plaitdb'
import {
  type Collection,
  type CollectionOptions,
  type Conditions,
  Database,
  type DatabaseEvents,
  type Document,
  type DocumentChange,
  type Filter,
  type FindOptions,
  type IndexSpec,
  type ObjectIdLike,
  type Projection,
  Relation,
  type RelationFindOptions,
  type RelationSpec,
  type Relations,
  type Sort,
  type Stored,
  type Transaction,
  type Unstored,
  type Update,
  type UpdateOptions,
} from 'plaitdb/database'
import { useCollection, useDatabase, useLiveQuery } from 'plaitdb/react'
import { z } from 'zod'

type User = {
  name: string
  age: number
  tags: string[]
  job: { state: 'open' | 'done'; since?: Date; place: { city: string; kind: 'home' | 'office' } }
  pets: { name: string; legs: number }[]
  scores: Record<string, number>
  extra: unknown
  bag: object
}
interface Car {
  plate: string
  seats: number
}

declare const peer: PlaitDB
declare const db: Database
declare const users: Collection<Stored<User>>
declare const text: string
declare const at: number
declare const flag: boolean
declare const mystery: unknown

export async function untyped(loose: Collection): Promise<Stored<Document>[]> {
  await loose.updateMany({ 'a.b.c': { $gt: 1 } }, { $inc: { 'x.$[].y': 1, z: 1 }, $push: { 'l.m': 2 }, $pop: { q: 1 } })
  await loose.createIndex(['a.b', 'c'])
  await loose.distinct('a.b')
  await db.initCollection('loose', { indexes: ['a', ['b', 'c.d'], { e: -1 }], unique: [{ fields: 'f' }] })
  await db.transaction((tx) => tx.collection('any').updateOne({ a: 1 }, { $inc: { b: 1 } }))
  await db.transaction((tx) => tx.initCollection(text, { indexes: ['a'] }))
  return loose.find({}, { a: 1 }, { sort: { 'a.b': 1 }, omit: ['_id'] })
}

export async function generic<Doc extends object, Input extends object>(
  docs: Collection<Doc, Input>,
  input: Input,
  filter: Filter<Doc>,
  conditions: Conditions<Doc>,
  update: Update<Doc>,
  projection: Projection<Doc>,
  sort: Sort<Doc>,
  options: FindOptions<Doc>,
  updating: UpdateOptions<Doc>,
  field: keyof Doc & string,
): Promise<(Doc | null)[][]> {
  await docs.createIndex('name')
  await docs.createIndex([field, 'a.b'])
  await docs.distinct(field, filter)
  await docs.distinct('a.b')
  await docs.count({ ...conditions })
  docs.subscribe(filter, (found: Doc[]) => found, options)
  return [
    await docs.find(),
    await docs.find({}),
    await docs.find((doc) => doc),
    await docs.find(filter, projection, options),
    await docs.find(filter, null, { sort, limit: 1 }),
    await docs.find(filter, null, { ...options, limit: 1 }),
    await docs.find(filter, [field], { pick: [field], omit: ['a.b'] }),
    await docs.updateMany(filter, update, updating),
    await docs.updateByIds([{ id: 1, data: update }]),
    await docs.export({ type: 'raw', query: filter, cursor: options }),
    [await docs.insertOne(input), await docs.findById(1), await docs.deleteOne(filter)],
    useLiveQuery(docs, filter, options) ?? [],
    await db.transaction((tx) => tx.collection(docs).find(filter)),
  ]
}

export async function constrained<Doc extends { name: string }>(docs: Collection<Stored<Doc>>): Promise<string> {
  const [doc] = await docs.find({}, null, { pick: ['name'] })
  return doc.name
}

export const wrapped = <Data>(docs: Collection<{ _id: string; data: Data }>, data: Data) =>
  docs.updateOne({ 'data.key': 1 }, { $set: { data }, $inc: { 'data.count': 1 } }, { sort: { 'data.at': 1 } })

export const givenGeneric = <F extends Filter<Stored<User>>, O extends FindOptions<Stored<User>>>(
  filter: F,
  options: O,
): Promise<Stored<User>[]> => users.find(filter, null, options)

export const setAny = <Value>(value: Value) => users.updateOne({ 'job.state': value }, { $set: { 'job.state': value } })

export const open = <Doc extends object>(name: string, options?: CollectionOptions) =>
  db.initCollection<Doc>(name, options)
export const openWith = <const Options extends CollectionOptions>(options: Options) => db.initCollection('a', options)
export const openSchema: unknown = <Schema extends z.ZodObject>(schema: Schema) =>
  db.initCollection('a', { schema, indexes: ['a'] })
export const openIn = <Db extends Database>(own: Db) => own.initCollection('a', { indexes: ['a'] })
export const openNamed = <Name extends string>(name: Name) => db.collection(name).find({ a: 1 })

export async function explicit(tx: Transaction): Promise<[Car[], string, number]> {
  const cars = await db.initCollection<Car, 'plate'>('cars', { primaryKey: 'plate', indexes: [text, 'seats'] })
  await db.initCollection<Document>('more', { schema: z.object({ a: z.string() }), indexes: ['b'] })
  await tx.initCollection<User>('users', { indexes: ['age'] })
  await tx.collection<User>('users').find({ age: 1 })
  await db.collection<Car, 'plate'>('cars').find({ seats: 1 })
  useCollection<Car, 'plate'>(useDatabase('shop')[0], 'cars', { indexes: ['seats'] })
  useLiveQuery<Car, object>(cars as never, { seats: 1 })
  const annotated: Collection<Stored<Car, 'plate'>> = cars
  const [{ plate }] = await annotated.find({}, { seats: 1 })
  const [{ total }] = await cars.aggregate<{ total: number }>([])
  return [await cars.export<'raw'>({ type: 'raw' }), plate + (await cars.find({}, ['seats']))[0].plate, total]
}

type Unchecked = ReturnType<typeof JSON.parse>

export async function unchecked(docs: Collection<Unchecked>, name: Unchecked): Promise<number> {
  await db.collection<Unchecked>('a').updateOne({ 'a.b': 1 }, { $inc: { 'a.c': 1 } })
  await db.collection(name).find({ a: 1 })
  await db.initCollection(name, name)
  await db.initCollection('a', flag ? { indexes: ['a'] } : undefined)
  await docs.createIndex(name)
  await users.updateOne(
    { 'job.state': name, $or: name },
    { $set: name, $inc: { age: name } },
    { sort: name, pick: name },
  )
  return (await docs.find({ 'a.b': 1 }, { a: 1 }))[0].b + (await users.find({}, name, { omit: name }))[0].age
}

export async function variables(): Promise<Stored<User>[][]> {
  const widened = { 'job.state': 'open', 'job.place.kind': { $in: ['home'] } }
  const place = { city: 'Oslo', kind: 'home' }
  const filter: Conditions<Stored<User>> = { age: 1 }
  filter[`scores.${text}`] = 1
  const options: FindOptions<Stored<User>> = { limit: 1 }
  const paging = { skip: 1, limit: 2 }
  const shown = { name: flag }
  const fields: (keyof User)[] = ['name']
  const patch: Partial<User> = {}
  const anything: Record<string, unknown> = {}
  const indexes: IndexSpec[] = ['age']
  const settings = { schema: z.object({ age: z.number() }), indexes: ['age'] }
  await db.initCollection('a', { schema: settings.schema, indexes })
  await (await db.initCollection('b', settings)).find({ age: 1 })
  await db.initCollection('c', { schema: settings.schema, indexes: [text, 'age', '_id'], timestamps: true })
  await users.createIndex(text)
  await users.createIndex('createdAt')
  await users.updateOne(anything, anything)
  await users.updateOne(JSON.parse(text), JSON.parse(text), JSON.parse(text))
  return [
    await users.find(widened, undefined, paging),
    await users.find(filter, null, options),
    await users.find({ $or: [filter, widened], $and: [text].map((name) => ({ 'pets.name': name })) }),
    await users.find(flag ? { 'job.state': 'open' } : { 'pets.legs': 4 }, flag ? null : undefined),
    await users.find({ 'job.state': mystery, ...(flag && { 'pets.legs': 4 }) }, shown, { omit: fields }),
    await users.find(JSON.parse(text), JSON.parse(text), JSON.parse(text)),
    await users.find({}, {}, { pick: [] }),
    await users.updateMany({}, { $set: patch }),
    await users.updateMany({}, { $set: { 'job.place': place, 'job.since': undefined } }),
    await users.updateMany({}, { $unset: { 'old.field': 1 }, $rename: { 'older.field': 'name' } }),
  ]
}

export async function computed(field: 'name' | 'age'): Promise<number> {
  await users.find({ [text]: 1 })
  await users.find({ [`scores.${text}`]: { $gt: 1 }, 'job.state': 'open' }, null, { sort: { [field]: 1 as const } })
  await users.updateOne({}, { $set: { [`pets.${at}.name`]: text }, $inc: { [`scores.${text}`]: 1 } })
  await users.updateOne({ 'extra.a.b': 1, 'bag.c': 2 }, { $inc: { extra: 1 }, $push: { 'extra.list': 1 } })
  await users.distinct(`scores.${text}`)
  const [picked] = await users.find({}, { [field]: 1 as const }, { omit: [field], pick: ['age', `scores.${text}`] })
  return picked.age
}

type Order = {
  buyer: { id: string & { brand: 'user' }; ref: string; state: 'open' | 'done'; stars: 1 | 2 | 3; cents: bigint }
  lines: { sizes: number[][]; refs: { id: string }[] }
  json: Json
}
type Json = string | number | Json[] | { [key: string]: Json }

export async function values(orders: Collection<Stored<Order>>, id: ObjectIdLike, json: Json): Promise<void> {
  await orders.find({ 'buyer.id': 'a', 'buyer.state': /^o/, 'buyer.stars': { $gt: 0 }, 'buyer.cents': { $in: [1] } })
  await orders.find({ 'buyer.id': id, 'buyer.state': { $gte: 'e', $ne: 'open' }, 'json.a.0.b': json })
  await orders.updateOne({}, { $set: { 'buyer.ref': id, 'json.a': { b: [json] } }, $pull: { 'lines.sizes': [1, 2] } })
  await orders.updateOne({}, { $push: { 'lines.refs': { id }, 'json.list': 1 }, $inc: { 'json.count': 1 } })
}

// A project that emits declarations must be able to name what these infer.
export const findAll = <Doc extends object>(docs: Collection<Doc>, filter: Filter<Doc>) => docs.find(filter)
export const findSome = <Doc extends object>(docs: Collection<Doc>, kept: Projection<Doc>) => docs.findOne({}, kept)
export const findPart = <Doc extends object>(docs: Collection<Doc>) => docs.find({}, null, { omit: ['a.b'] })
export const valuesOf = <Doc extends object>(docs: Collection<Doc>, field: keyof Doc & string) => docs.distinct(field)
export const useAll = <Doc extends object>(docs: Collection<Doc>) => useLiveQuery(docs)
export const namesOf = () => users.find({}, { name: 1, 'job.place.city': 1 }, { omit: ['_id'] })
export const relationOf = () => new Relation({ db }).find(['db', 'users'], {}, {})
export const relationIn = <Db extends Database>(own: Db) => new Relation({ own }).find(['own', 'users'], {}, {})
export const { find, count, updateOne, subscribe } = users
export const { collection, transaction } = db
export const fieldOf = async <Doc extends object, Field extends keyof Doc>(
  docs: Collection<Doc>,
  field: Field,
): Promise<Doc[Field]> => (await docs.find())[0][field]

export const plain: Collection = users
export const narrower: Collection<{ name: string }> = users
export const several: Collection[] = [users, await db.initCollection('a', { schema: z.object({ a: z.string() }) })]
export const fake: Pick<Collection<Stored<User>>, 'find'> = { find: async (): Promise<Stored<User>[]> => [] }
export const all = (found: Awaited<ReturnType<typeof users.find>>): Stored<User>[] => found
export const forward = (...given: Parameters<typeof users.updateOne>) => users.updateOne(...given)
export const spread = (...given: Parameters<typeof users.find>): Promise<Stored<User>[]> => users.find(...given)
export const contextual: Collection<Stored<User>> = await db.initCollection('users')

export const asFunction: (filter: Filter<Stored<User>>) => Promise<Stored<User>[]> = users.find
export const asCallback = (user: Promise<User>): Promise<Stored<User>> => user.then(users.insertOne)
export const byName = [text].map((name) => db.collection(name)).map((docs) => docs.primaryKey)
export const reopen = (...given: Parameters<Database['initCollection']>): unknown => db.initCollection(...given)
export const settings: Parameters<Database['initCollection']> = [text, { indexes: ['a'] }]

export async function either(cars: Collection<Stored<Car>>): Promise<void> {
  for (const docs of [users, cars]) {
    await docs.count()
    await docs.createIndex('_id')
    await docs.deleteMany({ _id: { $in: (await docs.find({}, null, { limit: 1 })).map(({ _id }) => _id) } })
    await docs.updateOne({ _id: text }, { $unset: { old: 1 } })
    await docs.export()
    docs.subscribe({}, (found) => found.length)
  }
}

export const store: Store = db
export const opened: Database = await Database.init('shop', peer)
export const reopened = (await Promise.all([Database.open(text)]))[0].collection('any')
export const awaited = (own: Awaited<ReturnType<typeof Database.init>>) => own.collection('any').find({ a: 1 })
export const narrowed = (some: unknown) => some instanceof Database && some.collection('any').find({ a: 1 })
export const listener = (...[, changes]: DatabaseEvents['change']): DocumentChange[] => changes
db.events.on('change', listener)
db.events.on('change', (_address, [change]) => change.doc?.anything)

export class Shop extends Database {
  static override init = async (name: string): Promise<Shop> => (await Database.init(name)) as Shop
  override transaction<T>(work: (tx: Transaction) => T | Promise<T>): Promise<T> {
    return super.transaction(work)
  }
  users = () => this.collection<User>('users')
  logs = () => this.transaction((tx) => tx.collection('logs').insertOne({ a: 1 }))
}

export class Joins extends Relation {
  cars = (): Promise<Car[]> => this.find<Car>(['main', 'cars'], {}, {})
}

export async function related<Result>(relations: Relations, shop: Shop): Promise<[Result[], Car[], Document | null]> {
  let relation = new Relation({ main: db })
  await relation.find(['main', 'users'], (doc) => doc.a, { cars: { path: ['main', 'cars'], fk: 'a' } }, [
    'a',
    ['b', 'c'],
  ])
  await new Relation({ shop }).find(['shop', 'users'], { a: 1 }, {}, [], { sort: { a: 1 } })
  const kept: Relation = relation
  relation = new Relation({ other: db })
  await relation.find(['other', 'users'], {}, {})
  return [
    await kept.find<Result>([text, text], {}, relations),
    await relation.find(['main', 'cars'], {}, {}),
    await relation.findOne(['main', 'users'], { 'a.b': 1 }, relations),
  ]
}
export const sorted = (options: RelationFindOptions, findOpts: RelationSpec['findOpts']) =>
  new Relation({ db }).find(['db', 'a'], {}, { b: { path: ['db', 'b'], findOpts } }, undefined, options)
export const relatedIn = <Db extends Database>(main: Db): Promise<Document[]> =>
  new Relation({ main }).find(['main', 'users'], { a: 1 }, { b: { path: ['main', 'b'] } })

export async function unstatedKeys(tx: Transaction, options: CollectionOptions): Promise<string[]> {
  const cars = await db.initCollection<Car>('cars', { primaryKey: 'plate', indexes: ['seats'] })
  const others = [
    await db.openCollection<Car>('cars', options),
    await tx.initCollection<Car>('cars', { primaryKey: 'plate' }),
    tx.collection<Car>('cars'),
    db.collection<Car>('cars'),
  ] as const
  const annotated: Collection<Stored<Car>>[] = [cars, ...others]
  await annotated[0].insertOne(await cars.insertOne({ plate: 'a', seats: 1 }))
  return [
    (await cars.find({}, { seats: 1 }))[0].plate,
    (await others[0].find({}, ['seats']))[0].plate,
    (await others[1].find({}, ['seats']))[0].plate,
    (await others[2].find({}, ['seats']))[0].plate,
    (await others[3].find({}, ['seats']))[0].plate,
    useLiveQuery(useCollection<Car>(db, 'cars', { primaryKey: 'plate' })[0], {}, { projection: ['seats'] })?.[0]
      .plate ?? '',
  ]
}

export const insertIn = <Doc extends object>(doc: Unstored<Doc>) => db.collection<Doc>('a').insertOne(doc)
export const inputOf = <Doc extends object>(): Collection<Stored<Doc>, Unstored<Doc>> => db.collection<Doc>('a')
export const openIndexed = <Doc extends object>() =>
  db.initCollection<Doc>('a', { indexes: ['name'] }).then((docs) => docs.name)

export async function listedIndexes(tx: Transaction, indexes: IndexSpec[], unchecked: Unchecked): Promise<void> {
  await db.initCollection<User>('a', { indexes: ['job.place.city', 'pets.0.name', 'pets.name', 'tags.0', 'createdAt'] })
  await db.initCollection<User>('a', {
    indexes: ['scores.any', 'extra.a.b', 'bag.c', `scores.${text}`, `${text}.name`],
  })
  await db.initCollection<User>('a', { indexes: [{ age: -1 }, { [text]: 1 }], unique: [{ fields: ['name', '_id'] }] })
  await db.initCollection<User>('a', { indexes })
  await db.initCollection<User>('a', { indexes: [unchecked, text] })
  await db.initCollection<User>('a', unchecked)
  await db.initCollection<Unchecked>('a', { indexes: ['any'] })
  await db.initCollection<object>('a', { indexes: ['any'] })
  await db.initCollection<Car | User>('a', { indexes: ['plate', 'age'] })
  await db.initCollection<Car, 'vin'>('a', { primaryKey: 'vin', unique: [['vin', 'seats']] })
  await db.initCollection<Car & Document>('a', { indexes: ['any'] })
  await db.initCollection<Order>('a', { indexes: ['json.a.b.c.d', 'lines.sizes.0.1', 'lines.refs.id'] })
  await tx.initCollection<User>('a', { indexes: [text, 'job.since'] })
}

export async function unlisted(): Promise<void> {
  await users.updateMany({ 'job.old': { $exists: true } }, { $unset: { 'job.old': 1 } })
  await users.find({ 'job.old': { $type: 'string' }, pets: { $elemMatch: { old: { $exists: false } } } })
  await users.find({ 'job.since': { $exists: 1 } })
  await users.updateOne({}, { $inc: { 'bag.count': 1 }, $pop: { bag: 1 } })
}

// Stores gained `changes` later, and databases `revert` as well.
export class Audited extends KeyValueStore<string> {
  changes: string[] = []
}
export class Counted extends FeedStore {
  get changes(): number {
    return 1
  }
}
export class Tally extends CounterStore {
  changes = 0
}
export class Drafts extends DocumentStore {
  readonly changes = new Map<string, object>()
}
export class Undoing extends Database {
  changes: DocumentChange[] = []
  revert(steps: number): void {
    this.changes.splice(-steps)
  }
}
PlaitDB.addDatabaseType('audited', Audited)
