// The sync protocol is a sixth of a page's code, and the page needs none of it to show its data, nor at all while it is
// offline. So `SyncManager`, and with it all of link/ and channel/, is loaded with the first connection.
import { Condition } from '../base/async/condition.js'
import { onDemand } from '../base/on-demand.js'
import type { Hash } from '../codec/cid.js'
import { loadVoidScan } from '../log/validation/access-effects.js'
import type { LinkSettings } from './link/link.js'
import type { LogReplicator } from './log-replicator.js'
import type { SyncManager } from './sync-manager.js'

export const loadSync = onDemand('syncing', () => import('./sync-manager.js'))

/** Stands in for a peer's `SyncManager`, and holds back the calls that are made before that has loaded. */
export class LazySyncManager {
  readonly #settings: LinkSettings
  readonly #loaded = new Condition()
  #syncManager: SyncManager | undefined

  constructor(settings: LinkSettings) {
    this.#settings = settings
  }

  async load(): Promise<SyncManager> {
    // A revocation may arrive long after the page's own server was last reachable, and must still take effect.
    const [{ SyncManager }] = await Promise.all([loadSync(), loadVoidScan()])
    this.#syncManager ??= new SyncManager(this.#settings)
    this.#loaded.notify()
    return this.#syncManager
  }

  /** Replicates a log on every link, until the function that it returns is called. */
  attach(replicator: LogReplicator): () => void {
    return this.#whenLoaded((syncManager) => syncManager.attach(replicator))
  }

  want(log: Hash, callback: (bytes: Uint8Array) => void): () => void {
    return this.#whenLoaded((syncManager) => syncManager.want(log, callback))
  }

  /** `start` returns a cancel, and so does this. */
  #whenLoaded(start: (syncManager: SyncManager) => () => void): () => void {
    if (this.#syncManager) return start(this.#syncManager)
    let cancel = this.#loaded.watch(() => {
      cancel()
      cancel = start(this.#syncManager as SyncManager)
    })
    return () => cancel()
  }
}
