// The calendar in a time zone. A "wall time" is a count of milliseconds whose UTC fields are what a clock there shows.
import { asOneOf, asText, refuse } from './operands.js'

export const DAY = 86_400_000
const LENGTHS = { millisecond: 1, second: 1000, minute: 60_000, hour: 3_600_000, day: DAY, week: 7 * DAY }
const MONTHS = { month: 1, quarter: 3, year: 12 }
const WEEKDAYS = ['sunday', 'monday', 'tuesday', 'wednesday', 'thursday', 'friday', 'saturday']

export type Unit = keyof typeof LENGTHS | keyof typeof MONTHS
const UNITS = [...Object.keys(LENGTHS), ...Object.keys(MONTHS)] as Unit[]

/** How far its clocks are ahead of UTC at a time. */
export type Zone = (time: number) => number

export const UTC: Zone = () => 0

export const asUnit = (value: unknown): Unit => asOneOf(value, UNITS)
const monthsIn = (unit: Unit): number | undefined => MONTHS[unit as keyof typeof MONTHS]
export const lengthOf = (unit: Unit): number => LENGTHS[unit as keyof typeof LENGTHS]
export const modulo = (value: number, divisor: number): number => ((value % divisor) + divisor) % divisor

export function asWeekday(value: unknown): number {
  const name = asText(value).toLowerCase()
  const day = WEEKDAYS.findIndex((whole) => whole === name || whole.slice(0, 3) === name)
  return day < 0 ? refuse('a day of the week', value) : day
}

export function dateAt(time: number): Date {
  const date = new Date(time)
  if (Number.isNaN(date.getTime())) throw new Error('gives a date that is out of range')
  return date
}

/** `month` counts from 1. Unlike `Date.UTC`, it takes the years 0 to 99 as they are. */
export const dayAt = (year: number, month: number, day: number): number =>
  new Date(0).setUTCFullYear(year, month - 1, day)

export function isoDayAt(year: number, week: number, weekday: number): number {
  const fourth = dayAt(year, 1, 4)
  return fourth + ((week - 1) * 7 + weekday - (new Date(fourth).getUTCDay() || 7)) * DAY
}

function namedZone(timeZone: string): Zone {
  const [numeric, hourCycle] = ['numeric', 'h23'] as const
  const fields = { weekday: 'long', hour: numeric, minute: numeric, second: numeric } as const
  const format = new Intl.DateTimeFormat('en-US', { timeZone, hourCycle, ...fields })
  return (time) => {
    const date = dateAt(time)
    const text = format.format(date).toLowerCase()
    const [hour, minute, second] = (text.match(/\d+/g) as string[]).map(Number)
    const days = modulo(WEEKDAYS.findIndex((name) => text.includes(name)) - date.getUTCDay() + 1, 7) - 1
    return days * DAY + (((hour % 24) * 60 + minute) * 60 + second - Math.floor(modulo(time, DAY) / 1000)) * 1000
  }
}

const zones = new Map<string, Zone>([['UTC', UTC]])
const KEPT_ZONES = 1024

export function asZone(value: unknown): Zone {
  const name = asText(value)
  const [, sign, hours, minutes = 0] = /^([+-])(\d\d)(?::?(\d\d))?$/.exec(name) ?? []
  if (sign) return () => Number(`${sign}60000`) * (Number(hours) * 60 + Number(minutes)) + 0
  try {
    const zone = zones.get(name) ?? namedZone(name)
    if (zones.size < KEPT_ZONES) zones.set(name, zone)
    return zone
  } catch {
    return refuse('a time zone such as "Europe/Paris" or "+02:00"', name)
  }
}

export const wallTimeOf = (date: Date, zone: Zone): number => date.getTime() + zone(date.getTime())

/**
 * A time that the clocks skip is read by the clock before. One that they show twice is taken as the second, unless the
 * first has the `preferred` offset.
 */
export function fromWallTime(wall: number, zone: Zone, preferred?: number): Date {
  const [before, after] = [zone(wall - DAY), zone(wall + DAY)]
  const fits = (offset: number): boolean => zone(wall - offset) === offset
  const isAfter = before !== after && fits(after) && !(before === preferred && fits(before))
  return dateAt(wall - (isAfter ? after : before))
}

export type Parts = ReturnType<typeof partsOf>

export function partsOf(date: Date, zone: Zone) {
  const wall = dateAt(wallTimeOf(date, zone))
  const [year, weekday] = [wall.getUTCFullYear(), wall.getUTCDay()]
  const daysSince = (start: number, to: Date): number => Math.floor((to.getTime() - dayAt(start, 1, 1)) / DAY)
  const thursday = new Date(wall.getTime() + (4 - (weekday || 7)) * DAY)
  return {
    year,
    month: wall.getUTCMonth() + 1,
    day: wall.getUTCDate(),
    hour: wall.getUTCHours(),
    minute: wall.getUTCMinutes(),
    second: wall.getUTCSeconds(),
    millisecond: wall.getUTCMilliseconds(),
    dayOfYear: daysSince(year, wall) + 1,
    dayOfWeek: weekday + 1,
    week: Math.floor((daysSince(year, wall) + 7 - weekday) / 7),
    isoWeekYear: thursday.getUTCFullYear(),
    isoWeek: Math.floor(daysSince(thursday.getUTCFullYear(), thursday) / 7) + 1,
    isoDayOfWeek: weekday || 7,
    offset: wall.getTime() - date.getTime(),
  }
}

/** Days and longer units keep the time on the clock. A day that the month lacks becomes its last. */
export function addTo(date: Date, unit: Unit, amount: number, zone: Zone): Date {
  const months = monthsIn(unit)
  if (amount === 0) return date
  if (!months && lengthOf(unit) < DAY) return dateAt(date.getTime() + amount * lengthOf(unit))
  const wall = wallTimeOf(date, zone)
  const offset = wall - date.getTime()
  if (!months) return fromWallTime(wall + amount * lengthOf(unit), zone, offset)
  const { year, month, day } = partsOf(date, zone)
  const target = month + amount * months
  return fromWallTime(Math.min(dayAt(year, target, day), dayAt(year, target + 1, 0)) + modulo(wall, DAY), zone, offset)
}

const EPOCH = dayAt(2000, 1, 1)

/** The first day of the first week of 2000, which began on a Saturday. */
const originOf = (unit: Unit, weekStart: number): number => EPOCH + (unit === 'week' ? ((weekStart + 1) % 7) * DAY : 0)

/** The number of the unit that holds a date, counted from the start of 2000. */
export function ordinalOf(date: Date, unit: Unit, zone: Zone, weekStart: number): number {
  const months = monthsIn(unit)
  if (months) {
    const { year, month } = partsOf(date, zone)
    return Math.floor(((year - 2000) * 12 + month - 1) / months)
  }
  const offset = zone(lengthOf(unit) < DAY ? EPOCH : date.getTime())
  return Math.floor((date.getTime() + offset - originOf(unit, weekStart)) / lengthOf(unit))
}

export function startOf(ordinal: number, unit: Unit, zone: Zone, weekStart: number): Date {
  const months = monthsIn(unit)
  if (months) return fromWallTime(dayAt(2000, 1 + ordinal * months, 1), zone)
  const wall = originOf(unit, weekStart) + ordinal * lengthOf(unit)
  return lengthOf(unit) < DAY ? dateAt(wall - zone(EPOCH)) : fromWallTime(wall, zone)
}
