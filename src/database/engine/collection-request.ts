import type { MaybeAsync } from '../../base/async/maybe-async.js'
import { checkKnownOptions, checkLimit, invalidArgument } from '../../base/options/arguments.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { withoutInertOptions, withReturnDocument } from '../aviondb-options.js'
import { copy, type Document, type Id } from '../merge/compare.js'
import type { Version } from '../merge/version.js'
import { collationOf, takeComparison } from '../query/collation/options.js'
import type { Environment } from '../query/environment.js'
import { Matcher } from '../query/filter.js'
import { AS_IT_IS, parseShape, type Shape } from '../query/projection.js'
import type { Query } from '../query/selection.js'
import { Order, parseSort } from '../query/sort.js'
import type { Filter, FindOptions, UpdateOptions } from '../types.js'
import type { PlaceInLine } from '../write/call-order.js'
import type { Change } from '../write/write-batch.js'
import type { CollectionRuntime } from './collection-runtime.js'
import type { Binding } from './engine.js'
import type { Call, Hooks } from './hooks.js'
import { checkList, takeId } from './input.js'

/** The options that calls of each kind take. A misspelt one is refused, since it could widen a write. */
export const SHAPING = ['projection', 'pick', 'omit']
export const COMPARING = ['nocase', 'collation', 'let']
export const MATCHING = [...SHAPING, ...COMPARING, 'sort']
export const PAGING = [...MATCHING, 'skip', 'limit']
export const UPDATING = [...MATCHING, 'upsert', 'arrayFilters', 'returnDocument']

export type Options = FindOptions & UpdateOptions & Document

/** One call on a collection, with its options checked and copied. */
export class CollectionRequest {
  readonly binding: Binding
  readonly options: Options
  readonly environment: Environment
  readonly shape: Shape
  place: PlaceInLine | undefined
  /** Told what a write is about to log, and each document as it will be. */
  onChanges: ((changes: readonly Change[], afters: readonly (Version | undefined)[]) => void) | undefined
  readonly #method: string
  readonly #page: Omit<Query, 'matcher'>
  #ranks: Map<Id, number> | undefined

  /** `fixed` are the options that the method sets itself. */
  constructor(binding: Binding, method: string, given: unknown, known: readonly string[], fixed?: Options) {
    const { primaryKey, settings, textIndex } = binding.collectionRuntime
    const usual = withoutInertOptions(method, given as Options, known)
    const named = known.includes('returnDocument') ? withReturnDocument(usual) : usual
    const options = { ...copy(checkKnownOptions(`The options of ${method}`, named, known)), ...fixed }
    const { skip = 0, limit } = options
    if (!Number.isSafeInteger(skip) || skip < 0) throw invalidArgument('skip', 'a whole number', skip)
    this.binding = binding
    this.options = options
    const collation = collationOf(takeComparison(options, settings))
    const variables = options.let
    if (variables !== undefined && !isPlainObject(variables))
      throw invalidArgument('let', 'an object of variables', variables)
    const exactField = collation.isLossless ? undefined : primaryKey
    const { now, replica } = binding.engine
    this.environment = { collation, exactField, textIndex, variables, now, runtime: replica.runtime }
    this.shape = parseShape(options, primaryKey, this.environment)
    this.#method = method
    const order = new Order(parseSort(options.sort), collation)
    this.#page = { order, skip, limit: checkLimit('limit', limit, 0) || Infinity }
  }

  get hooks(): Hooks {
    return this.binding.engine.hooks
  }

  get collectionRuntime(): CollectionRuntime {
    return this.binding.collectionRuntime
  }

  queryOf(filter: unknown): Query {
    const { order, skip, limit } = this.#page
    return { order, skip, limit, matcher: new Matcher(filter, this.environment) }
  }

  byId(id: unknown): Filter {
    const { primaryKey } = this.collectionRuntime
    return { [primaryKey]: takeId('id', id, primaryKey) }
  }

  /** The filter for these ids. It also makes `arranged` put the results in their order. */
  byIds(given: readonly unknown[]): Filter {
    const { primaryKey } = this.collectionRuntime
    const ids = Array.from(checkList('ids', given), (id, index) => takeId(`ids[${index}]`, id, primaryKey))
    this.#ranks = new Map(ids.map((id, rank): [Id, number] => [id, rank]).reverse())
    return { [primaryKey]: { $in: ids } }
  }

  arranged(versions: readonly Version[]): readonly Version[] {
    const ranks = this.#ranks
    return ranks ? versions.toSorted((left, right) => (ranks.get(left.id) ?? 0) - (ranks.get(right.id) ?? 0)) : versions
  }

  /** Reserves the write's place in the `CallOrder` when it is called, so that async hooks cannot reorder writes. */
  *inOrder<T>(steps: MaybeAsync<T>): MaybeAsync<T> {
    const { engine, collectionRuntime, scope } = this.binding
    if (engine.hooks.mayDelayWrites) this.place = scope.order.join(collectionRuntime.name)
    try {
      return yield* steps
    } finally {
      this.place?.leave()
    }
  }

  /** The caller's copy of a document. */
  copyOut(version: Version): Document {
    if (version.stored) return this.shape(this.collectionRuntime.codec.docOf(version))
    return this.shape === AS_IT_IS ? version.copyOfDoc() : this.shape(version.peek())
  }

  /** Runs the core of the call inside the plugins' `around`. */
  around<T>(kind: Call['kind'], filter: unknown, core: () => T | Promise<T>): T | Promise<T> {
    const { engine, collectionRuntime, scope } = this.binding
    const callOf = (): Call => ({
      collection: collectionRuntime.name,
      kind,
      method: this.#method,
      scope: scope.kind,
      filter: copy(filter) as Filter | undefined,
      options: copy(this.options),
    })
    return engine.hooks.around(callOf, core)
  }
}
