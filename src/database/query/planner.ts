// Chooses how to answer a query, and answers it.
import type { MaybeAsync } from '../../base/async/maybe-async.js'
import type { Version } from '../merge/version.js'
import { FieldIndex } from './indexes/field-index.js'
import { serves } from './indexes/index-bounds.js'
import type { Index } from './indexes/index-definition.js'
import { indexPlan } from './indexes/index-plan.js'
import { idsIn, idsPlan, type Known, type Plan, scanPlan, unionPlan } from './plan.js'
import { type Documents, type Hidden, type Query, Selection } from './selection.js'
import type { Order } from './sort.js'
import { findHits, type Hits, textPlan } from './text/text-plan.js'

/** How a query was answered. */
export interface Explanation {
  /** The name of the index that it used, which may be the primary key, or null for a scan. Several are joined by ` or `. */
  index: string | null
  /** The documents were read in the order of the results, so reading stopped at the limit. */
  sorted: boolean
  /** How many documents were read. */
  examined: number
  returned: number
}

export interface Selected {
  readonly versions: Version[]
  readonly explanation: Explanation
  /** The query's order. That of a search has got its ranking. */
  readonly order: Order
  readonly canResume: boolean
}

export interface IndexLayout {
  /** The field that holds each document's id, unless some documents have theirs elsewhere. */
  readonly idField: string | undefined
  readonly indexes: readonly Index[]
}

/**
 * Matches are seldom spread evenly in sort order, so the estimated cost of scanning to the first few is multiplied by
 * this.
 */
const UNEVENNESS = 4

function mayNarrow(index: Index, { clauses, choices, search }: Known): boolean {
  if (search?.index.info === index.info) return true
  if (index instanceof FieldIndex && clauses.some((clause) => serves(clause, index.info.fields[0], index))) return true
  return choices.some((branches) => branches.some((branch) => mayNarrow(index, branch)))
}

const maySort = (index: Index, { fields, collation }: Order): boolean =>
  index instanceof FieldIndex && fields[0]?.field === index.info.fields[0] && index.collation === collation

/** The indexes that might serve a query. */
export function indexesFor({ idField, indexes }: IndexLayout, { matcher: { conditions }, order }: Query): Index[] {
  if (indexes.length === 0 || (!conditions.search && idsIn(conditions.clauses, idField))) return []
  return indexes.filter((index) => maySort(index, order) || mayNarrow(index, conditions))
}

/** The plan that is likely to read the fewest documents. */
function* bestOf(plans: readonly Plan[], query: Query): MaybeAsync<Plan> {
  const sizes: number[] = []
  for (const plan of plans) sizes.push(yield* plan.size())
  const fewest = Math.max(1, Math.min(...sizes))
  const costs = sizes.map((size, at) => {
    if (!plans[at].isSorted) return size + 0.5
    const toLimit = ((query.skip + query.limit) * size * (size > fewest ? UNEVENNESS : 1)) / fewest
    // One that has only a part of the order reads whole ties.
    return Math.min(size, toLimit) + (plans[at].canResume ? 0 : 0.25)
  })
  return plans[Math.max(0, costs.indexOf(Math.min(...costs)))]
}

class Planner {
  readonly #documents: Documents
  readonly #layout: IndexLayout
  readonly #query: Query

  constructor(documents: Documents, layout: IndexLayout, query: Query) {
    this.#documents = documents
    this.#layout = layout
    this.#query = query
  }

  /** `hits` are those of the search in `known`. A branch of an `$or` has no use for a plan that is only sorted. */
  *planFor(known: Known, hits: Hits | undefined, isBranch: boolean): MaybeAsync<Plan | undefined> {
    const [documents, { idField, indexes }, query] = [this.#documents, this.#layout, this.#query]
    const ids = idsIn(known.clauses, idField)
    if (ids) return idsPlan(documents, idField as string, ids, known)
    const plans: Plan[] = hits ? [textPlan(documents, hits, known, query)] : []
    for (const index of indexes) {
      const rows =
        index instanceof FieldIndex &&
        (maySort(index, query.order) || mayNarrow(index, known)) &&
        documents.rowsOf(index)
      const plan = rows && indexPlan(documents, index, rows, known, query)
      if (plan && (plan.isBounded || (!isBranch && plan.isSorted && !query.order.isByInsertion))) plans.push(plan)
    }
    for (const branches of known.choices) {
      const ofBranches = yield* this.#plansOfBranches(known, branches)
      if (ofBranches) plans.push(unionPlan(branches, ofBranches))
    }
    return plans.length > 1 ? yield* bestOf(plans, query) : plans.at(0)
  }

  /** Gives nothing unless each branch narrows the search by itself, or it would be read once for each. */
  *#plansOfBranches(outer: Known, branches: readonly Known[]): MaybeAsync<Plan[] | undefined> {
    const { idField, indexes } = this.#layout
    const outerFields = new Set(outer.clauses.map(({ field }) => field))
    const addsTo = ({ info }: Index, { clauses }: Known): boolean =>
      outerFields.has(info.fields[0]) && clauses.some(({ field }) => info.fields.includes(field))
    const narrows = (branch: Known): boolean =>
      branch.choices.length > 0 ||
      idsIn(branch.clauses, idField) !== undefined ||
      indexes.some((index) => mayNarrow(index, branch) || addsTo(index, branch))
    if (!branches.every(narrows)) return undefined
    const plans: Plan[] = []
    for (const { clauses, choices, search } of branches) {
      const hits = search && (yield* findHits(this.#documents, this.#layout.indexes, search, undefined))
      const known = { clauses: [...clauses, ...outer.clauses], choices, search, others: 1 }
      const plan = yield* this.planFor(known, hits, true)
      if (!plan) return undefined
      plans.push(plan)
    }
    return plans
  }
}

export function* select(
  documents: Documents,
  layout: IndexLayout,
  given: Query,
  hidden?: Hidden,
): MaybeAsync<Selected> {
  const { matcher } = given
  const { conditions } = matcher
  const hits = conditions.search && (yield* findHits(documents, layout.indexes, conditions.search, given.order.ranking))
  const isRanked = hits && given.order.isByInsertion && !given.visitor
  const query = isRanked ? { ...given, order: given.order.rankedBy(hits.ranking) } : given
  const plan =
    (yield* new Planner(documents, layout, query).planFor(conditions, hits, false)) ?? scanPlan(documents, query)
  const selection = new Selection(query, plan.isCovering ? undefined : (doc) => matcher.test(doc), hidden)
  if (query.limit > 0) yield* plan.offer(selection)
  const versions = selection.end()
  const explanation = {
    index: plan.name,
    sorted: plan.isSorted,
    examined: selection.examined,
    returned: versions.length,
  }
  return { versions, explanation, order: query.order, canResume: plan.canResume }
}
