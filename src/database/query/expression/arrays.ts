// Operators on arrays, and on arrays as sets.
import { isPlainObject } from '../../../codec/value-encoder.js'
import { OpError, valueAt } from '../../merge/apply-op.js'
import type { Path } from '../../merge/compare.js'
import { distinctUnder, ValueMap } from '../collation/value-map.js'
import { parseSort } from '../sort.js'
import { SLOT_BYTES } from './budget.js'
import {
  asArray,
  asCount,
  asFlag,
  asWhole,
  compileList,
  fieldsOf,
  isNil,
  isTrue,
  nullable,
  nullableFirst,
  positional,
  refuse,
  variadic,
} from './operands.js'
import { type Compare, comparerFor, type Evaluate, type Operator, type Operators, type Scope } from './scope.js'

function membersOf(items: unknown, { collation }: Scope): (value: unknown) => boolean {
  const members = new ValueMap<true>(collation)
  for (const item of asArray(items)) members.set(item, true)
  return (value) => members.get(value) === true
}

const isSubset = (items: unknown, of: unknown, scope: Scope): boolean => asArray(items).every(membersOf(of, scope))

/** A set has no order in MongoDB. Here its items stay in the order in which they first came. */
const setOf = (items: unknown[], { collation }: Scope): unknown[] => distinctUnder(collation, items)

const ofArrays = (apply: (arrays: unknown[][], scope: Scope) => unknown): Operator => variadic(asArray, apply)

/** It costs the same whatever the size of its values. */
function constant(count: number, apply: (values: unknown[]) => unknown): Operator {
  return (operand, scope) => {
    const parts = compileList(operand, scope, count, count)
    return (doc) => apply(parts.map((part) => part(doc)))
  }
}

function overItems(input: Evaluate, apply: (items: unknown[], doc: unknown) => unknown): Evaluate {
  return (doc) => {
    const items = input(doc)
    return isNil(items) ? null : apply(asArray(items), doc)
  }
}

function keyAt(item: unknown, path: Path): unknown {
  const key = isPlainObject(item) ? valueAt(item, path) : null
  return key instanceof OpError ? null : (key ?? null)
}

function comparerOf(sortBy: unknown, scope: Scope): Compare {
  if (sortBy === 1 || sortBy === -1) return (left, right) => scope.compare(left, right) * sortBy
  const [fields, compare] = [parseSort(sortBy), comparerFor(scope.environment.collation)]
  if (fields.length === 0) refuse('1, -1 or fields to sort by', sortBy)
  return (left, right) => {
    for (const { path, direction } of fields) {
      const [first, second] = [left, right].map((item) => keyAt(item, path))
      const order = compare(first, second)
      if (order !== 0) return order * direction
    }
    return 0
  }
}

export const ARRAYS: Operators = {
  $isArray: constant(1, ([value]) => Array.isArray(value)),
  $size: constant(1, ([items]) => (isNil(items) ? null : asArray(items).length)),
  $first: constant(1, ([items]) => (isNil(items) ? null : asArray(items)[0])),
  $last: constant(1, ([items]) => (isNil(items) ? null : asArray(items).at(-1))),
  $arrayElemAt: constant(2, ([items, at]) => (isNil(items) || isNil(at) ? null : asArray(items).at(asWhole(at)))),
  $concatArrays: ofArrays((arrays) => ([] as unknown[]).concat(...arrays)),
  $reverseArray: nullable(1, 1, ([items]) => asArray(items).toReversed()),
  $in: positional(2, 2, ([value, items], { compare }) => asArray(items).some((item) => compare(item, value) === 0)),
  $indexOfArray: nullableFirst(2, 4, ([given, value, ...range], { compare }) => {
    const items = asArray(given)
    const [start = 0, end = Infinity] = range.map((bound) => asWhole(bound, 0))
    return items.findIndex((item, at) => at >= start && at < end && compare(item, value) === 0)
  }),
  $slice: positional(2, 3, (values) => {
    if (isNil(values[0]) || isNil(values[1])) return null
    const [items, first] = [asArray(values[0]), asWhole(values[1])]
    if (values.length === 2) return first < 0 ? items.slice(first) : items.slice(0, first)
    return isNil(values[2]) ? null : items.slice(first).slice(0, asWhole(values[2], 1))
  }),
  $range: positional(2, 3, (values, { budget }) => {
    const [start, end, step = 1] = values.map((value) => asWhole(value))
    if (step === 0) refuse('a step other than 0', step)
    const length = Math.max(0, Math.ceil((end - start) / step))
    budget.checkValue('$range', length * SLOT_BYTES)
    budget.spend(length)
    const numbers = new Array<number>(length)
    for (let at = 0; at < length; at++) numbers[at] = start + at * step
    return numbers
  }),
  $map(operand, scope, name) {
    const fields = fieldsOf(operand, 'input as? in')
    const [inner, variable] = scope.declare(fields.as ?? 'this')
    const body = inner.compile(fields.in)
    return overItems(scope.compile(fields.input), (items, doc) =>
      scope.list(name, items, (item) => {
        variable.value = item
        return body(doc) ?? null
      }),
    )
  },
  $filter(operand, scope) {
    const fields = fieldsOf(operand, 'input as? cond limit?')
    const [inner, variable] = scope.declare(fields.as ?? 'this')
    const [test, limit] = [inner.compile(fields.cond), scope.compile(fields.limit)]
    return overItems(scope.compile(fields.input), (items, doc) => {
      const most = items.length === 0 ? 0 : asWhole(limit(doc) ?? items.length, 1)
      const kept: unknown[] = []
      scope.budget.spend(items.length)
      for (let at = 0; at < items.length && kept.length < most; at++) {
        variable.value = items[at]
        if (isTrue(test(doc))) kept.push(items[at])
      }
      return kept
    })
  },
  $reduce(operand, scope) {
    const fields = fieldsOf(operand, 'input initialValue in')
    const [inner, total, variable] = scope.declare('value', 'this')
    const [start, body] = [scope.compile(fields.initialValue), inner.compile(fields.in)]
    return overItems(scope.compile(fields.input), (items, doc) => {
      scope.budget.spend(items.length)
      total.value = start(doc)
      for (variable.value of items) total.value = body(doc)
      return total.value
    })
  },
  $sortArray(operand, scope) {
    const fields = fieldsOf(operand, 'input sortBy')
    const compare = comparerOf(fields.sortBy, scope)
    return overItems(scope.compile(fields.input), (items) => {
      scope.budget.spend(items.length * Math.log2(items.length + 1))
      return scope.budget.read(items).toSorted(compare)
    })
  },
  $zip(operand, scope, name) {
    const fields = fieldsOf(operand, 'inputs useLongestLength? defaults?')
    const isLongest = asFlag(fields.useLongestLength ?? false)
    const count = asCount(asArray(fields.inputs).length)
    if (fields.defaults !== undefined && (!isLongest || asArray(fields.defaults).length !== count))
      throw new Error('takes defaults only with useLongestLength, and one for each input')
    const defaults = scope.compile(fields.defaults ?? [])
    const inputs = ofArrays((arrays) => arrays)(fields.inputs, scope, name)
    return overItems(inputs, (given, doc) => {
      const arrays = given as unknown[][]
      const model = arrays.reduce((best, items) => (items.length > best.length === isLongest ? items : best))
      const fillers = arrays.some((items) => items.length < model.length) ? (defaults(doc) as unknown[]) : []
      scope.budget.spend(model.length * count)
      return scope.list(name, model, (_, at) =>
        arrays.map((items, which) => (at < items.length ? items[at] : (fillers[which] ?? null))),
      )
    })
  },
  $allElementsTrue: positional(1, 1, ([items]) => asArray(items).every(isTrue)),
  $anyElementTrue: positional(1, 1, ([items]) => asArray(items).some(isTrue)),
  $setUnion: ofArrays((arrays, scope) => setOf(arrays.flat(), scope)),
  $setIntersection: ofArrays(([first = [], ...others], scope) =>
    others.reduce((kept, items) => kept.filter(membersOf(items, scope)), setOf(first, scope)),
  ),
  $setDifference: nullable(2, 2, ([items, others], scope) => {
    const isOther = membersOf(others, scope)
    return setOf(asArray(items), scope).filter((item) => !isOther(item))
  }),
  $setIsSubset: positional(2, 2, ([items, of], scope) => isSubset(items, of, scope)),
  $setEquals: positional(2, Infinity, ([first, ...others], scope) =>
    others.every((items) => isSubset(first, items, scope) && isSubset(items, first, scope)),
  ),
}
