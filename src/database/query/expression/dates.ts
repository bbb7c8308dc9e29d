// Operators on dates. In the place of a date, each also takes what `$toDate` can read.
import { isPlainObject } from '../../../codec/value-encoder.js'
import type { Document } from '../../merge/compare.js'
import {
  addTo,
  asUnit,
  asWeekday,
  asZone,
  dayAt,
  fromWallTime,
  isoDayAt,
  lengthOf,
  ordinalOf,
  type Parts,
  partsOf,
  startOf,
  UTC,
  type Zone,
} from './calendar.js'
import { toDate } from './conversion.js'
import { checkFormat, formatDate, parseDate } from './date-text.js'
import { asCount, asFlag, asNumber, asText, asWhole, isNil, named } from './operands.js'
import type { Operator, Operators } from './scope.js'

/** What asking `Intl` for a zone's offset costs, against a simple operator. */
const ZONE_STEPS = 100

/** It gives null if a value is null or absent, unless that value is among `spared`. */
function zoned(names: string, apply: (values: Document, zone: Zone) => unknown, spared: string[] = []): Operator {
  return named(`${names} timezone?`, (values, { budget }) => {
    if (Object.keys(values).some((name) => isNil(values[name]) && !spared.includes(name))) return null
    budget.spend('timezone' in values ? ZONE_STEPS : 10)
    return apply(values, 'timezone' in values ? asZone(values.timezone) : UTC)
  })
}

function extracting(part: keyof Parts): Operator {
  const operator = zoned('date', ({ date }, zone) => partsOf(toDate(date), zone)[part])
  return (operand, scope, name) => {
    if (isPlainObject(operand) && !Object.keys(operand)[0]?.startsWith('$')) return operator(operand, scope, name)
    if (Array.isArray(operand) && operand.length !== 1) throw new Error('takes one date')
    return operator({ date: Array.isArray(operand) ? operand[0] : operand }, scope, name)
  }
}

const adding = (sign: number): Operator =>
  zoned('startDate unit amount', (values, zone) => {
    const [{ startDate, amount }, unit] = [values, asUnit(values.unit)]
    return addTo(toDate(startDate), unit, sign * (lengthOf(unit) ? asNumber(amount) : asWhole(amount)), zone)
  })

/** Null if the unit is a week, and the day that it starts on is null or absent. */
function weekStartOf(values: Document): number | null {
  if (values.unit !== 'week' || !('startOfWeek' in values)) return 0
  return isNil(values.startOfWeek) ? null : asWeekday(values.startOfWeek)
}

const TIME = ['hour', 'minute', 'second', 'millisecond'] as const
const CIVIL = ['year', 'month', 'day'] as const
const ISO = ['isoWeekYear', 'isoWeek', 'isoDayOfWeek'] as const
const PARTS = ['year', 'month', 'dayOfYear', 'dayOfWeek', 'week', ...ISO, ...TIME] as const

export const DATES: Operators = {
  ...Object.fromEntries(PARTS.map((part) => [`$${part}`, extracting(part)])),
  $dayOfMonth: extracting('day'),
  $dateAdd: adding(1),
  $dateSubtract: adding(-1),
  $dateDiff: zoned(
    'startDate endDate unit startOfWeek?',
    (values, zone) => {
      const [unit, weekStart] = [asUnit(values.unit), weekStartOf(values)]
      if (weekStart === null) return null
      const [start, end] = [values.startDate, values.endDate].map((date) =>
        ordinalOf(toDate(date), unit, zone, weekStart),
      )
      return end - start
    },
    ['startOfWeek'],
  ),
  $dateTrunc: zoned(
    'date unit binSize? startOfWeek?',
    (values, zone) => {
      const [unit, size, weekStart] = [asUnit(values.unit), asCount(values.binSize ?? 1), weekStartOf(values)]
      if (weekStart === null) return null
      const ordinal = ordinalOf(toDate(values.date), unit, zone, weekStart)
      return startOf(Math.floor(ordinal / size) * size, unit, zone, weekStart)
    },
    ['startOfWeek'],
  ),
  $dateToParts: zoned('date iso8601?', ({ date, iso8601 = false }, zone) => {
    const parts = partsOf(toDate(date), zone)
    return Object.fromEntries([...(asFlag(iso8601) ? ISO : CIVIL), ...TIME].map((part) => [part, parts[part]]))
  }),
  $dateFromParts: zoned([...CIVIL, ...ISO, ...TIME].map((part) => `${part}?`).join(' '), (values, zone) => {
    const isIso = 'isoWeekYear' in values
    if ((isIso ? CIVIL : ISO).some((part) => part in values)) throw new Error('cannot mix ISO weeks with months')
    const [year, ...rest] = (isIso ? ISO : CIVIL).map((part) => values[part])
    const [middle, day] = rest.map((value) => asWhole(value ?? 1, -32_768, 32_767))
    const [hour, minute] = [values.hour, values.minute].map((value) => asWhole(value ?? 0, -32_768, 32_767))
    const [second, millisecond] = [values.second, values.millisecond].map((value) => asWhole(value ?? 0))
    const midnight = (isIso ? isoDayAt : dayAt)(asWhole(year, 1, 9999), middle, day)
    return fromWallTime(midnight + ((hour * 60 + minute) * 60 + second) * 1000 + millisecond, zone)
  }),
  $dateToString: named('date format? timezone? onNull?', (values) => {
    const { date, format, timezone } = values
    const checked = isNil(format) ? undefined : checkFormat(asText(format))
    const zone = isNil(timezone) ? UTC : asZone(timezone)
    if (isNil(date)) return 'onNull' in values ? values.onNull : null
    if (['format', 'timezone'].some((name) => name in values && isNil(values[name]))) return null
    return formatDate(toDate(date), checked ?? `%Y-%m-%dT%H:%M:%S.%L${zone === UTC ? 'Z' : ''}`, zone)
  }),
  $dateFromString: named('dateString format? timezone? onNull? onError?', (values) => {
    const { dateString, format, timezone } = values
    const checked = isNil(format) ? undefined : checkFormat(asText(format), true)
    const zone = isNil(timezone) ? undefined : asZone(timezone)
    if (isNil(dateString)) return 'onNull' in values ? values.onNull : null
    try {
      const text = asText(dateString)
      if (['format', 'timezone'].some((name) => name in values && isNil(values[name]))) return null
      return parseDate(text, checked, zone)
    } catch (error) {
      if ('onError' in values) return values.onError
      throw error
    }
  }),
}
