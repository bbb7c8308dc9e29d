// The problem: to pause a socket is not enough to hold a tenant to its rate. One read can bring thousands of messages,
// and a tenant with many connections would have them all handled at once, while every other tenant waits. So once a
// tenant is ahead of its rate, its connections wait in a queue, and each in turn has one message handled.
import { RELAY } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'

/** Handles at most one message, and tells whether the connection has more. */
export type Turn = () => boolean

export interface RateContext {
  runtime: Runtime
  /** Whether storage has `times` as much to do as it should be given. */
  isOverloaded(times?: number): boolean
}

/** The rate that a tenant's connections to one relay share. */
export class SharedRate {
  perSecond = Infinity
  readonly #context: RateContext
  readonly #waiting = new Set<Turn>()
  /** The time by which the rate allows all that was charged. */
  #paidAt = -Infinity
  #recent = 0
  #chargedAt = 0
  #isScheduled = false

  constructor(context: RateContext) {
    this.#context = context
  }

  /** About the messages of the last second: each counts less the older it is. */
  get recent(): number {
    return this.#recent * Math.exp((this.#chargedAt - performance.now()) / 1000)
  }

  get mustWait(): boolean {
    return this.#waiting.size > 0 || this.#isAhead
  }

  charge(messages: number): void {
    const now = performance.now()
    const eachMs = 1000 / this.perSecond
    this.#paidAt = Math.max(this.#paidAt, now - Math.min(1000, RELAY.tenantBurst * eachMs)) + messages * eachMs
    this.#recent = Math.max(0, this.recent + messages)
    this.#chargedAt = now
  }

  wait(turn: Turn): void {
    this.#waiting.add(turn)
    this.#schedule()
  }

  leave(turn: Turn): void {
    this.#waiting.delete(turn)
  }

  /** An overload holds up the busy tenants first, so that a quiet one does not pay for it. */
  get #isAhead(): boolean {
    const { isOverloaded } = this.#context
    if (this.#paidAt > performance.now()) return true
    return isOverloaded() && (this.recent > RELAY.quietTenantMessages || isOverloaded(2))
  }

  #schedule(): void {
    if (this.#isScheduled || this.#waiting.size === 0) return
    const owedMs = Math.min(this.#paidAt - performance.now(), RELAY.pauseMs)
    this.#isScheduled = true
    this.#context.runtime.setTimer(this.#context.isOverloaded() ? RELAY.pauseMs : Math.max(1, owedMs), () => {
      const end = performance.now() + RELAY.tenantTurnsMs
      // A turn that is added again goes to the end, where this loop meets it again.
      for (const turn of this.#waiting) {
        if (this.#isAhead || performance.now() > end) break
        this.#waiting.delete(turn)
        if (turn()) this.#waiting.add(turn)
      }
      this.#isScheduled = false
      this.#schedule()
    })
  }
}
