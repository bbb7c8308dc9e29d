import { onTestFinished } from 'vitest'
import { DATABASE } from '../../src/base/limits.ts'
import { MemoryStorage } from '../../src/storage/memory-storage.ts'
import { MemoryPages } from '../../src/storage/pages/memory-pages.ts'

export const TINY = {
  segmentBytes: 300,
  cacheBytes: 2000,
  flushBytes: 1500,
  leastFlushEntries: 2,
  smallRunBytes: 300,
  writeStepBytes: 1000,
  stepsBetweenFlushes: 3,
  openingRatio: 2,
  readAheadBytes: 400,
  preloadStepBytes: 400,
  documentsPerStep: 8,
  tombstonesPerGap: 2,
}

/** Changes a database's limits until the test ends. */
export function useLimits(limits = TINY) {
  const usual = { ...DATABASE }
  Object.assign(DATABASE, limits)
  onTestFinished(() => void Object.assign(DATABASE, usual))
}

/** Pages in memory that are small, and may answer late as a browser's do. `onCall` hears each method's name, and may throw. */
export function testPages(shared, { pageBytes = 200, isSynchronous = true, onCall } = {}) {
  const inner = new MemoryPages(shared)
  const store = {
    pageBytes,
    isSynchronous,
    get isAlone() {
      return inner.isAlone
    },
  }
  for (const name of ['root', 'swapRoot', 'read', 'write', 'runs', 'remove', 'close']) {
    const call = (...args) => {
      onCall?.(name, ...args)
      return inner[name](...args)
    }
    store[name] = isSynchronous ? call : (...args) => new Promise(setImmediate).then(() => call(...args))
  }
  return store
}

/** A storage with such pages, which several peers can share as tabs do. */
export function pagedStorage(options) {
  const storage = new MemoryStorage()
  storage.pagesOf = (log) => testPages(storage.pagesIn(log), options)
  return storage
}
