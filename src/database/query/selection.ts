import type { MaybeAsync } from '../../base/async/maybe-async.js'
import type { Binary } from '../../codec/bytes.js'
import type { Document, Id } from '../merge/compare.js'
import type { Version } from '../merge/version.js'
import type { Scan } from '../tree/scan.js'
import type { Matcher } from './filter.js'
import type { Index } from './indexes/index-definition.js'
import type { IndexRows } from './indexes/index-rows.js'
import { FirstInOrder, type Order, type Position } from './sort.js'

/** Takes a query's matches one by one and in any order, so that they need not all be in memory. */
export interface Visitor {
  /** The query starts, or starts over. */
  reset(): void
  /** Gives false once it has had enough. */
  take(version: Version): boolean
  /** If it has this, it is called in the place of `take` for matches that need not be read. */
  count?(matches: number): boolean
}

export interface Query {
  readonly matcher: Matcher
  readonly order: Order
  readonly skip: number
  readonly limit: number
  /** Only documents that come after this in the order match. */
  readonly after?: Position
  /** If it is set, the matches go here, and `skip` and `limit` do not apply. */
  readonly visitor?: Visitor
}

/** The documents of one collection, which do not change while they are read. */
export interface Documents {
  get(id: Id): MaybeAsync<Version | undefined>
  at(place: Binary): MaybeAsync<Version | undefined>
  /** In the order of insertion, from a place on. Each must pass through `asSeen`. */
  scan(from?: Binary): Scan<Version>
  asSeen(scanned: Version): Version
  /** Gives nothing for an index that is still being built. */
  rowsOf(index: Index): IndexRows | undefined
}

/** The ids of documents to leave out. */
export type Hidden = Pick<ReadonlySet<Id>, 'has'>

type DocumentTest = (doc: Document) => boolean

/** Gathers the results of a query from the documents that a plan offers. A method gives false once no more are needed. */
export class Selection {
  examined = 0
  readonly #query: Query
  readonly #test: DocumentTest | undefined
  readonly #hidden: Hidden | undefined
  readonly #found: Version[] = []
  /** How many of `#found`, and of the matches still to come, are left out. */
  #skip: number
  #group: FirstInOrder | undefined
  #isVisitorDone = false

  /** Without `test`, each document that is offered is known to match. */
  constructor(query: Query, test: DocumentTest | undefined, hidden: Hidden | undefined) {
    this.#query = query
    this.#test = test
    this.#hidden = hidden
    this.#skip = query.visitor ? 0 : query.skip
  }

  /** Only the number of matches is wanted, and no document need be read for it. */
  get isCounting(): boolean {
    return this.#takesAll && this.#query.visitor?.count !== undefined
  }

  /** How many of the documents that come next need not be read. */
  get unneeded(): number {
    if (this.isCounting) return Infinity
    return this.#takesAll && this.#found.length === 0 && !this.#group ? this.#skip : 0
  }

  /** Takes up to `unneeded` documents without reading them. */
  passOver(count: number): boolean {
    if (this.isCounting) return this.#query.visitor?.count?.(count) as boolean
    this.#skip -= count
    return true
  }

  /** Takes a document that comes next in the query's order. */
  next(version: Version): boolean {
    if (!this.#passes(version)) return true
    const { visitor } = this.#query
    if (visitor) {
      this.#isVisitorDone = !visitor.take(version)
      return !this.#isVisitorDone
    }
    if (this.#found.length > 0 || this.#skip === 0) return this.#found.push(version) < this.#wanted
    this.#skip--
    return true
  }

  /** Whether `add` could have a use for the document in this place. */
  mayAdd(place: Binary): boolean {
    const { order, after } = this.#query
    if (after && order.isByInsertion && place <= after.place) return false
    return this.#group?.mayTake(place) ?? true
  }

  /** Takes one of a group of documents that come next, but are not in order among themselves. */
  add(version: Version): boolean {
    if (this.#query.visitor) return this.next(version)
    if (this.#passes(version)) this.#addToGroup(version)
    return true
  }

  endGroup(): boolean {
    for (const version of this.#group?.versions ?? []) this.#found.push(version)
    this.#group = undefined
    return this.#found.length < this.#wanted
  }

  /** Lets `offer` fill a selection of its own with the matches that also pass `test`, and adds those to the group. */
  *branch(test: DocumentTest, offer: (selection: Selection) => MaybeAsync<void>): MaybeAsync<boolean> {
    const both: DocumentTest = (doc) => (this.#test?.(doc) ?? true) && test(doc)
    const part = new Selection({ ...this.#query, skip: 0, limit: this.#wanted }, both, this.#hidden)
    yield* offer(part)
    for (const version of part.end()) this.#addToGroup(version)
    this.examined += part.examined
    this.#isVisitorDone = part.#isVisitorDone
    return !this.#isVisitorDone
  }

  /** Gives the results. */
  end(): Version[] {
    this.endGroup()
    return this.#skip > 0 ? this.#found.slice(this.#skip) : this.#found
  }

  get #wanted(): number {
    return this.#skip + this.#query.limit
  }

  get #takesAll(): boolean {
    return !this.#test && !this.#hidden && !this.#query.after
  }

  #passes(version: Version): boolean {
    const { order, after } = this.#query
    this.examined++
    if (this.#hidden?.has(version.id) || (this.#test && !this.#test(version.peek()))) return false
    return !after || order.compare(order.rowOf(version), after) > 0
  }

  #addToGroup(version: Version): void {
    this.#group ??= new FirstInOrder(this.#query.order, this.#wanted - this.#found.length)
    this.#group.add(version)
  }
}
