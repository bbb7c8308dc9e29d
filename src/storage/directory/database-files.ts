// A directory's database is `data-N.sqlite`, with SQLite's `-wal` and `-shm` beside it. A new one is built under another
// name, and takes the next number when it is whole. No name is used twice, so a process that still has the old one open
// can never touch the new one's files.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { rename, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { ignore } from '../../base/async/waiting.js'
import { messageOf } from '../../base/errors.js'
import { flushDirectory, flushFile, sizeOnDisk, systemCode } from '../files/files.js'
import type { Catalog } from '../sqlite/catalog.js'
import { CREATION_PRAGMAS, createTable, rollBack } from '../sqlite/connection.js'
import type { SqliteDriver } from '../sqlite/driver.js'
import { openSqlite } from './drivers.js'
import { walBytesFor } from './page-scan.js'

const NAME = /^data-(\d+)\.sqlite(-wal|-shm)?$/
const PARTIAL = 'partial.sqlite'

function numbersIn(directory: string): number[] {
  const numbers = readdirSync(directory).flatMap((name) => NAME.exec(name)?.slice(1, 2) ?? [])
  return [...new Set(numbers.map(Number))].sort((left, right) => right - left)
}

const pathOf = (directory: string, number: number): string => join(directory, `data-${number}.sqlite`)

/** The file itself may be missing. */
export const currentDatabase = (directory: string): string => pathOf(directory, numbersIn(directory)[0] ?? 0)

export const hasDatabase = (directory: string): boolean => numbersIn(directory).length > 0

/**
 * If the write-ahead log shrinks under a running process, SQLite gives only an I/O error, as it can for a full disk.
 * The fifth word of the `-shm` file tells them apart: it is the number of frames that were committed.
 */
export function isWalCutShort(path: string, error: unknown): boolean {
  if (!messageOf(error).includes('I/O error') || !existsSync(`${path}-wal`) || !existsSync(`${path}-shm`)) return false
  const [frames = 0] = new Uint32Array(Uint8Array.from(readFileSync(`${path}-shm`).subarray(16, 20)).buffer)
  return frames > 0 && sizeOnDisk(`${path}-wal`) < walBytesFor(frames)
}

/**
 * Makes the next database. `fill` works in one transaction, on a file that nobody else knows of, so a failure or a kill
 * leaves the directory as it was. Call it within a turn. `beforeNaming` is given the finished file, and may still fail.
 */
export async function buildDatabase<T>(
  directory: string,
  fill: (catalog: Catalog) => Promise<T>,
  beforeNaming?: (path: string) => Promise<void>,
): Promise<T> {
  const partial = join(directory, PARTIAL)
  await removePartial(directory)
  try {
    writeFileSync(partial, '', { mode: 0o600 })
    const driver = openSqlite(partial)
    let result: T
    try {
      driver.exec(`${CREATION_PRAGMAS}; PRAGMA main.journal_mode = MEMORY; PRAGMA main.synchronous = OFF`)
      driver.exec('PRAGMA main.secure_delete = ON; BEGIN')
      try {
        result = await fill(createTable(driver))
        driver.exec('COMMIT')
      } catch (error) {
        rollBack(driver)
        throw error
      }
      driver.exec('PRAGMA main.incremental_vacuum; PRAGMA main.journal_mode = WAL')
    } finally {
      driver.close()
    }
    await flushFile(partial)
    await beforeNaming?.(partial)
    await rename(partial, pathOf(directory, (numbersIn(directory)[0] ?? 0) + 1))
    await flushDirectory(directory)
    return result
  } finally {
    await removePartial(directory).catch(ignore)
  }
}

async function removePartial(directory: string): Promise<void> {
  for (const suffix of ['', '-wal', '-shm']) await rm(join(directory, PARTIAL + suffix), { force: true })
}

/** Removes the databases that the current one has replaced, or keeps them as `damaged-N.sqlite`. */
export async function retireOldDatabases(directory: string, keeps: boolean): Promise<void> {
  for (const number of numbersIn(directory).slice(1)) {
    for (const suffix of ['-shm', '-wal', '']) {
      const path = pathOf(directory, number) + suffix
      const kept = join(directory, `damaged-${number}.sqlite${suffix}`)
      await (keeps && suffix !== '-shm' ? rename(path, kept) : rm(path)).catch((error: unknown) => {
        // On Windows a file stays while another process has it open. The next open tries again.
        if (!['ENOENT', 'EBUSY', 'EPERM'].includes(systemCode(error) as string)) throw error
      })
    }
  }
}

/**
 * Leaves the write-ahead log as it is, whatever connection `action` closes. SQLite moves and deletes that when it finds no
 * other lock on the database, which proves nothing (see processes.ts). A read-only connection cannot, so one closes last.
 */
function keepingWal<T>(path: string, action: () => T): T {
  let last: SqliteDriver | undefined
  try {
    last = openSqlite(path, 'read-only')
    last.exec('PRAGMA schema_version')
  } catch {
    // The file has been replaced, or is beyond use, so nobody is writing to it.
  }
  try {
    return action()
  } finally {
    last?.close()
  }
}

export const closeKeepingWal = (driver: SqliteDriver, path: string): void => void keepingWal(path, () => driver.close())

/** A driver that fails to open a damaged database closes it, which would spread the damage before the salvage. */
export const openKeepingWal = (path: string): SqliteDriver =>
  sizeOnDisk(`${path}-wal`) > 0 ? keepingWal(path, () => openSqlite(path)) : openSqlite(path)
