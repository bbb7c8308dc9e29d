import { Binary, Decimal128, EJSON, Long, ObjectId, UUID } from 'bson'
import { decode, encode } from 'cborg'
import { expect, test } from 'vitest'
import { startCollection } from '../support/databases.js'
import { failure, times } from '../support/world.js'

const AWKWARD = [
  {
    _id: 1,
    dates: [new Date(5), new Date(-5), new Date(8.64e15)],
    bytes: new Uint8Array([0, 255]),
    none: new Uint8Array(0),
  },
  {
    _id: 'b',
    numbers: [Number.NaN, -Infinity, -0, 1e21, 2 ** 53, 0.1, 5n, -(10n ** 40n)],
    text: '1234567890123456789 "\\',
  },
  {
    _id: 'c',
    lookalikes: [{ $date: 'soon' }, { $literal: { $oid: 1 } }, { $binary: 'x', $type: '0' }, { $numberLong: '5' }],
  },
]

test.each(['json_mongo', 'cbor', 'raw', undefined])('an export as %s imports the same', async (type) => {
  const copy = await startCollection()
  await copy.import(await (await startCollection(AWKWARD)).export({ type }), { type })
  expect(await copy.find()).toStrictEqual(AWKWARD)
})

test("MongoDB's own library reads an export", async () => {
  const doc = {
    _id: 'a',
    at: new Date(5),
    old: new Date(-5),
    bytes: new Uint8Array([1]),
    big: 2n ** 60n,
    odd: Number.NaN,
  }
  const read = EJSON.parse(await (await startCollection([doc])).export(), { useBigInt64: true })
  expect(read).toEqual([{ ...doc, bytes: new Binary(Buffer.from([1])) }])
})

test.each([true, false])(
  'an import reads what it writes, with relaxed %s, a document on each line',
  async (relaxed) => {
    const _id = new ObjectId()
    const doc = { _id, at: new Date(5), bytes: new Binary([1]), n: 5, x: 0.5, price: Decimal128.fromString('9.90') }
    const lines = [
      EJSON.stringify(doc, { relaxed }),
      '',
      EJSON.stringify({ _id: Long.fromInt(2), big: Long.MAX_VALUE }, { relaxed: false }),
    ]
    const items = await startCollection()
    await items.import(`\ufeff${lines.join('\r\n')}\r\n`)
    expect(await items.find()).toEqual([
      { ...doc, _id: _id.toHexString(), bytes: new Uint8Array([1]), price: 9.9 },
      { _id: 2, big: 2n ** 63n - 1n },
    ])
  },
)

test.each([
  ['UTF-8', (text) => Buffer.from(text)],
  ['UTF-8 with a mark', (text) => Buffer.from(`\ufeff${text}`)],
  ['UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
])('the bytes of a file in %s keep their text and their long numbers', async (_, bytesOf) => {
  const items = await startCollection()
  await items.import(
    bytesOf(
      '[\n {"_id": 9007199254740993, "n": -9007199254740993, "x": 0.12345678901234567, "é": "\\"9007199254740993"}\n]',
    ),
  )
  expect(await items.find()).toEqual([
    { _id: '9007199254740993', n: -9007199254740993n, x: 0.12345678901234566, é: '"9007199254740993' },
  ])
})

test('CBOR goes to and from another library', async () => {
  const docs = [{ _id: 1, half: 1.5, bytes: new Uint8Array([1]) }]
  const items = await startCollection()
  await items.import(encode(docs), { type: 'cbor' })
  expect(decode(await items.export({ type: 'cbor' }))).toEqual(docs)
})

test.each([
  ['[{"_id":1},', undefined, 'is not JSON'],
  ['{"_id":1}\n{"_id":', undefined, 'Line 2'],
  ['[{"_id":1},{"_id":1}]', undefined, 'Duplicate key'],
  ['[{"_id":1},2]', undefined, 'data[1] must be a plain object'],
  ['[{"at":{"$date":"2024-02-30T10:00Z"}}]', undefined, '"data[0].at" has a $date'],
  ['[{"at":{"$date":"2020-01-01T10:00"}}]', undefined, '"data[0].at" has a $date'],
  ['[{"n":{"$numberDecimal":"0.1000000000000000000001"}}]', undefined, 'cannot be read exactly'],
  [`${'['.repeat(500)}${']'.repeat(500)}`, undefined, 'nested more than'],
  [new Uint8Array([0x5b, 0xe9, 0x5d]), undefined, 'not Unicode'],
  [new Uint8Array([0x82, 0xa0]), 'cbor', 'not CBOR'],
  ['[]', 'raw', 'must be an array'],
  ['[]', 'csv', "'json_mongo', 'cbor' or 'raw'"],
])('bad data %# is refused whole', async (data, type, cause) => {
  const items = await startCollection()
  expect((await failure(items.import(data, { type }))).message).toContain(cause)
  expect(await items.count()).toBe(0)
})

test('progress rises, and reaches 100 only once the documents are stored', async () => {
  const items = await startCollection()
  const calls = []
  await items.import(
    times(2500, () => ({})),
    { type: 'raw' },
    async (...args) => calls.push([...args, await items.count()]),
  )
  expect(calls).toEqual([
    [1000, 2500, 40, 0],
    [2000, 2500, 80, 0],
    [2500, 2500, 100, 2500],
  ])
})

test('reads what mongoexport writes with --pretty, and a UUID as its text', async () => {
  const id = '3b241101-e2bb-4255-8caf-4136c566a962'
  const docs = [
    { _id: new UUID(id), text: '}\n{"' },
    { _id: 2, nested: { a: {} } },
  ]
  const text = docs.map((doc) => EJSON.stringify(doc, undefined, '\t')).join('\n')
  const collection = await startCollection()
  expect((await failure(collection.import(`${text}\n{ "a": }`))).message).toContain('Line 16 is not JSON')
  await collection.import(text)
  expect(await collection.find()).toEqual([{ ...docs[0], _id: id }, docs[1]])
})
