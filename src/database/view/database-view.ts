// The state of a database: its tables, which are partly in memory and mostly in pages, and the entries that they cover.
//
// `apply` only queues an entry's edits, and `settle` takes them into the tables. A `Flusher` moves what is in memory to pages,
// and the log serves as the write-ahead log: an open reads the root, and applies the entries that it does not cover.
//
// Invariants:
// 1. `#coverage` says exactly which entries the tables show. Only `settle` and `resume` change which those are.
// 2. So the tables can be swapped for any others that were reconciled to that coverage, and nobody can tell. That is the
//    answer to another process's flush, and to a lost page.
// 3. One `change` runs at a time. It may wait for pages, but what a query can see changes only in one synchronous step.
import { type Eventual, isThenable, type MaybeAsync, runMaybeAsync, settle } from '../../base/async/maybe-async.js'
import { ignore } from '../../base/async/waiting.js'
import { nextTurn } from '../../base/async/yielding.js'
import type { Range } from '../../base/containers/ranges.js'
import { onDemand } from '../../base/on-demand.js'
import { concatBytes } from '../../codec/bytes.js'
import { type Entry, orderKey } from '../../log/format/entry.js'
import type { Rewriter } from '../../stores/checkpoints/types.js'
import type { Operation } from '../../stores/operation.js'
import type { View, ViewState } from '../../stores/views/view.js'
import type { Document, Id } from '../merge/compare.js'
import { LostPage } from '../tree/pages.js'
import { Coverage, copyOfPending } from './coverage.js'
import { areSame, compareTables, Deltas } from './deltas.js'
import { dump, readDump } from './dump.js'
import { type DocumentDelta, EditQueue, type Outcome, type WantedIndexes } from './edit-queue.js'
import { Flusher } from './flusher.js'
import { type BuildProgress, dropIndexesBehind, dropUnusedIndexes, Indexer } from './indexer.js'
import { changesetOf, type EntryRules } from './reconcile.js'
import { Reloader } from './reloader.js'
import type { Built } from './root.js'
import { Tables } from './tables.js'
import type { ViewStorage } from './view-storage.js'

export const loadRewriter = onDemand('erasing and compacting', () => import('../pruning/rewriter.js'))

/** A document that was inserted, updated or deleted. `doc` is a copy of what it is now. */
export type DocumentChange =
  | { type: 'insert' | 'update'; collection: string; id: Id; doc: Document }
  | { type: 'delete'; collection: string; id: Id; doc: undefined }

/** @internal What the views of one open database share. */
export interface ViewContext {
  readonly storage: ViewStorage
  readonly rules: EntryRules | undefined
  /** The view that stores the root. It is the newest that has resumed. */
  primary?: DatabaseView
  progressed(progress: BuildProgress): void
}

/** Whoever takes a view's deltas. */
export interface DeltaReader {
  readonly needsAllDeltas: boolean
  readonly needsConflicts: boolean
}

/** The state of a database. */
export class DatabaseView implements View<DocumentChange> {
  /** @internal */
  tables = new Tables()
  /** @internal Both pass to the view that replaces this one. */
  wanted: WantedIndexes = new Map()
  /** @internal */
  reader: DeltaReader | undefined
  /** @internal */
  readonly indexer: Indexer = new Indexer(this)
  /** @internal Set from `apply` until the end of `settle`. */
  isSettling = false
  /** @internal */
  readonly context: ViewContext
  readonly #reloader: Reloader
  #coverage = new Coverage()
  #queue = new EditQueue()
  #passed: [entry: Entry, position: number, isLeftOut: boolean][] = []
  #deltas = new Deltas()
  #flusher: Flusher | undefined
  /** Settles when the last `change` so far has. */
  #changing: Promise<unknown> | undefined
  /** A fork for queries that may wait, until the next change. */
  #fork: Tables | undefined
  /** From `resume` until it is shown. It is `'anew'` if the view started from nothing. */
  #catchingUp: boolean | 'anew' = false
  #hasProgressed = false
  #isDiscarded = false
  /** Set from the start of a `settle`'s work until its commit. */
  #isHalfApplied = false

  /** @internal */
  constructor(context: ViewContext) {
    this.context = context
    this.#reloader = new Reloader(context, this)
    context.storage.hold(this)
  }

  /** @internal */
  get built(): Built {
    return { tables: this.tables, coverage: this.#coverage }
  }

  /** @internal */
  get storage(): ViewStorage {
    return this.context.storage
  }

  /** @internal */
  get isClosed(): boolean {
    return this.context.storage.replica.isClosed
  }

  /** @internal A storage that has pages needs no snapshot. */
  get canSave(): boolean {
    return !this.context.storage.isKept && !this.isSettling
  }

  /** Adds nothing to `_changes`: a database's change events are made from its deltas. */
  apply(operation: Operation, _changes?: DocumentChange[]): void {
    const changeset = changesetOf(operation, this.context.rules)
    this.#queue.push(changeset, orderKey(operation.header), operation.encodedValue.length, true)
    this.isSettling = true
  }

  /** @internal */
  pass(entry: Entry, position: number, isLeftOut: boolean): void {
    this.#passed.push([entry, position, isLeftOut])
    this.isSettling = true
  }

  /** @internal */
  readUnder(basis: readonly Range[]): void {
    if (this.#coverage.position === 0) this.#coverage.basis = basis
  }

  /** @internal */
  async loadRewriter(): Promise<Rewriter> {
    return (await loadRewriter()).databaseRewriter(this.context.rules)
  }

  /** @internal */
  async purge(isErasure: boolean): Promise<void> {
    if (!this.storage.isKept) return
    await this.storage.purge(isErasure, async () => {
      // A backlog holds documents as they were. Whoever asks for such an index builds it anew.
      await this.#waitFor(() => dropIndexesBehind(this.tables))
      await this.#flusher?.purge()
    })
  }

  /** @internal */
  settle({ pending }: ViewState, local = false): Eventual<void> {
    return runMaybeAsync(this.#settle(pending, local))
  }

  /** @internal Goes on from the view that is shown, a snapshot or the root, and else from the start of the log. */
  async resume(earlier: DatabaseView | undefined, saved: () => Promise<ViewState | undefined>): Promise<ViewState> {
    const context = this.context
    const { storage, primary } = context
    if (primary && primary !== earlier) await primary.release()
    await earlier?.stopFlushing(false)
    context.primary = this
    this.wanted = earlier?.wanted ?? this.wanted
    this.reader = earlier?.reader
    const restored = earlier || storage.isKept ? undefined : ((await saved())?.view as DatabaseView | undefined)
    const base = earlier ?? restored
    // After a `settle` that failed, the tree of edits has some that the coverage does not list, and they may be void now.
    const isDiscarded = base ? base.#isDiscarded || base.#isHalfApplied : false
    const built = isDiscarded ? undefined : await this.#reloader.resume(base, (outcomes) => this.#tell(outcomes))
    if (restored) storage.release(restored)
    this.#show(built?.tables, built?.coverage)
    this.#catchingUp = built ? true : 'anew'
    this.#flusher = new Flusher(this, storage)
    if (built && !earlier) await storage.sweep(true)
    return { view: this, position: this.#coverage.position, pending: copyOfPending(this.#coverage.pending) }
  }

  /** @internal The last step before it is shown in the place of `earlier`. */
  async replace(earlier: DatabaseView | undefined): Promise<void> {
    const isAnew = this.#catchingUp === 'anew'
    this.#catchingUp = false
    await this.makeRoom()
    if (!earlier || !isAnew || !this.reader) return
    const deltas = new Deltas()
    const take = (delta: DocumentDelta): void => deltas.add([delta], this.reader?.needsAllDeltas ?? false)
    try {
      await runMaybeAsync(compareTables(earlier.tables, this.tables, take, nextTurn))
    } catch (error) {
      if (!(error instanceof LostPage)) throw error
      for (const { collections } of [earlier.tables, this.tables])
        for (const name of collections.keys()) deltas.unlisted.add(name)
    }
    this.#deltas = deltas
  }

  /** @internal A view that goes on showing what this one shows now. Its runs are kept for as long as it is. */
  fork(): DatabaseView {
    const fork = new DatabaseView(this.context)
    fork.#show(this.tables.fork(), this.#coverage.copy())
    return fork
  }

  /** @internal A fork between two changes, whose edits too are those of its coverage. Gives nothing after one that failed. */
  async settledFork(): Promise<DatabaseView | undefined> {
    let fork: DatabaseView | undefined
    await this.#waitFor(() => {
      if (!this.#isHalfApplied) fork = this.fork()
    })
    return fork
  }

  /** @internal Gives the documents that have changed since the last call. */
  takeDeltas(): Deltas {
    const deltas = this.#deltas
    this.#deltas = new Deltas()
    return deltas
  }

  /** @internal Tables that do not change while a query waits for their pages. */
  get stable(): Tables {
    if (this.context.storage.pages.isSynchronous) return this.tables
    this.#fork ??= this.tables.fork()
    return this.#fork
  }

  /** @internal */
  change(work: () => MaybeAsync<void>): Eventual<void> {
    const start = (): Eventual<void> => runMaybeAsync(this.#recovering(work))
    const changing = this.#changing ? this.#changing.then(start) : start()
    if (!isThenable(changing)) return undefined
    const over = changing.then(ignore, ignore).then(() => {
      if (this.#changing === over) this.#changing = undefined
    })
    this.#changing = over
    return changing
  }

  /** @internal */
  makeRoom(entries = 0): Promise<void> | undefined {
    if (this.#flusher) return this.#flusher.changed(entries)
    const { storage } = this.context
    return storage.hasToSpill(this.tables) ? this.#waitFor(() => storage.spill(this.tables)) : undefined
  }

  /** @internal */
  progressed(progress: BuildProgress): void {
    this.context.progressed(progress)
  }

  /** @internal */
  async freeze(): Promise<Built | undefined> {
    let frozen: Built | undefined
    await this.#waitFor(() => {
      if (this.#isHalfApplied) return
      dropUnusedIndexes(this.tables, this.wanted, this.context.storage.now)
      this.tables.freeze()
      frozen = { tables: this.tables.fork(), coverage: this.#coverage.copy() }
    })
    return frozen
  }

  /** @internal */
  adopt(): Promise<void> {
    return this.#waitFor(async () => this.#show(await this.#reloader.adopt()))
  }

  /** @internal */
  recover(lost: LostPage): Promise<void> {
    return this.#waitFor(async () => this.#show(await this.#reloader.recover(lost)))
  }

  /** @internal Resolves once the root has all that the view has now. */
  async flush(): Promise<void> {
    await this.#flusher?.flush()
  }

  /** @internal */
  async stopFlushing(flushes: boolean): Promise<void> {
    await this.#flusher?.stop(flushes)
  }

  /** @internal Its pages are not to be trusted, so the next view starts from the log. */
  discard(): Promise<void> {
    this.#isDiscarded = true
    return this.stopFlushing(false)
  }

  /** @internal Lets go of its runs. */
  async release(): Promise<void> {
    this.wanted = new Map()
    await this.stopFlushing(false)
    this.context.storage.release(this)
  }

  /** @internal For a check of a snapshot, whose pages are in memory. */
  hasSameStateAs(other: DatabaseView): boolean {
    return runMaybeAsync(areSame(this.tables, other.tables, ignore)) === true
  }

  save(): Uint8Array {
    return concatBytes([...this.saveInPieces()])
  }

  /** @internal */
  *saveInPieces(): Generator<Uint8Array> {
    const { storage } = this.context
    const saved = { tables: this.tables.fork(), coverage: this.#coverage }
    storage.hold(saved)
    try {
      yield* dump(saved)
    } finally {
      storage.release(saved)
    }
  }

  restore(bytes: Uint8Array): void {
    const { tables, coverage } = readDump(bytes)
    this.#show(tables, coverage)
  }

  async #waitFor(work: () => Eventual<void>): Promise<void> {
    await this.change(function* () {
      yield work()
    })
  }

  #show(tables: Tables | undefined, coverage = this.#coverage): void {
    this.tables = tables ?? this.tables
    this.#coverage = coverage
    this.#fork = undefined
    this.context.storage.release(this.#reloader)
    void this.#flusher?.changed(0)
  }

  *#recovering(work: () => MaybeAsync<void>): MaybeAsync<void> {
    for (;;) {
      try {
        return yield* work()
      } catch (error) {
        if (!(error instanceof LostPage)) throw error
        this.#show(yield* settle(this.#reloader.recover(error)))
      } finally {
        this.#fork = undefined
      }
    }
  }

  *#settle(pending: ViewState['pending'], local: boolean): MaybeAsync<void> {
    const entries = this.#passed.length
    this.isSettling = true
    yield this.makeRoom()
    yield this.change(() => this.#takeQueue(pending, local))
    this.isSettling = false
    if (this.#flusher && !this.#catchingUp) this.#flusher.isOpening = false
    void this.#flusher?.changed(entries)
    if (!this.#catchingUp) return
    const [done, total] = [this.#coverage.position, this.context.storage.replica.log.state.end]
    if (this.#catchingUp === 'anew' || done < total || this.#hasProgressed) {
      this.#hasProgressed = true
      this.progressed({ done, total })
    }
  }

  *#takeQueue(pending: ViewState['pending'], local: boolean): MaybeAsync<void> {
    const queue = this.#queue
    this.#isHalfApplied = true
    const outcomes = yield* queue.work(this.tables, this.reader?.needsConflicts ?? false, local ? ignore : nextTurn)
    queue.commit(this.tables, outcomes, this.wanted)
    this.#isHalfApplied = false
    this.#queue = new EditQueue()
    for (const passed of this.#passed.splice(0)) this.#coverage.pass(...passed)
    if (pending.size + this.#coverage.pending.size > 0) this.#coverage.pending = copyOfPending(pending)
    this.indexer.arrived += outcomes.length
    if (this.#catchingUp !== 'anew') this.#tell(outcomes)
  }

  #tell(outcomes: readonly Outcome[]): void {
    if (this.reader) this.#deltas.add(outcomes, this.reader.needsAllDeltas)
  }
}
