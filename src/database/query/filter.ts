// Checks a filter, and turns it into a test of documents. It also notes the parts that an index could serve.
import { describe, PlaitError, toPlaitError } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import { invalidArgument } from '../../base/options/arguments.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { VisitLimit } from '../../codec/visit-limit.js'
import { takeValue } from '../engine/input.js'
import { copy, type Document, type Path } from '../merge/compare.js'
import type { Conditions } from '../types.js'
import { BINARY, type Collation, NOCASE } from './collation/collation.js'
import { type Environment, PLAIN } from './environment.js'
import { expressionTest } from './expression/expressions.js'
import { scriptsAreOff } from './expression/scope.js'
import {
  allOf,
  anyAt,
  anyOf,
  BITWISE,
  COMPARISONS,
  compares,
  hasBits,
  hasRemainder,
  isAmong,
  matches,
  not,
  type Test,
  TYPES,
  wholeAt,
} from './filter-operators.js'
import { parsePath } from './paths.js'
import { Pattern } from './pattern/pattern.js'
import { Search } from './text/search.js'

const LOGICAL = ['$and', '$or', '$nor']
const EQUALITIES = ['$eq', '$ne', '$in', '$nin']

/** A condition takes as much memory as this many items of an array. */
const CONDITION_WEIGHT = 512

/** A comparison that an index can serve. */
export interface Clause {
  readonly field: string
  readonly operator: string
  readonly operand: unknown
  readonly collation: Collation
}

/** Conditions that must all hold. */
export class Conjunction {
  readonly clauses: Clause[] = []
  /** The branches of each `$or`. */
  readonly choices: Conjunction[][] = []
  search: Search | undefined
  /** How many conditions it has besides its clauses and its search. */
  others = 0
  /** One for each condition. */
  readonly tests: Test[] = []
  /** What it asks of one item, for each condition that an array could also meet as a whole. */
  readonly onItems: [field: string, test: Test][] = []

  test(doc: unknown): boolean {
    for (const test of this.tests) if (!test(doc)) return false
    return true
  }
}

/** The field that operators are on. */
interface Subject {
  readonly field: string
  /** Empty inside `$elemMatch`, where they are on each item. */
  readonly path: Path
  readonly depth: number
  /** The field is one of an array's items, and not of the document. */
  readonly isInner: boolean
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

const isWithin = (value: unknown, limit: number): boolean =>
  Number.isInteger(value) && (value as number) >= 0 && (value as number) < limit

const testOf =
  (conjunction: Conjunction): Test =>
  (doc) =>
    conjunction.test(doc)

function functionTest(test: (doc: unknown) => unknown): Test {
  return (doc) => {
    const result = test(copy(doc))
    // A promise is truthy, so it would match, and perhaps delete, every document.
    if (!(result instanceof Promise)) return Boolean(result)
    result.catch(() => {})
    throw new PlaitError('INVALID_ARGUMENT', 'A filter function must answer at once, but it returned a promise')
  }
}

/** A filter, checked and copied. */
export class Matcher {
  readonly environment: Environment
  /** What every match must pass. */
  readonly conditions: Conjunction
  readonly #expressionTest: typeof expressionTest
  readonly #visits = new VisitLimit()

  /** A pipeline passes `onExpression`, since it has variables of its own. */
  constructor(filter: unknown, environment = PLAIN, onExpression = expressionTest) {
    this.environment = environment
    this.#expressionTest = onExpression
    this.conditions = this.#filter(filter ?? {}, 0, false)
  }

  /** Tests the items of an array, as `$pull` does: each as if it were a field, or each object by its fields. */
  static ofItems(condition: unknown, environment: Environment): (item: unknown) => boolean {
    const isOnItems = condition instanceof RegExp || isOnValue(condition)
    const matcher = new Matcher({ item: isOnItems ? condition : { $elemMatch: condition } }, environment)
    return (item) => (isOnItems ? matcher.test({ item }) : isPlainObject(item) && matcher.test({ item: [item] }))
  }

  /** It has no condition. */
  get isEmpty(): boolean {
    return this.conditions.tests.length === 0
  }

  test(doc: Document): boolean {
    try {
      return this.conditions.test(doc)
    } catch (error) {
      throw toPlaitError(error, 'INVALID_ARGUMENT', 'The filter failed')
    }
  }

  #filter(filter: unknown, depth: number, isInner: boolean, into = new Conjunction()): Conjunction {
    const addOther = (test: Test): void => {
      into.tests.push(test)
      into.others++
    }
    if (typeof filter === 'function') {
      addOther(functionTest(filter as (doc: unknown) => unknown))
      return into
    }
    if (!isPlainObject(filter)) throw invalidArgument('A filter', 'an object or a function', filter)
    this.#enter(filter, depth)
    for (const [key, given] of Object.entries(filter)) {
      if (!isOperator(key)) this.#field({ field: key, path: parsePath(key), depth, isInner }, given, into)
      else if (key === '$expr') addOther(this.#expressionTest(given, this.environment))
      else if (key === '$text' && !isInner) {
        const search = new Search(given, this.environment.textIndex)
        into.tests.push((doc) => search.test(doc as Document))
        if (into.search) into.others++
        into.search ??= search
      } else if (key === '$not' || LOGICAL.includes(key)) {
        const parts = key === '$not' && !Array.isArray(given) ? [given] : given
        if (!Array.isArray(parts) || parts.length === 0)
          throw invalidArgument(key, 'a list of one or more filters', given)
        const branches = Array.from(parts, (part) =>
          this.#filter(part, depth + 1, isInner, key === '$and' ? into : undefined),
        )
        if (key === '$and') continue
        if (key === '$or') into.choices.push(branches)
        addOther(key === '$or' ? anyOf(branches.map(testOf)) : not(anyOf(branches.map(testOf))))
      } else if (key !== '$comment') throw unknownOperator(key)
    }
    return into
  }

  #field(subject: Subject, given: unknown, into = new Conjunction()): Conjunction {
    const { field, path, depth, isInner } = subject
    const hasOperators = isPlainObject(given) && Object.keys(given).some(isOperator)
    const operators = hasOperators ? given : { [given instanceof RegExp ? '$regex' : '$eq']: given }
    if (hasOperators) this.#enter(given, depth)
    for (const [operator, value] of Object.entries(operators)) {
      const name = `${operator} of ${describe(field)}`
      // Dropping the condition would widen a delete to every document.
      if (value === undefined) throw invalidArgument(`In a filter, ${name}`, 'a value, or null', value)
      if (operator === '$options' && '$regex' in operators) continue
      const isExact = field === this.environment.exactField && !isInner && EQUALITIES.includes(operator)
      const collation = isExact ? BINARY : this.environment.collation
      if (COMPARISONS.has(operator) || operator === '$in') {
        const operand = operator === '$in' ? this.#list(name, value) : takeValue(name, value)
        const test =
          operator === '$in' ? isAmong(operand as unknown[], collation) : compares(operator, operand, collation)
        into.tests.push(anyAt(path, test))
        if (Array.isArray(operand)) into.onItems.push([field, test])
        if (operator === '$in' && (operand as unknown[]).some((item) => item instanceof Pattern)) into.others++
        else into.clauses.push({ field, operator, operand, collation })
      } else if (operator === '$all') this.#all(subject, name, value, into)
      else {
        const pattern = operator === '$regex' && this.#pattern(name, value, operators.$options)
        into.tests.push(
          pattern ? anyAt(path, matches(pattern)) : this.#other(subject, name, operator, value, collation),
        )
        if (operator === '$type' || (operator === '$exists' && value))
          into.onItems.push([field, this.#other({ ...subject, path: [] }, name, operator, value, collation)])
        into.others++
      }
    }
    return into
  }

  #all(subject: Subject, name: string, items: unknown, into: Conjunction): void {
    if (!Array.isArray(items)) throw invalidArgument(name, 'an array', items)
    const all = new Conjunction()
    for (const item of items) {
      const isElemMatch = isPlainObject(item) && '$elemMatch' in item
      this.#field(
        subject,
        item instanceof RegExp ? item : isElemMatch ? { $elemMatch: item.$elemMatch } : { $eq: item },
        all,
      )
    }
    into.tests.push(items.length > 0 ? allOf(all.tests) : () => false)
    into.others++
    if (all.clauses.length > 0) into.clauses.push(all.clauses[0])
  }

  /** The test of an operator that no index can serve. */
  #other(subject: Subject, name: string, operator: string, value: unknown, collation: Collation): Test {
    const { path, depth } = subject
    const check = (passes: boolean, wanted: string): void => {
      if (!passes) throw invalidArgument(name, wanted, value)
    }
    if (BITWISE.has(operator)) {
      const fits = Array.isArray(value) ? value.every((bit) => isWithin(bit, 31)) : isWithin(value, 2 ** 31)
      check(fits, 'a mask below 2 ** 31, or a list of bit positions below 31')
      return anyAt(path, hasBits(operator, value as number))
    }
    switch (operator) {
      case '$ne':
        return not(anyAt(path, compares('$eq', takeValue(name, value), collation)))
      case '$nin':
        return not(anyAt(path, isAmong(this.#list(name, value), collation)))
      case '$not':
        check(value instanceof RegExp || isOnValue(value), 'operators or a RegExp')
        return not(testOf(this.#field({ ...subject, depth: depth + 1 }, value)))
      case '$elemMatch': {
        const isOnItems = isOnValue(value)
        const conditions = isOnItems
          ? this.#field({ ...subject, path: [], depth: depth + 1, isInner: true }, value)
          : this.#filter(value, depth + 1, true)
        // For conditions on fields, an array within the array is an object whose names are its indexes.
        const passes: Test = (item) =>
          isOnItems || isPlainObject(item) ? conditions.test(item) : Array.isArray(item) && conditions.test({ ...item })
        return wholeAt(path, (items) => Array.isArray(items) && items.some(passes))
      }
      case '$exists': {
        check(typeof value === 'boolean' || typeof value === 'number', 'true or false')
        const exists = wholeAt(path, (found) => found !== undefined)
        return value ? exists : not(exists)
      }
      case '$size':
        check(isWithin(value, Infinity), 'a whole number')
        return wholeAt(path, (items) => Array.isArray(items) && items.length === value)
      case '$mod':
        check(
          Array.isArray(value) && value.length === 2 && value.every(Number.isFinite) && Math.abs(value[0]) >= 1,
          'a divisor and a remainder',
        )
        return anyAt(path, hasRemainder(value as number[]))
      case '$type': {
        const tests = [value].flat().map((type) => TYPES.get(type))
        check(!tests.includes(undefined), `one of ${[...TYPES.keys()].join(', ')}`)
        return anyAt(path, anyOf(tests as Test[]))
      }
      default:
        throw unknownOperator(operator)
    }
  }

  #list(name: string, items: unknown): unknown[] {
    if (!Array.isArray(items)) throw invalidArgument(name, 'an array', items)
    return Array.from(items, (item) =>
      item instanceof RegExp ? this.#pattern(name, item, undefined) : takeValue(name, item),
    )
  }

  #pattern(name: string, pattern: unknown, options: unknown): Pattern {
    return new Pattern(name, pattern, options, this.environment.collation === NOCASE)
  }

  #enter(part: object, depth: number): void {
    if (depth >= FORMAT.documentDepth)
      throw new PlaitError('TOO_LARGE', `A filter is nested more than ${FORMAT.documentDepth} levels deep`)
    this.#visits.visit(part, CONDITION_WEIGHT)
  }
}
