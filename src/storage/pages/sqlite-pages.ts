import { equalBytes, NO_BYTES, plainBytes } from '../../codec/bytes.js'
import { checkpoint, inTransaction, shrink } from '../sqlite/connection.js'
import { RowDamage, type SqliteDriver, scalarOf } from '../sqlite/driver.js'
import { PAGES } from './limits.js'
import type { PageStore } from './page-store.js'

export const PAGE_TABLE = 'plaitdb_pages'
export const CREATE_PAGE_TABLE = `CREATE TABLE IF NOT EXISTS main.${PAGE_TABLE} (run TEXT, page INTEGER, data BLOB, PRIMARY KEY (run, page))`

/** A SQLite database that has the table of pages. */
export interface PageDatabase {
  readonly isAlone: boolean
  /** Gives `undefined` without running `work` if there is no table yet, unless it is to write. Damage discards the table. */
  use<T>(isWriting: boolean, work: (driver: SqliteDriver) => T): T | undefined
  erasing?: PageStore['erasing']
  close(): void
}

/** The names of a log's runs start with the first of these, which is also that of its root, and sort before the second. */
const boundsOf = (log: string): [string, string] => [`${log} `, `${log}!`]

export function dropPages(driver: SqliteDriver, log: string): void {
  driver.prepare(`DELETE FROM ${PAGE_TABLE} WHERE run >= ? AND run < ?`).run(...boundsOf(log))
}

function readPages(driver: SqliteDriver, run: string, first: number, count: number): Uint8Array[] {
  const sql = `SELECT data FROM ${PAGE_TABLE} WHERE run = ? AND page >= ? AND page < ? ORDER BY page`
  const rows = driver.prepare(sql).all(run, first, first + count) as { data: unknown }[]
  return rows.map(({ data }) => (data instanceof Uint8Array ? plainBytes(data) : NO_BYTES))
}

function writePages(driver: SqliteDriver, run: string, first: number, pages: readonly Uint8Array[]): void {
  const insert = driver.prepare(`INSERT OR REPLACE INTO ${PAGE_TABLE} VALUES (?, ?, ?)`)
  for (const [at, page] of pages.entries()) insert.run(run, first + at, page)
}

/** The pages of one log, in a table that may hold those of others too. */
export class SqlitePages implements PageStore {
  readonly pageBytes = PAGES.sqlitePageBytes
  readonly isSynchronous = true
  readonly #database: PageDatabase
  readonly #prefix: string
  readonly #end: string

  constructor(database: PageDatabase, log: string) {
    this.#database = database
    ;[this.#prefix, this.#end] = boundsOf(log)
  }

  get isAlone(): boolean {
    return this.#database.isAlone
  }

  root(): Uint8Array | undefined {
    return this.read('', 0, 1)[0]
  }

  swapRoot(expected: Uint8Array | undefined, next: Uint8Array): boolean {
    const swap = (driver: SqliteDriver): boolean => {
      const [root] = readPages(driver, this.#prefix, 0, 1)
      const isExpected = root && expected ? equalBytes(root, expected) : root === expected
      if (!isExpected) return false
      writePages(driver, this.#prefix, 0, [next])
      // A root that cannot be found would pass for none, and every open would rebuild.
      const [stored = NO_BYTES] = readPages(driver, this.#prefix, 0, 1)
      if (!equalBytes(stored, next)) throw new RowDamage('the root cannot be read back')
      return true
    }
    return this.#database.use(true, (driver) => inTransaction(driver, () => swap(driver))) as boolean
  }

  read(run: string, first: number, count: number): Uint8Array[] {
    return this.#database.use(false, (driver) => readPages(driver, this.#prefix + run, first, count)) ?? []
  }

  write(run: string, first: number, pages: readonly Uint8Array[]): void {
    this.#database.use(true, (driver) =>
      inTransaction(driver, () => writePages(driver, this.#prefix + run, first, pages)),
    )
  }

  runs(): string[] {
    const runs: string[] = []
    this.#database.use(false, (driver) => {
      const next = driver.prepare(`SELECT run FROM ${PAGE_TABLE} WHERE run > ? AND run < ? ORDER BY run LIMIT 1`)
      for (let last = this.#prefix; ; ) {
        const [row] = next.all(last, this.#end) as { run: string }[]
        // A damaged index could lead in a circle.
        if (!(row?.run > last)) return
        last = row.run
        runs.push(last.slice(this.#prefix.length))
      }
    })
    return runs
  }

  remove(run: string): boolean {
    const name = this.#prefix + run
    const removeSome = (driver: SqliteDriver): boolean => {
      const first = driver.prepare(`SELECT page FROM ${PAGE_TABLE} WHERE run = ? ORDER BY page LIMIT 1`)
      const [row] = first.all(name) as { page: number }[]
      if (!row) return true
      driver.prepare(`DELETE FROM ${PAGE_TABLE} WHERE run = ? AND page < ?`).run(name, row.page + PAGES.removedPerStep)
      const [next] = first.all(name) as { page: number }[]
      return !(next?.page > row.page)
    }
    return this.#database.use(false, removeSome) ?? true
  }

  reclaimSome(): boolean {
    const reclaim = (driver: SqliteDriver): boolean => {
      if (shrink(driver)) return true
      if (checkpoint(driver)) return false
      throw new Error('another process is reading the pages')
    }
    return this.#database.use(false, reclaim) ?? false
  }

  erasing(work: () => Promise<void>): Promise<void> {
    return this.#database.erasing?.(work) ?? work()
  }

  /** SQLite gives no error for an index that is out of order: it only misses rows. The check reads the whole table. */
  discardIfDamaged(): void {
    try {
      this.#database.use(false, (driver) => {
        const verdict = scalarOf(driver.prepare(`PRAGMA main.integrity_check(${PAGE_TABLE})`))
        if (verdict !== 'ok') throw new RowDamage(String(verdict))
      })
    } catch {
      // `use` has discarded a damaged table. Any other failure will show at the next use.
    }
  }

  close(): void {
    this.#database.close()
  }
}
