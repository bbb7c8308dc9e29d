import { Context } from 'mingo/core'
import { Query } from 'mingo/query'
import type { Options } from 'mingo/types'
import { describe, PlaitError, toPlaitError } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import { invalidArgument } from '../../base/options/arguments.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { takeValue } from '../engine/input.js'
import type { Document } from '../merge/compare.js'
import type { Conditions } from '../types.js'
import { EXPRESSION_OPERATORS, scriptsAreOff, takeExpression } from './expressions.js'
import { FILTER_CONTEXT, NOCASE, OPERATORS, Operand, SELF } from './filter-operators.js'
import { parsePath } from './paths.js'

const COMPARISONS = ['$eq', '$gt', '$gte', '$lt', '$lte']
const LOGICAL = ['$and', '$or', '$nor']
const BITWISE = ['$bitsAllSet', '$bitsAnySet', '$bitsAllClear', '$bitsAnyClear']
const TYPES: unknown[] = [
  ...'double string object array binData bool boolean date null int long number'.split(' '),
  ...[1, 2, 3, 4, 5, 8, 9, 10, 16, 18],
]

/** A comparison that every match must pass, so that an index can serve it. */
export interface Clause {
  readonly field: string
  readonly operator: string
  readonly operand: unknown
}

export const isOperator = (key: string): boolean => key.startsWith('$')

/** Whether this holds operators on a value, and not conditions on its fields. */
function isOnValue(condition: unknown): condition is Document {
  const isOnFields = (key: string): boolean => !isOperator(key) || LOGICAL.includes(key)
  return isPlainObject(condition) && !Object.keys(condition).every(isOnFields)
}

/** Hooks always get an object, since spreading a function would give a filter that matches all. */
export function asConditions(filter: unknown): Conditions {
  return (typeof filter === 'function' ? { $and: [filter] } : filter) as Conditions
}

function unknownOperator(name: string): PlaitError {
  if (name === '$where') return scriptsAreOff(name)
  return new PlaitError('INVALID_ARGUMENT', `The filter has an unknown operator, ${describe(name)}`)
}

const isType = (type: unknown): boolean => TYPES.includes(type)

const isWithin = (value: unknown, limit: number): boolean =>
  Number.isInteger(value) && (value as number) >= 0 && (value as number) < limit

/** A filter, checked and copied. */
export class Matcher {
  readonly nocase: boolean
  readonly clauses: Clause[] = []
  /** It has no condition. */
  readonly isEmpty: boolean
  /** How many conditions it has besides its clauses. */
  others = 0
  readonly #condition: Document
  #options: Partial<Options> | undefined
  #hasExpression = false
  #test: ((doc: Document) => boolean) | undefined

  /** `options` are those of the aggregation that the filter is a stage of. */
  constructor(filter: unknown, nocase = false, options?: Options) {
    this.nocase = nocase
    this.#options = options
    this.#condition = this.#filter(filter ?? {}, true, 0)
    this.isEmpty = Object.keys(this.#condition).length === 0
  }

  /** Tests the items of an array, as `$pull` does: by operators, by their fields, or by a pattern. */
  static ofItems(condition: unknown, nocase: boolean): (item: unknown) => boolean {
    const $elemMatch = condition instanceof RegExp ? { $regex: condition } : condition
    const matcher = new Matcher({ items: { $elemMatch } }, nocase)
    return (item) => matcher.test({ items: [item] })
  }

  test(doc: Document): boolean {
    if (this.isEmpty) return true
    try {
      this.#test ??= this.#compile()
      return this.#test(doc)
    } catch (error) {
      throw toPlaitError(error, 'INVALID_ARGUMENT', 'The filter failed')
    }
  }

  #compile(): (doc: Document) => boolean {
    const options = this.#options ?? {
      context: this.#hasExpression ? Context.init(EXPRESSION_OPERATORS) : FILTER_CONTEXT,
      collation: this.nocase ? NOCASE : undefined,
      scriptEnabled: false,
    }
    // Making one of mingo's queries takes longer than finding a document by an index does.
    if (this.others === 0) {
      const tests = this.clauses.map(({ field, operator, operand }) =>
        OPERATORS[operator](field, operand as never, options as Options),
      )
      return (doc) => tests.every((test) => test(doc))
    }
    const query = new Query(this.#condition, options)
    return (doc) => query.test(doc)
  }

  /** `binds` is whether every match must pass this part. */
  #filter(filter: unknown, binds: boolean, depth: number): Document {
    if (typeof filter === 'function') return this.#function(filter as (doc: Document) => unknown)
    if (!isPlainObject(filter)) throw invalidArgument('A filter', 'an object or a function', filter)
    checkDepth(depth)
    const condition: Document = {}
    for (const [key, given] of Object.entries(filter)) {
      if (!isOperator(key)) {
        parsePath(key)
        condition[key] = this.#field(key, given, binds, depth)
        continue
      }
      if (key !== '$and') this.others++
      if (key === '$expr') {
        this.#hasExpression = true
        condition.$expr = new Operand(takeExpression(given))
      } else if (key === '$not' || LOGICAL.includes(key)) {
        const parts = key === '$not' && !Array.isArray(given) ? [given] : given
        if (!Array.isArray(parts) || parts.length === 0)
          throw invalidArgument(key, 'a list of one or more filters', given)
        const name = key === '$not' ? '$nor' : key
        const taken = Array.from(parts, (part) => this.#filter(part, binds && key === '$and', depth + 1))
        condition[name] = taken.concat((condition[name] ?? []) as Document[])
      } else throw unknownOperator(key)
    }
    return condition
  }

  #function(test: (doc: Document) => unknown): Document {
    this.others++
    const checked = (doc: Document): unknown => {
      const result = test(doc)
      // A promise is truthy, so it would match, and perhaps delete, every document.
      if (!(result instanceof Promise)) return result
      result.catch(() => {})
      throw new PlaitError('INVALID_ARGUMENT', 'A filter function must answer at once, but it returned a promise')
    }
    return { $and: [{ [SELF]: { $function: new Operand(checked) } }] }
  }

  #field(field: string, given: unknown, binds: boolean, depth: number): Document {
    checkDepth(depth)
    const hasOperators = isPlainObject(given) && Object.keys(given).some(isOperator)
    const operators = hasOperators ? given : { [given instanceof RegExp ? '$regex' : '$eq']: given }
    const condition: Document = {}
    for (const [operator, value] of Object.entries(operators)) {
      const name = `${operator} of ${describe(field)}`
      // Dropping the condition would widen a delete to every document.
      if (value === undefined) throw invalidArgument(`In a filter, ${name}`, 'a value, or null', value)
      if (operator === '$options' && '$regex' in operators) continue
      if (operator === '$regex') condition.$regex = this.#pattern(name, value, operators.$options)
      else if (operator === '$not') {
        if (!(value instanceof RegExp || isOnValue(value))) throw invalidArgument(name, 'operators or a RegExp', value)
        condition.$not = this.#field(field, value, false, depth + 1)
      } else {
        const operand = this.#operand(name, operator, value, field, depth)
        condition[operator] = new Operand(operand)
        if (binds && this.#bind(field, operator, operand)) continue
      }
      this.others++
    }
    return condition
  }

  /** Adds clauses for an operator. Returns true if they express it fully, so that it needs no other test. */
  #bind(field: string, operator: string, operand: unknown): boolean {
    const isValue = (item: unknown): boolean => !(item instanceof RegExp || item instanceof Operand)
    const items = operand as unknown[]
    if (operator === '$all' && items.length > 0 && items.every(isValue))
      this.clauses.push({ field, operator: '$in', operand: [items[0]] })
    if (!COMPARISONS.includes(operator) && !(operator === '$in' && items.every(isValue))) return false
    this.clauses.push({ field, operator, operand })
    return true
  }

  #operand(name: string, operator: string, value: unknown, field: string, depth: number): unknown {
    const checked = (passes: boolean, wanted: string): unknown => {
      if (!passes) throw invalidArgument(name, wanted, value)
      return takeValue(name, value)
    }
    if (COMPARISONS.includes(operator) || operator === '$ne') return takeValue(name, value)
    if (BITWISE.includes(operator)) {
      const fits = Array.isArray(value) ? value.every((bit) => isWithin(bit, 31)) : isWithin(value, 2 ** 31)
      return checked(fits, 'a mask below 2 ** 31, or a list of bit positions below 31')
    }
    switch (operator) {
      case '$in':
      case '$nin':
      case '$all':
        if (!Array.isArray(value)) throw invalidArgument(name, 'an array', value)
        return Array.from(value, (item) => {
          if (item instanceof RegExp) return this.#pattern(name, item, undefined)
          if (operator !== '$all' || !isPlainObject(item) || !('$elemMatch' in item)) return takeValue(name, item)
          return new Operand(this.#operand(name, '$elemMatch', item.$elemMatch, field, depth))
        })
      case '$elemMatch':
        if (isOnValue(value)) return { [SELF]: this.#field(field, value, false, depth + 1) }
        return this.#filter(value, false, depth + 1)
      case '$exists':
        return checked(typeof value === 'boolean' || typeof value === 'number', 'true or false')
      case '$size':
        return checked(isWithin(value, Infinity), 'a whole number')
      case '$mod':
        return checked(
          Array.isArray(value) && value.length === 2 && value.every(Number.isFinite) && Math.abs(value[0]) >= 1,
          'a divisor and a remainder',
        )
      case '$type':
        return [checked([value].flat().every(isType), `one of ${TYPES.join(', ')}`)].flat()
      default:
        throw unknownOperator(operator)
    }
  }

  #pattern(name: string, pattern: unknown, options: unknown): RegExp {
    if (typeof pattern !== 'string' && !(pattern instanceof RegExp)) throw invalidArgument(name, 'a pattern', pattern)
    const flags = options ?? (pattern instanceof RegExp ? pattern.flags : '')
    if (typeof flags !== 'string') throw invalidArgument('$options', 'a string of flags', flags)
    try {
      // `g` and `y` make a pattern remember where it last matched.
      return new RegExp(pattern, this.nocase ? `${flags.replace(/[giy]/g, '')}i` : flags.replace(/[gy]/g, ''))
    } catch (error) {
      throw toPlaitError(error, 'INVALID_ARGUMENT', name)
    }
  }
}

function checkDepth(depth: number): void {
  if (depth < FORMAT.documentDepth) return
  throw new PlaitError('TOO_LARGE', `A filter is nested more than ${FORMAT.documentDepth} levels deep`)
}
