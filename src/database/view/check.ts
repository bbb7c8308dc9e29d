import { runMaybeAsync } from '../../base/async/maybe-async.js'
import { nextTurn } from '../../base/async/yielding.js'
import { hasCode } from '../../base/errors.js'
import { isSame } from '../merge/compare.js'
import { LostPage } from '../tree/pages.js'
import { Coverage } from './coverage.js'
import type { DatabaseView } from './database-view.js'
import { areSame } from './deltas.js'
import { reconcile } from './reconcile.js'
import type { Root } from './root.js'
import { Tables } from './tables.js'
import type { ViewStorage } from './view-storage.js'

export type PagesVerdict = 'matches' | 'differs' | 'damaged' | 'none' | 'unchecked'

async function readEveryPage({ pages }: ViewStorage, { runs }: Tables): Promise<void> {
  for (const run of runs) {
    for (let first = 0; first < run.pageCount; first += pages.readAhead) {
      await runMaybeAsync(pages.check(run, first, Math.min(pages.readAhead, run.pageCount - first)))
      await nextTurn()
    }
  }
}

async function compareWithReplay({ context, storage }: DatabaseView, root: Root): Promise<PagesVerdict> {
  if (!(await root.coverage.fits(storage.replica.log))) return 'none'
  const replayed = { tables: new Tables(), coverage: new Coverage() }
  const target = root.coverage.copy()
  for (const holder of [root, replayed]) storage.hold(holder)
  try {
    await readEveryPage(storage, root.tables)
    await reconcile(replayed, target, { ...context, wanted: new Map() })
    // They were built with keys that this check lacks.
    if (!isSame(target.applied, root.coverage.applied)) return 'unchecked'
    return (await runMaybeAsync(areSame(root.tables, replayed.tables, nextTurn))) ? 'matches' : 'differs'
  } finally {
    for (const holder of [root, replayed]) storage.release(holder)
  }
}

/**
 * Reads every stored page, and compares the documents with a replay of the log. With `discards` it leaves a root that nobody
 * can use in their place. The view must be one that nobody else uses, and its pages are closed afterwards.
 */
export async function checkPages(view: DatabaseView, discards: boolean): Promise<PagesVerdict | undefined> {
  const { storage } = view
  if (!storage.isKept) return undefined
  try {
    if (discards) return await storage.discardRoot().then(() => 'none' as const)
    for (;;) {
      const root = await storage
        .readRoot()
        .catch((error: unknown) => (hasCode(error, 'CLOSED') ? Promise.reject(error) : null))
      if (!root) return root === null ? 'damaged' : 'none'
      try {
        return await compareWithReplay(view, root)
      } catch (error) {
        if (!(error instanceof LostPage)) throw error
        if (!(await storage.hasNewRoot())) return 'damaged'
      }
    }
  } finally {
    await storage.sweep(false)
    await storage.pages.store.close()
  }
}
