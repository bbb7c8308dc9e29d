// Who may do what. Owners rule on admins and admins on everyone else, so no verdict depends on itself.
import type { Hash } from '../codec/cid.js'
import type { PublicKey } from '../crypto/backend.js'
import { type Horizon, NO_HORIZON, nextOrdinal, sees, widen } from './access-clock.js'
import { type AccessList, ANYONE } from './access-list.js'
import { type Act, type Grant, type Revocation, rankFor, type Subject, type Undo } from './ops.js'
import { atLeast, type Role } from './roles.js'

/** An access entry, as a replica keeps it in memory. */
export interface AccessEntry<A extends Act = Act> {
  readonly hash: Hash
  readonly writer: PublicKey
  readonly time: number
  readonly position: number
  readonly horizon: Horizon
  /** For a revocation, the horizon of the entries that it keeps. */
  readonly kept: Horizon
  readonly act: A
}

/** An access entry that can change a verdict. */
export type Ruling = AccessEntry<Grant | Revocation | Undo>

export function isRuling(entry: AccessEntry): entry is Ruling {
  return entry.act.op !== 'keys'
}

export function ordinalOf({ horizon }: Ruling): number {
  return nextOrdinal(horizon) - 1
}

/** What is asked about one entry. */
export interface Claim {
  readonly writer: PublicKey
  readonly role: Role
  readonly horizon: Horizon
  /** Whether a revocation keeps the entry. None keeps an entry that is newer than itself. */
  readonly isKeptBy?: (revocation: Ruling) => boolean
}

const NONE: readonly Ruling[] = []

/** The rulings of one log. A draft lies over another, and changes it only when absorbed. */
export class Permissions {
  /** All the rulings. */
  horizon: Horizon
  /** Whether any ruling takes a right away. Until one does, every valid entry counts. */
  canVoid: boolean
  readonly #listed: ReadonlyMap<Subject, Role>
  readonly #base: Permissions | undefined
  readonly #byHash = new Map<Hash, Ruling>()
  /** Grants and revocations by their subject, and undos by their target, oldest first. */
  readonly #about = new Map<string, Ruling[]>()

  private constructor(listed: ReadonlyMap<Subject, Role>, base?: Permissions) {
    this.#listed = listed
    this.#base = base
    this.horizon = base?.horizon ?? NO_HORIZON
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
    for (const ruling of draft.#byHash.values()) this.add(ruling)
  }

  add(ruling: Ruling): void {
    const { act } = ruling
    const topic = act.op === 'undo' ? `undo ${act.target}` : act.subject
    const earlier = this.#about.get(topic)
    if (earlier) earlier.push(ruling)
    else this.#about.set(topic, [ruling])
    this.#byHash.set(ruling.hash, ruling)
    this.horizon = widen(this.horizon, ordinalOf(ruling))
    this.canVoid ||= act.op !== 'grant'
  }

  /** In the order of their arrival. */
  get rulings(): Ruling[] {
    return [...(this.#base?.rulings ?? []), ...this.#byHash.values()]
  }

  find(hash: Hash): Ruling | undefined {
    return this.#byHash.get(hash) ?? this.#base?.find(hash)
  }

  /** Whether the manifest or any ruling mentions it. */
  names(subject: Subject): boolean {
    return this.#listed.has(subject) || this.#concerning(subject).length > 0
  }

  isOwner(key: PublicKey): boolean {
    return this.#listed.get(key) === 'owner'
  }

  /** Whether an entry that saw every ruling could be written in this role. */
  holds(writer: Subject, role: Role): boolean {
    return this.allows({ writer, role, horizon: this.horizon })
  }

  /** Those who hold a role or a higher one. */
  holders(role: Role): Subject[] {
    const granted = this.rulings.flatMap(({ act }) => (act.op === 'grant' ? [act.subject] : []))
    const { horizon } = this
    return [...new Set([...this.#listed.keys(), ...granted])].filter((writer) =>
      this.#allowsAs(writer, { writer, role, horizon }, horizon),
    )
  }

  /**
   * The rule: an entry counts if its past holds a grant in force, or the manifest lists its writer, and each revocation
   * in force of that right came before the grant or keeps the entry. Only the rulings `within` are heard, so an
   * entry's own horizon tells whether it is valid, and the default whether it counts.
   */
  allows(claim: Claim, within = this.horizon): boolean {
    return this.#allowsAs(claim.writer, claim, within) || this.#allowsAs(ANYONE, claim, within)
  }

  /** Whether a ruling counts and is not undone. */
  inForce(ruling: Ruling, within = this.horizon): boolean {
    const ordinal = ordinalOf(ruling)
    if (!sees(within, ordinal)) return false
    if (this.#concerning(`undo ${ruling.hash}`).some((undo) => sees(within, ordinalOf(undo)))) return false
    const { writer, act, horizon } = ruling
    return this.allows({ writer, role: rankFor(act), horizon, isKeptBy: ({ kept }) => sees(kept, ordinal) }, within)
  }

  /** The grants to passwords that still open the store, oldest first. */
  passwords(): AccessEntry<Grant>[] {
    return this.rulings.filter(
      (ruling): ruling is AccessEntry<Grant> =>
        ruling.act.op === 'grant' &&
        ruling.act.password !== undefined &&
        this.inForce(ruling) &&
        this.holds(ruling.act.subject, 'read'),
    )
  }

  /** Every ruling that a verdict on this writer may depend on. */
  bearingOn(writer: PublicKey): Ruling[] {
    const direct = [writer, ANYONE].flatMap((subject) => this.#concerning(subject))
    const authors = [...new Set(direct.map((ruling) => ruling.writer))]
    const all = [...direct, ...authors.flatMap((author) => this.#concerning(author))]
    return [...all, ...all.flatMap(({ hash }) => this.#concerning(`undo ${hash}`))]
  }

  #concerning(topic: string): readonly Ruling[] {
    const below = this.#base ? this.#base.#concerning(topic) : NONE
    const own = this.#about.get(topic)
    return own && below.length > 0 ? [...below, ...own] : (own ?? below)
  }

  #allowsAs(subject: Subject, claim: Claim, within: Horizon): boolean {
    const listed = this.#listed.get(subject)
    if (listed === 'owner') return true
    if (listed && atLeast(listed, claim.role) && !this.#isRevoked(subject, listed, NO_HORIZON, claim, within)) {
      return true
    }
    const isEnough = (grant: Ruling): boolean =>
      grant.act.op === 'grant' &&
      atLeast(grant.act.role, claim.role) &&
      sees(claim.horizon, ordinalOf(grant)) &&
      this.inForce(grant, within) &&
      !this.#isRevoked(subject, grant.act.role, grant.horizon, claim, within)
    return this.#concerning(subject).findLast(isEnough) !== undefined
  }

  /** A revocation ends its role, and each higher one that its author outranks. */
  #isRevoked(subject: Subject, role: Role, granted: Horizon, claim: Claim, within: Horizon): boolean {
    const ends = (ruling: Ruling): boolean =>
      ruling.act.op === 'revoke' &&
      atLeast(role, ruling.act.role) &&
      (role !== 'admin' || this.isOwner(ruling.writer)) &&
      !sees(granted, ordinalOf(ruling)) &&
      !claim.isKeptBy?.(ruling) &&
      this.inForce(ruling, within)
    if (this.#concerning(subject).findLast(ends)) return true
    return subject !== claim.writer && this.#concerning(claim.writer).some(ends)
  }
}
