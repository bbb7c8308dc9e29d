// What each operator of a filter asks of a value, after MongoDB. Their operands have been checked.
import { isPlainObject } from '../../codec/value-encoder.js'
import { isInteger, isNumeric, type Path, rankOf } from '../merge/compare.js'
import { BINARY, type Collation } from './collation/collation.js'
import { ValueMap } from './collation/value-map.js'
import { someAt } from './paths.js'
import { Pattern } from './pattern/pattern.js'

export type Test = (value: unknown) => boolean

export const not =
  (test: Test): Test =>
  (value) =>
    !test(value)

export const allOf = (tests: readonly Test[]): Test =>
  tests.length === 1 ? tests[0] : (value) => tests.every((test) => test(value))

export const anyOf =
  (tests: readonly Test[]): Test =>
  (value) =>
    tests.some((test) => test(value))

/** Tests what a document has at a path. With no path it tests the value itself, as inside `$elemMatch`. */
export const wholeAt = (path: Path, test: Test): Test => (path.length === 0 ? test : (doc) => someAt(doc, path, test))

/** The same, but an array also passes if one of its items does. */
export function anyAt(path: Path, test: Test): Test {
  if (path.length === 0) return test
  const passes = (value: unknown, isItem: boolean): boolean =>
    test(value) || (!isItem && Array.isArray(value) && value.some(test))
  return (doc) => someAt(doc, path, passes)
}

export const matches =
  (pattern: Pattern): Test =>
  (value) =>
    typeof value === 'string' && pattern.test(value)

export const COMPARISONS = new Map<string, (order: number) => boolean>([
  ['$eq', (order) => order === 0],
  ['$gt', (order) => order > 0],
  ['$gte', (order) => order >= 0],
  ['$lt', (order) => order < 0],
  ['$lte', (order) => order <= 0],
])

export function compares(operator: string, operand: unknown, collation: Collation): Test {
  if (operator === '$eq' && collation === BINARY && typeof operand === 'string') return (value) => value === operand
  const passes = COMPARISONS.get(operator) as (order: number) => boolean
  const bound = collation.normalize(operand)
  const rank = rankOf(bound)
  const isNumber = !Number.isNaN(bound)
  return (found) => {
    const value = found ?? null
    // NaN is neither less nor greater than any number.
    if (rankOf(value) !== rank || Number.isNaN(value) === isNumber) return false
    return passes(collation.compare(collation.normalize(value), bound))
  }
}

export function isAmong(operands: readonly unknown[], collation: Collation): Test {
  const patterns = operands.filter((operand) => operand instanceof Pattern).map(matches)
  const [values, ranks] = [new ValueMap<true>(collation), new Set<number>()]
  for (const operand of operands) {
    if (operand instanceof Pattern) continue
    values.set(operand, true)
    ranks.add(rankOf(operand))
  }
  return (found) => {
    const value = found ?? null
    return (ranks.has(rankOf(value)) && values.get(value)) || patterns.some((test) => test(value))
  }
}

const isWhole: Test = (value) => isNumeric(value) && isInteger(value)

/** JavaScript has one type of number, so a whole one counts as an int, a long and a double. */
const TYPE_TESTS: readonly (readonly [name: string, code: number | undefined, test: Test])[] = [
  ['double', 1, (value) => typeof value === 'number'],
  ['string', 2, (value) => typeof value === 'string'],
  ['object', 3, isPlainObject],
  ['array', 4, Array.isArray],
  ['binData', 5, (value) => value instanceof Uint8Array],
  ['bool', 8, (value) => typeof value === 'boolean'],
  ['boolean', undefined, (value) => typeof value === 'boolean'],
  ['date', 9, (value) => value instanceof Date],
  ['null', 10, (value) => value === null],
  ['int', 16, Number.isInteger],
  ['long', 18, isWhole],
  ['number', undefined, isNumeric],
]

/** By name and by number. */
export const TYPES = new Map<unknown, Test>([
  ...TYPE_TESTS.map(([name, , test]) => [name, test] as const),
  ...TYPE_TESTS.flatMap(([, code, test]) => (code === undefined ? [] : [[code, test] as const])),
])

export const hasRemainder =
  ([divisor, remainder]: readonly number[]): Test =>
  (value) =>
    typeof value === 'number' && Math.trunc(value) % Math.trunc(divisor) === Math.trunc(remainder)

/** Each gets the bits of the mask that the value has. */
export const BITWISE = new Map<string, (bits: number, mask: number) => boolean>([
  ['$bitsAllSet', (bits, mask) => bits === mask],
  ['$bitsAnySet', (bits) => bits !== 0],
  ['$bitsAllClear', (bits) => bits === 0],
  ['$bitsAnyClear', (bits, mask) => bits !== mask],
])

export function hasBits(operator: string, operand: number | readonly number[]): Test {
  const passes = BITWISE.get(operator) as (bits: number, mask: number) => boolean
  const mask = typeof operand === 'number' ? operand : operand.reduce((bits, position) => bits | (1 << position), 0)
  return (value) => Number.isInteger(value) && passes((value as number) & mask, mask)
}
