import { without } from '../../base/containers/ranges.js'
import { type Hash, toHash } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import { nextOrdinal } from '../access-clock.js'
import { isRosterOp } from '../ops.js'
import { ordinalOf, type PermissionChange, type Permissions } from '../permissions.js'
import { decodeStatement } from './statement.js'
import { type Credential, isCredential, isRemoval, type Placed, place, type Removal } from './tree.js'

const NONE: readonly never[] = []

/** The statements and cutoffs among a log's permission changes. That of a draft lies over that of its base. */
export class StatementIndex {
  readonly #permissions: Permissions
  readonly #base: StatementIndex | undefined
  readonly #byOrdinal = new Map<number, Placed>()
  readonly #byTopic = new Map<string, (Placed | PermissionChange)[]>()
  #count = 0

  constructor(permissions: Permissions, base: StatementIndex | undefined) {
    this.#permissions = permissions
    this.#base = base
  }

  /** In the order of their arrival, so each after its parent. */
  get all(): readonly Placed[] {
    return this.#about('all')
  }

  at(ordinal: number): Placed | undefined {
    this.#catchUp()
    return this.#byOrdinal.get(ordinal) ?? this.#base?.at(ordinal)
  }

  /** A statement about an account may lie in several places. */
  placesOf(id: Hash): readonly Placed[] {
    return this.#about(`id ${id}`)
  }

  credentialsOf(key: PublicKey): readonly Credential[] {
    return this.#about(`key ${key}`)
  }

  childrenOf({ ordinal }: Credential): readonly Placed[] {
    return this.#about(`under ${ordinal}`)
  }

  /** The removals that name a certificate, whether or not they end it. */
  targeting(certificate: Hash): readonly Removal[] {
    return this.#about(`target ${certificate}`)
  }

  completionsOf(removal: Hash): readonly Placed<'completion'>[] {
    return this.#about(`completion ${removal}`)
  }

  cutoffsOf(removal: Hash): readonly PermissionChange[] {
    return this.#about(`cutoff ${removal}`)
  }

  #about<Item>(topic: string): readonly Item[] {
    this.#catchUp()
    const below = this.#base ? this.#base.#about<Item>(topic) : NONE
    const own = this.#byTopic.get(topic) as Item[] | undefined
    return own && below.length > 0 ? [...below, ...own] : (own ?? below)
  }

  #note(topic: string, item: Placed | PermissionChange): void {
    const earlier = this.#byTopic.get(topic)
    if (earlier) earlier.push(item)
    else this.#byTopic.set(topic, [item])
  }

  #catchUp(): void {
    const { added } = this.#permissions
    while (this.#count < added.length) this.#add(added[this.#count++])
  }

  #add(change: PermissionChange): void {
    const { accessOp, accessClock, hash } = change
    if (!isRosterOp(accessOp)) return
    if (accessOp.op === 'cutoff') return void this.#note(`cutoff ${toHash(accessOp.body)}`, change)
    const ordinal = ordinalOf(change)
    // A statement's past is the certificates above it, of which its parent arrived last.
    const above = nextOrdinal(without(accessClock, [{ from: ordinal, to: ordinal + 1 }])) - 1
    const parent = (this.#byOrdinal.get(above) ?? this.#base?.at(above)) as Credential | undefined
    const placed = place(decodeStatement(accessOp.body), parent, hash, ordinal)
    const { statement } = placed
    this.#byOrdinal.set(ordinal, placed)
    for (const topic of ['all', `id ${statement.id}`, `under ${above}`]) this.#note(topic, placed)
    if (isCredential(placed)) this.#note(`key ${placed.statement.subject}`, placed)
    if (isRemoval(placed)) for (const target of placed.statement.targets) this.#note(`target ${target}`, placed)
    if (statement.kind === 'completion') this.#note(`completion ${statement.removal}`, placed)
  }
}
