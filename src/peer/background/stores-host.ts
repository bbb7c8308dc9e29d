import type { KeyedMutex } from '../../base/async/keyed-mutex.js'
import type { PlaitError } from '../../base/errors.js'
import type { Runtime } from '../../base/runtime.js'
import type { CidText } from '../../codec/cid.js'
import type { Log } from '../../log/log.js'
import type { Cache, Storage } from '../../storage/storage.js'
import type { Replica } from '../../stores/replica.js'
import type { NetworkHandle } from '../../stores/replication.js'
import type { FileOptions } from '../options.js'

/** What the stores tell the work in the background. */
export interface BackgroundWork {
  /** Runs work that needs a store's log to itself. */
  inTurn<T>(cid: CidText, work: () => Promise<T>): Promise<T>
  /** A store has closed, and its storage is still open. */
  closed(log: Log): Promise<void>
  close(): Promise<void>
}

/** What that work may use of a peer's `OpenStores`. */
export interface StoresHost {
  readonly context: {
    readonly runtime: Runtime
    readonly fsync: boolean
    readonly storages: { readonly main: Storage }
    readonly networkHandle: NetworkHandle | undefined
    readonly files: FileOptions | undefined
    readonly uploadClosedStores: boolean
    readonly pruneAfterMs: number
    report(error: PlaitError): void
  }
  /** Each store is opened, closed and dropped in its turn. */
  readonly mutex: KeyedMutex<string>
  readonly isClosed: boolean
  background: BackgroundWork | undefined
  /** An account may be syncing a log that is not open. */
  readonly account?: { isUsing(cid: CidText): boolean }
  replicaOf(cid: string): Replica | undefined
  cacheOf(storage: Storage): Cache | undefined
}
