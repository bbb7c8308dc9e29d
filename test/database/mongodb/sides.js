// Runs a case on one side. An outcome is `{ value }` or `{ error }`.
import { inspect } from 'node:util'
import { OTHER } from './cases.js'
import { isObject } from './values.js'

export const show = (value) =>
  inspect(value, { depth: null, breakLength: Infinity, compact: true, maxArrayLength: null })

export const isWrite = (call) => 'update' in call || 'replacement' in call

export function mapLeaves(value, change) {
  if (Array.isArray(value)) return value.map((item) => mapLeaves(item, change))
  if (!isObject(value)) return change(value)
  return Object.fromEntries(Object.entries(value).map(([name, member]) => [name, mapLeaves(member, change)]))
}

const INDEXES = ['a', 'b', 's', 'l', 'n', 'a.a', 'a.b', 'o.a', 'a.0', ['i', 'c'], ['a.a', 'a.b']]

class Side {
  #loaded = new Map()

  async #load(collection, docs) {
    const text = JSON.stringify(docs)
    if (this.#loaded.get(collection) === text) return
    await this.fill(collection, structuredClone(docs))
    this.#loaded.set(collection, text)
  }

  async run({ docs, others, ...given }) {
    const call = mapLeaves(given, (leaf) => (leaf === OTHER ? this.otherName : leaf))
    const collection = this.collectionFor(call)
    await this.#load(collection, docs)
    if (call.kind === 'pipeline') await this.#load(this.other, others)
    if (isWrite(call)) this.#loaded.delete(collection)
    try {
      return { value: await this.#call(collection, call) }
    } catch (error) {
      if (!this.isRefusal(error)) throw error
      return { error: error.message, code: error.code }
    }
  }

  async #call(collection, { kind, filter, options, page, upsert, arrayFilters, ...call }) {
    if (call.pipeline) return this.aggregate(collection, call.pipeline, options)
    if (kind === 'count') return collection.countDocuments(filter, { ...options, ...page })
    if (kind === 'distinct') return this.distinct(collection, call.field, filter, options)
    if (!isWrite(call)) {
      const found = await this.find(collection, filter, call.projection, { ...options, ...page, sort: call.sort })
      return call.projection ? found : found.map(({ _id }) => _id)
    }
    if (call.replacement) await collection.replaceOne(filter, call.replacement, { ...options, upsert })
    else await collection.updateMany(filter, call.update, { ...options, upsert, arrayFilters })
    const after = await this.find(collection, {}, undefined, {})
    return after.map((doc) => (typeof doc._id === 'number' ? doc : { ...doc, _id: 'generated' }))
  }
}

export class MongoSide extends Side {
  constructor(db, lane) {
    super()
    this.otherName = `other${lane}`
    this.other = db.collection(this.otherName)
    const [read, written] = [db.collection(`read${lane}`), db.collection(`written${lane}`)]
    this.collectionFor = (call) => (isWrite(call) ? written : read)
  }

  isRefusal = (error) => error.name === 'MongoServerError'

  /** It reads only the fields that a pipeline needs, and for a sort by `a.0` it leaves out the items. A first stage prevents that. */
  aggregate(collection, pipeline, options) {
    const first = /'[a-z.]+\.\d[\w.]*': -?1\b/.test(show(pipeline)) ? [{ $replaceWith: '$$ROOT' }] : []
    return collection.aggregate([...first, ...pipeline], options).toArray()
  }

  async fill(collection, docs) {
    await collection.deleteMany({})
    if (docs.length > 0) await collection.insertMany(docs)
  }

  /** MongoDB leaves ties open. Here they come in the order of insertion, which is that of the ids. */
  find(collection, filter, projection, { sort, ...options }) {
    return collection.find(filter, { ...options, projection, sort: sort && { ...sort, _id: 1 } }).toArray()
  }

  /** Its `distinct` has no `let`, so the ids are found first. */
  async distinct(collection, field, filter, options) {
    const ids = (await this.find(collection, filter, undefined, options)).map(({ _id }) => _id)
    return collection.distinct(field, { _id: { $in: ids } }, { collation: options.collation })
  }
}

export class PlaitSide extends Side {
  static async open(db, lane) {
    const side = new PlaitSide()
    side.otherName = `other${lane}`
    side.other = await db.initCollection(side.otherName)
    const open = async (name) => [
      await db.initCollection(name),
      await db.initCollection(`indexed-${name}`, { indexes: INDEXES }),
    ]
    const [read, written] = [await open(`read${lane}`), await open(`written${lane}`)]
    side.collectionFor = (call) => (isWrite(call) ? written : read)[Number(call.isIndexed)]
    return side
  }

  /** A fault of the code that was only wrapped is no refusal. */
  isRefusal = (error) =>
    error.name === 'PlaitError' && !/is not (a function|iterable)|Cannot read prop/.test(error.message)
  aggregate = (collection, ...rest) => collection.aggregate(...rest)
  find = (collection, ...rest) => collection.find(...rest)
  distinct = (collection, ...rest) => collection.distinct(...rest)

  async fill(collection, docs) {
    await collection.deleteMany({})
    await collection.insertMany(docs)
  }
}
