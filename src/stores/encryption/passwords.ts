import type { Grant, Subject } from '../../access/ops.js'
import type { AccessEntry, PermissionChange, Permissions } from '../../access/permissions.js'
import type { GrantableRole } from '../../access/roles.js'
import type { WaitOptions } from '../../base/async/waiting.js'
import { describe, PlaitError } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import { SYNC } from '../../base/sync-limits.js'
import { fromBinary } from '../../codec/bytes.js'
import { deriveKey } from '../../crypto/encryption/key-derivation.js'
import { type KdfParams, newKdfParams, SALT_BYTES } from '../../crypto/encryption/password-params.js'
import { stretch } from '../../crypto/encryption/symmetric.js'
import { Identity } from '../../crypto/identity/identity.js'
import type { Batch } from '../../log/batch.js'
import type { Membership } from '../members/membership.js'
import type { Replication } from '../replication.js'
import { caughtUp, nonEmpty } from '../wait-for-sync.js'

/** The second half of trying a password, which runs once the store replicates. */
export type Attempt = (replication: Replication, options: WaitOptions) => Promise<void>

/**
 * The passwords that were not replaced, but revoked in one commit with the id that had set them. Such a password must
 * still open what it could read before, or those who used it could not rescue their void writes.
 */
function revokedWithSetter(permissions: Permissions): AccessEntry<Grant>[] {
  const revocationsOf = (subject: Subject): PermissionChange[] =>
    permissions.permissionChanges.filter(({ accessOp }) => accessOp.op === 'revoke' && accessOp.subject === subject)
  return permissions.permissionChanges.filter((change): change is AccessEntry<Grant> => {
    if (change.accessOp.op !== 'grant' || !change.accessOp.password) return false
    const ofSetter = revocationsOf(change.writer)
    return revocationsOf(change.accessOp.subject).some(({ writer, time }) =>
      ofSetter.some((other) => other.writer === writer && other.time === time),
    )
  })
}

/** The passwords of a private store. Each stands for a member. */
export class Passwords {
  readonly #runtime: Runtime
  readonly #membership: Membership

  constructor(runtime: Runtime, membership: Membership) {
    this.#runtime = runtime
    this.#membership = membership
  }

  /**
   * Tries a password on the grants that this device has, and gives the step that tries again after syncing. With
   * `mayChoose`, a store that turns out to have no entries gets it as its first password.
   */
  async attempt(password: string, mayChoose: boolean): Promise<Attempt> {
    const { log } = this.#membership
    const tried = new Set<Subject>()
    if (mayChoose && log.state.end === 0) this.#membership.signerFor('admin')
    if (await this.#unlock(password, tried)) return async () => {}
    return async (replication, options) => {
      // The password is checked against a grant in the log, which may still be on its way.
      if (!mayChoose) await nonEmpty(replication, options)
      await caughtUp(replication, options)
      if (mayChoose && log.state.end === 0) {
        if (await this.#choose(password)) return
        await caughtUp(replication, options)
      }
      if (await this.#unlock(password, tried)) return
      if (await this.#unlock(password, tried, revokedWithSetter(log.permissions))) return
      const message = `The password does not open ${describe(log.manifest.name)}`
      throw new PlaitError(
        'WRONG_PASSWORD',
        `${message}. It is wrong or was replaced, or this device has yet to sync it`,
      )
    }
  }

  /** Revokes every password, and grants the new one if there is one. */
  async set(password: string | undefined, role: GrantableRole): Promise<void> {
    this.#membership.checkTakesGrants()
    this.#membership.signerFor('admin')
    const kdfParams = newKdfParams(this.#runtime)
    const identity = password === undefined ? undefined : await this.#identityOf(password, kdfParams)
    const compose = (batch: Batch): void => {
      const signer = this.#membership.signerFor('admin', batch.permissions)
      const former = batch.permissions.passwords().map(({ accessOp }) => accessOp.subject)
      for (const subject of former) this.#membership.managing(batch.permissions, 'revoke', 'read', subject)
      for (const subject of former)
        batch.appendAccess((keep) => ({ op: 'revoke', role: 'read', subject, keep }), signer)
      const subject = identity?.signer.publicKey
      if (subject) batch.appendAccess(() => ({ op: 'grant', role, subject, password: kdfParams }), signer)
      this.#membership.keyring?.prepare(batch, signer)
    }
    await this.#membership.writeAccess(compose)
  }

  /**
   * Gives a store its first password. Resolves to false if the store turns out to have entries. The salt depends only
   * on the store, so a device that has yet to sync and does this again grants the same member, and a revocation of that
   * member still holds.
   */
  async #choose(password: string): Promise<boolean> {
    const { log } = this.#membership
    const salt = deriveKey(fromBinary(log.manifest.id), 'first-password').subarray(0, SALT_BYTES)
    const kdfParams = { salt, iterations: LOCAL.passwordIterations }
    const subject = (await this.#identityOf(password, kdfParams)).signer.publicKey
    const compose = (batch: Batch): boolean => {
      if (log.state.end > 0) return false
      const signer = this.#membership.signerFor('admin', batch.permissions)
      batch.appendAccess(() => ({ op: 'grant', role: 'write', subject, password: kdfParams }), signer)
      this.#membership.keyring?.prepare(batch, signer)
      return true
    }
    return this.#membership.writeAccess(compose)
  }

  /**
   * If the password matches one of `grants`, adds its identity to this device's and gives true. `tried` holds the
   * grants that were checked before, since each check is slow.
   */
  async #unlock(
    password: string,
    tried: Set<Subject>,
    grants = this.#membership.log.permissions.passwords(),
  ): Promise<boolean> {
    for (const { accessOp: grant } of grants.slice(-SYNC.passwordsTried).reverse()) {
      if (tried.has(grant.subject)) continue
      tried.add(grant.subject)
      const identity = await this.#identityOf(password, grant.password as KdfParams)
      if (identity.signer.publicKey !== grant.subject) continue
      this.#membership.add(identity)
      return true
    }
    return false
  }

  async #identityOf(password: string, kdfParams: KdfParams): Promise<Identity> {
    return Identity.fromSeed(
      deriveKey(await stretch(password, kdfParams), 'password', this.#membership.log.manifest.id),
    )
  }
}
