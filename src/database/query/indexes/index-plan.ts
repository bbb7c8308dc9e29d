// Works out which part of an index a query needs, and how far the index has the query's order.
import type { MaybeAsync } from '../../../base/async/maybe-async.js'
import type { Known, Plan } from '../plan.js'
import type { Documents, Query } from '../selection.js'
import type { Order, SortField } from '../sort.js'
import { type FieldIndex, hasSeveral, overflowIn } from './field-index.js'
import { boundsOf, joined } from './index-bounds.js'
import type { IndexRows } from './index-rows.js'
import { IndexWalk, type WalkOrder } from './index-walk.js'

/** The fields after the first `fixed` that the query sorts by in the same sequence, and whether it sorts by no others. */
function sortedFields(index: FieldIndex, rows: IndexRows, fixed: number, order: Order): [SortField[], boolean] {
  const { fields } = index.info
  if (overflowIn(rows) > 0 || order.ranking || (index.collation !== order.collation && order.fields.length > 0))
    return [[], false]
  const isConstant = (field: string): boolean =>
    fields.slice(0, fixed).some((name, level) => name === field && !hasSeveral(rows, level))
  const sorted = order.fields.filter(({ field }) => !isConstant(field))
  let count = 0
  // Fields within one array are sorted item by item, but the index has all their combinations.
  const isPaired = (at: number): boolean =>
    hasSeveral(rows, fixed + at) && sorted.slice(0, at).some(({ path }) => path[0] === sorted[at].path[0])
  while (count < sorted.length && sorted[count].field === fields[fixed + count] && !isPaired(count)) count++
  return [sorted.slice(0, count), count === sorted.length]
}

export function indexPlan(documents: Documents, index: FieldIndex, rows: IndexRows, known: Known, query: Query): Plan {
  const { info, source, collation } = index
  const { order, after } = query
  const levels = info.fields.map((field, level) => boundsOf(index, field, hasSeveral(rows, level), known.clauses))
  const firstOpen = levels.findIndex((bounds) => !bounds?.arePoints || bounds.spans.length > 1)
  const fixed = firstOpen < 0 ? levels.length : firstOpen
  const found = sortedFields(index, rows, fixed, order)
  // An array sorts by its least or greatest item, which may lie outside the bounds.
  const [sorted, isWhole] = found[0].length > 0 && levels[fixed] && hasSeveral(rows, fixed) ? [[], false] : found
  const walkOrder: WalkOrder = {
    collation,
    fixed,
    directions: sorted.map(({ direction }) => direction),
    tiesAreInOrder: isWhole && fixed + sorted.length === levels.length,
    // An upgrade that gives another value each time leaves rows behind.
    hasRepeats: levels.some((_, level) => hasSeveral(rows, level)) || source.read !== undefined,
  }
  const isSorted = sorted.length > 0 || walkOrder.tiesAreInOrder
  const { spans, met } = joined(sorted.length > 0 ? levels.slice(0, fixed + 1) : levels)
  const meetsAll = met === known.clauses.length && known.others === 0 && !known.search
  return {
    name: info.name,
    isSorted,
    canResume: walkOrder.tiesAreInOrder,
    isBounded: levels[0] !== undefined,
    isCovering: meetsAll && overflowIn(rows) === 0 && !source.read,
    *size(): MaybeAsync<number> {
      let size = overflowIn(rows)
      for (const span of spans) size += yield* rows.tree.estimate(span)
      return size
    },
    offer(selection) {
      const start = isSorted ? after : undefined
      const keys = start ? sorted.map((field) => index.keyOf(start.keys[order.fields.indexOf(field)])) : []
      return new IndexWalk(documents, rows, walkOrder, selection).through(spans, start && { keys, place: start.place })
    },
  }
}
