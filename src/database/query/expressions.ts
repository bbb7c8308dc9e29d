// What mingo needs to compute expressions, for `$expr` and `aggregate`.

import { Context, evalExpr } from 'mingo/core'
import * as accumulator from 'mingo/operators/accumulator'
import * as expression from 'mingo/operators/expression'
import * as query from 'mingo/operators/query'
import { Query } from 'mingo/query'
import type { Options } from 'mingo/types'
import { describe, PlaitError } from '../../base/errors.js'
import { nearestNumber } from '../../base/nearest-number.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { hexOfObjectId } from '../engine/input.js'
import { copy, type Document, isInteger, isNumeric } from '../merge/compare.js'
import type { Collation } from './collation/collation.js'
import type { Environment } from './environment.js'

const SCRIPTS = ['$where', '$function', '$accumulator']

/** The keys whose text names a field. */
const NAMING = ['as', 'localField', 'foreignField', 'connectFromField', 'connectToField', 'depthField', 'field']

/** mingo skips bigints. A sum of whole numbers with one among them is a bigint. */
const $sum: typeof accumulator.$sum = (items, operand, options) => {
  if (typeof operand === 'number') return items.length * operand
  const terms = accumulator.$push(items, operand, options).filter(isNumeric)
  if (terms.some((term) => typeof term === 'bigint') && terms.every(isInteger)) {
    return terms.reduce<bigint>((total, term) => total + BigInt(term), 0n) as never
  }
  return terms.reduce<number>((total, term) => total + nearestNumber(term), 0)
}

const $avg: typeof accumulator.$avg = (items, operand, options) =>
  accumulator.$avg(
    accumulator.$push(items, operand, options).filter(isNumeric).map(nearestNumber),
    null as never,
    options,
  )

/** mingo compares as a filter does: within one type, and an array by its items. An expression compares whole values. */
function comparison(collation: Collation, resultOf: (order: number) => unknown): typeof expression.$cmp {
  return (doc, operands, options) => {
    const values = evalExpr(doc, operands, options)
    if (!Array.isArray(values) || values.length !== 2) throw new Error('a comparison takes two expressions')
    const [left, right] = values.map(collation.normalize)
    return resultOf(collation.compare(left, right)) as never
  }
}

const comparisonsUnder = (collation: Collation): object => ({
  $cmp: comparison(collation, Math.sign),
  $eq: comparison(collation, (order) => order === 0),
  $ne: comparison(collation, (order) => order !== 0),
  $gt: comparison(collation, (order) => order > 0),
  $gte: comparison(collation, (order) => order >= 0),
  $lt: comparison(collation, (order) => order < 0),
  $lte: comparison(collation, (order) => order <= 0),
})

export function optionsOf({ collation, variables }: Environment, more?: object): Partial<Options> {
  const operators = {
    query,
    expression: { ...expression, ...comparisonsUnder(collation) },
    accumulator: { ...accumulator, $sum, $avg },
    ...more,
  }
  return { context: Context.init(operators as Parameters<typeof Context.init>[0]), variables, scriptEnabled: false }
}

/** The test of `$expr`. */
export function expressionTest(
  given: unknown,
  environment: Environment,
  options = optionsOf(environment),
): (doc: unknown) => boolean {
  const compiled = new Query({ $expr: takeExpression(given) }, options)
  return (doc) => compiled.test(copy(doc) as Document)
}

export function scriptsAreOff(name: string): PlaitError {
  return new PlaitError('UNSUPPORTED', `${name} would run a script, and scripts are off. A filter can be a function`)
}

/** Refuses a name such as `constructor`, which mingo would follow into a prototype. */
function checkField(field: string): void {
  const step = field.split('.').find((name) => name.replace(/^\$+/, '') in Object.prototype)
  if (step === undefined) return
  throw new PlaitError('INVALID_ARGUMENT', `An expression or stage cannot name a field ${describe(step)}`)
}

function check(value: unknown): void {
  if (typeof value === 'function') throw scriptsAreOff('A function in an expression')
  if (typeof value === 'string' && value.startsWith('$')) checkField(value)
  if (Array.isArray(value)) value.forEach(check)
  if (!isPlainObject(value)) return
  for (const [key, member] of Object.entries(value)) {
    if (SCRIPTS.includes(key)) throw scriptsAreOff(key)
    if (!key.startsWith('$')) checkField(key)
    if (NAMING.includes(key) || key === '$unset') for (const name of [member].flat()) checkField(String(name))
    check(member)
  }
}

/** A copy that is safe to hand to mingo. */
export function takeExpression<Value>(given: Value): Value {
  const taken = copy(given, hexOfObjectId)
  check(taken)
  return taken
}
