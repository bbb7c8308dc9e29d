// How values compare, after MongoDB. Merging depends on it, so it is part of the format.
import { PlaitError } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import { toBinary } from '../../codec/bytes.js'
import { setOwn } from '../../codec/value-decoder.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { VisitLimit } from '../../codec/visit-limit.js'

/** A document whose fields are not typed. */
export type Document = Record<string, unknown>

/** What a primary key can hold. */
export type Id = string | number

/** The steps of a dotted name. */
export type Path = readonly string[]

export function isId(value: unknown): value is Id {
  return (typeof value === 'string' && value !== '') || (Number.isFinite(value) && !Object.is(value, -0))
}

export function isNumeric(value: unknown): value is number | bigint {
  return typeof value === 'number' || typeof value === 'bigint'
}

export const isInteger = (value: number | bigint): boolean => typeof value === 'bigint' || Number.isInteger(value)

/** Reads an own field, never a member of a prototype. */
export function fieldOf(doc: Document, name: string): unknown {
  return Object.hasOwn(doc, name) ? doc[name] : undefined
}

/** The array index that a step names, or -1. */
export function indexIn(step: string): number {
  return step.charCodeAt(0) <= 0x39 && /^(?:0|[1-9]\d{0,14})$/.test(step) ? Number(step) : -1
}

/** Values of different ranks sort by rank. `undefined` stands for an empty array, which sorts first. */
export function rankOf(value: unknown): number {
  if (isNumeric(value)) return 2
  if (typeof value === 'string') return 3
  if (typeof value === 'boolean') return 7
  if (value === undefined) return 0
  if (value === null) return 1
  if (Array.isArray(value)) return 5
  if (value instanceof Uint8Array) return 6
  return value instanceof Date ? 8 : 4
}

/** By code point, which differs from `<` where a surrogate meets a character above U+DFFF. */
function compareText(left: string, right: string): number {
  const length = Math.min(left.length, right.length)
  for (let index = 0; index < length; index++) {
    if (left.charCodeAt(index) === right.charCodeAt(index)) continue
    return (left.codePointAt(index) as number) - (right.codePointAt(index) as number)
  }
  return left.length - right.length
}

function compareNumbers(left: number | bigint, right: number | bigint): number {
  if (left < right) return -1
  return left > right ? 1 : Number(Number.isNaN(right)) - Number(Number.isNaN(left))
}

export function compareLists(left: ArrayLike<unknown>, right: ArrayLike<unknown>): number {
  const length = Math.min(left.length, right.length)
  for (let index = 0; index < length; index++) {
    const order = compareValues(left[index], right[index])
    if (order !== 0) return order
  }
  return left.length - right.length
}

function spread(doc: Document): unknown[] {
  return Object.entries(doc).flatMap(([name, value]) => [rankOf(value), name, value])
}

/** A total order. `1` equals `1n`, `NaN` is the least number, and the order of an object's fields counts. */
export function compareValues(left: unknown, right: unknown): number {
  if (left === right) return 0
  const ranks = rankOf(left) - rankOf(right)
  if (ranks !== 0) return ranks
  if (typeof left === 'string') return compareText(left, right as string)
  if (isNumeric(left)) return compareNumbers(left, right as number)
  if (Array.isArray(left)) return compareLists(left, right as unknown[])
  if (left instanceof Uint8Array) {
    return left.length - (right as Uint8Array).length || compareLists(left, right as Uint8Array)
  }
  if (typeof left === 'boolean' || left instanceof Date) return Number(left) - Number(right)
  return compareLists(spread(left as Document), spread(right as Document))
}

/** Text that two values share exactly when they compare equal. */
export function keyOf(value: unknown): string {
  if (typeof value === 'string') return `"${value.length}:${value}`
  if (Number.isInteger(value) && !Number.isSafeInteger(value)) return String(BigInt(value as number))
  if (typeof value !== 'object' || value === null) return String(value)
  if (Array.isArray(value)) return `[${value.map(keyOf)}]`
  if (value instanceof Uint8Array) return `b${keyOf(toBinary(value))}`
  return value instanceof Date ? `d${value.getTime()}` : `{${Object.entries(value).map(keyOf)}}`
}

/** One of each group of values that compare equal. */
export function distinct(values: unknown[]): unknown[] {
  return values.length === 1 ? values : [...new Map(values.map((value) => [keyOf(value), value])).values()]
}

/** Stricter than comparing equal: nobody could tell the two apart. */
export function isSame(left: unknown, right: unknown): boolean {
  if (Object.is(left, right)) return true
  if (typeof left !== 'object' || rankOf(left) !== rankOf(right)) return false
  if (Array.isArray(left)) {
    const items = right as unknown[]
    return left.length === items.length && left.every((item, index) => isSame(item, items[index]))
  }
  if (isPlainObject(left)) return isSame(Object.entries(left), Object.entries(right as Document))
  return compareValues(left, right) === 0
}

/** The levels of arrays and objects in a value. */
export function depthOf(value: unknown): number {
  if (typeof value !== 'object' || !(Array.isArray(value) || isPlainObject(value))) return 0
  let deepest = 0
  for (const member of Array.isArray(value) ? value : Object.values(value))
    if (typeof member === 'object') deepest = Math.max(deepest, depthOf(member))
  return deepest + 1
}

/** A deep copy. It keeps `undefined`, since a filter without it would be wider. Other leaves go through `other`. */
export function copy<Value>(value: Value, other?: (leaf: unknown) => unknown): Value {
  if (typeof value !== 'object' || value === null) return (other ? other(value) : value) as Value
  return copyWithin(value, other, 0, new VisitLimit()) as Value
}

function copyWithin(
  value: unknown,
  other: ((leaf: unknown) => unknown) | undefined,
  depth: number,
  visits: VisitLimit,
): unknown {
  if (typeof value !== 'object' || value === null) return other ? other(value) : value
  if (depth >= FORMAT.valueDepth) {
    throw new PlaitError('TOO_LARGE', `A value is nested more than ${FORMAT.valueDepth} levels deep, or is a cycle`)
  }
  if (Array.isArray(value)) {
    visits.visit(value, value.length)
    const items: unknown[] = new Array(value.length)
    for (let at = 0; at < items.length; at++) items[at] = copyWithin(value[at], other, depth + 1, visits)
    return items
  }
  if (isPlainObject(value)) {
    const doc: Document = {}
    const names = Object.keys(value)
    visits.visit(value, names.length)
    for (const name of names) setOwn<unknown>(doc, name, copyWithin(value[name], other, depth + 1, visits))
    return doc
  }
  if (value instanceof Date) return new Date(value)
  if (!(value instanceof Uint8Array)) return other ? other(value) : value
  visits.visit(value, value.length / 8)
  return new Uint8Array(value)
}
