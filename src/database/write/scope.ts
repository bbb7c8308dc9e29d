import { KeyedMutex } from '../../base/async/keyed-mutex.js'
import { type MaybeAsync, runMaybeAsync } from '../../base/async/maybe-async.js'
import { ignore } from '../../base/async/waiting.js'
import { PlaitError } from '../../base/errors.js'
import type { Runtime } from '../../base/runtime.js'
import type { CollectionRuntime, Queryable } from '../engine/collection-runtime.js'
import type { Call } from '../engine/hooks.js'
import { CallOrder } from './call-order.js'
import type { BatchWork, WriteBatch } from './write-batch.js'

type ReadWork<T> = (sourceOf: (collectionRuntime: CollectionRuntime) => Queryable) => MaybeAsync<T>

/** Where a collection's calls take effect: at once, in a transaction, or in a view of the past. */
export interface Scope {
  readonly kind: Call['scope']
  readonly order: CallOrder
  /** Runs a whole call, hooks included. It rejects, and never throws. */
  call<T>(work: () => T | Promise<T>): Promise<T>
  read<T>(work: ReadWork<T>): T | Promise<T>
  /** No other write runs while `work` does. */
  write<T>(work: BatchWork<T>): Promise<T>
  /** Runs a task once the writes so far are stored. */
  whenStored(task: () => void): void
}

/** Runs the calls of one transaction one at a time, on its own write batch. */
export class TransactionScope implements Scope {
  readonly kind = 'transaction'
  /** The tasks to run after the commit. */
  readonly tasks: (() => void)[] = []
  readonly order: CallOrder
  readonly #batch: WriteBatch
  readonly #runtime: Runtime
  readonly #idleMs: number
  readonly #calls = new Set<Promise<unknown>>()
  readonly #mutex = new KeyedMutex<WriteBatch>()
  #ended: PlaitError | undefined
  #abort: (reason: PlaitError) => void = ignore
  #cancelTimer: () => void = ignore

  constructor(batch: WriteBatch, runtime: Runtime, idleMs: number) {
    this.order = new CallOrder(runtime)
    this.#batch = batch
    this.#runtime = runtime
    this.#idleMs = idleMs
  }

  /** Settles once `work` and every call that it started have. A call that fails after `work` fails the transaction. */
  async run<T>(work: () => T | Promise<T>): Promise<T> {
    const finish = async (): Promise<T> => {
      const result = await work()
      while (this.#calls.size > 0) await Promise.all(this.#calls)
      return result
    }
    try {
      return await new Promise<T>((resolve, reject) => {
        this.#abort = reject
        this.#startIdleTimer()
        finish().then(resolve, reject)
      })
    } finally {
      this.end(new PlaitError('CLOSED', 'The transaction is over. Use `tx` only until its function has settled'))
    }
  }

  end(reason: PlaitError): void {
    this.#ended ??= reason
    this.#cancelTimer()
    this.#abort(reason)
  }

  call<T>(work: () => T | Promise<T>): Promise<T> {
    const result = new Promise<T>((resolve) => {
      if (this.#ended) throw this.#ended
      resolve(work())
    })
    const forget = (): boolean => this.#calls.delete(result)
    this.#calls.add(result)
    result.then(forget, forget)
    // A promise of its own, so that a failure which the caller ignores is still an unhandled rejection.
    return result.then()
  }

  read<T>(work: ReadWork<T>): Promise<T> {
    return this.write((batch) => work((collectionRuntime) => batch.overlayOf(collectionRuntime)))
  }

  write<T>(work: BatchWork<T>): Promise<T> {
    return this.#mutex.run(this.#batch, async () => {
      if (this.#ended) throw this.#ended
      this.#cancelTimer()
      try {
        return await runMaybeAsync(work(this.#batch))
      } finally {
        this.#startIdleTimer()
      }
    })
  }

  whenStored(task: () => void): void {
    this.tasks.push(task)
  }

  #startIdleTimer(): void {
    if (this.#ended || this.#idleMs === Infinity) return
    this.#cancelTimer = this.#runtime.setTimer(this.#idleMs, () => {
      const message = `The transaction made no call for ${this.#idleMs} ms, and none of its calls on \`tx\` was stored`
      const hint =
        'Other writes waited for it and now go ahead, so inside it write only through `tx`, or raise its `timeout`'
      this.end(new PlaitError('TIMEOUT', `${message}. ${hint}`))
    })
  }
}
