import { hasCode, type PlaitError, toPlaitError } from '../../base/errors.js'
import { backOffMs, type Runtime } from '../../base/runtime.js'
import { SYNC } from '../../base/sync-limits.js'
import type { Membership } from '../members/membership.js'

/**
 * A member can end up without a key, as when one admin grants it access while another device makes a new key. This
 * class closes such a gap by writing the missing wraps. A device that made the grant or the key does so at once. Other
 * writers wait for a random time first, so that a hundred of them do not all write the same wraps.
 */
export class KeyDistributor {
  /** How many times this device has begun to close a gap. */
  rounds = 0
  readonly #membership: Membership
  readonly #runtime: Runtime
  readonly #report: (error: PlaitError) => void
  #cancelTimer: (() => void) | undefined
  #failures = 0
  #busy = false
  #stopped = false

  constructor(membership: Membership, runtime: Runtime, report: (error: PlaitError) => void) {
    this.#membership = membership
    this.#runtime = runtime
    this.#report = report
  }

  check(isOverdue = false): void {
    const signer = this.#membership.holder('write')?.signer
    if (!signer || this.#busy || this.#stopped) return
    const gap = this.#membership.keyring?.gap(signer) ?? 'none'
    if (gap === 'none') return
    if (gap === 'mine' || isOverdue) void this.#share()
    else this.#later(SYNC.keyDistributionMs * (0.1 + (0.9 * this.#runtime.randomBytes(1)[0]) / 256))
  }

  stop(): void {
    this.#stopped = true
    this.#cancelTimer?.()
  }

  #later(delayMs: number): void {
    this.#cancelTimer ??= this.#runtime.setTimer(delayMs, () => {
      this.#cancelTimer = undefined
      this.check(true)
    })
  }

  async #share(): Promise<void> {
    const membership = this.#membership
    this.#busy = true
    this.rounds++
    try {
      await membership.writeAccess((batch) =>
        membership.keyring?.share(batch, membership.signerFor('write', batch.permissions)),
      )
      this.#failures = 0
      this.#busy = false
      this.check()
    } catch (error) {
      this.#busy = false
      if (this.#stopped || hasCode(error, 'ACCESS_DENIED')) return
      if (this.#failures === 0) this.#report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot hand out keys'))
      this.#later(backOffMs(this.#runtime, this.#failures++))
    }
  }
}
