// Arithmetic. A bigint among whole numbers makes the result a bigint, and a fraction makes it a number.
import { FORMAT } from '../../../base/limits.js'
import { nearestNumber } from '../../../base/nearest-number.js'
import { isPlainObject } from '../../../codec/value-encoder.js'
import { isInteger } from '../../merge/compare.js'
import { dateAt } from './calendar.js'
import {
  asNumber,
  asNumeric,
  asWhole,
  isNil,
  nullable,
  nullableFirst,
  positional,
  refuse,
  tableOf,
  variadic,
} from './operands.js'
import type { Operator, Operators } from './scope.js'

type Numeric = number | bigint

const areBig = (left: Numeric, right: Numeric): boolean =>
  (typeof left === 'bigint' || typeof right === 'bigint') && isInteger(left) && isInteger(right)

const BIGINT_LIMIT = 2n ** BigInt(FORMAT.arithmeticBits)

/** JavaScript's operators take two numbers or two bigints alike, which its types cannot say. */
function exactly(apply: (left: number, right: number) => number): (left: unknown, right: unknown) => Numeric {
  return (first, second) => {
    const [left, right] = [asNumeric(first), asNumeric(second)]
    if (!areBig(left, right)) return apply(nearestNumber(left), nearestNumber(right))
    const result: Numeric = apply(BigInt(left) as never, BigInt(right) as never)
    if (result < BIGINT_LIMIT && result > -BIGINT_LIMIT) return result
    throw new RangeError(`the result has more than ${FORMAT.arithmeticBits} bits`)
  }
}

const add = exactly((left, right) => left + right)
const subtract = exactly((left, right) => left - right)
const remainder = exactly((left, right) => left % right)
const product = exactly((left, right) => left * right)

/** Whole numbers have no negative zero. */
const unsigned = (result: Numeric, terms: unknown[]): Numeric =>
  result === 0 && terms.every((term) => Number.isInteger(term) && !Object.is(term, -0)) ? 0 : result

const awayFromZero = (value: number): number => Math.sign(value) * Math.round(Math.abs(value))

function asDivisor(value: unknown): unknown {
  if (asNumber(value) === 0) throw new Error('cannot divide by zero')
  return value
}

/** Works on decimal digits, since scaling a binary fraction would move it across a half. A half goes to the even side. */
function toPlaces(value: Numeric, places: number, rounds: boolean): Numeric {
  if (typeof value === 'number' && !Number.isFinite(value)) return value
  if (isInteger(value) && places >= 0) return value
  const size = value < 0 ? -value : value
  const [mantissa, exponent] = typeof size === 'bigint' ? [String(size), '0'] : size.toExponential(33).split('e')
  const dropped = (typeof size === 'bigint' ? 0 : 33 - Number(exponent)) - places
  if (dropped <= 0) return value
  const [digits, unit] = [BigInt(mantissa.replace('.', '')), 10n ** BigInt(dropped)]
  let kept = digits / unit
  const twice = (digits % unit) * 2n
  if (rounds && (twice > unit || (twice === unit && kept % 2n === 1n))) kept++
  if (typeof value === 'bigint') return (value < 0 ? -kept : kept) * unit
  return unsigned(Math.sign(value) * Number(`${kept}e${-places}`), [value])
}

const rounding = (rounds: boolean): Operator =>
  nullableFirst(1, 2, (values) => {
    const [value, places] = [asNumeric(values[0]), values.length > 1 ? values[1] : 0]
    return isNil(places) ? null : toPlaces(value, asWhole(places, -20, 100), rounds)
  })

const folding = (
  start: unknown,
  check: (value: unknown) => unknown,
  step: (total: unknown, value: unknown) => unknown,
): Operator => variadic(check, (values) => values.reduce(step, start))

const asInteger = (value: unknown): unknown => (isInteger(asNumeric(value)) ? value : refuse('a whole number', value))

function bitwise(start: number, apply: (left: bigint, right: bigint) => bigint): Operator {
  return folding(start, asInteger, (total, value) => {
    const result = apply(BigInt(total as Numeric), BigInt(value as Numeric))
    return typeof total === 'bigint' || typeof value === 'bigint' ? result : Number(result)
  })
}

type Domain = readonly [wanted: string, test: (value: number) => boolean]
const NOT_NEGATIVE: Domain = ['a number from 0 up', (value) => value >= 0]
const BASE: Domain = ['a positive base other than 1', (value) => value > 0 && value !== 1]
const FINITE: Domain = ['a finite number', Number.isFinite]
const UNIT: Domain = ['a number from -1 to 1', (value) => Math.abs(value) <= 1]

function within(given: unknown, domain: Domain | undefined): number {
  const value = asNumber(given)
  return !domain || Number.isNaN(value) || domain[1](value) ? value : refuse(domain[0], value)
}

const FUNCTIONS: Record<string, readonly [(value: number) => number, Domain?]> = {
  $exp: [Math.exp],
  $ln: [Math.log, NOT_NEGATIVE],
  $log10: [Math.log10, NOT_NEGATIVE],
  $sqrt: [Math.sqrt, NOT_NEGATIVE],
  $sin: [Math.sin, FINITE],
  $cos: [Math.cos, FINITE],
  $tan: [Math.tan, FINITE],
  $asin: [Math.asin, UNIT],
  $acos: [Math.acos, UNIT],
  $atan: [Math.atan],
  $sinh: [Math.sinh],
  $cosh: [Math.cosh],
  $tanh: [Math.tanh],
  $asinh: [Math.asinh],
  $acosh: [Math.acosh, ['a number from 1 up', (value) => value >= 1]],
  $atanh: [Math.atanh, UNIT],
  $degreesToRadians: [(value) => value * (Math.PI / 180)],
  $radiansToDegrees: [(value) => value * (180 / Math.PI)],
}

const keepingBigints = (apply: (value: number) => number, ofBigint = (value: bigint) => value): Operator =>
  nullable(1, 1, ([value]) => (typeof value === 'bigint' ? ofBigint(value) : apply(asNumber(value))))

export const ARITHMETIC: Operators = {
  ...tableOf(FUNCTIONS, ([apply, domain]) => nullable(1, 1, ([value]) => apply(within(value, domain)))),
  $abs: keepingBigints(Math.abs, (value) => (value < 0 ? -value : value)),
  $ceil: keepingBigints(Math.ceil),
  $floor: keepingBigints(Math.floor),
  $round: rounding(true),
  $trunc: rounding(false),
  $add: folding(
    0,
    (value) => (value instanceof Date ? value : asNumeric(value)),
    (total, value) => {
      const [date, amount] = value instanceof Date ? [value, total] : [total, value]
      return date instanceof Date ? dateAt(date.getTime() + awayFromZero(asNumber(amount))) : add(total, value)
    },
  ),
  $subtract: nullable(2, 2, ([left, right]) => {
    if (!(left instanceof Date)) return subtract(left, right)
    if (right instanceof Date) return left.getTime() - right.getTime()
    return dateAt(left.getTime() - awayFromZero(asNumber(right)))
  }),
  $multiply: variadic(asNumeric, (values) => unsigned(values.reduce(product, 1), values)),
  $divide: nullable(2, 2, ([left, right]) => asNumber(left) / asNumber(asDivisor(right))),
  $mod: nullable(2, 2, ([left, right]) => unsigned(remainder(left, asDivisor(right)), [left, right])),
  $pow: nullable(2, 2, (values) => {
    const [base, exponent] = values.map(asNumber)
    if (base === 0 && exponent < 0) throw new Error('cannot raise 0 to a negative power')
    const power = base === 1 || (base === -1 && Math.abs(exponent) === Infinity) ? 1 : base ** exponent
    const isExact = areBig(...(values as [Numeric, Numeric])) && exponent >= 0 && Number.isFinite(power)
    return isExact ? BigInt(values[0] as Numeric) ** BigInt(values[1] as Numeric) : power
  }),
  $log: nullable(2, 2, ([value, base]) => Math.log(within(value, NOT_NEGATIVE)) / Math.log(within(base, BASE))),
  $sigmoid: positional(1, 1, ([given]) => {
    const { input, onNull = null } = isPlainObject(given) ? given : { input: given }
    return isNil(input) ? onNull : 1 / (1 + Math.exp(-asNumber(input)))
  }),
  $atan2: nullable(2, 2, ([y, x]) => Math.atan2(asNumber(y), asNumber(x))),
  $bitAnd: bitwise(-1, (left, right) => left & right),
  $bitOr: bitwise(0, (left, right) => left | right),
  $bitXor: bitwise(0, (left, right) => left ^ right),
  $bitNot: nullable(1, 1, ([value]) => subtract(-1, asInteger(value))),
}
