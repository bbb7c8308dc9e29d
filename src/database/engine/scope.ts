import type { Call } from '../hooks/plugin.js'
import type { Queryable } from '../query/document-table.js'
import type { CallOrder } from '../write/call-order.js'
import type { WriteBatch } from '../write/write-batch.js'
import type { CollectionRuntime } from './collection-runtime.js'

export type BatchWork<T> = (batch: WriteBatch) => T | Promise<T>

/** Where a collection's calls take effect: at once, in a transaction, or in a view of the past. */
export interface Scope {
  readonly kind: Call['scope']
  readonly order: CallOrder
  /** Runs a whole call, hooks included. It rejects, and never throws. */
  call<T>(work: () => T | Promise<T>): Promise<T>
  read<T>(job: (sourceOf: (collectionRuntime: CollectionRuntime) => Queryable) => T): T | Promise<T>
  /** No other write runs while the job does. */
  write<T>(job: BatchWork<T>): Promise<T>
  /** Runs a task once the writes so far are stored. */
  whenStored(task: () => void): void
}
