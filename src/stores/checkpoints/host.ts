import type { WaitOptions } from '../../base/async/waiting.js'
import type { PlaitError } from '../../base/errors.js'
import type { Runtime } from '../../base/runtime.js'
import type { Pruner } from '../../log/checkpoints/pruner.js'
import type { Log } from '../../log/log.js'
import type { History } from '../history.js'
import type { Membership } from '../members/membership.js'
import type { OperationReader } from '../operation-reader.js'
import type { Replication } from '../replication.js'
import type { Snapshots } from '../snapshots/snapshots.js'
import type { View, ViewState } from '../views/view.js'
import type { StoreWriter } from '../writer.js'

/** The settings of a store that bear on its checkpoints. */
export interface CheckpointSettings {
  pruneAfterMs: number
  /** Set for a store that is compacted by policy. */
  keepHistoryMs?: number | undefined
  removeFiles?(ids: readonly string[]): Promise<void>
}

/** What the code in this folder may use of a `Replica`. */
export interface CheckpointHost {
  readonly log: Log
  readonly runtime: Runtime
  readonly context: CheckpointSettings
  readonly membership: Membership
  readonly writer: StoreWriter
  readonly reader: OperationReader
  readonly replication: Replication
  readonly snapshots: Snapshots
  readonly view: View
  readonly current: ViewState | undefined
  readonly extension: { flush?(): Promise<void> } | undefined
  readonly isClosed: boolean
  report(error: PlaitError): void
  checkOpen(): void
  readable(): Promise<void>
  synced(options: WaitOptions | undefined): Promise<void>
  history(): Promise<History>
  upkeep(): Promise<{ readonly pruner: Pruner; afterCheckpoint(): Promise<void> }>
}
