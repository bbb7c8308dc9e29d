// The stages that look at documents in order, within partitions.
import type { Document, Path } from '../../merge/compare.js'
import { addTo, asUnit, UTC } from '../expression/calendar.js'
import {
  asArray,
  asCount,
  asDate,
  asNumber,
  asObject,
  asOneOf,
  asText,
  fieldsOf,
  isNil,
  refuse,
} from '../expression/operands.js'
import { type Evaluate, parseField } from '../expression/scope.js'
import { gather, nestedIn, orderOf, partitionsOf, type Stage, type Stages, sorted, withNested } from './stage.js'
import { columnOf } from './window-functions.js'

/** As in `$set`, an array on the way stands for each of its items. */
function withinEach(holder: unknown, path: Path, value: unknown): unknown {
  if (path.length === 0) return value
  if (Array.isArray(holder)) return holder.map((item) => withinEach(item, path, value))
  const step = path.slice(0, 1)
  return withNested(holder, step, withinEach(nestedIn(holder, step), path.slice(1), value))
}

const $setWindowFields: Stage = (operand, { scope }, name) => {
  const fields = fieldsOf(operand, 'partitionBy? sortBy? output')
  const order = fields.sortBy === undefined ? undefined : orderOf(fields.sortBy, scope)
  const partitionBy = scope.compile(fields.partitionBy)
  const keyOf: Evaluate = (doc) => {
    const key = partitionBy(doc)
    return Array.isArray(key) ? refuse('a partitionBy that is no array', key) : key
  }
  const outputs = Object.entries(asObject(fields.output)).map(([field, given]) => {
    const { window, ...call } = asObject(given)
    const [operator, ...others] = Object.keys(call)
    if (operator === undefined || others.length > 0) refuse('one operator for each field', given)
    return [parseField(field), columnOf(operator, call[operator], { scope, order, window })] as const
  })
  return function* (rows) {
    for (const members of partitionsOf(gather(name, rows, scope), keyOf, scope)) {
      const docs = order ? sorted(members, order) : members
      const hold = scope.budget.holder(name)
      const columns = outputs.map(([, column]) => hold(column(docs)))
      for (const [at, doc] of docs.entries())
        yield outputs.reduce((made, [path], which) => withinEach(made, path, columns[which][at]) as Document, doc)
    }
  }
}

const $fill: Stage = (operand, { scope, pipeline }) => {
  const { partitionBy, partitionByFields, sortBy, output } = fieldsOf(
    operand,
    'partitionBy? partitionByFields? sortBy? output',
  )
  if (partitionBy !== undefined && partitionByFields)
    throw new Error('takes partitionBy or partitionByFields, and not both')
  const [windows, values]: Document[] = [{}, {}]
  for (const [field, given] of Object.entries(asObject(output))) {
    const { method, value } = fieldsOf(given, 'method? value?')
    parseField(field)
    if ((method === undefined) === (value === undefined)) throw new Error('takes a method or a value for each field')
    if (method === undefined) values[field] = { $ifNull: [`$${field}`, value] }
    else windows[field] = { [asOneOf(method, ['locf', 'linear']) === 'locf' ? '$locf' : '$linearFill']: `$${field}` }
  }
  const keys = asArray(partitionByFields ?? []).map((field, at) => [`key${at}`, `$${asText(field)}`])
  const $setWindowFields = { partitionBy: partitionBy ?? Object.fromEntries(keys), sortBy, output: windows }
  return pipeline([...(Object.keys(windows).length > 0 ? [{ $setWindowFields }] : []), { $set: values }], scope)
}

const $densify: Stage = (operand, { scope }, name) => {
  const fields = fieldsOf(operand, 'field range partitionByFields?')
  const range = fieldsOf(fields.range, 'step bounds unit?')
  const [path, partitionPaths] = [parseField(fields.field), asArray(fields.partitionByFields ?? []).map(parseField)]
  const unit = range.unit === undefined ? undefined : asUnit(range.unit)
  const step = unit ? asCount(range.step) : asNumber(range.step)
  if (!(step > 0)) refuse('a positive step', step)
  const numberOf = (value: unknown): number => (unit ? asDate(value).getTime() : asNumber(value))
  const bounds = Array.isArray(range.bounds) ? range.bounds.map(numberOf) : undefined
  if (!bounds) asOneOf(range.bounds, ['full', 'partition'])
  else if (bounds.length !== 2 || !(bounds[0] <= bounds[1])) throw new Error('takes a lower and an upper bound')
  const placeOf = (doc: Document): number => numberOf(nestedIn(doc, path))
  const keyOf: Evaluate = (doc) => partitionPaths.map((part) => nestedIn(doc, part))
  return function* (rows) {
    const all = gather(name, rows, scope)
    yield* all.filter((doc) => isNil(nestedIn(doc, path)))
    const docs = all.filter((doc) => !isNil(nestedIn(doc, path)))
    docs.sort((left, right) => placeOf(left) - placeOf(right))
    for (const doc of docs) placeOf(doc)
    const isBare = docs.length === 0 && bounds && partitionPaths.length === 0
    for (const members of isBare ? [[]] : partitionsOf(docs, keyOf, scope)) {
      const span = range.bounds === 'full' ? docs : members
      const [low, high] = bounds ?? [placeOf(span[0]), placeOf(span[span.length - 1])]
      let next = low
      for (const doc of [...members, undefined]) {
        const place = doc ? placeOf(doc) : Infinity
        const model = doc ?? members[0]
        const shared = partitionPaths.reduce<Document>(
          (made, part) => withNested(made, part, nestedIn(model, part)),
          {},
        )
        while (next <= place && (bounds ? next < high : next <= high)) {
          scope.budget.spend(10)
          if (next < place) yield withNested(shared, path, unit ? new Date(next) : next)
          next = unit ? addTo(new Date(next), unit, step, UTC).getTime() : next + step
        }
        if (doc) yield doc
      }
    }
  }
}

export const SERIES: Stages = { $setWindowFields, $fill, $densify }
