// `F`, `P` and `O` are the types of the filter, the projection and the options that a call was given. They are inferred.
import { BY_ID, type CollectionCalls, first, ONE, type Work } from './collection-calls.js'
import { authorOf } from './engine/authors.js'
import { COMPARING, CollectionRequest, MATCHING, type Options, PAGING, SHAPING } from './engine/collection-request.js'
import type { IdLike } from './engine/input.js'
import { iterate, type Page, page } from './engine/paging.js'
import * as reads from './engine/reads.js'
import { history } from './history/calls.js'
import type { Revision, RevisionOptions } from './history/types.js'
import type { Document } from './merge/compare.js'
import { Pipeline } from './query/aggregate.js'
import type { Explanation } from './query/planner.js'
import type { CompareOptions, CountOptions, FindOptions, PageOptions, ResultOptions } from './types.js'
import type { CheckedFilter, CheckedOptions, CheckedProjection } from './typing/arguments.js'
import type { Checked, InName } from './typing/mistakes.js'
import type { DistinctValue, FieldValue, Shaped } from './typing/results.js'

/** The methods of a `Collection` that read documents. */
export abstract class CollectionReads<Doc extends object, Input extends object> {
  readonly #calls: CollectionCalls

  /** @internal */
  constructor(calls: CollectionCalls) {
    this.#calls = calls
  }

  /** The documents that match. Without a sort, they come in the order of insertion. */
  find<const F, const P, const O>(
    filter?: CheckedFilter<Doc, F>,
    projection?: CheckedProjection<Doc, P>,
    options?: CheckedOptions<FindOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O, P>[]> {
    return this.#calls.run(
      'find',
      options,
      PAGING,
      (request) => reads.find(request, filter),
      withProjection(projection),
    )
  }

  /** The same as `find`, but a few at a time, and as they were when the loop began. */
  iterate<const F, const O>(
    filter?: CheckedFilter<Doc, F>,
    options?: CheckedOptions<FindOptions<Doc>, Doc, O>,
  ): AsyncGenerator<Shaped<Doc, Input, O>, void, undefined> {
    const request = new CollectionRequest(this.#calls.checkOutside('iterate'), 'iterate', options, PAGING)
    return iterate(request, filter) as AsyncGenerator<Shaped<Doc, Input, O>, void, undefined>
  }

  /** The matches that follow an earlier page. With an index for the order, a deep page costs no more than the first. */
  page<const F, const O>(
    filter?: CheckedFilter<Doc, F>,
    options?: CheckedOptions<PageOptions<Doc>, Doc, O>,
  ): Promise<Page<Shaped<Doc, Input, O>>> {
    return this.#calls.run('page', options, [...MATCHING, 'limit', 'after'], (request) => page(request, filter))
  }

  /** The first document that matches, or null. */
  findOne<const F, const P, const O>(
    filter?: CheckedFilter<Doc, F>,
    projection?: CheckedProjection<Doc, P>,
    options?: CheckedOptions<FindOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O, P> | null> {
    const work: Work = (request) => reads.find(request, filter)
    return first(this.#calls.run('findOne', options, PAGING, work, withProjection(projection, ONE)))
  }

  /** The document with this id, or null. */
  findById<const P, const O>(
    id: IdLike,
    projection?: CheckedProjection<Doc, P>,
    options?: CheckedOptions<ResultOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O, P> | null> {
    const work: Work = (request) => reads.find(request, request.byId(id))
    return first(this.#calls.run('findById', options, SHAPING, work, withProjection(projection, BY_ID)))
  }

  /** The documents with these ids that exist, in the order of the ids. */
  findByIds<const P, const O>(
    ids: readonly IdLike[],
    projection?: CheckedProjection<Doc, P>,
    options?: CheckedOptions<ResultOptions<Doc>, Doc, O>,
  ): Promise<Shaped<Doc, Input, O, P>[]> {
    const work: Work = (request) => reads.find(request, request.byIds(ids))
    return this.#calls.run('findByIds', options, SHAPING, work, withProjection(projection, BY_ID))
  }

  /** The id of the account that inserted a stored document. Null if there is no such document, or no account wrote it. */
  async authorOf(id: IdLike): Promise<string | null> {
    return authorOf(this.#calls.checkOutside('authorOf'), id)
  }

  /** Who changed a document, and when, newest first. With `field`, the changes of that field, and its values. */
  history(id: IdLike, options?: RevisionOptions & { field?: undefined }): Promise<Revision<Doc>[]>
  history<Path extends string>(
    id: IdLike,
    options: RevisionOptions & { field: Path },
  ): Promise<Revision<FieldValue<Doc, Path>>[]>
  history(id: IdLike, options: RevisionOptions): Promise<Revision<unknown>[]>
  async history(id: IdLike, options?: RevisionOptions): Promise<Revision<unknown>[]> {
    return history(this.#calls.checkOutside('history'), id, options)
  }

  /** How many documents match. */
  count<const F>(filter?: CheckedFilter<Doc, F>, options?: CountOptions): Promise<number> {
    return this.#calls.run('count', options, ['skip', 'limit', ...COMPARING], (request) => reads.count(request, filter))
  }

  /** The same as `count`. */
  countDocuments<const F>(filter?: CheckedFilter<Doc, F>, options?: CountOptions): Promise<number> {
    return this.count<F>(filter, options)
  }

  /** The same as `count` with no filter, which is exact and reads no document. */
  estimatedDocumentCount(options?: Record<string, never>): Promise<number> {
    return this.#calls.run('count', options, [], (request) => reads.count(request, {}))
  }

  /** The different values of a field among the documents that match. An array counts as its items. */
  distinct<const Path, const F>(
    field: Checked<(keyof Doc & string) | `${string}.${string}`, Path, NoInfer<InName<Doc, Path>>>,
    filter?: CheckedFilter<Doc, F>,
    options?: CompareOptions,
  ): Promise<DistinctValue<Doc, Path>[]> {
    return this.#calls.run('distinct', options, COMPARING, (request) => reads.distinct(request, field, filter), {
      field,
    })
  }

  /** Runs a MongoDB aggregation pipeline. `$lookup` can name any collection of the database. */
  aggregate<Result = Document>(pipeline: readonly Document[], options?: CompareOptions): Promise<Result[]> {
    const work: Work = (request) => reads.aggregate(request, new Pipeline(pipeline))
    return this.#calls.run('aggregate', options, COMPARING, work, { pipeline })
  }

  /** Runs a `find`, and tells how it was answered. */
  explain<const F, const O>(
    filter?: CheckedFilter<Doc, F>,
    options?: CheckedOptions<FindOptions<Doc>, Doc, O>,
  ): Promise<Explanation> {
    return this.#calls.run('explain', options, PAGING, (request) => reads.explain(request, filter))
  }

  /** Calls back with the matches now, and again whenever they change. Returns the function that ends it. */
  subscribe<const F, const O>(
    filter: CheckedFilter<Doc, F>,
    callback: (docs: Shaped<Doc, Input, O>[]) => unknown,
    options?: CheckedOptions<FindOptions<Doc>, Doc, O>,
  ): () => void {
    const request = new CollectionRequest(this.#calls.checkOutside('subscribe'), 'subscribe', options, PAGING)
    return reads.subscribe(request, filter, callback as (docs: Document[]) => unknown)
  }
}

const withProjection = (projection: unknown, fixed?: Options): Options | undefined =>
  projection === undefined || projection === null ? fixed : ({ projection, ...fixed } as Options)
