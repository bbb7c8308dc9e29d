import fc from 'fast-check'
import { expect, test } from 'vitest'
import { documentsIn, readingOf, refusalOf, tableOf } from '../../support/cli/import.js'
import { terminal } from '../../support/cli/terminal.js'
import { holds } from '../../support/property.js'

const DATE = { column: [['x', 'date']] }
const order = (name) => ({ dateOrder: [['*', name]] })
const shown = (date) => date.toISOString().replace('T00:00:00.000Z', '')
const datesOf = async (cells, flags) =>
  (await documentsIn('a.csv', tableOf(cells), { ...DATE, ...flags })).map(({ x }) => shown(x))

test.each(
  `31/01/2024|1/31/2024|31.01.2024|31. 1. 2024|31-1-2024|2024/1/31|2024.01.31|20240131|2024年1月31日|31/01/24|1/31/24
  31 Jan 2024|31-JAN-24|31JAN2024|January 31, 2024|Jan. 31st 2024|2024-Jan-31|Wednesday, the 31st of January 2024
  31. Januar 2024|31 janv. 2024|31 de enero de 2024|31 stycznia 2024|31 января 2024 г.`.split(/\||\n +/),
)('%s is the last day of January', async (cell) => expect(await datesOf([cell])).toEqual(['2024-01-31']))

test.each([
  ['2024-01-31T09:30:00.123456+01:00', '2024-01-31T08:30:00.123Z'],
  ['2024-01-31 09:30:00+00', '2024-01-31T09:30:00.000Z'],
  ['Wed, 31 Jan 2024 09:30:00 GMT', '2024-01-31T09:30:00.000Z'],
  ['Wed Jan 31 2024 09:30:00 GMT-0500 (Eastern Standard Time)', '2024-01-31T14:30:00.000Z'],
  ['Wed Jan 31 09:30:00 +0000 2024', '2024-01-31T09:30:00.000Z'],
  ['1/31/2024 12:05 AM UTC', '2024-01-31T00:05:00.000Z'],
  ['1/31/2024, 12:05:01\u202fPM UTC', '2024-01-31T12:05:01.000Z'],
  ['0024-01-31', '0024-01-31'],
])('%s is %s', async (cell, time) => expect(await datesOf([cell])).toEqual([time]))

test.each([
  [
    ['01/02/2024', '13/02/2024'],
    ['2024-02-01', '2024-02-13'],
  ],
  [
    ['01/02/2024', '02/13/2024'],
    ['2024-01-02', '2024-02-13'],
  ],
  [
    ['01/02/03', '99/12/31'],
    ['2001-02-03', '1999-12-31'],
  ],
  [
    ['01/01/2024', '2024-03-04', '5 May 2024'],
    ['2024-01-01', '2024-03-04', '2024-05-05'],
  ],
])('the whole column settles the order: %j', async (cells, days) => expect(await datesOf(cells)).toEqual(days))

test('another column of dates settles it too, and the command says so', async () => {
  const { docs, notes } = await readingOf('a.csv', 'a,b\n01/02/2024,02/13/2024\n', { column: [['*', 'date']] })
  expect(shown(docs[0].a)).toBe('2024-01-02')
  expect(notes).toContain('Column "a" has the month first: "01/02/2024" on line 2 is 2 January 2024')
})

test.each([
  [
    '01/02/2024',
    '--date-order dmy for 1 February 2024, or --date-order mdy for 2 January 2024',
    order('mdy'),
    '2024-01-02',
  ],
  ['24/01/15', '--date-order ymd for 15 January 2024', order('ymd'), '2024-01-15'],
  ['15/03/45', '--first-year', { firstYear: 1930 }, '1945-03-15'],
  ['15-Mar-45', '--first-year', { firstYear: 1970 }, '2045-03-15'],
  ['31/07/2024 09:30', '--time-zone', { timeZone: 'Europe/Berlin' }, '2024-07-31T07:30:00.000Z'],
  ['2024-01-31T09:30', '--time-zone', { timeZone: '-05:00' }, '2024-01-31T14:30:00.000Z'],
  ['2024-03-10 03:00', '--time-zone', { timeZone: 'America/New_York' }, '2024-03-10T07:00:00.000Z'],
])('%s is refused until a flag settles it', async (cell, message, flags, day) => {
  expect(await refusalOf('a.csv', tableOf([cell]), DATE)).toContain(message)
  expect(await datesOf([cell], flags)).toEqual([day])
})

test('a time that came twice is the first, and the command says so', async () => {
  const { docs, notes } = await readingOf('a.csv', tableOf(['2024-10-27 02:30']), {
    ...DATE,
    timeZone: 'Europe/Berlin',
  })
  expect(shown(docs[0].x)).toBe('2024-10-27T00:30:00.000Z')
  expect(notes).toContain('came twice')
})

test.each([
  [['13/01/2024', '01/13/2024'], {}, /"01\/13\/2024" on line 3.*"13\/01\/2024" on line 2/],
  [['13/01/2024'], order('mdy'), /on line 2, which cannot have the month first/],
  [['2023-02-29'], {}, /Line 2 .*not a date/],
  [['2024-04-31T09:30:00Z'], {}, /Line 2 .*not a date/],
  [['Jan 2024'], {}, /Line 2 .*not a date/],
  [['31 Jan 2024 09:30 CST'], {}, /Line 2 .*not a date/],
  [['45322'], {}, /spreadsheet's number for a day/],
  [['2024-03-31 02:30'], { timeZone: 'Europe/Berlin' }, /skipped that time/],
  [['2024-01-31'], { timeZone: 'Mars' }, /no --time-zone "Mars"/],
  [['2024-01-31'], { dateOrder: [['y', 'dmy']] }, /--date-order names "y"/],
  [['2024-01-31'], { column: [], ...order('dmy') }, /Give --column NAME=date/],
])('%j with %j is refused', async (cells, flags, message) => {
  expect(await refusalOf('a.csv', tableOf(cells), { ...DATE, ...flags })).toMatch(message)
})

const DAY = fc.date({ min: new Date('1900-01-01'), max: new Date('2100-01-01'), noInvalidDate: true })
const written = (date, language, dateStyle) => date.toLocaleDateString(language, { dateStyle, timeZone: 'UTC' })

test('a date reads back as each language writes it', () => {
  const languages = fc.constantFrom(...'en en-GB de fr es pt it nl sv da nb fi pl cs tr el ru uk'.split(' '))
  return holds([DAY, languages, fc.constantFrom('medium', 'long')], async (date, language, style) => {
    const cell = written(date, language, style)
    expect(await datesOf([cell], order('dmy')), cell).toEqual([date.toISOString().slice(0, 10)])
  })
})

test('a damaged date is a date, or is refused', () =>
  holds(
    [DAY, fc.nat(25), fc.string({ unit: fc.constantFrom(...'039/-.: TZ+a'), maxLength: 3 })],
    async (date, at, junk) => {
      for (const whole of [date.toISOString(), date.toUTCString(), written(date, 'en', 'short')]) {
        const cell = whole.slice(0, at) + junk + whole.slice(at + 1)
        const outcome = await datesOf([cell], { timeZone: 'Asia/Tokyo' }).catch((error) => error)
        expect(Array.isArray(outcome) ? 'read' : (outcome.code ?? outcome.stack)).toMatch(
          /^(read|MALFORMED|INVALID_ARGUMENT)$/,
        )
      }
    },
  ))

test("the command takes an order for each column, and does not use the device's zone", async () => {
  const { ok, json, file } = terminal({ TZ: 'America/Los_Angeles' })
  const flags = '--column *=date --date-order dmy --date-order b=mdy --first-year 1930 --time-zone UTC'.split(' ')
  await ok('import', file('a.csv', 'a,b\n01/02/2024,01/02/24 09:30\n'), '--database', 'd', '-c', 'c', ...flags)
  expect(await json('find', 'd', '-c', 'c')).toMatchObject([
    { a: { $date: '2024-02-01T00:00:00.000Z' }, b: { $date: '2024-01-02T09:30:00.000Z' } },
  ])
})
