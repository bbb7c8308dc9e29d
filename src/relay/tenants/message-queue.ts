import { RELAY } from '../../base/limits.js'
import type { SharedRate } from './shared-rate.js'

/** The messages of one connection that wait for its tenant's rate. Its socket is not read meanwhile. */
export class MessageQueue {
  bytes = 0
  readonly #rate: SharedRate
  readonly #hold: () => () => void
  readonly #messages: { handle: () => void; bytes: number }[] = []
  #release: (() => void) | undefined

  /** `hold` stops reading until its result is called. */
  constructor(rate: SharedRate, hold: () => () => void) {
    this.#rate = rate
    this.#hold = hold
  }

  /** For work other than a whole message. */
  charge(messages: number): void {
    this.#rate.charge(messages)
    if (this.#rate.mustWait) this.#wait()
  }

  add(handle: () => void, length: number): void {
    const bytes = length + RELAY.queuedMessageBytes
    this.#messages.push({ handle, bytes })
    this.bytes += bytes
    if (this.#release || this.#rate.mustWait) this.#wait()
    else this.#handleNext()
  }

  /** Handles what is left at once, or drops it. */
  close(handlesRest: boolean): void {
    while (handlesRest && this.#messages.length > 0) this.#handleNext()
    this.#messages.length = 0
    this.bytes = 0
    this.#rate.leave(this.#turn)
    this.#turn()
  }

  #wait(): void {
    if (this.#release) return
    this.#release = this.#hold()
    this.#rate.wait(this.#turn)
  }

  #handleNext(): void {
    const next = this.#messages.shift()
    if (!next) return
    this.bytes -= next.bytes
    this.#rate.charge(1)
    next.handle()
  }

  readonly #turn = (): boolean => {
    this.#handleNext()
    if (this.#messages.length > 0) return true
    this.#release?.()
    this.#release = undefined
    return false
  }
}
