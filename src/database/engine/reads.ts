// The calls that read a collection, with their hooks.

import { isThenable, type MaybeAsync, runMaybeAsync, settle } from '../../base/async/maybe-async.js'
import { ignore } from '../../base/async/waiting.js'
import { messageOf, PlaitError, toPlaitError } from '../../base/errors.js'
import { checkFunction } from '../../base/options/arguments.js'
import type { Binary } from '../../codec/bytes.js'
import { checkName } from '../collection-options.js'
import { copy, type Document, type Id, isSame } from '../merge/compare.js'
import type { Version } from '../merge/version.js'
import type { Pipeline } from '../query/aggregate.js'
import { ValueMap } from '../query/collation/value-map.js'
import { parsePath, valuesAt } from '../query/paths.js'
import type { Explanation } from '../query/planner.js'
import type { Query } from '../query/selection.js'
import type { Filter } from '../types.js'
import type { CollectionRequest } from './collection-request.js'
import { type CollectionRuntime, EVERYTHING, type Queryable } from './collection-runtime.js'

type Read<T> = (
  source: Queryable,
  query: Query,
  sourceOf: (collectionRuntime: CollectionRuntime) => Queryable,
) => MaybeAsync<T>

export function hookedFilter(
  request: CollectionRequest,
  given: unknown,
  name = request.collectionRuntime.name,
): MaybeAsync<Filter> {
  return request.hooks.filterFor('query', name, (given ?? {}) as Filter)
}

export function* run<T>(request: CollectionRequest, filter: Filter, readWith: Read<T>): MaybeAsync<T> {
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
  const docs = yield* run(request, filter, function* (source, query): MaybeAsync<Document[]> {
    return request.arranged((yield* source.select(query)).versions).map((version) => request.copyOut(version))
  })
  return yield* request.hooks.afterQuery(request.collectionRuntime.name, filter, docs)
}

export function count(request: CollectionRequest, filter: unknown): MaybeAsync<number> {
  return read(request, filter, function* (source, query): MaybeAsync<number> {
    const { matcher, skip, limit } = query
    let matches = matcher.isEmpty ? yield* source.size() : 0
    const reset = (): void => {
      matches = 0
    }
    const add = (more: number): boolean => {
      matches += more
      return matches < skip + limit
    }
    if (!matcher.isEmpty) yield* source.select({ ...query, visitor: { reset, take: () => add(1), count: add } })
    return Math.max(0, Math.min(limit, matches - skip))
  })
}

export function explain(request: CollectionRequest, filter: unknown): MaybeAsync<Explanation> {
  return read(request, filter, function* (source, query): MaybeAsync<Explanation> {
    return (yield* source.select(query)).explanation
  })
}

export function distinct(request: CollectionRequest, field: unknown, filter: unknown): MaybeAsync<unknown[]> {
  const path = parsePath(field)
  return read(request, filter, function* (source, query): MaybeAsync<unknown[]> {
    /** Documents come in any order, and each value is given where it first shows in the order of insertion. */
    let found: { value: unknown; place: Binary; at: number }[] = []
    let byValue: ValueMap<(typeof found)[number]>
    const reset = (): void => {
      found = []
      byValue = new ValueMap(request.environment.collation)
    }
    const take = (version: Version): boolean => {
      const { place } = version
      for (const [at, value] of valuesAt(request.collectionRuntime.codec.docOf(version), path).entries()) {
        const known = byValue.get(value)
        if (!known) byValue.set(value, found[found.push({ value, place, at }) - 1])
        else if (place < known.place) Object.assign(known, { value, place, at })
      }
      return true
    }
    reset()
    yield* source.select({ ...query, visitor: { reset, take } })
    return found
      .sort((left, right) => (left.place === right.place ? left.at - right.at : left.place < right.place ? -1 : 1))
      .map(({ value }) => copy(value))
  })
}

export function* aggregate(request: CollectionRequest, pipeline: Pipeline): MaybeAsync<Document[]> {
  const { engine, collectionRuntime } = request.binding
  const visible = new Map<string, Query>()
  for (const name of pipeline.collections) {
    const isHooked = engine.hooks.has('onBeforeQuery')
    visible.set(name, isHooked ? request.queryOf(yield* hookedFilter(request, {}, name)) : EVERYTHING)
  }
  return yield* read(request, pipeline.filter, function* (_source, query, sourceOf): MaybeAsync<Document[]> {
    function* docsOf(from: CollectionRuntime, wanted: Query): MaybeAsync<Document[]> {
      return (yield* sourceOf(from).select(wanted)).versions.map((version) => from.codec.docOf(version))
    }
    const docs = yield* docsOf(collectionRuntime, query)
    const others = new Map<string, Document[]>()
    for (const [name, wanted] of visible)
      others.set(name, yield* docsOf(engine.collectionRuntime(checkName(name)), wanted))
    return pipeline.run(docs, (name) => others.get(checkName(name)) ?? [], request.environment)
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
  let copies = new Map<Id, [Version, Document]>()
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
    const copyOf = (version: Version): Document => {
      const [old, doc] = kept?.get(version.id) ?? []
      return doc && (old === version || isSame(old?.doc, version.doc)) ? doc : request.copyOut(version)
    }
    const fresh = readable.map(copyOf)
    copies = new Map(readable.map((version, at) => [version.id, [version, fresh[at]]]))
    const docs = yield* engine.hooks.afterQuery(collectionRuntime.name, filter, fresh)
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
