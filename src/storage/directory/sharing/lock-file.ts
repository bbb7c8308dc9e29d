// Locks that the operating system frees when their process ends. SQLite takes them, since Node has no call for that.
import { truncateSync } from 'node:fs'
import { setTimeout as pause } from 'node:timers/promises'
import { PlaitError, printable } from '../../../base/errors.js'
import { SQLITE } from '../../limits.js'
import { isBusy, isDamage, type SqliteDriver } from '../../sqlite/driver.js'
import { openSqlite } from '../drivers.js'

export type Lock = Pick<SqliteDriver, 'close'>

/** Gives nothing if someone holds the lock. */
export function tryLock(path: string, waitMs = 0, mayRetry = true): Lock | undefined {
  const driver = openSqlite(path, 'lock')
  try {
    driver.exec(`PRAGMA busy_timeout = ${waitMs}; PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE`)
    return driver
  } catch (error) {
    driver.close()
    if (isBusy(error)) return undefined
    if (!isDamage(error) || !mayRetry) throw error
    truncateSync(path)
    return tryLock(path, waitMs, false)
  }
}

/** For short work. Rejects with `LOCKED` if the lock stays taken. */
export async function withLock<T>(path: string, work: () => Promise<T>): Promise<T> {
  for (const start = performance.now(); performance.now() - start < SQLITE.busyMs; ) {
    const lock = tryLock(path)
    if (lock) return work().finally(() => lock.close())
    await pause(Math.random() * SQLITE.pollMs)
  }
  throw new PlaitError('LOCKED', `${printable(path)} is in use by another process`)
}
