import type { PlaitError } from '../base/errors.js'
import type { Hash } from '../codec/cid.js'
import type { Log } from '../log/log.js'
import type { EntryRef } from '../log/record.js'
import type { LogState } from '../log/state.js'
import type { Operation } from './operation.js'
import type { View } from './views/view.js'

/**
 * What reading an entry gives: its operation, an error if the operation is invalid, the id of a key that this device
 * lacks, or `undefined` if the entry yields no operation, as an access entry does.
 */
export type ReadResult = Operation | PlaitError | Hash | undefined

/** Stands for the id of a key where it is a payload that this device lacks. */
export const MISSING = '\0'.repeat(32) as Hash

/** The checkpoints under which entries are read. A view keeps to those that stood when it was begun. */
export type Basis = Pick<LogState, 'checkpoints'>

/** What the code for checkpoints needs of an `OperationReader`. */
export interface PayloadReader {
  readonly log: Log
  createView(): View
  readPayload(ref: EntryRef, basis: Basis): ReadResult | Promise<ReadResult>
  remnantOf(ref: EntryRef, bytes: Uint8Array): ReadResult
}
