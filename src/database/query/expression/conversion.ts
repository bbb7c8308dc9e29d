// Types, and conversions between them. There is one type of number, so `long` and `decimal` give numbers too.
import { describe } from '../../../base/errors.js'
import { nearestNumber } from '../../../base/nearest-number.js'
import { isNumeric, rankOf } from '../../merge/compare.js'
import { dateAt } from './calendar.js'
import { parseDate } from './date-text.js'
import { hashedKeyOf } from './hashed-key.js'
import { fieldsOf, isNil, isTrue, nullable, positional, refuse, tableOf } from './operands.js'
import type { Operators } from './scope.js'

function typeOf(value: unknown): string {
  if (value instanceof RegExp) return 'regex'
  if (typeof value === 'bigint') return 'long'
  if (Number.isSafeInteger(value)) return ((value as number) | 0) === value ? 'int' : 'long'
  return ['missing', 'null', 'double', 'string', 'object', 'array', 'binData', 'bool', 'date'][rankOf(value)]
}

function cannot(value: unknown, type: string): never {
  throw new Error(`cannot convert ${describe(value)} to ${type}`)
}

function toDouble(value: unknown): number {
  if (isNumeric(value)) return nearestNumber(value)
  if (typeof value === 'boolean' || value instanceof Date) return Number(value)
  if (typeof value !== 'string') return cannot(value, 'a number')
  if (/^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i.test(value) && Number.isFinite(Number(value)))
    return Number(value)
  if (/^[+-]?inf(?:inity)?$/i.test(value)) return value[0] === '-' ? -Infinity : Infinity
  return /^[+-]?nan$/i.test(value) ? Number.NaN : cannot(value, 'a number')
}

/** A result that a number cannot hold exactly is a bigint. */
function toWhole(value: unknown, bits: number): number | bigint {
  const type = `an integer of ${bits} bits`
  const isText = typeof value === 'string'
  if (isText ? !/^[+-]?\d{1,64}$/.test(value) : !Number.isFinite(toDouble(value))) cannot(value, type)
  if (value instanceof Date && bits < 64) cannot(value, type)
  const whole = BigInt(isText || typeof value === 'bigint' ? value : Math.trunc(toDouble(value)))
  if (BigInt.asIntN(bits, whole) !== whole) cannot(value, type)
  return Number.isSafeInteger(Number(whole)) ? Number(whole) : whole
}

function toText(value: unknown): string {
  if (value instanceof Date) return value.toISOString()
  if (typeof value !== 'object' || value === null || value instanceof RegExp)
    return Object.is(value, -0) ? '-0' : String(value)
  if (value instanceof Uint8Array) return cannot(value, 'a string')
  const json = (part: unknown): string =>
    typeof part === 'string' || part instanceof Date || (typeof part === 'number' && !Number.isFinite(part))
      ? JSON.stringify(toText(part))
      : toText(part)
  if (Array.isArray(value)) return `[${value.map(json)}]`
  return `{${Object.entries(value).map(([name, member]) => `${json(name)}:${json(member)}`)}}`
}

export function toDate(value: unknown): Date {
  if (value instanceof Date) return value
  if (typeof value === 'string') return parseDate(value)
  return isNumeric(value) ? dateAt(Math.trunc(nearestNumber(value))) : cannot(value, 'a date')
}

type Convert = (value: unknown) => unknown

/** Each with the names and numbers that `$convert` knows it by. */
const CONVERSIONS: Record<string, readonly [Convert, ...unknown[]]> = {
  $toDouble: [toDouble, 'double', 'number', 1],
  $toDecimal: [toDouble, 'decimal', 19],
  $toString: [toText, 'string', 2],
  $toBool: [isTrue, 'bool', 'boolean', 8],
  $toDate: [toDate, 'date', 9],
  $toInt: [(value) => toWhole(value, 32), 'int', 16],
  $toLong: [(value) => toWhole(value, 64), 'long', 18],
}

const HASH_STEPS = 50

export const CONVERSION: Operators = {
  ...tableOf(CONVERSIONS, ([convert]) => nullable(1, 1, ([value]) => convert(value))),
  $type: positional(1, 1, ([value]) => typeOf(value)),
  $isNumber: positional(1, 1, ([value]) => isNumeric(value)),
  $toHashedIndexKey(operand, { budget, compile }) {
    const input = compile(operand)
    return (doc) => {
      const value = input(doc)
      budget.spend(HASH_STEPS + budget.sizeOf(value))
      return hashedKeyOf(value)
    }
  },
  $convert(operand, scope) {
    const fields = fieldsOf(operand, 'input to onError? onNull?')
    const [input, to, onNull, onError] = [fields.input, fields.to, fields.onNull ?? null, fields.onError].map(
      scope.compile,
    )
    return (doc) => {
      const [type, value] = [to(doc), scope.budget.read(input(doc))]
      const convert = Object.values(CONVERSIONS).find((names) => names.includes(type))?.[0]
      if (!convert && !isNil(type)) refuse('double, decimal, int, long, string, bool or date', type)
      if (isNil(value)) return onNull(doc)
      try {
        return convert ? convert(value) : null
      } catch (error) {
        if (fields.onError === undefined) throw error
        return onError(doc)
      }
    }
  },
}
