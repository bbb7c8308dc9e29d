// What the types of collections accept and give. Each line under `@ts-expect-error` must be refused.
// biome-ignore-all lint/correctness/useHookAtTopLevel: this file is compiled, and never run.
import {
  type Collection,
  Database,
  type DatabaseChange,
  Relation,
  type Stored,
  type Transaction,
} from 'plaitdb/database'
import { useCollection, useDatabase, useLiveQuery, useWorkspaceDatabase } from 'plaitdb/react'
import { z } from 'zod'
import { CARS, db, type Post, plain, type Shop, typeOf, type User, users } from './shop.js'

// @ts-expect-error The check itself notices a field too many.
typeOf({ a: 1, b: 1 }).is<{ a: number }>()

export async function filters(): Promise<void> {
  await users.find({ 'address.city': /^O/, 'address.geo.lat': { $gt: 1 }, 'job.state': { $in: ['open', null] } })
  await users.find({ 'tags.0': 'a', 'pets.legs': 4, 'pets.1.toys.kind': 'ball', 'grid.0.1': 2, 'byYear.2020': 1 })
  await users.find({ 'visits.home.count': 1, 'pay.iban': 'x', 'address.geo': { lat: 1, lon: 2 } })
  await users.find({ 'thread.replies.replies.replies.0.replies.replies.replies.replies.replies.votes': 1 })
  await users.find({ pets: { $elemMatch: { legs: { $gt: 2 }, 'toys.kind': 'a' } }, tags: { $elemMatch: { $gt: 'a' } } })
  await users.find({ $text: { $search: 'a' }, $or: [{ 'address.zip': { $not: { $lt: 1 } } }, (user) => user.age > 1] })
  // @ts-expect-error
  await users.find({ nmae: 'Ann' })
  // @ts-expect-error
  await users.find({ 'adress.city': 'Oslo' })
  // @ts-expect-error
  await users.find({ 'address.ctiy': 'Oslo' })
  // @ts-expect-error
  await users.find({ 'address.city': 1 })
  // @ts-expect-error
  await users.find({ 'address.zip': { $gt: 'a' } })
  // @ts-expect-error
  await users.find({ 'address.zip': { $gtt: 1 } })
  // @ts-expect-error
  await users.find({ 'address.zip': { $in: [1, 'a'] } })
  // @ts-expect-error
  await users.find({ 'address.geo.lta': 1 })
  // @ts-expect-error
  await users.find({ 'job.state': 'shut' })
  // @ts-expect-error A path does not enter a date, a string or the properties of an array.
  await users.find({ 'job.since.getTime': { $ne: null } })
  // @ts-expect-error
  await users.find({ 'name.length': 1 })
  // @ts-expect-error
  await users.find({ 'tags.length': 1 })
  // @ts-expect-error
  await users.find({ 'tags.0': 1 })
  // @ts-expect-error
  await users.find({ 'pets.0.toys.knid': 'ball' })
  // @ts-expect-error Only an update has positions.
  await users.find({ 'pets.$.legs': 4 })
  // @ts-expect-error
  await users.find({ 'visits.home.cuont': 1 })
  // @ts-expect-error
  await users.find({ 'visits.home.count': 'a' })
  // @ts-expect-error
  await users.find({ 'thread.replies.replies.replies.0.replies.replies.replies.replies.replies.vtoes': 1 })
  // @ts-expect-error
  await users.find({ $and: [{ age: 1 }, { $or: [{ 'address.zip': 1 }, { 'address.zip': 'a' }] }] })
  // @ts-expect-error
  await users.find({ $or: ['a'].map((city) => ({ 'address.ctiy': city })) })
  // @ts-expect-error
  await users.find({ pets: { $elemMatch: { lges: 4 } } })
  const held = { 'address.ctiy': 'Oslo' }
  // @ts-expect-error
  await users.find(held)
}

export async function updates(): Promise<void> {
  await users.updateOne({}, { 'address.city': 'Oslo', age: 1 })
  await users.updateOne({}, { $set: { 'pets.$.name': 'a', 'pets.$[].legs': 1, 'pets.$[p].toys.$[t].kind': 'b' } })
  await users.updateOne({}, { $set: { 'pets.0.toys': [{ kind: 'a' }], 'visits.home': { count: 1, note: '' } } })
  await users.updateOne({}, { $inc: { age: 1, 'grid.0.$[]': 1 }, $currentDate: { 'job.since': true } })
  await users.updateOne({}, { $push: { 'pets.0.toys': { $each: [{ kind: 'a' }], $slice: 2 }, 'grid.0': 1 } })
  await users.updateOne({}, { $pull: { tags: /a/, pets: { legs: { $lt: 2 } }, 'grid.0': { $gt: 1 } } })
  await users.updateOne({}, { $pullAll: { tags: ['a'] }, $pop: { 'thread.replies': 1 }, $max: { 'address.zip': 1 } })
  await users.updateOne({}, [{ $set: { age: { $add: ['$age', 1] } } }])
  // @ts-expect-error
  await users.updateOne({}, { 'address.ctiy': 'Oslo' })
  // @ts-expect-error
  await users.updateOne({}, { $set: { 'address.ctiy': 'Oslo' } })
  // @ts-expect-error
  await users.updateOne({}, { $set: { 'address.city': 1 } })
  // @ts-expect-error
  await users.updateOne({}, { $set: { 'address.geo': { lat: 1 } } })
  // @ts-expect-error
  await users.updateOne({}, { $setOnInsert: { 'job.state': 'shut' } })
  // @ts-expect-error
  await users.updateOne({}, { $set: { 'pets.$.legs': 'four' } })
  // @ts-expect-error
  await users.updateOne({}, { $set: { 'pets.$[].lges': 4 } })
  // @ts-expect-error
  await users.updateOne({}, { $set: { 'pets.$[p].toys.$[t].kind': 1 } })
  // @ts-expect-error An update must say which item.
  await users.updateOne({}, { $set: { 'pets.legs': 4 } })
  // @ts-expect-error
  await users.updateOne({}, { $set: { 'address.$.city': 'Oslo' } })
  // @ts-expect-error
  await users.updateOne({}, { $inc: { name: 1 } })
  // @ts-expect-error
  await users.updateOne({}, { $inc: { aeg: 1 } })
  // @ts-expect-error
  await users.updateOne({}, { $mul: { 'visits.home.note': 2 } })
  // @ts-expect-error
  await users.updateOne({}, { $currentDate: { name: true } })
  // @ts-expect-error
  await users.updateOne({}, { $pop: { name: 1 } })
  // @ts-expect-error
  await users.updateOne({}, { $push: { 'address.city': 'a' } })
  // @ts-expect-error
  await users.updateOne({}, { $addToSet: { 'pets.0.toys': { $each: [{ knid: 'a' }] } } })
  // @ts-expect-error
  await users.updateOne({}, { $pull: { tags: 1 } })
  // @ts-expect-error
  await users.updateOne({}, { $pull: { pets: { lges: 4 } } })
  // @ts-expect-error
  await users.updateOne({}, { $pullAll: { tags: [1] } })
}

export async function options(): Promise<void> {
  await users.find({}, { 'pets.name': 1 }, { sort: { 'address.city': 1, 'tags.0': -1 }, omit: ['pets.toys.kind'] })
  // @ts-expect-error
  await users.find({}, null, { sort: { 'address.ctiy': 1 } })
  // @ts-expect-error
  await users.find({}, null, { sort: { aeg: 1 } })
  // @ts-expect-error
  await users.find({}, null, { limit: 1, skpi: 1 })
  // @ts-expect-error
  await users.find({}, { 'address.ctiy': 1 })
  // @ts-expect-error
  await users.find({}, { name: 1, aeg: 1 })
  // @ts-expect-error
  await users.find({}, ['name', 'address.ctiy'])
  // @ts-expect-error
  await users.page({}, { projection: { 'address.ctiy': 0 } })
  // @ts-expect-error
  await users.page({}, { pick: ['address.ctiy'] })
  // @ts-expect-error A projection cannot name an item.
  await users.page({}, { omit: ['tags.0'] })
}

export async function everyMethod(user: User): Promise<void> {
  const [typo, wrong] = [{ 'address.ctiy': 'Oslo' }, { $inc: { name: 1 } }]
  // @ts-expect-error
  await users.findOne(typo)
  // @ts-expect-error
  users.iterate(typo)
  // @ts-expect-error
  await users.page(typo)
  // @ts-expect-error
  await users.count(typo)
  // @ts-expect-error
  await users.countDocuments(typo)
  // @ts-expect-error
  await users.distinct('age', typo)
  // @ts-expect-error
  await users.explain(typo)
  // @ts-expect-error
  users.subscribe(typo, () => {})
  // @ts-expect-error
  await users.export({ query: typo })
  // @ts-expect-error
  await users.export({ cursor: { sort: { 'address.ctiy': 1 } } })
  // @ts-expect-error
  await users.deleteMany(typo)
  // @ts-expect-error
  await users.replaceOne(typo, user)
  // @ts-expect-error
  await users.updateMany(typo, {})
  // @ts-expect-error
  await users.findByIdAndUpdate(1, wrong)
  // @ts-expect-error
  await users.updateByIds([{ id: 1, data: wrong }])
  // @ts-expect-error
  useLiveQuery(users, typo)
  await users.bulkWrite([
    { insertOne: { document: user } },
    { updateOne: { filter: { 'address.zip': 1 }, update: { $inc: { 'address.zip': 1 } }, sort: { 'pets.legs': 1 } } },
    { deleteMany: { filter: (doc) => doc.age > 1 } },
  ])
  // @ts-expect-error
  await users.bulkWrite([{ insertOne: { document: user } }, { deleteOne: { filter: typo } }])
  // @ts-expect-error
  await users.bulkWrite([1, 2].map((age) => ({ updateMany: { filter: { age }, update: wrong } })))
  // @ts-expect-error
  await users.bulkWrite([{ replaceOne: { filter: {}, replacement: user, sort: { 'address.ctiy': 1 } } }])
}

export async function projections(post: Post): Promise<void> {
  const posts = db.collection('posts')
  type Titled = { _id: string; title: string }
  typeOf(await posts.find()).is<Stored<Post>[]>()
  typeOf(await posts.find({}, { title: 1 })).is<Titled[]>()
  typeOf(await posts.find({}, ['title'])).is<Titled[]>()
  typeOf(await posts.find({}, { author: 0, stats: false })).is<Titled[]>()
  typeOf(await posts.find({}, { title: true, _id: 0 })).is<{ title: string }[]>()
  typeOf(await posts.find({}, { _id: 1 })).is<{ _id: string }[]>()
  typeOf(await posts.find({}, [])).is<{ _id: string }[]>()
  typeOf(await posts.find({}, { _id: 0 })).is<Post[]>()
  typeOf(await posts.find({}, { _id: 1, author: 0, stats: 0 })).is<Titled[]>()
  typeOf(await posts.find({}, { title: 1 }, { projection: { author: 1 } })).is<Titled[]>()
  typeOf(await posts.find({}, null, { projection: { title: 1, author: 1 }, omit: ['author'] })).is<Titled[]>()
  typeOf(await users.findOne({}, { tags: { $slice: 1 } })).is<Stored<User> | null>()
  typeOf(await users.findOne({}, { _id: 0, age: 1, tags: { $slice: 1 } })).is<Pick<User, 'age' | 'tags'> | null>()
  typeOf(await users.findOne({}, { _id: 0, pets: { $elemMatch: { legs: 4 } } })).is<Pick<User, 'pets'> | null>()
  typeOf(await users.find({}, null, { pick: ['pets.name', 'job.state', 'address'], omit: ['address.geo'] })).is<
    { pets: { name: string }[]; job?: { state: 'open' | 'done' } | null; address: { city: string; zip: number } }[]
  >()
  typeOf(await db.collection('cars').find({}, { seats: 1 })).is<{ plate: string; seats: number }[]>()

  const only = { pick: ['title'] } as const
  type One = { title: string }
  typeOf(await posts.findById(1, { title: 1 })).is<Titled | null>()
  typeOf(await posts.findByIds([1], null, only)).is<One[]>()
  for await (const doc of posts.iterate({}, only)) typeOf(doc).is<One>()
  typeOf((await posts.page({}, only)).docs).is<One[]>()
  posts.subscribe({}, (docs) => typeOf(docs).is<One[]>(), { pick: ['title'] })
  typeOf(useLiveQuery(posts, {}, only)).is<One[] | undefined>()
  typeOf(await posts.export({ type: 'raw', cursor: only })).is<One[]>()
  typeOf(await posts.insert(post, only)).is<One>()
  typeOf(await posts.insert([post], only)).is<One[]>()
  typeOf(await posts.insertOne(post, only)).is<One>()
  typeOf(await posts.insertMany([post], only)).is<One[]>()
  typeOf(await posts.update({}, {}, only)).is<One[]>()
  typeOf(await posts.updateMany({}, {}, only)).is<One[]>()
  typeOf(await posts.updateOne({}, {}, only)).is<One | null>()
  typeOf(await posts.findOneAndUpdate({}, {}, only)).is<One | null>()
  typeOf(await posts.findByIdAndUpdate(1, {}, only)).is<One | null>()
  typeOf(await posts.updateByIds([], only)).is<One[]>()
  typeOf(await posts.updateOneOrAdd({}, {}, only)).is<One>()
  typeOf(await posts.replaceOne({}, post, only)).is<One | null>()
  typeOf(await posts.findOneAndReplace({}, post, only)).is<One | null>()
  typeOf(await posts.deleteOne({}, only)).is<One | null>()
  typeOf(await posts.findOneAndDelete({}, only)).is<One | null>()
  typeOf(await posts.findByIdAndDelete(1, only)).is<One | null>()
  typeOf(await posts.deleteMany({}, only)).is<One[]>()
  typeOf(await posts.deleteByIds([1], only)).is<One[]>()
}

export async function distinct(loose: Collection): Promise<void> {
  typeOf(await users.distinct('age')).is<number[]>()
  typeOf(await users.distinct('tags')).is<string[]>()
  typeOf(await users.distinct('pets.toys.kind')).is<string[]>()
  typeOf(await users.distinct('job.state')).is<('open' | 'done')[]>()
  typeOf(await loose.distinct('a.b')).is<unknown[]>()
  // @ts-expect-error
  await users.distinct('address.ctiy')
}

export async function indexes(): Promise<void> {
  const schema = z.object({ name: z.string(), address: z.object({ city: z.string() }) })
  const people = await plain.initCollection('people', {
    schema,
    indexes: ['name', ['name', 'address.city'], { 'address.city': -1 }, { fields: '$**', text: true }],
  })
  typeOf(await people.distinct('name')).is<string[]>()
  await users.createIndex({ 'pets.name': 'text', name: 'text' })
  // @ts-expect-error
  await plain.initCollection('people', { schema, indexes: ['nmae'] })
  // @ts-expect-error
  await plain.createCollection('people', { schema, unique: [['name', 'address.ctiy']] })
  // @ts-expect-error
  await plain.openCollection('people', { schema, indexes: ['name', { fields: { nmae: 1 }, sparse: true }] })
  // @ts-expect-error
  await plain.initCollection('people', { schema: { properties: { name: { type: 'string' } }, indexes: ['nmae'] } })
  // @ts-expect-error
  await plain.transaction((tx) => tx.initCollection('people', { schema, indexes: ['nmae'] }))
  // @ts-expect-error
  useCollection(plain, 'people', { schema, indexes: ['nmae'] })
  // @ts-expect-error
  await db.initCollection('users', { indexes: ['nmae'] })
  // @ts-expect-error
  await db.transaction((tx) => tx.initCollection('users', { unique: ['nmae'] }))
  // @ts-expect-error
  useCollection(db, 'users', { indexes: ['nmae'] })
  // @ts-expect-error
  await users.createIndex('nmae')
  // @ts-expect-error
  await users.createIndex(['name', 'address.ctiy'])
  // @ts-expect-error
  await users.createIndex({ nmae: 1 })
}

export async function declared(): Promise<void> {
  const shop = await Database.init<Shop>('shop')
  typeOf(await (await shop.initCollection('posts', { indexes: ['stats.views'] })).find()).is<Stored<Post>[]>()
  typeOf(await (await shop.initCollection('cars', CARS)).distinct('seats')).is<number[]>()
  typeOf(await shop.transaction((tx) => tx.collection('posts').find())).is<Stored<Post>[]>()
  typeOf(await shop.transaction(async (tx) => (await tx.initCollection('posts')).find())).is<Stored<Post>[]>()
  typeOf(useLiveQuery(useCollection(useDatabase<Shop>('shop')[0], 'posts')[0])).is<Stored<Post>[] | undefined>()
  typeOf(await useWorkspaceDatabase<Shop>(undefined, 'shop')[0]?.collection('posts').count()).is<number | undefined>()
  const [undeclared, claimed]: [Database, Database<Shop>] = [shop, plain]
  undeclared.collection('other')
  await plain.transaction((tx: Transaction<Shop>) => tx.collection('posts').find({ 'stats.views': 1 }))
  // @ts-expect-error
  claimed.collection('usres')
  // @ts-expect-error
  await shop.initCollection('usres', { indexes: [] })
  // @ts-expect-error
  useCollection(shop, 'usres')
  // @ts-expect-error
  await shop.transaction((tx) => tx.collection('usres').find())
  // @ts-expect-error
  await shop.transaction((tx) => tx.collection('posts').insertOne({ title: 1 }))
  // @ts-expect-error
  await plain.transaction((tx) => tx.collection(users).find({ 'address.ctiy': 'Oslo' }))
  shop.events.on('change', (_address, [change]) => {
    typeOf(change).is<DatabaseChange<Shop>>()
    typeOf(change.collection).is<keyof Shop>()
    if (change.collection === 'posts' && change.type !== 'delete') typeOf(change.doc).is<Stored<Post>>()
  })
}

export async function relations(): Promise<void> {
  const relation = new Relation({ db, plain })
  const found = await relation.findOne(
    ['db', 'users'],
    (user) => user.age > 1,
    {
      posts: { path: ['db', 'posts'], type: '1n', fk: 'author', findOpts: { sort: { 'stats.views': -1 } } },
      liked: {
        path: ['db', 'posts'],
        type: 'nm',
        through: { table: 'likes', pk: 'user', fk: 'post' },
        relations: { writer: { path: ['db', 'users'], pk: 'author', as: 'author' } },
        select: ['author.age'],
      },
      note: { path: ['plain', 'notes'], fk: 'any' },
    },
    ['name', 'posts.title', 'liked', 'note'],
  )
  typeOf(found).is<{
    name: string
    posts: { title: string }[]
    liked: { author: { age: number } | null }[]
    note: Record<string, unknown> | null
  } | null>()
  typeOf(await relation.find(['db', 'posts'], {}, {})).is<Stored<Post>[]>()
  const [from, to] = [
    ['db', 'users'],
    ['db', 'posts'],
  ] as const
  // @ts-expect-error
  await relation.find(['bd', 'users'], {}, {})
  // @ts-expect-error
  await relation.find(['db', 'usres'], {}, {})
  // @ts-expect-error
  await relation.find(from, { nmae: 'Ann' }, {})
  // @ts-expect-error
  await relation.find(from, { 'address.ctiy': 'Oslo' }, {})
  // @ts-expect-error
  await relation.find(from, {}, { posts: { path: ['db', 'psots'] } })
  // @ts-expect-error
  await relation.find(from, {}, { posts: { path: to, fk: 'auhtor' } })
  // @ts-expect-error
  await relation.find(from, {}, { posts: { path: to, pk: 'author' } })
  // @ts-expect-error
  await relation.find(from, {}, { posts: { path: to, select: ['tilte'] } })
  // @ts-expect-error
  await relation.find(from, {}, { posts: { path: to, through: { table: 'likes', pk: 'usre', fk: 'post' } } })
  // @ts-expect-error
  await relation.find(from, {}, { posts: { path: to, relations: { by: { path: from, pk: 'auhtor' } } } })
  // @ts-expect-error
  await relation.find(from, {}, { posts: { path: to } }, ['posts.tilte'])
  // @ts-expect-error
  await relation.find(from, {}, {}, [], { sort: { aeg: 1 } })
}

export async function typeArgument(tx: Transaction): Promise<void> {
  const posts = await plain.initCollection<Post>('posts', { indexes: ['title', { fields: '$**', text: true }] })
  typeOf(await posts.find({}, { title: 1 })).is<{ _id: string; title: string }[]>()
  typeOf(await (await plain.initCollection<Post>('posts')).find({}, [])).is<{ _id: string }[]>()
  typeOf(await plain.collection<Post, 'title'>('posts').find({}, [])).is<{ title: string }[]>()
  typeOf(await plain.collection<Stored<Post>>('posts').find({}, [])).is<{ _id: string }[]>()
  // @ts-expect-error
  await plain.initCollection<User>('users', { indexes: ['nmae'] })
  // @ts-expect-error
  await plain.initCollection<User>('users', { indexes: ['age', ['name', 'address.ctiy']], timestamps: true })
  // @ts-expect-error
  await plain.createCollection<User>('users', { unique: [{ fields: 'pets.toys.knid', sparse: true }] })
  // @ts-expect-error
  await plain.openCollection<User, 'name'>('users', { primaryKey: 'name', indexes: [{ age: 1, nmae: -1 }] })
  // @ts-expect-error
  await tx.initCollection<User>('users', { indexes: ['nmae'] })
}
