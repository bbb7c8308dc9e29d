import { ANYONE } from '../../access/access-list.js'
import type { Grant, Subject } from '../../access/ops.js'
import type { Permissions } from '../../access/permissions.js'
import { atLeast, type GrantableRole, managerOf, type Role } from '../../access/roles.js'
import { validationErrorOf } from '../../access/validate-op.js'
import { describe, PlaitError } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import type { Hash } from '../../codec/cid.js'
import { keyToId, type PublicKey, type Signer } from '../../crypto/backend.js'
import type { Identity } from '../../crypto/identity/identity.js'
import { isValidPublicKey } from '../../crypto/strict-points.js'
import type { Batch } from '../../log/batch.js'
import type { WriteRequest } from '../../log/jobs.js'
import type { Log } from '../../log/log.js'
import type { Keyring } from '../encryption/keyring.js'

/** Stores a local write, and resolves once it shows. */
type Append = <T>(request: WriteRequest<T>) => Promise<T>

/** Roughly what an access entry and its key wraps weigh. */
export const ACCESS_OP_WEIGHT = 1024

const MAY: Record<Role, string> = {
  read: 'read',
  write: 'write to',
  admin: 'change the writers and readers of',
  owner: 'change the admins of, or undo changes to,',
}

/** Who this device is in one store, and the changes of access that it makes. */
export class Membership {
  /** Set for a private store. */
  readonly keyring: Keyring | undefined
  readonly log: Log
  readonly #append: Append
  /** The device's own, then those of passwords. */
  readonly #identities: Identity[]

  constructor(log: Log, identity: Identity, keyring: Keyring | undefined, append: Append) {
    this.log = log
    this.#append = append
    this.#identities = [identity]
    this.keyring = keyring
  }

  /** The identity that a write would be signed with. */
  get identity(): Identity {
    return this.holder('write') ?? this.#identities[0]
  }

  get identities(): readonly Identity[] {
    return this.#identities
  }

  isMine(writer: PublicKey): boolean {
    return this.#identities.some(({ signer }) => signer.publicKey === writer)
  }

  /** Lets this device also act as another identity, such as the one that a password stands for. */
  add(identity: Identity): void {
    if (this.isMine(identity.signer.publicKey)) return
    this.#identities.push(identity)
    this.keyring?.add(identity)
  }

  holder(role: Role, permissions = this.log.permissions): Identity | undefined {
    return this.#identities.find(({ signer }) => permissions.holds(signer.publicKey, role))
  }

  isRevoked(permissions = this.log.permissions): boolean {
    return permissions.permissionChanges.some(
      (change) =>
        change.accessOp.op === 'revoke' && this.isMine(change.accessOp.subject) && permissions.inForce(change),
    )
  }

  signerFor(role: Role, permissions = this.log.permissions): Signer {
    const holder = this.holder(role, permissions)
    if (holder) return holder.signer
    const why = permissions.roster?.denialOf(this.#identities[0].signer.publicKey, role)
    if (why)
      throw new PlaitError(
        'ACCESS_DENIED',
        `This device may not ${MAY[role]} ${describe(this.log.manifest.name)}: ${why}`,
      )
    const denial = `Identity ${this.#identities[0].id} is not allowed to ${MAY[role]} ${describe(this.log.manifest.name)}`
    const cause = this.isRevoked(permissions)
      ? 'Its access was revoked'
      : `Only the ids in store.access.get('${role}') are`
    const { damage } = this.log
    throw new PlaitError('ACCESS_DENIED', `${denial}. ${cause}${damage ? `. ${damage.message}` : ''}`)
  }

  /** Stores the access entries that `compose` adds, and resolves to its result once they show. */
  writeAccess<T>(compose: (batch: Batch) => T, more?: Pick<WriteRequest<T>, 'lookUp' | 'voids'>): Promise<T> {
    return this.#append({ weight: ACCESS_OP_WEIGHT, compose, ...more })
  }

  grant(role: GrantableRole, subject: Subject): Promise<Hash> {
    return this.writeAccess((batch) => this.writeGrant(batch, { op: 'grant', role, subject }))
  }

  /** Writes the key wraps before the grant, so that whoever has the grant also has the keys. */
  writeGrant(batch: Batch, grant: Grant): Hash {
    const signer = this.managing(batch.permissions, 'grant', grant.role, grant.subject)
    if (this.keyring) checkIsSomebody(grant.subject)
    this.keyring?.share(batch, signer, grant.subject)
    return batch.appendAccess(() => grant, signer).hash
  }

  /** Without `keep`, all that this device has seen stays. */
  revoke(role: GrantableRole, subject: Subject, keep: readonly Hash[] | undefined): Promise<Hash> {
    if (keep && keep.length >= FORMAT.parents) {
      const message = `keep names ${keep.length} heads, and can name ${FORMAT.parents - 1}. Give the hash of a write instead`
      throw new PlaitError('TOO_LARGE', message)
    }
    const compose = (batch: Batch): Hash => {
      const signer = this.managing(batch.permissions, 'revoke', role, subject)
      // An id that the log does not name may be revoked, since its grant may be on its way. But it must at least be a
      // valid key, or a mistyped id would seem to have been revoked.
      if (subject !== ANYONE && !batch.permissions.names(subject)) checkIsSomebody(subject)
      const revoke = (role: GrantableRole, subject: Subject): Hash =>
        batch.appendAccess((parents) => ({ op: 'revoke', role, subject, keep: keep ?? parents }), signer, keep).hash
      const hash = revoke(role, subject)
      for (const password of passwordsSetBy(batch.permissions, subject, role)) revoke('read', password)
      this.keyring?.prepare(batch, signer)
      return hash
    }
    return this.writeAccess(compose, keep && { lookUp: (batch) => batch.fetch(keep), voids: this.#writingAs(subject) })
  }

  undo(target: Hash): Promise<Hash> {
    this.checkTakesGrants()
    this.signerFor('owner')
    const accessOp = this.log.permissions.find(target)?.accessOp
    const op = accessOp?.op
    if (op === 'undo') throw new PlaitError('INVALID_ARGUMENT', 'An undo is final. Grant or revoke again instead')
    if (!op)
      throw new PlaitError(
        'NOT_FOUND',
        'This store has no grant or revocation with that hash. See store.access.history()',
      )
    const voids = accessOp?.op === 'grant' ? this.#writingAs(accessOp.subject) : undefined
    const compose = (batch: Batch): Hash => {
      const signer = this.signerFor('owner', batch.permissions)
      const { hash } = batch.appendAccess(() => ({ op: 'undo', target }), signer, [target])
      this.keyring?.prepare(batch, signer)
      return hash
    }
    return this.writeAccess(compose, { lookUp: (batch) => batch.fetch([target]), voids })
  }

  /** Throws if a workspace or an account decides in place of a grant, or of a revocation of `revoked`. */
  checkTakesGrants(revoked?: Subject): void {
    const refusal = this.log.permissions.roster?.refusalOf(revoked)
    if (refusal) throw new PlaitError('ACCESS_DENIED', refusal)
  }

  /** The signer for a change of access. Throws if the change would be invalid, or would not do what it says. */
  managing(permissions: Permissions, op: 'grant' | 'revoke', role: GrantableRole, subject: Subject): Signer {
    this.checkTakesGrants(op === 'revoke' ? subject : undefined)
    const signer = this.signerFor(managerOf(role), permissions)
    if (op === 'revoke' && permissions.isOwner(subject)) {
      throw new PlaitError('ACCESS_DENIED', `${keyToId(subject)} is an owner, and an owner cannot be revoked`)
    }
    const context = {
      permissions,
      isPrivate: this.keyring !== undefined,
      parents: [],
      accessClock: permissions.accessClock,
    }
    const validationError = validationErrorOf({ op, role, subject, keep: [] }, context)
    if (validationError) throw new PlaitError('INVALID_ARGUMENT', `Cannot ${op} this: it ${validationError}`)
    const isAdmin = op === 'revoke' && subject !== ANYONE && permissions.holds(subject, 'admin')
    return isAdmin ? this.signerFor('owner', permissions) : signer
  }

  /** Tells whether a key is one that a subject can write under. */
  #writingAs(subject: Subject): (writer: PublicKey) => boolean {
    const { permissions } = this.log
    const keys = [subject, ...passwordsSetBy(permissions, subject, 'write')]
    return (writer) => (subject === ANYONE ? !permissions.names(writer) : keys.includes(writer))
  }
}

/**
 * The passwords that `setter` has set and that give at least `role`. Whoever set a password knows it, so revoking the
 * setter must revoke these too.
 */
function passwordsSetBy(permissions: Permissions, setter: Subject, role: Role): Subject[] {
  return permissions
    .passwords()
    .flatMap(({ writer, accessOp }) => (writer === setter && atLeast(accessOp.role, role) ? [accessOp.subject] : []))
}

function checkIsSomebody(subject: Subject): void {
  if (isValidPublicKey(subject)) return
  throw new PlaitError('INVALID_ARGUMENT', `${keyToId(subject)} is not the id of any identity. Is it mistyped?`)
}

export function notPrivate({ manifest }: Pick<Log, 'manifest'>): PlaitError {
  return new PlaitError(
    'TYPE_MISMATCH',
    `${describe(manifest.name)} is a public store: it is not encrypted, and has no password`,
  )
}
