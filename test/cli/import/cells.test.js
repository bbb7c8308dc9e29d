import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { documentsIn, readingOf, refusalOf, tableOf } from '../../support/cli/import.js'
import { holds } from '../../support/property.js'

const NUMBER = { column: [['x', 'number']] }
const valuesOf = async (cells, flags) => (await documentsIn('a.csv', tableOf(cells), flags)).map(({ x }) => x)

describe('formatted numbers', () => {
  test.each([
    [
      ['1,200.50', '(75.00)'],
      [1200.5, -75],
    ],
    [
      ['1,200.50', '3.00', '(1,075.25)'],
      [1200.5, 3, -1075.25],
    ],
    [
      ['12.50', '75.25-'],
      [12.5, -75.25],
    ],
  ])('an amount among plain ones is negative as in accounts: %j', async (cells, values) => {
    const { docs, notes } = await readingOf('a.csv', tableOf(cells))
    expect(docs.map(({ x }) => x)).toEqual(values)
    expect(notes).toContain('read as negative')
  })

  test.each([
    [
      ['(75)', '(0.00)', '( 1.5 )'],
      [-75, 0, -1.5],
    ],
    [
      ['$1,200.50', '($75.00)', '$ (5.00)', '-$3', '$-4', ' $-   ', '7'],
      [1200.5, -75, -5, -3, -4, 0, 7],
    ],
    [
      ['1.234,50 €', '(75,00 €)', '5,00- €', '-2 €'],
      [1234.5, -75, -5, -2],
    ],
    [
      ['1 234,50', '12 000'],
      [1234.5, 12000],
    ],
    [
      ['USD 5.50', '6 USD'],
      [5.5, 6],
    ],
    [['₹1,20,000.50'], [120000.5]],
    [
      ['7%', '1.1 %', '(50%)'],
      [0.07, 0.011, -0.5],
    ],
    [
      ['１２３４．５', '–2'],
      [1234.5, -2],
    ],
  ])('a column that is said to be of numbers takes %j', async (cells, values) => {
    expect(await valuesOf(cells, { ...NUMBER, decimal: cells[0].match(/,50(?: €)?$/) ? ',' : undefined })).toEqual(
      values,
    )
  })

  test.each([
    [['5', '6', '(1)'], {}, '--column "x=number" if that is a number too'],
    [['-5.00', '6.00', '(1.00)'], {}, '"(1.00)" on line 4'],
    [['$5', '€5'], NUMBER, 'would lose the unit'],
    [['5%', '5'], NUMBER, 'would lose the unit'],
    [['($1,234)'], NUMBER, '--decimal'],
    [['1.5', '(-5)'], NUMBER, 'Line 3 has "(-5)"'],
    [['1.5', '5.00 CR'], NUMBER, 'Line 3 has "5.00 CR"'],
    [['1.5', 'ABC 5'], NUMBER, 'Line 3 has "ABC 5"'],
  ])('%j is refused', async (cells, flags, message) => {
    expect(await refusalOf('a.csv', tableOf(cells), flags)).toContain(message)
  })

  test.each([[['(1.5)', '(2.5)']], [['$5', '$6']], [['5%']]])('%j stays text, with a hint', async (cells) => {
    const { docs, notes } = await readingOf('a.csv', tableOf(cells))
    expect(docs.map(({ x }) => x)).toEqual(cells)
    expect(notes).toContain('--column "x=number"')
  })

  test('any mix of digits and signs is a finite number, or is refused', () =>
    holds([fc.string({ unit: fc.constantFrom(...'0159.,()-+$€% e'), minLength: 1 })], async (cell) => {
      const outcome = await valuesOf([cell], NUMBER).then(
        ([x]) => Number.isFinite(x),
        ({ code }) => code,
      )
      expect([true, 'MALFORMED', 'INVALID_ARGUMENT']).toContain(outcome)
    }))
})

describe('empty cells', () => {
  test.each([
    ['in quotes, it is an empty string', 'a,b,c\nx,"",\n', {}, [{ a: 'x', b: '' }]],
    ['after a cell with the separator', 'a,b,c\n"x,"",y", "" ,\n', {}, [{ a: 'x,",y', b: '' }]],
    ['with a long separator', 'a||b||c\n"x||y"||""||\n', { delimiter: '||' }, [{ a: 'x||y', b: '' }]],
    ['with a separator beyond ASCII', 'a§b§c\r\n"x§y"§§""\r\n', { delimiter: '§' }, [{ a: 'x§y', c: '' }]],
    ['among numbers, it is no value', 'a,b\nx,""\ny,1\n', {}, [{ a: 'x' }, { a: 'y', b: 1 }]],
    ['alone in its row', 'a\n""\nx\n', {}, [{ a: '' }, { a: 'x' }]],
    ['as an id, it asks for a new one', '_id,a\n"",x\n', {}, [{ a: 'x' }]],
    ['where every cell is in quotes', '"a","b"\n"x",""\n"",""\n', {}, [{ a: 'x' }]],
    ['where only nulls are not', '"a","b"\n"x",""\n"y",\n', {}, [{ a: 'x', b: '' }, { a: 'y' }]],
    [
      'under --keep-empty',
      'a,b,c\nx,,\ny,z,1\n,,\n',
      { keepEmpty: true },
      [
        { a: 'x', b: '' },
        { a: 'y', b: 'z', c: 1 },
      ],
    ],
    ['under --null ""', 'a,b\nx,""\n', { null: [''] }, [{ a: 'x' }]],
  ])('%s', async (_, text, flags, docs) => expect(await documentsIn('a.csv', text, flags)).toEqual(docs))

  test('the command says when "" is read as no value', async () => {
    expect((await readingOf('a.csv', '"a","b"\n"x",""\n')).notes).toContain('--keep-empty')
  })
})
