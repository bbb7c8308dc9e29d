// Each database's pages are in a SQLite file of their own, apart from the logs. So the file can be deleted at any time, and
// that is also what becomes of one that SQLite finds damaged.
import { closeSync, mkdirSync, openSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { nextTurn } from '../../base/async/yielding.js'
import { cidToHash } from '../../codec/cid.js'
import { systemCode } from '../files/files.js'
import { SQLITE } from '../limits.js'
import { PAGES } from '../pages/limits.js'
import type { PageStore } from '../pages/page-store.js'
import { CREATE_PAGE_TABLE, PAGE_TABLE, SqlitePages } from '../pages/sqlite-pages.js'
import { checkpoint, shrink } from '../sqlite/connection.js'
import { isDamage, type SqliteDriver } from '../sqlite/driver.js'
import type { PageStores } from '../sqlite/host.js'
import { openSqlite } from './drivers.js'
import { blankGaps } from './page-gaps.js'

const PRAGMAS = [
  `page_size = ${PAGES.filePageBytes}`,
  'auto_vacuum = INCREMENTAL',
  'journal_mode = WAL',
  // A power cut may then damage the file, which the checksums of the pages show. A flush would stall the event loop.
  'synchronous = OFF',
  `journal_size_limit = ${SQLITE.walBytes}`,
  `wal_autocheckpoint = ${Math.floor((0.9 * SQLITE.walBytes) / PAGES.filePageBytes)}`,
  `cache_size = -${PAGES.fileCacheBytes / 1024}`,
]

const inodeOf = (path: string): bigint | undefined => statSync(path, { bigint: true, throwIfNoEntry: false })?.ino

function unlessExisting(make: () => void): void {
  try {
    make()
  } catch (error) {
    if (systemCode(error) !== 'EEXIST') throw error
  }
}

/** One file, which is open from its first use for as long as anyone in this process has its pages open. */
class PageFile {
  users = 0
  #erasures = 0
  readonly #folder: string
  readonly #path: string
  #open: { driver: SqliteDriver; inode: bigint | undefined; checkedAt: number } | undefined

  constructor(folder: string, log: string) {
    this.#folder = folder
    this.#path = join(folder, `${log}.db`)
  }

  use<T>(isWriting: boolean, work: (driver: SqliteDriver) => T): T | undefined {
    try {
      const driver = this.#connect(isWriting)
      return driver && work(driver)
    } catch (error) {
      if (isDamage(error)) this.delete()
      throw error
    } finally {
      if (this.users === 0) this.disconnect()
    }
  }

  /** Overwriting freed pages would slow every merge, so it is done only meanwhile, and those that are free by now go first. */
  async erasing(work: () => Promise<void>): Promise<void> {
    let descriptor: number | undefined
    this.#erasures++
    try {
      this.disconnect()
      while (this.use(false, shrink)) await nextTurn()
      await work()
      if (inodeOf(this.#path) === undefined) return
      descriptor = openSync(this.#path, 'r')
      const file = { descriptor, pageBytes: PAGES.filePageBytes, table: PAGE_TABLE }
      await blankGaps(file, (step) => this.use(false, step))
      if (this.use(false, checkpoint) === false) throw new Error('another process is reading the pages')
    } finally {
      this.#erasures--
      // Closing any descriptor of a file drops this process's locks on it, so SQLite's goes first.
      this.disconnect()
      if (descriptor !== undefined) closeSync(descriptor)
    }
  }

  disconnect(): void {
    const open = this.#open
    this.#open = undefined
    open?.driver.close()
  }

  delete(): void {
    try {
      this.disconnect()
    } finally {
      for (const suffix of ['', '-wal', '-shm']) rmSync(this.#path + suffix, { force: true })
    }
  }

  #connect(creates: boolean): SqliteDriver | undefined {
    const open = this.#open
    if (open && performance.now() - open.checkedAt < PAGES.fileCheckMs) return open.driver
    const inode = inodeOf(this.#path)
    if (open && open.inode === inode) return Object.assign(open, { checkedAt: performance.now() }).driver
    // The file was deleted, or replaced by another process.
    this.disconnect()
    if (inode === undefined && !creates) return undefined
    if (inode === undefined) this.#create()
    const driver = openSqlite(this.#path)
    this.#open = { driver, inode: inodeOf(this.#path), checkedAt: performance.now() }
    try {
      driver.exec(`PRAGMA busy_timeout = ${SQLITE.busyMs}`)
      for (const pragma of PRAGMAS) driver.exec(`PRAGMA main.${pragma}`)
      driver.exec(`PRAGMA main.secure_delete = ${this.#erasures > 0 ? 'ON' : 'FAST'}`)
      driver.exec(CREATE_PAGE_TABLE)
    } catch (error) {
      this.disconnect()
      throw error
    }
    return driver
  }

  /** SQLite would let everyone read it. The folder's parent is not made: if that is missing, it has been moved or deleted. */
  #create(): void {
    unlessExisting(() => mkdirSync(this.#folder, { mode: 0o700 }))
    unlessExisting(() => {
      closeSync(openSync(this.#path, 'wx', 0o600))
      // Another process may still have these open with a file that was deleted, and SQLite would share them with it.
      for (const suffix of ['-wal', '-shm']) rmSync(this.#path + suffix, { force: true })
    })
  }
}

/** `isAlone` tells whether no other process has the directory open. Logs are named by CIDs, never by users' text. */
export function pageFiles(folder: string, isAlone: () => boolean): PageStores {
  const files = new Map<string, PageFile>()
  return {
    open(log): PageStore {
      const file = files.get(log) ?? new PageFile(folder, log)
      files.set(log, file)
      file.users++
      const database = {
        get isAlone() {
          return file.users === 1 && isAlone()
        },
        use: file.use.bind(file),
        erasing: file.erasing.bind(file),
        close() {
          if (--file.users > 0) return
          files.delete(log)
          file.disconnect()
        },
      }
      return new SqlitePages(database, log)
    },
    drop(log) {
      if (cidToHash(log)) (files.get(log) ?? new PageFile(folder, log)).delete()
    },
  }
}
