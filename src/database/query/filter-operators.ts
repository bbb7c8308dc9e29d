// The query operators that mingo runs. Its own depart from MongoDB on nested arrays, absent fields, NaN, bigints and
// the order of text, so those that compare or follow a path are replaced.
import { Context } from 'mingo/core'
import { $bitsAllClear, $bitsAllSet, $bitsAnyClear, $bitsAnySet } from 'mingo/operators/query/bitwise'
import { $type } from 'mingo/operators/query/element'
import { $expr, $mod } from 'mingo/operators/query/evaluation'
import { $and, $nor, $not, $or } from 'mingo/operators/query/logical'
import { Query } from 'mingo/query'
import type { AnyObject, Options } from 'mingo/types'
import { isPlainObject } from '../../codec/value-encoder.js'
import { compareValues, copy, keyOf, rankOf } from '../merge/compare.js'
import { fold, someAt } from './paths.js'

/** Carries an operand past mingo, which would copy it and read its `$` keys as operators. */
export class Operand {
  readonly #value: unknown

  constructor(value: unknown) {
    this.#value = value
  }

  static open(operand: unknown): unknown {
    return operand instanceof Operand ? operand.#value : operand
  }
}

type Test = (value: unknown) => boolean
type Operator = (selector: string, operand: never, options: Options) => (doc: AnyObject) => boolean
type Tester = (operand: never, nocase: boolean, options: Options) => Test

/** The selector of the value itself, as inside `$elemMatch`. */
export const SELF = ''

export const NOCASE = { locale: 'und', strength: 2 } as const

/** `spreads` makes an array pass if one of its items does. */
function operator(tester: Tester, spreads = true): Operator {
  return (selector, operand, options) => {
    const test = tester(Operand.open(operand) as never, options.collation === NOCASE, options)
    if (selector === SELF) return test
    const path = selector.split('.')
    const whole: Test = spreads ? (value) => test(value) || (Array.isArray(value) && value.some(test)) : test
    return (doc) => someAt(doc, path, whole)
  }
}

function negated(positive: Operator): Operator {
  return (...args) => {
    const test = positive(...args)
    return (doc) => !test(doc)
  }
}

const matches =
  (pattern: RegExp): Test =>
  (value) =>
    typeof value === 'string' && pattern.test(value)

function equals(operand: unknown, nocase: boolean): Test {
  if (operand instanceof RegExp) return matches(operand)
  if (!nocase && typeof operand === 'string') return (value) => value === operand
  return compares((order) => order === 0)(operand, nocase)
}

function compares(passes: (order: number) => boolean): (operand: unknown, nocase: boolean) => Test {
  return (operand, nocase) => {
    const bound = nocase ? fold(operand) : operand
    const rank = rankOf(bound)
    const isNumber = !Number.isNaN(bound)
    return (found) => {
      const value = found ?? null
      // NaN is neither less nor greater than any number.
      if (rankOf(value) !== rank || Number.isNaN(value) === isNumber) return false
      return passes(compareValues(nocase ? fold(value) : value, bound))
    }
  }
}

function isAmong(operands: unknown[], nocase: boolean): Test {
  const keyOfValue = (value: unknown): string => keyOf(nocase ? fold(value) : value)
  const patterns = operands.filter((operand) => operand instanceof RegExp).map(matches)
  const values = operands.filter((operand) => !(operand instanceof RegExp))
  const [keys, ranks] = [new Set(values.map(keyOfValue)), new Set(values.map(rankOf))]
  return (found) => {
    const value = found ?? null
    return (ranks.has(rankOf(value)) && keys.has(keyOfValue(value))) || patterns.some((test) => test(value))
  }
}

/** One of mingo's own, tried on each number or value in turn. */
function borrowed(original: Operator, accepts: Test): Tester {
  return (operand, _nocase, options) => {
    const test = original('value', operand, options)
    return (value) => accepts(value) && test({ value })
  }
}

function hasType(types: unknown[], nocase: boolean, options: Options): Test {
  const names = (...wanted: unknown[]): boolean => wanted.some((type) => types.includes(type))
  const others = borrowed($type, (value) => value !== undefined)(types as never, nocase, options)
  return (value) => {
    if (Array.isArray(value)) return names('array', 4)
    if (value instanceof Uint8Array) return names('binData', 5)
    if (typeof value === 'bigint') return names('number', 'long', 18)
    if (Number.isNaN(value)) return names('number', 'double', 1)
    return isPlainObject(value) ? names('object', 3) : others(value)
  }
}

function hasItem(condition: AnyObject, _nocase: boolean, options: Options): Test {
  const query = new Query(condition, options)
  const isOnValues = Object.hasOwn(condition, SELF)
  return (value) =>
    Array.isArray(value) && value.some((item) => (isOnValues || isPlainObject(item)) && query.test(item))
}

const $eq = operator(equals)
const $in = operator(isAmong)
const $elemMatch = operator(hasItem, false)
const exists = operator(() => (value) => value !== undefined, false)
const isNumber: Test = (value) => typeof value === 'number'

const $all: Operator = (selector, operands, options) => {
  const tests = (Operand.open(operands) as unknown[]).map((item) =>
    (item instanceof Operand ? $elemMatch : $eq)(selector, item as never, options),
  )
  return (doc) => tests.length > 0 && tests.every((test) => test(doc))
}

export const OPERATORS = {
  $and,
  $or,
  $nor,
  $not,
  $eq,
  $in,
  $all,
  $elemMatch,
  $ne: negated($eq),
  $nin: negated($in),
  $gt: operator(compares((order) => order > 0)),
  $gte: operator(compares((order) => order >= 0)),
  $lt: operator(compares((order) => order < 0)),
  $lte: operator(compares((order) => order <= 0)),
  $regex: operator(matches),
  $type: operator(hasType),
  $size: operator((size: number) => (value) => Array.isArray(value) && value.length === size, false),
  $mod: operator((operands: number[], ...rest) => {
    const test = borrowed($mod, isNumber)(operands.map(Math.trunc) as never, ...rest)
    return (value) => isNumber(value) && test(Math.trunc(value as number))
  }),
  $bitsAllClear: operator(borrowed($bitsAllClear, Number.isInteger)),
  $bitsAllSet: operator(borrowed($bitsAllSet, Number.isInteger)),
  $bitsAnyClear: operator(borrowed($bitsAnyClear, Number.isInteger)),
  $bitsAnySet: operator(borrowed($bitsAnySet, Number.isInteger)),
  $exists: ((selector, wanted, options) =>
    (Operand.open(wanted) ? exists : negated(exists))(selector, wanted, options)) as Operator,
  $function: operator((test: Test) => (doc) => Boolean(test(copy(doc)))),
  $expr: ((selector, expression, options) => {
    const test = $expr(selector, Operand.open(expression), options)
    return (doc) => test(copy(doc))
  }) as Operator,
} as Record<string, Operator>

/** The same, with the type that mingo asks for. */
export const QUERY_OPERATORS = OPERATORS as Parameters<Context['addQueryOps']>[0]

/** mingo copies its context for each query, so the one that most filters get is small. */
export const FILTER_CONTEXT = Context.init({ query: QUERY_OPERATORS })
