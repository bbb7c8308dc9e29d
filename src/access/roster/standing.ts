// The problem: certificates and removals are copied into a log by anyone and in any order, and a removed device can go on
// signing them. Every replica must still agree on who may write. A removal must also be safe to copy before anyone has
// said which of its target's entries to keep. docs/membership.md has the rules by the numbers used here.
//
// Invariants:
// 1. Each answer is a function of the permission changes in `within`, and not of their order.
// 2. Whether a statement stands depends only on statements. It leads only to removals from a higher role, or from
//    higher up in one account (`outranks`), so the recursion ends.
// 3. Whether a cutoff counts leads only to cutoffs for removals that list its own removal. Ids are hashes, so that ends too.
// 4. What does not stand or count affects nothing, so peers agree without sending it.
//
// Example: the phrase certifies a laptop, and the laptop a phone. The laptop is stolen, and certifies a tablet. The
// phrase removes the laptop, and lists the phone's certificate. The phone's stands and the tablet's does not. The
// laptop's entries count until a cutoff comes, and from then on only those beneath the cutoff do.
import { type Hash, toHash } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import { type AccessClock, hasSeen } from '../access-clock.js'
import type { RosterOp } from '../ops.js'
import { type AccessQuery, ordinalOf, type PermissionChange } from '../permissions.js'
import { atLeast, ROLES } from '../roles.js'
import type { StatementIndex } from './statement-index.js'
import { type Credential, ends, isRemoval, type Placed, type Removal } from './tree.js'

export interface StandingContext {
  readonly index: StatementIndex
  /** The kind of credential besides a device's that may write in this log. */
  readonly guest: 'link' | 'invite' | undefined
}

export const removalNamedBy = (cutoff: PermissionChange): Hash => toHash((cutoff.accessOp as RosterOp).body)

/** Whether the holder of a credential may write the cutoffs and the completion of a removal. */
export function mayCarryOut(holder: Placed, { statement }: Removal): boolean {
  return statement.kind === 'device removal' ? holder.account === statement.context : atLeast(holder.role, 'admin')
}

function remembered<Key, Value>(known: Map<Key, Value>, key: Key, workOut: () => Value): Value {
  if (!known.has(key)) known.set(key, workOut())
  return known.get(key) as Value
}

/** The credentials that a cutoff was written under, by their ordinals. They depend only on its past. */
const writersOfCutoffs = new WeakMap<PermissionChange, readonly number[]>()

/** What one set of a log's permission changes adds up to. */
export class Standing {
  readonly within: AccessClock
  readonly #context: StandingContext
  readonly #stands = new Map<Placed, boolean>()
  readonly #removals = new Map<Credential, Removal[]>()
  readonly #acting = new Map<PublicKey, Credential[]>()
  readonly #cutoffs = new Map<Hash, PermissionChange[]>()

  constructor(context: StandingContext, within: AccessClock) {
    this.#context = context
    this.within = within
  }

  stands(placed: Placed): boolean {
    const { ordinal, parent, statement } = placed
    return remembered(
      this.#stands,
      placed,
      () => hasSeen(this.within, ordinal) && this.wouldStand(statement.id, parent),
    )
  }

  /** Rule 3, for a statement beneath this credential. */
  wouldStand(id: Hash, parent: Credential | undefined): boolean {
    const isSpared = (removals: readonly Removal[]): boolean =>
      removals.length === 0 || removals.some(({ statement }) => statement.listed.has(id))
    return !parent || (this.stands(parent) && parent.dependencies.every((needed) => isSpared(this.removalsOf(needed))))
  }

  /** The removals that stand and end a credential. */
  removalsOf(credential: Credential): readonly Removal[] {
    return remembered(this.#removals, credential, () =>
      this.#context.index
        .targeting(credential.statement.id)
        .filter((removal) => ends(removal, credential) && this.stands(removal)),
    )
  }

  /** Whether a credential still gives its right. */
  isLive(credential: Credential): boolean {
    return this.stands(credential) && credential.dependencies.every((needed) => this.removalsOf(needed).length === 0)
  }

  /** Rule 4: the credentials that an entry with this past acts under. All have one account and one role. */
  acting(writer: PublicKey): readonly Credential[] {
    return remembered(this.#acting, writer, () => {
      const live = this.#context.index.credentialsOf(writer).filter((credential) => this.isLive(credential))
      const devices = live.filter(({ statement }) => statement.kind === 'device')
      const usable =
        devices.length > 0 ? devices : live.filter(({ statement }) => statement.kind === this.#context.guest)
      const rankOf = ({ role, account }: Credential): string => ROLES.indexOf(role) + account
      const [best] = usable.map(rankOf).sort()
      return usable.filter((credential) => rankOf(credential) === best)
    })
  }

  isComplete(removal: Removal): boolean {
    return this.#context.index
      .completionsOf(removal.statement.id)
      .some((completion) => mayCarryOut(completion, removal) && this.stands(completion))
  }

  /** Rule 6, and rule 7 for a cutoff that carries out the removal with the id `carriedOut`. */
  spares(credential: Credential, isKeptBy: AccessQuery['isKeptBy'], carriedOut?: Hash): boolean {
    const isSparedBy = (all: readonly Removal[]): boolean => {
      if (all.length === 0) return true
      const removals = carriedOut === undefined ? all : all.filter(({ statement }) => statement.listed.has(carriedOut))
      const cutoffs = removals.flatMap(({ statement }) => this.cutoffsOf(statement.id))
      if (cutoffs.length > 0) return cutoffs.some((cutoff) => isKeptBy?.(cutoff))
      return removals.length > 0 && !removals.some((removal) => this.isComplete(removal))
    }
    return this.stands(credential) && credential.dependencies.every((needed) => isSparedBy(this.removalsOf(needed)))
  }

  /**
   * Whether a new entry under a credential could count. By rule 7 a cutoff can although other entries cannot: a removal
   * that lists the cutoff's own may be open while another is closed.
   */
  mayCount(credential: Credential): boolean {
    if (this.spares(credential, undefined)) return true
    const { index } = this.#context
    return credential.dependencies
      .flatMap((needed) => this.removalsOf(needed))
      .filter((removal) => this.cutoffsOf(removal.statement.id).length === 0 && !this.isComplete(removal))
      .flatMap(({ statement }) => [...statement.listed])
      .some((id) => index.placesOf(id).some(isRemoval) && this.spares(credential, undefined, id))
  }

  /** The cutoffs for a removal that count. A member could make the chain of invariant 3 long, so it is no recursion. */
  cutoffsOf(removal: Hash): readonly PermissionChange[] {
    for (const stack = [removal]; !this.#cutoffs.has(removal); ) {
      const id = stack.at(-1) as Hash
      const written = this.#context.index.cutoffsOf(id).filter((cutoff) => hasSeen(this.within, ordinalOf(cutoff)))
      const unknown = written
        .flatMap((cutoff) => this.#writersOf(cutoff).flatMap(({ dependencies }) => dependencies))
        .flatMap((needed) => this.removalsOf(needed))
        .find(({ statement }) => statement.listed.has(id) && !this.#cutoffs.has(statement.id))
      if (unknown) stack.push(unknown.statement.id)
      else
        this.#cutoffs.set(
          stack.pop() as Hash,
          written.filter((cutoff) => this.#counts(cutoff, id)),
        )
    }
    return this.#cutoffs.get(removal) as PermissionChange[]
  }

  #writersOf(cutoff: PermissionChange): readonly Credential[] {
    let ordinals = writersOfCutoffs.get(cutoff)
    if (!ordinals) {
      ordinals = new Standing(this.#context, cutoff.accessClock).acting(cutoff.writer).map(({ ordinal }) => ordinal)
      writersOfCutoffs.set(cutoff, ordinals)
    }
    return ordinals.map((ordinal) => this.#context.index.at(ordinal) as Credential)
  }

  #counts(cutoff: PermissionChange, removal: Hash): boolean {
    const isKeptBy = ({ kept }: PermissionChange): boolean => hasSeen(kept, ordinalOf(cutoff))
    return this.#writersOf(cutoff).some((credential) => this.spares(credential, isKeptBy, removal))
  }
}
