// Turns a filter's clauses into spans of an index. A span may hold documents that do not match, but misses none.

import { DATABASE } from '../../../base/limits.js'
import { type Binary, NO_BINARY } from '../../../codec/bytes.js'
import { depthOf, indexIn, isNumeric } from '../../merge/compare.js'
import { rankKeyOf, sortKeyOf } from '../../merge/sort-key.js'
import { afterPrefix } from '../../tree/tree.js'
import { BINARY, type Collation, mayHoldText } from '../collation/collation.js'
import type { Clause } from '../filter.js'
import { type FieldIndex, OVERFLOW } from './field-index.js'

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
  /** How many clauses every document in the spans is sure to meet. */
  readonly met: number
}

/** `prefix` starts with a rank, so there is a key after it. */
export const spanOf = (prefix: Binary): Span => ({ from: prefix, to: afterPrefix(prefix) as Binary })

/** It is empty unless `from` is less than `to`. */
export const intersection = (one: Span, other: Span): Span => ({
  from: [one.from, other.from].sort()[1],
  to: [one.to, other.to].sort()[0],
})

export const isEquality = ({ operator }: Clause): boolean => operator === '$eq' || operator === '$in'

export const valuesOf = ({ operator, operand }: Clause): unknown[] =>
  operator === '$in' ? (operand as unknown[]) : [operand]

/** Whether the clause means the same under this collation. */
export const agreesWith = (clause: Clause, collation: Collation): boolean =>
  clause.collation === collation || !valuesOf(clause).some(mayHoldText)

/** Whether an index on `field` can serve a clause. One of any collation can find candidates for an exact equality. */
export function serves(clause: Clause, field: string, { collation }: FieldIndex): boolean {
  if (clause.field !== field) return false
  if (isEquality(clause)) return clause.collation === BINARY || agreesWith(clause, collation)
  return depthOf(clause.operand) === 0 && agreesWith(clause, collation)
}

/** The values under which a document that equals one of the clause's is filed. An array is filed by its items. */
export function keysFor(clause: Clause, { normalize }: Collation): unknown[] {
  return valuesOf(clause)
    .flatMap((value) => (Array.isArray(value) ? [value, value[0]] : [value]))
    .map(normalize)
}

/** Null also stands for a path that leads nowhere, and NaN sorts among the numbers without comparing to any. */
const isPlain = (value: unknown): boolean => value !== null && !Number.isNaN(value) && depthOf(value) === 0

/** Whether a document meets the clause if it has a row in the spans made of these keys. */
function isMetBy(clause: Clause, keys: readonly Binary[], collation: Collation): boolean {
  const isAlike = agreesWith(clause, collation) && keys.every((key) => collation.isExact(key))
  return isAlike && valuesOf(clause).every(isPlain) && clause.field.split('.').every((step) => indexIn(step) < 0)
}

const AFTER_NAN = spanOf(sortKeyOf(Number.NaN)).to

function spanFor({ operator, operand }: Clause, key: Binary, collation: Collation): Span {
  const [own, rank] = [spanOf(key), spanOf(rankKeyOf(operand))]
  const isStrict = !operator.endsWith('e') && collation.isExact(key)
  if (operator.startsWith('$gt')) return { from: isStrict ? own.to : own.from, to: rank.to }
  return { from: isNumeric(operand) && isPlain(operand) ? AFTER_NAN : rank.from, to: isStrict ? own.from : own.to }
}

/** `isSeveral` says that some document has several values in the field. */
export function boundsOf(
  index: FieldIndex,
  field: string,
  isSeveral: boolean,
  all: readonly Clause[],
): Bounds | undefined {
  const { collation } = index
  const clauses = all.filter((clause) => serves(clause, field, index))
  const equality = clauses.find(isEquality)
  if (equality) {
    const keys = keysFor(equality, collation).map(index.keyOf)
    const spans = (keys.length > 1 ? [...new Set(keys)].sort() : keys).map(spanOf)
    return { spans, arePoints: true, met: Number(isMetBy(equality, keys, collation)) }
  }
  if (clauses.length === 0) return undefined
  let [span, met]: [Span, number] = [{ from: NO_BINARY, to: OVERFLOW }, 0]
  // If the field holds arrays, each comparison may be met by a different item, so only one can bound the span.
  for (const clause of isSeveral ? clauses.slice(0, 1) : clauses) {
    const key = index.keyOf(collation.normalize(clause.operand))
    span = intersection(span, spanFor(clause, key, collation))
    if (isMetBy(clause, [key], collation)) met++
  }
  return { spans: span.from < span.to ? [span] : [], arePoints: false, met }
}

/** Joins the bounds of the leading fields, as far as that can be done. */
export function joined(levels: readonly (Bounds | undefined)[]): Bounds {
  let all = levels[0] ?? { spans: [{ from: NO_BINARY, to: OVERFLOW }], arePoints: false, met: 0 }
  for (const bounds of levels.slice(1)) {
    if (!all.arePoints || !bounds) break
    if (all.spans.length > 1 && all.spans.length * bounds.spans.length > DATABASE.spansPerQuery) break
    const spans = all.spans.flatMap(({ from: prefix }) =>
      bounds.spans.map(({ from, to }) => ({ from: prefix.concat(from), to: prefix.concat(to) })),
    )
    all = { spans, arePoints: bounds.arePoints, met: all.met + bounds.met }
  }
  return all
}
