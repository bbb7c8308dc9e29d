import { type MaybeAsync, runMaybeAsync } from '../base/async/maybe-async.js'
import type { WaitOptions } from '../base/async/waiting.js'
import { describe, PlaitError } from '../base/errors.js'
import { checkFlag, checkKnownOptions, checkOptions } from '../base/options/arguments.js'
import { type IndexFields, type IndexOptions, parseIndex, withIndex } from './collection-options.js'
import type { Database } from './database.js'
import { type InvalidDocument, invalidAmong, standingUniqueConflicts, type UniqueConflict } from './engine/conflicts.js'
import { checkList, type IdLike, takeId } from './engine/input.js'
import * as reads from './engine/reads.js'
import { type Binding, MATCHING, type Options, PAGING, Request, SHAPING, UPDATING } from './engine/request.js'
import * as writes from './engine/writes.js'
import { copy, type Document, type Id } from './merge/values.js'
import { Pipeline } from './query/aggregate.js'
import type { Explanation } from './query/document-table.js'
import type { IndexInfo } from './query/field-index.js'
import type { Stored, Unstored } from './schema/inference.js'
import {
  checkExportOptions,
  type Exported,
  exported,
  type ImportOptions,
  type TransferType,
} from './transfer/formats.js'
import * as importing from './transfer/importing.js'
import type {
  FieldName,
  Filter,
  FindOptions,
  MatchOptions,
  Projection,
  ResultOptions,
  Update,
  UpdateOptions,
} from './types.js'

const ONE: Options = { limit: 1 }
/** Ids are matched exactly, whatever the collection's `nocase`. */
const BY_ID: Options = { nocase: false }

/** The documents of one name in a database. `Doc` is what it holds, and `Input` what it takes. */
export class Collection<Doc extends object = Stored<Document>, Input extends object = Unstored<Omit<Doc, '_id'>>> {
  readonly name: string
  readonly #db: Database
  readonly #binding: Binding
  #isClosed = false

  /** @internal */
  constructor(db: Database, binding: Binding) {
    this.name = binding.collectionRuntime.name
    this.#db = db
    this.#binding = binding
  }

  /** @internal */
  static close(collection: Collection): void {
    collection.#isClosed = true
    collection.#binding.collectionRuntime.release()
  }

  /** The field that holds each document's id. */
  get primaryKey(): string {
    return this.#binding.collectionRuntime.primaryKey
  }

  /** Inserts all of the documents or none, and resolves to them as stored. Given one, it resolves to one. */
  insert(docs: readonly Input[], options?: ResultOptions<Doc>): Promise<Doc[]>
  insert(doc: Input, options?: ResultOptions<Doc>): Promise<Doc>
  insert(docs: Input | readonly Input[], options?: ResultOptions<Doc>): Promise<Doc | Doc[]> {
    return Array.isArray(docs) ? this.insertMany(docs, options) : this.insertOne(docs as Input, options)
  }

  /** The same as `insert` with a list. */
  insertMany(docs: readonly Input[], options?: ResultOptions<Doc>): Promise<Doc[]> {
    return this.#call('insertMany', options, SHAPING, (request) =>
      writes.insert(request, checkList('docs', docs), (index) => `docs[${index}]`),
    )
  }

  /** Resolves to the document as stored, with its id. */
  insertOne(doc: Input, options?: ResultOptions<Doc>): Promise<Doc> {
    return first(
      this.#call('insertOne', options, SHAPING, (request) => writes.insert(request, [doc], () => 'doc')),
    ) as Promise<Doc>
  }

  /** The documents that match. Without a sort, they come in the order of insertion. */
  find(filter?: Filter<Doc>, projection?: Projection<Doc> | null, options?: FindOptions<Doc>): Promise<Doc[]> {
    return this.#call('find', options, PAGING, (request) => reads.find(request, filter), shaped(projection))
  }

  /** The first document that matches, or null. */
  findOne(filter?: Filter<Doc>, projection?: Projection<Doc> | null, options?: FindOptions<Doc>): Promise<Doc | null> {
    return first(
      this.#call('findOne', options, PAGING, (request) => reads.find(request, filter), {
        ...shaped(projection),
        ...ONE,
      }),
    )
  }

  /** The document with this id, or null. */
  findById(id: IdLike, projection?: Projection<Doc> | null, options?: ResultOptions<Doc>): Promise<Doc | null> {
    return first(
      this.#call('findById', options, SHAPING, (request) => reads.find(request, this.#byId(id)), {
        ...shaped(projection),
        ...BY_ID,
      }),
    )
  }

  /** The documents with these ids that exist, in the order of the ids. */
  findByIds(ids: readonly IdLike[], projection?: Projection<Doc> | null, options?: ResultOptions<Doc>): Promise<Doc[]> {
    return this.#call('findByIds', options, SHAPING, (request) => reads.find(request, this.#byIds(request, ids)), {
      ...shaped(projection),
      ...BY_ID,
    })
  }

  /** How many documents match. */
  count(filter?: Filter<Doc>, options?: Pick<FindOptions<Doc>, 'skip' | 'limit' | 'nocase'>): Promise<number> {
    return this.#call('count', options, ['skip', 'limit', 'nocase'], (request) => reads.count(request, filter))
  }

  /** The different values of a field among the documents that match. An array counts as its items. */
  distinct(field: FieldName<Doc>, filter?: Filter<Doc>, options?: { nocase?: boolean }): Promise<unknown[]> {
    return this.#call('distinct', options, ['nocase'], (request) => reads.distinct(request, field, filter), { field })
  }

  /** Runs a MongoDB aggregation pipeline. `$lookup` can name any collection of the database. */
  aggregate<Result = Document>(pipeline: readonly Document[], options?: { nocase?: boolean }): Promise<Result[]> {
    return this.#call('aggregate', options, ['nocase'], (request) => reads.aggregate(request, new Pipeline(pipeline)), {
      pipeline,
    })
  }

  /** Runs a `find`, and tells how it was answered. */
  explain(filter?: Filter<Doc>, options?: FindOptions<Doc>): Promise<Explanation> {
    return this.#call('explain', options, PAGING, (request) => reads.explain(request, filter))
  }

  /** Calls back with the matches now, and again whenever they change. Returns the function that ends it. */
  subscribe(filter: Filter<Doc>, callback: (docs: Doc[]) => unknown, options?: FindOptions<Doc>): () => void {
    this.#checkOutside('subscribe')
    return reads.subscribe(
      new Request(this.#binding, 'subscribe', options, PAGING),
      filter,
      callback as (docs: Document[]) => unknown,
    )
  }

  /** Updates the first match, or with `multi` all of them. Resolves to the updated documents. */
  update(filter: Filter<Doc>, update: Update<Doc>, options?: UpdateOptions<Doc> & { multi?: boolean }): Promise<Doc[]> {
    const work = (request: Request): MaybeAsync<unknown> => {
      checkFlag('multi', request.options.multi, false)
      return writes.update(request, filter, update)
    }
    return this.#call('update', options, [...UPDATING, 'multi'], work, options?.multi ? {} : ONE)
  }

  /** Updates all matches or none, and resolves to them. */
  updateMany(filter: Filter<Doc>, update: Update<Doc>, options?: UpdateOptions<Doc>): Promise<Doc[]> {
    return this.#call('updateMany', options, UPDATING, (request) => writes.update(request, filter, update))
  }

  /** Resolves to the first match after the update, or null. */
  updateOne(filter: Filter<Doc>, update: Update<Doc>, options?: UpdateOptions<Doc>): Promise<Doc | null> {
    return first(this.#call('updateOne', options, UPDATING, (request) => writes.update(request, filter, update), ONE))
  }

  /** The same as `updateOne`. */
  findOneAndUpdate(filter: Filter<Doc>, update: Update<Doc>, options?: UpdateOptions<Doc>): Promise<Doc | null> {
    return this.updateOne(filter, update, options)
  }

  /** Resolves to the document after the update, or null. */
  findByIdAndUpdate(id: IdLike, update: Update<Doc>, options?: UpdateOptions<Doc>): Promise<Doc | null> {
    return first(
      this.#call('findByIdAndUpdate', options, UPDATING, (request) => writes.update(request, this.#byId(id), update), {
        ...BY_ID,
        ...ONE,
      }),
    )
  }

  /** Gives each document an update of its own, all or none. Resolves to those that exist, in the order given. */
  updateByIds(updates: readonly { id: IdLike; data: Update<Doc> }[], options?: ResultOptions<Doc>): Promise<Doc[]> {
    const edits = (): [Filter, unknown][] =>
      checkList('updates', updates).map((given) => {
        const { id, data } = checkKnownOptions('Each of the updates', given, ['id', 'data'])
        return [this.#byId(id), data]
      })
    return this.#call('updateByIds', options, SHAPING, (request) => writes.updateEach(request, edits()), BY_ID)
  }

  /** An upsert. A new document is made of the filter's equalities, `add_arg` and the update. */
  updateOneOrAdd(
    filter: Filter<Doc>,
    update: Update<Doc>,
    options?: MatchOptions<Doc> & { add_arg?: Partial<Input> },
  ): Promise<Doc> {
    return first(
      this.#call(
        'updateOneOrAdd',
        options,
        [...MATCHING, 'add_arg'],
        (request) => writes.update(request, filter, update),
        { ...ONE, upsert: true },
      ),
    ) as Promise<Doc>
  }

  /** Replaces all of the first match but its id. Resolves to it, or null. */
  replaceOne(filter: Filter<Doc>, doc: Input, options?: UpdateOptions<Doc>): Promise<Doc | null> {
    return first(this.#call('replaceOne', options, UPDATING, (request) => writes.replace(request, filter, doc), ONE))
  }

  /** Resolves to the first match as it was, or null. */
  deleteOne(filter: Filter<Doc>, options?: MatchOptions<Doc>): Promise<Doc | null> {
    return first(this.#call('deleteOne', options, MATCHING, (request) => writes.remove(request, filter), ONE))
  }

  /** The same as `deleteOne`. */
  findOneAndDelete(filter: Filter<Doc>, options?: MatchOptions<Doc>): Promise<Doc | null> {
    return this.deleteOne(filter, options)
  }

  /** Resolves to the document as it was, or null. */
  findByIdAndDelete(id: IdLike, options?: ResultOptions<Doc>): Promise<Doc | null> {
    return first(
      this.#call('findByIdAndDelete', options, SHAPING, (request) => writes.remove(request, this.#byId(id)), {
        ...BY_ID,
        ...ONE,
      }),
    )
  }

  /** Resolves to the matches as they were. */
  deleteMany(filter: Filter<Doc>, options?: MatchOptions<Doc>): Promise<Doc[]> {
    return this.#call('deleteMany', options, MATCHING, (request) => writes.remove(request, filter))
  }

  /** Resolves to those of the documents that existed, in the order of the ids. */
  deleteByIds(ids: readonly IdLike[], options?: ResultOptions<Doc>): Promise<Doc[]> {
    return this.#call(
      'deleteByIds',
      options,
      SHAPING,
      (request) => writes.remove(request, this.#byIds(request, ids)),
      BY_ID,
    )
  }

  /** Deletes every document, and keeps the collection. */
  async clear(filter?: never): Promise<void> {
    if (filter !== undefined) throw new PlaitError('INVALID_ARGUMENT', 'clear takes no filter. Use deleteMany')
    await this.#call('clear', undefined, [], (request) => writes.remove(request, {}))
  }

  /** The same as `db.dropCollection`. */
  async drop(): Promise<void> {
    this.#checkOutside('drop')
    await this.#db.dropCollection(this.name)
  }

  /** Inserts documents from an export, all or none. Progress is counted in documents. */
  async import(
    data: string | Uint8Array | readonly object[],
    options?: ImportOptions | null,
    onProgress?: (current: number, total: number, percent: number) => unknown,
  ): Promise<void> {
    return importing.importAll(this.#destination(), data, options, onProgress)
  }

  /**
   * Inserts documents as they come, in batches. After a failure, the batches before it stay. `length` is for progress.
   */
  async importStream(
    stream: AsyncIterable<object> | Iterable<object>,
    length?: number,
    options?: importing.ImportStreamOptions | null,
    onProgress?: importing.ImportProgress,
  ): Promise<void> {
    return importing.importStream(this.#destination(), stream, length, options, onProgress)
  }

  /** The documents that match `query`, in a format that `import` reads back the same. */
  async export<Type extends TransferType = 'json_mongo'>(options?: {
    type?: Type
    query?: Filter<Doc>
    cursor?: FindOptions<Doc>
  }): Promise<Exported<Doc>[Type]> {
    const { type, query, cursor } = checkExportOptions(options)
    return exported((await this.find(query, undefined, cursor)) as Document[], type) as Exported<Doc>[Type]
  }

  /** Keeps an index on this device until the database closes. Resolves to its name. */
  async createIndex(fields: IndexFields, options?: IndexOptions): Promise<string> {
    const { engine, collectionRuntime } = this.#checkOpen()
    const { settings } = collectionRuntime
    const index = parseIndex(
      { ...checkOptions('options', options), fields },
      { unique: false, nocase: settings.nocase },
    )
    engine.configure(collectionRuntime, { ...settings, indexes: withIndex(settings.indexes, index) })
    if (index.unique) engine.reportExisting(collectionRuntime)
    return index.name
  }

  /** Rejects if there is no index of this name. */
  async dropIndex(name: string): Promise<void> {
    const { engine, collectionRuntime } = this.#checkOpen()
    const indexes = collectionRuntime.settings.indexes.filter((index) => index.name !== name)
    if (indexes.length === collectionRuntime.settings.indexes.length) {
      throw new PlaitError('NOT_FOUND', `${describe(this.name)} has no index named ${describe(name)}`)
    }
    engine.configure(collectionRuntime, { ...collectionRuntime.settings, indexes })
  }

  /** The indexes besides that of the primary key. */
  async indexes(): Promise<IndexInfo[]> {
    return copy([...this.#checkOpen().collectionRuntime.settings.indexes])
  }

  /** The conflicts in unique indexes that nobody has resolved. */
  async conflicts(): Promise<UniqueConflict[]> {
    return standingUniqueConflicts(this.#checkOutside('conflicts').collectionRuntime)
  }

  /** The documents that fail this device's schema. */
  async validate(): Promise<InvalidDocument[]> {
    const { collectionRuntime } = this.#checkOutside('validate')
    return runMaybeAsync(invalidAmong(collectionRuntime, collectionRuntime.table.select(reads.EVERYTHING).versions))
  }

  /** Stores every document at the current version, which reads show already. Resolves to how many were behind. */
  upgrade(): Promise<number> {
    return this.#binding.scope.call(() => writes.upgrade(this.#checkOpen()))
  }

  /** The head hash of the database, since one log holds all of its collections. */
  async getHeadHash(): Promise<string> {
    this.#checkOutside('getHeadHash')
    return this.#db.getHeadHash()
  }

  /** The same as the database's `syncFromHeadHash`. */
  async syncFromHeadHash(hash: string, stopWrites = false, options?: WaitOptions): Promise<void> {
    this.#checkOutside('syncFromHeadHash')
    return this.#db.syncFromHeadHash(hash, stopWrites, options)
  }

  #call<T>(
    method: string,
    options: unknown,
    known: readonly string[],
    work: (request: Request) => MaybeAsync<unknown>,
    fixed?: Options,
  ): Promise<T> {
    return this.#binding.scope.call(() =>
      runMaybeAsync(work(new Request(this.#checkOpen(), method, options, known, fixed))),
    ) as Promise<T>
  }

  #destination(): importing.Destination {
    const insert: importing.Destination['insert'] = (docs, first, tell) =>
      this.#call('import', undefined, [], (request) =>
        writes.insert(request, docs, (at) => `data[${first + at}]`, tell),
      )
    return { binding: this.#checkOpen(), insert }
  }

  #byId(id: unknown): Filter {
    return { [this.primaryKey]: takeId('id', id, this.primaryKey) }
  }

  #byIds(request: Request, given: readonly unknown[]): Filter {
    const ids: Id[] = Array.from(checkList('ids', given), (id, index) => takeId(`ids[${index}]`, id, this.primaryKey))
    request.arrangeBy(ids)
    return { [this.primaryKey]: { $in: ids } }
  }

  #checkOpen(): Binding {
    if (!this.#isClosed) return this.#binding
    throw new PlaitError('CLOSED', `The collection ${describe(this.name)} is closed or dropped. Open it again first`)
  }

  #checkOutside(method: string): Binding {
    if (this.#binding.scope.kind !== 'transaction') return this.#checkOpen()
    throw new PlaitError('UNSUPPORTED', `${method} is not part of a transaction. Call it on db.collection(name)`)
  }
}

const first = <Doc>(docs: Promise<Doc[]>): Promise<Doc | null> => docs.then(([doc]) => doc ?? null)

const shaped = (projection: unknown): Options =>
  projection === undefined || projection === null ? {} : ({ projection } as Options)
