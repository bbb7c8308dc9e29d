// Who may do what. Only owners grant and revoke admins, and admins manage the lower roles. Owners never change, so the
// question whether a permission change is in force never leads back to itself. The rights that come from accounts and
// workspaces have rules of their own, in roster/, which never depend on a grant.
import type { Binary } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import type { PublicKey } from '../crypto/backend.js'
import { type AccessClock, EMPTY_ACCESS_CLOCK, hasSeen, nextOrdinal, withOrdinal } from './access-clock.js'
import { type AccessList, ANYONE } from './access-list.js'
import {
  type AccessOp,
  type Grant,
  isRosterOp,
  roleNeededFor,
  type Subject,
  takesRights,
  type Wrapping,
} from './ops.js'
import { atLeast, type Role } from './roles.js'

/** An access entry, as a replica keeps it in memory. */
export interface AccessEntry<A extends AccessOp = AccessOp> {
  readonly hash: Hash
  readonly writer: PublicKey
  readonly time: number
  readonly position: number
  readonly accessClock: AccessClock
  /** For a revocation or a cutoff, the union of the access clocks of the entries that it keeps. */
  readonly kept: AccessClock
  readonly accessOp: A
}

/** Any access entry but one that hands out keys. */
export type PermissionChange = AccessEntry<Exclude<AccessOp, Wrapping>>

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

/** The account that an entry's writer acts for, and its role, both by the entry's own past. */
export interface Actor {
  readonly account: PublicKey
  readonly role: Role
}

export interface EntryHeader {
  readonly writer: PublicKey
  readonly nonce: Binary
  readonly time: number
  readonly parents: readonly Hash[]
}

/** The rights that statements give. Its methods that share a name with one of `Permissions` answer the same question. */
export interface RosterRules {
  /** The kind of credential besides a device's that may write. Set only for an account log or a workspace log. */
  readonly guest: 'link' | 'invite' | undefined
  allows(query: AccessQuery, within: AccessClock): boolean
  inForce(change: PermissionChange, within: AccessClock): boolean
  admits(writer: PublicKey): boolean
  /** With `accounts`, only the keys of those. */
  holders(role: Role, accounts?: readonly PublicKey[]): PublicKey[]
  changesAffecting(writer: PublicKey): PermissionChange[]
  /** Whether a device has ever had the right to write. */
  hasWritten(writer: PublicKey): boolean
  actorOf(writer: PublicKey, accessClock: AccessClock): Actor | undefined
  /** The account of a device, unless it has had several. */
  accountOf(writer: PublicKey): PublicKey | undefined
  /** Why an access entry is invalid by these rules, as the end of a sentence. */
  problemWith(entry: EntryHeader, accessOp: AccessOp, accessClock: AccessClock): string | undefined
  /** For an access entry that is not stored, and holds a statement that would stand or a member's cutoff: what, and by whom. */
  offered(entry: EntryHeader & { payload: Uint8Array }): { op: string; role: Role } | undefined
  /** Why a device lacks a role, as a clause. Gives nothing where the rules of grants explain it. */
  denialOf(device: PublicKey, role: Role): string | undefined
  /** Why a grant, or a revocation of this subject, cannot be made here, as sentences. */
  refusalOf(revoked: Subject | undefined): string | undefined
  /** The keys that would lose their right by an encoded removal. */
  keysEndedBy(removal: Uint8Array): PublicKey[]
  /** The cutoffs that are new since `before`, of which this is a draft. Gives nothing if entries that they all keep may have changed too. */
  newCutoffs(before: Permissions): PermissionChange[] | undefined
}

/** What a manifest fixes. With a `scope`, only statements give rights. */
export interface AccessOrigin {
  readonly id: Hash
  readonly access: AccessList
  readonly scope?: Uint8Array
}

const NONE: readonly PermissionChange[] = []

/** The permission changes of one log. A `draft` adds to them without changing its base, until the base absorbs it. */
export class Permissions {
  /** Set once that code has loaded. See `loadRoster`. */
  static Roster: (new (permissions: Permissions) => RosterRules) | undefined
  readonly manifest: AccessOrigin
  readonly base: Permissions | undefined
  /** The permission changes that the base does not have. */
  readonly added: PermissionChange[] = []
  /** Whether the log is of format 2: it belongs to an account or a workspace, or was adopted by an account. */
  hasRoster: boolean
  /** The clock that holds every known permission change. */
  accessClock: AccessClock
  /** Whether any permission change takes rights. Until there is, every valid entry counts. */
  canVoid: boolean
  readonly #listed: ReadonlyMap<Subject, Role>
  #roster: RosterRules | undefined
  readonly #byHash = new Map<Hash, PermissionChange>()
  /** Grants and revocations by their subject, and undos by their target, oldest first. */
  readonly #about = new Map<string, PermissionChange[]>()

  private constructor(manifest: AccessOrigin, listed: ReadonlyMap<Subject, Role>, base?: Permissions) {
    this.manifest = manifest
    this.#listed = listed
    this.base = base
    this.hasRoster = base?.hasRoster ?? manifest.scope !== undefined
    this.accessClock = base?.accessClock ?? EMPTY_ACCESS_CLOCK
    this.canVoid = base?.canVoid ?? false
  }

  static of(manifest: AccessOrigin): Permissions {
    const list = manifest.access
    const listed = new Map<Subject, Role>()
    for (const role of ['owner', 'admin', 'write'] as const) for (const key of list[role]) listed.set(key, role)
    if (list.anyone) listed.set(ANYONE, 'write')
    return new Permissions(manifest, manifest.scope ? new Map() : listed)
  }

  draft(): Permissions {
    return new Permissions(this.manifest, this.#listed, this)
  }

  get roster(): RosterRules | undefined {
    if (this.hasRoster) this.#roster ??= new (Permissions.Roster as NonNullable<typeof Permissions.Roster>)(this)
    return this.#roster
  }

  absorb(draft: Permissions): void {
    for (const change of draft.added) this.add(change)
  }

  add(change: PermissionChange): void {
    const { accessOp } = change
    if (isRosterOp(accessOp)) this.hasRoster = true
    else if (accessOp.op !== 'checkpoint') {
      const about = accessOp.op === 'undo' ? `undo ${accessOp.target}` : accessOp.subject
      const earlier = this.#about.get(about)
      if (earlier) earlier.push(change)
      else this.#about.set(about, [change])
    }
    this.added.push(change)
    this.#byHash.set(change.hash, change)
    this.accessClock = withOrdinal(this.accessClock, ordinalOf(change))
    this.canVoid ||= takesRights(accessOp)
  }

  /** In the order of their arrival. */
  get permissionChanges(): PermissionChange[] {
    return [...(this.base?.permissionChanges ?? []), ...this.added]
  }

  find(hash: Hash): PermissionChange | undefined {
    return this.#byHash.get(hash) ?? this.base?.find(hash)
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

  /** Whether a new entry by this writer can still count. A removal that is open does not prevent that. */
  admits(writer: PublicKey): boolean {
    return this.roster?.admits(writer) || this.holds(writer, 'write')
  }

  /** Those who hold a role or a higher one. */
  holders(role: Role): Subject[] {
    const granted = this.permissionChanges.flatMap(({ accessOp }) =>
      accessOp.op === 'grant' ? [accessOp.subject] : [],
    )
    const { accessClock } = this
    const byGrant = [...this.#listed.keys(), ...granted].filter((writer) =>
      this.#allowsAs(writer, { writer, role, accessClock }, accessClock),
    )
    return [...new Set([...byGrant, ...(this.roster?.holders(role) ?? [])])]
  }

  /**
   * The access rule. An entry is allowed if the manifest lists its writer or its past holds a grant in force, and each
   * revocation in force of that right either came before the grant or keeps the entry. Only the permission changes in
   * `within` are considered. Pass the entry's own access clock to learn whether the entry is valid, or leave the
   * default to learn whether it counts.
   */
  allows(query: AccessQuery, within = this.accessClock): boolean {
    if (this.roster?.allows(query, within)) return true
    return this.#allowsAs(query.writer, query, within) || this.#allowsAs(ANYONE, query, within)
  }

  /** Whether a valid entry counts. Pass its `change` if it is a permission change. */
  counts(query: Omit<AccessQuery, 'role'>, change: PermissionChange | undefined, within = this.accessClock): boolean {
    const accessOp = change?.accessOp
    if (accessOp && isRosterOp(accessOp)) return (this.roster as RosterRules).inForce(change, within)
    return this.allows({ ...query, role: roleNeededFor(accessOp) }, within)
  }

  /** Whether a permission change counts and is not undone. */
  inForce(change: PermissionChange, within = this.accessClock): boolean {
    const ordinal = ordinalOf(change)
    if (!hasSeen(within, ordinal)) return false
    if (this.#concerning(`undo ${change.hash}`).some((undo) => hasSeen(within, ordinalOf(undo)))) return false
    const { writer, accessClock } = change
    return this.counts({ writer, accessClock, isKeptBy: ({ kept }) => hasSeen(kept, ordinal) }, change, within)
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
    const undos = all.flatMap(({ hash }) => this.#concerning(`undo ${hash}`))
    return [...all, ...undos, ...(this.roster?.changesAffecting(writer) ?? [])]
  }

  #concerning(about: string): readonly PermissionChange[] {
    const below = this.base ? this.base.#concerning(about) : NONE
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
