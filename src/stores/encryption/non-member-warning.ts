import { describe, PlaitError } from '../../base/errors.js'
import type { Membership } from '../members/membership.js'

/** Tells the app that this device cannot read a private store, which would otherwise just look empty or out of date. */
export class NonMemberWarning {
  /** The calls under way that may yet make this device a member: joins, and opens with a password. */
  entering = 0
  readonly #membership: Membership
  readonly #report: (error: PlaitError) => void
  #isTold = false

  constructor(membership: Membership, report: (error: PlaitError) => void) {
    this.#membership = membership
    this.#report = report
  }

  /** `isComplete` is false if entries wait for a key. */
  check(isComplete: boolean): void {
    const membership = this.#membership
    if (membership.holder('read')) this.#isTold = false
    else if (!this.#isTold && this.entering === 0 && (!isComplete || membership.keyring?.size === 0)) {
      this.#isTold = true
      const { permissions, manifest } = membership.log
      // An account and a workspace tell of this by their `removed` event.
      if (permissions.roster?.guest) return
      const why = permissions.roster?.denialOf(membership.identity.signer.publicKey, 'read')
      const who = `Identity ${membership.identity.id}`
      const store = `the private store ${describe(manifest.name)}`
      const message = why
        ? `This device cannot read ${store}, or what is new in it: ${why}`
        : membership.isRevoked()
          ? `${who} was revoked from ${store}, and cannot read what has been written since`
          : `${who} is no member of ${store}, so it looks empty. It needs a grant, an invite or the store's password`
      this.#report(new PlaitError('ACCESS_DENIED', message))
    }
  }
}
