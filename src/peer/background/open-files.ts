import { ignore, PendingWaits } from '../../base/async/waiting.js'
import { describe, PlaitError } from '../../base/errors.js'
import type { StoredFiles } from '../../log/files/stored-files.js'
import type { Log } from '../../log/log.js'
import type { FileReplicator } from '../../sync/files/file-replicator.js'

/** The files of a log that is open on a device, and the calls that are using them. */
export class OpenFiles {
  readonly log: Log
  readonly stored: StoredFiles
  /** Unset for a store that does not replicate. */
  readonly replicator: FileReplicator | undefined
  /** They end when the store closes. */
  readonly waits: PendingWaits
  readonly #calls = new Set<Promise<unknown>>()

  constructor(log: Log, stored: StoredFiles, replicator: FileReplicator | undefined) {
    this.log = log
    this.stored = stored
    this.replicator = replicator
    this.waits = new PendingWaits(stored.context.runtime)
  }

  get isUploading(): boolean {
    return this.stored.list.totals.unsent > 0 || this.replicator?.isBusy === true
  }

  /** Makes `close` wait for work that uses the storage. The work must end soon once `waits` has. */
  track<T>(work: Promise<T>): Promise<T> {
    const settled: Promise<unknown> = work.catch(ignore).then(() => this.#calls.delete(settled))
    this.#calls.add(settled)
    return work
  }

  async close(): Promise<void> {
    this.waits.end(new PlaitError('CLOSED', `${describe(this.log.manifest.name)} was closed`))
    await this.replicator?.stop()
    while (this.#calls.size > 0) await Promise.all(this.#calls)
  }
}
