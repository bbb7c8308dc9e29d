// Stores the records of a file in a database, some at a time.
import { describe, isStorageFault, mistake, PlaitError } from '../../base/errors.js'
import { TRANSFER } from '../../base/limits.js'
import type { Collection, Database, Document, Id } from '../../database/index.js'
import { fieldOf } from '../../database/merge/compare.js'
import { withPlainId } from '../../database/transfer/formats.js'
import type { FileRecord, Part } from './records.js'

export interface LoadingFlags {
  /** A field, or `collection=field`. */
  key?: string[]
  existing: 'fail' | 'skip' | 'replace'
}

export interface Tally {
  collection: string
  inserted: number
  replaced: number
  skipped: number
}

const DUPLICATE = 'Give --existing skip or --existing replace to allow that'

function keyFor(collection: string, keys: readonly string[] = []): string | undefined {
  const own = keys.findLast((key) => key.startsWith(`${collection}=`))
  return own?.slice(collection.length + 1) ?? keys.findLast((key) => !key.includes('='))
}

/** The key that a document has in the file is its primary key. If it has another of its own, the key goes in `_id`. */
function withKey({ doc, key }: FileRecord, primaryKey: string): Document {
  if (key === undefined) return doc
  for (const field of [primaryKey, '_id']) {
    if (!Object.hasOwn(doc, field)) return { [field]: key, ...doc }
    if (typeof doc[field] !== 'object' && String(doc[field]) === key) return doc
  }
  throw mistake(`The document under ${describe(key)} has another "_id". Give --key with a new field to keep both`)
}

class Loader {
  readonly tally: Tally
  readonly #db: Database
  readonly #collection: Collection
  readonly #flags: LoadingFlags

  constructor(db: Database, collection: Collection, flags: LoadingFlags) {
    this.#db = db
    this.#collection = collection
    this.#flags = flags
    this.tally = { collection: collection.name, inserted: 0, replaced: 0, skipped: 0 }
  }

  /** A write lands whole or not at all, so one that fails is tried in halves until the record at fault is alone. */
  async store(records: readonly FileRecord[]): Promise<void> {
    try {
      await this.#write(records.map((record) => this.#docOf(record)))
    } catch (error) {
      if (!(error instanceof PlaitError) || isStorageFault(error) || error.code === 'ACCESS_DENIED') throw error
      if (records.length === 1) {
        const message = error.message.replace(/\bdata\[0\]\.?/, (path) => (path.endsWith('.') ? '' : 'the document'))
        const cure = error.code === 'DUPLICATE_KEY' ? `. ${DUPLICATE}` : ''
        throw new PlaitError(error.code, `Line ${records[0].line}: ${message}${cure}`, { cause: error })
      }
      await this.store(records.slice(0, records.length >> 1))
      await this.store(records.slice(records.length >> 1))
    }
  }

  #docOf(record: FileRecord): Document {
    const { primaryKey } = this.#collection
    const doc = withKey(record, primaryKey)
    if (Object.hasOwn(doc, primaryKey)) return withPlainId(doc, primaryKey) as Document
    if (primaryKey !== '_id') throw mistake(`The document has no ${describe(primaryKey)}, which is the primary key`)
    const twin = this.#flags.key ? undefined : ['_ID', '_Id'].find((field) => Object.hasOwn(doc, field))
    if (twin)
      throw mistake(
        `The document has "${twin}" but no "_id". Give --key ${twin} to make that its id, or --key _id for a new one`,
      )
    return doc
  }

  async #write(docs: readonly Document[]): Promise<void> {
    const { name, primaryKey } = this.#collection
    const { existing } = this.#flags
    const areHeld = await Promise.all(
      existing === 'fail' ? [] : docs.map((doc) => this.#db.holds(name, fieldOf(doc, primaryKey) as Id)),
    )
    const [fresh, held] = [docs.filter((_, at) => !areHeld[at]), docs.filter((_, at) => areHeld[at])]
    if (existing === 'replace' && held.length > 0) {
      await this.#db.transaction(async (tx) => {
        const collection = tx.collection(name)
        await collection.import(fresh, { type: 'raw' })
        for (const doc of held) await collection.replaceOne({ [primaryKey]: doc[primaryKey] }, doc)
      })
    } else await this.#collection.import(fresh, { type: 'raw' })
    this.tally.inserted += fresh.length
    this.tally[existing === 'replace' ? 'replaced' : 'skipped'] += held.length
  }
}

export async function load(db: Database, { collection: name, records }: Part, flags: LoadingFlags): Promise<Tally> {
  const primaryKey = keyFor(name, flags.key)
  const loader = new Loader(db, await db.initCollection<Document>(name, { primaryKey }), flags)
  let batch: FileRecord[] = []
  let size = 0
  for await (const record of records) {
    size += record.size
    if (batch.push(record) < TRANSFER.batchDocuments && size < TRANSFER.batchCharacters) continue
    await loader.store(batch)
    batch = []
    size = 0
  }
  await loader.store(batch)
  await db.closeCollection(name)
  return loader.tally
}
