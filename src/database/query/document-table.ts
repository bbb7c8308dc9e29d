import { SortedList } from '../../base/containers/sorted-list.js'
import { type Id, isNumeric } from '../merge/compare.js'
import { byInsertionOrder, type Version } from '../merge/version.js'
import { FieldIndex, type IndexInfo } from './field-index.js'
import { isEquality, valuesOf } from './index-bounds.js'
import { bestPlan, mayServe, type Plan, type Query } from './planner.js'

/** How a query was answered. */
export interface Explanation {
  /** The name of the index that it used, which may be the primary key, or null for a scan. */
  index: string | null
  /** The documents were read in the order of the results, so reading stopped at the limit. */
  sorted: boolean
  /** How many documents were read. */
  examined: number
  returned: number
}

export type Selected = { versions: Version[]; explanation: Explanation }

/** Documents that can be queried. */
export interface Queryable {
  readonly size: number
  select(query: Query): Selected
}

export interface IndexLayout {
  /** The field that holds each document's id, unless some documents have theirs elsewhere. */
  readonly idField: string | undefined
  readonly indexes: readonly IndexInfo[]
}

/** The documents of one collection. Its order and each of its indexes are built when they are first needed. */
export class DocumentTable implements Queryable {
  readonly versions = new Map<Id, Version>()
  readonly #layout: () => IndexLayout
  readonly #built = new Map<IndexInfo, FieldIndex>()
  #natural: SortedList<Version> | undefined

  constructor(layout: () => IndexLayout) {
    this.#layout = layout
  }

  get size(): number {
    return this.versions.size
  }

  put(id: Id, after: Version | undefined): void {
    const before = this.versions.get(id)
    if (after) this.versions.set(id, after)
    else this.versions.delete(id)
    if (before && after && byInsertionOrder(before, after) === 0) this.#natural?.replace(after)
    else {
      if (before) this.#natural?.delete(before)
      if (after) this.#natural?.add(after)
    }
    for (const [info, index] of this.#built) {
      if (this.#layout().indexes.includes(info)) index.reindex(before, after)
      else this.#built.delete(info)
    }
  }

  index(info: IndexInfo): FieldIndex {
    const index = this.#built.get(info) ?? new FieldIndex(info, this.versions.values())
    this.#built.set(info, index)
    return index
  }

  /** Leaves out the documents whose ids are `hidden`. */
  select(query: Query, hidden?: ReadonlySet<Id>): Selected {
    const { matcher, order, skip, limit } = query
    const wanted = skip + limit
    const byId = this.#planById(query)
    const plan = byId ?? bestPlan(this.#indexesFor(query), query) ?? this.#scan(query)
    const isSettled = matcher.isEmpty || (byId && matcher.clauses.length === 1 && matcher.others === 0)
    const found: Version[] = []
    let examined = 0
    const passes = (version: Version): boolean => {
      examined++
      return !hidden?.has(version.id) && (isSettled || matcher.test(version.doc))
    }
    if (limit > 0) {
      plan.walk({
        next: (version) => !passes(version) || found.push(version) < wanted,
        group(versions) {
          for (const version of order.first(versions.filter(passes), wanted - found.length)) found.push(version)
          return found.length < wanted
        },
      })
    }
    const versions = skip > 0 ? found.slice(skip) : found
    return { versions, explanation: { index: plan.name, sorted: plan.isSorted, examined, returned: versions.length } }
  }

  #planById({ matcher }: Query): Plan | undefined {
    const { idField } = this.#layout()
    const clause = matcher.clauses.find((candidate) => candidate.field === idField && isEquality(candidate))
    const ids = clause && valuesOf(clause)
    if (!ids || ids.some((id) => typeof id === 'bigint' || (matcher.nocase && !isNumeric(id)))) return undefined
    const versions = [...new Set(ids)].flatMap((id) => this.versions.get(id as Id) ?? [])
    return { name: idField as string, isSorted: false, walk: (visitor) => visitor.group(versions) }
  }

  #indexesFor(query: Query): FieldIndex[] {
    return this.#layout().indexes.flatMap((info) => (mayServe(info, query) ? this.index(info) : []))
  }

  #scan({ order }: Query): Plan {
    if (order.fields.length > 0) {
      return { name: null, isSorted: false, walk: (visitor) => visitor.group([...this.versions.values()]) }
    }
    this.#natural ??= new SortedList(byInsertionOrder, [...this.versions.values()])
    const natural = this.#natural
    const walk: Plan['walk'] = (visitor) => {
      for (let rank = 0; rank < natural.size; rank++) if (!visitor.next(natural.at(rank))) return
    }
    return { name: null, isSorted: true, walk }
  }
}
