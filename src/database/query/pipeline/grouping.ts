// The stages that make one document of many.
import { describe } from '../../../base/errors.js'
import { type Document, rankOf } from '../../merge/compare.js'
import { ValueMap } from '../collation/value-map.js'
import { ACCUMULATORS, type Accumulator, type Tally } from '../expression/accumulators.js'
import { put } from '../expression/objects.js'
import { asArray, asNumber, asObject, asWhole, fieldsOf, refuse } from '../expression/operands.js'
import { type Evaluate, errorOf, parseField, type Scope, scriptsAreOff } from '../expression/scope.js'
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

/** Groups come out in the order in which they were first met. */
function grouping(stage: string, output: unknown, scope: Scope): (rows: Rows, keyOf: Evaluate) => Document[] {
  const fields = Object.keys(asObject(output)).map(checkTopLevel)
  const accumulators = Object.values(asObject(output)).map((given) => {
    const [name, ...others] = Object.keys(asObject(given))
    if (name === undefined || others.length > 0) refuse('one accumulator for each field', given)
    return accumulatorOf(name, asObject(given)[name], scope)
  })
  const { budget } = scope
  return (rows, keyOf) => {
    const hold = budget.holder(stage)
    const byKey = new ValueMap<Tally[]>(scope.collation)
    const groups: [unknown, Tally[]][] = []
    for (const doc of rows) {
      const key = budget.read(keyOf(doc) ?? null)
      let tallies = byKey.get(key)
      if (!tallies) {
        hold([key, ...fields.map(() => [[], []])])
        tallies = accumulators.map(({ start }) => start(hold, key))
        byKey.set(key, tallies)
        groups.push([key, tallies])
      }
      for (let at = 0; at < tallies.length; at++) tallies[at].add(budget.read(accumulators[at].input(doc)))
    }
    return groups.map(([_id, tallies]) =>
      hold(fields.reduce<Document>((doc, field, at) => put(doc, field, tallies[at].result()), { _id })),
    )
  }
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
    if (end < keys.length && !rounding) max = keys[end]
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
    const [keyOf, group] = [scope.compile(_id), grouping(name, output, scope)]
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
