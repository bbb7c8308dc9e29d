// The problem: several processes may use one database, any of them may be killed at any moment, and the file may be
// damaged or the disk full.
//
// - `SqliteStorage`, here, groups the writes that wait into transactions, and tells watchers of others' changes.
// - Its `SqliteHost` gives it turns on a `SqliteConnection`, and salvages the database if that meets damage.
// - `Catalog` finds a `StoredLog` by its name. Both keep everything in checksummed `Rows`.
//
// Work that is too large for one transaction, which is a drop or a rollback, first hides its rows in a small one, and
// notes the log as `unfinished`. Any process can then finish it: see unfinished.ts.

import { BatchQueue } from '../../base/async/batch-queue.js'
import { ignore } from '../../base/async/waiting.js'
import { nextTurn } from '../../base/async/yielding.js'
import { PlaitError, toPlaitError } from '../../base/errors.js'
import { systemRuntime } from '../../base/runtime.js'
import { SQLITE } from '../limits.js'
import type { PageStore } from '../pages/page-store.js'
import {
  type BlockStore,
  type Cache,
  type Commit,
  isRemovalNote,
  type LogSummary,
  type RecordRange,
  type Replaced,
  type Storage,
  type StoredRecord,
  type Watcher,
} from '../storage.js'
import { Watchers } from '../watchers.js'
import type { Catalog } from './catalog.js'
import type { SqliteConnection } from './connection.js'
import type { SqliteHost } from './host.js'
import { endOfSignals, putSignal, signalsFrom } from './signals.js'
import type { StoredLog } from './stored-log.js'
import { finish, reclaim } from './unfinished.js'

/** The result of a write to a log that is within another process's `withRollback`. */
const HELD = Symbol()
/** The result of an append to a log that another process has claimed. */
const CLAIMED = Symbol()
/** The result of an append within a `withRollback` that a salvage has rolled back. */
const UNDONE = Symbol()

/** Its code is not `DAMAGED`, which would make a log scrub itself and try again. */
const undone = (): PlaitError =>
  new PlaitError('STORAGE_FAILED', 'The storage was damaged and salvaged meanwhile, which has undone the work')

interface WriteJob {
  log: string
  /** Unset for a drop. */
  bytes: number | undefined
  fsync: boolean
  work(catalog: Catalog): unknown
  resolve(result: unknown): void
  reject(error: unknown): void
}

/** What this storage knows of a log that is being watched. */
interface Watched {
  watchers: number
  /** Of the log that the watchers have read. If another process drops that, they must not take a new one for it. */
  serial?: number
  /** How the log stood when the watchers were last told. */
  outline?: string
}

/** All the logs of one SQLite database. */
export class SqliteStorage implements Storage {
  readonly cache: Cache
  readonly fileBlockStore: BlockStore | undefined
  readonly copiesInput = true
  readonly #host: SqliteHost
  readonly #writes = new BatchQueue<WriteJob>(() => this.#writeBatch())
  readonly #watchers = new Watchers()
  readonly #watched = new Map<string, Watched>()
  /** The logs for which a `withRollback` is running here. */
  readonly #tentative = new Set<string>()
  #revision: object | undefined
  #nextSignal = 0
  #lastYield = 0
  #closing: Promise<void> | undefined

  constructor(host: SqliteHost, blocks?: BlockStore) {
    this.fileBlockStore = blocks
    this.cache = host.cache
    this.#host = host
    host.onChange(() => void this.#lookForChanges().catch(ignore))
  }

  get isAlone(): boolean {
    return this.#host.isAlone
  }

  /** Finishes what processes that have ended left unfinished. A failure here only leaves rows that nobody sees. */
  async start(): Promise<void> {
    this.#nextSignal = await this.#read(({ rows }) => endOfSignals(rows))
    for (const id of await this.#read(({ root }) => root.unfinished)) await this.#finish(id).catch(ignore)
  }

  async create(log: string, manifest: Uint8Array): Promise<void> {
    const bytes = isRemovalNote(log) ? undefined : manifest.length
    await this.#write(log, bytes, false, (catalog) => catalog.forWriting(log).setManifest(manifest))
    this.#tellOthers(log)
  }

  manifest(log: string): Promise<Uint8Array | undefined> {
    return this.#read((catalog) => this.#manifestOf(catalog.get(log)))
  }

  list(): Promise<string[]> {
    return this.#read((catalog) => {
      const hidden = catalog.root.unfinished.map((id) => catalog.byId(id)).filter((log) => !this.#manifestOf(log))
      return catalog.list().filter((name) => !hidden.some((log) => log?.label.name === name))
    })
  }

  summary(log: string): Promise<LogSummary> {
    this.#host.claims?.caughtUp(log)
    return this.#readLog(log, { end: 0, state: undefined }, (stored) => {
      const extent = this.#isHeld(stored) ? stored.committed : stored.head
      const summary = { end: extent.end, state: stored.stateAt(extent) }
      return stored.head.needsScrub ? { ...summary, salvaged: { newest: extent.newest } } : summary
    })
  }

  append(log: string, commit: Commit): Promise<boolean> {
    return this.#commit(log, commit)
  }

  replace(log: string, commit: Commit, replaced: Replaced): Promise<boolean> {
    return this.#commit(log, commit, replaced)
  }

  async reclaim(isErasure?: boolean): Promise<boolean> {
    const run = (): Promise<boolean> => reclaim(this.#host, () => this.#yieldIfDue())
    return (await run()) && (!isErasure || (await this.#host.blankGaps?.().then(run)) !== false)
  }

  async #commit(log: string, commit: Commit, replaced?: Replaced): Promise<boolean> {
    let bytes = commit.index.length * SQLITE.indexPairBytes + (commit.state?.length ?? 0)
    for (const record of commit.records) bytes += record.bytes.length
    // Pruning makes room, so like a drop it may use the reserve of a full disk.
    const serial = await this.#write(log, replaced ? undefined : bytes, commit.fsync, (catalog) => {
      const known = catalog.get(log)
      const { claims } = this.#host
      if (this.#tentative.has(log) && !this.#ownsUndo(known)) return UNDONE
      // A rollback could not bring the records back.
      if (this.#wasDropped(log, known) || (replaced && known?.head.undo)) return undefined
      if ((known?.head.end ?? 0) !== commit.after) return void claims?.lost(log)
      if (claims?.mustWait(log)) return CLAIMED
      claims?.release(log)
      const stored = catalog.forWriting(log)
      if (replaced) stored.replace(replaced)
      stored.append(commit)
      return stored.label.serial
    })
    if (serial === UNDONE) throw undone()
    if (serial === undefined) return false
    const watched = this.#watched.get(log)
    if (watched) watched.serial = serial
    this.#tellOthers(log)
    return true
  }

  /** Anyone else who has the log open may have read it up to the middle of the merged record. */
  merge(log: string, after: number, record: StoredRecord): boolean {
    if ((this.#watched.get(log)?.watchers ?? 0) > 1) return false
    const merge = (connection: SqliteConnection): boolean | undefined =>
      this.#host.isAlone && connection.transact('write', (catalog) => catalog.get(log)?.merge(after, record))
    return this.#host.tryNow(merge, { bytes: record.bytes.length }) ?? false
  }

  async withRollback<T>(log: string, work: () => Promise<T>): Promise<T> {
    try {
      await this.#write(log, 0, true, (catalog) => {
        const stored = catalog.forWriting(log)
        stored.beginUndo(this.#host.owner)
        catalog.setUnfinished(stored.id, true)
      })
      this.#tentative.add(log)
      const result = await work()
      const isKept = await this.#write(log, undefined, true, (catalog) => {
        if (!this.#ownsUndo(catalog.get(log))) return false
        const stored = catalog.forWriting(log)
        stored.endUndo()
        catalog.setUnfinished(stored.id, false)
        return true
      })
      if (!isKept) throw undone()
      return result
    } catch (error) {
      // If this fails too, the next open does it.
      await this.#rollBack(log).catch(ignore)
      throw error
    } finally {
      this.#tentative.delete(log)
    }
  }

  read(log: string, range: RecordRange): Promise<StoredRecord[]> {
    return this.#readLog(log, [], (stored) =>
      stored.read(this.#isHeld(stored) ? { ...range, upTo: Math.min(range.upTo, stored.committed.end) } : range),
    )
  }

  find(log: string, keys: readonly Uint8Array[]): Promise<(Uint8Array | undefined)[]> {
    return this.#readLog(log, new Array(keys.length).fill(undefined), (stored) => stored.find(keys))
  }

  pagesOf(log: string): PageStore {
    return this.#host.pages.open(log)
  }

  async drop(log: string): Promise<void> {
    try {
      this.#host.pages.drop(log)
    } catch (error) {
      throw toPlaitError(error, 'STORAGE_FAILED', "Cannot remove a database's pages")
    }
    const id = await this.#write(log, undefined, false, (catalog) => {
      const stored = catalog.get(log)
      if (stored) catalog.drop(stored)
      return stored?.id
    })
    if (id === undefined) return
    const watched = this.#watched.get(log)
    if (watched) watched.serial = undefined
    this.#watchers.tell(log)
    await this.#finish(id)
  }

  watch(log: string, watcher: Watcher): () => void {
    const watched = this.#watched.get(log) ?? { watchers: 0 }
    const stop = this.#watchers.add(log, watcher)
    let isWatching = true
    watched.watchers++
    this.#watched.set(log, watched)
    return () => {
      stop()
      if (isWatching && --watched.watchers === 0) this.#watched.delete(log)
      isWatching = false
    }
  }

  signal(log: string, bytes: Uint8Array): void {
    this.#tellOthers(log, bytes)
    if (this.#host.isAlone) return
    const signal = { owner: this.#host.owner, log, bytes }
    this.#host
      .use((connection) => connection.transact('write', ({ rows }) => putSignal(rows, signal)), { bytes: bytes.length })
      .catch(ignore)
  }

  close(): Promise<void> {
    this.#closing ??= Promise.resolve(this.#writes.draining).then(() => this.#host.close())
    return this.#closing
  }

  #isHeld(stored: StoredLog | undefined): boolean {
    return stored?.head.undo !== undefined && stored.head.undo.owner !== this.#host.owner
  }

  #ownsUndo(stored: StoredLog | undefined): stored is StoredLog {
    return stored?.head.undo?.owner === this.#host.owner
  }

  #manifestOf(stored: StoredLog | undefined): Uint8Array | undefined {
    return this.#isHeld(stored) && !stored?.head.undo?.hasManifest ? undefined : stored?.label.manifest
  }

  #wasDropped(log: string, stored: StoredLog | undefined): boolean {
    const serial = this.#watched.get(log)?.serial
    return serial !== undefined && serial !== stored?.label.serial
  }

  /** A lone watcher is the writer itself, and needs no telling. */
  #tellOthers(log: string, signal?: Uint8Array): void {
    if ((this.#watched.get(log)?.watchers ?? 0) > 1) this.#watchers.tell(log, signal)
  }

  #read<T>(work: (catalog: Catalog) => T): Promise<T> {
    return this.#host.use((connection) => connection.transact('read', work))
  }

  /** SQLite answers at once, so a loop of awaited calls would never let sockets and timers in. */
  #yieldIfDue(isDue = false): Promise<void> | undefined {
    if (!isDue && systemRuntime.elapsed() - this.#lastYield < SQLITE.yieldAfterMs) return undefined
    return nextTurn().then(() => {
      this.#lastYield = systemRuntime.elapsed()
    })
  }

  async #readLog<T>(log: string, ifAbsent: T, work: (stored: StoredLog) => T): Promise<T> {
    await this.#yieldIfDue()
    return this.#read((catalog) => {
      const stored = catalog.get(log)
      if (this.#wasDropped(log, stored)) throw new PlaitError('CLOSED', 'The store was dropped by another process')
      if (!stored || (this.#isHeld(stored) && !this.#manifestOf(stored) && stored.committed.end === 0)) return ifAbsent
      const watched = this.#watched.get(log)
      if (watched) watched.serial = stored.label.serial
      return work(stored)
    })
  }

  async #write<T>(
    log: string,
    bytes: number | undefined,
    fsync: boolean,
    work: (catalog: Catalog) => T | typeof CLAIMED,
  ): Promise<T> {
    for (;;) {
      const result = await new Promise((resolve, reject) =>
        this.#writes.push({ log, bytes, fsync, work, resolve, reject }),
      )
      if (result !== HELD && result !== CLAIMED) return result as T
      if (result === HELD) {
        const id = await this.#read((catalog) => catalog.get(log)?.id)
        if (id === undefined || (await this.#finish(id))) continue
      }
      await new Promise<void>((resolve) => systemRuntime.setTimer(result === HELD ? SQLITE.pollMs : 1, resolve))
    }
  }

  /** Writes that wait together share a transaction, and so one flush. A drop must not fail with those that need room. */
  async #writeBatch(): Promise<void> {
    const queue = this.#writes
    const yielding = this.#yieldIfDue(queue.nextJob?.fsync)
    if (yielding) await yielding
    const jobs = [queue.take() as WriteJob]
    let { bytes, fsync } = jobs[0]
    for (; bytes !== undefined && bytes < SQLITE.groupBytes && queue.nextJob?.bytes !== undefined; ) {
      bytes += queue.nextJob.bytes + SQLITE.indexPairBytes
      fsync ||= queue.nextJob.fsync
      jobs.push(queue.take() as WriteJob)
    }
    const work = (catalog: Catalog): unknown[] =>
      jobs.map((job) => {
        catalog.renameStandIn(job.log)
        return this.#isHeld(catalog.get(job.log)) ? HELD : job.work(catalog)
      })
    try {
      const results = await (fsync
        ? this.#host.writeDurably(work, { bytes })
        : this.#host.use((connection) => connection.transact('write', work), { bytes }))
      for (const [index, job] of jobs.entries()) job.resolve(results[index])
    } catch (error) {
      for (const job of jobs) job.reject(error)
    }
  }

  async #rollBack(log: string): Promise<void> {
    const abandon = (catalog: Catalog): number | undefined => {
      const stored = catalog.get(log)
      if (!this.#ownsUndo(stored)) return undefined
      stored.abandonUndo()
      return stored.id
    }
    const id = await this.#host.use((connection) => connection.transact('write', abandon))
    if (id !== undefined) await this.#finish(id)
  }

  #finish(id: number): Promise<boolean> {
    return finish(this.#host, id, () => this.#yieldIfDue())
  }

  async #lookForChanges(): Promise<void> {
    const { changed, signals } = await this.#host.use((connection) =>
      connection.transact('read', (catalog) => {
        if (connection.revision === this.#revision) return { changed: [], signals: [] }
        const outlines = Array.from(this.#watched, ([log, watched]) => ({
          log,
          watched,
          now: outlineOf(catalog.get(log)),
        }))
        const end = endOfSignals(catalog.rows)
        const signals = signalsFrom(catalog.rows, end < this.#nextSignal ? 0 : this.#nextSignal)
        this.#nextSignal = end
        this.#revision = connection.revision
        return { changed: outlines.filter(({ watched, now }) => watched.outline !== now), signals }
      }),
    )
    for (const { log, watched, now } of changed) {
      watched.outline = now
      this.#watchers.tell(log)
    }
    for (const { owner, log, bytes } of signals) if (owner !== this.#host.owner) this.#watchers.tell(log, bytes)
  }
}

const outlineOf = (stored: StoredLog | undefined): string =>
  stored ? [stored.label.serial, stored.committed.end, stored.head.needsScrub, !stored.head.undo].join() : ''
