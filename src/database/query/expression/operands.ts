// The two forms that operators take, and the checks of their values.
import { describe } from '../../../base/errors.js'
import { nearestNumber } from '../../../base/nearest-number.js'
import { isPlainObject } from '../../../codec/value-encoder.js'
import { type Document, isNumeric } from '../../merge/compare.js'
import type { Evaluate, Operator, Scope } from './scope.js'

export const isNil = (value: unknown): value is null | undefined => value === null || value === undefined

export const isTrue = (value: unknown): boolean => !isNil(value) && value !== false && value !== 0 && value !== 0n

export function refuse(wanted: string, value: unknown): never {
  throw new Error(`takes ${wanted}, but got ${value === undefined ? 'nothing' : describe(value)}`)
}

export const asNumeric = (value: unknown): number | bigint => (isNumeric(value) ? value : refuse('a number', value))
export const asNumber = (value: unknown): number => nearestNumber(asNumeric(value))
export const asText = (value: unknown): string => (typeof value === 'string' ? value : refuse('a string', value))
export const asArray = (value: unknown): unknown[] => (Array.isArray(value) ? value : refuse('an array', value))
export const asObject = (value: unknown): Document => (isPlainObject(value) ? value : refuse('an object', value))
export const asDate = (value: unknown): Date => (value instanceof Date ? value : refuse('a date', value))
export const asFlag = (value: unknown): boolean => (typeof value === 'boolean' ? value : refuse('true or false', value))

export function asWhole(value: unknown, least = -Infinity, most = Infinity): number {
  const number = isNumeric(value) ? Number(value) : Number.NaN
  if (Number.isInteger(number) && number >= least && number <= most) return number + 0
  const range = least === -Infinity ? '' : ` from ${least}${most === Infinity ? ' up' : ` to ${most}`}`
  return refuse(`a whole number${range}`, value)
}

export const asCount = (value: unknown, least = 1): number => asWhole(value, least)

export function asOneOf<Choice>(value: unknown, choices: readonly Choice[]): Choice {
  return choices.includes(value as Choice) ? (value as Choice) : refuse(`one of ${choices.join(', ')}`, value)
}

/** Checks the names of an object. `names` has spaces between them, and a ? after those that can be left out. */
export function fieldsOf(operand: unknown, names: string): Document {
  const known = names.split(' ').map((name) => name.replace('?', ''))
  if (!isPlainObject(operand)) refuse(`an object of ${known.join(', ')}`, operand)
  const unknown = Object.keys(operand).find((name) => !known.includes(name))
  if (unknown !== undefined) throw new Error(`has no option ${describe(unknown)}. It takes ${known.join(', ')}`)
  const absent = names.split(' ').find((name) => !name.endsWith('?') && operand[name] === undefined)
  if (absent) throw new Error(`needs ${describe(absent)}`)
  return operand
}

export function compileList(operand: unknown, scope: Scope, least: number, most: number): Evaluate[] {
  const list = Array.isArray(operand) ? operand : [operand]
  if (list.length >= least && list.length <= most) return list.map(scope.compile)
  const wanted = least === most ? least : most === Infinity ? `${least} or more` : `${least} to ${most}`
  throw new Error(`takes ${wanted} argument${most === 1 ? '' : 's'}, but got ${list.length}`)
}

/** An operator on a list of values, which may go through all of them. */
export function positional(least: number, most: number, apply: (values: unknown[], scope: Scope) => unknown): Operator {
  return (operand, scope, name) => {
    const { budget } = scope
    const parts = compileList(operand, scope, least, most)
    return (doc) => {
      const values = scope.list(name, parts, (part) => budget.read(part(doc)))
      return budget.admit(name, apply(values, scope))
    }
  }
}

/** The same, but it gives null if a value is null or absent. */
export const nullable: typeof positional = (least, most, apply) =>
  positional(least, most, (values, scope) => (values.some(isNil) ? null : apply(values, scope)))

/** The same, but only if the first is, and then the others are not computed. */
export const nullableFirst: typeof positional = (least, most, apply) => (operand, scope) => {
  const [first, ...others] = compileList(operand, scope, least, most)
  return (doc) => {
    const value = scope.budget.read(first(doc))
    return isNil(value) ? null : apply([value, ...others.map((part) => scope.budget.read(part(doc)))], scope)
  }
}

/** An operator on any number of values, which gives null at the first that is null or absent, and computes no more. */
export function variadic<Value>(
  check: (value: unknown) => Value,
  apply: (values: Value[], scope: Scope) => unknown,
): Operator {
  return (operand, scope, name) => {
    const { budget } = scope
    const parts = compileList(operand, scope, 0, Infinity)
    return (doc) => {
      const values: Value[] = []
      let bytes = 0
      for (const part of parts) {
        const value = budget.read(part(doc))
        if (isNil(value)) return null
        values.push(check(value))
        bytes += budget.sizeOf(value)
        budget.checkValue(name, bytes)
      }
      return apply(values, scope)
    }
  }
}

/**
 * An operator on named values. One that was left out is not among them, and one whose field is absent is `undefined`.
 * Each is computed when it is first read, so one that is not needed cannot fail.
 */
export function named(names: string, apply: (values: Document, scope: Scope) => unknown): Operator {
  return (operand, scope, name) => {
    const fields = fieldsOf(operand, names)
    const [values, known] = [{}, new Map<string, unknown>()]
    let current: unknown
    for (const key of names.replaceAll('?', '').split(' ')) {
      if (fields[key] === undefined) continue
      const part = scope.compile(fields[key])
      const get = (): unknown => (known.has(key) ? known : known.set(key, scope.budget.read(part(current)))).get(key)
      Object.defineProperty(values, key, { get, enumerable: true })
    }
    return (doc) => {
      current = doc
      known.clear()
      return scope.budget.admit(name, apply(values, scope))
    }
  }
}

export const tableOf = <From, To>(table: Record<string, From>, make: (entry: From) => To): Record<string, To> =>
  Object.fromEntries(Object.entries(table).map(([name, entry]) => [name, make(entry)]))
