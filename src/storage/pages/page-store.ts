import type { Eventual } from '../../base/async/maybe-async.js'

/**
 * Where one database keeps the pages of its trees. A run is a numbered series of pages that is written once and removed
 * whole, and the root names the runs in use. All of it is derived from the log, so any of it may be lost at any time.
 */
export interface PageStore {
  /** The size of page that suits it. */
  readonly pageBytes: number
  /** Whether its methods answer at once, and never with a promise. */
  readonly isSynchronous: boolean
  /** Set while nobody else, in this process or another, can be using these pages. */
  readonly isAlone: boolean
  root(): Eventual<Uint8Array | undefined>
  /** Gives false, changing nothing, unless the root is still `expected`. */
  swapRoot(expected: Uint8Array | undefined, next: Uint8Array): Eventual<boolean>
  /** Gives fewer than `count` pages if one is missing. It should also work after `close`. */
  read(run: string, first: number, count: number): Eventual<Uint8Array[]>
  write(run: string, first: number, pages: readonly Uint8Array[]): Eventual<void>
  runs(): Eventual<string[]>
  /** Removes some or all of a run's pages, and tells whether it is gone. */
  remove(run: string): Eventual<boolean>
  /** Gives some room of removed pages back to the file system, and tells whether more is left. */
  reclaimSome?(): boolean
  /** Runs work that replaces or removes every run, so that no byte of the old ones is left. */
  erasing?(work: () => Promise<void>): Promise<void>
  /** Called after a loss. It empties itself if it is so damaged that it would lose new pages too. */
  discardIfDamaged?(): void
  close(): Eventual<void>
}
