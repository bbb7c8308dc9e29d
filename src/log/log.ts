// The problem: local writes, packs from peers and other processes on the same storage all extend one log. Each entry
// must be validated against the log as it is when the entry is stored, and a write that fails must leave no trace.
//
// Four classes divide the work:
// - `Log` queues the work, groups waiting writes and packs into one commit, and tells the observers.
// - `LogWriter` runs a commit: it has a `Batch` filled, works out the effects on access, and stores the result.
// - `Batch` holds the entries of one attempt at a commit. It creates the local ones, validates all, and signs.
// - `LogStore` talks to `Storage`, checks what it reads, and holds the current `LogState` and the latest records.
//
// Invariants:
// 1. One commit or task (such as a catch-up or a scrub) runs at a time, in the order of the queue.
// 2. The state changes, and observers hear of entries, only after storage has committed them.
// 3. `Storage.append` is a compare-and-set on the end of the log. If another process got there first, `LogWriter`
//    catches up and has a new `Batch` filled. So a write's `compose` may run more than once.
// 4. A job that is refused before it has added an entry fails alone. The others are stored together or not at all.
//
// Example: two puts in one tick call `append` twice. `#drain` takes both jobs, and `#commit` passes `LogWriter.commit`
// a function that runs each job's `compose` on the batch. `Batch.seal` makes one record of the two entries, with one
// signature. `LogStore.append` stores it, the state advances, observers get `onAppend`, and both promises resolve.
import type { Permissions } from '../access/permissions.js'
import { ignore } from '../base/async/waiting.js'
import { yielder } from '../base/async/yielding.js'
import { describe, hasCode, PlaitError, toPlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import type { Runtime } from '../base/runtime.js'
import { type Binary, ownBuffer, toBinary } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import type { PublicKey } from '../crypto/backend.js'
import type { Storage } from '../storage/storage.js'
import type { AppendedRecord, Batch } from './batch.js'
import type { EntryMeta } from './entry-index.js'
import { type Entry, NONCE_BYTES } from './format/entry.js'
import type { Manifest } from './format/manifest.js'
import { countOf, decodePack } from './format/pack.js'
import { verifyPack } from './format/signatures.js'
import { LogStore, type Page, type ReadOptions } from './log-store.js'
import { type LogObserver, LogWriter } from './log-writer.js'
import type { RecordCoalescer } from './record-coalescer.js'
import { type DamageState, type Findings, isDamaged } from './recovery/damage.js'
import type { LogState } from './state.js'
import type { Dating } from './time/entry-clock.js'
import { headsWithout } from './time/future-entries.js'
import { LogClock } from './time/log-clock.js'
import { WriteContext } from './write-context.js'

export interface LogContext {
  storage: Storage
  runtime: Runtime
  fsync: boolean
  /** Awaited before each local write. It refuses the write by rejecting. */
  beforeWrite?(): Promise<void> | undefined
  /** Unset where no storage can merge records. */
  newCoalescer?(): RecordCoalescer
  /** Set if this device writes entries. The `LogClock` is then saved, so that it runs on across a restart. */
  savesClock?: boolean
}

/** A local write. It is composed within the commit, so that no revocation can slip in between. */
export interface WriteRequest<T> {
  /** Roughly its size in bytes. */
  weight: number
  /** Stored entries, besides the heads, that the write names as parents. They are looked up before `compose`. */
  mentions?: readonly Hash[]
  /** Whose entries the write may void. It does not build on their future-dated ones, whose date it would inherit. */
  voids?(writer: PublicKey): boolean
  /** Finds void entries as extra parents for the first data entry. That makes them reachable, so peers get them. */
  voidParents?(logStore: LogStore): Promise<Hash[]> | undefined
  /** May be called again, if the log turns out to have changed. */
  compose(writeContext: WriteContext): T
}

/** Work that adds entries. Jobs that wait together share a commit. */
interface Job {
  weight: number
  isLocal: boolean
  /** The job reads the stored log and may build on other entries than the heads, so it shares no commit. */
  isAlone?: boolean
  prepare?(): Promise<unknown>
  fill(batch: Batch, dating: Dating): Promise<void> | void
  resolve(): void
  reject(error: unknown): void
}

/** Work that needs the log to itself. */
type Task = () => Promise<void>

/** One replica of a signed log. Nothing is visible here before storage has committed it. */
export class Log {
  readonly manifest: Manifest
  /** Rises whenever observers are told to reset, so that a reader can tell that its results are out of date. */
  epoch = 0
  readonly storage: Storage
  readonly #runtime: Runtime
  readonly #beforeWrite: LogContext['beforeWrite']
  readonly #logStore: LogStore
  readonly #logWriter: LogWriter
  readonly #nonce: Binary
  readonly #clock: LogClock
  readonly #observers = new Set<LogObserver>()
  readonly #queue: (Job | Task)[] = []
  readonly #queuedOnce = new Map<string, Promise<void>>()
  #wanted: ReadonlySet<Hash> = new Set()
  #draining: Promise<void> | undefined
  #unwatch: (() => void) | undefined
  #packs = 0
  #closed = false

  private constructor({ storage, runtime, fsync, beforeWrite, newCoalescer }: LogContext, manifest: Manifest) {
    this.manifest = manifest
    this.storage = storage
    this.#runtime = runtime
    this.#beforeWrite = beforeWrite
    this.#clock = new LogClock(runtime)
    this.#nonce = toBinary(runtime.randomBytes(NONCE_BYTES))
    this.#logStore = new LogStore(storage, manifest, undefined, newCoalescer?.())
    this.#logWriter = new LogWriter(this.#logStore, fsync, {
      onAppend: (appended) => this.#onAppend(appended),
      reset: (damage) => this.#reset(damage),
      onAccessChange: (accessEffects) => {
        for (const observer of [...this.#observers]) observer.onAccessChange?.(accessEffects)
      },
      dropped: (reason) => {
        for (const observer of [...this.#observers]) observer.dropped?.(reason)
      },
    })
  }

  /** Opens a log whose manifest is in storage. */
  static async open(context: LogContext, manifest: Manifest): Promise<Log> {
    const log = new Log(context, manifest)
    log.#unwatch = context.storage.watch?.(manifest.cid, (signal) => {
      if (signal) for (const observer of [...log.#observers]) observer.signalled?.(signal)
      else log.catchUp().catch(ignore)
    })
    try {
      // Storage may repair itself after a failed read, and then the second try finds what is left.
      await log.catchUp().catch((error: unknown) => (hasCode(error, 'DAMAGED') ? log.catchUp() : Promise.reject(error)))
      if (context.savesClock) await log.#clock.keepIn(context.storage, manifest.cid, (task) => log.#schedule(task))
      await log.#draining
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

  /** Ends the damage without the lost entries. The same commit stores the rewritten entries that `fill` makes. */
  replaceStranded(
    damageState: DamageState,
    fill: (batch: Batch, logStore: LogStore, nonce: Binary) => Promise<void>,
  ): Promise<void> {
    return this.#once('replace', async () => {
      await this.#beforeWrite?.()
      await this.#logWriter.replaceStranded(damageState, (batch, logStore) => fill(batch, logStore, this.#nonce))
    })
  }

  observe(observer: LogObserver): () => void {
    this.#observers.add(observer)
    return () => this.#observers.delete(observer)
  }

  /** Writes entries in one commit, and resolves to what `compose` gave and the position after them. */
  append<T>({ weight, mentions, voids, voidParents, compose }: WriteRequest<T>): Promise<{ result: T; end: number }> {
    return new Promise((resolve, reject) => {
      let written: { result: T; end: number }
      const write = (batch: Batch, dating: Dating): void => {
        written = { result: compose(new WriteContext(batch, this.#nonce, dating)), end: batch.end }
      }
      const lookUpAndWrite: Job['fill'] = (batch, dating) => {
        const lookUp = mentions
          ? this.#lookUp(batch, mentions, voids)
          : voidParents?.(this.#logStore)?.then((heads) => batch.addVoidParents(heads))
        return lookUp ? lookUp.then(() => write(batch, dating)) : write(batch, dating)
      }
      const fill: Job['fill'] = (batch, dating) =>
        this.#beforeWrite?.()?.then(() => lookUpAndWrite(batch, dating)) ?? lookUpAndWrite(batch, dating)
      const isAlone = voids !== undefined
      this.#enqueue({ weight, isLocal: true, isAlone, fill, resolve: () => resolve(written), reject })
    })
  }

  /**
   * Stores a pack from a peer, unless any of it is invalid. Small packs are verified at once. Large ones wait for their
   * turn, so that many arriving together do not block the event loop. All are stored in call order. Resolves to false
   * if void entries were left out because nothing needs them.
   */
  ingest(pack: Uint8Array, source: object, isNeeded: (hash: Hash) => boolean): Promise<boolean> {
    return new Promise((resolve, reject) => {
      let entries: Entry[] | undefined
      let verified: Promise<void> | undefined
      let whole = false
      const prepare = async (): Promise<Entry[]> => {
        entries ??= decodePack(this.manifest.id, pack)
        verified ??= verifyPack(entries)
        await verified
        return entries
      }
      const fill = async (batch: Batch): Promise<void> => {
        whole = await batch.admit(await prepare(), source, isNeeded)
      }
      const weight = (pack.length + countOf(pack) * 256) * (this.#packs++ < LOCAL.coldPacks ? 2 : 1)
      if (pack.length < LOCAL.eagerPackBytes) prepare().catch(ignore)
      this.#enqueue({ weight, isLocal: false, prepare, fill, resolve: () => resolve(whole), reject })
    })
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
    await this.#draining
    // Stop watching only after the last write, since storage guards a watched log against a drop.
    this.#unwatch?.()
    this.#observers.clear()
  }

  #checkOpen(): void {
    if (this.#closed) throw new PlaitError('CLOSED', `${describe(this.manifest.name)} is closed. Open it again first`)
  }

  /** Runs a read. If it meets damage it rejects, but only after a scrub has made the log usable again. */
  async #reading<T>(read: () => Promise<T>): Promise<T> {
    this.#checkOpen()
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

  async #lookUp(batch: Batch, mentions: readonly Hash[], voids: WriteRequest<unknown>['voids']): Promise<void> {
    await batch.fetch(mentions)
    if (voids === undefined || !this.#clock.isAhead) return
    await batch.buildOn(await headsWithout(this.#logStore, voids, this.#runtime.now() + LOCAL.clockToleranceMs))
  }

  #onAppend(appended: readonly AppendedRecord[]): void {
    this.#clock.onAppend(appended, this.state)
    const isWanted = ({ hash }: Entry): boolean => this.#wanted.has(hash)
    if (this.#wanted.size > 0 && appended.some(({ record }) => record.entries.some(isWanted))) this.#reattachStranded()
    for (const observer of [...this.#observers]) observer.onAppend(appended)
  }

  #reset(damage: PlaitError | undefined): void {
    this.epoch++
    this.#clock.reset(this.state)
    this.#wanted = new Set(this.state.damageState.wanted)
    if (isDamaged(this.state.damageState)) this.#reattachStranded()
    for (const observer of [...this.#observers]) observer.reset(damage)
  }

  /** If this fails the log stays damaged, which `damage` reports, and the next open tries again. */
  #reattachStranded(): void {
    this.#once('reattach', async () =>
      isDamaged(this.state.damageState) ? this.#logWriter.reattachStranded() : undefined,
    ).catch(ignore)
  }

  /** Queues a task, unless one of that name is still waiting its turn. */
  async #once(name: string, task: Task): Promise<void> {
    this.#checkOpen()
    let done = this.#queuedOnce.get(name)
    if (!done) {
      done = new Promise((resolve, reject) => {
        this.#enqueue(() => {
          this.#queuedOnce.delete(name)
          return task().then(resolve, reject)
        })
      })
      this.#queuedOnce.set(name, done)
    }
    return done
  }

  #enqueue(work: Job | Task): void {
    this.#checkOpen()
    this.#schedule(work)
  }

  #schedule(work: Job | Task): void {
    this.#queue.push(work)
    this.#draining ??= this.#drain()
  }

  async #drain(): Promise<void> {
    // Waiting one turn lets writes that are made together share a pack and a signature.
    await undefined
    const queue = this.#queue
    const pace = yielder()
    while (queue.length > 0) {
      let count = 0
      let weight = 0
      const most = (queue[0] as Job).isLocal ? LOCAL.commitWeight : LOCAL.receivedWeight
      for (; weight < most && typeof queue[count] === 'object'; count++) {
        weight += (queue[count] as Job).weight
      }
      const working = count > 0 ? this.#commit(queue.splice(0, count) as Job[]) : (queue.shift() as Task)()
      // The next pack is decoded while storage writes this one, and each step has a turn of the event loop to itself.
      await pace(weight)?.then(() => (queue[0] as Job | undefined)?.prepare?.().catch(ignore))
      await working
      if (queue.length > 0) await pace(weight)
    }
    this.#draining = undefined
  }

  async #commit(jobs: Job[]): Promise<void> {
    const refused = new Map<Job, unknown>()
    try {
      await this.#logWriter.commit(async (batch) => {
        const dating = this.#clock.dating()
        refused.clear()
        for (let index = 0; index < jobs.length; index++) {
          const job = jobs[index]
          // Void ranges and keys are updated only by a commit. If the batch may change them, a local write must wait
          // for the next commit, and the jobs behind it wait too.
          if ((job.isLocal && !batch.isPlain) || (job.isAlone && index > 0)) {
            this.#queue.unshift(...jobs.splice(index))
            break
          }
          const { end } = batch
          try {
            const filling = job.fill(batch, dating)
            if (filling) await filling
          } catch (error) {
            if (hasCode(error, 'DAMAGED') || batch.end !== end) throw error
            refused.set(job, error)
          }
          if (job.isAlone) this.#queue.unshift(...jobs.splice(1))
        }
      })
    } catch (error) {
      const failure = toPlaitError(error, 'STORAGE_FAILED', 'The write was not stored')
      for (const job of jobs) if (!refused.has(job)) refused.set(job, failure)
    }
    for (const job of jobs) {
      if (refused.has(job)) job.reject(refused.get(job))
      else job.resolve()
    }
  }
}
