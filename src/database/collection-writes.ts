// `F`, `U`, `W` and `O` are the types of the filter, the update, the writes and the options that a call was given. They
// are inferred.
import { settle } from '../base/async/maybe-async.js'
import { PlaitError } from '../base/errors.js'
import { checkFlag, checkKnownOptions } from '../base/options/arguments.js'
import { BY_ID, type CollectionCalls, first, ONE, type Work } from './collection-calls.js'
import { CollectionReads } from './collection-reads.js'
import { type BulkWriteResult, bulkWrite, insertEach } from './engine/bulk-write.js'
import { type CollectionRequest, MATCHING, type Options, SHAPING, UPDATING } from './engine/collection-request.js'
import { checkList, type IdLike } from './engine/input.js'
import * as writes from './engine/writes.js'
import type {
  BulkOperation,
  CompareOptions,
  Filter,
  MatchOptions,
  OrderOptions,
  ResultOptions,
  Update,
  UpdateOptions,
} from './types.js'
import type { CheckedFilter, CheckedOptions, CheckedUpdate, CheckedWrites } from './typing/arguments.js'
import type { Shaped } from './typing/results.js'

const ONE_BY_ID: Options = { ...BY_ID, ...ONE }

/** The methods of a `Collection` that write documents, on top of those that read them. */
export abstract class CollectionWrites<Doc extends object, Input extends object> extends CollectionReads<Doc, Input> {
  readonly #calls: CollectionCalls

  /** @internal */
  constructor(calls: CollectionCalls) {
    super(calls)
    this.#calls = calls
  }

  /** Inserts all of the documents or none, and resolves to them as stored. Given one, it resolves to one. */
  insert<const O>(
    docs: readonly Input[],
    options?: CheckedOptions<ResultOptions<Doc> & OrderOptions, Doc, O>,
  ): Promise<Shaped<Doc, Input, O>[]>
  insert<const O>(doc: Input, options?: CheckedOptions<ResultOptions<Doc>, Doc, O>): Promise<Shaped<Doc, Input, O>>
  insert(docs: Input | readonly Input[], options?: ResultOptions<Doc>): Promise<unknown> {
    return Array.isArray(docs) ? this.insertMany(docs, options) : this.insertOne(docs as Input, options)
  }

  /** The same as `insert` with a list. With `ordered: false`, a document that fails does not stop the others. */
  insertMany<const O>(
    docs: readonly Input[],
    options?: CheckedOptions<ResultOptions<Doc> & OrderOptions, Doc, O>,
  ): Promise<Shaped<Doc, Input, O>[]> {
    return this.#calls.run('insertMany', options, [...SHAPING, 'ordered'], (request) =>
      checkFlag('ordered', request.options.ordered, true)
        ? writes.insert(request, checkList('docs', docs), (index) => `docs[${index}]`)
        : settle(insertEach(request, checkList('docs', docs))),
    )
  }

  /** Makes all of the writes in their order, or none. With `ordered: false`, one that fails does not stop the others. */
  bulkWrite<const W>(
    operations: CheckedWrites<BulkOperation<Doc, Input>, Doc, W>,
    options?: OrderOptions & Pick<CompareOptions, 'let'>,
  ): Promise<BulkWriteResult> {
    return this.#calls.run('bulkWrite', options, ['ordered', 'let'], (request) =>
      settle(bulkWrite(request, operations)),
    )
  }

  /** Resolves to the document as stored, with its id. */
  insertOne<const O>(doc: Input, options?: CheckedOptions<ResultOptions<Doc>, Doc, O>): Promise<Shaped<Doc, Input, O>> {
    const work: Work = (request) => writes.insert(request, [doc], () => 'doc')
    return first(this.#calls.run('insertOne', options, SHAPING, work)) as Promise<Shaped<Doc, Input, O>>
  }

  /** Updates the first match, or with `multi` all of them. Resolves to the updated documents. */
  update<const F, const U, const O>(
    filter: CheckedFilter<Doc, F>,
    update: CheckedUpdate<Doc, U>,
    options?: CheckedOptions<UpdateOptions<Doc> & { multi?: boolean }, Doc, O>,
  ): Promise<Shaped<Doc, Input, O>[]> {
    const work: Work = (request) => {
      checkFlag('multi', request.options.multi, false)
      return writes.update(request, filter, update)
    }
    return this.#calls.run('update', options, [...UPDATING, 'multi'], work, options?.multi ? {} : ONE)
  }

  /** Updates all matches or none, and resolves to them. */
  updateMany<const F, const U, const O>(
    filter: CheckedFilter<Doc, F>,
    update: CheckedUpdate<Doc, U>,
    options?: CheckedOptions<UpdateOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O>[]> {
    return this.#calls.run('updateMany', options, UPDATING, (request) => writes.update(request, filter, update))
  }

  /** Resolves to the first match after the update, or null. */
  updateOne<const F, const U, const O>(
    filter: CheckedFilter<Doc, F>,
    update: CheckedUpdate<Doc, U>,
    options?: CheckedOptions<UpdateOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O> | null> {
    return first(
      this.#calls.run('updateOne', options, UPDATING, (request) => writes.update(request, filter, update), ONE),
    )
  }

  /** The same as `updateOne`. */
  findOneAndUpdate<const F, const U, const O>(
    filter: CheckedFilter<Doc, F>,
    update: CheckedUpdate<Doc, U>,
    options?: CheckedOptions<UpdateOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O> | null> {
    return this.updateOne<F, U, O>(filter, update, options)
  }

  /** Resolves to the document after the update, or null. */
  findByIdAndUpdate<const U, const O>(
    id: IdLike,
    update: CheckedUpdate<Doc, U>,
    options?: CheckedOptions<UpdateOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O> | null> {
    const work: Work = (request) => writes.update(request, request.byId(id), update)
    return first(this.#calls.run('findByIdAndUpdate', options, UPDATING, work, ONE_BY_ID))
  }

  /** Gives each document an update of its own, all or none. Resolves to those that exist, in the order given. */
  updateByIds<const U, const O>(
    updates: CheckedWrites<{ id: IdLike; data: Update<Doc> }, Doc, U>,
    options?: CheckedOptions<ResultOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O>[]> {
    const pairsOf = (request: CollectionRequest): [Filter, unknown][] =>
      checkList('updates', updates).map((given) => {
        const { id, data } = checkKnownOptions('Each of the updates', given, ['id', 'data'])
        return [request.byId(id), data]
      })
    return this.#calls.run(
      'updateByIds',
      options,
      SHAPING,
      (request) => writes.updateEach(request, pairsOf(request)),
      BY_ID,
    )
  }

  /** An upsert. A new document is made of the filter's equalities, `add_arg` and the update. */
  updateOneOrAdd<const F, const U, const O>(
    filter: CheckedFilter<Doc, F>,
    update: CheckedUpdate<Doc, U>,
    options?: CheckedOptions<MatchOptions<Doc> & { add_arg?: Partial<Input> }, Doc, O>,
  ): Promise<Shaped<Doc, Input, O>> {
    const work: Work = (request) => writes.update(request, filter, update)
    const fixed = { ...ONE, upsert: true }
    return first(this.#calls.run('updateOneOrAdd', options, [...MATCHING, 'add_arg'], work, fixed)) as Promise<
      Shaped<Doc, Input, O>
    >
  }

  /** Replaces all of the first match but its id. Resolves to it, or null. */
  replaceOne<const F, const O>(
    filter: CheckedFilter<Doc, F>,
    doc: Input,
    options?: CheckedOptions<UpdateOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O> | null> {
    return first(
      this.#calls.run('replaceOne', options, UPDATING, (request) => writes.replace(request, filter, doc), ONE),
    )
  }

  /** The same as `replaceOne`. */
  findOneAndReplace<const F, const O>(
    filter: CheckedFilter<Doc, F>,
    doc: Input,
    options?: CheckedOptions<UpdateOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O> | null> {
    return this.replaceOne<F, O>(filter, doc, options)
  }

  /** Resolves to the first match as it was, or null. */
  deleteOne<const F, const O>(
    filter: CheckedFilter<Doc, F>,
    options?: CheckedOptions<MatchOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O> | null> {
    return first(this.#calls.run('deleteOne', options, MATCHING, (request) => writes.remove(request, filter), ONE))
  }

  /** The same as `deleteOne`. */
  findOneAndDelete<const F, const O>(
    filter: CheckedFilter<Doc, F>,
    options?: CheckedOptions<MatchOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O> | null> {
    return this.deleteOne<F, O>(filter, options)
  }

  /** Resolves to the document as it was, or null. */
  findByIdAndDelete<const O>(
    id: IdLike,
    options?: CheckedOptions<ResultOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O> | null> {
    const work: Work = (request) => writes.remove(request, request.byId(id))
    return first(this.#calls.run('findByIdAndDelete', options, SHAPING, work, ONE_BY_ID))
  }

  /** Resolves to the matches as they were. */
  deleteMany<const F, const O>(
    filter: CheckedFilter<Doc, F>,
    options?: CheckedOptions<MatchOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O>[]> {
    return this.#calls.run('deleteMany', options, MATCHING, (request) => writes.remove(request, filter))
  }

  /** Resolves to those of the documents that existed, in the order of the ids. */
  deleteByIds<const O>(
    ids: readonly IdLike[],
    options?: CheckedOptions<ResultOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O>[]> {
    return this.#calls.run(
      'deleteByIds',
      options,
      SHAPING,
      (request) => writes.remove(request, request.byIds(ids)),
      BY_ID,
    )
  }

  /** Deletes every document, and keeps the collection. */
  async clear(filter?: never): Promise<void> {
    if (filter !== undefined) throw new PlaitError('INVALID_ARGUMENT', 'clear takes no filter. Use deleteMany')
    await this.#calls.run('clear', undefined, [], (request) => writes.remove(request, {}))
  }
}
