// The problem: an append is a compare-and-set, and its loser must catch up and compose its write again. Beside a process
// that writes without a pause, that takes too long every time, and the loser would never get through.
//
// So a process that loses twice running claims the log, in its record of the register:
// 1. An append waits for every claim on its log that is older than its own.
// 2. A claim ends with its append, or after twice the time that the last attempt took. So a process that has stopped,
//    or has found that it has nothing left to write, holds the others up only briefly.
// 3. A process has one claim at a time. Its other logs get theirs in turn.
import { SQLITE } from '../../limits.js'
import type { Claims } from '../../sqlite/host.js'
import type { Processes } from './processes.js'
import { FIELD } from './register.js'

/** Times are `Date.now()`, cut to the 32 bits of a word. */
const msFrom = (earlier: number, later: number): number => (later - earlier) | 0

/** Never 0, which stands for no claim. Logs that share a number only wait for each other. */
function numberOf(log: string): number {
  let number = 0
  for (let at = 0; at < log.length; at++) number = Math.imul(number, 31) + log.charCodeAt(at)
  return (number | 1) >>> 0
}

/** A claim that ends too far ahead was made before the clock was set back. */
function isInForce(until: number): boolean {
  const leftMs = msFrom(Date.now(), until)
  return leftMs > 0 && leftMs <= SQLITE.longestClaimMs
}

export class RegisterClaims implements Claims {
  readonly #processes: Processes
  /** The logs whose last append lost: when it did, and when the first of that run did. */
  readonly #losses = new Map<string, { time: number; since: number; hasCaughtUp: boolean }>()

  constructor(processes: Processes) {
    this.#processes = processes
  }

  lost(log: string): void {
    const { own } = this.#processes
    const [last, time] = [this.#losses.get(log), Date.now()]
    this.#losses.set(log, { time, since: last?.since ?? time, hasCaughtUp: false })
    const hasOther = own[FIELD.claimedLog] !== numberOf(log) && isInForce(own[FIELD.claimedUntil])
    if (!last || hasOther) return
    own[FIELD.claimedLog] = numberOf(log)
    own[FIELD.claimedSince] = last.since
    own[FIELD.claimedUntil] = time + Math.min(2 * (time - last.time) + SQLITE.shortestClaimMs, SQLITE.longestClaimMs)
  }

  /** A writer catches up once between two attempts. After a second time, it has given up that write. */
  caughtUp(log: string): void {
    const loss = this.#losses.get(log)
    if (loss?.hasCaughtUp) this.release(log)
    else if (loss) loss.hasCaughtUp = true
  }

  release(log: string): void {
    const { own } = this.#processes
    if (this.#losses.delete(log) && own[FIELD.claimedLog] === numberOf(log)) own.fill(0, FIELD.claimedLog)
  }

  mustWait(log: string): boolean {
    const { own, others, register } = this.#processes
    if (others.length === 0) return false
    const number = numberOf(log)
    return others.some(
      (slot) =>
        register.get(slot, FIELD.claimedLog) === number &&
        isInForce(register.get(slot, FIELD.claimedUntil)) &&
        (own[FIELD.claimedLog] !== number ||
          msFrom(register.get(slot, FIELD.claimedSince), own[FIELD.claimedSince]) > 0),
    )
  }
}
