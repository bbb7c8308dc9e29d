import { BatchQueue } from '../../base/async/batch-queue.js'
import { isThenable, runMaybeAsync } from '../../base/async/maybe-async.js'
import { toPlaitError } from '../../base/errors.js'
import { DATABASE, LOCAL } from '../../base/limits.js'
import type { ExtensionHost } from '../../stores/replica.js'
import type { BatchWork, WriteBatch } from './write-batch.js'

interface QueuedWrite {
  work: BatchWork<unknown>
  resolve(result: unknown): void
  reject(error: unknown): void
}

/** Runs a database's writes one at a time, in call order. Those that queue up are stored together, an entry each. */
export class Committer {
  readonly #replica: ExtensionHost
  readonly #newBatch: () => WriteBatch
  /** It starts no write inside its caller, which may be a listener that a change reaches before some collections. */
  readonly #queue = new BatchQueue<QueuedWrite>(() => this.#commit())

  constructor(replica: ExtensionHost, newBatch: () => WriteBatch) {
    this.#replica = replica
    this.#newBatch = newBatch
  }

  write<T>(work: BatchWork<T>): Promise<T> {
    this.#replica.checkOpen()
    return this.#replica.writer.track(
      () => new Promise<T>((resolve, reject) => this.#queue.push({ work, resolve, reject })),
    )
  }

  /** No write starts until `task` settles. */
  alone<T>(task: () => Promise<T>): Promise<T> {
    return this.#queue.alone(task)
  }

  async #commit(): Promise<void> {
    let batch: WriteBatch | undefined
    const done: [QueuedWrite, unknown][] = []
    const payloads: Uint8Array[] = []
    for (let bytes = 0; done.length < DATABASE.writesPerCommit && bytes < LOCAL.readBytes; ) {
      const write = this.#queue.take()
      if (!write) break
      try {
        batch ??= this.#newBatch()
        let result = runMaybeAsync(write.work(batch))
        if (isThenable(result)) result = await result
        for (const payload of batch.endEntry()) {
          payloads.push(payload)
          bytes += payload.length
        }
        done.push([write, result])
      } catch (error) {
        batch?.discard()
        write.reject(toPlaitError(error, 'INVALID_ARGUMENT', 'The write failed'))
      }
    }
    try {
      if (payloads.length > 0) await this.#replica.writer.appendData(payloads, batch?.guard?.lookUp)
      for (const [{ resolve }, result] of done) resolve(result)
    } catch (error) {
      // All fail together, since each write has built on those before it.
      for (const [{ reject }] of done) reject(error)
    }
  }
}
