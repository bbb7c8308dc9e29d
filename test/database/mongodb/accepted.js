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
  if (/^\$(type|bit(And|Or|Xor|Not))$/.test(name) && (Array.isArray(operand) || operand[0] === '$'))
    return { [name]: [operand].flat().map((v) => retyped(v, narrowest)) }
  if (name === '$toDate') return { $toDate: [operand].flat().map((v) => retyped(v, { $toLong: '$$v' })) }
  if (name === '$convert' && operand.to === 'date')
    return { $convert: { ...operand, input: retyped(operand.input, { $toLong: '$$v' }) } }
  return call
}

const anyNumber = (filter) => (['int', 'double'].includes(filter.$type) ? { ...filter, $type: 'number' } : filter)

const INEXACT = /^\$(exp|ln|log|log10|pow|a?(sin|cos|tan)h?|atan2|stdDev(Pop|Samp))$/

const rounded = (call) =>
  INEXACT.test(Object.keys(call).join()) && Array.isArray(Object.values(call)[0]) ? { $round: [call, 6] } : call

/** Rounds the documents' numbers to eighths, whose sums are exact. */
const withExactSums = (call) =>
  /\$(sum|avg)': .*window:/.test(show(call.pipeline))
    ? { ...call, docs: mapLeaves(call.docs, (leaf) => (typeof leaf === 'number' ? Math.round(leaf * 8) / 8 : leaf)) }
    : call

const withDefaults = (call) =>
  call.defaults ? { ...call, defaults: call.defaults.map((each) => ({ $ifNull: [each, null] })) } : call

const withoutPartitions = (stage) => (stage.range?.bounds === 'full' ? { ...stage, partitionByFields: [] } : stage)

/** In MongoDB an absent field keeps its place in an object that was built, until the object is merged. */
function withoutAbsentFields(call) {
  if (!call.$setField) return call
  const merged = { $cond: [{ $eq: [{ $type: '$$v' }, 'object'] }, { $mergeObjects: ['$$v'] }, '$$v'] }
  return { $setField: { ...call.$setField, input: { $let: { vars: { v: call.$setField.input }, in: merged } } } }
}

/** Has MongoDB read `$` in a `RegExp` as JavaScript does. */
const withStrictEnd = (leaf) =>
  leaf instanceof RegExp ? new RegExp(leaf.source.replace(/\$$/, '\\z'), leaf.flags) : leaf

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

const withoutNullAtIndex = ([field, condition]) => [
  field,
  /\.\d/.test(field) ? mapLeaves(condition, (leaf) => leaf ?? 'none') : condition,
]

const withoutEmptyList = (operators) =>
  Object.fromEntries(
    Object.entries(operators).map(([name, list]) =>
      /^\$(in|nin|all)$/.test(name) && list.length === 0 ? ['$size', 99] : [name, list],
    ),
  )

/** MongoDB's words for what it alone refuses. */
const ONLY_REFUSED_THERE = [
  /Path collision at/,
  /cannot sort with keys that are parallel arrays/,
  /\$expr is not allowed in the query predicate for an upsert/,
  /unknown top level operator: \$not/,
  /cannot specify the bounds as 'partition'/,
  /Failed to (optimize expression|determine whether query system)/,
  /options set in both/,
  /cannot infer query fields to set/,
  /without a top-level field name in arrayFilters/,
  /is not supported with a removable window/,
  /\$group does not support inclusion-style expressions/,
  /The argument to \$size must be an array, but was of type: (missing|null)/,
  /\$switch could not find a matching branch/,
  /\$split requires a non-empty separator/,
  /\$substrCP: length must be a nonnegative/,
  /needs 'input' to be of type string/,
  /can't convert from BSON type bool to String/,
  /must be a positive number, but is -?0$/,
  /Input must be an array/,
  /expects integer amount of time units/,
  /can't convert from BSON type (string|int|long|double) to Date/,
  /requires '?(startDate|endDate|date)'? to be (a date, but got (string|int|long|double)|convertible to a date)/,
]

const changesOnly = (update, operators) => Object.keys(update ?? {}).some((operator) => operators.test(operator))

/** How many conditions of a filter could each be met by another item of an array. */
const conditionsIn = (filter) =>
  Object.values(filter ?? {}).flatMap((condition) =>
    isObject(condition) && Object.keys(condition)[0]?.startsWith('$')
      ? Object.entries(condition).flatMap(([name, operand]) => (name === '$all' ? operand : name))
      : 1,
  ).length

/** The driver gives a long as a number where that is exact, as about one hash in a thousand is. */
const asDriverGives = (leaf) => (typeof leaf === 'bigint' && Number.isSafeInteger(Number(leaf)) ? Number(leaf) : leaf)

/** Makes each operand of `$and` and `$or` depend on the document, so that MongoDB cannot decide them beforehand. */
function withoutConstants(call) {
  const name = ['$and', '$or'].find((key) => Array.isArray(call[key]))
  return name ? { [name]: call[name].map((operand) => ({ $cond: ['$$ROOT', operand, null] })) } : call
}

/** Within each document, gives one spelling to the texts that tie under the collation. */
function withOneSpelling(call) {
  const { locale, strength = 3, numericOrdering } = call.options.collation
  const { compare } = new Intl.Collator(locale, {
    sensitivity: ['base', 'accent', 'variant'][strength - 1],
    numeric: numericOrdering,
  })
  const respelled = (doc) => {
    const seen = []
    return mapLeaves(doc, (leaf) =>
      typeof leaf === 'string' && seen.push(leaf) ? seen.find((text) => compare(text, leaf) === 0) : leaf,
    )
  }
  return { ...call, docs: call.docs.map(respelled) }
}

/** A bound of 0 takes in all the documents that tie with the current one. */
const withWholeTies = (part) =>
  Array.isArray(part.range) ? { ...part, range: part.range.map((bound) => (bound === 'current' ? 0 : bound)) } : part

/** MongoDB keeps ties in order among up to 16 documents, and a case has more only after a stage that adds some. */
function withoutTies(call) {
  const stages = call.pipeline ?? []
  const grown = stages.findIndex((stage) => stage.$unwind || stage.$unionWith || stage.$densify)
  const hasSpellings = call.options.collation && (call.kind === 'distinct' || stages.some((stage) => stage.$unwind))
  const spelled = hasSpellings ? withOneSpelling(call) : call
  if (grown < 0) return spelled
  return { ...spelled, pipeline: stages.map((stage, at) => (at > grown ? mapObjects(stage, withWholeTies) : stage)) }
}

export const ACCEPTED = [
  {
    name: 'Fewer refusals',
    explains: ({ filter, update }, { error = '' }) =>
      (/positional operator did not find/.test(error) &&
        /\$(ne|nin)':|\$(size|gte?|lte?)': [[\d]/.test(show(filter))) ||
      ONLY_REFUSED_THERE.some((words) => words.test(error)) ||
      (/Cannot use the part .* to traverse/.test(error) && changesOnly(update, /^\$(pull|pullAll|pop)$/)) ||
      (/positional|array updates/.test(error) && changesOnly(update, /^\$setOnInsert$/)),
  },
  {
    name: 'No one item for `$`',
    explains: ({ filter }, _, { error = '' }) => /must match one item/.test(error) && conditionsIn(filter) > 1,
  },
  {
    name: 'Order of fields',
    explains: (call, mongo, plait) => (isWrite(call) || call.pipeline?.length > 1) && agree(call, mongo, plait, false),
    without: (mongo, plait) => [mapObjects(mongo, withoutAbsentFields), plait],
  },
  {
    name: 'One type of number',
    explains: (call, mongo, plait) =>
      /bound, and step must all have the same type/.test(mongo.error ?? '') ||
      (/\$toHashedIndexKey/.test(show(call)) && agree(call, mongo, mapLeaves(plait, asDriverGives))),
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
    name: 'Sorting in an update',
    without: (...calls) =>
      /\$push.*\$sort/.test(show(calls[1].update)) &&
      calls.map((call) => ({ ...call, options: { ...call.options, collation: undefined } })),
  },
  { name: 'Last digits', without: (...calls) => mapObjects(calls, rounded).map(withExactSums) },
  {
    name: "JavaScript's patterns",
    without: (mongo, plait) => mapObjects([mapLeaves(mongo, withStrictEnd), plait], withPlainPattern),
  },
  {
    name: 'Null at an index',
    without: (...calls) =>
      mapObjects(calls, (filter) => Object.fromEntries(Object.entries(filter).map(withoutNullAtIndex))),
  },
  {
    name: 'Values that MongoDB loses or doubles',
    without: (mongo, plait) =>
      mapObjects([mapObjects(mongo, withDefaults), plait], withoutPartitions).map((call) =>
        call.upsert ? { ...call, filter: mapObjects(call.filter, withoutEmptyList) } : call,
      ),
  },
  {
    name: 'Errors that MongoDB skips',
    without: (mongo, plait) => [
      mapObjects(mongo, (part) => (part.$expr ? { ...part, $expr: mapObjects(part.$expr, withoutConstants) } : part)),
      plait,
    ],
  },
  { name: 'Order of ties', without: (...calls) => calls.map(withoutTies) },
]
