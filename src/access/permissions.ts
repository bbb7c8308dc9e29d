// Who may do what. Only owners grant and revoke admins, and admins manage the lower roles. Owners never change, so the
// question whether a permission change is in force never leads back to itself.
import type { Hash } from '../codec/cid.js'
import type { PublicKey } from '../crypto/backend.js'
import { type AccessClock, EMPTY_ACCESS_CLOCK, hasSeen, nextOrdinal, withOrdinal } from './access-clock.js'
import { type AccessList, ANYONE } from './access-list.js'
import { type AccessOp, type Grant, type Revocation, roleNeededFor, type Subject, type Undo } from './ops.js'
import { atLeast, type Role } from './roles.js'

/** An access entry, as a replica keeps it in memory. */
export interface AccessEntry<A extends AccessOp = AccessOp> {
  readonly hash: Hash
  readonly writer: PublicKey
  readonly time: number
  readonly position: number
  readonly accessClock: AccessClock
  /** For a revocation, the union of the access clocks of the entries that it keeps. */
  readonly kept: AccessClock
  readonly accessOp: A
}

/** A grant, revocation or undo: any access entry but one that hands out keys. */
export type PermissionChange = AccessEntry<Grant | Revocation | Undo>

export function isPermissionChange(entry: AccessEntry): entry is PermissionChange {
  return entry.accessOp.op !== 'keys'
}

/** A permission change arrives after all those in its past, so its own ordinal is the highest in its access clock. */
export function ordinalOf({ accessClock }: PermissionChange): number {
  return nextOrdinal(accessClock) - 1
}

/** The question whether `writer` may act in `role`, in an entry that has this access clock. */
export interface AccessQuery {
  readonly writer: PublicKey
  readonly role: Role
  readonly accessClock: AccessClock
  /** Whether a revocation keeps the entry. Leave it out for an entry that is newer than every revocation. */
  readonly isKeptBy?: (revocation: PermissionChange) => boolean
}

const NONE: readonly PermissionChange[] = []

/** The permission changes of one log. A `draft` adds to them without changing its base, until the base absorbs it. */
export class Permissions {
  /** The clock that holds every known permission change. */
  accessClock: AccessClock
  /** Whether there is any revocation or undo. Until there is, every valid entry counts. */
  canVoid: boolean
  readonly #listed: ReadonlyMap<Subject, Role>
  readonly #base: Permissions | undefined
  readonly #byHash = new Map<Hash, PermissionChange>()
  /** Grants and revocations by their subject, and undos by their target, oldest first. */
  readonly #about = new Map<string, PermissionChange[]>()

  private constructor(listed: ReadonlyMap<Subject, Role>, base?: Permissions) {
    this.#listed = listed
    this.#base = base
    this.accessClock = base?.accessClock ?? EMPTY_ACCESS_CLOCK
    this.canVoid = base?.canVoid ?? false
  }

  static of(list: AccessList): Permissions {
    const listed = new Map<Subject, Role>()
    for (const role of ['owner', 'admin', 'write'] as const) for (const key of list[role]) listed.set(key, role)
    if (list.anyone) listed.set(ANYONE, 'write')
    return new Permissions(listed)
  }

  draft(): Permissions {
    return new Permissions(this.#listed, this)
  }

  absorb(draft: Permissions): void {
    for (const change of draft.#byHash.values()) this.add(change)
  }

  add(change: PermissionChange): void {
    const { accessOp } = change
    const about = accessOp.op === 'undo' ? `undo ${accessOp.target}` : accessOp.subject
    const earlier = this.#about.get(about)
    if (earlier) earlier.push(change)
    else this.#about.set(about, [change])
    this.#byHash.set(change.hash, change)
    this.accessClock = withOrdinal(this.accessClock, ordinalOf(change))
    this.canVoid ||= accessOp.op !== 'grant'
  }

  /** In the order of their arrival. */
  get permissionChanges(): PermissionChange[] {
    return [...(this.#base?.permissionChanges ?? []), ...this.#byHash.values()]
  }

  find(hash: Hash): PermissionChange | undefined {
    return this.#byHash.get(hash) ?? this.#base?.find(hash)
  }

  /** Whether the manifest or any grant or revocation mentions the subject. */
  names(subject: Subject): boolean {
    return this.#listed.has(subject) || this.#concerning(subject).length > 0
  }

  isOwner(key: PublicKey): boolean {
    return this.#listed.get(key) === 'owner'
  }

  /** Whether an entry that has seen every permission change could be written in this role. */
  holds(writer: Subject, role: Role): boolean {
    return this.allows({ writer, role, accessClock: this.accessClock })
  }

  /** Those who hold a role or a higher one. */
  holders(role: Role): Subject[] {
    const granted = this.permissionChanges.flatMap(({ accessOp }) =>
      accessOp.op === 'grant' ? [accessOp.subject] : [],
    )
    const { accessClock } = this
    return [...new Set([...this.#listed.keys(), ...granted])].filter((writer) =>
      this.#allowsAs(writer, { writer, role, accessClock }, accessClock),
    )
  }

  /**
   * The access rule. An entry is allowed if the manifest lists its writer or its past holds a grant in force, and each
   * revocation in force of that right either came before the grant or keeps the entry. Only the permission changes in
   * `within` are considered. Pass the entry's own access clock to learn whether the entry is valid, or leave the
   * default to learn whether it counts.
   */
  allows(query: AccessQuery, within = this.accessClock): boolean {
    return this.#allowsAs(query.writer, query, within) || this.#allowsAs(ANYONE, query, within)
  }

  /** Whether a permission change counts and is not undone. */
  inForce(change: PermissionChange, within = this.accessClock): boolean {
    const ordinal = ordinalOf(change)
    if (!hasSeen(within, ordinal)) return false
    if (this.#concerning(`undo ${change.hash}`).some((undo) => hasSeen(within, ordinalOf(undo)))) return false
    const { writer, accessOp, accessClock } = change
    return this.allows(
      { writer, role: roleNeededFor(accessOp), accessClock, isKeptBy: ({ kept }) => hasSeen(kept, ordinal) },
      within,
    )
  }

  /** The grants to passwords that still open the store, oldest first. */
  passwords(): AccessEntry<Grant>[] {
    return this.permissionChanges.filter(
      (change): change is AccessEntry<Grant> =>
        change.accessOp.op === 'grant' &&
        change.accessOp.password !== undefined &&
        this.inForce(change) &&
        this.holds(change.accessOp.subject, 'read'),
    )
  }

  /** Every permission change on which this writer's rights may depend. */
  changesAffecting(writer: PublicKey): PermissionChange[] {
    const direct = [writer, ANYONE].flatMap((subject) => this.#concerning(subject))
    const authors = [...new Set(direct.map((change) => change.writer))]
    const all = [...direct, ...authors.flatMap((author) => this.#concerning(author))]
    return [...all, ...all.flatMap(({ hash }) => this.#concerning(`undo ${hash}`))]
  }

  #concerning(about: string): readonly PermissionChange[] {
    const below = this.#base ? this.#base.#concerning(about) : NONE
    const own = this.#about.get(about)
    return own && below.length > 0 ? [...below, ...own] : (own ?? below)
  }

  #allowsAs(subject: Subject, query: AccessQuery, within: AccessClock): boolean {
    const listed = this.#listed.get(subject)
    if (listed === 'owner') return true
    if (listed && atLeast(listed, query.role) && !this.#isRevoked(subject, listed, EMPTY_ACCESS_CLOCK, query, within)) {
      return true
    }
    const isEnough = (grant: PermissionChange): boolean =>
      grant.accessOp.op === 'grant' &&
      atLeast(grant.accessOp.role, query.role) &&
      hasSeen(query.accessClock, ordinalOf(grant)) &&
      this.inForce(grant, within) &&
      !this.#isRevoked(subject, grant.accessOp.role, grant.accessClock, query, within)
    return this.#concerning(subject).findLast(isEnough) !== undefined
  }

  /**
   * Whether a revocation ends the `role` that was granted at the clock `granted`. A revocation ends the role that it
   * names and the higher ones, but only an owner's ends `admin`. A right that comes through `ANYONE` is also ended by a
   * revocation of the writer itself.
   */
  #isRevoked(subject: Subject, role: Role, granted: AccessClock, query: AccessQuery, within: AccessClock): boolean {
    const ends = (change: PermissionChange): boolean =>
      change.accessOp.op === 'revoke' &&
      atLeast(role, change.accessOp.role) &&
      (role !== 'admin' || this.isOwner(change.writer)) &&
      !hasSeen(granted, ordinalOf(change)) &&
      !query.isKeptBy?.(change) &&
      this.inForce(change, within)
    if (this.#concerning(subject).findLast(ends)) return true
    return subject !== query.writer && this.#concerning(query.writer).some(ends)
  }
}
