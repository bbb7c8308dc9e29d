import type { WaitOptions } from '../../base/async/waiting.js'
import type { Operation, Payload } from '../operation.js'
import type { Replaceable } from '../types/replaceable.js'

/** The options of `compact`. */
export interface CompactOptions {
  /** History from this time on stays. By default none does. */
  before?: Date
  /** Works out what would go, and changes nothing. */
  dryRun?: boolean
  /** First gives up, on every device, the writes whose content is missing here and that no connected peer has. */
  giveUpMissing?: boolean
}

/** The options of `erase`. */
export interface EraseOptions {
  /** Also removes, at once and for good, the files that only the erased values have ever named. */
  files?: boolean
  /** Works out what would go, and changes nothing. */
  dryRun?: boolean
}

/** What a compaction takes away. */
export interface Compacted {
  /** The checkpoint's hash. It is null after a dry run, and if there was nothing to take away. */
  hash: string | null
  /** The writes that lose all or a part of their content. */
  entries: number
  /** About how many bytes of content those lose. */
  bytes: number
  /** The writes that this device has no key or payload for, and so has left as they are. */
  unread: number
}

/** What an erasure takes away. */
export interface Erased extends Compacted {
  /** The ids of the files that are removed. */
  files: string[]
}

/** A peer's signed word that it has pruned. */
export interface Confirmation {
  /** The id of its identity. */
  id: string
  isRelay: boolean
}

/** An erasure or a compaction, as this device knows it. */
export interface CheckpointInfo {
  hash: string
  type: 'erasure' | 'compaction'
  /** The id of its author. */
  by: string
  /** Its author's clock, in milliseconds. */
  time: number
  /** Only one that is `'standing'` has an effect. It is `'unfounded'` if one that it has built on does not stand. */
  status: 'standing' | 'void' | 'cancelled' | 'unfounded'
  /** What an erasure names. It is empty for one that only clears away late edits, and while this device lacks its key. */
  erased: { collection?: string; id: string | number }[]
  /** When this device will prune, in milliseconds. It is null once it has, and for a checkpoint that does not stand. */
  pruneAt: number | null
  /** The peers that have pruned, this device included. */
  confirmed: Confirmation[]
  /** The ids of the members that are not among those. */
  unconfirmed: string[]
}

/** The options of `cancel`. */
export interface CancelOptions {
  /**
   * Cancels although this device has pruned, or another erasure builds on the checkpoint. The content is then missing until a peer or
   * a backup brings it, and that erasure falls too.
   */
  force?: boolean
}

/** The erasures and compactions of a store. */
export interface StoreCheckpoints {
  /** Oldest first. It prunes what is due here, and asks the connected peers for their confirmations. */
  list(options?: WaitOptions): Promise<CheckpointInfo[]>
  /** Takes a checkpoint back. What it has pruned returns from the peers whose grace period has not ended. */
  cancel(hash: string, options?: CancelOptions): Promise<void>
  /** Makes a checkpoint stand that is void or cancelled. */
  renew(hash: string): Promise<void>
}

/**
 * Decides what a compaction leaves of a custom type's writes. It is called with each of them, from the last in log order to
 * the first, and gives `true` to keep the write, `false` to drop it, or what is left of it. It may take away only what a
 * write that it has already been given makes needless, whatever else arrives later.
 */
export type Compactor = (operation: Operation) => boolean | Payload

/** The `erase` of a store of the type `This`. */
export type EraseMember<This, Id> = Replaceable<
  This,
  (ids: Id | readonly Id[], options?: EraseOptions) => Promise<Erased>
>

/** What becomes of an operation: it stays, goes, or leaves a remnant, which is encoded as a payload is. */
export type Rewritten = 'same' | 'nothing' | Uint8Array

/** Both methods get the same operations, from the last in log order to the first. */
export interface Reducer {
  survey?(operation: Operation): void
  reduce(operation: Operation): Rewritten
}

/** How the operations of one type of store are erased from and compacted. */
export interface Rewriter {
  /** False for an operation that has no effect. It must leave no remnant, since that would have one. */
  isValid(operation: Operation): boolean
  without?(operation: Operation, isErased: (id: string) => boolean): Rewritten
  /** The size of a remnant's value, if that also holds something that is no content. */
  sizeOfRemnant?(remnant: Operation): number | undefined
  /** An id as the app knows it. The default is the text itself. */
  describe?(id: string): { collection?: string; id: string | number }
  /** A type has this, or a view with `applySummary`, or cannot be compacted. */
  createReducer?(): Reducer
}
