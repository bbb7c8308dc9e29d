// Turns a filter's clauses into spans of an index. A span may hold documents that do not match, but misses none.

import { DATABASE } from '../../base/limits.js'
import { compareValues, depthOf, distinct, rankOf } from '../merge/compare.js'
import type { FieldIndex, IndexInfo, RowSpan } from './field-index.js'
import type { Clause, Matcher } from './filter.js'
import { fold } from './paths.js'

/** Whether a key lies at or past the start of an interval, and past its end. */
type Interval = readonly [starts: (key: unknown) => boolean, ends: (key: unknown) => boolean]

/** The values that a field may have, in ascending order. */
export interface Bounds {
  readonly intervals: readonly Interval[]
  /** Each interval is a single value, so the next field is in order within it. */
  readonly arePoints: boolean
}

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

function intervalOf(operator: string, value: unknown): Interval {
  const rank = rankOf(value)
  const reaches = (key: unknown): boolean => compareValues(key, value) >= 0
  const passes = (key: unknown): boolean => compareValues(key, value) > 0
  if (operator === '$eq') return [reaches, passes]
  if (operator.startsWith('$gt')) return [operator === '$gt' ? passes : reaches, (key) => rankOf(key) > rank]
  return [(key) => rankOf(key) >= rank, operator === '$lt' ? reaches : passes]
}

export function boundsOf(index: FieldIndex, level: number, matcher: Matcher): Bounds | undefined {
  const { info } = index
  const clauses = matcher.clauses.filter((clause) => serves(clause, info.fields[level], info, matcher))
  const equality = clauses.find(isEquality)
  if (equality) {
    // Each is wrapped, since `sort` would put `undefined` last.
    const points = distinct(keysFor(equality, info.nocase)).map((key) => ({ key }))
    points.sort((left, right) => compareValues(left.key, right.key))
    return { intervals: points.map(({ key }) => intervalOf('$eq', key)), arePoints: true }
  }
  if (clauses.length === 0) return undefined
  // If the field holds arrays, each comparison may be met by a different item, so only one can bound the span.
  const limits = (index.several[level] > 0 ? clauses.slice(0, 1) : clauses).map(({ operator, operand }) =>
    intervalOf(operator, info.nocase ? fold(operand) : operand),
  )
  const within: Interval = [
    (key) => limits.every(([starts]) => starts(key)),
    (key) => limits.some(([, ends]) => ends(key)),
  ]
  return { intervals: [within], arePoints: false }
}

/** The spans that the bounds of the leading fields leave. */
export function spansOf({ rows }: FieldIndex, levels: readonly (Bounds | undefined)[]): RowSpan[] {
  let spans: RowSpan[] = [[0, rows.size]]
  for (const [level, bounds] of levels.entries()) {
    if (!bounds || (spans.length > 1 && spans.length * bounds.intervals.length > DATABASE.spansPerQuery)) break
    spans = spans.flatMap(([from, to]) =>
      bounds.intervals
        .map(([starts, ends]): RowSpan => {
          const start = rows.search(from, to, ({ keys }) => starts(keys[level]))
          return [start, rows.searchNear(start, to, ({ keys }) => ends(keys[level]))]
        })
        .filter(([start, end]) => start < end),
    )
    if (!bounds.arePoints) break
  }
  return spans
}
