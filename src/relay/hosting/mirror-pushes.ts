import { jittered, type Runtime } from '../../base/runtime.js'
import { SYNC } from '../../base/sync-limits.js'
import { cidToHash, type Hash } from '../../codec/cid.js'
import type { Storage } from '../../storage/storage.js'
import { forEachLog } from './usage.js'

export interface MirroringContext {
  storage: Storage
  runtime: Runtime
  /** Loads a log until the relays that this one dials have it. Never rejects. */
  push(id: Hash): Promise<void>
  report(error: unknown): void
}

/** Brings the logs that no device has open to the relays that this one dials. */
export class Mirroring {
  readonly #context: MirroringContext
  readonly #behind = new Set<Hash>()
  #cancelRetry: (() => void) | undefined
  #isPushing = false
  #isAllDue = false
  #isClosed = false

  constructor(context: MirroringContext) {
    this.#context = context
  }

  async pushAll(): Promise<void> {
    const { storage, push, report } = this.#context
    this.#isAllDue = true
    if (this.#isPushing) return
    this.#isPushing = true
    try {
      while (this.#isAllDue && !this.#isClosed) {
        this.#isAllDue = false
        await forEachLog(
          storage,
          (cid) => push(cidToHash(cid) as Hash),
          () => this.#isClosed,
        )
      }
    } catch (error) {
      report(error)
      this.#isAllDue = true
      this.#retryLater()
    }
    this.#isPushing = false
  }

  /** For a log that is unloaded before another relay has all of it. */
  pushLater(id: Hash): void {
    this.#behind.add(id)
    this.#retryLater()
  }

  close(): void {
    this.#isClosed = true
    this.#cancelRetry?.()
  }

  #retryLater(): void {
    const { runtime, push } = this.#context
    if (this.#isClosed) return
    this.#cancelRetry ??= runtime.setTimer(jittered(runtime, SYNC.refusedRetryMs), async () => {
      if (this.#isAllDue) await this.pushAll()
      for (const id of [...this.#behind]) if (this.#behind.delete(id) && !this.#isClosed) await push(id)
      this.#cancelRetry = undefined
      if (this.#behind.size > 0 || this.#isAllDue) this.#retryLater()
    })
  }
}
