// The calls that read a collection, with their hooks.

import { isThenable, type MaybeAsync, runMaybeAsync, settle } from '../../base/async/maybe-async.js'
import { ignore } from '../../base/async/waiting.js'
import { messageOf, PlaitError, toPlaitError } from '../../base/errors.js'
import { checkFunction } from '../../base/options/arguments.js'
import { checkName } from '../collection-options.js'
import { copy, type Document, isSame, keyOf } from '../merge/compare.js'
import type { Version } from '../merge/version.js'
import type { Pipeline } from '../query/aggregate.js'
import type { Explanation, Queryable } from '../query/document-table.js'
import { Matcher } from '../query/filter.js'
import { fold, parsePath, valuesAt } from '../query/paths.js'
import type { Query } from '../query/planner.js'
import { Order } from '../query/sort.js'
import type { Filter } from '../types.js'
import type { CollectionRequest } from './collection-request.js'
import type { CollectionRuntime } from './collection-runtime.js'

export const EVERYTHING: Query = { matcher: new Matcher({}), order: new Order([], false), skip: 0, limit: Infinity }

type Read<T> = (source: Queryable, query: Query, sourceOf: (collectionRuntime: CollectionRuntime) => Queryable) => T

function hookedFilter(
  request: CollectionRequest,
  given: unknown,
  name = request.collectionRuntime.name,
): MaybeAsync<Filter> {
  return request.hooks.filterFor('query', name, (given ?? {}) as Filter)
}

function* run<T>(request: CollectionRequest, filter: Filter, readWith: Read<T>): MaybeAsync<T> {
  const { scope, collectionRuntime } = request.binding
  const query = request.queryOf(filter)
  const core = (): T | Promise<T> => scope.read((sourceOf) => readWith(sourceOf(collectionRuntime), query, sourceOf))
  return yield* settle(request.around('query', filter, core))
}

function* read<T>(request: CollectionRequest, given: unknown, readWith: Read<T>): MaybeAsync<T> {
  return yield* run(request, yield* hookedFilter(request, given), readWith)
}

export function* find(request: CollectionRequest, given: unknown): MaybeAsync<Document[]> {
  const filter = yield* hookedFilter(request, given)
  const docs = yield* run(request, filter, (source, query) =>
    request.arranged(source.select(query).versions).map((version) => request.copyOut(version)),
  )
  return yield* request.hooks.afterQuery(request.collectionRuntime.name, filter, docs)
}

export function count(request: CollectionRequest, filter: unknown): MaybeAsync<number> {
  return read(request, filter, (source, query) => {
    if (query.matcher.isEmpty) return Math.max(0, Math.min(query.limit, source.size - query.skip))
    return source.select(query).versions.length
  })
}

export function explain(request: CollectionRequest, filter: unknown): MaybeAsync<Explanation> {
  return read(request, filter, (source, query) => source.select(query).explanation)
}

export function distinct(request: CollectionRequest, field: unknown, filter: unknown): MaybeAsync<unknown[]> {
  const path = parsePath(field)
  return read(request, filter, (source, query) => {
    const found = new Map<string, unknown>()
    for (const version of source.select(query).versions) {
      for (const value of valuesAt(request.collectionRuntime.codec.docOf(version), path)) {
        const key = keyOf(request.nocase ? fold(value) : value)
        if (!found.has(key)) found.set(key, copy(value))
      }
    }
    return [...found.values()]
  })
}

export function* aggregate(request: CollectionRequest, pipeline: Pipeline): MaybeAsync<Document[]> {
  const { engine, collectionRuntime } = request.binding
  const visible = new Map<string, Query>()
  for (const name of engine.hooks.has('onBeforeQuery') ? pipeline.collections : []) {
    visible.set(name, request.queryOf(yield* hookedFilter(request, {}, name)))
  }
  return yield* read(request, pipeline.filter, (_source, query, sourceOf) => {
    const docsOf = (from: CollectionRuntime, wanted: Query): Document[] =>
      sourceOf(from)
        .select(wanted)
        .versions.map((version) => from.codec.docOf(version))
    return pipeline.run(
      docsOf(collectionRuntime, query),
      (name) => docsOf(engine.collectionRuntime(checkName(name)), visible.get(name) ?? EVERYTHING),
      request.nocase,
    )
  })
}

/** Gives the function that ends the subscription. */
export function subscribe(
  request: CollectionRequest,
  given: unknown,
  callback: (docs: Document[]) => unknown,
): () => void {
  const { engine, collectionRuntime } = request.binding
  checkFunction('callback', callback)
  const failed = (error: unknown): void => engine.report(toPlaitError(error, 'LISTENER_FAILED', 'A live query failed'))
  let shown: Version[] | undefined
  /** A document that has not changed keeps its copy, so that a renderer can skip it. */
  let copies = new Map<Version, Document>()
  let round = 0
  let isOpen = true
  let stop = ignore

  function* deliver(filter: Filter, versions: Version[]): MaybeAsync<void> {
    const { codec } = collectionRuntime
    const faults = versions.map((version) => codec.whyUnreadable(version))
    const readable = versions.filter((_, at) => !faults[at])
    const fault = faults.find(Boolean)
    if (fault) failed(fault)
    const earlier = shown
    const isAsShown = (version: Version, at: number): boolean =>
      version === earlier?.[at] ||
      (version.id === earlier?.[at].id && isSame(request.copyOut(version), request.shape(earlier[at].doc)))
    if (earlier?.length === readable.length && readable.every(isAsShown)) return
    shown = readable
    const mine = ++round
    const kept = engine.hooks.has('onAfterQuery') ? undefined : copies
    copies = new Map(readable.map((version) => [version, kept?.get(version) ?? request.copyOut(version)]))
    const docs = yield* engine.hooks.afterQuery(collectionRuntime.name, filter, [...copies.values()])
    if (!isOpen || mine !== round) return
    try {
      yield callback(docs)
    } catch (cause) {
      failed(new PlaitError('LISTENER_FAILED', `The callback of a live query failed: ${messageOf(cause)}`, { cause }))
    }
  }

  function* start(): MaybeAsync<void> {
    const filter = yield* hookedFilter(request, given)
    const changed = (versions: Version[]): void => void runDetached(deliver(filter, versions), failed)
    if (isOpen) stop = collectionRuntime.live.add(request.queryOf(filter), { changed, failed })
    if (!isOpen) stop()
  }

  const starting = runMaybeAsync(start())
  if (isThenable(starting)) starting.then(ignore, failed)
  return () => {
    isOpen = false
    stop()
  }
}

/** Runs steps that nobody awaits. They begin synchronously, and a failure at any point goes to `failed`. */
async function runDetached(steps: MaybeAsync<void>, failed: (error: unknown) => void): Promise<void> {
  try {
    await runMaybeAsync(steps)
  } catch (error) {
    failed(error)
  }
}
