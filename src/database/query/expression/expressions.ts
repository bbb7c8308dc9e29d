// Where expressions begin: all the operators, and the variables of a call.
import { hexOfObjectId } from '../../engine/input.js'
import { copy } from '../../merge/compare.js'
import type { Environment } from '../environment.js'
import { OVER_ARRAYS } from './accumulators.js'
import { ARITHMETIC } from './arithmetic.js'
import { ARRAYS } from './arrays.js'
import { Budget } from './budget.js'
import { CONVERSION } from './conversion.js'
import { DATES } from './dates.js'
import { LOGIC } from './logic.js'
import { OBJECTS } from './objects.js'
import { isTrue } from './operands.js'
import { Scope, type Variable } from './scope.js'
import { TEXT } from './text.js'

const OPERATORS = { ...LOGIC, ...ARITHMETIC, ...ARRAYS, ...OBJECTS, ...TEXT, ...DATES, ...CONVERSION, ...OVER_ARRAYS }

export const takeExpression = <Value>(given: Value): Value => copy(given, hexOfObjectId)

/** Each variable of the call's `let` is an expression, which sees those before it and no document. */
export function scopeOf(environment: Environment): Scope {
  const variables = new Map<string, Variable>([
    ['NOW', { value: environment.now ?? new Date() }],
    ['REMOVE', { value: undefined }],
  ])
  const scope = new Scope(OPERATORS, environment, new Budget(), (name) => variables.get(name))
  for (const [name, expression] of Object.entries(takeExpression(environment.variables ?? {}))) {
    scope.declare(name)
    variables.set(name, { value: scope.compile(expression)({}) })
  }
  return scope
}

/** For checking an expression before its call's variables are known. It takes any name for one. */
export const anyScope = (environment: Environment): Scope =>
  new Scope(OPERATORS, environment, new Budget(), () => ({ value: undefined }))

/** The test of `$expr`. Each document has a budget of its own, since a live query tests them without end. */
export function expressionTest(given: unknown, environment: Environment): (doc: unknown) => boolean {
  const { budget, compile } = scopeOf(environment)
  const evaluate = compile(takeExpression(given))
  return (doc) => {
    budget.reset(doc)
    return isTrue(evaluate(doc))
  }
}
