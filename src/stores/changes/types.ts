import type { Eventual } from '../../base/async/maybe-async.js'
import type { Range } from '../../base/containers/ranges.js'
import type { EntryRef } from '../../log/record.js'
import type { Operation } from '../operation.js'
import type { Replaceable } from '../types/replaceable.js'

/** The options of `changes`. */
export interface ChangesOptions {
  /** The `cursor` of the last change that was handled, or `'now'`. The default is the start, when the store was empty. */
  since?: string | null | undefined
  /** Waits for further changes, until the store is closed. Without it the feed ends when it has caught up. */
  live?: boolean
  /** Makes the loop reject with `ABORTED`. */
  signal?: AbortSignal
}

/** The `changes` of a store of the type `This`. */
export type ChangesMember<This, Change> = Replaceable<This, (options?: ChangesOptions) => AsyncGenerator<Change, void>>

/** Who made a write. */
export interface Author {
  /** The id of the identity that signed it. */
  device: string
  /** The id of the account that it acted for. Set only for a device of an account. */
  account?: string
}

/** The write that a change or a revision comes from. */
export interface WriteInfo {
  hash: string
  by: Author
  /** The writer's wall clock in milliseconds, raised to that of the entries it follows. */
  time: number
}

/** A value before and after a change. */
export type Transition<Value> =
  | { type: 'insert'; before: undefined; after: Value }
  | { type: 'update'; before: Value; after: Value }
  | { type: 'delete'; before: Value; after: undefined }

/** Where erasing or compacting has taken earlier values away, a change says only what there is now. */
export type Restatement<Value> =
  | { type: 'insert'; before: undefined; after: Value; pruned: true }
  | { type: 'delete'; before: undefined; after: undefined; pruned: true }

/** What a change of a feed does. */
export type Alteration<Value> = (Transition<Value> & { pruned?: undefined }) | Restatement<Value>

/** What every change of a feed has. */
export interface ChangeInfo extends WriteInfo {
  /** Give it as `since` to go on after this change. */
  cursor: string
  /** True if the change takes the write back, because it has become void. */
  voided: boolean
}

/** A change of a key, of an entry of an eventlog or a feed, or of a counter. */
export type StoreChange<Value = unknown, Id = string> = ChangeInfo & Alteration<Value> & { id: Id }

/** @internal Gives a change in the app's form, or nothing if the app would see none. */
export interface PendingChange<Body> {
  (): Eventual<Body | undefined>
  /** Set for a restatement of a value that the shown entries have, so that even a worker who is new must hear of it. */
  isOfShown?: boolean
}

/** @internal An entry that joins those that a feed has shown, or leaves them. */
export interface FeedStep {
  readonly ref: EntryRef
  readonly operation: Operation | undefined
  readonly isAdded: boolean
  /** Set for an entry that a compaction covers. What it has overwritten is gone, though the worker may have been shown that. */
  readonly isCompacted: boolean
  /** The entries that were shown before this step. */
  readonly shown: readonly Range[]
}

/** @internal What some of a log's entries add up to. */
export interface FeedState<Body> {
  /** The list depends only on the entry and on `shown`, since a cursor counts its items. */
  step(step: FeedStep): Promise<PendingChange<Body>[]>
  /** What there is now under the ids of an erasure, one item for each. */
  restate?(ids: readonly string[], shown: readonly Range[]): Promise<PendingChange<Body>[]>
  release?(): Promise<void>
}

/** @internal Works out the state of these entries. */
export type StateAt<Body> = (shown: readonly Range[]) => Promise<FeedState<Body>>
