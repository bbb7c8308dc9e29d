// Turns a filter's clauses into spans of an index. A span may hold documents that do not match, but misses none.

import { DATABASE } from '../../base/limits.js'
import { type Binary, NO_BINARY } from '../../codec/bytes.js'
import { depthOf } from '../merge/compare.js'
import { rankKeyOf, sortKeyOf } from '../merge/sort-key.js'
import { afterPrefix } from '../tree/tree.js'
import type { IndexInfo } from './field-index.js'
import type { Clause, Matcher } from './filter.js'
import { OVERFLOW } from './index-rows.js'
import { fold } from './paths.js'

/** A range of an index's keys. */
export interface Span {
  readonly from: Binary
  readonly to: Binary
}

/** The values that a field may have, as spans of their sort keys, in ascending order. */
export interface Bounds {
  readonly spans: readonly Span[]
  /** Each span is a single value, so the next field is in order within it. */
  readonly arePoints: boolean
}

/** `prefix` starts with a rank, so there is a key after it. */
export const spanOf = (prefix: Binary): Span => ({ from: prefix, to: afterPrefix(prefix) as Binary })

export const isEquality = ({ operator }: Clause): boolean => operator === '$eq' || operator === '$in'

export const valuesOf = ({ operator, operand }: Clause): unknown[] =>
  operator === '$in' ? (operand as unknown[]) : [operand]

const hasCase = (value: unknown): boolean => typeof value === 'string' || depthOf(value) > 0

/**
 * Whether an index on `field` can serve a clause. A `nocase` index can find candidates for a case-sensitive equality.
 * Otherwise, if text is sought, the index and the query must agree on `nocase`.
 */
export function serves(clause: Clause, field: string, { nocase }: IndexInfo, matcher: Matcher): boolean {
  if (clause.field !== field) return false
  if (isEquality(clause)) return nocase || !matcher.nocase || !valuesOf(clause).some(hasCase)
  return depthOf(clause.operand) === 0 && (nocase === matcher.nocase || !hasCase(clause.operand))
}

/** The keys under which a document that equals one of these values is filed. An array is filed by its items. */
export function keysFor(clause: Clause, nocase: boolean): unknown[] {
  const keys = valuesOf(clause).flatMap((value) => (Array.isArray(value) ? [value, value[0]] : [value]))
  return nocase ? keys.map(fold) : keys
}

function spanFor(operator: string, value: unknown): Span {
  const [own, rank] = [spanOf(sortKeyOf(value)), spanOf(rankKeyOf(value))]
  if (operator.startsWith('$gt')) return { from: operator === '$gt' ? own.to : own.from, to: rank.to }
  return { from: rank.from, to: operator === '$lt' ? own.from : own.to }
}

/** `isSeveral` says that some document has several values in the field. */
export function boundsOf(info: IndexInfo, field: string, isSeveral: boolean, matcher: Matcher): Bounds | undefined {
  const clauses = matcher.clauses.filter((clause) => serves(clause, field, info, matcher))
  const equality = clauses.find(isEquality)
  if (equality) {
    const keys = keysFor(equality, info.nocase).map(sortKeyOf)
    return { spans: (keys.length > 1 ? [...new Set(keys)].sort() : keys).map(spanOf), arePoints: true }
  }
  if (clauses.length === 0) return undefined
  // If the field holds arrays, each comparison may be met by a different item, so only one can bound the span.
  const limits = (isSeveral ? clauses.slice(0, 1) : clauses).map(({ operator, operand }) =>
    spanFor(operator, info.nocase ? fold(operand) : operand),
  )
  const span = {
    from: limits.map(({ from }) => from).sort()[limits.length - 1],
    to: limits.map(({ to }) => to).sort()[0],
  }
  return { spans: span.from < span.to ? [span] : [], arePoints: false }
}

/** The spans that the bounds of the leading fields leave. */
export function spansOf(levels: readonly (Bounds | undefined)[]): readonly Span[] {
  if (!levels[0]) return [{ from: NO_BINARY, to: OVERFLOW }]
  let { spans, arePoints } = levels[0]
  for (const bounds of levels.slice(1)) {
    if (!arePoints || !bounds) break
    if (spans.length > 1 && spans.length * bounds.spans.length > DATABASE.spansPerQuery) break
    spans = spans.flatMap(({ from: prefix }) =>
      bounds.spans.map(({ from, to }) => ({ from: prefix.concat(from), to: prefix.concat(to) })),
    )
    arePoints = bounds.arePoints
  }
  return spans
}
