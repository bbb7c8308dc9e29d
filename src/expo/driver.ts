import { openDatabaseSync } from 'expo-sqlite'
import type { SqliteDriver, SqliteValue } from '../storage/sqlite/driver.js'

/** @internal Opens a file in expo-sqlite's directory. */
export function openExpoSqlite(file: string): SqliteDriver {
  // By default, all who open a file share one connection, and so would take part in each other's transactions.
  const database = openDatabaseSync(file, { useNewConnection: true })
  return {
    exec: (sql) => database.execSync(sql),
    prepare(sql) {
      const statement = database.prepareSync(sql)
      // `executeSync` stops at the first row. Until the rest is read, the statement holds its lock on the database.
      const all = (...values: SqliteValue[]): unknown[] => statement.executeSync(values).getAllSync()
      return { run: all, all, finalize: () => statement.finalizeSync() }
    },
    close: () => database.closeSync(),
  }
}
