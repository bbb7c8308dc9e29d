import { WIRE } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import { SYNC } from '../../base/sync-limits.js'

/** The acknowledgements that a relay is in no hurry for. One message for many spares both sides most of their work. */
export class HeldAcks {
  readonly #runtime: Runtime
  readonly #send: (requests: number[]) => void
  #requests: number[] = []
  /** The requests below this one have been followed by something that cannot wait. */
  #hurriedTo = 0
  #cancelTimer: (() => void) | undefined

  constructor(runtime: Runtime, send: (requests: number[]) => void) {
    this.#runtime = runtime
    this.#send = send
  }

  /** Gives false if it must be sent now. */
  hold(request: number): boolean {
    if (request < this.#hurriedTo || this.#requests.length >= WIRE.heldAcks) return false
    this.#requests.push(request)
    this.#cancelTimer ??= this.#runtime.setTimer(SYNC.heldAckMs, () => this.release())
    return true
  }

  /** `received` is the number of requests so far, of which none is to be held any more. */
  release(received = this.#hurriedTo): void {
    const requests = this.#requests
    this.#hurriedTo = received
    if (requests.length === 0) return
    this.#requests = []
    this.#cancelTimer?.()
    this.#cancelTimer = undefined
    this.#send(requests)
  }
}
