import { onDemand } from '../base/on-demand.js'
import type { Hash } from '../codec/cid.js'
import type { LinkSettings } from './link/link.js'
import type { LogReplicator } from './log-replicator.js'
import type { SyncManager } from './sync-manager.js'

export const loadSync = onDemand('syncing', () => import('./sync-manager.js'))

interface Task {
  start(syncManager: SyncManager): () => void
  stop?(): void
}

/**
 * Stands in for a peer's `SyncManager`, whose code loads with the first connection. So an app can show its data before
 * that code has come.
 */
export class LazySyncManager {
  readonly #settings: LinkSettings
  /** The calls that were made before the `SyncManager` had loaded, each with the way to cancel it once it has run. */
  readonly #early = new Set<Task>()
  #syncManager: SyncManager | undefined

  constructor(settings: LinkSettings) {
    this.#settings = settings
  }

  async load(): Promise<SyncManager> {
    const { SyncManager } = await loadSync()
    this.#syncManager ??= new SyncManager(this.#settings)
    for (const task of this.#early) {
      this.#early.delete(task)
      task.stop = task.start(this.#syncManager)
    }
    return this.#syncManager
  }

  /** Replicates a log on every link, until the function that it returns is called. */
  attach(replicator: LogReplicator): () => void {
    return this.#whenLoaded((syncManager) => {
      syncManager.attach(replicator)
      return () => syncManager.detach(replicator)
    })
  }

  want(log: Hash, callback: (bytes: Uint8Array) => void): () => void {
    return this.#whenLoaded((syncManager) => syncManager.want(log, callback))
  }

  #whenLoaded(start: Task['start']): () => void {
    if (this.#syncManager) return start(this.#syncManager)
    const task: Task = { start }
    this.#early.add(task)
    return () => (this.#early.delete(task) ? undefined : task.stop?.())
  }
}
