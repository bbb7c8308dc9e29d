// Chooses how to answer a query, and walks an index for it. Every document that a plan offers is still tested.
import type { Direction } from '../merge/ops.js'
import type { Version } from '../merge/version.js'
import type { FieldIndex, IndexInfo, RowSpan } from './field-index.js'
import type { Matcher } from './filter.js'
import { boundsOf, serves, spansOf } from './index-bounds.js'
import type { Order } from './sort.js'

export interface Query {
  readonly matcher: Matcher
  readonly order: Order
  readonly skip: number
  readonly limit: number
}

/** Takes the documents of a walk. Each method answers whether the walk should go on. */
interface Visitor {
  /** A document that comes next in the query's order. */
  next(version: Version): boolean
  /** Documents that come next, but are not in order among themselves. */
  group(versions: Version[]): boolean
}

export interface Plan {
  /** The index that it uses, or null for a scan. */
  readonly name: string | null
  /** No document needs to be read past the last that is wanted, apart from those that tie with it. */
  readonly isSorted: boolean
  walk(visitor: Visitor): void
}

interface IndexPlan extends Plan {
  readonly rows: number
  readonly isBounded: boolean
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

/** The direction of each field after the first `fixed` that the query sorts by in the same sequence. */
function directionsFor(
  index: FieldIndex,
  fixed: number,
  { order }: Query,
): { directions: Direction[]; isWhole: boolean } {
  const { fields } = index.info
  const isConstant = (field: string): boolean =>
    fields.slice(0, fixed).some((name, at) => name === field && index.several[at] === 0)
  const sorted = order.fields.filter(({ field }) => !isConstant(field))
  let count = 0
  while (count < sorted.length && sorted[count].field === fields[fixed + count]) count++
  return { directions: sorted.slice(0, count).map(({ direction }) => direction), isWhole: count === sorted.length }
}

function planOf(index: FieldIndex, query: Query): IndexPlan {
  const { info, rows, several, overflow } = index
  const levels = info.fields.map((_, level) => boundsOf(index, level, query.matcher))
  const firstOpen = levels.findIndex((bounds) => !bounds?.arePoints || bounds.intervals.length > 1)
  const fixed = firstOpen < 0 ? levels.length : firstOpen
  let { directions, isWhole } = directionsFor(index, fixed, query)
  // An array sorts by its least or greatest item, which may lie outside the bounds.
  const missesKeys = directions.length > 0 && levels[fixed] && several[fixed] > 0
  if (missesKeys || overflow.size > 0 || (info.nocase !== query.matcher.nocase && query.order.fields.length > 0)) {
    directions = []
    isWhole = false
  }
  const spans = spansOf(index, directions.length > 0 ? levels.slice(0, fixed + 1) : levels)
  const tiesAreInOrder = isWhole && fixed + directions.length === levels.length
  const walk = (visitor: Visitor): void => {
    const seen = several.some(Boolean) ? new Set<Version>() : undefined
    const isNew = (version: Version): boolean => !seen || seen.size < seen.add(version).size
    const visit = (tied: readonly RowSpan[]): boolean => {
      const group = [...overflow]
      for (const [from, to] of tied) {
        for (let rank = from; rank < to; rank++) {
          const { version } = rows.at(rank)
          if (!isNew(version)) continue
          if (!tiesAreInOrder) group.push(version)
          else if (!visitor.next(version)) return false
        }
      }
      return tiesAreInOrder || visitor.group(group)
    }
    const descend = (span: RowSpan, depth: number): boolean => {
      if (depth === directions.length) return visit([span])
      const isBackward = directions[depth] === -1
      for (let [from, to] = span; from < to; ) {
        const group = index.groupAtEnd([from, to], fixed + depth, isBackward)
        if (!descend(group, depth + 1)) return false
        if (isBackward) to = group[0]
        else from = group[1]
      }
      return true
    }
    if (directions.length === 0) visit(spans)
    else (directions[0] === -1 ? spans.toReversed() : spans).every((span) => descend(span, 0))
  }
  return {
    name: info.name,
    isSorted: directions.length > 0 || tiesAreInOrder,
    isBounded: levels[0] !== undefined,
    rows: spans.reduce((total, [from, to]) => total + to - from, overflow.size),
    walk,
  }
}

/** The plan that is likely to read the fewest documents, if any index helps. */
export function bestPlan(indexes: readonly FieldIndex[], query: Query): Plan | undefined {
  const plans = indexes.map((index) => planOf(index, query)).filter(({ isSorted, isBounded }) => isSorted || isBounded)
  const fewest = Math.max(1, Math.min(...plans.map(({ rows }) => rows)))
  const cost = ({ rows, isSorted }: IndexPlan): number => {
    if (!isSorted) return rows + 0.5
    return Math.min(rows, ((query.skip + query.limit) * rows * (rows > fewest ? UNEVENNESS : 1)) / fewest)
  }
  return plans.reduce<IndexPlan | undefined>(
    (best, plan) => (best && cost(best) <= cost(plan) ? best : plan),
    undefined,
  )
}
