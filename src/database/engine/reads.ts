// The calls that read a collection, with their hooks.

import { drive, isThenable, type Steps, settle } from '../../base/async/maybe-async.js'
import { ignore } from '../../base/async/waiting.js'
import { messageOf, PlaitError, toPlaitError } from '../../base/errors.js'
import { checkFunction, invalidArgument } from '../../base/options/arguments.js'
import { checkName } from '../collection-options.js'
import { copy, type Document, isSame, keyOf } from '../merge/values.js'
import type { Version } from '../merge/version.js'
import type { Pipeline } from '../query/aggregate.js'
import { asConditions, Matcher } from '../query/filter.js'
import { fold, parsePath, valuesAt } from '../query/paths.js'
import type { Query } from '../query/planner.js'
import { Order } from '../query/sort.js'
import type { Explanation, Source } from '../query/table.js'
import type { Filter } from '../types.js'
import type { Shelf } from './collection-runtime.js'
import type { Request } from './request.js'

export const EVERYTHING: Query = { matcher: new Matcher({}), order: new Order([], false), skip: 0, limit: Infinity }

type Reading<T> = (source: Source, query: Query, sourceOf: (shelf: Shelf) => Source) => T

function* hookedFilter({ binding: { engine, shelf } }: Request, given: unknown, name = shelf.name): Steps<Filter> {
  const filter = (given ?? {}) as Filter
  if (!engine.hooks.has('onBeforeQuery') && !engine.hooks.has('onAfterQuery')) return filter
  return yield* engine.hooks.pass('onBeforeQuery', asConditions(copy(filter)) as Filter, (current) => [
    name,
    asConditions(current),
  ])
}

function* hookedDocs({ binding: { engine, shelf } }: Request, filter: Filter, found: Document[]): Steps<Document[]> {
  const docs = yield* engine.hooks.pass('onAfterQuery', found, (current) => [shelf.name, asConditions(filter), current])
  if (!Array.isArray(docs)) throw invalidArgument('The result of onAfterQuery', 'an array of documents', docs)
  return docs
}

function* run<T>(request: Request, filter: Filter, reading: Reading<T>): Steps<T> {
  const { scope, shelf } = request.binding
  const query = request.queryOf(filter)
  return yield* settle(
    request.around('query', filter, () => scope.read((sourceOf) => reading(sourceOf(shelf), query, sourceOf))),
  )
}

function* read<T>(request: Request, given: unknown, reading: Reading<T>): Steps<T> {
  return yield* run(request, yield* hookedFilter(request, given), reading)
}

export function* find(request: Request, given: unknown): Steps<Document[]> {
  const filter = yield* hookedFilter(request, given)
  const docs = yield* run(request, filter, (source, query) =>
    request.arranged(source.select(query).versions).map((version) => request.hand(version)),
  )
  return yield* hookedDocs(request, filter, docs)
}

export function count(request: Request, filter: unknown): Steps<number> {
  return read(request, filter, (source, query) => {
    if (query.matcher.isEmpty) return Math.max(0, Math.min(query.limit, source.size - query.skip))
    return source.select(query).versions.length
  })
}

export function explain(request: Request, filter: unknown): Steps<Explanation> {
  return read(request, filter, (source, query) => source.select(query).explanation)
}

export function distinct(request: Request, field: unknown, filter: unknown): Steps<unknown[]> {
  const path = parsePath(field)
  return read(request, filter, (source, query) => {
    const found = new Map<string, unknown>()
    for (const version of source.select(query).versions) {
      for (const value of valuesAt(request.binding.shelf.lens.docOf(version), path)) {
        const key = keyOf(request.nocase ? fold(value) : value)
        if (!found.has(key)) found.set(key, copy(value))
      }
    }
    return [...found.values()]
  })
}

export function* aggregate(request: Request, pipeline: Pipeline): Steps<Document[]> {
  const { engine, shelf } = request.binding
  const visible = new Map<string, Query>()
  for (const name of engine.hooks.has('onBeforeQuery') ? pipeline.collections : []) {
    visible.set(name, request.queryOf(yield* hookedFilter(request, {}, name)))
  }
  return yield* read(request, pipeline.filter, (_source, query, sourceOf) => {
    const docsOf = (from: Shelf, wanted: Query): Document[] =>
      sourceOf(from)
        .select(wanted)
        .versions.map((version) => from.lens.docOf(version))
    return pipeline.run(
      docsOf(shelf, query),
      (name) => docsOf(engine.shelf(checkName(name)), visible.get(name) ?? EVERYTHING),
      request.nocase,
    )
  })
}

/** Gives the function that ends the subscription. */
export function subscribe(request: Request, given: unknown, callback: (docs: Document[]) => unknown): () => void {
  const { engine, shelf } = request.binding
  checkFunction('callback', callback)
  const failed = (error: unknown): void => engine.report(toPlaitError(error, 'LISTENER_FAILED', 'A live query failed'))
  const callbackFailed = (cause: unknown): void =>
    engine.report(
      new PlaitError('LISTENER_FAILED', `The callback of a live query failed: ${messageOf(cause)}`, { cause }),
    )
  let shown: Version[] | undefined
  /** A document that has not changed keeps its copy, so that a renderer can skip it. */
  let copies = new Map<Version, Document>()
  let round = 0
  let isOpen = true
  let stop = ignore

  function* deliver(filter: Filter, versions: Version[]): Steps<void> {
    const { lens } = shelf
    const faults = versions.map((version) => lens.whyUnreadable(version))
    const readable = versions.filter((_, at) => !faults[at])
    const fault = faults.find(Boolean)
    if (fault) failed(fault)
    const earlier = shown
    const isAsShown = (version: Version, at: number): boolean =>
      version === earlier?.[at] ||
      (version.id === earlier?.[at].id && isSame(request.hand(version), request.shape(earlier[at].doc)))
    if (earlier?.length === readable.length && readable.every(isAsShown)) return
    shown = readable
    const mine = ++round
    const kept = engine.hooks.has('onAfterQuery') ? undefined : copies
    copies = new Map(readable.map((version) => [version, kept?.get(version) ?? request.hand(version)]))
    const docs = yield* hookedDocs(request, filter, [...copies.values()])
    if (!isOpen || mine !== round) return
    try {
      yield callback(docs)
    } catch (error) {
      callbackFailed(error)
    }
  }

  function* start(): Steps<void> {
    const filter = yield* hookedFilter(request, given)
    const changed = (versions: Version[]): void => void driveApart(deliver(filter, versions), failed)
    if (isOpen) stop = shelf.live.add(request.queryOf(filter), { changed, failed })
    if (!isOpen) stop()
  }

  const starting = drive(start())
  if (isThenable(starting)) starting.then(ignore, failed)
  return () => {
    isOpen = false
    stop()
  }
}

async function driveApart(steps: Steps<void>, failed: (error: unknown) => void): Promise<void> {
  try {
    await drive(steps)
  } catch (error) {
    failed(error)
  }
}
