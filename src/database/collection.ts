import { type MaybeAsync, runMaybeAsync, settle } from '../base/async/maybe-async.js'
import type { WaitOptions } from '../base/async/waiting.js'
import { describe, PlaitError } from '../base/errors.js'
import { checkFlag, checkKnownOptions, checkOptions } from '../base/options/arguments.js'
import type { CollectionOptions } from './collection-options.js'
import { authorOf } from './engine/authors.js'
import { type BulkWriteResult, bulkWrite, insertEach } from './engine/bulk-write.js'
import {
  COMPARING,
  CollectionRequest,
  MATCHING,
  type Options,
  PAGING,
  SHAPING,
  UPDATING,
} from './engine/collection-request.js'
import { allInvalid, type InvalidDocument, standingUniqueConflicts, type UniqueConflict } from './engine/conflicts.js'
import type { Binding } from './engine/engine.js'
import { checkList, type IdLike } from './engine/input.js'
import { iterate, type Page, page } from './engine/paging.js'
import * as reads from './engine/reads.js'
import * as writes from './engine/writes.js'
import { history } from './history/calls.js'
import type { Revision, RevisionOptions } from './history/types.js'
import { type IndexFields, type IndexOptions, parseIndex, withIndex } from './index-options.js'
import { copy, type Document } from './merge/compare.js'
import { Pipeline } from './query/aggregate.js'
import type { IndexInfo } from './query/index-definition.js'
import type { Explanation } from './query/planner.js'
import type { DocumentOf, InputOf, Stored, Unstored } from './schema/inference.js'
import { type Exported, exportAll, type TransferType } from './transfer/formats.js'
import type { ImportOptions } from './transfer/importing.js'
import * as importing from './transfer/importing.js'
import type {
  BulkOperation,
  CompareOptions,
  CountOptions,
  FieldName,
  Filter,
  FindOptions,
  MatchOptions,
  OrderOptions,
  PageOptions,
  Projection,
  ResultOptions,
  Update,
  UpdateOptions,
} from './types.js'

const ONE: Options = { limit: 1 }
/** Ids are matched exactly, whatever the collection's `nocase`. */
const BY_ID: Options = { nocase: false }
const ONE_BY_ID: Options = { ...BY_ID, ...ONE }

/** What a method does with its checked options. */
type Work = (request: CollectionRequest) => MaybeAsync<unknown>

/** The documents of one name in a database. `Doc` is what it holds, and `Input` what it takes. */
export class Collection<Doc extends object = Stored<Document>, Input extends object = Unstored<Omit<Doc, '_id'>>> {
  readonly name: string
  readonly #binding: Binding
  #isClosed = false

  /** @internal */
  constructor(binding: Binding) {
    this.name = binding.collectionRuntime.name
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
  insert(docs: readonly Input[], options?: ResultOptions<Doc> & OrderOptions): Promise<Doc[]>
  insert(doc: Input, options?: ResultOptions<Doc>): Promise<Doc>
  insert(docs: Input | readonly Input[], options?: ResultOptions<Doc>): Promise<Doc | Doc[]> {
    return Array.isArray(docs) ? this.insertMany(docs, options) : this.insertOne(docs as Input, options)
  }

  /** The same as `insert` with a list. With `ordered: false`, a document that fails does not stop the others. */
  insertMany(docs: readonly Input[], options?: ResultOptions<Doc> & OrderOptions): Promise<Doc[]> {
    return this.#call('insertMany', options, [...SHAPING, 'ordered'], (request) =>
      checkFlag('ordered', request.options.ordered, true)
        ? writes.insert(request, checkList('docs', docs), (index) => `docs[${index}]`)
        : settle(insertEach(request, checkList('docs', docs))),
    )
  }

  /** Makes all of the writes in their order, or none. With `ordered: false`, one that fails does not stop the others. */
  bulkWrite(
    operations: readonly BulkOperation<Doc, Input>[],
    options?: OrderOptions & Pick<CompareOptions, 'let'>,
  ): Promise<BulkWriteResult> {
    return this.#call('bulkWrite', options, ['ordered', 'let'], (request) => settle(bulkWrite(request, operations)))
  }

  /** Resolves to the document as stored, with its id. */
  insertOne(doc: Input, options?: ResultOptions<Doc>): Promise<Doc> {
    const work: Work = (request) => writes.insert(request, [doc], () => 'doc')
    return first(this.#call('insertOne', options, SHAPING, work)) as Promise<Doc>
  }

  /** The documents that match. Without a sort, they come in the order of insertion. */
  find(filter?: Filter<Doc>, projection?: Projection<Doc> | null, options?: FindOptions<Doc>): Promise<Doc[]> {
    return this.#call('find', options, PAGING, (request) => reads.find(request, filter), withProjection(projection))
  }

  /** The same as `find`, but a few at a time, and as they were when the loop began. */
  iterate(filter?: Filter<Doc>, options?: FindOptions<Doc>): AsyncGenerator<Doc, void, undefined> {
    const request = new CollectionRequest(this.#checkOutside('iterate'), 'iterate', options, PAGING)
    return iterate(request, filter) as AsyncGenerator<Doc, void, undefined>
  }

  /** The matches that follow an earlier page. With an index for the order, a deep page costs no more than the first. */
  page(filter?: Filter<Doc>, options?: PageOptions<Doc>): Promise<Page<Doc>> {
    return this.#call('page', options, [...MATCHING, 'limit', 'after'], (request) => page(request, filter))
  }

  /** The first document that matches, or null. */
  findOne(filter?: Filter<Doc>, projection?: Projection<Doc> | null, options?: FindOptions<Doc>): Promise<Doc | null> {
    const work: Work = (request) => reads.find(request, filter)
    return first(this.#call('findOne', options, PAGING, work, withProjection(projection, ONE)))
  }

  /** The document with this id, or null. */
  findById(id: IdLike, projection?: Projection<Doc> | null, options?: ResultOptions<Doc>): Promise<Doc | null> {
    const work: Work = (request) => reads.find(request, request.byId(id))
    return first(this.#call('findById', options, SHAPING, work, withProjection(projection, BY_ID)))
  }

  /** The documents with these ids that exist, in the order of the ids. */
  findByIds(ids: readonly IdLike[], projection?: Projection<Doc> | null, options?: ResultOptions<Doc>): Promise<Doc[]> {
    const work: Work = (request) => reads.find(request, request.byIds(ids))
    return this.#call('findByIds', options, SHAPING, work, withProjection(projection, BY_ID))
  }

  /** The id of the account that inserted a stored document. Null if there is no such document, or no account wrote it. */
  async authorOf(id: IdLike): Promise<string | null> {
    return authorOf(this.#checkOutside('authorOf'), id)
  }

  /** Who changed a document, and when, newest first. With `field`, the changes of that field, and its values. */
  history(id: IdLike, options?: RevisionOptions & { field?: undefined }): Promise<Revision<Doc>[]>
  history(id: IdLike, options: RevisionOptions): Promise<Revision<unknown>[]>
  async history(id: IdLike, options?: RevisionOptions): Promise<Revision<unknown>[]> {
    return history(this.#checkOutside('history'), id, options)
  }

  /** How many documents match. */
  count(filter?: Filter<Doc>, options?: CountOptions): Promise<number> {
    return this.#call('count', options, ['skip', 'limit', ...COMPARING], (request) => reads.count(request, filter))
  }

  /** The same as `count`. */
  countDocuments(filter?: Filter<Doc>, options?: CountOptions): Promise<number> {
    return this.count(filter, options)
  }

  /** The same as `count` with no filter, which is exact and reads no document. */
  estimatedDocumentCount(options?: Record<string, never>): Promise<number> {
    return this.#call('count', options, [], (request) => reads.count(request, {}))
  }

  /** The different values of a field among the documents that match. An array counts as its items. */
  distinct(field: FieldName<Doc>, filter?: Filter<Doc>, options?: CompareOptions): Promise<unknown[]> {
    return this.#call('distinct', options, COMPARING, (request) => reads.distinct(request, field, filter), { field })
  }

  /** Runs a MongoDB aggregation pipeline. `$lookup` can name any collection of the database. */
  aggregate<Result = Document>(pipeline: readonly Document[], options?: CompareOptions): Promise<Result[]> {
    const work: Work = (request) => reads.aggregate(request, new Pipeline(pipeline))
    return this.#call('aggregate', options, COMPARING, work, { pipeline })
  }

  /** Runs a `find`, and tells how it was answered. */
  explain(filter?: Filter<Doc>, options?: FindOptions<Doc>): Promise<Explanation> {
    return this.#call('explain', options, PAGING, (request) => reads.explain(request, filter))
  }

  /** Calls back with the matches now, and again whenever they change. Returns the function that ends it. */
  subscribe(filter: Filter<Doc>, callback: (docs: Doc[]) => unknown, options?: FindOptions<Doc>): () => void {
    const request = new CollectionRequest(this.#checkOutside('subscribe'), 'subscribe', options, PAGING)
    return reads.subscribe(request, filter, callback as (docs: Document[]) => unknown)
  }

  /** Updates the first match, or with `multi` all of them. Resolves to the updated documents. */
  update(filter: Filter<Doc>, update: Update<Doc>, options?: UpdateOptions<Doc> & { multi?: boolean }): Promise<Doc[]> {
    const work: Work = (request) => {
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
    const work: Work = (request) => writes.update(request, request.byId(id), update)
    return first(this.#call('findByIdAndUpdate', options, UPDATING, work, ONE_BY_ID))
  }

  /** Gives each document an update of its own, all or none. Resolves to those that exist, in the order given. */
  updateByIds(updates: readonly { id: IdLike; data: Update<Doc> }[], options?: ResultOptions<Doc>): Promise<Doc[]> {
    const pairsOf = (request: CollectionRequest): [Filter, unknown][] =>
      checkList('updates', updates).map((given) => {
        const { id, data } = checkKnownOptions('Each of the updates', given, ['id', 'data'])
        return [request.byId(id), data]
      })
    return this.#call('updateByIds', options, SHAPING, (request) => writes.updateEach(request, pairsOf(request)), BY_ID)
  }

  /** An upsert. A new document is made of the filter's equalities, `add_arg` and the update. */
  updateOneOrAdd(
    filter: Filter<Doc>,
    update: Update<Doc>,
    options?: MatchOptions<Doc> & { add_arg?: Partial<Input> },
  ): Promise<Doc> {
    const work: Work = (request) => writes.update(request, filter, update)
    const fixed = { ...ONE, upsert: true }
    return first(this.#call('updateOneOrAdd', options, [...MATCHING, 'add_arg'], work, fixed)) as Promise<Doc>
  }

  /** Replaces all of the first match but its id. Resolves to it, or null. */
  replaceOne(filter: Filter<Doc>, doc: Input, options?: UpdateOptions<Doc>): Promise<Doc | null> {
    return first(this.#call('replaceOne', options, UPDATING, (request) => writes.replace(request, filter, doc), ONE))
  }

  /** The same as `replaceOne`. */
  findOneAndReplace(filter: Filter<Doc>, doc: Input, options?: UpdateOptions<Doc>): Promise<Doc | null> {
    return this.replaceOne(filter, doc, options)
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
    const work: Work = (request) => writes.remove(request, request.byId(id))
    return first(this.#call('findByIdAndDelete', options, SHAPING, work, ONE_BY_ID))
  }

  /** Resolves to the matches as they were. */
  deleteMany(filter: Filter<Doc>, options?: MatchOptions<Doc>): Promise<Doc[]> {
    return this.#call('deleteMany', options, MATCHING, (request) => writes.remove(request, filter))
  }

  /** Resolves to those of the documents that existed, in the order of the ids. */
  deleteByIds(ids: readonly IdLike[], options?: ResultOptions<Doc>): Promise<Doc[]> {
    return this.#call('deleteByIds', options, SHAPING, (request) => writes.remove(request, request.byIds(ids)), BY_ID)
  }

  /** Deletes every document, and keeps the collection. */
  async clear(filter?: never): Promise<void> {
    if (filter !== undefined) throw new PlaitError('INVALID_ARGUMENT', 'clear takes no filter. Use deleteMany')
    await this.#call('clear', undefined, [], (request) => writes.remove(request, {}))
  }

  /** The same as `db.dropCollection`. */
  async drop(): Promise<void> {
    await this.#checkOutside('drop').engine.db.dropCollection(this.name)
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
    return exportAll(options, (query, cursor) => this.find(query, undefined, cursor)) as Promise<Exported<Doc>[Type]>
  }

  /** Uses an index until the database closes, and builds it unless this device has it stored. Resolves to its name. */
  async createIndex(fields: IndexFields, options?: IndexOptions): Promise<string> {
    const { engine, collectionRuntime } = this.#checkOpen()
    const { settings } = collectionRuntime
    const spec = { ...checkOptions('options', options), fields }
    const index = parseIndex(spec, false, settings)
    engine.configure(collectionRuntime, { ...settings, indexes: withIndex(settings.indexes, index) })
    await runMaybeAsync(collectionRuntime.buildIndexes())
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
    return runMaybeAsync(standingUniqueConflicts(this.#checkOutside('conflicts').collectionRuntime))
  }

  /** The documents that fail this device's schema. */
  async validate(): Promise<InvalidDocument[]> {
    const { engine, collectionRuntime } = this.#checkOutside('validate')
    return allInvalid(engine.view, collectionRuntime)
  }

  /** Stores every document at the current version, which reads show already. Resolves to how many were behind. */
  upgrade(): Promise<number> {
    return this.#binding.scope.call(() => writes.upgrade(this.#checkOpen()))
  }

  /** The head hash of the database, since one log holds all of its collections. */
  async getHeadHash(): Promise<string> {
    return this.#checkOutside('getHeadHash').engine.db.getHeadHash()
  }

  /** The same as the database's `syncFromHeadHash`. */
  async syncFromHeadHash(hash: string, stopWrites = false, options?: WaitOptions): Promise<void> {
    return this.#checkOutside('syncFromHeadHash').engine.db.syncFromHeadHash(hash, stopWrites, options)
  }

  /** `known` are the options that the caller may give, and `fixed` those that the method sets itself. */
  #call<T>(method: string, options: unknown, known: readonly string[], work: Work, fixed?: Options): Promise<T> {
    return this.#binding.scope.call(() =>
      runMaybeAsync(work(new CollectionRequest(this.#checkOpen(), method, options, known, fixed))),
    ) as Promise<T>
  }

  #destination(): importing.Destination {
    const insert: importing.Destination['insert'] = (docs, first, tell) =>
      this.#call('import', undefined, [], (request) =>
        writes.insert(request, docs, (at) => `data[${first + at}]`, tell),
      )
    return { ...this.#checkOpen(), insert }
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

/** Opens a collection. Its types come from the options, or from the type argument. */
export interface CollectionOpener {
  <const Options extends CollectionOptions>(
    name: string,
    options: Options,
  ): Promise<Collection<DocumentOf<Options>, InputOf<Options>>>
  <Doc extends object = Document, Key extends string = '_id'>(
    name: string,
    options?: CollectionOptions,
  ): Promise<Collection<Stored<Doc, Key>, Unstored<Doc, Key>>>
}

const first = <Doc>(docs: Promise<Doc[]>): Promise<Doc | null> => docs.then(([doc]) => doc ?? null)

const withProjection = (projection: unknown, fixed?: Options): Options | undefined =>
  projection === undefined || projection === null ? fixed : ({ projection, ...fixed } as Options)
