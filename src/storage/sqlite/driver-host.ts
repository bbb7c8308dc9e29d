import { describe, messageOf, PlaitError, toPlaitError } from '../../base/errors.js'
import { systemRuntime } from '../../base/runtime.js'
import { ByteReader, plainBytes } from '../../codec/bytes.js'
import { CREATE_PAGE_TABLE, dropPages, PAGE_TABLE, SqlitePages } from '../pages/sqlite-pages.js'
import type { Cache } from '../storage.js'
import type { Catalog } from './catalog.js'
import { CREATION_PRAGMAS, createTable, inTransaction, SqliteConnection, schemaOf } from './connection.js'
import { isDamage, RowDamage, type SqliteDriver, type SqliteStatement, withStatementCache } from './driver.js'
import type { PageStores, SqliteHost } from './host.js'
import { decodeRow, ID, type RawRow, SLOTS, TABLE } from './rows.js'
import { hasLostNames, salvage } from './salvage.js'

const SNAPSHOTS = 'plaitdb_snapshots'
const CREATE_SNAPSHOTS = `CREATE TABLE main.${SNAPSHOTS} (name TEXT PRIMARY KEY, data BLOB)`

/** The host for a database that the app has opened. It has no access to the files, so all it does is done in SQL. */
export class DriverHost implements SqliteHost {
  readonly owner = new ByteReader(systemRuntime.randomBytes(4)).uint(4)
  readonly isAlone = true
  readonly cache: Cache = {
    get: async (key) => {
      const [row] = await this.#onSnapshots(`SELECT data FROM ${SNAPSHOTS} WHERE name = ?`, (get) => get.all(key))
      return row ? plainBytes((row as { data: Uint8Array }).data) : undefined
    },
    set: async (key, value) =>
      void (await this.#onSnapshots(`INSERT OR REPLACE INTO ${SNAPSHOTS} VALUES (?, ?)`, (set) => set.run(key, value))),
    del: async (key) =>
      void (await this.#onSnapshots(`DELETE FROM ${SNAPSHOTS} WHERE name = ?`, (del) => del.run(key))),
  }
  readonly pages: PageStores = {
    open: (log) => {
      const users = this.#pageUsers
      users.set(log, (users.get(log) ?? 0) + 1)
      const database = {
        get isAlone() {
          return users.get(log) === 1
        },
        use: <T>(isWriting: boolean, work: (driver: SqliteDriver) => T) => this.#onPages(isWriting, work),
        close: () => void users.set(log, (users.get(log) as number) - 1),
      }
      return new SqlitePages(database, log)
    },
    drop: (log) => void this.#onPages(false, (driver) => dropPages(driver, log)),
  }
  readonly #pageUsers = new Map<string, number>()
  #hasPages = false
  readonly #driver: SqliteDriver
  #connection: SqliteConnection | undefined
  #listener: (() => void) | undefined
  #isClosed = false

  constructor(driver: SqliteDriver) {
    this.#driver = withStatementCache(driver)
  }

  async use<T>(work: (connection: SqliteConnection) => T): Promise<T> {
    try {
      return work(this.#connect())
    } catch (error) {
      if (!isDamage(error)) throw toPlaitError(error, 'STORAGE_FAILED', 'SQLite failed')
    }
    try {
      const hasLostStores = this.#salvage()
      this.#listener?.()
      if (hasLostStores) throw new PlaitError('DAMAGED', 'The database was damaged, and has lost whole stores')
      return work(this.#connect())
    } catch (cause) {
      if (cause instanceof PlaitError) throw cause
      throw new PlaitError('DAMAGED', `The database is damaged, and cannot be salvaged: ${messageOf(cause)}`, { cause })
    }
  }

  tryNow<T>(work: (connection: SqliteConnection) => T): T | undefined {
    try {
      return work(this.#connect())
    } catch {
      return undefined
    }
  }

  writeDurably<T>(work: (catalog: Catalog) => T): Promise<T> {
    return this.use((connection) => connection.transactDurably(work))
  }

  isRunning(owner: number): boolean {
    return owner === this.owner
  }

  onChange(listener: () => void): void {
    this.#listener = listener
  }

  async close(): Promise<void> {
    this.#isClosed = true
    this.#driver.close()
  }

  #connect(): SqliteConnection {
    if (this.#isClosed) throw new PlaitError('CLOSED', 'The storage is closed')
    if (this.#connection) return this.#connection
    const driver = this.#driver
    if (schemaOf(driver) === undefined) {
      driver.exec(CREATION_PRAGMAS)
      inTransaction(driver, () => {
        if (schemaOf(driver) !== undefined) return
        // This fails if the other table is there, so a table that damage has renamed is not taken for a new database.
        driver.exec(CREATE_SNAPSHOTS)
        createTable(driver)
      })
    }
    this.#connection = new SqliteConnection(driver)
    return this.#connection
  }

  /** The table is made by the first write. A damaged one is set aside, and its pages are then found to be missing. */
  #onPages<T>(isWriting: boolean, work: (driver: SqliteDriver) => T): T | undefined {
    if (this.#isClosed) throw new PlaitError('CLOSED', 'The storage is closed')
    const driver = this.#driver
    try {
      this.#hasPages ||= driver.prepare('SELECT 1 FROM main.sqlite_master WHERE name = ?').all(PAGE_TABLE).length > 0
      if (!this.#hasPages && isWriting) driver.exec(CREATE_PAGE_TABLE)
      return this.#hasPages || isWriting ? work(driver) : undefined
    } catch (error) {
      if (this.#hasPages && isDamage(error)) {
        this.#hasPages = false
        setAside(driver, PAGE_TABLE)
      }
      throw error
    }
  }

  /** Damage here is no reason for a salvage, so this keeps its errors from `use`, and starts an empty table. */
  #onSnapshots<T>(sql: string, work: (statement: SqliteStatement) => T): Promise<T> {
    return this.use(({ driver }) => {
      try {
        try {
          return work(driver.prepare(sql))
        } catch (error) {
          if (!isDamage(error)) throw error
        }
        inTransaction(driver, () => {
          setAside(driver, SNAPSHOTS)
          driver.exec(CREATE_SNAPSHOTS)
        })
        return work(driver.prepare(sql))
      } catch (error) {
        throw toPlaitError(
          error,
          isDamage(error) ? 'DAMAGED' : 'STORAGE_FAILED',
          `SQLite failed on ${describe(SNAPSHOTS)}`,
        )
      }
    })
  }

  /** Tells whether stores are gone without a trace. */
  #salvage(): boolean {
    const driver = this.#driver
    this.#connection = undefined
    return inTransaction(driver, () => {
      const old = setAside(driver, TABLE)
      const catalog = createTable(driver)
      for (const _ of salvage(reachableRows(driver, old), catalog));
      return hasLostNames(catalog)
    })
  }
}

/** A damaged table stays under another name. Dropping it would follow its pointers, and could free sound pages. */
function setAside(driver: SqliteDriver, table: string): string {
  const name = `${table}_damaged_${Math.floor(systemRuntime.now())}`
  driver.exec(`ALTER TABLE ${table} RENAME TO ${name}`)
  return name
}

/** Throws if there are none, as when the table's root page is damaged. An empty table would pass for a new database. */
function* reachableRows(driver: SqliteDriver, table: string): Generator<RawRow> {
  let hasIntactRow = false
  for (const order of ['ASC', 'DESC'] as const) {
    for (const row of rowsIn(driver, table, order)) {
      hasIntactRow ||= decodeRow(row) !== undefined
      yield row
    }
  }
  if (!hasIntactRow) throw new RowDamage('no row can be reached')
}

/** The rows from one end of a table up to the first page that SQLite refuses. From both ends, that is all but one page. */
function* rowsIn(driver: SqliteDriver, table: string, order: 'ASC' | 'DESC'): Generator<RawRow> {
  const columns = `rowid >> 32 AS space, rowid & ${SLOTS - 1} AS slot, data`
  const beyond = `rowid ${order === 'ASC' ? '>' : '<'} ${ID}`
  try {
    const next = driver.prepare(`SELECT ${columns} FROM ${table} WHERE ${beyond} ORDER BY rowid ${order} LIMIT 1`)
    for (let last = { space: order === 'ASC' ? -1 : 2 ** 31 - 1, slot: 0 }; ; ) {
      const [row] = next.all(last.space, last.slot) as RawRow[]
      if (!row || Math.sign(row.space - last.space || row.slot - last.slot) !== (order === 'ASC' ? 1 : -1)) return
      yield row
      last = row
    }
  } catch (error) {
    if (!isDamage(error)) throw error
  }
}
