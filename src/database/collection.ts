import { runMaybeAsync } from '../base/async/maybe-async.js'
import type { WaitOptions } from '../base/async/waiting.js'
import { describe, PlaitError } from '../base/errors.js'
import { checkOptions } from '../base/options/arguments.js'
import type { Erased, EraseOptions } from '../stores/checkpoints/types.js'
import { CollectionCalls } from './collection-calls.js'
import { CollectionWrites } from './collection-writes.js'
import { allInvalid, type InvalidDocument, standingUniqueConflicts, type UniqueConflict } from './engine/conflicts.js'
import type { Binding } from './engine/engine.js'
import type { IdLike } from './engine/input.js'
import * as writes from './engine/writes.js'
import { erase } from './history/calls.js'
import { type IndexFields, type IndexOptions, parseIndex, withIndex } from './index-options.js'
import { copy, type Document } from './merge/compare.js'
import type { IndexInfo } from './query/indexes/index-definition.js'
import type { Stored, Unstored } from './schema/inference.js'
import { type Exported, exportAll, type TransferType } from './transfer/formats.js'
import type { ImportOptions } from './transfer/importing.js'
import * as importing from './transfer/importing.js'
import type { Filter, FindOptions } from './types.js'
import type { CheckedOptions } from './typing/arguments.js'
import type { InIndexFields } from './typing/indexes.js'
import type { Checked } from './typing/mistakes.js'
import type { Option, Shaped } from './typing/results.js'

/** The documents of one name in a database. `Doc` is what it holds, and `Input` what it takes. */
export class Collection<
  Doc extends object = Stored<Document>,
  Input extends object = Unstored<Omit<Doc, '_id'>>,
> extends CollectionWrites<Doc, Input> {
  readonly name: string
  readonly #calls: CollectionCalls

  /** @internal */
  constructor(binding: Binding) {
    const calls = new CollectionCalls(binding)
    super(calls)
    this.name = binding.collectionRuntime.name
    this.#calls = calls
  }

  /** @internal */
  static close(collection: Collection): void {
    collection.#calls.close()
  }

  /** The field that holds each document's id. */
  get primaryKey(): string {
    return this.#calls.binding.collectionRuntime.primaryKey
  }

  /** The same as `db.dropCollection`. */
  async drop(): Promise<void> {
    await this.#calls.checkOutside('drop').engine.db.dropCollection(this.name)
  }

  /** Removes documents with all of their history, from every device and relay. Only an admin can. */
  async erase(ids: IdLike | readonly IdLike[], options?: EraseOptions): Promise<Erased> {
    return erase(this.#calls.checkOutside('erase'), ids, options)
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
  async export<Type extends TransferType = 'json_mongo', const O = unknown>(
    options?: CheckedOptions<{ type?: Type; query?: Filter<Doc>; cursor?: FindOptions<Doc> }, Doc, O>,
  ): Promise<Exported<Shaped<Doc, Input, Option<O, 'cursor'>>>[Type]> {
    return exportAll<Doc>(options, (query, cursor) =>
      this.find<unknown, unknown, unknown>(query, undefined, cursor),
    ) as never
  }

  /** Uses an index until the database closes, and builds it unless this device has it stored. Resolves to its name. */
  async createIndex<const Fields>(
    fields: Checked<IndexFields, Fields, NoInfer<InIndexFields<Doc, Fields>>>,
    options?: IndexOptions,
  ): Promise<string> {
    const { engine, collectionRuntime } = this.#calls.checkOpen()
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
    const { engine, collectionRuntime } = this.#calls.checkOpen()
    const indexes = collectionRuntime.settings.indexes.filter((index) => index.name !== name)
    if (indexes.length === collectionRuntime.settings.indexes.length) {
      throw new PlaitError('NOT_FOUND', `${describe(this.name)} has no index named ${describe(name)}`)
    }
    engine.configure(collectionRuntime, { ...collectionRuntime.settings, indexes })
  }

  /** The indexes besides that of the primary key. */
  async indexes(): Promise<IndexInfo[]> {
    return copy([...this.#calls.checkOpen().collectionRuntime.settings.indexes])
  }

  /** The conflicts in unique indexes that nobody has resolved. */
  async conflicts(): Promise<UniqueConflict[]> {
    return runMaybeAsync(standingUniqueConflicts(this.#calls.checkOutside('conflicts').collectionRuntime))
  }

  /** The documents that fail this device's schema. */
  async validate(): Promise<InvalidDocument[]> {
    const { engine, collectionRuntime } = this.#calls.checkOutside('validate')
    return allInvalid(engine.view, collectionRuntime)
  }

  /** Stores every document at the current version, which reads show already. Resolves to how many were behind. */
  upgrade(): Promise<number> {
    return this.#calls.binding.scope.call(() => writes.upgrade(this.#calls.checkOpen()))
  }

  /** The head hash of the database, since one log holds all of its collections. */
  async getHeadHash(): Promise<string> {
    return this.#calls.checkOutside('getHeadHash').engine.db.getHeadHash()
  }

  /** The same as the database's `syncFromHeadHash`. */
  async syncFromHeadHash(hash: string, stopWrites = false, options?: WaitOptions): Promise<void> {
    return this.#calls.checkOutside('syncFromHeadHash').engine.db.syncFromHeadHash(hash, stopWrites, options)
  }

  #destination(): importing.Destination {
    const insert: importing.Destination['insert'] = (docs, first, tell) =>
      this.#calls.run('import', undefined, [], (request) =>
        writes.insert(request, docs, (at) => `data[${first + at}]`, tell),
      )
    return { ...this.#calls.checkOpen(), insert }
  }
}
