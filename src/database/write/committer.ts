import { isThenable } from '../../base/async/maybe-async.js'
import { toPlaitError } from '../../base/errors.js'
import { DATABASE, LOCAL } from '../../base/limits.js'
import type { Replica } from '../../stores/replica.js'
import type { BatchWork } from '../engine/scope.js'
import type { IdSource } from './ids.js'
import { WriteBatch } from './write-batch.js'

interface Write {
  job: BatchWork<unknown>
  resolve(result: unknown): void
  reject(error: unknown): void
}

/** Runs a database's writes one at a time, in call order. Those that queue up are stored together, an entry each. */
export class Committer {
  readonly #replica: Replica
  readonly #ids: IdSource
  /** A function in the queue runs alone: no write starts until it settles. */
  #queue: (Write | (() => Promise<void>))[] = []
  #next = 0
  #isRunning = false

  constructor(replica: Replica, ids: IdSource) {
    this.#replica = replica
    this.#ids = ids
  }

  write<T>(job: BatchWork<T>): Promise<T> {
    this.#replica.checkOpen()
    return this.#replica.writer.track(
      () =>
        new Promise<T>((resolve, reject) => {
          this.#queue.push({ job, resolve: resolve as Write['resolve'], reject })
          this.#start()
        }),
    )
  }

  alone<T>(work: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#queue.push(() => work().then(resolve, reject))
      this.#start()
    })
  }

  #start(): void {
    if (this.#isRunning) return
    this.#isRunning = true
    // Deferred, since the caller may be a listener that runs while a change has reached only some collections.
    queueMicrotask(() => void this.#run())
  }

  async #run(): Promise<void> {
    while (this.#next < this.#queue.length) {
      const first = this.#queue[this.#next]
      if (typeof first === 'function') {
        this.#next++
        await first()
      } else await this.#commit()
      if (this.#next * 2 >= this.#queue.length) {
        this.#queue = this.#queue.slice(this.#next)
        this.#next = 0
      }
    }
    this.#isRunning = false
  }

  async #commit(): Promise<void> {
    const batch = new WriteBatch({ ids: this.#ids, validates: true, onceKey: null })
    const done: [Write, unknown][] = []
    const payloads: Uint8Array[] = []
    for (let bytes = 0; done.length < DATABASE.writesPerCommit && bytes < LOCAL.readBytes; ) {
      const write = this.#queue[this.#next]
      if (typeof write !== 'object') break
      this.#next++
      try {
        let result = write.job(batch)
        if (isThenable(result)) result = await result
        const payload = batch.endEntry()
        if (payload) payloads.push(payload)
        bytes += payload?.length ?? 0
        done.push([write, result])
      } catch (error) {
        batch.discard()
        write.reject(toPlaitError(error, 'INVALID_ARGUMENT', 'The write failed'))
      }
    }
    try {
      if (payloads.length > 0) await this.#replica.writer.appendData(payloads)
      for (const [{ resolve }, result] of done) resolve(result)
    } catch (error) {
      // All fail together, since each write has built on those before it.
      for (const [{ reject }] of done) reject(error)
    }
  }
}
