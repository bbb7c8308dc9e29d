// The stages that make one document of many.
import { describe } from '../../../base/errors.js'
import { isPlainObject } from '../../../codec/value-encoder.js'
import { type Document, rankOf } from '../../merge/compare.js'
import { ValueMap } from '../collation/value-map.js'
import { ACCUMULATORS, type Accumulator, type Tally } from '../expression/accumulators.js'
import { asArray, asNumber, asObject, asWhole, fieldsOf, refuse } from '../expression/operands.js'
import { type Evaluate, errorOf, parseField, type Scope, scriptsAreOff, type Variable } from '../expression/scope.js'
import { roundingOf } from './preferred-numbers.js'
import { gather, type Rows, type Stages } from './stage.js'

export function accumulatorOf(name: string, operand: unknown, scope: Scope): Accumulator {
  if (name === '$accumulator') throw scriptsAreOff(name)
  if (!Object.hasOwn(ACCUMULATORS, name)) throw new Error(`has an unknown accumulator, ${describe(name)}`)
  try {
    return ACCUMULATORS[name](operand, scope)
  } catch (error) {
    throw errorOf(name, error)
  }
}

export function checkTopLevel(field: string): string {
  return parseField(field).length === 1 ? field : refuse('names without dots', field)
}

/**
 * A field of a group can be an expression around accumulators, in which a bare field stands for its `$push`. Gives the
 * accumulators, a variable for the result of each, and the expression that makes the fields of those.
 */
function outputOf(output: Document, scope: Scope): [Accumulator[], Variable[], Evaluate] {
  const accumulators: Accumulator[] = []
  const variableFor = (name: string, operand: unknown): string =>
    `$$${accumulators.push(accumulatorOf(name, operand, scope)) - 1}`
  const rewritten = (given: unknown): unknown => {
    if (typeof given === 'string' && /^\$(?!\$)|^\$\$(?:ROOT|CURRENT)\b/.test(given)) return variableFor('$push', given)
    if (Array.isArray(given)) return given.map(rewritten)
    if (!isPlainObject(given) || '$literal' in given) return given
    const [name, ...others] = Object.keys(given)
    if (others.length === 0 && Object.hasOwn(ACCUMULATORS, name)) return variableFor(name, given[name])
    return Object.fromEntries(Object.entries(given).map(([key, member]) => [key, rewritten(member)]))
  }
  for (const field of Object.keys(output)) parseField(field)
  const expression = rewritten(output)
  const results = accumulators.map((): Variable => ({ value: undefined }))
  return [
    accumulators,
    results,
    scope.with(new Map(results.map((result, at) => [String(at), result]))).compile(expression),
  ]
}

/** Groups come out in the order in which they were first met. */
function grouping(stage: string, output: unknown, scope: Scope): (rows: Rows, keyOf: Evaluate) => Document[] {
  const [accumulators, results, build] = outputOf(asObject(output), scope)
  const { budget } = scope
  return (rows, keyOf) => {
    const hold = budget.holder(stage)
    const byKey = new ValueMap<Tally[]>(scope.collation)
    const groups: [unknown, Tally[]][] = []
    for (const doc of rows) {
      const key = budget.read(keyOf(doc) ?? null)
      let tallies = byKey.get(key)
      if (!tallies) {
        hold([key, ...accumulators.map(() => [[], []])])
        tallies = accumulators.map(({ start }) => start(hold, key))
        byKey.set(key, tallies)
        groups.push([key, tallies])
      }
      for (let at = 0; at < tallies.length; at++)
        if (!tallies[at].isSettled?.()) tallies[at].add(budget.read(accumulators[at].input(doc)))
    }
    return groups.map(([_id, tallies]) => {
      for (const [at, tally] of tallies.entries()) results[at].value = tally.result()
      return hold({ _id, ...(build({}) as Document) })
    })
  }
}

/** In MongoDB a key of just one field has null for an absent value, while one of several leaves the field out. */
function keyExpressionOf(id: unknown): unknown {
  const [only, ...others] = isPlainObject(id) ? Object.entries(id) : []
  return only && others.length === 0 && !only[0].startsWith('$') ? { [only[0]]: { $ifNull: [only[1], null] } } : id
}

const COUNT = { count: { $sum: 1 } }

/** The ranges of about `count` buckets of equal size, each with the number of keys in it. `keys` are in order. */
function bucketsOf(keys: unknown[], count: number, granularity: unknown, { compare }: Scope): [Document, number][] {
  const rounding = granularity === undefined ? undefined : roundingOf(granularity)
  if (rounding) for (const key of keys) if (!(asNumber(key) >= 0)) refuse('numbers from 0 up with a granularity', key)
  const size = Math.max(1, Math.round(keys.length / count))
  const buckets: [Document, number][] = []
  for (let start = 0; start < keys.length; ) {
    let end = buckets.length + 1 === count ? keys.length : Math.min(keys.length, start + size)
    let [min, max] = [keys[start], keys[end - 1]]
    if (rounding) {
      min = buckets.at(-1)?.[0].max ?? rounding.down(asNumber(min))
      max = rounding.up(asNumber(max))
    }
    while (end < keys.length && (compare(keys[end], max) < 0 || compare(keys[end], keys[end - 1]) === 0)) end++
    if (!rounding) max = keys[Math.min(end, keys.length - 1)]
    else if (end < keys.length && max === 0) max = rounding?.down(asNumber(keys[end]))
    buckets.push([{ min, max }, end - start])
    start = end
  }
  return buckets
}

export const GROUPING: Stages = {
  $group(operand, { scope }, name) {
    const { _id, ...output } = asObject(operand)
    if (_id === undefined) throw new Error('needs an _id')
    const [keyOf, group] = [scope.compile(keyExpressionOf(_id)), grouping(name, output, scope)]
    return (rows) => group(rows, keyOf)
  },
  $sortByCount(operand, { scope }, name) {
    const [keyOf, group] = [scope.compile(operand), grouping(name, COUNT, scope)]
    return (rows) => group(rows, keyOf).sort((left, right) => Number(right.count) - Number(left.count))
  },
  $count(field, { scope }, name) {
    if (field === '_id') refuse('a name other than _id', field)
    const group = grouping(name, { [checkTopLevel(field as string)]: COUNT.count }, scope)
    return (rows) => group(rows, () => null).map(({ _id, ...counted }) => counted)
  },
  $bucket(operand, { scope }, name) {
    const fields = fieldsOf(operand, 'groupBy boundaries default? output?')
    const { compare } = scope
    const bounds = asArray(fields.boundaries)
    const rises = (bound: unknown, at: number): boolean =>
      at === 0 || (rankOf(bound) === rankOf(bounds[0]) && compare(bounds[at - 1], bound) < 0)
    if (bounds.length < 2 || !bounds.every(rises)) throw new Error('takes two or more rising boundaries of one type')
    const boundOf = (value: unknown): unknown =>
      compare(value, bounds.at(-1)) < 0 ? bounds.findLast((bound) => compare(bound, value) <= 0) : undefined
    if (fields.default !== undefined && boundOf(fields.default) !== undefined)
      throw new Error('takes a default that is outside its boundaries')
    const [input, group] = [scope.compile(fields.groupBy), grouping(name, fields.output ?? COUNT, scope)]
    const keyOf: Evaluate = (doc) => {
      const value = input(doc)
      scope.budget.spend(bounds.length)
      const key = [boundOf(value), fields.default].find((found) => found !== undefined)
      return key === undefined ? refuse('values within its boundaries, unless it has a default', value) : key
    }
    return (rows) => group(rows, keyOf).sort((left, right) => compare(left._id, right._id))
  },
  $bucketAuto(operand, { scope }, name) {
    const fields = fieldsOf(operand, 'groupBy buckets output? granularity?')
    const [input, group] = [scope.compile(fields.groupBy), grouping(name, fields.output ?? COUNT, scope)]
    const count = asWhole(fields.buckets, 1)
    bucketsOf([], count, fields.granularity, scope)
    return (rows) => {
      const hold = scope.budget.holder(name)
      const keyed = gather(name, rows, scope).map((doc) => ({ doc, key: hold(input(doc) ?? null) }))
      keyed.sort((left, right) => scope.compare(left.key, right.key))
      const buckets = bucketsOf(
        keyed.map(({ key }) => key),
        count,
        fields.granularity,
        scope,
      )
      const numbers = buckets.flatMap(([, size], at) => new Array<number>(size).fill(at)).values()
      const groups = group(
        keyed.map(({ doc }) => doc),
        () => numbers.next().value,
      )
      return groups.map((doc, at) => ({ ...doc, _id: buckets[at][0] }))
    }
  },
}
