// Takes apart a date as people and programs write it. What the text leaves open, its column has to settle.
import type { DateOrder } from '../records.js'

/** The year is as it is written, so it may have two digits. */
export interface CalendarDay {
  year: string
  month: number
  day: number
}

export interface WrittenDate {
  /** The days that the text can mean. One that it means in any column is under `fixed`. */
  days: Partial<Record<DateOrder | 'fixed', CalendarDay>>
  /** Since midnight. */
  timeMs?: number
  offsetMs?: number
}

const LONGEST_DATE = 80
const LANGUAGES = 'en en-GB de de-AT fr es pt it nl sv da nb fi pl cs sk hu ro tr el ru uk id'.split(' ')

const folded = (word: string): string =>
  word
    .normalize('NFD')
    .replace(/[\p{M}.]/gu, '')
    .toLowerCase()

interface Names {
  /** From 1. A name that means two months in two languages has 0. */
  months: Map<string, number>
  weekdays: Set<string>
}

let names: Names | undefined

function loadNames(): Names {
  const [months, weekdays] = [new Map<string, number>(), new Set<string>()]
  const addMonth = (name: string, month: number): void =>
    void months.set(name, (months.get(name) ?? month) === month ? month : 0)
  for (const language of LANGUAGES) {
    for (const width of ['long', 'short'] as const) {
      // A month may have one form alone, and another beside its day.
      for (const day of [undefined, 'numeric'] as const) {
        const format = new Intl.DateTimeFormat(language, { month: width, day, weekday: day && width, timeZone: 'UTC' })
        // The first days of a leap year's months fall on all seven weekdays.
        for (let month = 1; month <= 12; month++) {
          for (const { type, value } of format.formatToParts(Date.UTC(2024, month - 1))) {
            if (type === 'month' && /^\D+$/.test(value)) addMonth(folded(value), month)
            if (type === 'weekday') weekdays.add(folded(value).split('-')[0])
          }
        }
      }
    }
  }
  // Excel's German and Dutch abbreviations, and its Spanish one for September.
  for (const [name, month] of Object.entries({ mrz: 3, mrt: 3, sep: 9 })) addMonth(name, month)
  return { months, weekdays }
}

/** Words that stand between the parts of a date, or after a number. */
const FILLER = /^(?:st|nd|rd|th|er|o|º|of|the|de|del|den|feira|at|um|a|г|р|r|года)$/

/** Like `Date.UTC`, which would take the year 24 for 1924 and February 30 for a day in March. */
export function midnightOf(year: number, month: number, day: number): number | undefined {
  const date = new Date(0)
  date.setUTCFullYear(year, month - 1, day)
  return date.getUTCMonth() === month - 1 && date.getUTCDate() === day ? date.getTime() : undefined
}

function dayOf(year: string, month: string | number, day: string): CalendarDay | undefined {
  if (!/^(?:\d\d|\d{4}|[-+]\d{6})$/.test(year) || String(month).length > 2 || day.length > 2) return undefined
  // Until its century is known, 00 may be a leap year.
  const isReal = midnightOf(Number(year), Number(month), Number(day)) !== undefined
  return isReal ? { year, month: Number(month), day: Number(day) } : undefined
}

function numericDays(text: string): WrittenDate['days'] | undefined {
  const yearFirst =
    /^([-+]\d{6})-(\d\d)-(\d\d)$/.exec(text) ??
    /^(\d{4})(\d\d)(\d\d)$/.exec(text) ??
    /^(\d{4}) ?[-/.年년] ?(\d\d?) ?[-/.月월] ?(\d\d?) ?[.日일]?$/.exec(text)
  if (yearFirst) return { fixed: dayOf(yearFirst[1], yearFirst[2], yearFirst[3]) }
  const [, first, , second, third] = /^(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{1,4})\.?$/.exec(text) ?? []
  if (first === undefined) return undefined
  return { dmy: dayOf(third, second, first), mdy: dayOf(third, first, second), ymd: dayOf(first, second, third) }
}

function namedDays(text: string): WrittenDate['days'] | undefined {
  if (/[^\p{L}\p{M}\d ,./'’-]/u.test(text)) return undefined
  names ??= loadNames()
  const { months, weekdays } = names
  const tokens = (text.match(/\d+|[\p{L}\p{M}]+/gu) ?? []).map(folded).filter((token) => !FILLER.test(token))
  if (tokens.length === 4 && weekdays.has(tokens[0])) tokens.shift()
  const at = tokens.findIndex((token) => months.get(token))
  const [first, last] = tokens.filter((token) => /^\d+$/.test(token))
  if (tokens.length !== 3 || at < 0 || last === undefined) return undefined
  const month = months.get(tokens[at]) as number
  if (first.length === 4) return { fixed: dayOf(first, month, last) }
  // Spreadsheets and Oracle write 31-Jan-24 with the day first, so the year is first only where a flag says so.
  return { fixed: dayOf(last, month, first), ymd: at === 1 ? dayOf(first, month, last) : undefined }
}

export function offsetOf(zone: string): number | undefined {
  if (/^(?:Z|UTC?|GMT)$/i.test(zone)) return 0
  const [, sign, hours, minutes = '0', seconds = '0'] =
    /^(?:UTC|GMT)?([-+])([01]?\d|2[0-3])(?::?([0-5]\d))?(?::([0-5]\d))?$/i.exec(zone) ?? []
  return sign ? Number(`${sign}1`) * ((Number(hours) * 60 + Number(minutes)) * 60 + Number(seconds)) * 1000 : undefined
}

const TIME =
  /(?:T|,? )(\d\d?):([0-5]?\d)(?::([0-5]?\d)(?:[.,](\d+))?)? ?(?:([ap])\.? ?m\.?)? ?(Z|UTC?|GMT|(?:UTC|GMT)?[-+][\d:]+)?(?: UTC| \([^()]+\))?( \d{4})?$/i

/** Gives nothing for text that is no date. */
export function parseDate(cell: string): WrittenDate | undefined {
  if (cell.length > LONGEST_DATE) return undefined
  const text = cell.replace(/\s+/g, ' ').trim()
  const time = TIME.exec(text)
  // C's asctime has the year after the time.
  const date = time ? text.slice(0, time.index) + (time[7] ?? '') : text
  const days = numericDays(date) ?? namedDays(date)
  if (!days || !Object.values(days).some(Boolean)) return undefined
  if (!time) return { days }
  const [, hours, minutes, seconds = '0', fraction = '', half, zone] = time
  const hour = half ? (Number(hours) % 12) + (/p/i.test(half) ? 12 : 0) : Number(hours)
  const timeMs =
    ((hour * 60 + Number(minutes)) * 60 + Number(seconds)) * 1000 + Number(fraction.padEnd(3, '0').slice(0, 3))
  const offsetMs = zone === undefined ? undefined : offsetOf(zone)
  if (timeMs > 86_400_000 || (half && Number(hours) > 12) || (zone && offsetMs === undefined)) return undefined
  return { days, timeMs, offsetMs }
}
