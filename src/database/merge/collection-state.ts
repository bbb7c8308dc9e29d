import { type Binary, NO_BINARY } from '../../codec/bytes.js'

/** What the log says of a collection. */
export interface CollectionDefinition {
  readonly primaryKey: string | undefined
  /** Devices created it with different primary keys, so a document's id may not be in that field. */
  readonly isMixed: boolean
  readonly encrypted: readonly string[]
}

type Defined = readonly [order: Binary, primaryKey: string | null, encrypted: readonly string[]]

export type SavedCollection = readonly [
  prefix: Binary,
  size: number,
  defined: readonly Defined[],
  drops: readonly Binary[],
]

/** What a view holds of one collection besides its documents. */
export class CollectionState {
  /** The start of the keys of its rows in each tree. */
  readonly prefix: Binary
  /** The documents that exist. */
  size: number
  /** Both are in log order, and are replaced when they change. */
  #defined: readonly Defined[]
  #drops: readonly Binary[]
  #effectiveDefinition: CollectionDefinition | undefined

  constructor([prefix, size, defined, drops]: SavedCollection) {
    this.prefix = prefix
    this.size = size
    this.#defined = defined
    this.#drops = drops
  }

  get saved(): SavedCollection {
    return [this.prefix, this.size, this.#defined, this.#drops]
  }

  /** Whether the collection was created after it was last dropped. An entry that does both drops first. */
  get isDefined(): boolean {
    return this.#defined.length > 0 && this.#defined[this.#defined.length - 1][0] >= this.#droppedAt
  }

  /** A drop deletes only the documents that its author had seen. While any other remains, the collection exists. */
  get exists(): boolean {
    return this.size > 0 || this.isDefined
  }

  /**
   * The primary key is that of the first definition since the last drop that names one. A field that any definition
   * lists as encrypted stays encrypted, even after a drop.
   */
  get effectiveDefinition(): CollectionDefinition {
    if (this.#effectiveDefinition) return this.#effectiveDefinition
    const all = this.#defined
    const standing = this.isDefined ? all.filter(([order]) => order >= this.#droppedAt) : all.toReversed()
    const primaryKey = standing.find(([, key]) => key !== null)?.[1] ?? undefined
    const isMixed = all.some(([, key]) => key !== null && key !== primaryKey)
    this.#effectiveDefinition = { primaryKey, isMixed, encrypted: [...new Set(all.flatMap(([, , fields]) => fields))] }
    return this.#effectiveDefinition
  }

  define(order: Binary, primaryKey: string | null, encrypted: readonly string[]): void {
    const at = this.#defined.findLastIndex(([earlier]) => earlier <= order) + 1
    this.#defined = this.#defined.toSpliced(at, 0, [order, primaryKey, encrypted])
    this.#effectiveDefinition = undefined
  }

  drop(order: Binary): void {
    this.#drops = this.#drops.toSpliced(this.#drops.findLastIndex((earlier) => earlier <= order) + 1, 0, order)
    this.#effectiveDefinition = undefined
  }

  /** Takes back what an entry has defined or dropped. */
  withdraw(order: Binary): void {
    this.#defined = this.#defined.filter(([other]) => other !== order)
    this.#drops = this.#drops.filter((other) => other !== order)
    this.#effectiveDefinition = undefined
  }

  get #droppedAt(): Binary {
    return this.#drops.at(-1) ?? NO_BINARY
  }
}
