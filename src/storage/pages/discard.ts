import { nextTurn } from '../../base/async/yielding.js'
import { withChecksum } from '../../crypto/checksum.js'
import { type Storage, wrapStorageErrors } from '../storage.js'
import { openPageStore } from './open.js'
import type { PageStore } from './page-store.js'

/** Stores a root that no version reads, so that the next view starts from the log. */
export async function discardRoot(store: PageStore): Promise<void> {
  const blank = withChecksum(1, (writer) => writer.byte(0))
  // A file that SQLite finds damaged is deleted by the first try.
  const rootOf = async (): Promise<Uint8Array | undefined> => store.root()
  for (let root = await rootOf().catch(rootOf); root && !(await store.swapRoot(root, blank)); ) root = await rootOf()
}

/** Removes runs, and then whatever the store still has of them. */
export async function destroyRuns(store: PageStore, runs: readonly string[]): Promise<void> {
  for (const run of runs) while (!(await store.remove(run))) await nextTurn()
  while (store.reclaimSome?.()) await nextTurn()
}

export const erasing = (store: PageStore, work: () => Promise<void>): Promise<void> => store.erasing?.(work) ?? work()

/** Destroys all pages of a log that is not open here. */
export function discardPages(storage: Storage, log: string): Promise<void> {
  return wrapStorageErrors(async () => {
    const store = openPageStore(storage, log)
    if (!store) return
    try {
      await erasing(store, async () => {
        await discardRoot(store)
        await destroyRuns(store, await store.runs())
      })
    } finally {
      await store.close()
    }
  })
}
