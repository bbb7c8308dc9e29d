// The problem: local writes, packs from peers and other processes on the same storage all extend one log. Each entry
// must be validated against the log as it is when the entry is stored, and a write that fails must leave no trace.
//
// Four classes divide the work:
// - `Log` queues the work as jobs (jobs.ts), hands those that wait together to one commit, and tells the observers.
// - `LogWriter` runs a commit: it has each job add its entries to a `Batch`, and stores the result.
// - `Batch` holds the entries of one attempt at a commit. It creates the local ones, validates all, and signs.
// - `LogStore` talks to `Storage`, checks what it reads, and holds the current `LogState` and the latest records.
//
// Invariants:
// 1. One commit or task (such as a catch-up or a scrub) runs at a time, in the order of the queue.
// 2. The state changes, and observers hear of entries, only after storage has committed them.
// 3. `Storage.append` is a compare-and-set on the end of the log. If another process got there first, `LogWriter`
//    catches up and starts over with a new `Batch`. So a write's `compose` may run more than once.
// 4. A job that is refused before it has added an entry fails alone. The others are stored together or not at all.
//
// Example: two puts in one tick call `append` twice, which queues two `WriteJob`s. `LogWriter.commit` gets both, and
// each composes its entry in the batch. `Batch.toRecords` makes one record of the two, with one signature.
// `LogStore.append` stores it, the state advances, observers get `onAppend`, and both promises resolve.
import type { Permissions } from '../access/permissions.js'
import { BatchQueue } from '../base/async/batch-queue.js'
import { ignore } from '../base/async/waiting.js'
import { yielder } from '../base/async/yielding.js'
import { describe, hasCode, PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import { onDemand } from '../base/on-demand.js'
import type { Runtime } from '../base/runtime.js'
import { ownBuffer } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import type { Storage } from '../storage/storage.js'
import type { AppendedRecord } from './batch.js'
import { type EntryMeta, indexedPartOf } from './entry-index.js'
import type { Entry } from './format/entry.js'
import type { Manifest } from './format/manifest.js'
import { type QueuedJob, WriteJob, type WriteRequest } from './jobs.js'
import { LogStore, type Page, type ReadOptions } from './log-store.js'
import { type LogObserver, LogWriter } from './log-writer.js'
import type { Findings } from './recovery/damage.js'
import type { LogState } from './state.js'
import { LogClock } from './time/log-clock.js'

export const loadReattach = onDemand('repairs', () => import('./recovery/reattach.js'))

export interface LogContext {
  storage: Storage
  runtime: Runtime
  fsync: boolean
  /** Awaited before each local write. It refuses the write by rejecting. */
  beforeWrite?(): Promise<void> | undefined
  /** Set if this device writes entries. The `LogClock` is then saved, so that it runs on across a restart. */
  savesClock?: boolean
}

/** One replica of a signed log. Nothing is visible here before storage has committed it. */
export class Log {
  readonly manifest: Manifest
  /** Rises whenever observers are told to reset, so that a reader can tell that its results are out of date. */
  epoch = 0
  /** The latest `damage`, even if it is over. It can begin and end during the open, before anyone observes the log. */
  lastDamage: PlaitError | undefined
  readonly storage: Storage
  readonly #beforeWrite: LogContext['beforeWrite']
  readonly #logStore: LogStore
  readonly #logWriter: LogWriter
  readonly #clock: LogClock
  readonly #observers = new Set<LogObserver>()
  readonly #queue = new BatchQueue<QueuedJob<unknown>>(() => this.#commitNext())
  readonly #queuedOnce = new Map<string, Promise<void>>()
  readonly #pace = yielder()
  /** The lost entries that the log waits for, as short hashes: of some, only the index row was left. */
  #missing: ReadonlySet<string> = new Set()
  #unwatch: (() => void) | undefined
  #closed = false

  private constructor(context: LogContext, manifest: Manifest) {
    this.manifest = manifest
    this.storage = context.storage
    this.#beforeWrite = context.beforeWrite
    this.#clock = new LogClock(context.runtime)
    this.#logStore = new LogStore(context.storage, manifest)
    this.#logWriter = new LogWriter(this.#logStore, this.#clock, context, {
      onAppend: (appended) => this.#onAppend(appended),
      reset: (damage) => this.#reset(damage),
      onAccessChange: (accessEffects) => this.#tell((observer) => observer.onAccessChange?.(accessEffects)),
      dropped: (reason) => this.#tell((observer) => observer.dropped?.(reason)),
    })
  }

  /** Opens a log whose manifest is in storage. */
  static async open(context: LogContext, manifest: Manifest): Promise<Log> {
    const log = new Log(context, manifest)
    log.#unwatch = context.storage.watch?.(manifest.cid, (signal) => {
      if (signal) log.#tell((observer) => observer.signalled?.(signal))
      else log.catchUp().catch(ignore)
    })
    try {
      // Storage may repair itself after a failed read, and then the second try finds what is left.
      await log.catchUp().catch((error: unknown) => (hasCode(error, 'DAMAGED') ? log.catchUp() : Promise.reject(error)))
      if (context.savesClock) await log.#clock.keepIn(context.storage, manifest.cid, (task) => log.#queue.alone(task))
      await log.#queue.draining
    } catch (error) {
      await log.close()
      throw error
    }
    return log
  }

  get state(): LogState {
    return this.#logStore.state
  }

  /** The end of the log. Coalescing will not merge records across this position, so a reader can resume there. */
  boundary(): number {
    return this.#logStore.boundary()
  }

  get permissions(): Permissions {
    return this.state.permissions
  }

  get damage(): PlaitError | undefined {
    return this.#logWriter.damage
  }

  /** From now on observers are also reset when a stored void entry comes to lie beneath one that counts. */
  watchReachableVoid(): void {
    this.#logWriter.watchesReachableVoid = true
  }

  /** Loads what other processes have appended to the storage. */
  catchUp(): Promise<void> {
    return this.#once('catch up', () => this.#logWriter.catchUp())
  }

  /** Scrubs the log: quarantines the records that are damaged, and those that an audit names in `findings`. */
  scrubAll(findings: Findings): Promise<void> {
    return this.#once('scrub', () => this.#logWriter.quarantineDamage(true, findings))
  }

  /** Runs a task that changes stored records, and so needs the log to itself. With `signs`, it writes entries too. */
  alone<T>(task: (writer: LogWriter) => Promise<T>, signs?: boolean): Promise<T> {
    const run = async (): Promise<T> => {
      if (signs) await this.#beforeWrite?.()
      return task(this.#logWriter)
    }
    return this.#reading(() => this.#queue.alone(run))
  }

  observe(observer: LogObserver): () => void {
    this.#observers.add(observer)
    return () => this.#observers.delete(observer)
  }

  /** Writes entries in one commit, and resolves to what `compose` gave and the position after them. */
  append<T>(request: WriteRequest<T>): Promise<{ result: T; end: number }> {
    return this.enqueue(new WriteJob(request, this.#beforeWrite))
  }

  enqueue<T>(job: QueuedJob<T>): Promise<T> {
    if (this.#closed) return Promise.reject(this.#closedError())
    this.#queue.push(job as QueuedJob<unknown>)
    return job.done
  }

  /** Passes a signal to the other processes that share the storage. This process may receive it too. */
  signal(bytes: Uint8Array): void {
    this.storage.signal?.(this.manifest.cid, ownBuffer(bytes))
  }

  locate(hashes: readonly Hash[]): Promise<(EntryMeta | undefined)[]> {
    return this.#reading(() => this.#logStore.locate(hashes))
  }

  recent(from: number): Page | undefined {
    return this.#logStore.recent(from)
  }

  read(from: number, options?: ReadOptions): Promise<Page> {
    return this.#reading(() => this.#logStore.read(from, options))
  }

  readBack(end: number, maxBytes?: number): Promise<Page> {
    return this.#reading(() => this.#logStore.readBack(end, maxBytes))
  }

  /** Finishes the work that was accepted, and refuses any more. */
  async close(): Promise<void> {
    this.#closed = true
    await this.#queue.draining
    // Stop watching only after the last write, since storage guards a watched log against a drop.
    this.#unwatch?.()
    this.#observers.clear()
  }

  #closedError(): PlaitError {
    return new PlaitError('CLOSED', `${describe(this.manifest.name)} is closed. Open it again first`)
  }

  /** Runs a read. If it meets damage it rejects, but only after a scrub has made the log usable again. */
  async #reading<T>(read: () => Promise<T>): Promise<T> {
    if (this.#closed) throw this.#closedError()
    const { epoch } = this
    try {
      return await read()
    } catch (error) {
      if (hasCode(error, 'DAMAGED')) {
        await this.#once('quarantine', async () =>
          epoch === this.epoch ? this.#logWriter.quarantineDamage(false) : undefined,
        )
      }
      throw error
    }
  }

  #tell(call: (observer: LogObserver) => void): void {
    for (const observer of [...this.#observers]) call(observer)
  }

  #onAppend(appended: readonly AppendedRecord[]): void {
    this.#clock.onAppend(appended, this.state)
    const isBack = ({ hash }: Entry): boolean => this.#missing.has(indexedPartOf(hash))
    if (this.#missing.size > 0 && appended.some(({ record }) => record.entries.some(isBack))) this.#reattachStranded()
    this.#tell((observer) => observer.onAppend?.(appended))
  }

  #reset(damage: PlaitError | undefined): void {
    this.epoch++
    this.lastDamage = damage ?? this.lastDamage
    this.#clock.reset(this.state)
    this.#missing = new Set(this.state.damageState.missing.map(indexedPartOf))
    if (this.state.isDamaged) this.#reattachStranded()
    this.#tell((observer) => observer.reset?.(damage))
  }

  /** If this fails the log stays damaged, which `damage` reports, and the next open tries again. */
  #reattachStranded(): void {
    const reattach = async (): Promise<void> => {
      if (this.state.isDamaged) await (await loadReattach()).reattachStranded(this.#logWriter)
    }
    this.#reading(() => this.#once('reattach', reattach)).catch(ignore)
  }

  /** Queues a task that needs the log to itself, unless one of that name is still waiting its turn. */
  async #once(name: string, task: () => Promise<void>): Promise<void> {
    if (this.#closed) throw this.#closedError()
    const start = (): Promise<void> => {
      this.#queuedOnce.delete(name)
      return task()
    }
    if (!this.#queuedOnce.has(name)) this.#queuedOnce.set(name, this.#queue.alone(start))
    return this.#queuedOnce.get(name)
  }

  /** Commits the jobs at the front of the queue, up to a weight that keeps the event loop responsive. */
  async #commitNext(): Promise<void> {
    const queue = this.#queue
    const most = queue.nextJob?.isLocal ? LOCAL.commitWeight : LOCAL.receivedWeight
    const jobs: QueuedJob<unknown>[] = []
    let weight = 0
    while (weight < most && queue.nextJob) {
      weight += queue.nextJob.weight
      jobs.push(queue.take() as QueuedJob<unknown>)
    }
    const committing = this.#logWriter.commit(jobs).then(({ taken, failures }) => {
      queue.putBack(jobs.splice(taken).length)
      for (const job of jobs) job.settle(failures)
    })
    // The next pack is decoded while storage writes this one, and each step has a turn of the event loop to itself.
    await this.#pace(weight)?.then(() => queue.nextJob?.prepare?.().catch(ignore))
    await committing
    if (!queue.isEmpty) await this.#pace(weight)
  }
}
