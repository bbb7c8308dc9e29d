import type { Eventual } from '../../base/async/maybe-async.js'
import type { Range } from '../../base/containers/ranges.js'
import type { Hash } from '../../codec/cid.js'
import type { Entry } from '../../log/format/entry.js'
import type { Compactor, Rewriter } from '../checkpoints/types.js'
import type { Operation } from '../operation.js'

/**
 * The state of a store, built from its operations. Each operation is applied once, but peers get concurrent ones in
 * different orders, so the result must not depend on the order: compare `operation.order` to pick a winner.
 */
export interface View<Change = unknown> {
  /**
   * Throws, before changing anything, if the operation makes no sense. It is then skipped and reported.
   * `changes` is given while someone listens to `change`: push what the operation changed.
   */
  apply(operation: Operation, changes: Change[] | undefined): void
  /** The state as bytes, for a snapshot. Without it, every open replays the whole log. */
  save?(): Uint8Array
  /** Called on a new view with what `save` gave. If it throws, the log is replayed. It must not change the bytes. */
  restore?(bytes: Uint8Array): void
  /** What differs from the view that this one replaces after a rebuild, for the `change` event. */
  changesSince?(earlier: this): Change[]
  /** Lets the store be compacted. It is called on an empty view, once for each compaction. */
  createCompactor?(): Compactor
}

/** What the library's own views may have besides. Any `View` is one, with none of these. */
export interface InternalView extends View {
  /** Like `save`, in pieces. All show the view as it was at the first, even if it changes meanwhile. */
  saveInPieces?(): Iterable<Uint8Array>
  /** Whether two views hold the same state, for views whose snapshots can differ even then. */
  hasSameStateAs?(other: this): boolean
  /** False while the view holds something that the log does not. */
  readonly canSave?: boolean
  /** Takes a reachable void write. A view that has this method gets its writes parents first. */
  applyVoid?(operation: Operation): void
  /** Merges in what `save` gave for other entries. A view that has this is compacted into such summaries. */
  applySummary?(bytes: Uint8Array): void
  loadRewriter?(): Promise<Rewriter>
  /** For a view on disk: the positions of the checkpoints under which it is about to be given entries. */
  readUnder?(basis: readonly Range[]): void
  /** For a view on disk: rewrites its pages, so that they hold nothing that it no longer shows. */
  purge?(isErasure: boolean): Promise<void>
  /** Hears of each entry in turn, whether or not it has an operation. */
  pass?(entry: Entry, position: number, isLeftOut: boolean): void
  /** For a view on disk, in which operations show only after this. It is called again if it fails. */
  settle?(viewState: ViewState, local?: boolean): Eventual<void>
  /** Set while such a view has something to settle. */
  readonly isSettling?: boolean
  /** It has caught up, and is about to be shown in the place of `earlier`. */
  replace?(earlier: View | undefined): Promise<void>
}

/** A view, and how far into the log it has come. */
export interface ViewState {
  readonly view: InternalView
  readonly position: number
  /** The entries below `position` that wait for a key, by the key's id. */
  readonly pending: Map<Hash, Range[]>
}

/** The changes that a type of view reports. */
export type ChangeOf<V> = V extends { apply(operation: Operation, changes: (infer Change)[] | undefined): void }
  ? Change
  : never
