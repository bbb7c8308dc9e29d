import type { PlaitError } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import { backOffMs, jittered, type Runtime } from '../../base/runtime.js'
import { SYNC } from '../../base/sync-limits.js'
import { Refusal } from '../link/request-scheduler.js'
import { heldUpFrom } from './quota-reserve.js'
import type { ReplicatedLog } from './replicated-log.js'

/** Decides whether and when a channel whose sending has failed tries again, and reports the failure once. */
export class RetryPolicy {
  /** Why sending has stopped, if it has. */
  failure: PlaitError | undefined
  /** Set while a relay turns the log or its entries away, until the next try. */
  refusal: PlaitError | undefined
  /** The positions of the entries that the peer's full quota has held up, and that may use its reserve. */
  heldUp: readonly number[] = []
  readonly #runtime: Runtime
  readonly #replicated: ReplicatedLog
  readonly #channel: { restart(): void; retry(): void }
  #failures = 0
  #cancelTimer: (() => void) | undefined

  constructor(runtime: Runtime, replicated: ReplicatedLog, channel: { restart(): void; retry(): void }) {
    this.#runtime = runtime
    this.#replicated = replicated
    this.#channel = channel
  }

  /** A failure of storage may pass, so it is tried again without end. A peer that finds fault gets only a few tries. */
  onFailure(error: PlaitError, flushedTo: number): void {
    if (error.code === 'CLOSED') return
    if (error.code === 'LIMIT_EXCEEDED') return void this.#onFullQuota(error, flushedTo)
    const { listener } = this.#replicated
    const mayPass = !(error instanceof Refusal) || error.remoteCode === 'STORAGE_FAILED'
    if (!this.failure) listener.failed(error)
    this.failure = error
    if (mayPass || this.#failures < LOCAL.retriesAfterRefusal) {
      const delayMs = backOffMs(this.#runtime, this.#failures)
      this.#cancelTimer = this.#runtime.setTimer(delayMs, () => this.#channel.restart())
    }
    this.#failures++
    listener.changed()
  }

  /** A relay has turned the log or its entries away. That is reported unless the failure `before` had the same code. */
  onRefusal(error: PlaitError, before: PlaitError | undefined): void {
    const { listener } = this.#replicated
    this.failure = error
    this.refusal = error
    const delayMs = jittered(this.#runtime, SYNC.refusedRetryMs)
    this.#cancelTimer = this.#runtime.setTimer(delayMs, () => this.#channel.retry())
    if (before?.code !== error.code) listener.failed(error)
    listener.changed()
  }

  /** Drops the try that is planned. */
  cancel(): void {
    this.#cancelTimer?.()
    this.refusal = undefined
  }

  forgetFailures(): void {
    this.failure = undefined
    this.#failures = 0
  }

  /**
   * If an entry that may use the quota's reserve is held up, the channel restarts once in order to offer it first (see
   * quota-reserve.ts). Otherwise it tries again later.
   */
  #onFullQuota(error: PlaitError, flushedTo: number): void {
    const heldUp = heldUpFrom(this.#replicated.log, flushedTo)
    if (heldUp.some((position) => !this.heldUp.includes(position))) {
      this.heldUp = heldUp
      this.#channel.restart()
    } else this.onRefusal(error, this.failure)
  }
}
