import { describe, expect, onTestFinished, test } from 'vitest'
import { forEachAtOnce } from '../../../src/base/async/read-ahead.ts'
import { systemRuntime } from '../../../src/base/runtime.ts'
import { MemoryStorage } from '../../../src/storage/memory-storage.ts'
import { OBJECTS } from '../../../src/storage/objects/limits.ts'
import { checkObjectStore } from '../../../src/storage/objects/options.ts'
import { ObjectStorage } from '../../../src/storage/objects/storage.ts'
import { digest, noise } from '../../support/files.js'
import { CREDENTIALS, READ_ONLY, refuse, withSeaweedfs } from '../../support/storage/seaweedfs.js'
import { storageSuite } from '../../support/storage/storage-suite.js'
import { failure, times, until } from '../../support/world.js'

const LARGE = OBJECTS.leastBytes
const ALL = { after: 0, upTo: 2 ** 50, reverse: false, maxBytes: 2 ** 30 }
const large = (variant) => noise(LARGE, variant)
const commit = (after, ...values) => ({
  after,
  records: values.map((bytes, at) => ({ end: after + at + 1, bytes })),
  index: [],
  state: undefined,
  fsync: false,
})
const digestsIn = async (storage, range) =>
  (await storage.read('log', { ...ALL, ...range })).map(({ bytes }) => digest(bytes))
const replaceFirst = (storage, after, bytes) =>
  storage.replace('log', commit(after, Uint8Array.of(1)), { after: 0, records: [{ end: 1, bytes }] })

withSeaweedfs('a storage with an object store', (server) => {
  async function open({ place, inner = new MemoryStorage(), runtime = systemRuntime, ...options } = {}) {
    const at = place ?? (await server.newPlace())
    const storage = await ObjectStorage.open(inner, checkObjectStore({ ...at.options, ...options }, {}), runtime)
    onTestFinished(() => storage.close())
    return { storage, inner, place: at, proxy: at.proxy }
  }

  describe('is a storage', () =>
    storageSuite(async () => {
      const { storage, inner, place } = await open()
      return { storage, reopen: async () => (await open({ inner, place })).storage }
    }))

  test('only large records leave the database, and a read fetches no more than maxBytes asks for', async () => {
    const { storage, inner, place, proxy } = await open()
    const values = [large(1), noise(LARGE - 1), large(2), large(3)]
    expect(await storage.append('log', commit(0, ...values))).toBe(true)
    expect((await inner.read('log', ALL)).map(({ bytes }) => bytes.length < 100)).toEqual([true, false, true, true])
    expect(await place.keys()).toHaveLength(3)
    expect(await digestsIn(storage)).toEqual(values.map(digest))
    proxy.requests.length = 0
    expect(await digestsIn(storage, { maxBytes: LARGE + 1 })).toEqual(values.slice(0, 2).map(digest))
    expect(await digestsIn(storage, { maxBytes: 200, reverse: true })).toEqual([digest(values[3])])
    expect(proxy.requests).toHaveLength(2)
  })

  test('a record with the bytes of a pointer stays those bytes', async () => {
    const { storage, inner } = await open()
    await storage.append('log', commit(0, large(1)))
    const [{ bytes }] = await inner.read('log', ALL)
    await storage.append('log', commit(1, bytes))
    expect(await digestsIn(storage)).toEqual([large(1), bytes].map(digest))
  })

  test('of writers that race, the losers leave no object', async () => {
    const { storage, place } = await open()
    const stored = await Promise.all(times(4, (at) => storage.append('log', commit(0, large(at)))))
    expect(stored.filter(Boolean)).toHaveLength(1)
    expect(await place.keys()).toHaveLength(1)
    expect(await digestsIn(storage)).toEqual([digest(large(stored.indexOf(true)))])
  })

  test.each([
    ['a refusal', ({ response }) => refuse(response), /AccessDenied \(HTTP 403\)/],
    ['an overload', ({ response }) => refuse(response, 503, 'SlowDown'), /SlowDown \(HTTP 503\)/],
    ['a missing bucket', ({ response }) => refuse(response, 404, 'NoSuchBucket'), /NoSuchBucket/],
    ["a gateway's 404", ({ response }) => response.writeHead(404).end(), /HTTP 404/],
    ['a page that says 200', ({ response }) => response.end('<html>Hello</html>'), /s3:\/\/tests/],
    ['a cut', ({ response }) => response.destroy(), /ECONNRESET|EPIPE/],
    ['silence', () => true, /no answer within 1000 ms/, 1000],
  ])('%s fails each call, and is taken for neither damage nor absence', async (_, fault, message, timeout) => {
    const { storage, inner, place, proxy } = await open()
    await storage.append('log', commit(0, large(1)))
    const failing = (await open({ inner, place, timeout })).storage
    proxy.fault = fault
    const calls = [
      failing.append('log', commit(1, large(2))),
      digestsIn(failing),
      failing.reclaim(true),
      failing.check(),
    ]
    for (const error of await Promise.all(calls.map(failure))) {
      expect(error).toMatchObject({ code: 'STORAGE_FAILED', message: expect.stringMatching(message) })
      expect([error.cause, error.stack.includes(CREDENTIALS.accessKeyId)]).toEqual([undefined, false])
    }
    proxy.fault = undefined
    expect(await digestsIn(storage)).toEqual([digest(large(1))])
  })

  test.each([
    ['stalls', () => {}, 1000],
    ['is cut', (response) => response.destroy()],
  ])('a body that %s fails the read', async (_, end, timeout) => {
    const { storage, inner, place, proxy } = await open()
    await storage.append('log', commit(0, large(1)))
    const failing = (await open({ inner, place, timeout })).storage
    proxy.fault = async ({ response, pass }) => {
      const { status, headers, body } = await pass()
      response.writeHead(status, headers).write(body.subarray(0, 1000), () => end(response))
      return true
    }
    expect((await failure(digestsIn(failing))).code).toBe('STORAGE_FAILED')
  })

  test('the server refuses wrong keys, a reader and a missing bucket, and the database stays unbound', async () => {
    const [inner, place] = [new MemoryStorage(), await server.newPlace()]
    const refusal = async (options) => (await failure(open({ inner, place, ...options }))).message
    expect(await refusal({ credentials: { ...CREDENTIALS, secretAccessKey: 'x' } })).toMatch(/SignatureDoesNotMatch/)
    expect(await refusal({ credentials: READ_ONLY })).toMatch(/AccessDenied/)
    expect(await refusal({ bucket: 'absent' })).toMatch(/NoSuchBucket/)
    expect((await inner.summary('object-store')).end).toBe(0)
    await open({ inner, place, credentials: async () => CREDENTIALS })
    expect(await refusal({ prefix: 'elsewhere' })).toMatch(/s3:\/\/tests\/elsewhere\/ is not the object store of this/)
  })

  test('an altered, swapped or lost object reads as damaged, unless the whole bucket is gone', async () => {
    const { storage, place } = await open()
    await storage.append('log', commit(0, ...times(4, large)))
    const keys = await place.keys()
    await place.put(keys[0], large(0).with(9, large(0)[9] ^ 1))
    await place.put(keys[1], large(3))
    await place.delete(keys[2])
    expect((await storage.read('log', ALL)).map(({ bytes }) => bytes.length)).toEqual([0, 0, 0, LARGE])
    await place.delete((await place.keys('/marker'))[0])
    expect((await failure(digestsIn(storage))).code).toBe('STORAGE_FAILED')
  })

  test('a read that a replacement overtakes gives the new record', async () => {
    const { storage, place, proxy } = await open()
    await storage.append('log', commit(0, large(1)))
    proxy.fault = async () => {
      proxy.fault = undefined
      await replaceFirst(storage, 1, large(2))
    }
    expect(await digestsIn(storage, { upTo: 1 })).toEqual([digest(large(2))])
    expect(await place.keys()).toHaveLength(1)
  })

  test('reclaim fails until what was replaced is gone, and needs no memory of it', async () => {
    const { storage, inner, place, proxy } = await open()
    await storage.append('log', commit(0, large(1), large(2)))
    proxy.fault = ({ method, response }) => method === 'DELETE' && refuse(response)
    expect(await replaceFirst(storage, 2, Uint8Array.of(7))).toBe(true)
    expect((await failure(storage.reclaim(true, 'log'))).code).toBe('STORAGE_FAILED')
    proxy.fault = undefined
    expect(await (await open({ inner, place })).storage.reclaim(true, 'log')).toBe(true)
    expect((await Promise.all((await place.keys()).map(place.get))).map(digest)).toEqual([digest(large(2))])
  })

  test('a sweep spares a commit that is under way or whose answer was lost, and takes an old orphan', async () => {
    const { storage, inner, place } = await open()
    const append = inner.append.bind(inner)
    inner.append = async (log, given) => {
      expect(await storage.sweep()).toBe(0)
      await append(log, given)
      throw new Error('lost')
    }
    expect((await failure(storage.append('log', commit(0, large(1))))).message).toBe('lost')
    inner.append = () => Promise.reject(new Error('away'))
    await failure(storage.append('log', commit(1, large(2))))
    expect([await storage.sweep(), (await place.keys()).length]).toEqual([0, 2])
    await until(() => storage.sweep(0))
    expect(await place.keys()).toHaveLength(1)
    expect(await digestsIn(storage)).toEqual([digest(large(1))])
  })

  test('an upload that a sweep might have taken for old is not committed', async () => {
    let time = 0
    const { storage, proxy } = await open({ runtime: { ...systemRuntime, now: () => time } })
    proxy.fault = () => {
      time += OBJECTS.uploadMs + 1
    }
    expect((await failure(storage.append('log', commit(0, large(1))))).message).toMatch(/took too long/)
    expect(await digestsIn(storage)).toEqual([])
  })

  test("a sweep by another database touches none of this one's objects", async () => {
    const { storage, place } = await open()
    await storage.append('log', commit(0, large(1)))
    const other = (await open({ place })).storage
    await other.append('log', commit(0, Uint8Array.of(1)))
    expect(await other.sweep(-OBJECTS.orphanMs)).toBe(0)
    await other.drop('log')
    expect(await digestsIn(storage)).toEqual([digest(large(1))])
  })

  test('sweeps at once go through a listing of several pages, and leave what is named or foreign', async () => {
    const { storage, inner, place, proxy } = await open()
    await storage.append('log', commit(0, large(1), large(2)))
    const named = await place.keys()
    const folder = named[0].replace(/[^/]*$/, '')
    const orphans = times(OBJECTS.keysPerPage + 20, (at) => `${folder}1-0-${at.toString(16).padStart(32, '0')}`)
    await forEachAtOnce([...orphans, `${folder}notes.txt`], 16, (key) => place.put(key, ''))
    proxy.fault = ({ method, url, response }) =>
      method === 'DELETE' ? response.writeHead(204).end() : url.includes('continuation-token') && refuse(response)
    expect((await failure(storage.sweep())).message).toMatch(/Cannot list objects/)
    proxy.fault = undefined
    await Promise.all([storage.sweep(), (await open({ inner, place })).storage.sweep()])
    expect(await place.keys()).toEqual([...named, `${folder}notes.txt`])
  })

  test('databases that are bound at once agree on one id', async () => {
    const [inner, place] = [new MemoryStorage(), await server.newPlace()]
    await Promise.all(times(3, () => open({ inner, place })))
    expect(await place.keys('/marker')).toHaveLength(1)
  })
})
