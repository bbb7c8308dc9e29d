const KiB = 1024

/** Local choices of the stores that hold a database's pages. */
export const PAGES = {
  /** A read of one document costs by the size of its page. Most of these fit one of SQLite's. IndexedDB is slow over each request. */
  sqlitePageBytes: 7700,
  memoryPageBytes: 8 * KiB,
  indexedDbPageBytes: 32 * KiB,
  /** SQLite's own pages and cache, in a file that holds nothing else. */
  filePageBytes: 8 * KiB,
  fileCacheBytes: 2048 * KiB,
  /** A use first checks that such a file is still there, unless one did within this time. */
  fileCheckMs: 20,
  /** During an erasure each of them is also overwritten. */
  removedPerStep: 128,
} as const
