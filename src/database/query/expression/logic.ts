// Comparisons, conditions and variables.
import { randomFraction } from '../environment.js'
import { asArray, asNumber, asObject, compileList, fieldsOf, isNil, isTrue, positional, tableOf } from './operands.js'
import { comparerFor, type Operators, type Scope } from './scope.js'

const COMPARISONS: Record<string, (order: number) => unknown> = {
  $cmp: (order) => Math.sign(order) + 0,
  $eq: (order) => order === 0,
  $ne: (order) => order !== 0,
  $gt: (order) => order > 0,
  $gte: (order) => order >= 0,
  $lt: (order) => order < 0,
  $lte: (order) => order <= 0,
}

const RANDOM_STEPS = 50

function random({ budget, environment }: Scope): number {
  budget.spend(RANDOM_STEPS)
  return randomFraction(environment)
}

export const LOGIC: Operators = {
  ...tableOf(COMPARISONS, (resultOf): Operators[string] => (operand, scope) => {
    const [first, second] = compileList(operand, scope, 2, 2)
    const { budget } = scope
    const compare = comparerFor(scope.environment.collation)
    return (doc) => resultOf(compare(budget.read(first(doc)), budget.read(second(doc))))
  }),
  $literal: (operand) => () => operand,
  $not: positional(1, 1, ([value]) => !isTrue(value)),
  $and(operand, scope) {
    const parts = compileList(operand, scope, 0, Infinity)
    return (doc) => parts.every((part) => isTrue(part(doc)))
  },
  $or(operand, scope) {
    const parts = compileList(operand, scope, 0, Infinity)
    return (doc) => parts.some((part) => isTrue(part(doc)))
  },
  $cond(operand, scope) {
    const fields = Array.isArray(operand) ? undefined : fieldsOf(operand, 'if then else?')
    const [test, yes, no] = compileList(fields ? [fields.if, fields.then, fields.else] : operand, scope, 3, 3)
    return (doc) => (isTrue(test(doc)) ? yes(doc) : no(doc))
  },
  $ifNull(operand, scope) {
    const parts = compileList(operand, scope, 1, Infinity)
    return (doc) => {
      let value: unknown
      for (let at = 0; at < parts.length && isNil(value); at++) value = parts[at](doc)
      return value
    }
  },
  $switch(operand, scope) {
    const fields = fieldsOf(operand, 'branches default?')
    const branches = asArray(fields.branches)
      .map((branch) => fieldsOf(branch, 'case then'))
      .map((branch) => [branch.case, branch.then].map(scope.compile))
    const otherwise = scope.compile(fields.default)
    return (doc) => (branches.find(([test]) => isTrue(test(doc)))?.[1] ?? otherwise)(doc)
  },
  $let(operand, scope) {
    const fields = fieldsOf(operand, 'vars in')
    const given = asObject(fields.vars)
    const parts = Object.values(given).map(scope.compile)
    const [inner, ...variables] = scope.declare(...Object.keys(given))
    const body = inner.compile(fields.in)
    return (doc) => {
      for (const [at, variable] of variables.entries()) variable.value = parts[at](doc)
      return body(doc)
    }
  },
  $rand(operand, scope) {
    if (Object.keys(operand ?? {}).length > 0) throw new Error('takes no arguments')
    return () => random(scope)
  },
  $sampleRate: positional(1, 1, ([rate], scope) => random(scope) < asNumber(rate)),
}
