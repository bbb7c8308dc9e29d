import { Condition } from '../../base/async/condition.js'
import { describe, hasCode, PlaitError, toPlaitError } from '../../base/errors.js'
import { DATABASE } from '../../base/limits.js'
import { backOffMs } from '../../base/runtime.js'
import { nextFlush, nextMerge } from '../tree/merge-policy.js'
import { LostPage } from '../tree/pages.js'
import type { Run } from '../tree/run.js'
import type { Merge } from '../tree/run-writer.js'
import type { Layer } from '../tree/scan.js'
import type { Built } from './root.js'
import { Tables } from './tables.js'
import type { Holder, ViewStorage } from './view-storage.js'

/** What a flusher needs of its view. */
export interface Flushed extends Holder {
  /** Freezes the tables, and gives a copy. Gives nothing while edits are half applied. */
  freeze(): Promise<Built | undefined>
  /** Takes over the root that someone else has stored, if it is of use. */
  adopt(): Promise<void>
  recover(lost: LostPage): Promise<void>
}

/** Ends a merge that is no longer wanted. */
const ABANDONED = new PlaitError('CLOSED', 'The merge was abandoned')

/** Keeps what a view has in memory small, and its runs few, in the background. One flush or merge takes a step at a time. */
export class Flusher {
  readonly #view: Flushed
  readonly #storage: ViewStorage
  /** Notified when a flush ends, and when all the work does. */
  readonly #changed = new Condition()
  readonly #merging = new Set<Layer<unknown>>()
  /** Set until the first flush, or until the view takes an entry that was not in the log at the open. */
  isOpening = true
  /** The entries that the view has taken since the last freeze. */
  #entries = 0
  /** About what the flush that is under way has to write. */
  #frozenBytes = 0
  /** The size of the runs that the last flush wrote. */
  #lastBytes = 0
  #isDue = false
  #isPurgeDue = false
  #running: Promise<void> | undefined
  #cancelTimer: (() => void) | undefined
  #failures = 0
  #failure: unknown
  #isStopped = false

  constructor(view: Flushed, storage: ViewStorage) {
    this.#view = view
    this.#storage = storage
  }

  /** The view has changed. Gives a promise if it must wait, since the flushes have fallen behind. */
  changed(entries: number): Promise<void> | undefined {
    this.#entries += entries
    if (this.#isEnding || !this.#storage.isUsable) return undefined
    if (this.#isFull && this.#failures === 0) this.#start()
    else if (this.#isWorthwhile) this.#startIn(DATABASE.flushDelayMs)
    const mayGoOn = (): boolean =>
      !this.#running || this.#view.tables.unflushedBytes + this.#frozenBytes < 2 * DATABASE.flushBytes
    return mayGoOn() || this.#failures > 0 ? undefined : this.#changed.until(mayGoOn)
  }

  /** Resolves once the root has all that the view has now. */
  async flush(): Promise<void> {
    await this.#running
    this.#start()
    await this.#running
    if (this.#failures > 0) throw this.#explain(this.#failure)
    if (!this.#storage.isUsable) throw this.#explain(new Error('its pages keep getting lost'))
  }

  /** Resolves once the root has only runs that hold no overwritten or deleted row. */
  async purge(): Promise<void> {
    this.#isPurgeDue = true
    await this.flush()
    if (this.#isPurgeDue || this.#isEnding) throw new PlaitError('STORAGE_FAILED', 'The pages were replaced meanwhile')
  }

  /** Ends the work. With `flushes`, it then stores what is in memory if that is worthwhile. */
  async stop(flushes: boolean): Promise<void> {
    const wasStopped = this.#isStopped
    this.#isStopped = !flushes || wasStopped
    this.#cancelTimer?.()
    await this.#running
    try {
      const isBehind = this.#isWorthwhile || this.#isDue || this.#failures > 0
      const isWanted = !this.#isStopped && isBehind && this.#storage.isUsable && this.#storage.isKept
      // Whoever else has stored a root keeps it near the end of the log.
      if (isWanted && !(await this.#storage.hasNewRoot())) await this.#flush()
    } catch (error) {
      if (!(error instanceof LostPage)) this.#report(error)
    }
    this.#isStopped = true
  }

  get #isEnding(): boolean {
    return this.#isStopped || this.#storage.replica.isClosed
  }

  get #isFull(): boolean {
    const bytes = this.#view.tables.unflushedBytes
    if (this.isOpening) return bytes >= DATABASE.openingRatio * DATABASE.flushBytes
    const entries = Math.max(DATABASE.flushEntries, this.#lastBytes / DATABASE.flushBytesPerEntry)
    // On IndexedDB a flush takes many transactions, which would hold up those of single writes.
    return bytes >= DATABASE.flushBytes || (this.#entries >= entries && this.#storage.pages.store.isSynchronous)
  }

  get #isWorthwhile(): boolean {
    if (this.#storage.isRootStale && !this.#storage.replica.log.state.isDamaged) return true
    return this.#entries >= DATABASE.leastFlushEntries || this.#view.tables.unflushedBytes >= DATABASE.leastFlushBytes
  }

  #startIn(delayMs: number): void {
    this.#cancelTimer ??= this.#storage.replica.runtime.setTimer(delayMs, () => this.#start())
  }

  #start(): void {
    this.#cancelTimer?.()
    this.#cancelTimer = undefined
    this.#isDue = true
    this.#running ??= Promise.resolve().then(() => this.#run())
  }

  async #run(): Promise<void> {
    // A store that finds itself damaged fails once, and is then empty.
    let retries = this.#failures === 0 ? 1 : 0
    try {
      while (this.#isDue && !this.#isEnding && this.#storage.isUsable) {
        await this.#round().catch((error: unknown) => {
          this.#isDue = true
          if (error instanceof LostPage) return this.#view.recover(error)
          if (error === ABANDONED) return undefined
          if (retries-- === 0) throw error
          return this.#storage.sweep(false)
        })
      }
    } catch (error) {
      this.#failure = error
      if (this.#failures++ === 0) this.#report(error)
      this.#cancelTimer?.()
      this.#cancelTimer = undefined
      if (!this.#isEnding) this.#startIn(backOffMs(this.#storage.replica.runtime, this.#failures))
      await this.#storage.sweep(false)
    }
    this.#running = undefined
    this.#changed.notify()
  }

  async #round(): Promise<void> {
    const [view, storage] = [this.#view, this.#storage]
    if (this.isOpening) storage.checkIfRootless()
    if (await storage.hasNewRoot()) await view.adopt()
    await this.#flush()
    this.#failures = 0
    for (let at = 0; at < view.tables.trees.length; at++) {
      const merge = nextMerge(view.tables.trees[at], this.#merging)
      if (merge) await this.#merge(merge)
    }
    if (this.#isPurgeDue && this.#merging.size === 0) await this.#mergeAll()
  }

  /** A tree is done once its oldest run was made here. Another process's root, or a flush, may undo that. */
  async #mergeAll(): Promise<void> {
    const made = new Set<string | undefined>()
    for (;;) {
      const tree = this.#view.tables.trees.find(({ runs }) => runs.length > 0 && !made.has(runs.at(-1)?.info.id))
      if (!tree) break
      made.add((await this.#merge({ kind: tree.kind, inputs: tree.runs, areOldest: true }))?.info.id)
    }
    this.#isDue = true
    this.#isPurgeDue = false
  }

  /** A long merge has further rounds between its steps, or the view would soon have to wait for its end. */
  async #merge(merge: Merge): Promise<Run | undefined> {
    const [view, storage] = [this.#view, this.#storage]
    const kept = { tables: new Tables() }
    let [steps, output]: [number, Run?] = [0]
    const onStep = async (): Promise<void> => {
      if (this.#isEnding) throw ABANDONED
      if (++steps % DATABASE.stepsBetweenFlushes === 0 && this.#isDue) await this.#round()
    }
    kept.tables.edits.layers = merge.inputs as Run[]
    storage.hold(kept)
    for (const input of merge.inputs) this.#merging.add(input)
    try {
      await storage.write(merge, onStep, (run) => {
        output = run
        kept.tables.edits.layers = run ? [run] : []
      })
      // Whoever has flushed meanwhile most likely still has the inputs, so a long merge is not in vain.
      if (await storage.hasNewRoot()) await view.adopt()
      for (const tree of view.tables.trees) tree.replace(merge.inputs, merge.areOldest, output)
    } finally {
      for (const input of merge.inputs) this.#merging.delete(input)
      storage.release(kept)
    }
    this.#isDue = true
    return output
  }

  async #flush(): Promise<void> {
    const [view, storage] = [this.#view, this.#storage]
    this.#isDue = false
    const { unflushedBytes } = view.tables
    const frozen = await view.freeze()
    if (!frozen) return
    const checkWanted = (): void => {
      if (this.#isStopped) throw ABANDONED
    }
    this.#entries = 0
    this.#lastBytes = 0
    this.#frozenBytes = unflushedBytes
    this.isOpening = false
    storage.hold(frozen)
    try {
      for (const merge of frozen.tables.trees.flatMap((tree) => nextFlush(tree, this.#merging) ?? [])) {
        await storage.write(merge, checkWanted, (run) => {
          this.#lastBytes += run?.info.bytes ?? 0
          for (const tree of [...frozen.tables.trees, ...view.tables.trees])
            tree.replace(merge.inputs, merge.areOldest, run)
        })
      }
      checkWanted()
      // The positions of stranded entries will change, and a root would hide that entries are lost.
      const commits = !storage.replica.log.state.isDamaged
      const isCommitted = commits && (await storage.commit(frozen))
      if (commits && !isCommitted) this.#isDue = true
      storage.release(frozen)
      await storage.sweep(isCommitted)
    } finally {
      storage.release(frozen)
      this.#frozenBytes = 0
      this.#changed.notify()
    }
  }

  #explain(error: unknown): PlaitError {
    const name = describe(this.#storage.replica.log.manifest.name)
    return toPlaitError(
      error,
      'STORAGE_FAILED',
      `Nothing is lost, but the documents of ${name} must stay in memory for now`,
    )
  }

  #report(error: unknown): void {
    if (!hasCode(error, 'CLOSED')) this.#storage.replica.report(this.#explain(error))
  }
}
