import type { PageStore } from '../pages/page-store.js'
import type { Cache } from '../storage.js'
import type { Catalog } from './catalog.js'
import type { SqliteConnection } from './connection.js'

/** What a piece of work is going to do to the database. */
export interface Intent {
  /** About how many bytes it adds. Unset for work that only reads or deletes, which must go on when the disk is full. */
  bytes?: number
}

/** Gives a writer that keeps losing to other processes its go. Call all but `caughtUp` within `use`. */
export interface Claims {
  /** An append has found that the log has grown. */
  lost(log: string): void
  caughtUp(log: string): void
  /** An append has got through. */
  release(log: string): void
  /** Whether another process has a better right to the next append. */
  mustWait(log: string): boolean
}

/** The pages of each log that is a database. */
export interface PageStores {
  open(log: string): PageStore
  drop(log: string): void
}

/**
 * What surrounds a `SqliteStorage`: either a driver that the app has opened, or a directory that several processes may
 * share. The host salvages a damaged database, and turns SQLite's errors into `PlaitError`s.
 */
export interface SqliteHost {
  readonly cache: Cache
  readonly pages: PageStores
  /** Tells this storage from all others that have used the database. */
  readonly owner: number
  /** Set while no other process has the database open. */
  readonly isAlone: boolean
  readonly claims?: Claims
  /** Runs synchronous work while nobody else uses the database. After a failure it may run the work again. */
  use<T>(work: (connection: SqliteConnection) => T, intent?: Intent): Promise<T>
  /** The same, if that needs no waiting. Any failure gives `undefined`, and is left for the next `use` to meet. */
  tryNow<T>(work: (connection: SqliteConnection) => T, intent?: Intent): T | undefined
  /** A write transaction that survives a power cut once it resolves. */
  writeDurably<T>(work: (catalog: Catalog) => T, intent: Intent): Promise<T>
  /** Overwrites the copies that SQLite has left of deleted rows. It takes a host that can read the file. */
  blankGaps?(): Promise<void>
  /** Hears, during `use`, that the write-ahead log has been emptied. */
  emptiedWal?(): void
  isRunning(owner: number): boolean
  /** Calls back whenever the database may have changed behind the storage's back. */
  onChange(listener: () => void): void
  close(): Promise<void>
}
