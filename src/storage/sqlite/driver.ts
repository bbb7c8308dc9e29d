import { messageOf, PlaitError } from '../../base/errors.js'

/** What PlaitDB binds to the `?` parameters of a statement. */
export type SqliteValue = number | string | Uint8Array

/** A prepared statement. Both methods are synchronous, and throw SQLite's errors with SQLite's messages. */
export interface SqliteStatement {
  run(...values: SqliteValue[]): unknown
  /** Each row as an object by column name, with integers as numbers and blobs as `Uint8Array`s. */
  all(...values: SqliteValue[]): unknown[]
  /** If a driver has this, it is called before the database is closed. */
  finalize?(): unknown
}

/** An open SQLite database. Those of `node:sqlite`, `bun:sqlite` and `better-sqlite3` fit as they are. */
export interface SqliteDriver {
  /** Runs one or more statements to their end. */
  exec(sql: string): unknown
  prepare(sql: string): SqliteStatement
  close(): unknown
}

/**
 * The `run` of `node:sqlite` returns the last rowid, and newer versions throw if that is too large for a number, as some
 * of PlaitDB's are. Its `all` runs any statement too.
 */
function ignoringRowid(statement: SqliteStatement): SqliteStatement {
  if (!('setReadBigInts' in statement)) return statement
  const all = statement.all.bind(statement)
  return { run: all, all }
}

/**
 * @internal Prepares each statement once, and finalizes all before closing. Some drivers would leave that to the garbage
 * collector, and until then SQLite keeps the files open and locked.
 */
export function withStatementCache(driver: SqliteDriver): SqliteDriver {
  const statements = new Map<string, SqliteStatement>()
  return {
    exec: (sql) => driver.exec(sql),
    prepare(sql) {
      if (!statements.has(sql)) statements.set(sql, ignoringRowid(driver.prepare(sql)))
      return statements.get(sql) as SqliteStatement
    },
    close() {
      for (const statement of statements.values()) {
        try {
          statement.finalize?.()
        } catch {
          // SQLite repeats the error of the statement's last run, and has finalized it all the same.
        }
      }
      driver.close()
    },
  }
}

/** @internal A row that must be there is missing, or is not what was written. */
export class RowDamage extends Error {}

/**
 * Drivers have their own error codes, but all pass on SQLite's messages. Most of these come from a damaged header or
 * schema: the statements are fixed, so on a sound database none can name a missing table or be refused as read-only.
 */
const DAMAGE =
  /malformed|not a database|corrupt|unsupported file format|no such (table|column)|has no column|readonly|text encoding/i

/** `ATTACH` says only that it cannot open a database. Some drivers also give the text of the code, which says why. */
const codeTextOf = (error: unknown): string => (error as { errstr?: string } | undefined)?.errstr ?? ''

/** @internal Whether an error of a transaction means that the database must be salvaged. */
export const isDamage = (error: unknown): boolean =>
  error instanceof RowDamage ||
  (!(error instanceof PlaitError) && DAMAGE.test(`${messageOf(error)} ${codeTextOf(error)}`))

/** @internal */
export const isBusy = (error: unknown): boolean => /database is locked/.test(messageOf(error))

/** @internal The value of a query that gives one. */
export const scalarOf = (statement: SqliteStatement): unknown => Object.values(statement.all()[0] ?? {})[0]
