// A date may leave open the order of its parts, its century and its time zone. The rest of its column, or a flag,
// has to settle each of them.
import { describe, malformed, mistake } from '../../../base/errors.js'
import { fromDate } from '../../../database/transfer/extended-json.js'
import { DATE_ORDERS, type DateOrder, type ReadingFlags } from '../records.js'
import { type CalendarDay, midnightOf, offsetOf, parseDate, type WrittenDate } from './date-text.js'

const DAY_MS = 86_400_000
const ORDER_NAMES: Record<DateOrder, string> = { dmy: 'day first', mdy: 'month first', ymd: 'year first' }

/** Spreadsheets start the last century at 30 and POSIX at 69, so a year between the two may be in either. */
const isOfOpenCentury = ({ year }: CalendarDay): boolean => year.length === 2 && year >= '30' && year < '69'

/** The offsets from UTC that a zone can have when its clocks show a time: none or two where they are put on or back. */
type Zone = (clockMs: number) => number[]

function zoneOf(timeZone: string): Zone {
  const fixed = offsetOf(timeZone)
  if (fixed !== undefined) return () => [fixed]
  let format: Intl.DateTimeFormat
  try {
    format = new Intl.DateTimeFormat('en', { timeZone, timeZoneName: 'longOffset' })
  } catch {
    throw mistake(`There is no --time-zone ${describe(timeZone)}. Some are UTC, +01:00 and Europe/Berlin`)
  }
  const offsetAt = (ms: number): number => offsetOf(format.format(ms).replace(/^.* /, '').replace('−', '-')) as number
  const byDay = new Map<number, number[]>()
  return (clockMs) => {
    const day = Math.floor(clockMs / DAY_MS)
    const around = byDay.get(day) ?? [...new Set([offsetAt((day - 1) * DAY_MS), offsetAt((day + 2) * DAY_MS)])]
    byDay.set(day, around)
    return around.length === 1 ? around : around.filter((offset) => offsetAt(clockMs - offset) === offset)
  }
}

interface Sighting {
  cell: string
  line: number
  date: WrittenDate
}

const where = ({ cell, line }: Sighting): string => `${describe(cell)} on line ${line}`
const isSameDay = (one: CalendarDay, other: CalendarDay): boolean =>
  one.year === other.year && one.month === other.month && one.day === other.day

/** What one column shows if it is read in one order. Each is the first such cell. */
interface Evidence {
  /** It is no date in this order. */
  misfit?: Sighting
  shortYear?: Sighting
  openCentury?: Sighting
  /** Its time comes twice in the zone. */
  repeatedTime?: Sighting
}

/** Is shown all cells of a column, is settled, and then reads each. */
export class DateColumn {
  readonly #name: string
  readonly #firstYear: number | undefined
  readonly #zone: Zone | undefined
  readonly #given: DateOrder | undefined
  readonly #evidence: Record<DateOrder, Evidence> = { dmy: {}, mdy: {}, ymd: {} }
  /** For two orders, as in "dmy,mdy", the first cell that they read differently. */
  readonly #differences = new Map<string, Sighting>()
  #firstNumeric: Sighting | undefined
  #withoutZone: Sighting | undefined
  #order: DateOrder = 'dmy'

  constructor(name: string, { dateOrder, firstYear, timeZone }: ReadingFlags) {
    const orders = new Map(dateOrder)
    this.#name = name
    this.#given = orders.get(name) ?? orders.get('*')
    this.#firstYear = firstYear
    this.#zone = timeZone === undefined ? undefined : zoneOf(timeZone)
  }

  /** A cell that is no date at all is left to `dateOf`. */
  see(cell: string, line: number): void {
    const date = parseDate(cell)
    if (!date) return
    const sighting = { cell, line, date }
    const { days } = date
    if (date.timeMs !== undefined && date.offsetMs === undefined) this.#withoutZone ??= sighting
    if (!days.fixed) this.#firstNumeric ??= sighting
    for (const order of DATE_ORDERS) {
      const [day, evidence] = [this.#dayIn(date, order), this.#evidence[order]]
      if (!day) {
        evidence.misfit ??= sighting
        continue
      }
      if (day.year.length === 2) evidence.shortYear ??= sighting
      if (isOfOpenCentury(day)) evidence.openCentury ??= sighting
      if (!evidence.misfit && this.#timesOf(date, day).length > 1) evidence.repeatedTime ??= sighting
      for (const other of DATE_ORDERS) {
        const otherDay = order < other && this.#dayIn(date, other)
        if (otherDay && !isSameDay(day, otherDay) && !this.#differences.has(`${order},${other}`))
          this.#differences.set(`${order},${other}`, sighting)
      }
    }
  }

  /** `all` are the file's columns of dates. One whose order is plain settles that of the others. */
  settle(all: readonly DateColumn[]): { remarks: string[] } | { doubt: string } {
    const column = `Column ${describe(this.#name)}`
    const own = this.#orders()
    if (own.length === 0) return { doubt: `${column} ${this.#misfits()}` }
    const shown = new Set(all.map((other) => other.#orders()).flatMap((orders) => (orders.length === 1 ? orders : [])))
    const orders = shown.size === 1 && own.includes([...shown][0]) ? [...shown] : own
    const open = [...this.#differences].find(([pair]) =>
      pair.split(',').every((one) => orders.includes(one as DateOrder)),
    )
    if (open) {
      const choices = orders.map((order) => `--date-order ${order} for ${this.#spelled(open[1], order)}`)
      return { doubt: `${column} has ${where(open[1])}, and no cell shows the order. Give ${choices.join(', or ')}` }
    }
    const [order] = orders
    this.#order = order
    const { shortYear, openCentury, repeatedTime } = this.#evidence[order]
    if (openCentury && this.#firstYear === undefined) {
      const cure = 'Give the earliest year that two digits can mean, as in --first-year 1930 or --first-year 1970'
      return { doubt: `${column} has ${where(openCentury)}, whose century is open. ${cure}` }
    }
    if (this.#withoutZone && !this.#zone) {
      const cure = 'Give it, as in --time-zone UTC or --time-zone Europe/Berlin'
      return { doubt: `${column} has ${where(this.#withoutZone)}, a time without its zone. ${cure}` }
    }
    const example = (sighting: Sighting): string => `${where(sighting)} is ${this.#spelled(sighting, order)}`
    const remarks = [
      this.#firstNumeric && `${column} has the ${ORDER_NAMES[order]}: ${example(this.#firstNumeric)}.`,
      shortYear &&
        this.#firstYear === undefined &&
        `${column} has years of two digits: ${example(shortYear)}. --first-year changes the century.`,
      repeatedTime && `${column} has ${where(repeatedTime)}, which came twice as clocks went back. The first is taken.`,
    ]
    return { remarks: remarks.filter((remark) => typeof remark === 'string') }
  }

  /** Gives nothing for a cell that is no date. One without a time is midnight in UTC. */
  dateOf(cell: string): Date | undefined {
    const date = parseDate(cell)
    if (!date && /^\d{5}(?:[.,]\d+)?$/.test(cell))
      throw malformed("It may be a spreadsheet's number for a day. Format the column as dates there, and save it again")
    // ISO 8601 has a few more forms, such as years of five digits.
    if (!date) return /^\d{4}-\d\d-(?:29|30|31)/.test(cell) ? undefined : fromDate(cell)
    const day = this.#dayIn(date, this.#order)
    const midnight = day && midnightOf(this.#yearOf(day), day.month, day.day)
    if (!day || midnight === undefined) return undefined
    const [time] = this.#timesOf(date, day)
    if (time === undefined) throw malformed('The clocks of the --time-zone skipped that time')
    return fromDate(time)
  }

  #dayIn({ days }: WrittenDate, order: DateOrder): CalendarDay | undefined {
    return order === this.#given ? (days[order] ?? days.fixed) : (days.fixed ?? days[order])
  }

  #yearOf({ year }: CalendarDay): number {
    const first = this.#firstYear ?? 1969
    return year.length === 2 ? first + ((Number(year) - (first % 100) + 100) % 100) : Number(year)
  }

  /** The moments that a date can mean, the earlier first. */
  #timesOf({ timeMs, offsetMs }: WrittenDate, day: CalendarDay): number[] {
    const midnight = midnightOf(this.#yearOf(day), day.month, day.day)
    if (midnight === undefined) return []
    if (timeMs === undefined) return [midnight]
    const offsets = offsetMs === undefined ? (this.#zone?.(midnight + timeMs) ?? []) : [offsetMs]
    return offsets.map((offset) => midnight + timeMs - offset)
  }

  /** The orders in which every cell is a date. */
  #orders(): DateOrder[] {
    if (!this.#firstNumeric && !this.#given) return [...DATE_ORDERS]
    const fitting = (this.#given ? [this.#given] : DATE_ORDERS).filter((order) => !this.#evidence[order].misfit)
    // Any day-first date of this century's start is also a year-first one: 31/01/24 could be in 2031. A first
    // number of 30 or 31, with none above it in the column, is taken to be a day.
    return fitting.filter((order) => order !== 'ymd' || fitting.length === 1 || !this.#evidence.ymd.openCentury)
  }

  #misfits(): string {
    const cure = `--column ${describe(`${this.#name}=text`)} keeps it as it is`
    const misfit = (order: DateOrder): string =>
      `${where(this.#evidence[order].misfit as Sighting)}, which cannot have the ${ORDER_NAMES[order]}`
    if (this.#given) return `has ${misfit(this.#given)}. Is another --date-order right?`
    return `mixes orders: it has ${misfit('dmy')}, and ${misfit('mdy')}. ${cure}`
  }

  #spelled({ date }: Sighting, order: DateOrder): string {
    const day = this.#dayIn(date, order) as CalendarDay
    const month = new Date(Date.UTC(2000, day.month - 1)).toLocaleString('en', { month: 'long', timeZone: 'UTC' })
    return `${day.day} ${month} ${this.#yearOf(day)}`
  }
}
