// Removes what a log's checkpoints prune, each once its grace period has passed here.
// 1. A checkpoint is noted as pruned only after the records, all that was derived from them, and the storage's own leftovers
//    are gone. Every step can be done again, so after a kill or a failure the whole is simply repeated.
// 2. Its grace period starts over if it stops standing, or if the clock is set back to before its start.
// 3. It waits while one of its own carriers is missing, since the payloads are then all that this replica has.
import { ignore } from '../../base/async/waiting.js'
import { CHECKPOINTS } from '../../base/checkpoint-limits.js'
import { intersection } from '../../base/containers/ranges.js'
import { describe, hasCode, messageOf, PlaitError } from '../../base/errors.js'
import { backOffMs, clampTime, type Runtime } from '../../base/runtime.js'
import type { Hash } from '../../codec/cid.js'
import { type Cache, metadataKey, wrapStorageErrors } from '../../storage/storage.js'
import { clearRemovedFiles } from '../files/clear-removed.js'
import type { Log } from '../log.js'
import { type Checkpoint, hashOf, unionOf } from './checkpoints.js'
import { type PruningNote, readPruningNote, writePruningNote } from './pruning-note.js'
import { clearQuarantine, prunePayloads } from './replace-records.js'

export interface PrunerContext {
  readonly runtime: Runtime
  readonly pruneAfterMs: number
  /** Where the log's snapshots are. */
  readonly cache: Cache | undefined
  report(error: PlaitError): void
  /** Resolves once no view needs the payloads any more, or can still save a snapshot that shows them. */
  viewsReady?(): Promise<unknown>
  /** Destroys what a database's pages hold of documents that it no longer has, and gives their room back. */
  purgePages?(isErasure: boolean): Promise<void>
  pruned?(): void
}

export class Pruner {
  readonly #log: Log
  readonly #context: PrunerContext
  readonly #stopObserving: () => void
  #running: Promise<unknown> = Promise.resolve()
  #waiting: Promise<void> | undefined
  #cancelTimer: () => void = ignore
  /** When the next grace period ends, by the device's own clock. Unset while nothing is left to prune. */
  #dueAt: number | undefined = 0
  /** The checkpoints that have not stood at some time since the note was last brought up to date. */
  readonly #fallen = new Set<Hash>()
  #failures = 0
  #isClosed = false

  constructor(log: Log, context: PrunerContext) {
    this.#log = log
    this.#context = context
    this.#stopObserving = log.observe({ reset: () => this.#checkLater() })
    this.#checkLater()
  }

  /** How long until it must be asked again. Unset if nothing is left to prune. */
  get waitMs(): number | undefined {
    return this.#dueAt === undefined
      ? undefined
      : Math.min(Math.max(0, this.#dueAt - this.#now), CHECKPOINTS.clockCheckMs)
  }

  /** Does all that is due. It reports the first of a row of failures, and tries again by itself. */
  check(): Promise<void> {
    this.#waiting ??= this.#running.then(() => {
      this.#waiting = undefined
      return this.#isClosed ? undefined : this.#run()
    })
    this.#running = this.#waiting.catch(ignore)
    return this.#waiting
  }

  /** Call it once the log is closed, which ends a pruning that is under way. */
  async close(): Promise<void> {
    this.#isClosed = true
    this.#stopObserving()
    this.#cancelTimer()
    await this.#running
  }

  get #now(): number {
    const { runtime } = this.#context
    return clampTime(runtime.ownNow?.() ?? runtime.now())
  }

  #checkLater(): void {
    for (const checkpoint of this.#log.state.checkpoints?.all ?? [])
      if (!checkpoint.stands) this.#fallen.add(hashOf(checkpoint))
    this.check().catch(ignore)
  }

  #checkIn(delayMs: number): void {
    this.#cancelTimer()
    if (!this.#isClosed) this.#cancelTimer = this.#context.runtime.setTimer(delayMs, () => this.#checkLater(), true)
  }

  async #run(): Promise<void> {
    try {
      await this.#pruneDue()
      this.#failures = 0
      if (this.waitMs !== undefined) this.#checkIn(this.waitMs)
    } catch (error) {
      if (!hasCode(error, 'CLOSED')) this.#dueAt = this.#now + CHECKPOINTS.clockCheckMs
      if (!hasCode(error, 'UNSUPPORTED')) this.#checkIn(backOffMs(this.#context.runtime, this.#failures))
      const code = error instanceof PlaitError ? error.code : 'STORAGE_FAILED'
      const message = `Cannot prune ${describe(this.#log.manifest.name)}: ${messageOf(error)}`
      const failure = new PlaitError(code, message, { cause: error })
      if (this.#failures++ === 0 && !this.#isClosed && !hasCode(error, 'CLOSED')) this.#context.report(failure)
      throw failure
    }
  }

  async #pruneDue(): Promise<void> {
    const log = this.#log
    const { storage, manifest, epoch } = log
    const { pruneAfterMs } = this.#context
    const standing = log.state.checkpoints?.standing ?? []
    const note = await this.#noteOf(standing)
    const waiting = standing.filter((checkpoint) => !note.get(hashOf(checkpoint))?.isPruned)
    const endOf = (checkpoint: Checkpoint): number => (note.get(hashOf(checkpoint))?.since ?? 0) + pruneAfterMs
    const isReady = ({ carriers }: Checkpoint): boolean =>
      !log.state.isDamaged && intersection(carriers, log.state.missing).length === 0
    const now = this.#now
    const due = waiting.filter((checkpoint) => endOf(checkpoint) <= now && isReady(checkpoint))
    if (due.length > 0) {
      await this.#prune(due, epoch)
      // A checkpoint that has stopped standing meanwhile was not pruned to its end. The reset brings another check.
      if (log.epoch !== epoch) return this.#pruneDue()
      for (const hash of due.map(hashOf)) note.set(hash, { since: note.get(hash)?.since ?? now, isPruned: true })
      await writePruningNote(storage, manifest.cid, note)
      this.#context.pruned?.()
    }
    const left = waiting.filter((checkpoint) => !due.includes(checkpoint))
    const ends = left.map((checkpoint) =>
      endOf(checkpoint) > now ? endOf(checkpoint) : now + CHECKPOINTS.clockCheckMs,
    )
    this.#dueAt = ends.length > 0 ? ends.reduce((one, other) => Math.min(one, other)) : undefined
    await log.alone(() => this.#flag(left.length > 0 || log.epoch !== epoch))
  }

  /** Brings the stored note up to date. */
  async #noteOf(standing: readonly Checkpoint[]): Promise<PruningNote> {
    const { storage, manifest, epoch } = this.#log
    const fallen = new Set(this.#fallen)
    const stored = await readPruningNote(storage, manifest.cid)
    const now = this.#now
    const note: PruningNote = new Map()
    for (const hash of standing.map(hashOf)) {
      const known = fallen.has(hash) ? undefined : stored.get(hash)
      note.set(hash, known && (known.isPruned || known.since <= now) ? known : { since: now, isPruned: false })
    }
    if (note.size !== stored.size || [...note].some(([hash, grace]) => stored.get(hash) !== grace))
      await writePruningNote(storage, manifest.cid, note)
    // After another change, one of these may have fallen again.
    if (this.#log.epoch === epoch) this.#fallen.clear()
    return note
  }

  async #prune(due: readonly Checkpoint[], epoch: number): Promise<void> {
    const log = this.#log
    const { storage, manifest } = log
    const { cache, viewsReady, purgePages } = this.#context
    await viewsReady?.()
    await prunePayloads(
      log,
      unionOf(due, ({ pruned }) => pruned),
      epoch,
    )
    if (log.epoch !== epoch) return
    const isErasure = due.some((checkpoint) => checkpoint.isErasure)
    if (isErasure) {
      await clearQuarantine(log)
      await clearRemovedFiles(storage, manifest.cid)
    }
    const isReclaimed = await wrapStorageErrors(async () => {
      for (const key of [manifest.cid, metadataKey(manifest.cid, 'writes')]) await cache?.del(key)
      return await storage.reclaim?.(isErasure, manifest.cid)
    })
    // The pages come last: on a full disk, they are written anew in the room that was just given back.
    await purgePages?.(isErasure)
    if (isReclaimed === false) throw new Error('another program is reading the database')
  }

  /** The flag lets a process find this log at its start. See `dueAmong`. */
  #flag(isDue: boolean): Promise<void> {
    const { storage, manifest } = this.#log
    const name = metadataKey(manifest.cid, 'due')
    return wrapStorageErrors(async () => {
      if (isDue === ((await storage.manifest(name)) !== undefined)) return
      await (isDue ? storage.create(name, Uint8Array.of(1)) : storage.drop(name))
    })
  }
}
