import { expect, test } from 'vitest'
import { systemRuntime } from '../../../src/base/runtime.ts'
import { toBinary } from '../../../src/codec/bytes.ts'
import { withChecksum } from '../../../src/crypto/checksum.ts'
import { OBJECTS } from '../../../src/storage/objects/limits.ts'
import { checkObjectStore } from '../../../src/storage/objects/options.ts'
import { decodePointer, encodePointer, keyOf, parseKey } from '../../../src/storage/objects/pointer.ts'
import { keepSweeping } from '../../../src/storage/objects/sweeps.ts'
import { mutate, randomForTest } from '../../support/seed.js'
import { until } from '../../support/world.js'

const ENV = { AWS_ACCESS_KEY_ID: 'id', AWS_SECRET_ACCESS_KEY: 'hidden', AWS_REGION: 'eu-west-1' }
const URL_TEXT = 's3://key:hid%2Fden@data/a/b?endpoint=http://127.0.0.1:9000&region=here&pathStyle=false&timeout=500'

function errorOf(...args) {
  try {
    checkObjectStore(...args)
  } catch (error) {
    return error
  }
}

test('a URL says all, and the environment says the rest', () => {
  expect(checkObjectStore(URL_TEXT, ENV)).toEqual({
    bucket: 'data',
    prefix: 'a/b/',
    endpoint: 'http://127.0.0.1:9000/',
    region: 'here',
    pathStyle: false,
    timeout: 500,
    credentials: { accessKeyId: 'key', secretAccessKey: 'hid/den' },
  })
  expect(checkObjectStore('s3://data', { ...ENV, AWS_ENDPOINT_URL: 'http://127.0.0.1:1' })).toEqual({
    bucket: 'data',
    prefix: '',
    endpoint: 'http://127.0.0.1:1/',
    region: 'eu-west-1',
    pathStyle: true,
    timeout: 30_000,
    credentials: { accessKeyId: 'id', secretAccessKey: 'hidden' },
  })
})

test.each([
  ['', /URL such as/],
  [null, /URL such as/],
  ['https://hidden@data', /URL such as/],
  ['s3://key:hidden/more@data', /Percent-encode/],
  ['s3://data?secret=hidden', /only the parameters/],
  ['s3://data?region=a&region=b', /each once/],
  ['s3://data/a//b', /prefix/],
  ['s3://data/%zz', /%25/],
  ['s3://data?endpoint=http://key:hidden@127.0.0.1', /endpoint/],
  ['s3://data?pathStyle=yes', /pathStyle/],
  ['s3://data?timeout=soon', /timeout/],
  ['s3://hidden@data', /secretAccessKey/],
  [{ bucket: 'data', prefix: '../up' }, /prefix/],
  [{ bucket: 'data', secretKey: 'hidden' }, /not "secretKey"/],
  [{ bucket: 'data', credentials: 'hidden' }, /accessKeyId/],
  [{}, /bucket/],
  ['s3://data?region=here', /no credentials/, {}],
  ['s3://key:hidden@data', /region/, {}],
])('%j is refused, with no secret shown', (given, message, env = ENV) => {
  const error = errorOf(given, env)
  expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(message) })
  expect(error.message).not.toContain('hidden')
})

test('a mutated URL is taken or clearly refused', () => {
  const random = randomForTest()
  for (let round = 0; round < 2000; round++) {
    const text = Buffer.from(mutate(random, Buffer.from(URL_TEXT))).toString()
    expect(errorOf(text, ENV)?.code ?? 'INVALID_ARGUMENT').toBe('INVALID_ARGUMENT')
  }
})

test('a mutated pointer is another pointer or none, even with a right checksum', () => {
  const random = randomForTest()
  const filled = (length) => toBinary(new Uint8Array(length).fill(length))
  const pointer = { database: filled(16), after: 300, nonce: filled(16), length: 70_000, hash: filled(32) }
  const bytes = encodePointer(pointer)
  expect(decodePointer(bytes)).toEqual(pointer)
  expect(parseKey(keyOf('file-a-1', 301, pointer))).toEqual({ log: 'file-a-1', end: 301, after: 300 })
  const body = bytes.subarray(withChecksum(0, () => {}).length)
  for (let round = 0; round < 2000; round++) {
    const mutated = withChecksum(128, (writer) => writer.bytes(Uint8Array.from(mutate(random, body))))
    const decoded = decodePointer(mutated)
    if (decoded) expect(encodePointer(decoded)).toEqual(mutated.slice())
  }
})

test('a failed sweep is reported and soon repeated, and a good one after about a day', async () => {
  const [timers, reported] = [[], []]
  const setTimer = (delayMs, fire) => {
    const count = timers.push({ isSoon: delayMs <= OBJECTS.firstSweepMs, fire })
    return () => timers.splice(count - 1, 1)
  }
  const sweep = async () => timers.length === 1 && Promise.reject(new Error('away'))
  const stop = keepSweeping({ ...systemRuntime, setTimer }, sweep, (error) => reported.push(error.code))
  for (const at of [0, 1]) {
    timers[at].fire()
    await until(() => timers[at + 1])
  }
  expect([timers.map(({ isSoon }) => isSoon), reported]).toEqual([[true, true, false], ['STORAGE_FAILED']])
  stop()
  expect(timers).toHaveLength(2)
})
