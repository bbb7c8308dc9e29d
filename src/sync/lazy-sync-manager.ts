import { onDemand } from '../base/on-demand.js'
import type { Hash } from '../codec/cid.js'
import type { LinkSettings } from './link/link.js'
import type { Topic } from './log-replicator.js'
import type { Hub } from './sync-manager.js'

export const loadSync = onDemand('syncing', () => import('./sync-manager.js'))

interface Task {
  start(hub: Hub): () => void
  stop?(): void
}

/** A peer's hub, whose code loads with the first connection. So an app can show its data before that has come. */
export class LazyHub {
  readonly #settings: LinkSettings
  /** What to ask of the hub once it is there, each with the way to take it back. */
  readonly #early = new Set<Task>()
  #hub: Hub | undefined

  constructor(settings: LinkSettings) {
    this.#settings = settings
  }

  async load(): Promise<Hub> {
    const { Hub } = await loadSync()
    this.#hub ??= new Hub(this.#settings)
    for (const task of this.#early) {
      this.#early.delete(task)
      task.stop = task.start(this.#hub)
    }
    return this.#hub
  }

  /** Replicates a log on every link, until the function that it returns is called. */
  attach(topic: Topic): () => void {
    return this.#whenLoaded((hub) => {
      hub.attach(topic)
      return () => hub.detach(topic)
    })
  }

  want(log: Hash, callback: (bytes: Uint8Array) => void): () => void {
    return this.#whenLoaded((hub) => hub.want(log, callback))
  }

  #whenLoaded(start: Task['start']): () => void {
    if (this.#hub) return start(this.#hub)
    const task: Task = { start }
    this.#early.add(task)
    return () => (this.#early.delete(task) ? undefined : task.stop?.())
  }
}
