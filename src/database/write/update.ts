// Turns MongoDB's update language into the operations of the log.

import { describe, PlaitError } from '../../base/errors.js'
import { invalidArgument } from '../../base/options/arguments.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { checkList, isObjectId, takeValue } from '../engine/input.js'
import { Draft, OpError, valueAt } from '../merge/apply-op.js'
import { compareValues, type Document, depthOf, distinct, indexIn, type Path } from '../merge/compare.js'
import { isAmount, type Op, type SortKeys, WHOLE } from '../merge/ops.js'
import { type Collation, mayHoldText } from '../query/collation/collation.js'
import { distinctUnder } from '../query/collation/value-map.js'
import type { Environment } from '../query/environment.js'
import { isOperator, Matcher } from '../query/filter.js'
import { isAmong, not } from '../query/filter-operators.js'
import { nameOf, parsePath } from '../query/paths.js'
import { parseSort } from '../query/sort.js'
import { Positions } from './positional-operators.js'

/** The operations for one field, given what it holds. */
type Maker = (path: Path, current: unknown, now: Date) => Op[]

/** `name` is such as `$inc of "age"`. */
type Parser = (operand: unknown, name: string, environment: Environment) => Maker

const setting: Parser = (operand, name) => {
  const value = takeValue(name, operand)
  return (path) => [['set', path, value]]
}

const arithmetic =
  (op: 'inc' | 'mul'): Parser =>
  (amount, name) => {
    if (!isAmount(amount)) throw invalidArgument(name, 'a finite number', amount)
    return (path) => [[op, path, amount]]
  }

/** The log compares by code point. So under a locale, text is compared on this device, and the log holds the outcome. */
const localeOf = ({ collation }: Environment, values: readonly unknown[]): Collation | undefined =>
  !collation.isLossless && values.some(mayHoldText) ? collation : undefined

const itemsIn = (current: unknown): unknown[] => (Array.isArray(current) ? current : [])

function pullingAll(values: unknown[], environment: Environment): Maker {
  const locale = localeOf(environment, values)
  if (!locale) return (path) => [['pull', path, values]]
  const isUnwanted = isAmong(values, locale)
  return (path, current) => [['pull', path, distinct([...values, ...itemsIn(current).filter(isUnwanted)])]]
}

const extreme =
  (op: 'min' | 'max'): Parser =>
  (operand, name, environment) => {
    const value = takeValue(name, operand)
    const locale = localeOf(environment, [value])
    const compare = locale
      ? (left: unknown, right: unknown) => locale.compare(locale.normalize(left), locale.normalize(right))
      : compareValues
    if (depthOf(value) === 0 && !locale) return (path) => [[op, path, value]]
    return (path, current) => {
      const isOpen = current === undefined || current instanceof OpError
      return isOpen || compare(value, current) * (op === 'max' ? 1 : -1) > 0 ? [['set', path, value]] : []
    }
  }

const takeList = (name: string, list: unknown): unknown[] => takeValue(name, checkList(name, list as [])) as unknown[]

/** The values to add, and what else came with `$each`. */
function itemsOf(operand: unknown, name: string, allowed: readonly string[]): [unknown[], Document] {
  if (!isPlainObject(operand) || !Object.keys(operand).some(isOperator)) return [[takeValue(name, operand)], {}]
  const unknown = Object.keys(operand).find((key) => key !== '$each' && !allowed.includes(key))
  if (unknown !== undefined)
    throw new PlaitError('INVALID_ARGUMENT', `${name} has an unknown modifier, ${describe(unknown)}`)
  return [takeList(`$each in ${name}`, operand.$each), operand]
}

const pushing: Parser = (operand, name) => {
  const [values, { $position, $slice, $sort }] = itemsOf(operand, name, ['$position', '$slice', '$sort'])
  for (const count of [$position, $slice]) {
    if (!Number.isSafeInteger(count === undefined ? 0 : count))
      throw invalidArgument(`A count in ${name}`, 'a whole number', count)
  }
  const keys: SortKeys =
    $sort === 1 || $sort === -1 ? [[WHOLE, $sort]] : parseSort($sort).map(({ path, direction }) => [path, direction])
  return (path) => {
    const ops: Op[] = [['push', path, values, ($position as number | undefined) ?? null]]
    if (keys.length > 0) ops.push(['sort', path, keys])
    if ($slice !== undefined) ops.push(['slice', path, $slice as number])
    return ops
  }
}

/** A condition is resolved to the values that match on this device now, and the log holds only those values. */
const pulling: Parser = (operand, name, environment) => {
  if (!(operand instanceof RegExp) && (!isPlainObject(operand) || isObjectId(operand)))
    return pullingAll([takeValue(name, operand)], environment)
  const test = Matcher.ofItems(operand, environment)
  return (path, current) => {
    const values = Array.isArray(current) ? current.filter(test) : []
    return values.length === 0 && (Array.isArray(current) || current === undefined) ? [] : [['pull', path, values]]
  }
}

const PARSERS = new Map<string, Parser>(
  Object.entries({
    $set: setting,
    $setOnInsert: setting,
    $unset: () => (path) => [['unset', path]],
    $inc: arithmetic('inc'),
    $mul: arithmetic('mul'),
    $min: extreme('min'),
    $max: extreme('max'),
    $push: pushing,
    $pull: pulling,
    $rename(operand) {
      const to = parsePath(operand)
      return (path) => [['rename', path, to]]
    },
    $addToSet(operand, name, environment) {
      const [values] = itemsOf(operand, name, [])
      const locale = localeOf(environment, values)
      if (!locale) return (path) => [['add', path, values]]
      return (path, current) => [
        ['add', path, distinctUnder(locale, values).filter(not(isAmong(itemsIn(current), locale)))],
      ]
    },
    $pullAll: (operand, name, environment) => pullingAll(takeList(name, operand), environment),
    $pop(end, name) {
      if (end !== 1 && end !== -1) throw invalidArgument(name, '1 or -1', end)
      return (path, current) => {
        const item = Array.isArray(current) ? current.at(end === 1 ? -1 : 0) : current === undefined ? undefined : null
        return item === undefined ? [] : [['pop', path, end, item]]
      }
    },
    $currentDate(operand, name) {
      const isDate = operand === true || (isPlainObject(operand) && operand.$type === 'date')
      if (!isDate) throw invalidArgument(name, "true or { $type: 'date' }", operand)
      return (path, _current, now) => [['set', path, now]]
    },
  } satisfies Record<string, Parser>),
)

/** MongoDB refuses an update that names a field twice, or also a field within it. */
function checkApart(paths: readonly Path[]): void {
  if (paths.length < 2) return
  const [wholes, parents] = [new Set<string>(), new Set<string>()]
  for (const path of paths) {
    const names = path.map((_, at) => path.slice(0, at + 1).join('.'))
    const whole = names[names.length - 1]
    if (parents.has(whole) || names.some((name) => wholes.has(name))) {
      throw new PlaitError(
        'INVALID_ARGUMENT',
        `The update changes ${nameOf(path)}, or a field around or within it, twice`,
      )
    }
    wholes.add(whole)
    for (const name of names) parents.add(name)
  }
}

/** MongoDB changes fields in the order of their names, and items in the order of their indexes. */
function comesBefore(left: Path, right: Path): boolean {
  const at = left.findIndex((step, index) => step !== right[index])
  if (at < 0 || at >= right.length) return false
  const [first, second] = [indexIn(left[at]), indexIn(right[at])]
  return first >= 0 && second >= 0 ? first < second : compareValues(left[at], right[at]) < 0
}

/**
 * No item of an array can be renamed, but an index past its end has nothing to rename. MongoDB looks when it reaches the
 * new name, and by then the same update may have lengthened the array.
 */
function renamesNothing(op: Op, ops: readonly Op[], doc: Document): boolean {
  if (op[0] !== 'rename' || valueAt(doc, op[1]) !== undefined || !(valueAt(doc, op[1], false) instanceof OpError))
    return false
  const draft = new Draft(doc)
  for (const other of ops) if (other[0] !== 'rename' && comesBefore(other[1], op[2])) draft.apply(other)
  return valueAt(draft.doc, op[1]) === undefined
}

/** An update, checked and copied. `matcher` found the document. */
export interface Modification {
  opsFor(doc: Document, matcher: Matcher, now: Date): Op[]
  /** What only a new document gets, before `opsFor`. */
  opsOnInsert(doc: Document, matcher: Matcher, now: Date): Op[]
}

/** An update that is made of operators. */
export class OperatorUpdate implements Modification {
  readonly #always: [Path, Maker][] = []
  readonly #onInsert: [Path, Maker][] = []
  readonly #positions: Positions

  constructor(update: unknown, arrayFilters: unknown, environment: Environment) {
    if (!isPlainObject(update)) throw invalidArgument('An update', 'an object, or a list of stages', update)
    this.#positions = new Positions(arrayFilters, environment)
    const targets: Path[] = []
    for (const [operator, fields] of Object.entries(Object.keys(update).some(isOperator) ? update : { $set: update })) {
      const parse = PARSERS.get(operator)
      if (!parse) {
        const fault = isOperator(operator) ? 'an unknown operator' : 'a plain field beside its operators'
        throw new PlaitError('INVALID_ARGUMENT', `The update has ${fault}, ${describe(operator)}`)
      }
      if (fields === undefined) continue
      if (!isPlainObject(fields)) throw invalidArgument(operator, 'an object of fields', fields)
      for (const [field, operand] of Object.entries(fields)) {
        if (operand === undefined && operator !== '$unset') continue
        const stray =
          isPlainObject(operand) && operator === '$set' && Object.keys(operand).find((key) => PARSERS.has(key))
        if (stray) {
          const message = `The update would store the operator ${stray} in ${describe(field)}`
          throw new PlaitError('INVALID_ARGUMENT', `${message}. Put the operator first, and the field inside it`)
        }
        const paths = (operator === '$rename' ? [field, operand] : [field]).map(parsePath)
        for (const path of paths) this.#positions.check(path, operator)
        targets.push(...paths)
        const list = operator === '$setOnInsert' ? this.#onInsert : this.#always
        list.push([paths[0], parse(operand, `${operator} of ${describe(field)}`, environment)])
      }
    }
    checkApart(targets)
  }

  opsFor(doc: Document, matcher: Matcher, now: Date): Op[] {
    return this.#opsOf(this.#always, doc, matcher, now)
  }

  opsOnInsert(doc: Document, matcher: Matcher, now: Date): Op[] {
    return this.#opsOf(this.#onInsert, doc, matcher, now)
  }

  #opsOf(makers: readonly [Path, Maker][], doc: Document, matcher: Matcher, now: Date): Op[] {
    const resolved = makers.flatMap(([path, make]) =>
      this.#positions.resolve(path, doc, matcher).map((at) => [at, make] as const),
    )
    if (this.#positions.areUsed) checkApart(resolved.map(([path]) => path))
    const ops = resolved.flatMap(([path, make]) => make(path, valueAt(doc, path), now))
    return ops.filter((op) => !renamesNothing(op, ops, doc))
  }
}
