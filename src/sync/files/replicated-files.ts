import type { Condition } from '../../base/async/condition.js'
import type { PlaitError } from '../../base/errors.js'
import type { Hash } from '../../codec/cid.js'
import type { StoredFile } from '../../log/files/stored-file.js'
import type { StoredFiles } from '../../log/files/stored-files.js'
import type { Log } from '../../log/log.js'
import type { BlockTransfer } from './block-transfer.js'
import type { Keeper } from './keeper.js'

/** What all file channels of one store share. It is their view of the `FileReplicator`. */
export interface ReplicatedFiles {
  readonly log: Log
  readonly files: StoredFiles
  readonly isRelay: boolean
  /** Set if this side keeps every file. */
  readonly keeper: Keeper | undefined
  /** Notified whenever a channel or the list has changed. */
  readonly changed: Condition
  notify(): void
  failed(error: PlaitError): void
  /** A peer has taken a block. */
  sent(file: StoredFile, block: number): void
  /** Whether this side may soon have what `asker` has asked for in vain. `id` is set if the file is listed. */
  expects(id: Hash | undefined, asker: BlockTransfer): boolean
}
