// The differences that are accepted, under the names that docs/mongodb.md gives them.
//
// `without` takes the calls for MongoDB and for PlaitDB, and gives them back without the cause of the difference, so that they
// are run again and any other difference still shows. `explains` knows a difference by the two outcomes.
import { agree } from './agreement.js'
import { isWrite, mapLeaves, show } from './sides.js'
import { isObject } from './values.js'

/** Changes each object in a call, from the inside out. */
function mapObjects(value, change) {
  if (Array.isArray(value)) return value.map((item) => mapObjects(item, change))
  if (!isObject(value)) return value
  return change(Object.fromEntries(Object.entries(value).map(([name, member]) => [name, mapObjects(member, change)])))
}

const isWhole = {
  $cond: [
    { $isNumber: '$$v' },
    { $and: [{ $eq: ['$$v', { $trunc: '$$v' }] }, { $lt: [{ $abs: '$$v' }, 2 ** 53] }] },
    false,
  ],
}
const narrowest = { $convert: { input: '$$v', to: 'int', onError: { $toLong: '$$v' } } }
const retyped = (v, whole) => ({ $let: { vars: { v }, in: { $cond: [isWhole, whole, '$$v'] } } })

/** Gives MongoDB each whole number in the type that the operator wants. */
function withWholeNumbers(call) {
  const [[name, operand] = []] = Object.entries(call)
  if (/^\$(type|bit(And|Or|Xor|Not))$/.test(name) && Array.isArray(operand))
    return { [name]: operand.map((v) => retyped(v, narrowest)) }
  if (name === '$toDate') return { $toDate: [operand].flat().map((v) => retyped(v, { $toLong: '$$v' })) }
  if (name === '$convert' && operand.to === 'date')
    return { $convert: { ...operand, input: retyped(operand.input, { $toLong: '$$v' }) } }
  return call
}

const anyNumber = (filter) => (['int', 'double'].includes(filter.$type) ? { ...filter, $type: 'number' } : filter)

const INEXACT = /^\$(exp|ln|log|log10|pow|a?(sin|cos|tan)h?|atan2|stdDev(Pop|Samp))$/

const rounded = (call) =>
  INEXACT.test(Object.keys(call).join()) && Array.isArray(Object.values(call)[0]) ? { $round: [call, 6] } : call

const withDefaults = (call) =>
  call.defaults ? { ...call, defaults: call.defaults.map((each) => ({ $ifNull: [each, null] })) } : call

/** Leaves only the objects in each array that has any. */
function unmixed(value) {
  if (Array.isArray(value)) return (value.some(isObject) ? value.filter(isObject) : value).map(unmixed)
  return isObject(value)
    ? Object.fromEntries(Object.entries(value).map(([name, member]) => [name, unmixed(member)]))
    : value
}

/** Takes out backreferences, captures and \p{Lu}. */
function withPlainPattern(call) {
  const name = ['regex', '$regex'].find((key) => typeof call[key] === 'string')
  if (!name) return call
  const source = call[name].replaceAll('\\1', '').replace(/\((?!\?)/g, '(?:')
  return {
    ...call,
    [name]:
      /i/.test(call.options ?? call.$options) || source.startsWith('(?i)') ? source.replaceAll('{Lu}', '{L}') : source,
  }
}

const onClockOf = (timeZone) => (leaf) =>
  leaf instanceof Date ? `${leaf.toLocaleString('en', { timeZone })} ${leaf.getUTCMilliseconds()}` : leaf

const withoutNullAtIndex = ([field, condition]) => [
  field,
  /\.\d/.test(field) ? mapLeaves(condition, (leaf) => leaf ?? 'none') : condition,
]

const withoutEmptyList = (operators) =>
  Object.fromEntries(
    Object.entries(operators).map(([name, list]) =>
      /^\$(in|all)$/.test(name) && list.length === 0 ? ['$size', 99] : [name, list],
    ),
  )

/** MongoDB's words for what it alone refuses. */
const ONLY_REFUSED_THERE = [
  /Path collision at/,
  /cannot sort with keys that are parallel arrays/,
  /\$expr is not allowed in the query predicate for an upsert/,
  /unknown top level operator: \$not/,
  /cannot specify the bounds as 'partition'/,
  /Failed to optimize expression/,
  /options set in both/,
  /cannot infer query fields to set/,
  /without a top-level field name in arrayFilters/,
  /is not supported with a removable window/,
  /\$group does not support inclusion-style expressions/,
]

const changesOnly = (update, operators) => Object.keys(update ?? {}).some((operator) => operators.test(operator))

export const ACCEPTED = [
  {
    name: 'Fewer refusals',
    explains: ({ filter, update }, { error = '' }) =>
      (/positional operator did not find/.test(error) && /\$(ne|nin|size|gte?|lte?)': [[\d]/.test(show(filter))) ||
      ONLY_REFUSED_THERE.some((words) => words.test(error)) ||
      (/Cannot use the part .* to traverse/.test(error) && changesOnly(update, /^\$(pull|pullAll|pop)$/)) ||
      (/positional|array updates/.test(error) && changesOnly(update, /^\$setOnInsert$/)),
  },
  {
    name: 'Order of fields',
    explains: (call, mongo, plait) =>
      (isWrite(call) || call.pipeline?.length > 1 || show(call).includes('$setField')) &&
      agree(call, mongo, plait, false),
  },
  {
    name: 'One type of number',
    explains: (_, { error = '' }) => /bound, and step must all have the same type/.test(error),
    without: (mongo, plait) => [
      mapObjects(mapObjects(mongo, anyNumber), withWholeNumbers),
      mapObjects(plait, anyNumber),
    ],
  },
  {
    name: 'Text beyond ASCII',
    without: (...calls) =>
      /\$(toLower|toUpper|strcasecmp|replaceAll)/.test(show(calls[1])) &&
      mapLeaves(calls, (leaf) => (typeof leaf === 'string' ? leaf.replace(/[^\n -~]/gu, '~') : leaf)),
  },
  {
    name: 'Sorting through mixed arrays',
    without: (...calls) =>
      /sort(By)?: \{[^}]*\./.test(show(calls[1])) && calls.map((call) => ({ ...call, docs: call.docs.map(unmixed) })),
  },
  {
    name: 'Sorting in an update',
    without: (...calls) =>
      /\$push.*\$sort/.test(show(calls[1].update)) &&
      calls.map((call) => ({ ...call, options: { ...call.options, collation: undefined } })),
  },
  {
    name: 'Partitions in $densify',
    without: (...calls) =>
      mapObjects(calls, (stage) => (stage.range?.bounds === 'full' ? { ...stage, partitionByFields: [] } : stage)),
  },
  { name: 'Last digits', without: (...calls) => mapObjects(calls, rounded) },
  { name: 'Absent defaults', without: (mongo, plait) => [mapObjects(mongo, withDefaults), plait] },
  { name: 'Groups and case in patterns', without: (...calls) => mapObjects(calls, withPlainPattern) },
  {
    name: 'A time that comes twice',
    explains: (call, ...outcomes) =>
      (show(call).match(/[A-Z]\w+\/[A-Z]\w+/g) ?? []).some((timeZone) =>
        agree(call, ...mapLeaves(outcomes, onClockOf(timeZone))),
      ),
    without: (...calls) => mapLeaves(calls, (leaf) => (leaf === '2021-11-07 01:30' ? '2021-11-07 03:30' : leaf)),
  },
  {
    name: 'Null at an index',
    without: (...calls) =>
      mapObjects(calls, (filter) => Object.fromEntries(Object.entries(filter).map(withoutNullAtIndex))),
  },
  {
    name: 'An upsert that cannot match',
    without: (...calls) =>
      calls[1].upsert && calls.map((call) => ({ ...call, filter: mapObjects(call.filter, withoutEmptyList) })),
  },
  {
    name: 'The position of a whole array',
    explains: ({ filter }, _, { error = '' }) =>
      error.startsWith('For $,') && /\$(gte?|lte?)': \[|\$type': 'array'|\$exists': true/.test(show(filter)),
  },
]
