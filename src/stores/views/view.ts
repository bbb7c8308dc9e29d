import type { Hash } from '../../codec/cid.js'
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
  /** Earlier writes that the view must read again before it can apply this one. */
  earlierWritesFor?(operation: Operation): readonly Hash[]
  /** Supplies the writes that `earlierWritesFor` named, in the same tick as the `apply` that needs them. */
  takeEarlierWrites?(earlier: readonly Operation[]): void
}

/** The changes that a type of view reports. */
export type ChangeOf<V> = V extends { apply(operation: Operation, changes: (infer Change)[] | undefined): void }
  ? Change
  : never
