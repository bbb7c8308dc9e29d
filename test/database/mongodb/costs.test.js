// Without their bounds, these calls run for hours or end the process.
import { describe, expect, onTestFinished, test } from 'vitest'
import { Database } from '../../../dist/database/index.js'
import { PlaitDB } from '../../../dist/index.js'
import { createCachePlugin } from '../../../dist/plugins/index.js'
import { isDeepEqual } from '../../../dist/react/deep-equal.js'
import { encodeValue } from '../../../src/codec/value-encoder.ts'
import { startCollection } from '../../support/databases.js'
import { failure, times } from '../../support/world.js'

const doubled = (start, double) => times(60, () => 0).reduce(double, start)
const repeated = (initialValue, body) => ({ $reduce: { input: { $range: [0, 60] }, initialValue, in: body } })
const long = { $reduce: { input: { $range: [0, 18] }, initialValue: 'a', in: { $concat: ['$$value', '$$value'] } } }

describe('a pipeline', () => {
  const set = (x) => [{ $set: { x } }]
  test.each([
    ['a long range', set({ $range: [0, '$n'] }), '$range would build'],
    ['an array that doubles', set(repeated([], ['$$value', '$$value'])), 'would build'],
    ['an object that doubles', set(repeated({}, { a: '$$value', b: '$$value' })), 'would build'],
    ['text that doubles', set(repeated('a', { $concat: ['$$value', '$$value'] })), '$concat would build'],
    [
      'text that is squared',
      set({ $replaceAll: { input: long, find: 'a', replacement: long } }),
      '$replaceAll would build',
    ],
    ['a bigint that is squared', set(repeated(3n, { $multiply: ['$$value', '$$value'] })), 'bits'],
    ['a document that doubles', times(60, () => ({ $project: { a: '$$ROOT', b: '$$ROOT' } })), 'would build'],
    ['facets that double', times(60, () => ({ $facet: { a: [], b: [] } })), 'would build'],
    [
      'results that share a large value',
      [{ $set: { x: long, y: { $range: [0, 1e5] } } }, { $unwind: '$y' }],
      'would hold',
    ],
    [
      'loops within loops',
      set({
        $let: {
          vars: { all: { $range: [0, 1e5] } },
          in: { $map: { input: '$$all', in: { $max: [{ $isNumber: ['$$all'] }] } } },
        },
      }),
      'steps',
    ],
    ['gaps without end', [{ $densify: { field: 'n', range: { step: 1, bounds: [0, 1e15] } } }], 'would hold'],
    ['too many stages', times(1001, () => ({ $skip: 0 })), 'at most 1000 stages'],
  ])('refuses %s', async (_, pipeline, cause) => {
    const error = await failure((await startCollection([{ n: 1e9 }])).aggregate(pipeline))
    expect(error).toMatchObject({ code: 'TOO_LARGE', message: expect.stringContaining(cause) })
  })

  test('may build more from a larger input', async () => {
    const items = await startCollection([{ text: 'a'.repeat(2 ** 22) }])
    const [{ x }] = await items.aggregate([{ $project: { x: { $size: [times(20, () => '$text')] } } }])
    expect(x).toBe(20)
  })

  test('is bounded in $expr and in an update too', async () => {
    const items = await startCollection([{ n: 1e9 }])
    expect((await failure(items.find({ $expr: { $range: [0, '$n'] } }))).code).toBe('TOO_LARGE')
    expect((await failure(items.updateMany({}, set({ $range: [0, '$n'] })))).code).toBe('TOO_LARGE')
  })
})

describe('a value that doubles by shared references', () => {
  const value = doubled([], (half) => [half, half])
  test.each([
    ['a document', (items) => items.insertOne({ value })],
    ['an update', (items) => items.updateOne({}, { $set: { value } })],
    ['an operand', (items) => items.find({ value })],
    ['a filter', (items) => items.find(doubled({ a: 1 }, (half) => ({ $or: [half, half] })))],
    ['a pipeline', (items) => items.aggregate([{ $set: { value } }])],
    ['an option', (items) => items.find({}, null, { let: { value } })],
  ])('is refused as %s', async (_, call) => {
    const error = await failure(call(await startCollection()))
    expect(error).toMatchObject({ code: 'TOO_LARGE', message: 'A value holds the same objects too many times' })
  })

  test('is refused as a schema', async () => {
    const schema = doubled({}, (half) => ({ properties: { a: half, b: half } }))
    expect((await failure(startCollection([], { schema }))).code).toBe('TOO_LARGE')
  })

  test('is refused before the cache makes a key of it', async () => {
    const peer = await PlaitDB.createInstance({ storage: 'memory' })
    onTestFinished(() => peer.stop())
    const items = await (await Database.init('cached', peer, { plugins: [createCachePlugin()] })).initCollection(
      'items',
    )
    expect((await failure(items.find({ value }))).code).toBe('TOO_LARGE')
    expect((await failure(items.find({}, null, { let: { value } }))).code).toBe('TOO_LARGE')
  })

  test("is compared by React's hooks", () => {
    const like = (start) => doubled(start, (half) => [half, half])
    expect(isDeepEqual(value, like([]))).toBe(true)
    expect(isDeepEqual([value, value], [like([]), like([1])])).toBe(false)
  })

  test('is not confused with a long list of one object', () => {
    expect(encodeValue(Array(2e6).fill({})).length).toBe(2e6 + 5)
  })
})

describe('a pattern', () => {
  const s = `${'a'.repeat(5000)}!`
  test.each([/^(a+)+$/, '^(a|aa)*$', /(a*)*b/, /a*a*a*a*a*a*b/, /^(\w+\s?)*$/])('%s gets its answer', async (regex) => {
    const items = await startCollection([{ s }])
    expect(await items.count({ s: { $regex: regex } })).toBe(0)
    expect(await items.count({ $expr: { $regexMatch: { input: '$s', regex } } })).toBe(0)
  })

  test.each([/^(a+)+\1$/, /^(?=(a+)+$)/, /((a{1,99}){1,99}){1,99}b/])('%s is refused', async (regex) => {
    const error = await failure((await startCollection([{ s }])).count({ s: { $in: [regex] } }))
    expect(error).toMatchObject({ code: 'TOO_LARGE', message: expect.stringContaining('costs too much') })
  })

  test('in a schema is bounded too', async () => {
    const properties = { s: { pattern: '^(a+)+$' }, t: { pattern: /^(a+)+\1$/ }, u: { pattern: /b/my } }
    const items = await startCollection([{ s: 'aa', t: 'aa', u: 'ba' }], { schema: { properties } })
    expect((await failure(items.insertOne({ s }))).message).toContain('must match')
    expect((await failure(items.insertOne({ t: s }))).message).toContain('costs too much')
    expect((await failure(items.insertOne({ u: 'a\nb' }))).message).toContain('must match')
  })

  test('that is ordinary works on a long text', async () => {
    const items = await startCollection([{ s: `${'some words '.repeat(20_000)}\nann@example.com` }])
    for (const s of [/.*example.*/i, /[\w.]+@\w+\.com$/, /^(?=.*words)(?!.*ann)/])
      expect(await items.count({ s })).toBe(1)
  })
})
