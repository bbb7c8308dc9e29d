// Dates as text, with MongoDB's format specifiers.
import { describe } from '../../../base/errors.js'
import { asZone, DAY, dayAt, fromWallTime, isoDayAt, type Parts, partsOf, UTC, type Zone } from './calendar.js'
import { refuse } from './operands.js'

const MONTHS = 'January February March April May June July August September October November December'.split(' ')

const NUMBERS = new Map<string, readonly [part: keyof Parts, digits: number, least: number, most: number]>([
  ['Y', ['year', 4, 0, 9999]],
  ['m', ['month', 2, 1, 12]],
  ['d', ['day', 2, 1, 31]],
  ['H', ['hour', 2, 0, 23]],
  ['M', ['minute', 2, 0, 59]],
  ['S', ['second', 2, 0, 59]],
  ['L', ['millisecond', 3, 0, 999]],
  ['j', ['dayOfYear', 3, 0, 366]],
  ['w', ['dayOfWeek', 1, 1, 7]],
  ['U', ['week', 2, 0, 53]],
  ['G', ['isoWeekYear', 4, 0, 9999]],
  ['V', ['isoWeek', 2, 1, 53]],
  ['u', ['isoDayOfWeek', 1, 1, 7]],
])

const padded = (value: number, digits: number): string => String(value).padStart(digits, '0')

export function checkFormat(format: string, isForReading = false): string {
  for (const [specifier, letter] of format.matchAll(/%(.?)/gs))
    if ((!NUMBERS.has(letter) && !/[%bBzZ]/.test(letter)) || (isForReading && /[wU]/.test(letter)))
      refuse('a format with known specifiers', specifier)
  return format
}

export function formatDate(date: Date, format: string, zone: Zone): string {
  const parts = partsOf(date, zone)
  const minutes = Math.trunc(parts.offset / 60_000)
  return format.replace(/%(.)/gs, (_, letter: string) => {
    const [part, digits = 0] = NUMBERS.get(letter) ?? []
    if (part && digits === 4 && (parts[part] < 0 || parts[part] > 9999)) refuse('a year from 0 to 9999', parts[part])
    if (part) return padded(parts[part], digits)
    if (letter === 'b' || letter === 'B') return MONTHS[parts.month - 1].slice(0, letter === 'b' ? 3 : undefined)
    if (letter !== 'z') return letter === 'Z' ? String(minutes) : '%'
    const size = Math.abs(minutes)
    return `${minutes < 0 ? '-' : '+'}${padded(Math.floor(size / 60) * 100 + (size % 60), 4)}`
  })
}

type Found = Partial<Parts>

const monthOf = (name: string): number =>
  MONTHS.findIndex((month) => name.length >= 3 && month.toLowerCase().startsWith(name.toLowerCase())) + 1

const ZONE = String.raw`(?:GMT|UTC)?[+-]\d\d?(?::?\d\d)?|GMT|UTC?|[ECMP][SD]T|[A-IK-Z]`

/** A single letter is a military zone, and three are one of North America. */
function offsetOf(text: string): number {
  const rest = text.toUpperCase().replace(/^(?:GMT|UTC?|Z)/, '')
  if (/^[ECMP][SD]T$/.test(rest)) return (Number(rest[1] === 'D') - 5 - 'ECMP'.indexOf(rest[0])) * 3_600_000
  if (rest.length > 1) return asZone(rest.replace(/^([+-])(\d(?::?\d\d)?)$/, '$10$2'))(0)
  return rest === '' ? 0 : ('ABCDEFGHIKLM'.indexOf(rest) + 1 || -'NOPQRSTUVWXY'.indexOf(rest) - 1) * 3_600_000
}

const millisecondsOf = (fraction: string): number => Number(fraction.padEnd(3, '0').slice(0, 3))

function readByFormat(text: string, format: string): Found | undefined {
  const found: Found = {}
  let at = 0
  const take = (source: string): string | undefined => {
    const taken = new RegExp(`^(?:${source})`, 'i').exec(text.slice(at, at + 16))?.[0]
    at += taken?.length ?? 0
    return taken
  }
  for (const [token, letter] of format.matchAll(/%(.)|./gs)) {
    const [part, digits] = NUMBERS.get(letter) ?? []
    if (letter === undefined || letter === '%') {
      if (text[at++] !== token[0]) return undefined
      continue
    }
    const taken = take(part ? `\\d{1,${digits}}` : letter === 'z' ? ZONE : letter === 'Z' ? '[+-]\\d+' : '[a-z]+')
    if (taken === undefined) return undefined
    if (part) found[part] = letter === 'L' ? millisecondsOf(taken) : Number(taken)
    else if (letter === 'z' || letter === 'Z') found.offset = letter === 'z' ? offsetOf(taken) : Number(taken) * 60_000
    else found.month = monthOf(taken)
  }
  // A zone's letter at the end need not be in the format.
  if (at === text.length - 1 && /[A-IK-Z]/.test(text[at]) && found.offset === undefined)
    found.offset = offsetOf(text[at++])
  return at === text.length ? found : undefined
}

const TIME = String.raw`(?:(?:T|,? (?=\d\d?(?::| ?[ap]m)))(\d\d?)(?::(\d\d)(?::(\d\d)(?:\.(\d+))?)?)?(?: ?([ap])m)?)? ?(${ZONE})?(?: \([a-z ]+\))?`
const WEEKDAY = '(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?'

/** Each gives the three parts of a day, in the order of its letters. */
const FORMS = [
  [String.raw`(\d{4})(?:[-/.](\d\d?)(?:[-/.](\d\d?))?|$)`, 'ymd'],
  [String.raw`(\d{4})(\d\d)(\d\d)`, 'ymd'],
  [String.raw`(\d\d?)/(\d\d?)/(\d{4}|\d\d)`, 'mdy'],
  [String.raw`(\d\d?)[-.](\d\d?)[-.](\d{4})`, 'dmy'],
  [String.raw`${WEEKDAY}([a-z]+)\.?(?: (\d\d?))?,? (\d{4})`, 'mdy'],
  [String.raw`${WEEKDAY}(\d\d?)[ -]([a-z]+)[.,]?[ -](\d{4})`, 'dmy'],
].map(([day, order]) => [new RegExp(`^${day}${TIME}$`, 'i'), order] as const)

function readFreely(text: string): Found | undefined {
  for (const [form, order] of FORMS) {
    const match = form.exec(text.trim().replace('\u202f', ' '))
    if (!match) continue
    const [year, month = '1', day = '1'] = [...'ymd'].map((letter) => match[order.indexOf(letter) + 1])
    const [hour = '0', minute = '0', second = '0', fraction = '', half, zone] = match.slice(4)
    return {
      year: Number(year) + (year.length > 2 ? 0 : Number(year) < 70 ? 2000 : 1900),
      month: Number(month) || monthOf(month),
      day: Number(day),
      hour: half ? (Number(hour) % 12) + (half.toLowerCase() === 'p' ? 12 : 0) : Number(hour),
      minute: Number(minute),
      second: Number(second),
      millisecond: millisecondsOf(fraction),
      offset: zone === undefined ? undefined : offsetOf(zone),
    }
  }
  return undefined
}

/** NaN if the parts name no day. */
function dayOf({ year = Number.NaN, month = Number.NaN, day = Number.NaN, ...found }: Found): number {
  if (found.isoWeekYear !== undefined) return isoDayAt(found.isoWeekYear, found.isoWeek ?? 1, found.isoDayOfWeek ?? 1)
  if (found.dayOfYear !== undefined) return dayAt(year, 1, 1) + found.dayOfYear * DAY
  return dayAt(year, month, day) < dayAt(year, month + 1, 1) ? dayAt(year, month, day) : Number.NaN
}

export function parseDate(text: string, format?: string, zone?: Zone): Date {
  const found = format === undefined ? readFreely(text) : readByFormat(text, format)
  const fits = [...NUMBERS.values()].every(([part, , least, most]) => {
    const value = found?.[part] ?? least
    return value >= least && value <= most
  })
  if (!found || !fits || Number.isNaN(dayOf(found)))
    throw new Error(`cannot read ${describe(text)} as a date${format === undefined ? '' : ` like ${describe(format)}`}`)
  const { hour = 0, minute = 0, second = 0, millisecond = 0, offset } = found
  if (zone && zone !== UTC && offset !== undefined)
    throw new Error(`takes no timezone for ${describe(text)}, which has its own`)
  const wall = dayOf(found) + ((hour * 60 + minute) * 60 + second) * 1000 + millisecond
  return fromWallTime(wall - (offset ?? 0), zone ?? UTC)
}
