import type { Statement } from '../../access/roster/statement.js'
import { ACCOUNTS } from '../../base/account-limits.js'
import { jittered } from '../../base/runtime.js'
import type { Hash } from '../../codec/cid.js'
import type { Device } from './device.js'

/**
 * Several devices may be able to finish a removal or close an invite. If all did so at once, each would make a new key,
 * and one that had not heard of a cutoff could keep more than was meant. So the device that issued a statement acts on it
 * at once, and the others only when it has been left for a while.
 */
export class Takeover {
  readonly #device: Device
  readonly #wake: () => void
  /** When each statement is due, by `Runtime.elapsed`. */
  readonly #due = new Map<Hash, number>()
  #timer: { at: number; cancel(): void } | undefined
  #isStopped = false
  /** How many calls wait for all such work to be done. */
  urgent = 0

  constructor(device: Device, wake: () => void) {
    this.#device = device
    this.#wake = wake
  }

  /** For a statement that this device issued with a phrase. */
  claim({ id }: Statement): void {
    this.#due.set(id, -Infinity)
  }

  isDue(statement: Statement): boolean {
    const { signer, isOnline } = this.#device
    if (statement.issuer === signer.publicKey || this.#due.get(statement.id) === -Infinity) return true
    return isOnline && (this.hasWaitedFor(statement) || this.urgent > 0)
  }

  /** Whether a while has passed since this was first asked of a statement. If not, the caller is woken when it has. */
  hasWaitedFor({ id }: Statement): boolean {
    const { runtime } = this.#device
    const due = this.#due.get(id) ?? runtime.elapsed() + jittered(runtime, ACCOUNTS.takeoverMs)
    this.#due.set(id, due)
    if (runtime.elapsed() >= due) return true
    this.wakeIn(due - runtime.elapsed())
    return false
  }

  /** Sets no timer while offline, where it would keep a process from ending. Coming online wakes the caller anyway. */
  wakeIn(delayMs: number): void {
    const { runtime, isOnline } = this.#device
    const at = runtime.elapsed() + delayMs
    if (this.#isStopped || !isOnline || (this.#timer && this.#timer.at <= at)) return
    this.#timer?.cancel()
    const cancel = runtime.setTimer(Math.ceil(delayMs), () => {
      this.#timer = undefined
      this.#wake()
    })
    this.#timer = { at, cancel }
  }

  stop(): void {
    this.#isStopped = true
    this.#timer?.cancel()
  }
}
