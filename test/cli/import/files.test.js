import { readFileSync, statSync } from 'node:fs'
import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { Binary, EJSON, Long, ObjectId } from 'bson'
import { parse } from 'csv-parse/sync'
import fc from 'fast-check'
import iconv from 'iconv-lite'
import { describe, expect, test } from 'vitest'
import { csvOf } from '../../../src/cli/export/csv.ts'
import { jsonLinesOf, jsonListOf } from '../../../src/cli/export/json.ts'
import { Database } from '../../../src/database/index.ts'
import { documentsIn } from '../../support/cli/import.js'
import { terminal } from '../../support/cli/terminal.js'
import { holds } from '../../support/property.js'
import { collect, failure, startPeer, times, until } from '../../support/world.js'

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

describe('the built command', () => {
  const INTO = ['--database', 'shop', '--collection', 'users']

  test("takes mongoexport's lines, and gives them back in each format", async () => {
    const { ok, file, path } = terminal()
    const id = '65b9f0c2a1b2c3d4e5f60718'
    const doc = {
      _id: new ObjectId(id),
      at: new Date(1e12),
      photo: new Binary(Buffer.of(0, 255)),
      big: Long.MAX_VALUE,
      sum: '=A1',
    }
    await ok('import', file('users.json', `${EJSON.stringify(doc, { relaxed: false })}\n`), ...INTO)
    for (const format of ['json', 'jsonl', 'csv']) {
      await ok('export', ...INTO, '--output', `out.${format}`)
      await ok('import', `out.${format}`, '--database', 'shop', '--collection', format)
    }
    const db = await Database.init('shop', await startPeer({ directory: path }))
    for (const name of ['users', 'json', 'jsonl', 'csv']) {
      expect(await (await db.initCollection(name)).find()).toEqual([
        { _id: id, at: doc.at, photo: Uint8Array.of(0, 255), big: 2n ** 63n - 1n, sum: '=A1' },
      ])
    }
  })

  test('takes a whole database, and writes one', async () => {
    const { ok, fails, file, cwd } = terminal()
    const whole = {
      posts: [
        { id: 2, title: 'b' },
        { id: 1, title: 'a' },
      ],
      tags: [],
    }
    const args = [
      'import',
      file('db.json', JSON.stringify({ ...whole, count: 2 })),
      '--database',
      'blog',
      '--key',
      'id',
    ]
    expect(await fails(...args)).toContain('--ignore "count"')
    await ok(...args, '--ignore', 'count')
    await ok('export', '--database', 'blog', '--output', 'out.json')
    expect(JSON.parse(readFileSync(join(cwd, 'out.json')))).toEqual(whole)
  })

  test('imports nothing if a late record is bad, and can skip or replace what it has', async () => {
    const { ok, json, fails, file } = terminal()
    const lines = (count, n) => times(count, (_id) => `${JSON.stringify({ _id, n })}\n`).join('')
    const doubled = file('doubled.jsonl', lines(30_000, 1) + lines(1, 1))
    expect(await fails('import', doubled, ...INTO)).toMatch(/^error: Line 30001: .*--existing.*Nothing was imported/)
    expect(await json('list')).toEqual([])
    await ok('import', file('two.jsonl', lines(2, 0)), ...INTO)
    expect(
      await fails('import', file('cut.jsonl', `${lines(30_000, 1)}{"_id`), ...INTO, '--existing', 'replace'),
    ).toContain('Line 30001')
    expect(await json('find', 'shop', '-c', 'users')).toEqual([
      { _id: 0, n: 0 },
      { _id: 1, n: 0 },
    ])
    await ok('import', file('three.jsonl', lines(3, 3)), ...INTO, '--existing', 'skip')
    await ok('import', file('one.jsonl', lines(1, 1)), ...INTO, '--existing', 'replace')
    expect((await json('find', 'shop', '-c', 'users')).map(({ n }) => n)).toEqual([1, 0, 3])
    await ok('verify')
  })

  test('imports nothing if it is killed', async () => {
    const { ok, json, file, start, path } = terminal()
    await ok('import', file('people.csv', CSV), ...INTO)
    const before = await json('log', 'shop')
    const importing = start('import', file('many.jsonl', times(400_000, (n) => `{"n":${n}}\n`).join('')), ...INTO)
    const sizeOf = (name) => statSync(join(path, name), { throwIfNoEntry: false })?.size ?? 0
    await until(async () => (await readdir(path, { recursive: true })).some((name) => sizeOf(name) > 1e6))
    expect((await importing.kill()).signal).toBe('SIGKILL')
    expect([await json('log', 'shop'), await ok('find', 'shop', '-c', 'users', '--count')]).toEqual([before, '2'])
    await ok('import', 'people.csv', ...INTO)
    await ok('verify')
  })
})
