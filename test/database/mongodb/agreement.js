// When two outcomes count as the same.
import { show } from './sides.js'
import { isObject } from './values.js'

/** Two libraries of mathematics may differ in the last digits. */
const areClose = (left, right) =>
  Object.is(left, right) ||
  left === right ||
  (Number.isFinite(left - right) &&
    ![left, right].every(Number.isSafeInteger) &&
    Math.abs(left - right) <= 1e-11 * Math.max(1, Math.abs(left)))

export function areSame(left, right, isOrdered) {
  if (left === right) return true
  const same = (first, second) => areSame(first, second, isOrdered)
  if (Array.isArray(left) && Array.isArray(right))
    return left.length === right.length && left.every((item, at) => same(item, right[at]))
  if (isObject(left) && isObject(right)) {
    const [first, second] = [left, right].map((doc) => Object.entries(doc))
    return same(
      ...[first, second].map((entries) => (isOrdered ? entries : entries.sort(([x], [y]) => (x < y ? -1 : 1)))),
    )
  }
  if (typeof left === 'number' && typeof right === 'number' && areClose(left, right)) return true
  if (left?._bsontype === 'Long') return left.toBigInt() === right || areClose(left.toNumber(), right)
  return show(left) === show(right)
}

/** Two refusals agree, whatever their words. `distinct` promises no order. */
export function agree(given, mongo, plait, isOrdered = true) {
  if (mongo.error || plait.error) return Boolean(mongo.error && plait.error)
  const same = (left, right) => areSame(left, right, isOrdered)
  if (given.kind !== 'distinct') return same(mongo.value, plait.value)
  return (
    mongo.value.length === plait.value.length &&
    mongo.value.every((value) => plait.value.some((other) => same(value, other)))
  )
}
