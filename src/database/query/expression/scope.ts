// Turns an expression into a function of a document. `undefined` stands for a field that is absent.
import { describe, messageOf, mistake, PlaitError } from '../../../base/errors.js'
import { setOwn } from '../../../codec/value-decoder.js'
import { isPlainObject } from '../../../codec/value-encoder.js'
import { type Document, fieldOf, type Path } from '../../merge/compare.js'
import { BINARY, type Collation, NOCASE } from '../collation/collation.js'
import type { Environment } from '../environment.js'
import { parsePath } from '../paths.js'
import type { Budget } from './budget.js'

export type Evaluate = (doc: unknown) => unknown

/** It may throw an `Error` whose message goes on from its name, such as "takes a number". */
export type Operator = (operand: unknown, scope: Scope, name: string) => Evaluate

export type Operators = Readonly<Record<string, Operator>>

/** No expression calls itself, so one place for each variable is enough. */
export interface Variable {
  value: unknown
}

export function scriptsAreOff(name: string): PlaitError {
  return new PlaitError('UNSUPPORTED', `${name} would run a script, and scripts are off. A filter can be a function`)
}

/** The error of an operator or a stage, with its name. */
export function errorOf(name: string, error: unknown): PlaitError {
  if (error instanceof PlaitError) return error
  if (!(error instanceof RangeError)) return mistake(`${name} ${messageOf(error)}`)
  return new PlaitError('TOO_LARGE', `${name} met a value that is too large: ${error.message}`, { cause: error })
}

/** A path whose steps cannot be taken for operators. */
export function parseField(field: unknown): Path {
  const path = parsePath(field)
  if (!path.some((step) => step.startsWith('$'))) return path
  throw mistake(`In an expression or a stage, no step of ${describe(field)} can begin with $. Use $getField`)
}

/** Unlike in a filter, a step is never an index, and an array on the way gives an array. */
export function reach(value: unknown, path: Path, at = 0): unknown {
  if (at === path.length) return value
  if (isPlainObject(value)) return reach(fieldOf(value, path[at]), path, at + 1)
  if (!Array.isArray(value)) return undefined
  return value.map((item) => (isPlainObject(item) ? reach(item, path, at) : undefined)).filter(isPresent)
}

export const isPresent = (value: unknown): boolean => value !== undefined

export type Compare = (left: unknown, right: unknown) => number

export const comparerFor =
  (collation: Collation): Compare =>
  (left, right) =>
    collation.compare(collation.normalize(left), collation.normalize(right))

export class Scope {
  readonly environment: Environment
  /** For groups, sets, joins and extremes. `nocase` reaches only filters, comparisons and sorts by fields. */
  readonly collation: Collation
  readonly compare: Compare
  readonly budget: Budget
  readonly #operators: Operators
  readonly #find: (name: string) => Variable | undefined

  constructor(
    operators: Operators,
    environment: Environment,
    budget: Budget,
    find: (name: string) => Variable | undefined,
  ) {
    this.environment = environment
    this.collation = environment.collation === NOCASE ? BINARY : environment.collation
    this.compare = comparerFor(this.collation)
    this.budget = budget
    this.#operators = operators
    this.#find = find
  }

  /** A scope with more variables, and those variables. */
  declare(...names: unknown[]): [Scope, ...Variable[]] {
    for (const name of names) {
      if (typeof name === 'string' && /^(?!ROOT$|\d)[\w\u0080-\uffff]+$/.test(name)) continue
      throw mistake(
        `${describe(name)} cannot name a variable, which begins with a letter, has no punctuation, and is not ROOT`,
      )
    }
    const variables = names.map((): Variable => ({ value: undefined }))
    return [this.with(new Map(names.map((name, at) => [name, variables[at]]))), ...variables]
  }

  with(variables: ReadonlyMap<unknown, Variable>): Scope {
    return new Scope(this.#operators, this.environment, this.budget, (name) => variables.get(name) ?? this.#find(name))
  }

  readonly compile = (expression: unknown): Evaluate => {
    const { budget } = this
    if (typeof expression === 'function') throw scriptsAreOff('A function in an expression')
    if (typeof expression === 'string' && expression.startsWith('$')) return this.#reference(expression)
    if (Array.isArray(expression)) {
      const items = expression.map(this.compile)
      return (doc) => this.list('An array', items, (item) => item(doc) ?? null)
    }
    if (!isPlainObject(expression)) return () => expression
    const names = Object.keys(expression)
    if (names[0]?.startsWith('$')) return this.#call(names, expression[names[0]])
    for (const name of names) parseField(name)
    const members = names.map((name) => this.compile(expression[name]))
    return (doc) => {
      const built: Document = {}
      const values = this.list('An object', members, (member) => member(doc))
      for (let at = 0; at < names.length; at++) if (values[at] !== undefined) setOwn(built, names[at], values[at])
      budget.spend(4)
      return built
    }
  }

  /** Maps items, and stops as soon as the results are too large. */
  list<Item>(name: string, items: readonly Item[], make: (item: Item, at: number) => unknown): unknown[] {
    const { budget } = this
    let bytes = 0
    budget.spend(items.length + 1)
    return items.map((item, at) => {
      const value = make(item, at)
      bytes += budget.sizeOf(value)
      budget.checkValue(name, bytes)
      return value
    })
  }

  #reference(text: string): Evaluate {
    const [name, ...rest] = text.startsWith('$$') ? text.slice(2).split('.') : ['CURRENT', text.slice(1)]
    const path = rest.length === 0 ? [] : parseField(rest.join('.'))
    const variable = name === 'ROOT' ? undefined : this.#find(name)
    if (!variable && name !== 'ROOT' && name !== 'CURRENT')
      throw mistake(`There is no variable ${describe(`$$${name}`)}`)
    if (path.length <= Number(!variable)) return variable ? () => variable.value : (doc) => reach(doc, path)
    return (doc) => {
      const found = reach(variable ? variable.value : doc, path)
      if (Array.isArray(found) && path.length > 1) this.budget.spend(found.length / 4)
      return found
    }
  }

  #call([name, other]: string[], operand: unknown): Evaluate {
    if (name === '$function' || name === '$accumulator' || name === '$where') throw scriptsAreOff(name)
    if (!Object.hasOwn(this.#operators, name)) throw mistake(`An expression has an unknown operator, ${describe(name)}`)
    if (other !== undefined) throw mistake(`${name} must be alone in its object, but has ${describe(other)} beside it`)
    let evaluate: Evaluate
    try {
      evaluate = this.#operators[name](operand, this, name)
    } catch (error) {
      throw errorOf(name, error)
    }
    return (doc) => {
      this.budget.spend(1)
      try {
        return evaluate(doc)
      } catch (error) {
        throw errorOf(name, error)
      }
    }
  }
}
