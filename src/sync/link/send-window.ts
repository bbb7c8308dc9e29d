// The problem: what a socket has taken waits in buffers that this side can neither see nor reorder. On a slow link a
// few megabytes there put a minute in front of every later message, whichever store it is for.
//
// So requests are held back while more than a window of bytes is unconfirmed, and the window follows the link's speed:
// 1. Messages arrive in order, so the answer to one confirms all bytes before it. Where no answer is due, a ping asks.
// 2. The receipt for a ping says when it came, by the other side's clock. That, less the time of sending, is the way
//    there plus the unknown difference of the clocks. The least such figure stands for an empty link, and what a ping
//    takes beyond it was spent queueing. A full link in the other direction does not count, as it would in a round trip.
// 3. The window becomes the amount in flight that would have queued for `SYNC.queueMs`.
//
// Example: a ping sent behind 100 kB queues for 2 s. With a round trip near nothing, 25 kB would have taken 0.5 s.

import type { Runtime } from '../../base/runtime.js'
import { SYNC, WIRE } from '../../base/sync-limits.js'

/** The state of the link when a ping was sent. */
export interface PingSample {
  /** All bytes sent on the link, up to this ping. */
  sentBytes: number
  inFlightBytes: number
  /** By `Runtime.elapsed`, and by the clock, which goes on while the device sleeps. */
  sentAt: number
  sentAtClock: number
}

/** How much one link may have on its way to the other side. */
export class SendWindow {
  /** All bytes that were handed to the connection. */
  sentBytes = 0
  readonly #runtime: Runtime
  #size: number = SYNC.firstWindowBytes
  #confirmedBytes = 0
  #pingedBytes = 0
  #sentAtBeatBytes = 0
  #expectsLoad = false
  #leastOneWayMs = Infinity
  #leastRoundTripMs = Infinity

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  get isFull(): boolean {
    return this.#inFlightBytes >= this.#size
  }

  /** The most to send in one message, so that it takes a fraction of a second. */
  get partBytes(): number {
    return Math.ceil(this.#size / 4)
  }

  /** Half a window has gone out with no ping behind it, or the link is about to fill for the first time. */
  get needsPing(): boolean {
    if (this.#expectsLoad && this.#pingedBytes === 0) return true
    return this.sentBytes - Math.max(this.#pingedBytes, this.#confirmedBytes) >= this.#size / 2
  }

  /** The window is full, and its oldest ping has gone unanswered for seconds. */
  isCongested(oldest: PingSample | undefined): boolean {
    return this.isFull && this.#runtime.elapsed() - (oldest?.sentAt ?? Infinity) > SYNC.congestedMs
  }

  get #inFlightBytes(): number {
    return this.sentBytes - this.#confirmedBytes
  }

  /**
   * A large message is about to go out. If no ping has been sent yet, one is, to measure the link while it is empty.
   */
  expectLoad(): void {
    this.#expectsLoad = true
  }

  sent(bytes: number): void {
    this.sentBytes += bytes
  }

  pinged(): PingSample {
    this.#pingedBytes = this.sentBytes
    const [sentAt, sentAtClock] = [this.#runtime.elapsed(), this.#runtime.now()]
    return { sentBytes: this.sentBytes, inFlightBytes: this.#inFlightBytes, sentAt, sentAtClock }
  }

  confirm(sentBytes: number): void {
    this.#confirmedBytes = Math.max(this.#confirmedBytes, sentBytes)
  }

  /**
   * Takes the receipt for a ping, and resizes the window. Gives an upper bound, in milliseconds, on how old
   * the receipt's time is.
   */
  receipt(ping: PingSample, arrivedAt: number): number {
    const roundTripMs = this.#runtime.elapsed() - ping.sentAt
    const oneWayMs = arrivedAt - ping.sentAt
    this.confirm(ping.sentBytes)
    // If the smallest window does not empty the queue, it is no queue: the route or the other clock has changed.
    const wasNearlyEmpty = this.#size === SYNC.leastWindowBytes && ping.inFlightBytes < 2 * SYNC.leastWindowBytes
    const hasChanged = wasNearlyEmpty && oneWayMs > this.#leastOneWayMs + SYNC.queueMs
    this.#leastOneWayMs = hasChanged ? oneWayMs : Math.min(this.#leastOneWayMs, oneWayMs)
    this.#leastRoundTripMs = hasChanged ? roundTripMs : Math.min(this.#leastRoundTripMs, roundTripMs)
    const queuedMs = oneWayMs - this.#leastOneWayMs
    const factor = (this.#leastRoundTripMs + SYNC.queueMs) / (this.#leastRoundTripMs + queuedMs + 1)
    // Growth is bounded, since many links let a first burst through at a speed that they do not keep up.
    const fitting = ping.inFlightBytes * Math.min(factor, SYNC.windowGrowth)
    const size = factor >= 1 ? Math.max(this.#size, fitting) : Math.min(this.#size, Math.max(this.#size / 2, fitting))
    this.#size = Math.max(SYNC.leastWindowBytes, Math.min(size, WIRE.windowBytes + WIRE.messageBytes))
    return Math.max(roundTripMs, Math.abs(this.#runtime.now() - ping.sentAtClock))
  }

  /** A window that has gone unused for a whole heartbeat says little of how fast the link is now. */
  beat(): void {
    if (this.sentBytes - this.#sentAtBeatBytes < this.#size) this.#size = Math.min(this.#size, SYNC.idleWindowBytes)
    this.#sentAtBeatBytes = this.sentBytes
  }
}
