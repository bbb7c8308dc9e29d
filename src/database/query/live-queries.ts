import { SetMap } from '../../base/containers/maps-and-lists.js'
import { SortedList } from '../../base/containers/sorted-list.js'
import { DATABASE } from '../../base/limits.js'
import { type Id, keyOf } from '../merge/compare.js'
import type { Version } from '../merge/version.js'
import type { Queryable } from './document-table.js'
import { isEquality, keysFor, valuesOf } from './index-bounds.js'
import { keysAt } from './paths.js'
import type { Query } from './planner.js'
import type { SortRow } from './sort.js'

/** How many matches past the end of a page are kept, so that a deletion seldom needs a new query. */
const SPARE_ROWS = 16

export interface QueryListener {
  /** Gets the query's results whenever they may have changed. */
  changed(versions: Version[]): void
  failed(error: unknown): void
}

/** A query that keeps its first matches in order. */
class LiveQuery {
  readonly query: Query
  readonly listener: QueryListener
  isClosed = false
  #rows: SortedList<SortRow>
  #members = new Map<Id, SortRow>()
  /** There are no matches beyond `#rows`. */
  #isWhole = false
  /** The rows cannot be trusted until they are loaded again. */
  #isStale = true

  constructor(query: Query, listener: QueryListener) {
    this.query = query
    this.listener = listener
    this.#rows = new SortedList(query.order.compare)
  }

  get #capacity(): number {
    return this.query.skip + this.query.limit + SPARE_ROWS
  }

  invalidate(): void {
    this.#isStale = true
  }

  /** Takes in a change to one document. Returns whether the results may have changed. */
  take(id: Id, after: Version | undefined): boolean {
    if (this.#isStale) return true
    const { matcher, order } = this.query
    const rows = this.#rows
    const old = this.#members.get(id)
    let row: SortRow | undefined
    try {
      row = after && matcher.test(after.doc) ? order.rowOf(after) : undefined
    } catch {
      // Loading again meets the same failure, and reports it.
      this.#isStale = true
      return true
    }
    // A match that sorts after the last kept row cannot be added: matches that are not kept may come before it.
    if (row && !this.#isWhole && !(rows.size > 0 && order.compare(row, rows.at(rows.size - 1)) <= 0)) row = undefined
    if (old) this.#remove(old)
    if (!row) return old !== undefined
    rows.add(row)
    this.#members.set(id, row)
    if (rows.size > this.#capacity) {
      this.#remove(rows.at(rows.size - 1))
      this.#isWhole = false
    }
    return true
  }

  results(source: Queryable): Version[] {
    const { skip, limit, order } = this.query
    if (this.#isStale || (!this.#isWhole && this.#rows.size < skip + limit)) {
      this.#isStale = true
      const { versions } = source.select({ ...this.query, skip: 0, limit: this.#capacity })
      const rows = versions.map((version) => order.rowOf(version))
      this.#members = new Map(rows.map((row) => [row.version.id, row]))
      this.#rows = new SortedList(order.compare, rows)
      this.#isWhole = rows.length < this.#capacity
      this.#isStale = false
    }
    const length = Math.max(0, Math.min(limit, this.#rows.size - skip))
    return Array.from({ length }, (_, at) => this.#rows.at(skip + at).version)
  }

  #remove(row: SortRow): void {
    this.#rows.delete(row)
    this.#members.delete(row.version.id)
  }
}

/** The queries that want a field to equal something, by that value. */
interface EqualityGroup {
  readonly path: string[]
  readonly nocase: boolean
  readonly queries: SetMap<string, LiveQuery>
  count: number
}

/** The live queries of one collection. A change is offered only to those that it can concern. */
export class LiveQueries {
  readonly #source: () => Queryable
  readonly #all = new Set<LiveQuery>()
  readonly #ungrouped = new Set<LiveQuery>()
  readonly #groups = new Map<string, EqualityGroup>()
  readonly #touched = new Set<LiveQuery>()

  constructor(source: () => Queryable) {
    this.#source = source
  }

  /** Tells the listener the current results at once. Returns the function that ends the query. */
  add(query: Query, listener: QueryListener): () => void {
    const live = new LiveQuery(query, listener)
    const results = live.results(this.#source())
    const leaveGroup = this.#addToGroup(live)
    this.#all.add(live)
    listener.changed(results)
    return () => {
      if (this.#all.delete(live)) leaveGroup()
      live.isClosed = true
    }
  }

  take(id: Id, before: Version | undefined, after: Version | undefined): void {
    const offer = (live: LiveQuery): void => {
      if (live.take(id, after)) this.#touched.add(live)
    }
    for (const live of this.#ungrouped) offer(live)
    for (const { path, nocase, queries } of this.#groups.values()) {
      const keys = [before, after].flatMap((version) => (version ? keysAt(version.doc, path, nocase).map(keyOf) : []))
      for (const key of new Set(keys)) for (const live of queries.values(key)) offer(live)
    }
  }

  /** Every document may have changed. */
  invalidate(): void {
    for (const live of this.#all) {
      live.invalidate()
      this.#touched.add(live)
    }
  }

  /** Tells the listeners of the queries that changes have touched. */
  flush(): void {
    for (const live of this.#touched) {
      this.#touched.delete(live)
      try {
        if (!live.isClosed) live.listener.changed(live.results(this.#source()))
      } catch (error) {
        live.listener.failed(error)
      }
    }
  }

  close(): void {
    for (const live of this.#all) live.isClosed = true
    for (const held of [this.#all, this.#ungrouped, this.#groups, this.#touched]) held.clear()
  }

  #addToGroup(live: LiveQuery): () => void {
    const { clauses, nocase } = live.query.matcher
    const clause = clauses.find((found) => isEquality(found) && valuesOf(found).length <= DATABASE.routesPerQuery)
    if (!clause) {
      this.#ungrouped.add(live)
      return () => this.#ungrouped.delete(live)
    }
    const name = `${nocase} ${clause.field}`
    const group = this.#groups.get(name) ?? { path: clause.field.split('.'), nocase, queries: new SetMap(), count: 0 }
    const keys = keysFor(clause, nocase).map(keyOf)
    this.#groups.set(name, group)
    group.count++
    for (const key of keys) group.queries.add(key, live)
    return () => {
      for (const key of keys) group.queries.delete(key, live)
      if (--group.count === 0) this.#groups.delete(name)
    }
  }
}
