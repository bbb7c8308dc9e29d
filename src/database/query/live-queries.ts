import { type Eventual, isThenable } from '../../base/async/maybe-async.js'
import { SetMap } from '../../base/containers/maps-and-lists.js'
import { SortedList } from '../../base/containers/sorted-list.js'
import { DATABASE } from '../../base/limits.js'
import { fieldOf, type Id, isSame, keyOf } from '../merge/compare.js'
import type { Version } from '../merge/version.js'
import { BINARY, type Collation } from './collation/collation.js'
import type { Clause } from './filter.js'
import { agreesWith, isEquality, keysFor, valuesOf } from './indexes/index-bounds.js'
import { keysAt } from './paths.js'
import type { Query } from './selection.js'
import type { SortRow } from './sort.js'

/** How many matches past the end of a page are kept, so that a deletion seldom needs a new query. */
const SPARE_ROWS = 16

export interface QueryListener {
  /** Gets the query's results whenever they may have changed. */
  changed(versions: Version[]): void
  failed(error: unknown): void
}

type Source = (query: Query) => Eventual<Version[]>

/** A query that keeps its first matches in order. */
class LiveQuery {
  readonly query: Query
  readonly listener: QueryListener
  isClosed = false
  #rows: SortedList<SortRow>
  #members = new Map<Id, SortRow>()
  /** For a ranked query, its results and those that it skips. */
  #shown = new Set<Id>()
  /** There are no matches beyond `#rows`. */
  #isWhole = false
  /** The rows cannot be trusted until they are loaded again. */
  #isStale = true
  #isLoading = false
  /** A document has changed since the load began. */
  #isOvertaken = false

  constructor(query: Query, listener: QueryListener) {
    this.query = query
    this.listener = listener
    this.#rows = new SortedList<SortRow>(query.order.compare)
  }

  /** Any change to a text alters the weights of a ranking, so such a query is run again, and keeps no rows. */
  get isRanked(): boolean {
    return this.query.matcher.conditions.search !== undefined && this.query.order.isByInsertion
  }

  get #capacity(): number {
    return this.query.skip + this.query.limit + (this.isRanked ? 0 : SPARE_ROWS)
  }

  invalidate(): void {
    this.#isStale = true
    this.#isOvertaken = true
  }

  /** Whether a change leaves a ranked query's results and weights as they are. Running it again would cost more than this. */
  isBlindTo(before: Version | undefined, after: Version | undefined): boolean {
    const fields = this.isRanked ? this.query.matcher.conditions.search?.index.topFields : undefined
    if (!fields || !before || !after || this.#isStale) return false
    const [was, is] = [before.fields(fields), after.fields(fields)]
    if (!fields.every((name) => isSame(fieldOf(was, name), fieldOf(is, name)))) return false
    try {
      return !this.#shown.has(after.id) && !this.query.matcher.test(after.peek())
    } catch {
      return false
    }
  }

  /** Takes in a change to one document. Returns whether the results may have changed. */
  take(id: Id, after: Version | undefined): boolean {
    this.#isOvertaken = true
    if (this.#isStale || this.isRanked) return true
    const { matcher, order } = this.query
    const rows = this.#rows
    const old = this.#members.get(id)
    let row: SortRow | undefined
    try {
      row = after && matcher.test(after.peek()) ? order.rowOf(after) : undefined
    } catch {
      // Loading again meets the same failure, and reports it.
      this.#isStale = true
      return true
    }
    // A match that sorts after the last kept row cannot be added: matches that are not kept may come before it.
    if (row && !this.#isWhole && !(rows.size > 0 && order.compare(row, rows.at(rows.size - 1)) <= 0)) row = undefined
    if (old) this.#remove(old)
    if (!row) return old !== undefined
    rows.set(row)
    this.#members.set(id, row)
    if (rows.size > this.#capacity) {
      this.#remove(rows.at(rows.size - 1))
      this.#isWhole = false
    }
    return true
  }

  /** Gives nothing if pages must be read first. The listener is then told when they have been. */
  results(source: Source): Version[] | undefined {
    const { skip, limit } = this.query
    if (this.#isLoading) return undefined
    if (!this.#isStale && !this.isRanked && (this.#isWhole || this.#rows.size >= skip + limit)) return this.#page
    this.#isStale = true
    this.#isOvertaken = false
    const loading = source({ ...this.query, skip: 0, limit: this.#capacity })
    if (!isThenable(loading)) return this.#fill(loading)
    const loaded = (versions: Version[]): void => {
      const results = this.#fill(versions)
      if (!this.isClosed) this.listener.changed(results)
      if (this.#isStale) this.tell(source)
    }
    const ended = (): void => {
      this.#isLoading = false
    }
    this.#isLoading = true
    loading.then(ended, ended)
    loading.then(loaded).catch((error: unknown) => this.isClosed || this.listener.failed(error))
    return undefined
  }

  tell(source: Source): void {
    try {
      const results = this.isClosed ? undefined : this.results(source)
      if (results) this.listener.changed(results)
    } catch (error) {
      this.listener.failed(error)
    }
  }

  get #page(): Version[] {
    const { skip, limit } = this.query
    const length = Math.max(0, Math.min(limit, this.#rows.size - skip))
    return Array.from({ length }, (_, at) => this.#rows.at(skip + at).version)
  }

  #fill(versions: Version[]): Version[] {
    const { order, skip } = this.query
    this.#isStale = this.#isOvertaken
    if (this.isRanked) {
      this.#shown = new Set(versions.map(({ id }) => id))
      return versions.slice(skip)
    }
    const rows = versions.map((version) => order.rowOf(version))
    this.#members = new Map(rows.map((row) => [row.version.id, row]))
    this.#rows = new SortedList(order.compare, rows)
    this.#isWhole = rows.length < this.#capacity
    return this.#page
  }

  #remove(row: SortRow): void {
    this.#rows.delete(row)
    this.#members.delete(row.version.id)
  }
}

/** The queries that want a field to equal something, by that value. */
interface EqualityGroup {
  readonly path: string[]
  readonly collation: Collation
  readonly queries: SetMap<string, LiveQuery>
  count: number
}

/** The live queries of one collection. A change is offered only to those that it can concern. */
export class LiveQueries {
  readonly #source: Source
  readonly #all = new Set<LiveQuery>()
  readonly #ungrouped = new Set<LiveQuery>()
  readonly #groups = new Map<string, EqualityGroup>()
  readonly #touched = new Set<LiveQuery>()

  constructor(source: Source) {
    this.#source = source
  }

  /** Tells the listener the current results, at once if their pages are at hand. Returns the function that ends the query. */
  add(query: Query, listener: QueryListener): () => void {
    const live = new LiveQuery(query, listener)
    const results = live.results(this.#source)
    const leaveGroup = this.#addToGroup(live)
    this.#all.add(live)
    if (results) listener.changed(results)
    return () => {
      if (this.#all.delete(live)) leaveGroup()
      live.isClosed = true
    }
  }

  take(id: Id, before: Version | undefined, after: Version | undefined): void {
    const offer = (live: LiveQuery): void => {
      if (live.take(id, after)) this.#touched.add(live)
    }
    for (const live of this.#ungrouped) if (!live.isBlindTo(before, after)) offer(live)
    for (const { path, collation, queries } of this.#groups.values()) {
      const keys = [before, after].flatMap((version) =>
        version ? keysAt(version.fields([path[0]]), path, collation).map(keyOf) : [],
      )
      for (const key of new Set(keys)) for (const live of queries.values(key)) offer(live)
    }
  }

  get isEmpty(): boolean {
    return this.#all.size === 0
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
      live.tell(this.#source)
    }
  }

  close(): void {
    for (const live of this.#all) live.isClosed = true
    for (const held of [this.#all, this.#ungrouped, this.#groups, this.#touched]) held.clear()
  }

  #addToGroup(live: LiveQuery): () => void {
    const isRoute = (clause: Clause): boolean =>
      isEquality(clause) &&
      valuesOf(clause).length <= DATABASE.routesPerQuery &&
      (clause.collation.isLossless || agreesWith(clause, BINARY))
    const clause = live.isRanked ? undefined : live.query.matcher.conditions.clauses.find(isRoute)
    if (!clause) {
      this.#ungrouped.add(live)
      return () => this.#ungrouped.delete(live)
    }
    const collation = clause.collation.isLossless ? clause.collation : BINARY
    const name = `${collation.name} ${clause.field}`
    const group = this.#groups.get(name) ?? {
      path: clause.field.split('.'),
      collation,
      queries: new SetMap(),
      count: 0,
    }
    const keys = keysFor(clause, collation).map(keyOf)
    this.#groups.set(name, group)
    group.count++
    for (const key of keys) group.queries.add(key, live)
    return () => {
      for (const key of keys) group.queries.delete(key, live)
      if (--group.count === 0) this.#groups.delete(name)
    }
  }
}
