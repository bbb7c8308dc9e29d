// What the feed, a document's history and a revert all need: stable tables, a document's edits, and its form for the app.
import { type MaybeAsync, runMaybeAsync, settle } from '../../base/async/maybe-async.js'
import { toPlaitError } from '../../base/errors.js'
import type { CollectionRequest } from '../engine/collection-request.js'
import type { Engine } from '../engine/engine.js'
import { hookedFilter } from '../engine/reads.js'
import type { Document, Id } from '../merge/compare.js'
import { DocumentHistory } from '../merge/document-history.js'
import type { Edit } from '../merge/edit.js'
import type { Version } from '../merge/version.js'
import { LostPage } from '../tree/pages.js'
import type { Run } from '../tree/run.js'
import { keyOfId, StoredDocuments, type Tables } from '../view/tables.js'

const MOST_LOST_PAGES = 8

/** Runs `work` again after a page that it needs has been lost, and rebuilt. Any number of prunings may take pages from under it. */
export async function recovering<T>(engine: Engine, work: () => Promise<T>): Promise<T> {
  const pruned = new Set<Run>()
  for (let losses = 0; ; ) {
    try {
      return await work()
    } catch (error) {
      if (!(error instanceof LostPage)) throw error
      engine.replica.checkOpen()
      if (engine.view.storage.isPruned(error.run) && !pruned.has(error.run)) pruned.add(error.run)
      else if (++losses === MOST_LOST_PAGES)
        throw toPlaitError(error.message, 'STORAGE_FAILED', 'Cannot read the pages')
      await engine.view.recover(error)
    }
  }
}

/** Runs `work` on tables whose edits agree with their documents, and do not change. It may run more than once. */
export function withEdits<T>(engine: Engine, work: (tables: Tables) => Promise<T>): Promise<T> {
  return recovering(engine, async () => {
    const fork = await engine.settledFork()
    return work(fork.tables).finally(() => fork.release())
  })
}

/** A document's edits in log order, and what they add up to. */
export function* editsOf(
  tables: Tables,
  collection: string,
  id: Id,
): MaybeAsync<{ edits: Edit[]; version: Version | undefined }> {
  const documents = new StoredDocuments(tables, collection)
  const [idRow, version] = [yield* documents.idRowOf(id), yield* documents.get(id)]
  const history = new DocumentHistory(tables.edits, keyOfId(documents.prefix, id), id)
  return { edits: yield* history.all({ idRow, version }), version }
}

/** A copy of what `find` would give if the collection held only this stored version. The plugins may hide it. */
export async function asRead(request: CollectionRequest, stored: Version | undefined): Promise<Document | undefined> {
  const { hooks, collectionRuntime } = request
  const version = collectionRuntime.codec.read(stored)
  if (!version) return undefined
  if (!hooks.has('onBeforeQuery') && !hooks.has('around') && !hooks.has('onAfterQuery')) return request.copyOut(version)
  function* find(found: Version): MaybeAsync<Document[]> {
    const filter = yield* hookedFilter(request, {})
    const { matcher } = request.queryOf(filter)
    const core = (): Document[] => (matcher.test(found.doc) ? [request.copyOut(found)] : [])
    const docs = yield* settle(request.around('query', filter, core))
    return yield* hooks.afterQuery(collectionRuntime.name, filter, docs)
  }
  return (await runMaybeAsync(find(version)))[0]
}
