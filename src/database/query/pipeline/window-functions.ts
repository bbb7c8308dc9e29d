// What `$setWindowFields` can compute for the documents of one partition.
import { type Document, isNumeric } from '../../merge/compare.js'
import type { Tally } from '../expression/accumulators.js'
import { addTo, asUnit, lengthOf, UTC } from '../expression/calendar.js'
import {
  asArray,
  asCount,
  asDate,
  asNumber,
  asObject,
  asWhole,
  fieldsOf,
  isNil,
  refuse,
} from '../expression/operands.js'
import { isPresent, reach, type Scope } from '../expression/scope.js'
import type { Order } from '../sort.js'
import { accumulatorOf } from './grouping.js'

/** Gives a value for each document of a sorted partition. */
export type Column = (docs: readonly Document[]) => unknown[]

interface Setting {
  readonly scope: Scope
  readonly order: Order | undefined
  readonly window: unknown
}

/** For each document, the first in its window and the one after the last. */
type Bounds = (docs: readonly Document[]) => [number, number][]

function sortKeysOf({ order }: Setting): (docs: readonly Document[]) => unknown[] {
  if (order?.fields.length !== 1) throw new Error('needs a sortBy of one field')
  return (docs) => docs.map((doc) => reach(doc, order.fields[0].path))
}

/** The first index that passes, given that all later ones do. */
function firstIndex(length: number, passes: (at: number) => boolean): number {
  let [low, high] = [0, length]
  while (low < high) {
    const middle = (low + high) >>> 1
    if (passes(middle)) high = middle
    else low = middle + 1
  }
  return low
}

function boundsOf(setting: Setting): Bounds {
  const { documents, range, unit } = fieldsOf(setting.window ?? {}, 'documents? range? unit?')
  if (documents && (range || unit)) throw new Error('takes a window of documents or of a range, and not both')
  const given = asArray(documents ?? range ?? ['unbounded', 'unbounded'])
  const [from, to] = given.map((bound, at) => {
    if (bound === 'unbounded') return at === 0 ? -Infinity : Infinity
    return bound === 'current' ? 0 : range && !unit ? asNumber(bound) : asWhole(bound)
  })
  if (given.length !== 2 || from > to) throw new Error('takes a window of a lower and an upper bound')
  if (!range) {
    if (!setting.order && [from, to].some(Number.isFinite)) throw new Error('needs a sortBy for a window with bounds')
    return ({ length }) => {
      const clamp = (at: number): number => Math.max(0, Math.min(length, at))
      return Array.from({ length }, (_, at) => [clamp(at + from), clamp(at + to + 1)])
    }
  }
  const [keysOf, step] = [sortKeysOf(setting), unit === undefined ? undefined : asUnit(unit)]
  if (setting.order?.fields[0].direction !== 1) throw new Error('needs an ascending sortBy for a window of a range')
  const moved = (key: number, by: number): number =>
    step && Number.isFinite(by) ? addTo(new Date(key), step, by, UTC).getTime() : Number.isFinite(by) ? key + by : by
  return (docs) => {
    const keys = keysOf(docs).map((key) => (step ? asDate(key).getTime() : asNumber(key)))
    return keys.map((key, own) => {
      const [low, high] = [moved(key, from), moved(key, to)]
      // As in MongoDB, `current` is the document itself, and 0 takes in those that tie with it.
      const first = given[0] === 'current' ? own : firstIndex(keys.length, (at) => keys[at] >= low)
      const end = given[1] === 'current' ? own + 1 : firstIndex(keys.length, (at) => keys[at] > high)
      return [first, Math.max(first, end)]
    })
  }
}

/**
 * A window that keeps its start goes on from the tally of the last, so a running total is linear. As in MongoDB, such a window,
 * `$first` and `$last` compute the operand only where they need it, so it may fail elsewhere.
 */
function accumulating(name: string, operand: unknown, setting: Setting): Column {
  const { scope } = setting
  const [{ input, start }, windowsOf] = [accumulatorOf(name, operand, scope), boundsOf(setting)]
  const { documents, range } = asObject(setting.window ?? {})
  const needsAll = name !== '$first' && name !== '$last' && asArray(documents ?? range ?? [])[0] !== 'unbounded'
  return (docs) => {
    const [values, hold] = [new Map<number, unknown>(), scope.budget.holder(name)]
    const valueAt = (at: number): unknown => (values.has(at) ? values : values.set(at, hold(input(docs[at])))).get(at)
    if (needsAll) for (const at of docs.keys()) valueAt(at)
    let [first, next] = [-1, -1]
    let [tally, result]: [Tally?, unknown?] = []
    return scope.list(name, windowsOf(docs), ([low, high]) => {
      const from = name === '$last' ? Math.max(low, high - 1) : low
      const to = name === '$first' ? Math.min(high, low + 1) : high
      if (from === first && to === next) return result
      if (!tally || from !== first || to < next) [tally, first, next] = [start((value) => value, {}), from, from]
      for (; next < to; next++) tally.add(scope.budget.read(valueAt(next)))
      result = scope.budget.read(tally.result())
      return result
    })
  }
}

const ranking =
  (rankOf: (at: number, last: number, isTied: boolean) => number) =>
  (operand: unknown, setting: Setting): Column => {
    const { order } = setting
    if (Object.keys(asObject(operand)).length > 0) refuse('{}', operand)
    if (!order) throw new Error('needs a sortBy')
    return (docs) => {
      const keys = docs.map((doc) => order.keysOf(doc))
      let rank = 0
      return keys.map((key, at) => {
        rank = rankOf(at, rank, at > 0 && order.compareKeys(keys[at - 1], key) === 0)
        return rank
      })
    }
  }

type Point = readonly [x: number, y: number]

/** Dates are subtracted in milliseconds, but only from each other. */
const asAmounts = (values: unknown[]): number[] =>
  values.map(values[0] instanceof Date ? (value) => asDate(value).getTime() : asNumber)

/** A function of the curve through a window's values. One that needs only the ends takes dates too. */
const onCurve =
  (needsAll: boolean, apply: (points: Point[]) => unknown) =>
  (operand: unknown, setting: Setting): Column => {
    const { scope } = setting
    const fields = fieldsOf(operand, 'input unit?')
    const [input, keysOf, windowsOf] = [scope.compile(fields.input), sortKeysOf(setting), boundsOf(setting)]
    const length =
      fields.unit === undefined
        ? undefined
        : (lengthOf(asUnit(fields.unit)) ?? refuse('a unit of a week or less', fields.unit))
    return (docs) => {
      const keys = keysOf(docs)
      const xAt = (at: number): number => (length ? asDate(keys[at]).getTime() : asNumber(keys[at]))
      return windowsOf(docs).map(([from, to]) => {
        const places =
          needsAll || to - from < 2 ? Array.from({ length: to - from }, (_, at) => from + at) : [from, to - 1]
        const [xs, values] = [places.map(xAt), places.map((at) => input(docs[at]))]
        const ys = needsAll ? values.map(asNumber) : asAmounts(values)
        scope.budget.spend(places.length)
        return apply(xs.map((x, at) => [(x - xs[0]) / (length ?? 1), ys[at]]))
      })
    }
  }

type Compile = (operand: unknown, setting: Setting) => Column

const WITH_WINDOW: Record<string, Compile> = {
  $derivative: onCurve(false, (points) => {
    const [first, last] = [points[0], points[points.length - 1]]
    return first && last[0] !== first[0] ? (last[1] - first[1]) / (last[0] - first[0]) : null
  }),
  $integral: onCurve(true, (points) =>
    points.length === 0
      ? null
      : points.slice(1).reduce((area, [x, y], at) => area + ((x - points[at][0]) * (y + points[at][1])) / 2, 0),
  ),
  $minMaxScaler(operand, setting) {
    const isWhole = typeof operand === 'object' && operand !== null && 'input' in operand
    const {
      input,
      min = 0,
      max = 1,
    } = isWhole ? fieldsOf(operand, 'input min? max?') : ({ input: operand } as Document)
    const [low, high, evaluate] = [asNumber(min), asNumber(max), setting.scope.compile(input)]
    const extremes = ['$min', '$max'].map((name) => accumulating(name, input, setting))
    return (docs) => {
      const [least, most] = extremes.map((column) => column(docs).map(asNumber))
      return docs.map(
        (doc, at) => low + ((asNumber(evaluate(doc)) - least[at]) / (most[at] - least[at]) || 0) * (high - low),
      )
    }
  },
}

const WITHOUT_WINDOW: Record<string, Compile> = {
  $documentNumber: ranking((at) => at + 1),
  $rank: ranking((at, last, isTied) => (isTied ? last : at + 1)),
  $denseRank: ranking((_, last, isTied) => (isTied ? last : last + 1)),
  $shift(operand, { scope, order }) {
    const fields = fieldsOf(operand, 'output by default?')
    if (!order) throw new Error('needs a sortBy')
    const [by, output, otherwise] = [asWhole(fields.by), scope.compile(fields.output), scope.compile(fields.default)]
    return (docs) =>
      scope.list('$shift', docs, (doc, at) =>
        [docs[at + by] && output(docs[at + by]), otherwise(doc), null].find(isPresent),
      )
  },
  $locf(operand, { scope }) {
    const input = scope.compile(operand)
    return (docs) => {
      let last: unknown = null
      return scope.list('$locf', docs, (doc) => {
        last = input(doc) ?? last
        return last
      })
    }
  },
  $linearFill(operand, setting) {
    const [input, keysOf] = [setting.scope.compile(operand), sortKeysOf(setting)]
    return (docs) => {
      const keys = keysOf(docs).map((key) => (key instanceof Date ? key.getTime() : asNumber(key)))
      if (keys.some((key, at) => key === keys[at - 1])) throw new Error('cannot fill where the sortBy field repeats')
      const values = docs.map((doc) => input(doc) ?? null)
      let last = -1
      for (const [at, value] of values.entries()) {
        if (isNil(value)) continue
        const [from, to] = [asNumber(values[last] ?? value), asNumber(value)]
        for (let gap = last + 1; last >= 0 && gap < at; gap++)
          values[gap] = from + ((to - from) / (keys[at] - keys[last])) * (keys[gap] - keys[last])
        last = at
      }
      return values
    }
  },
  $expMovingAvg(operand, { scope, order }) {
    const { input, N, alpha } = fieldsOf(operand, 'input N? alpha?')
    if (!order || (N === undefined) === (alpha === undefined)) throw new Error('needs a sortBy, and one of N and alpha')
    const [weight, evaluate] = [N === undefined ? asNumber(alpha) : 2 / (asCount(N) + 1), scope.compile(input)]
    if (N === undefined && !(weight > 0 && weight < 1)) refuse('an alpha between 0 and 1', alpha)
    return (docs) => {
      let mean: number | null = null
      return docs.map((doc) => {
        const value = evaluate(doc)
        if (isNumeric(value)) mean = mean === null ? asNumber(value) : asNumber(value) * weight + mean * (1 - weight)
        return mean
      })
    }
  },
}

export function columnOf(name: string, operand: unknown, setting: Setting): Column {
  if (Object.hasOwn(WITH_WINDOW, name)) return WITH_WINDOW[name](operand, setting)
  if (!Object.hasOwn(WITHOUT_WINDOW, name)) return accumulating(name, operand, setting)
  if (setting.window !== undefined) throw new Error(`takes no window for ${name}`)
  return WITHOUT_WINDOW[name](operand, setting)
}
