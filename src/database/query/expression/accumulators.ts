// Accumulators, which serve groups, windows, and expressions over an array.
import { nearestNumber } from '../../../base/nearest-number.js'
import { type Document, isInteger, isNumeric } from '../../merge/compare.js'
import { ValueMap } from '../collation/value-map.js'
import { Order, parseSort } from '../sort.js'
import { put } from './objects.js'
import {
  asArray,
  asCount,
  asNumber,
  asObject,
  asOneOf,
  fieldsOf,
  isNil,
  named,
  positional,
  refuse,
  tableOf,
} from './operands.js'
import { type Evaluate, type Operators, reach, type Scope } from './scope.js'

/** `result` may be called after each `add`, and what it gave never changes. */
export interface Tally {
  add(value: unknown): void
  result(): unknown
  /** Whether no further value can change the result. A group then computes none. */
  isSettled?(): boolean
}

/** Is told of each value that a tally keeps. */
export type Hold = <Value>(value: Value) => Value

export interface Accumulator {
  readonly input: Evaluate
  /** `group` is what an `n` is worked out on. */
  start(hold: Hold, group: unknown): Tally
}

type Start = (scope: Scope, hold: Hold) => Tally

/** Neumaier's summation, so that rounding errors do not add up. Whole numbers with a bigint among them give a bigint. */
class Sum implements Tally {
  count = 0
  #total = 0
  #lost = 0
  #big: bigint | undefined
  #areWhole = true

  add(value: unknown): void {
    if (!isNumeric(value)) return
    this.count++
    this.#areWhole &&= isInteger(value)
    if (typeof value === 'bigint') {
      this.#big = (this.#big ?? 0n) + value
      return
    }
    const total = this.#total + value
    this.#lost += Math.abs(this.#total) >= Math.abs(value) ? this.#total - total + value : value - total + this.#total
    this.#total = total
  }

  result(): number | bigint {
    if (!Number.isFinite(this.#total)) return this.#total
    if (this.#big !== undefined && this.#areWhole) return this.#big + BigInt(this.#total) + BigInt(this.#lost)
    return this.#total + this.#lost + nearestNumber(this.#big ?? 0)
  }
}

const extreme =
  (direction: number): Start =>
  ({ compare }) => {
    let best: unknown = null
    return {
      add(value) {
        if (!isNil(value) && (best === null || compare(value, best) * direction > 0)) best = value
      },
      result: () => best,
    }
  }

/** Welford's method, on pairs of numbers. `spare` is 1 for a sample, and 0 for a whole population. */
function covariance(spare: number): Tally {
  let [count, meanX, meanY, moment] = [0, 0, 0, 0]
  return {
    add(pair) {
      if (!Array.isArray(pair) || pair.length !== 2 || !pair.every(isNumeric)) return
      const [x, y] = pair.map(nearestNumber)
      const change = x - meanX
      meanX += change / ++count
      meanY += (y - meanY) / count
      moment += change * (y - meanY)
    },
    result: () => (count > spare ? moment / (count - spare) : null),
  }
}

const deviation =
  (spare: number): Start =>
  () => {
    const { add, result } = covariance(spare)
    return {
      add: (value) => add([value, value]),
      result: () => (result() === null ? null : Math.sqrt(result() as number)),
    }
  }

function keeping(
  hold: Hold,
  wanted: (value: unknown) => boolean,
  finish = (items: unknown[]): unknown => [...items],
): Tally {
  const items: unknown[] = []
  return { add: (value) => void (wanted(value) && items.push(hold(value))), result: () => finish(items) }
}

/** These are also expressions, on their arguments or on the items of a single one. */
const SUMMARIES: Record<string, Start> = {
  $sum: () => new Sum(),
  $avg() {
    const sum = new Sum()
    return {
      add: (value) => sum.add(value),
      result: () => (sum.count ? nearestNumber(sum.result()) / sum.count : null),
    }
  },
  $min: extreme(-1),
  $max: extreme(1),
  $stdDevPop: deviation(0),
  $stdDevSamp: deviation(1),
  $mergeObjects(_, hold) {
    const merged: Document = {}
    return {
      add(value) {
        for (const [name, member] of Object.entries(asObject(value ?? {})))
          put(merged, name, Object.hasOwn(merged, name) ? member : hold(member))
      },
      result: () => ({ ...merged }),
    }
  },
}

const ending =
  (isLast: boolean): Start =>
  () => {
    let kept: unknown
    return {
      add(value) {
        if (isLast || kept === undefined) kept = value ?? null
      },
      result: () => kept ?? null,
      isSettled: () => !isLast && kept !== undefined,
    }
  }

const ENDS = { $first: ending(false), $last: ending(true) }

/** These are expressions too. Unlike a summary, each can make use of an array for each document. */
const COLLECTORS: Record<string, Start> = {
  $covariancePop: () => covariance(0),
  $covarianceSamp: () => covariance(1),
  $push: (_, hold) => keeping(hold, (value) => value !== undefined),
  $addToSet({ collation }, hold) {
    const seen = new ValueMap<true>(collation)
    return keeping(hold, (value) => {
      if (value === undefined || seen.get(value)) return false
      seen.set(value, true)
      return true
    })
  },
}

const inOrder = (items: unknown[], { compare }: Scope, direction: number): unknown[] =>
  items.filter((item) => !isNil(item)).sort((left, right) => compare(left, right) * direction)

const SELECTIONS: Record<string, (items: unknown[], count: number, scope: Scope) => unknown[]> = {
  $firstN: (items, count) => items.slice(0, count),
  $lastN: (items, count) => items.slice(-count),
  $minN: (items, count, scope) => inOrder(items, scope, 1).slice(0, count),
  $maxN: (items, count, scope) => inOrder(items, scope, -1).slice(0, count),
}

/** Keeps no more than twice what it will give. */
function selecting(hold: Hold, count: number, select: (items: unknown[]) => unknown[], takesFirst = false): Tally {
  let [items, most]: [unknown[], number] = [[], 0]
  return {
    add(value) {
      if (items.push(value ?? null) > most) hold(value)
      most = Math.max(most, items.length)
      if (items.length > 2 * count) items = select(items)
    },
    result: () => select(items),
    isSettled: () => takesFirst && items.length >= count,
  }
}

type Compile = (operand: unknown, scope: Scope) => Accumulator

const ofEach =
  (start: Start): Compile =>
  (operand, scope) => ({ input: scope.compile(operand), start: (hold) => start(scope, hold) })

const ranked =
  (isTop: boolean, isMany: boolean): Compile =>
  (operand, scope) => {
    const fields = fieldsOf(operand, isMany ? 'sortBy output n' : 'sortBy output')
    // Unlike in `$sort`, each field is first read as an expression reads it.
    const sortBy = parseSort(fields.sortBy)
    const order = new Order(
      sortBy.map((field) => ({ ...field, path: [field.field] })),
      scope.environment.collation,
    )
    const keysOf = (doc: unknown): unknown[] =>
      order.keysOf(Object.fromEntries(sortBy.map(({ field, path }) => [field, reach(doc, path)])))
    const [output, n] = [fields.output, isMany ? fields.n : 1].map(scope.compile)
    type Row = [keys: unknown[], output: unknown]
    return {
      input: (doc): Row => [keysOf(doc), output(doc) ?? null],
      start(hold, group) {
        const count = asCount(n(group))
        const { add, result } = selecting(hold, count, (rows) => {
          const sorted = (rows as Row[]).toSorted((left, right) => order.compareKeys(left[0], right[0]))
          return isTop ? sorted.slice(0, count) : sorted.slice(-count)
        })
        const outputs = (): unknown[] => (result() as Row[]).map((row) => row[1])
        return { add, result: () => (isMany ? outputs() : (outputs()[0] ?? null)) }
      },
    }
  }

/** `approximate` gives the nearest rank exactly. `exact` and `continuous` interpolate. */
function percentiles(items: unknown[], { p, method = 'approximate' }: Document): unknown {
  const isDiscrete = ['approximate', 'discrete'].includes(
    asOneOf(method, ['approximate', 'discrete', 'exact', 'continuous']) as string,
  )
  const sorted = Float64Array.from(
    items
      .filter(isNumeric)
      .map(nearestNumber)
      .filter((value) => !Number.isNaN(value)),
  ).sort()
  const at = (given: unknown): unknown => {
    const share = asNumber(given)
    if (!(share >= 0 && share <= 1)) refuse('shares from 0 to 1', share)
    if (sorted.length === 0) return null
    if (isDiscrete) return sorted[Math.max(0, Math.ceil(share * sorted.length) - 1)]
    const rank = share * (sorted.length - 1)
    return sorted[Math.floor(rank)] + (rank % 1 && (rank % 1) * (sorted[Math.ceil(rank)] - sorted[Math.floor(rank)]))
  }
  return p === undefined ? at(0.5) : asArray(p).map(at)
}

const PERCENTILES = { $median: 'input method?', $percentile: 'input p method?' }

export const ACCUMULATORS: Readonly<Record<string, Compile>> = {
  ...tableOf(
    SUMMARIES,
    (start): Compile =>
      (operand, scope) =>
        Array.isArray(operand) ? refuse('one expression here', operand) : ofEach(start)(operand, scope),
  ),
  ...tableOf({ ...COLLECTORS, ...ENDS }, ofEach),
  ...tableOf(
    SELECTIONS,
    (select): Compile =>
      (operand, scope) => {
        const fields = fieldsOf(operand, 'input n')
        const [input, n] = [fields.input, fields.n].map(scope.compile)
        return {
          input,
          start(hold, group) {
            const count = asCount(n(group))
            return selecting(hold, count, (items) => select(items, count, scope), select === SELECTIONS.$firstN)
          },
        }
      },
  ),
  ...tableOf(
    PERCENTILES,
    (names): Compile =>
      (operand, scope) => {
        const { input, ...rest } = fieldsOf(operand, names)
        const options = scope.compile(rest)
        return {
          input: scope.compile(input),
          start: (hold) =>
            keeping(hold, isNumeric, (items) => percentiles(scope.budget.read([...items]), options({}) as Document)),
        }
      },
  ),
  $count(operand) {
    if (Object.keys(asObject(operand)).length > 0) refuse('{}', operand)
    return { input: () => 1, start: () => new Sum() }
  },
  $top: ranked(true, false),
  $topN: ranked(true, true),
  $bottom: ranked(false, false),
  $bottomN: ranked(false, true),
}

export const OVER_ARRAYS: Operators = {
  $count: positional(1, 1, ([items]) => asArray(items).length),
  ...tableOf({ ...SUMMARIES, ...COLLECTORS }, (start) =>
    positional(0, Infinity, (values, scope) => {
      const tally = start(scope, (value) => value)
      for (const value of values.length === 1 && Array.isArray(values[0]) ? values[0] : values) tally.add(value)
      return tally.result()
    }),
  ),
  ...tableOf(SELECTIONS, (select) =>
    named('input n', ({ input, n }, scope) => (isNil(input) ? null : select(asArray(input), asCount(n), scope))),
  ),
  ...tableOf(PERCENTILES, (names) => named(names, (values) => percentiles([values.input].flat(), values))),
}
