// The calls that give a query's results a part at a time.
import { type MaybeAsync, runMaybeAsync } from '../../base/async/maybe-async.js'
import { nextTurn } from '../../base/async/yielding.js'
import { DATABASE } from '../../base/limits.js'
import type { Document } from '../merge/compare.js'
import type { Version } from '../merge/version.js'
import { encodePageCursor, queryAfter } from '../query/page-cursor.js'
import { indexesFor, type Selected, select } from '../query/planner.js'
import type { Documents, Query } from '../query/selection.js'
import type { Position } from '../query/sort.js'
import { StoredDocuments } from '../view/tables.js'
import type { CollectionRequest } from './collection-request.js'
import { readFork } from './read-fork.js'
import { hookedFilter, run } from './reads.js'

/** Some of a query's results. */
export interface Page<Doc = Document> {
  docs: Doc[]
  /** The `after` of the next page, or null if this is the last. */
  next: string | null
}

export function* page(request: CollectionRequest, given: unknown): MaybeAsync<Page> {
  const { after, limit: asked } = request.options
  const filter = yield* hookedFilter(request, given)
  const { docs, next } = yield* run(request, filter, function* (source, whole): MaybeAsync<Page> {
    const limit = asked === undefined ? DATABASE.pageDocuments : whole.limit
    const query = after === undefined || after === null ? whole : queryAfter(whole, after)
    const { versions, order } = yield* source.select({ ...query, limit: limit + 1 })
    const hasMore = versions.splice(limit).length > 0
    const next = hasMore ? encodePageCursor(whole, order, order.rowOf(versions[limit - 1])) : null
    return { docs: versions.map((version) => request.copyOut(version)), next }
  })
  return { docs: yield* request.hooks.afterQuery(request.collectionRuntime.name, filter, docs), next }
}

/** A collection as it was at one moment. */
interface Snapshot {
  read<T>(work: (documents: Documents) => MaybeAsync<T>): Promise<T>
  select(query: Query): Promise<Selected>
}

const bytesOf = (version: Version): number => (version.stored ?? version).bytes

/** Batches start small, since their documents may be large. */
const FIRST_BATCH = 16

async function* batchesOf(snapshot: Snapshot, whole: Query): AsyncGenerator<Version[]> {
  let [query, size] = [whole, FIRST_BATCH]
  for (;;) {
    const { versions, order, canResume } = await snapshot.select({ ...query, limit: Math.min(size, query.limit) })
    const last = versions.length === size ? order.rowOf(versions[size - 1]) : undefined
    yield versions
    if (!last || size === query.limit) return
    query = { ...query, order, after: last, skip: 0, limit: query.limit - size }
    if (!canResume) return yield* sortedFirst(snapshot, query)
    const meanBytes = versions.reduce((total, version) => total + bytesOf(version), 0) / size
    size = Math.min(4 * size, DATABASE.documentsPerStep, Math.ceil(DATABASE.iterationBytes / meanBytes))
  }
}

/** No index has the order, and each batch would go through all matches again. So their positions are sorted once. */
async function* sortedFirst(snapshot: Snapshot, query: Query): AsyncGenerator<Version[]> {
  const positions: Position[] = []
  const take = (version: Version): boolean => {
    positions.push({ keys: query.order.rowOf(version).keys, place: version.place })
    return true
  }
  await snapshot.select({ ...query, visitor: { reset: () => positions.splice(0), take } })
  positions.sort(query.order.compare).splice(query.limit)
  for (let start = 0; start < positions.length; ) {
    const batch = await snapshot.read(function* (documents): MaybeAsync<Version[]> {
      const versions: Version[] = []
      let bytes = 0
      for (const { place } of positions.slice(start, start + DATABASE.documentsPerStep)) {
        versions.push((yield* documents.at(place)) as Version)
        bytes += bytesOf(versions[versions.length - 1])
        if (bytes > DATABASE.iterationBytes) break
      }
      return versions
    })
    start += batch.length
    yield batch
  }
}

/** Plugins see each batch as a call. */
export async function* iterate(request: CollectionRequest, given: unknown): AsyncGenerator<Document, void, undefined> {
  const { engine, collectionRuntime } = request.binding
  const filter = await runMaybeAsync(hookedFilter(request, given))
  const query = request.queryOf(filter)
  await runMaybeAsync(collectionRuntime.buildIndexes(indexesFor(collectionRuntime.layout, query)))
  const { name, layout, codec } = collectionRuntime
  const fork = engine.view.fork()
  const read: Snapshot['read'] = (work) =>
    readFork(fork, (tables) => work(new StoredDocuments(tables, name, (stored) => codec.read(stored) as Version)))
  const batches = batchesOf(
    {
      read,
      select: (part) =>
        read((documents) => {
          part.visitor?.reset()
          return select(documents, layout, part)
        }),
    },
    query,
  )
  try {
    for (let isOver = false; !isOver; await nextTurn()) {
      isOver = true
      const docs = await request.around('query', filter, async () => {
        const { done, value } = await batches.next()
        isOver = done === true
        return done ? [] : value.map((version) => request.copyOut(version))
      })
      if (docs.length > 0) yield* await runMaybeAsync(request.hooks.afterQuery(name, filter, docs))
    }
  } finally {
    await fork.release()
  }
}
