import { closeSync, openSync } from 'node:fs'
import { realpath } from 'node:fs/promises'
import { join } from 'node:path'
import { ignore } from '../../base/async/waiting.js'
import { yielder } from '../../base/async/yielding.js'
import { messageOf, PlaitError, printable } from '../../base/errors.js'
import { blockFiles } from '../files/block-files.js'
import { fileCache } from '../files/file-cache.js'
import { flushDirectory, makePrivateDirectory, sizeOnDisk, systemCode } from '../files/files.js'
import { SQLITE } from '../limits.js'
import type { Catalog } from '../sqlite/catalog.js'
import { PAGE_BYTES, SqliteConnection } from '../sqlite/connection.js'
import { isDamage, RowDamage, type SqliteDriver } from '../sqlite/driver.js'
import type { Intent, PageStores, SqliteHost } from '../sqlite/host.js'
import { TABLE } from '../sqlite/rows.js'
import { salvage } from '../sqlite/salvage.js'
import { clearSignals } from '../sqlite/signals.js'
import { SqliteStorage } from '../sqlite/storage.js'
import type { Cache, DirectoryOptions } from '../storage.js'
import {
  buildDatabase,
  closeKeepingWal,
  currentDatabase,
  isWalCutShort,
  openKeepingWal,
  retireOldDatabases,
} from './database-files.js'
import { EndsFile } from './ends-file.js'
import { checkLayout, needsMigration, writeLayout } from './layout.js'
import { pageFiles } from './page-files.js'
import { blankGaps } from './page-gaps.js'
import { rowsInFiles } from './page-scan.js'
import { Reserve } from './reserve.js'
import { RegisterClaims } from './sharing/claims.js'
import { type Joining, Processes } from './sharing/processes.js'
import { Turns } from './sharing/turns.js'
import { WalFlusher } from './wal-flusher.js'

/** On macOS only `F_FULLFSYNC` reaches the disk. Node's own flush uses it. In other runtimes, SQLite is left to flush. */
const FLUSHES_IN_SQLITE = process.platform === 'darwin' && Boolean(process.versions.bun || process.versions.deno)

/** Opens the storage of a peer's or a relay's directory. */
export async function openDirectory(directory: string, options: DirectoryOptions = {}): Promise<SqliteStorage> {
  let host: DirectoryHost | undefined
  const logs = join(directory, 'logs')
  try {
    await makePrivateDirectory(logs)
    await checkLayout(logs)
    const joining = { name: directory, shared: options.shared }
    host = new DirectoryHost(await realpath(logs), directory, joining)
    await host.prepare(options.onMigrationProgress)
    const storage = new SqliteStorage(host, blockFiles(join(directory, 'files')))
    await storage.start()
    return storage
  } catch (error) {
    await host?.close().catch(ignore)
    throw explain(error, logs)
  }
}

function explain(error: unknown, directory: string): PlaitError {
  if (error instanceof PlaitError) return error
  const [where, reason] = [printable(directory), printable(messageOf(error))]
  return isDamage(error)
    ? new PlaitError('DAMAGED', `A file in ${where} is damaged: ${reason}`, { cause: error })
    : new PlaitError('STORAGE_FAILED', `Storage in ${where} failed: ${reason}`, { cause: error })
}

/** The host for the `logs/` of a directory. It adds what takes files: sharing, notes of the ends, and reserved room. */
class DirectoryHost implements SqliteHost {
  readonly cache: Cache
  readonly pages: PageStores
  readonly claims: RegisterClaims
  readonly #directory: string
  readonly #processes: Processes
  readonly #turns: Turns
  readonly #ends: EndsFile
  readonly #reserve: Reserve
  readonly #walFlusher = new WalFlusher()
  /** `connection` is unset if the database turned out to be damaged. */
  #open: { path: string; epoch: number; driver: SqliteDriver; connection?: SqliteConnection } | undefined
  /** The write-ahead log whose name is known to be on disk. */
  #listedWal: object | undefined
  #failedSalvage: { error: PlaitError; time: number } | undefined
  #listener: () => void = ignore

  constructor(directory: string, root: string, joining: Joining) {
    this.cache = fileCache(join(root, 'snapshots'))
    this.pages = pageFiles(join(root, 'pages'), () => this.isAlone)
    this.#directory = directory
    this.#reserve = new Reserve(join(directory, 'reserve'))
    this.#ends = new EndsFile(join(directory, 'ends'))
    try {
      this.#processes = new Processes(directory, joining)
    } catch (error) {
      this.#ends.close()
      throw error
    }
    this.claims = new RegisterClaims(this.#processes)
    this.#turns = new Turns(this.#processes, {
      path: () => this.#open?.path ?? currentDatabase(directory),
      connection: () => this.#open?.connection,
      disconnect: () => this.#disconnect(),
    })
  }

  get owner(): number {
    return this.#processes.owner
  }

  get isAlone(): boolean {
    return this.#processes.isAlone
  }

  /** A directory that has no database gets one as a damaged one does: by a salvage, which then finds nothing. */
  async prepare(onProgress: DirectoryOptions['onMigrationProgress']): Promise<void> {
    const directory = this.#directory
    await this.#turns.take()
    try {
      this.#processes.newEpoch()
      if (needsMigration(directory)) {
        const { migrate } = await import('../level/migrate.js')
        await migrate(directory, this.cache, onProgress)
      }
      if (!(await checkLayout(directory))) await writeLayout(directory)
      await retireOldDatabases(directory, true)
    } finally {
      this.#turns.end()
    }
    // Each log is compared with its note when it is first read. But commits that SQLite has dropped from a write-ahead
    // log can be salvaged only until the next write, so if a killed process has left one, all are compared now.
    const hasWal = this.isAlone && sizeOnDisk(`${currentDatabase(directory)}-wal`) > 0
    await this.use((connection) =>
      connection.transact('read', (catalog) => {
        if (this.#ends.lastSerial() < catalog.root.lastSerial) catalog.renewNotes()
        if (hasWal) catalog.checkEnds()
      }),
    )
  }

  async use<T>(work: (connection: SqliteConnection) => T, intent: Intent = {}): Promise<T> {
    if (!this.#turns.tryTake()) await this.#turns.take()
    try {
      try {
        return this.#runMakingRoom(work, intent)
      } catch (error) {
        if (!isDamage(error)) throw error
        await this.#salvage(error)
      }
      return this.#runMakingRoom(work, intent)
    } catch (error) {
      throw explain(error, this.#directory)
    } finally {
      this.#turns.end()
    }
  }

  tryNow<T>(work: (connection: SqliteConnection) => T, intent: Intent = {}): T | undefined {
    if (!this.#turns.tryTake()) return undefined
    try {
      return this.#run(work, intent)
    } catch {
      return undefined
    } finally {
      this.#turns.end()
    }
  }

  /** SQLite's own flush would stall the event loop. Flushing its write-ahead log from the thread pool is as good. */
  async writeDurably<T>(work: (catalog: Catalog) => T, intent: Intent): Promise<T> {
    if (FLUSHES_IN_SQLITE) return this.use((connection) => connection.transactDurably(work), intent)
    const [result, open] = await this.use((connection) => [connection.transact('write', work), this.#open], intent)
    try {
      await this.#walFlusher.flush(`${open?.path}-wal`)
      if (this.#listedWal !== open) await flushDirectory(this.#directory)
      this.#listedWal = open
    } catch (error) {
      if (systemCode(error) === 'ENOENT') {
        // The write-ahead log was deleted. The next turn moves it into the database, and SQLite flushes that.
        this.#turns.suspectFiles()
        return this.use(() => result)
      }
      // SQLite can still flush when the process is out of descriptors, since it has its own.
      const hasNoDescriptor = systemCode(error) === 'EMFILE' || systemCode(error) === 'ENFILE'
      if (hasNoDescriptor && (await this.use((connection) => connection.checkpoint()))) return result
      // A salvage has taken the commit into a new database meanwhile, and has flushed that.
      if (currentDatabase(this.#directory) !== open?.path) return result
      const problem = `A write is stored in ${printable(this.#directory)}, but may not survive a power cut`
      throw new PlaitError('STORAGE_FAILED', `${problem}: ${printable(messageOf(error))}`, { cause: error })
    }
    return result
  }

  /** A salvage meanwhile does no harm, since it copies only rows. */
  async blankGaps(): Promise<void> {
    const descriptor = openSync(currentDatabase(this.#directory), 'r')
    const file = { descriptor, pageBytes: PAGE_BYTES, table: TABLE }
    try {
      await blankGaps(file, (step) => this.use(({ driver }) => step(driver)))
    } finally {
      closeSync(descriptor)
    }
  }

  emptiedWal(): void {
    this.#reserve.release(SQLITE.reserveBytes)
  }

  isRunning(owner: number): boolean {
    return this.#processes.isRunning(owner)
  }

  onChange(listener: () => void): void {
    this.#listener = listener
    this.#turns.poll(listener)
  }

  async close(): Promise<void> {
    await this.#walFlusher.running
    return this.#turns.close(
      () => {
        if (this.isAlone && this.#open?.connection && !this.#failedSalvage) this.#closeLast()
      },
      () => this.#ends.close(),
    )
  }

  /** SQLite moves the write-ahead log into the database, and deletes it. */
  #closeLast(): void {
    const connection = this.#connect()
    connection.transact('write', ({ rows }) => clearSignals(rows))
    while (connection.shrink());
    this.#reserve.release(SQLITE.reserveBytes)
    const walPath = `${this.#open?.path}-wal`
    this.#open = undefined
    connection.driver.close()
    this.#reserve.restore(walPath)
  }

  /** Drivers do not all tell a full disk from other failures, so any failure gets a second try with all room freed. */
  #runMakingRoom<T>(work: (connection: SqliteConnection) => T, intent: Intent): T {
    try {
      return this.#run(work, intent)
    } catch (error) {
      if (error instanceof PlaitError || isDamage(error)) throw error
      if (isWalCutShort(currentDatabase(this.#directory), error))
        throw new RowDamage('the write-ahead log is cut short')
    }
    this.#reserve.release()
    try {
      const connection = this.#connect()
      try {
        connection.checkpoint()
      } catch {
        // The work may still fit.
      }
      return intent.bytes === undefined ? connection.sparingRoom(() => work(connection)) : this.#run(work, intent)
    } finally {
      this.#reserve.restore(`${this.#open?.path}-wal`)
    }
  }

  #run<T>(work: (connection: SqliteConnection) => T, { bytes }: Intent): T {
    const connection = this.#connect()
    if (bytes === undefined) return work(connection)
    const walPath = `${this.#open?.path}-wal`
    this.#reserve.cover(bytes, walPath)
    const result = work(connection)
    this.#walFlusher.wrote(bytes, walPath)
    return result
  }

  #connect(): SqliteConnection {
    const { epoch } = this.#processes
    if (this.#open?.connection && this.#open.epoch === epoch) return this.#open.connection
    this.#disconnect()
    const path = currentDatabase(this.#directory)
    // SQLite would take an empty file for a new database, and delete its write-ahead log.
    if (sizeOnDisk(path) === 0) throw new RowDamage('the database is missing')
    this.#turns.beforeConnecting(path)
    this.#open = { path, epoch: this.#processes.epoch, driver: openKeepingWal(path) }
    this.#open.connection = new SqliteConnection(this.#open.driver, this.#ends)
    return this.#open.connection
  }

  #disconnect(): void {
    const open = this.#open
    this.#open = undefined
    this.#turns.afterDisconnecting()
    if (open) closeKeepingWal(open.driver, open.path)
  }

  /** Replaces the database by what is intact in it. The old one is kept if it may hold something that was lost. */
  async #salvage(damage: unknown): Promise<void> {
    const directory = this.#directory
    const failed = this.#failedSalvage
    if (failed && performance.now() - failed.time < SQLITE.salvageRetryMs) throw failed.error
    const pace = yielder()
    const fill = async (catalog: Catalog): Promise<boolean> => {
      const steps = salvage(rowsInFiles(currentDatabase(directory)), catalog, this.#ends)
      for (let step = steps.next(); ; step = steps.next()) {
        if (step.done) return step.value
        await pace(step.value + 256)
      }
    }
    const hadFile = sizeOnDisk(currentDatabase(directory)) > 0
    const hasLost = await buildDatabase(directory, fill).catch((cause: unknown) => {
      if (cause instanceof PlaitError || !hadFile) throw cause
      const problem = `${explain(damage, directory).message}. Copying what is intact to a new file failed`
      const error = new PlaitError('DAMAGED', `${problem}: ${printable(messageOf(cause))}`, { cause })
      this.#failedSalvage = { error, time: performance.now() }
      throw error
    })
    this.#failedSalvage = undefined
    this.#disconnect()
    this.#processes.newEpoch()
    await retireOldDatabases(directory, hasLost)
    this.#listener()
  }
}
