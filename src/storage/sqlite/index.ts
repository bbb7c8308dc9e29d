import { checkMethods } from '../../base/options/arguments.js'
import type { Storage } from '../storage.js'
import type { SqliteDriver } from './driver.js'
import { DriverHost } from './driver-host.js'
import { SqliteStorage } from './storage.js'

export type { SqliteDriver, SqliteStatement, SqliteValue } from './driver.js'

/** A storage in a SQLite database that the app has opened. Closing the storage closes the database. */
export function sqliteStorage(driver: SqliteDriver): Storage {
  return new SqliteStorage(new DriverHost(checkMethods('driver', driver, ['exec', 'prepare', 'close'])))
}
