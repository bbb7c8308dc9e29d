import { clipped, cut, extend, type Range, rangeAt, rangeFrom, union, without } from '../../base/containers/ranges.js'
import { hasCode, PlaitError } from '../../base/errors.js'
import type { Hash } from '../../codec/cid.js'
import type { Log } from '../../log/log.js'
import type { LogRecord } from '../../log/record.js'
import type { LogState } from '../../log/state.js'
import { reachableVoidIn } from '../../log/validation/void-ranges.js'
import { loadRemnants } from '../checkpoints/reading/load.js'
import type { Operation } from '../operation.js'
import { invalidOperation, type OperationReader } from '../operation-reader.js'
import { type Basis, MISSING, type ReadResult } from '../read-result.js'
import type { InternalView, ViewState } from './view.js'

/** Collects what applying some records did. A list is set only if someone wants it. */
export interface Effects {
  readonly changes?: unknown[]
  /** Applying is about to wait. Other code will run meanwhile, and will find the changes so far in the view. */
  pausing?(): void
  operations?: Operation[]
  faults?: PlaitError[]
}

/** Applies the entries that count to a view. */
export class ViewApplier implements ViewState {
  readonly view: InternalView
  readonly pending: Map<Hash, Range[]>
  position: number
  readonly #log: Log
  readonly #reader: OperationReader
  /** The state of the epoch in which the view is built. */
  readonly #state: LogState
  readonly #basis: Basis
  /** A stranded entry is stored again when its parents return, and must not count twice. */
  readonly #seenStranded = new Set<Hash>()
  /**
   * The size of the keyring when it last had none of the pending keys. `unlockable` looks again only after a change.
   */
  #keysSeen = -1

  constructor(reader: OperationReader, view: InternalView, from?: ViewState) {
    this.view = view
    this.position = from?.position ?? 0
    this.pending = from?.pending ?? new Map()
    this.#log = reader.log
    this.#reader = reader
    this.#state = reader.log.state
    this.#basis = { checkpoints: this.#state.checkpoints }
    view.readUnder?.(this.#basis.checkpoints?.basis ?? [])
  }

  /** Starts an empty view from the summaries of compactions, if it is of a type that has those. */
  async start(): Promise<void> {
    const { checkpoints } = this.#basis
    if (checkpoints && this.view.applySummary)
      await (await loadRemnants()).applySummaries(this.#reader, this, checkpoints)
  }

  /** Passes over the stubs that come next, and tells whether there were any. A partial replica has little else. */
  skipMissing(): boolean {
    const { position, view, pending } = this
    const to = view.pass ? undefined : rangeAt(this.#state.missing, position)?.to
    if (!to) return false
    for (const range of without([{ from: position, to }], this.#state.voidRanges.void)) {
      if (!pending.has(MISSING)) pending.set(MISSING, [])
      extend(pending.get(MISSING) as Range[], range.from, range.to)
    }
    this.position = to
    return true
  }

  /** The id of a key that entries wait for, and that has come. */
  get unlockable(): Hash | undefined {
    const { keyring } = this.#reader
    if (this.pending.size === 0 || !keyring || keyring.size === this.#keysSeen) return undefined
    for (const id of this.pending.keys()) if (keyring.has(id)) return id
    this.#keysSeen = keyring.size
    return undefined
  }

  /**
   * The view takes reachable void writes, and so needs parents first. Entries that have waited for a key would come
   * after their children, so the view must be rebuilt instead.
   */
  get needsOrder(): boolean {
    const { voidRanges, checkpoints } = this.#log.state
    return this.view.applyVoid !== undefined && (checkpoints !== undefined || reachableVoidIn(voidRanges).length > 0)
  }

  /** Applies a record up to `end`. It gives a promise if it must read the other parts of a large operation. */
  apply(record: LogRecord, effects: Effects, end = record.end): Promise<void> | undefined {
    const stop = Math.min(end, record.start + record.entries.length)
    for (let position = Math.max(this.position, record.start); position < stop; position++) {
      const { state } = this.#log
      const isLeftOut = state.isVoid(position) && !(this.view.applyVoid && state.isReachableVoid(position))
      // Yjs takes quadratic time over updates that all wait for an earlier one. The view is rebuilt when that has come.
      const isHeldBack = this.view.applySummary && this.pending.has(MISSING)
      const readResult = isLeftOut
        ? undefined
        : isHeldBack
          ? MISSING
          : this.#reader.read({ record, position }, this.#basis)
      const take = (read: ReadResult): void => {
        this.view.pass?.(record.entryAt(position), position, isLeftOut)
        this.#take(read, position, effects)
        this.position = position + 1
      }
      if (readResult instanceof Promise) {
        effects.pausing?.()
        return readResult.then(take).then(() => this.apply(record, effects, end))
      }
      take(readResult)
    }
    this.position = Math.min(end, record.end)
    return undefined
  }

  /** Applies those entries of a page that were waiting for the key `id`. The page must start at the first of them. */
  async unlock(
    id: Hash,
    { records, next }: { records: readonly LogRecord[]; next: number },
    effects: Effects,
  ): Promise<void> {
    const waiting = this.pending.get(id) as Range[]
    for (const record of records) {
      for (const { from, to } of clipped(waiting, record.start, record.end)) {
        for (let position = from; position < to; position++) {
          const readResult = this.#reader.read({ record, position }, this.#basis)
          if (readResult instanceof Promise) effects.pausing?.()
          this.#take(readResult instanceof Promise ? await readResult : readResult, position, effects)
          cut(waiting, 0, position + 1)
        }
      }
    }
    cut(waiting, 0, next)
    if (waiting.length === 0) this.pending.delete(id)
    if (this.view.settle) await this.view.settle(this)
  }

  #take(readResult: ReadResult, position: number, effects: Effects): void {
    if (typeof readResult === 'string') {
      let waiting = this.pending.get(readResult) ?? []
      // An entry that has got its own key may go on to wait for that of a carrier, for which later entries wait already.
      if (rangeFrom(waiting, position)) waiting = union(waiting, [{ from: position, to: position + 1 }])
      else extend(waiting, position, position + 1)
      this.pending.set(readResult, waiting)
      this.#keysSeen = -1
    } else if (readResult instanceof PlaitError) effects.faults?.push(readResult)
    else if (readResult && this.#isNew(readResult.header.hash, position)) {
      try {
        if (this.view.applyVoid && this.#log.state.isVoid(position)) this.view.applyVoid(readResult)
        else {
          this.view.apply(readResult, effects.changes)
          effects.operations?.push(readResult)
        }
      } catch (error) {
        // Skipping an operation that other peers apply would split the replicas.
        if (hasCode(error, 'TOO_LARGE')) throw error
        effects.faults?.push(invalidOperation(readResult.header, error))
      }
    }
  }

  /**
   * Whether an entry has yet to be applied. Reattaching stores a stranded entry a second time, and the two copies may
   * be applied in either order, since one of them may have waited for a key.
   */
  #isNew(hash: Hash, position: number): boolean {
    if (!this.#state.hasStranded) return true
    if (this.#seenStranded.has(hash)) return false
    if (this.#state.isStranded(position) || this.pending.size > 0) this.#seenStranded.add(hash)
    return true
  }
}
