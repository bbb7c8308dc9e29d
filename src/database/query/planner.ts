// Chooses how to answer a query. A plan may offer documents that do not match, so as a rule each is still tested.
import type { MaybeAsync } from '../../base/async/maybe-async.js'
import { type Id, isNumeric } from '../merge/compare.js'
import type { Direction } from '../merge/ops.js'
import type { Version } from '../merge/version.js'
import type { FieldIndex, IndexInfo } from './field-index.js'
import type { Matcher } from './filter.js'
import { boundsOf, isEquality, type Span, serves, spansOf, valuesOf } from './index-bounds.js'
import type { IndexRows } from './index-rows.js'
import { IndexWalk, type WalkOrder } from './index-walk.js'
import { type Documents, type Query, Selection } from './selection.js'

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

export interface IndexLayout {
  /** The field that holds each document's id, unless some documents have theirs elsewhere. */
  readonly idField: string | undefined
  readonly indexes: readonly FieldIndex[]
}

interface IndexPlan extends WalkOrder {
  readonly name: string
  readonly rows: IndexRows
  readonly spans: readonly Span[]
  /** No document needs to be read past the last that is wanted, apart from those that tie with it. */
  readonly isSorted: boolean
  readonly isBounded: boolean
  /** Every document that it offers meets the query's first clause. */
  readonly meetsClause: boolean
}

/**
 * Matches are seldom spread evenly in sort order, so the estimated cost of scanning to the first few is multiplied by
 * this.
 */
const UNEVENNESS = 4

export function mayServe(info: IndexInfo, { matcher, order }: Query): boolean {
  const [field] = info.fields
  const sorts = order.fields[0]?.field === field && info.nocase === matcher.nocase
  return sorts || matcher.clauses.some((clause) => serves(clause, field, info, matcher))
}

/** The ids that the query asks for, if it names them all. */
export function idsIn({ matcher }: Query, idField: string | undefined): Id[] | undefined {
  const clause = matcher.clauses.find((candidate) => candidate.field === idField && isEquality(candidate))
  const ids = clause && valuesOf(clause)
  if (!ids || ids.some((id) => typeof id === 'bigint' || (matcher.nocase && !isNumeric(id)))) return undefined
  return (ids.length > 1 ? [...new Set(ids)] : ids) as Id[]
}

/** The direction of each field after the first `fixed` that the query sorts by in the same sequence. */
function directionsFor(
  { fields }: IndexInfo,
  { several }: IndexRows,
  fixed: number,
  { order }: Query,
): { directions: Direction[]; isWhole: boolean } {
  const isConstant = (field: string): boolean =>
    fields.slice(0, fixed).some((name, at) => name === field && several[at] === 0)
  const sorted = order.fields.filter(({ field }) => !isConstant(field))
  let count = 0
  while (count < sorted.length && sorted[count].field === fields[fixed + count]) count++
  return { directions: sorted.slice(0, count).map(({ direction }) => direction), isWhole: count === sorted.length }
}

/** Whether the first clause wants the first field to be some text or number, which a row shows as it is. */
function isLookup({ clauses: [clause], nocase }: Matcher, info: IndexInfo): boolean {
  const isScalar = typeof clause?.operand === 'string' || Number.isFinite(clause?.operand)
  return isScalar && clause.operator === '$eq' && clause.field === info.fields[0] && !nocase && !info.nocase
}

function planOf({ info, source }: FieldIndex, rows: IndexRows, query: Query): IndexPlan {
  const { several, overflow } = rows
  const levels = info.fields.map((field, level) => boundsOf(info, field, several[level] > 0, query.matcher))
  const firstOpen = levels.findIndex((bounds) => !bounds?.arePoints || bounds.spans.length > 1)
  const fixed = firstOpen < 0 ? levels.length : firstOpen
  let { directions, isWhole } = directionsFor(info, rows, fixed, query)
  // An array sorts by its least or greatest item, which may lie outside the bounds.
  const missesKeys = directions.length > 0 && levels[fixed] && several[fixed] > 0
  if (missesKeys || overflow > 0 || (info.nocase !== query.matcher.nocase && query.order.fields.length > 0)) {
    directions = []
    isWhole = false
  }
  const tiesAreInOrder = isWhole && fixed + directions.length === levels.length
  return {
    name: info.name,
    rows,
    spans: spansOf(directions.length > 0 ? levels.slice(0, fixed + 1) : levels),
    fixed,
    directions,
    tiesAreInOrder,
    // An upgrade that gives another value each time leaves rows behind.
    hasRepeats: several.some(Boolean) || source.read !== undefined,
    isSorted: directions.length > 0 || tiesAreInOrder,
    isBounded: levels[0] !== undefined,
    meetsClause: isLookup(query.matcher, info) && overflow === 0 && !source.read,
  }
}

/** The plan that is likely to read the fewest documents. */
function* bestOf(plans: readonly IndexPlan[], query: Query): MaybeAsync<IndexPlan> {
  const sizes: number[] = []
  for (const { rows, spans } of plans) {
    let size = rows.overflow
    for (const span of spans) size += yield* rows.tree.estimate(span)
    sizes.push(size)
  }
  const fewest = Math.max(1, Math.min(...sizes))
  const costs = sizes.map((size, at) => {
    if (!plans[at].isSorted) return size + 0.5
    return Math.min(size, ((query.skip + query.limit) * size * (size > fewest ? UNEVENNESS : 1)) / fewest)
  })
  return plans[Math.max(0, costs.indexOf(Math.min(...costs)))]
}

function plansFor(documents: Documents, { indexes }: IndexLayout, query: Query): IndexPlan[] {
  const plans: IndexPlan[] = []
  for (const index of indexes) {
    const rows = mayServe(index.info, query) && documents.rowsOf(index)
    const plan = rows && planOf(index, rows, query)
    if (plan && (plan.isSorted || plan.isBounded)) plans.push(plan)
  }
  return plans
}

/** Leaves out the documents whose ids are `hidden`. */
export function* select(
  documents: Documents,
  layout: IndexLayout,
  query: Query,
  hidden?: Pick<ReadonlySet<Id>, 'has'>,
): MaybeAsync<Selected> {
  const { matcher, order, skip, limit } = query
  const ids = idsIn(query, layout.idField)
  const plans = ids ? [] : plansFor(documents, layout, query)
  const plan = plans.length > 1 ? yield* bestOf(plans, query) : plans.at(0)
  const isSettled =
    matcher.isEmpty || ((ids || plan?.meetsClause) && matcher.clauses.length === 1 && matcher.others === 0)
  const selection = new Selection(
    query,
    (version) => !hidden?.has(version.id) && (isSettled || matcher.test(version.peek())),
  )
  const sorted = plan?.isSorted ?? (!ids && order.fields.length === 0)
  if (limit > 0 && plan) yield* new IndexWalk(documents, plan.rows, plan, selection).through(plan.spans)
  else if (limit > 0 && ids) {
    for (const id of ids) {
      const version = yield* documents.get(id)
      if (version && !selection.add(version)) break
    }
  } else if (limit > 0) {
    for (const scan = documents.scan(); scan.next() || (yield* scan.load()); ) {
      const version = documents.asSeen(scan.value)
      if (!(sorted ? selection.next(version) : selection.add(version))) break
    }
  }
  selection.endGroup()
  const { found, examined } = selection
  const versions = skip > 0 ? found.slice(skip) : found
  const index = ids ? (layout.idField as string) : (plan?.name ?? null)
  return { versions, explanation: { index, sorted, examined, returned: versions.length } }
}
