import * as cborg from 'cborg'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { PlaitError } from '../../src/base/errors.ts'
import { decodeValue, ValueReader } from '../../src/codec/value-decoder.ts'
import { encodeValue } from '../../src/codec/value-encoder.ts'
import { holds } from '../support/property.js'
import { mutate, randomForTest } from '../support/seed.js'

const text = fc.string({ unit: 'binary' })
const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.oneof(text, fc.double(), fc.maxSafeInteger(), fc.boolean(), fc.constant(null), fc.bigInt(), fc.uint8Array()),
    fc.date({ noInvalidDate: true }),
    fc.array(tie('value')),
    fc.dictionary(text, tie('value'), { noNullPrototype: true }),
  ),
}))

test('any value comes back the same', () =>
  holds([value], (given) => expect(decodeValue(encodeValue(given))).toEqual(given), 2000))

test('JSON values are plain CBOR that another decoder reads', () =>
  holds([fc.jsonValue()], (given) => {
    const plain = JSON.parse(JSON.stringify(given).replaceAll('__proto__', 'proto'))
    expect(cborg.decode(encodeValue(plain))).toEqual(plain)
  }))

test('checking accepts exactly the bytes that decoding does', () => {
  const random = randomForTest()
  const sample = encodeValue({ a: [1, -2.5, 'é', null, true], b: new Date(5), c: -9n, d: Uint8Array.of(1) })
  const accepts = (read) => {
    try {
      read()
      return true
    } catch (error) {
      if (error instanceof PlaitError) return false
      throw error
    }
  }
  const verdicts = new Set()
  for (let round = 0; round < 20_000; round++) {
    const bytes = mutate(random, sample)
    const reader = new ValueReader(bytes)
    verdicts.add(`${accepts(() => decodeValue(bytes))} ${accepts(() => [reader.check(), reader.end()])}`)
  }
  expect(verdicts).toEqual(new Set(['true true', 'false false']))
})
