import { SetMap } from '../base/containers/maps-and-lists.js'
import type { Watcher } from './storage.js'

/** Those in this process who watch the logs of one storage. */
export class Watchers {
  readonly #byLog = new SetMap<string, Watcher>()

  add(log: string, watcher: Watcher): () => void {
    this.#byLog.add(log, watcher)
    return () => this.#byLog.delete(log, watcher)
  }

  count(log: string): number {
    return this.#byLog.get(log).length
  }

  /** Without a signal, it tells that the log has changed. */
  tell(log: string, signal?: Uint8Array): void {
    for (const watcher of this.#byLog.get(log)) watcher(signal)
  }
}
