import { CHECKPOINTS } from '../../base/checkpoint-limits.js'
import type { Runtime } from '../../base/runtime.js'
import { cidToHash, type Hash } from '../../codec/cid.js'
import { dueAmong } from '../../log/checkpoints/pruning-note.js'
import { type Storage, wrapStorageErrors } from '../../storage/storage.js'

export interface ScheduleContext {
  runtime: Runtime
  storage: Storage
  isShared: boolean
  /** Loads a log, and unloads it once it has pruned what is due. Resolves to false if it must be tried again. */
  prune(id: Hash): Promise<boolean>
  report(error: unknown): void
}

/** Brings back the logs whose grace period ends while no device has them open, one at a time. */
export class PruningSchedule {
  readonly #context: ScheduleContext
  readonly #timers = new Map<Hash | 'search', () => void>()
  #running: Promise<unknown> = Promise.resolve()
  #isClosed = false

  constructor(context: ScheduleContext) {
    this.#context = context
  }

  /** Finds the logs that were waiting when the relay last stopped. In a cluster, another relay may stop at any time. */
  async search(): Promise<void> {
    const { storage, isShared, report } = this.#context
    const names = await wrapStorageErrors(() => storage.list()).catch(report)
    for (const cid of dueAmong(names ?? [])) this.later(cidToHash(cid), 0)
    if (isShared || !names)
      this.#setTimer('search', names ? CHECKPOINTS.searchMs : CHECKPOINTS.clockCheckMs, () => this.search())
  }

  later(id: Hash | undefined, delayMs: number | undefined): void {
    if (id === undefined || delayMs === undefined) return
    this.#setTimer(id, delayMs, () => {
      this.#running = this.#running.then(async () => {
        if (!this.#isClosed && !(await this.#context.prune(id))) this.later(id, CHECKPOINTS.clockCheckMs)
      })
    })
  }

  close(): void {
    this.#isClosed = true
    for (const cancel of this.#timers.values()) cancel()
  }

  #setTimer(key: Hash | 'search', delayMs: number, work: () => unknown): void {
    if (this.#isClosed) return
    const start = (): void => {
      this.#timers.delete(key)
      work()
    }
    this.#timers.get(key)?.()
    this.#timers.set(key, this.#context.runtime.setTimer(delayMs, start, true))
  }
}
