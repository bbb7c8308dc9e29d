import type { Runtime } from '../../base/runtime.js'
import { SYNC, WIRE } from '../../base/sync-limits.js'

/**
 * Collects the acknowledgements of packs that a relay has marked `ackMayWait`. One message for many spares both sides
 * most of their work.
 */
export class DelayedAcks {
  readonly #runtime: Runtime
  readonly #send: (requests: number[]) => void
  #requests: number[] = []
  /** The requests below this one have been followed by something that cannot wait. */
  #urgentTo = 0
  #cancelTimer: (() => void) | undefined

  constructor(runtime: Runtime, send: (requests: number[]) => void) {
    this.#runtime = runtime
    this.#send = send
  }

  /** Delays the acknowledgement of a request. Gives false if the caller must send it now instead. */
  hold(request: number): boolean {
    if (request < this.#urgentTo || this.#requests.length >= WIRE.delayedAcks) return false
    this.#requests.push(request)
    this.#cancelTimer ??= this.#runtime.setTimer(SYNC.delayedAckMs, () => this.release())
    return true
  }

  /** Sends the delayed acknowledgements. From now on, none is delayed for a request numbered below `received`. */
  release(received = this.#urgentTo): void {
    const requests = this.#requests
    this.#urgentTo = received
    if (requests.length === 0) return
    this.#requests = []
    this.#cancelTimer?.()
    this.#cancelTimer = undefined
    this.#send(requests)
  }
}
