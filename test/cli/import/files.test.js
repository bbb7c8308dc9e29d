import { parse } from 'csv-parse/sync'
import fc from 'fast-check'
import iconv from 'iconv-lite'
import { describe, expect, test } from 'vitest'
import { csvOf } from '../../../src/cli/export/csv.ts'
import { jsonLinesOf } from '../../../src/cli/export/json.ts'
import { jsonListOf } from '../../../src/cli/output.ts'
import { documentsIn } from '../../support/cli/import.js'
import { holds } from '../../support/property.js'
import { collect, failure } from '../../support/world.js'

const PEOPLE = [
  { name: 'Zoë Müller', zip: '01067', balance: 1234.5, active: true, account: '12345678901234567890' },
  { name: 'Ray, "Bob"', zip: '10115', balance: -0.25, active: false, account: '12345678901234567891' },
]
const CSV = `name,zip,balance,active,account
Zoë Müller,01067,1234.5,true,12345678901234567890
"Ray, ""Bob""",10115,-0.25,false,12345678901234567891
`
const GERMAN = `name;zip;balance;active;account
Zoë Müller;01067;1.234,50;TRUE;12345678901234567890
"Ray, ""Bob""";10115;-0,25;FALSE;12345678901234567891
`
const SAMPLES = {
  'people.csv': CSV,
  'people.tsv': GERMAN.replaceAll(';', '\t'),
  'german.csv': GERMAN,
  'people.json': JSON.stringify(PEOPLE, null, 2),
  'people.jsonl': PEOPLE.map((doc) => `${JSON.stringify(doc)}\n`).join(''),
}

describe('files as people save them', () => {
  const FORMS = {
    clean: [(text) => text],
    'a byte-order mark': [(text) => `\ufeff${text}`],
    'UTF-16': [(text) => iconv.encode(text, 'utf-16le', { addBOM: true })],
    'big-endian UTF-16 without a mark': [(text) => iconv.encode(text, 'utf-16be')],
    'a Windows code page': [(text) => iconv.encode(text, 'windows-1252'), { encoding: 'windows-1252' }],
    'a Windows code page that is not named': [(text) => iconv.encode(text, 'windows-1252')],
    'Windows line ends': [(text) => text.replaceAll('\n', '\r\n')],
    'old Mac line ends': [(text) => text.replaceAll('\n', '\r')],
    'empty lines': [(text) => `\n${text.replaceAll('\n', '\n\n')}`],
    'no last line end': [(text) => text.trimEnd()],
  }

  test.each(Object.keys(FORMS))('%s', async (form) => {
    const [change, flags] = FORMS[form]
    for (const [name, text] of Object.entries(SAMPLES)) {
      for (const step of [1, 7, 1000]) expect(await documentsIn(name, change(text), flags, step), name).toEqual(PEOPLE)
    }
  })

  test.each([
    ['a title', `People, as of May\n\n${CSV}`],
    ["a title with Excel's empty cells", `People;;;;\n${GERMAN};;;;\n`],
    ['a named separator', `sep=;\n${GERMAN}`],
    ['a separator at the end of each line', CSV.replaceAll('\n', ',\n')],
  ])('%s', async (_, text) => expect(await documentsIn('people.csv', text)).toEqual(PEOPLE))

  test.each([
    ['a,b\nx,"1,234"\n', /"1,234" on line 2.*--decimal/, { decimal: ',' }, [{ a: 'x', b: 1.234 }]],
    ['a;b\nx;1.234\n', /"1.234" on line 2.*--decimal/, { decimal: ',' }, [{ a: 'x', b: 1234 }]],
    ['a,b\nx,1\ny,n/a\n', /"n\/a" on line 3.*--null/, { null: ['n/a'] }, [{ a: 'x', b: 1 }, { a: 'y' }]],
    ['a,b\nx,1\nTotal,1\n', /Line 3 .*--skip-lines 3/, { skipLines: [[3, 3]] }, [{ a: 'x', b: 1 }]],
    ['x,1\n', /may be data.*--fields/, { fields: ['a', 'b'] }, [{ a: 'x', b: 1 }]],
    ['a,b;c\nx,y;z\n', /--delimiter/, { delimiter: ';' }, [{ 'a,b': 'x,y', c: 'z' }]],
    ['a,b\nx,y\nz\n', /Line 3 .*--ragged/, { ragged: true }, [{ a: 'x', b: 'y' }, { a: 'z' }]],
    ['a,a\nx,y\n', /two columns named "a".*--ignore 2/, { ignore: ['2'] }, [{ a: 'x' }]],
    ['a,b\n5" nail,y\n', /Line 2 .*--quotes loose/, { quotes: 'loose' }, [{ a: '5" nail', b: 'y' }]],
    ['a\n0.12345678901234567891\n', /Line 2 .*--round/, { round: true }, [{ a: 0.12345678901234568 }]],
    [
      Buffer.from('a\nEglë\n', 'latin1'),
      /Line 2 .*"Eglë" with --encoding windows-1252, or "Eglė" with --encoding windows-1257/,
      { encoding: 'cp1257' },
      [{ a: 'Eglė' }],
    ],
  ])('%j is refused until the flag that it names settles it', async (text, message, flags, docs) => {
    expect((await failure(documentsIn('a.csv', text))).message).toMatch(message)
    expect(await documentsIn('a.csv', text, flags)).toEqual(docs)
  })

  test.each([
    ['[{"a":1},\n{"a":1,"a":2}]', 'Line 2 has the key "a" twice'],
    ['[{"a":1},\n{"a":1e999}]', 'Line 2 has the number "1e999"'],
    ['[{"a":1},\n5]', 'Line 2 has "5]"'],
    ['[{"a":1}\n', 'Was it cut short?'],
    [`[{"a":${'['.repeat(1e6)}`, 'line 1 is too large'],
    ['```json\n[{"a":1}]\n```\n', 'code fence'],
    ['{"users": [{"a":1}]}', '--format database'],
  ])('JSON that would be misread is refused: %#', async (text, message) => {
    expect((await failure(documentsIn('a.json', text))).message).toContain(message)
  })
})

test('whatever is exported reads back the same, and no CSV cell is a formula', () => {
  const tricky = [
    '',
    '=1+1',
    '-2',
    '+3',
    '@a',
    "'",
    '007',
    '1,5',
    '1.5',
    'true',
    'n/a',
    'Total',
    ' a ',
    '"',
    '{',
    'a:text',
    '\t=1',
    'a\r\nb',
  ]
  const text = fc.oneof(fc.constantFrom(...tricky), fc.string({ unit: 'grapheme', maxLength: 6 }))
  const leaf = fc.oneof(
    text,
    fc.double(),
    fc.integer(),
    fc.boolean(),
    fc.constant(null),
    fc.date({ noInvalidDate: true }),
    fc.uint8Array({ maxLength: 4 }),
    fc.bigInt(),
  )
  const name = fc.oneof(fc.constantFrom('a', 'b'), text).filter((name) => /^[^$\p{Cc}]\P{Cc}*$/u.test(name))
  const object = (value) => fc.dictionary(name, value, { maxKeys: 3, noNullPrototype: true })
  const fields = object(
    fc.oneof({ arbitrary: leaf, weight: 6 }, { arbitrary: fc.oneof(fc.array(leaf), object(leaf)), weight: 1 }),
  )
  return holds(
    [fc.array(fields, { maxLength: 5 })],
    async (all) => {
      const docs = all.map((doc, index) => ({ _id: `id${index}`, ...doc }))
      const files = { 'a.csv': csvOf(docs, '_id', false), 'a.json': jsonListOf(docs), 'a.jsonl': jsonLinesOf(docs) }
      for (const [name, pieces] of Object.entries(files)) {
        const contents = (await collect(pieces)).join('')
        expect(await documentsIn(name, contents), contents).toEqual(docs)
        if (name !== 'a.csv') continue
        for (const cell of parse(contents).flat())
          if (Number.isNaN(Number(cell))) expect(cell).not.toMatch(/^\s*[=+\-@]/)
      }
    },
    1000,
  )
})
