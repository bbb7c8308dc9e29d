import { MemoryStorage } from '../memory-storage.js'
import type { Storage } from '../storage.js'
import { IndexedDbPages } from './indexeddb-pages.js'
import { MemoryPages } from './memory-pages.js'
import type { PageStore } from './page-store.js'

/**
 * The pages of a log, if its storage has a place for them. A browser's storages have no `pagesOf`, so that a page without
 * a database does not load this code.
 */
export function openPageStore(storage: Storage, log: string): PageStore | undefined {
  if (storage.pagesOf) return storage.pagesOf(log)
  if (storage.indexedDbName !== undefined) return new IndexedDbPages(storage.indexedDbName, log)
  return storage instanceof MemoryStorage ? new MemoryPages(storage.pagesIn(log)) : undefined
}
