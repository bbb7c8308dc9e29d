import { ignore } from '../../base/async/waiting.js'
import { checkMethods } from '../../base/options/arguments.js'
import type { Storage } from '../storage.js'
import type { SqliteDriver } from './driver.js'
import { DriverHost } from './driver-host.js'
import { SqliteStorage } from './storage.js'

export type { SqliteDriver, SqliteStatement, SqliteValue } from './driver.js'

/** A storage in a SQLite database that the app has opened. Closing the storage closes the database. */
export function sqliteStorage(driver: SqliteDriver): Storage {
  const storage = new SqliteStorage(new DriverHost(checkMethods('driver', driver, ['exec', 'prepare', 'close'])))
  // Whatever makes this fail also fails the first call that the app makes.
  storage.start().catch(ignore)
  return storage
}
