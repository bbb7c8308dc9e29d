import { ANYONE, parseId } from '../../access/access-list.js'
import { type Grant, isRosterOp, type Revocation, type Subject, type Undo } from '../../access/ops.js'
import { isPermissionChange } from '../../access/permissions.js'
import { type GrantableRole, isGrantable, ROLES, type Role } from '../../access/roles.js'
import { Emitter } from '../../base/emitter.js'
import { checkKnownOptions, invalidArgument } from '../../base/options/arguments.js'
import { cidToHash, hashToCid } from '../../codec/cid.js'
import { keyToId } from '../../crypto/backend.js'
import { checkPassword } from '../../crypto/encryption/password-params.js'
import { decodeHeadHash, encodeHeadHash } from '../../log/format/head-hash.js'
import type { Replica } from '../replica.js'

/** A grant, a revocation or an undo. */
export interface AccessChange {
  /** What `undo` takes. */
  hash: string
  op: 'grant' | 'revoke' | 'undo'
  /** The role and the id that were granted or revoked. */
  role?: GrantableRole
  id?: string
  /** For a revocation, the head hash up to which the id's entries stay. */
  keep?: string
  /** For an undo, the hash of what it undoes. */
  target?: string
  /** For a grant, whether the id stands for a password. */
  password?: boolean
  /** The id of its author. */
  by: string
  /** Its author's clock, in milliseconds. */
  time: number
  /** False if it is void or undone. */
  inForce: boolean
}

/** The events of `store.access`. */
export interface AccessEvents {
  /** A grant, revocation or undo was made here, or came from a peer. */
  updated: []
}

/** @internal */
export function checkRole(role: unknown): GrantableRole {
  if (isGrantable(role)) return role
  throw invalidArgument('role', `'admin', 'write' or 'read'${role === 'owner' ? ' (owners are fixed)' : ''}`, role)
}

function parseSubject(role: GrantableRole, id: unknown): Subject {
  return id === ANYONE && role === 'write' ? ANYONE : parseId('id', id)
}

const idOf = (subject: Subject): string => (subject === ANYONE ? subject : keyToId(subject))

function detailsOf(accessOp: Grant | Revocation | Undo): Partial<AccessChange> {
  if (accessOp.op === 'undo') return { target: hashToCid(accessOp.target) }
  const more =
    accessOp.op === 'revoke' ? { keep: encodeHeadHash(accessOp.keep) } : { password: accessOp.password !== undefined }
  return { role: accessOp.role, id: idOf(accessOp.subject), ...more }
}

/** Who may do what in a store. Changes are entries in its log, and reach other devices as writes do. */
export class StoreAccess extends Emitter<AccessEvents> {
  #replica: Replica
  readonly #checkWritable: () => void

  /** @internal */
  constructor(replica: Replica, checkWritable: () => void, isLive: boolean) {
    super((error) => replica.report(error))
    this.#replica = replica
    this.#checkWritable = checkWritable
    if (isLive) this.follow(replica)
  }

  /** @internal */
  follow(replica: Replica): void {
    this.#replica = replica
    replica.log.observe({
      onAccessChange: ({ access }) => {
        if (!access.some(isPermissionChange)) return
        this.emit('updated')
        replica.events.emit('updated', replica.address.toString())
      },
    })
  }

  /** The ids that may write, with `'*'` if anyone may. */
  get write(): string[] {
    return [...this.get('write')]
  }

  /** The ids that hold a role or a higher one. Anyone, `'*'`, may read a public store. */
  get(role: Role): Set<string> {
    if (!ROLES.includes(role)) throw invalidArgument('role', `one of ${ROLES.join(', ')}`, role)
    const { permissions, manifest } = this.#replica.log
    const ids = new Set(permissions.holders(role).map(idOf))
    return role === 'read' && !manifest.salt ? ids.add(ANYONE) : ids
  }

  /** Gives an id a role, and resolves to the grant's hash. In a private store it also gets the keys to all history. */
  async grant(role: GrantableRole, id: string): Promise<string> {
    this.#checkWritable()
    return hashToCid(await this.#replica.membership.grant(checkRole(role), parseSubject(role, id)))
  }

  /**
   * Takes a role and all higher ones from an id, and resolves to the revocation's hash. What the id wrote stays as far
   * as this device has seen it, or as far as the head hash `keep`. The rest is void.
   */
  async revoke(role: GrantableRole, id: string, options?: { keep?: string }): Promise<string> {
    this.#checkWritable()
    const { keep } = checkKnownOptions('options', options, ['keep'])
    const heads = keep === undefined ? undefined : [...new Set(decodeHeadHash(keep))].sort()
    return hashToCid(await this.#replica.membership.revoke(checkRole(role), parseSubject(role, id), heads))
  }

  /** Makes a grant or a revocation count no longer, as if it had never been made. Only an owner can, and it is final. */
  async undo(hash: string): Promise<string> {
    this.#checkWritable()
    const target = typeof hash === 'string' ? cidToHash(hash) : undefined
    if (target === undefined) throw invalidArgument('hash', 'the hash of a grant or a revocation', hash)
    return hashToCid(await this.#replica.membership.undo(target))
  }

  /** Replaces the password of a private store, or drops it for `null`. Its role is `'write'` unless given. */
  async setPassword(password: string | null, options?: { role?: 'write' | 'read' }): Promise<void> {
    this.#checkWritable()
    const { role = 'write' } = checkKnownOptions('options', options, ['role'])
    if (role !== 'write' && role !== 'read') throw invalidArgument('role', "'write' or 'read'", role)
    await this.#replica.passwords.set(password === null ? undefined : checkPassword('password', password), role)
  }

  /** Every grant, revocation and undo that this device has, each after those that its author had seen. */
  history(): AccessChange[] {
    const { permissions } = this.#replica.log
    return permissions.permissionChanges.flatMap((change) => {
      const { accessOp, hash, writer, time } = change
      if (isRosterOp(accessOp) || accessOp.op === 'checkpoint') return []
      const inForce = permissions.inForce(change)
      return { hash: hashToCid(hash), op: accessOp.op, ...detailsOf(accessOp), by: keyToId(writer), time, inForce }
    })
  }
}
