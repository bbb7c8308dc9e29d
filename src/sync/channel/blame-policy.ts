// The problem: a pack with a missing parent counts against its sender, and too many bad packs close the link. But when
// this side's storage has lost entries, or had no room for a pack, the peer does not know. Its next packs lack parents
// here through no fault of its own.
//
// So after such a loss, a missing parent is excused until the peer has reconciled again and sent `live`.
import { isStorageFault, PlaitError } from '../../base/errors.js'
import type { Link } from '../link/link.js'
import type { ReplicatorListener } from './replicated-log.js'

/** Decides whether a request that failed on one channel is this side's fault or the peer's. */
export class BlamePolicy {
  /**
   * How many losses have been recovered from. `live` is handled at once, while earlier packs may still be queued for
   * storage. Comparing the count from when a pack came with the present one lets those packs be excused too.
   */
  recoveries = 0
  readonly #link: Link
  readonly #listener: ReplicatorListener
  #loss: 'new' | 'recovering' | undefined
  #isNextSummaryStale = false

  constructor(link: Link, listener: ReplicatorListener) {
    this.#link = link
    this.#listener = listener
  }

  /** `awaitsSummary` is set if the peer has yet to answer a summary from before the loss. That answer knows nothing of it. */
  onLoss(awaitsSummary = false): void {
    this.#loss = 'new'
    this.#isNextSummaryStale ||= awaitsSummary
  }

  onSummary(): void {
    if (this.#isNextSummaryStale) this.#isNextSummaryStale = false
    else this.#loss &&= 'recovering'
  }

  onLive(): void {
    if (this.#loss !== 'recovering') return
    this.#loss = undefined
    this.recoveries++
  }

  /** Reports the fault, and gives the error to refuse the request with. `recoveries` is from when the request came. */
  refusalFor(error: PlaitError, recoveries: number): PlaitError {
    if (error.code === 'CLOSED') return error
    const followsLoss = this.#loss || recoveries < this.recoveries
    if (followsLoss && error.code === 'MISSING_PARENT') return new PlaitError('STORAGE_FAILED', error.message)
    if (error.code === 'LIMIT_EXCEEDED') this.onLoss()
    else if (isStorageFault(error)) {
      if (this.#loss !== 'new') this.#listener.failed(error)
      this.onLoss()
    } else {
      this.#listener.rejected(error, this.#link.peerId)
      this.#link.countBadPack()
    }
    return error
  }
}
