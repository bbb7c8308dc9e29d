import { SQLITE } from '../limits.js'
import { Catalog, type EndNotes, emptyRoot } from './catalog.js'
import { RowDamage, type SqliteDriver, type SqliteStatement, scalarOf } from './driver.js'
import { Rows, SCHEMA, TABLE } from './rows.js'

/** These take effect only on a database that has no table yet. The scan of a damaged file relies on the page size. */
export const PAGE_BYTES = 4096
export const CREATION_PRAGMAS = `PRAGMA main.page_size = ${PAGE_BYTES}; PRAGMA main.auto_vacuum = INCREMENTAL`

const PRAGMAS = [
  // With a write-ahead log, NORMAL flushes only around checkpoints. A power cut then loses commits, but breaks nothing.
  'journal_mode = WAL',
  'synchronous = NORMAL',
  // On macOS a plain fsync leaves the data in the drive's cache.
  'fullfsync = ON',
  'checkpoint_fullfsync = ON',
  `journal_size_limit = ${SQLITE.walBytes}`,
  `wal_autocheckpoint = ${Math.floor((0.9 * SQLITE.walBytes) / PAGE_BYTES)}`,
  `cache_size = -${SQLITE.pageCacheBytes / 1024}`,
  // With FAST, a free page that is used again for the end of a long row would keep the rest of its old bytes.
  'secure_delete = ON',
  'cell_size_check = ON',
]

/** Makes the table, for a new database or a salvage. */
export function createTable(driver: SqliteDriver): Catalog {
  driver.exec(SCHEMA.replace(TABLE, `main.${TABLE}`))
  const catalog = new Catalog(new Rows(driver), undefined)
  catalog.putRoot(emptyRoot())
  return catalog
}

export const schemaOf = (driver: SqliteDriver): unknown =>
  scalarOf(driver.prepare(`SELECT sql FROM main.sqlite_master WHERE name = '${TABLE}'`))

export function inTransaction<T>(driver: SqliteDriver, work: () => T): T {
  driver.exec('BEGIN IMMEDIATE')
  try {
    const result = work()
    driver.exec('COMMIT')
    return result
  } catch (error) {
    rollBack(driver)
    throw error
  }
}

export function rollBack(driver: SqliteDriver): void {
  try {
    driver.exec('ROLLBACK')
  } catch {
    // After some errors, such as a full disk, SQLite has rolled back by itself.
  }
}

/** Gives a few free pages back to the file system, and tells whether it did. Those at the file's end go first. */
export function shrink(driver: SqliteDriver): boolean {
  const freePages = (): unknown => scalarOf(driver.prepare('PRAGMA main.freelist_count'))
  const before = freePages()
  if (before !== 0) driver.exec(`PRAGMA main.incremental_vacuum(${SQLITE.pagesPerShrink})`)
  return freePages() !== before
}

/** Moves the write-ahead log into the database, and empties it. Gives false if another program's read prevents that. */
export const checkpoint = (driver: SqliteDriver): boolean =>
  !scalarOf(driver.prepare('PRAGMA main.wal_checkpoint(TRUNCATE)'))

/** Runs transactions on a database that has the table. */
export class SqliteConnection {
  readonly driver: SqliteDriver
  /** Changes whenever a transaction finds that another connection has written. */
  revision: object = {}
  readonly #catalog: Catalog
  readonly #begin: Record<'read' | 'write', SqliteStatement>
  readonly #commit: SqliteStatement
  readonly #dataVersion: SqliteStatement
  #version: unknown

  constructor(driver: SqliteDriver, notes?: EndNotes) {
    driver.exec(`PRAGMA busy_timeout = ${SQLITE.busyMs}`)
    // One flipped letter can leave a valid schema in which `id` is no longer the rowid.
    if (schemaOf(driver) !== SCHEMA) throw new RowDamage('the schema is damaged')
    for (const pragma of PRAGMAS) driver.exec(`PRAGMA main.${pragma}`)
    this.driver = driver
    this.#catalog = new Catalog(new Rows(driver), notes)
    this.#begin = { read: driver.prepare('BEGIN'), write: driver.prepare('BEGIN IMMEDIATE') }
    this.#commit = driver.prepare('COMMIT')
    this.#dataVersion = driver.prepare('PRAGMA main.data_version')
  }

  transact<T>(mode: 'read' | 'write', work: (catalog: Catalog) => T): T {
    const catalog = this.#catalog
    let result: T
    this.#begin[mode].run()
    try {
      const version = scalarOf(this.#dataVersion)
      if (version !== this.#version) {
        catalog.forget()
        this.#version = version
        this.revision = {}
      }
      result = work(catalog)
      this.#commit.run()
    } catch (error) {
      catalog.forget()
      rollBack(this.driver)
      throw error
    }
    catalog.noteEnds()
    return result
  }

  /** A write that SQLite flushes before it returns. */
  transactDurably<T>(work: (catalog: Catalog) => T): T {
    this.driver.exec('PRAGMA main.synchronous = FULL')
    try {
      return this.transact('write', work)
    } finally {
      this.driver.exec('PRAGMA main.synchronous = NORMAL')
    }
  }

  /** Runs work that must fit on a full disk. The pages that it frees are not overwritten, since that takes as much room as they have. */
  sparingRoom<T>(work: () => T): T {
    this.driver.exec('PRAGMA main.secure_delete = FAST')
    try {
      return work()
    } finally {
      this.driver.exec('PRAGMA main.secure_delete = ON')
    }
  }

  shrink(): boolean {
    return shrink(this.driver)
  }

  checkpoint(): boolean {
    return checkpoint(this.driver)
  }
}
