import type { MaybeAsync } from '../../base/async/maybe-async.js'
import type { Binary } from '../../codec/bytes.js'
import type { Id } from '../merge/compare.js'
import type { Version } from '../merge/version.js'
import type { Scan } from '../tree/scan.js'
import type { FieldIndex } from './field-index.js'
import type { Matcher } from './filter.js'
import type { IndexRows } from './index-rows.js'
import { FirstInOrder, type Order } from './sort.js'

/** Takes a query's matches one by one and in any order, so that they need not all be in memory. */
export interface Visitor {
  /** The query starts, or starts over. */
  reset(): void
  /** Gives false once it has had enough. */
  take(version: Version): boolean
}

export interface Query {
  readonly matcher: Matcher
  readonly order: Order
  readonly skip: number
  readonly limit: number
  /** If it is set, the matches go here, and `skip` and `limit` do not apply. */
  readonly visitor?: Visitor
}

/** The documents of one collection, which do not change while they are read. */
export interface Documents {
  get(id: Id): MaybeAsync<Version | undefined>
  at(place: Binary): MaybeAsync<Version | undefined>
  /** In the order of insertion. Each must pass through `asSeen`. */
  scan(): Scan<Version>
  asSeen(scanned: Version): Version
  /** Gives nothing for an index that is still being built. */
  rowsOf(index: FieldIndex): IndexRows | undefined
}

/** Gathers the results of a query from the documents that a plan offers. A method gives false once no more are needed. */
export class Selection {
  readonly found: Version[] = []
  examined = 0
  readonly #query: Query
  readonly #passes: (version: Version) => boolean
  #group: FirstInOrder | undefined

  constructor(query: Query, passes: (version: Version) => boolean) {
    this.#query = query
    this.#passes = passes
  }

  /** Takes a document that comes next in the query's order. */
  next(version: Version): boolean {
    this.examined++
    if (!this.#passes(version)) return true
    return this.#query.visitor?.take(version) ?? this.found.push(version) < this.#wanted
  }

  /** Whether `add` could have a use for the document in this place. */
  mayAdd(place: Binary): boolean {
    return this.#group?.mayTake(place) ?? true
  }

  /** Takes one of a group of documents that come next, but are not in order among themselves. */
  add(version: Version): boolean {
    if (this.#query.visitor) return this.next(version)
    this.examined++
    if (!this.#passes(version)) return true
    this.#group ??= new FirstInOrder(this.#query.order, this.#wanted - this.found.length)
    this.#group.add(version)
    return true
  }

  endGroup(): boolean {
    for (const version of this.#group?.versions ?? []) this.found.push(version)
    this.#group = undefined
    return this.found.length < this.#wanted
  }

  get #wanted(): number {
    return this.#query.skip + this.#query.limit
  }
}
