// Random expressions. Most operands have the type that their operator wants, and a few have any.
import { patternOptions, patternText, regExp } from './patterns.js'
import { NAMES } from './values.js'

const ZONES = ['UTC', 'America/New_York', 'Europe/London', 'Asia/Kolkata', 'Australia/Sydney', '+02:00', '-0330', '+05']
export const UNITS = ['year', 'quarter', 'month', 'week', 'day', 'hour', 'minute', 'second', 'millisecond']
const DATE_PARTS =
  '$year $month $dayOfMonth $hour $minute $second $millisecond $dayOfYear $dayOfWeek $week $isoWeek $isoWeekYear $isoDayOfWeek'
const FUNCTIONS =
  '$abs $ceil $floor $round $trunc $exp $ln $log10 $sqrt $sin $cos $tan $asin $acos $atan $sinh $cosh $tanh $asinh $acosh $atanh $degreesToRadians $radiansToDegrees'
const FORMATS = [
  '%Y-%m-%d',
  '%d/%m/%Y %H:%M',
  '%G-W%V-%u',
  '%Y %j',
  '%b %d %Y',
  '%d %B %Y %H:%M:%S.%L',
  '%Y-%m-%dT%H:%M:%S%z',
  '%Y%m%d %Z %%',
  '%U %w',
]
const DATE_TEXTS = [
  '2021-03-14',
  '2021-03-14T02:30:00',
  '2021-11-07 01:30',
  '2020-02-29T23:59:59.5Z',
  '2021-01-03T10:00:00+05:30',
  '2021/1/3',
  '12/31/1999',
  '31.01.2023',
  'March 5, 2021',
  '5 Mar 2021 3:04 pm',
  'Sun, 03 Jan 2021 10:00:00 GMT',
  '20210103',
  '2021-02-30',
  '2021-13-01',
  'March 2021',
  'Sept. 5, 2021',
  '3/5/21',
  '2021-03-05T10Z',
  'Mar 5 2021 10:00 PDT',
  'soon',
]

/** `variables` are the names that the call's `let` has. */
export function expressionsFrom(values, variables) {
  const { between, chance, maybe, merged, oneOf, pick, several } = values
  const known = [...variables]
  const call =
    (names, ...makers) =>
    () => ({ [pick(names.split(' '))]: makers.map((make) => make()) })
  const spread = (names, least, make) => () => ({ [pick(names.split(' '))]: several(least, 3, make) })
  const named = (names, make) => () => ({ [pick(names.split(' '))]: make() })
  const within = (names, make) => {
    known.push(...names)
    const made = make()
    known.length -= names.length
    return made
  }
  const variable = () => `$$${pick(known)}${chance(0.15) ? `.${pick(NAMES)}` : ''}`
  const reference = () => (known.length > 0 && chance(0.5) ? variable() : `$${values.name()}`)

  let depth = 0
  const typed = (leaves, makersOf) => () => {
    if (chance(0.03)) return oneOf(reference, values.scalar)
    if (depth >= 3 || (depth > 0 && chance(0.6))) return oneOf(...leaves)
    depth++
    const made = oneOf(...makersOf())
    depth--
    return made
  }
  const small = () =>
    oneOf(
      () => '$i',
      () => between(0, 4),
      () => between(-2, 3),
    )
  const count = () => between(1, 3)
  const zone = () => maybe('timezone', () => pick(ZONES), 0.6)
  const unit = () => ({ unit: pick(UNITS), ...zone() })
  const weekStart = () => maybe('startOfWeek', () => pick(['monday', 'Sat', 'sun']))
  const search = () => ({
    input: text(),
    ...(chance(0.2) ? { regex: regExp(values) } : { regex: patternText(values), options: patternOptions(values) }),
  })
  const comparison = () => call('$eq $ne $gt $gte $lt $lte', reference, () => oneOf(reference, values.scalar))()

  const number = typed([() => '$n', () => '$i', values.number], () => [
    spread('$add $multiply', 0, number),
    call('$subtract $divide $mod $pow $log $atan2', number, number),
    call(FUNCTIONS, number),
    call('$round $trunc', number, small),
    spread('$bitAnd $bitOr $bitXor', 1, small),
    call('$bitNot', small),
    call('$size', array),
    call('$sum $avg $min $max $stdDevPop $stdDevSamp', array),
    spread('$sum $avg $min $max', 0, any),
    named('$median', () => ({ input: array(), method: 'approximate' })),
    call('$cmp', any, any),
    call('$strLenCP $strLenBytes', text),
    call('$strcasecmp $indexOfCP $indexOfBytes', text, text),
    call('$indexOfCP $indexOfBytes', text, text, small, small),
    oneOf(
      () => call('$indexOfArray', array, any),
      () => call('$indexOfArray', array, any, small, small),
    ),
    call('$toInt $toLong $toDouble', () => oneOf(number, text, flag, date)),
    call('$subtract', date, date),
    named(DATE_PARTS, date),
    named(DATE_PARTS, () => ({ date: date(), ...zone() })),
    named('$dateDiff', () => ({ startDate: date(), endDate: date(), ...unit(), ...weekStart() })),
  ])

  const text = typed([() => '$s', values.text], () => [
    spread('$concat', 0, text),
    call('$toLower $toUpper', text),
    call('$substrCP $substrBytes $substr', text, small, small),
    named('$trim $ltrim $rtrim', () => ({ input: text(), ...maybe('chars', text) })),
    named('$replaceOne $replaceAll', () => ({ input: text(), find: text(), replacement: text() })),
    call('$toString', () => oneOf(number, flag, date)),
    call('$type', any),
    named('$dateToString', () => ({
      date: date(),
      ...maybe('format', () => pick(FORMATS), 0.8),
      ...zone(),
      ...maybe('onNull', text),
    })),
  ])

  const date = typed([() => '$d', values.date], () => [
    named('$dateAdd $dateSubtract', () => ({
      startDate: date(),
      amount: oneOf(small, () => between(-30, 30)),
      ...unit(),
    })),
    named('$dateTrunc', () => ({ date: date(), ...unit(), ...maybe('binSize', () => between(1, 7)), ...weekStart() })),
    call('$add $subtract', date, number),
    call('$toDate', () => oneOf(number, () => pick(DATE_TEXTS))),
    named('$dateFromParts', () => {
      const [year, ...rest] = pick([
        ['year', 'month', 'day'],
        ['isoWeekYear', 'isoWeek', 'isoDayOfWeek'],
      ])
      const parts = [...rest, 'hour', 'minute', 'second', 'millisecond'].map((part) =>
        maybe(part, () => oneOf(small, () => between(-40, 70))),
      )
      return Object.assign({ [year]: pick([1970, 2020, 2021]) }, ...parts, zone())
    }),
    named('$dateFromString', () => ({
      dateString: pick([...DATE_TEXTS, null]),
      ...zone(),
      ...maybe('onError', any),
      ...maybe('onNull', any),
    })),
    named('$dateFromString', () => {
      const format = pick(FORMATS)
      return { dateString: { $dateToString: { date: date(), format, ...zone() } }, format, ...zone() }
    }),
  ])

  const flag = typed([() => chance(0.5), comparison], () => [
    call('$eq $ne $gt $gte $lt $lte', any, any),
    spread('$and $or', 0, () => oneOf(flag, any)),
    call('$not $isArray $isNumber $toBool', any),
    call('$in', any, array),
    call('$setEquals $setIsSubset', array, array),
    call('$allElementsTrue $anyElementTrue', array),
    named('$regexMatch', search),
  ])

  // A set has no order in MongoDB.
  const inOrder = (make) => () => ({ $sortArray: { input: make(), sortBy: 1 } })
  const array = typed(
    [
      () => '$l',
      () => '$l',
      () => several(0, 3, () => oneOf(reference, values.scalar)),
      () => ({ $literal: several(0, 4, () => values.value()) }),
    ],
    () => [
      spread('$concatArrays', 0, array),
      call('$reverseArray', array),
      call('$slice', array, small),
      call('$slice', array, small, small),
      oneOf(
        () => call('$range', small, small),
        () => call('$range', small, small, small),
      ),
      call('$split', text, text),
      call('$objectToArray', object),
      named('$map', () => ({ input: array(), as: 'item', in: within(['item'], any) })),
      named('$filter', () => ({ input: array(), cond: within(['this'], flag), ...maybe('limit', small) })),
      named('$firstN $lastN $minN $maxN', () => ({ input: array(), n: count() })),
      named('$sortArray', () => ({
        input: array(),
        sortBy: oneOf(
          () => pick([1, -1]),
          () => ({ [values.name()]: pick([1, -1]) }),
        ),
      })),
      named('$zip', () => ({
        inputs: [array(), array()],
        ...(chance(0.5) && { useLongestLength: true, ...maybe('defaults', () => [any(), any()]) }),
      })),
      named('$percentile', () => ({ input: array(), p: [pick([0, 0.25, 0.9, 1])], method: 'approximate' })),
      named('$regexFindAll', search),
      inOrder(spread('$setUnion $setIntersection', 0, array)),
      inOrder(call('$setDifference', array, array)),
    ],
  )

  const object = typed([() => '$o', () => '$$ROOT', () => merged(1, 2, () => ({ [pick(NAMES)]: reference() }))], () => [
    () => merged(1, 3, () => ({ [pick(NAMES)]: any() })),
    spread('$mergeObjects', 0, object),
    call('$arrayToObject', () =>
      oneOf(call('$objectToArray', object), () => several(0, 3, () => [pick(NAMES), any()])),
    ),
    named('$setField', () => ({ field: pick(NAMES), input: object(), value: any() })),
    named('$unsetField', () => ({ field: pick(NAMES), input: object() })),
    named('$dateToParts', () => ({ date: date(), ...zone(), ...maybe('iso8601', () => chance(0.7)) })),
    named('$regexFind', search),
  ])

  const untyped = typed([reference, reference, reference, values.scalar, () => '$$REMOVE'], () => [
    call('$cond', flag, any, any),
    spread('$ifNull', 2, any),
    named('$switch', () => ({
      branches: several(1, 2, () =>
        Object.fromEntries([
          ['case', flag()],
          ['then', any()],
        ]),
      ),
      ...maybe('default', any, 0.9),
    })),
    call('$arrayElemAt', array, small),
    call('$first $last', array),
    named('$getField', () => ({ field: pick(NAMES), input: oneOf(object, reference) })),
    // In an inner pipeline MongoDB's optimizer cannot be turned off, and drops a variable that is not used.
    named('$let', () => ({
      vars: { held: any() },
      in: within(
        ['held'],
        call('$cond', () => ({ $isArray: '$$held' }), any, any),
      ),
    })),
    named('$reduce', () => ({ input: array(), initialValue: any(), in: within(['this', 'value'], any) })),
    named('$convert', () => ({
      input: any(),
      to: pick(['int', 'long', 'double', 'string', 'bool', 'date']),
      ...maybe('onError', any, 0.7),
      ...maybe('onNull', any),
    })),
  ])
  const any = () => oneOf(number, number, text, date, flag, array, array, object, untyped, untyped)

  return { any, number, date, flag, array, object, reference, comparison, within }
}
