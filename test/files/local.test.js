import { createReadStream, readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { describe, expect, test } from 'vitest'
import * as Y from 'yjs'
import { Database } from '../../src/database/index.ts'
import { filesOf } from '../../src/files/index.ts'
import { Identity, PlaitDB, Store } from '../../src/index.ts'
import { createEncryptionPlugin } from '../../src/plugins/index.ts'
import { openDocument } from '../../src/yjs/index.ts'
import { CHUNK, device, digest, digestOf, noise, sizeOnDisk } from '../support/files.js'
import { randomForTest } from '../support/seed.js'
import { directory, failure, record, startPeer, times, until } from '../support/world.js'

const codeOf = async (promise) => (await failure(promise)).code

describe.each([{ private: false }, { private: true }])('in a store with %o', (store) => {
  test.each([0, 1, CHUNK - 1, CHUNK, CHUNK + 1, 9 * CHUNK + 5])('a file of %i bytes reads back', async (size) => {
    const { files } = await device({ store })
    const bytes = noise(size)
    const ref = await files.put(bytes, { name: 'a.jpg', type: 'image/jpeg' })
    expect(ref).toMatchObject({ name: 'a.jpg', type: 'image/jpeg', size })
    expect('key' in ref).toBe(store.private)
    const blob = await files.get(JSON.parse(JSON.stringify(ref)))
    expect([blob.type, await digestOf(blob)]).toEqual(['image/jpeg', digest(bytes)])
    expect(await files.status(ref)).toEqual({ localBytes: size, uploaded: false })
    expect(await files.list()).toEqual([{ ref, added: expect.any(Date), local: true, uploaded: false }])
  })

  test('any range gives its bytes', async () => {
    const random = randomForTest()
    const { files } = await device({ store })
    const bytes = noise(3 * CHUNK + 10)
    const ref = await files.put(bytes)
    const edges = [0, 1, CHUNK - 1, CHUNK, CHUNK + 1, 3 * CHUNK, bytes.length - 1, bytes.length, bytes.length + 9]
    const ranges = [
      ...edges.flatMap((a) => edges.map((b) => [a, b])),
      ...times(20, () => times(2, () => random.below(bytes.length))),
    ]
    for (const [start, end] of ranges.filter(([a, b]) => a <= b)) {
      expect(await digestOf(files.stream(ref, { start, end })), `${start}-${end}`).toBe(
        digest(bytes.subarray(start, end)),
      )
    }
    expect(await digestOf(files.stream(ref, { start: 5 }))).toBe(digest(bytes.subarray(5)))
    for (const range of [{ start: 2, end: 1 }, { start: -1 }, { end: 1.5 }, { start: '1' }])
      expect(() => files.stream(ref, range)).toThrow(expect.objectContaining({ code: 'INVALID_ARGUMENT' }))
  })

  test('a changed reference is refused, unless only its name or type was changed', async () => {
    const { files, peer } = await device({ store })
    const ref = await files.put(noise(10))
    const other = filesOf(await peer.keyvalue('other', store))
    expect((await failure(other.get(ref))).message).toMatch('belongs to the store')
    for (const wrong of [{ size: 11 }, { key: 'ab'.repeat(32) }, { key: 7 }, { id: 'x' }, { store: undefined }]) {
      expect(await codeOf(files.get({ ...ref, ...wrong })), JSON.stringify(wrong)).toBe('INVALID_ARGUMENT')
    }
    for (const wrong of [undefined, null, 'a', {}]) expect(await codeOf(files.get(wrong))).toBe('INVALID_ARGUMENT')
    expect(await codeOf(files.get({ ...ref, id: '0'.repeat(64) }, { timeout: 0 }))).toBe('NOT_FOUND')
    const foreign = { ...ref, store: (await other.put(noise(1))).store }
    expect(await codeOf(other.get(foreign, { timeout: 0 }))).toBe('NOT_FOUND')
    expect((await files.get({ ...ref, name: 'b', type: 'text/plain' })).type).toBe('text/plain')
  })
})

test('put takes every kind of source', async () => {
  const { files } = await device()
  const bytes = noise(2 * CHUNK + 3)
  const path = join(directory(), 'in')
  writeFileSync(path, bytes)
  async function* reusing() {
    const buffer = new Uint8Array(1000)
    for (let at = 0; at < bytes.length; at += 1000) {
      const piece = bytes.subarray(at, at + 1000)
      buffer.set(piece)
      yield buffer.subarray(0, piece.length)
    }
  }
  const blob = new Blob([bytes])
  for (const source of [
    Buffer.from(bytes),
    bytes.buffer,
    new DataView(bytes.buffer),
    blob,
    blob.stream(),
    createReadStream(path),
    reusing(),
  ]) {
    const ref = await files.put(source)
    expect([ref.name, ref.type, await digestOf(files.get(ref))]).toEqual([
      '',
      'application/octet-stream',
      digest(bytes),
    ])
  }
  const progress = []
  const ref = await files.put(new File([bytes], '../a/\u001b.png', { type: 'image/png' }), {
    onProgress: (...args) => progress.push(args),
  })
  expect(ref).toMatchObject({ name: '../a/\u001b.png', type: 'image/png' })
  expect(progress).toEqual([CHUNK, 2 * CHUNK, bytes.length].map((done) => [done, bytes.length]))
})

test('changing the bytes that were put, or those that were read, changes no file', async () => {
  const { files } = await device()
  const bytes = noise(100)
  const ref = await files.put(bytes)
  bytes.fill(0)
  for await (const piece of files.stream(ref)) piece.fill(0)
  expect(await digestOf(files.get(ref))).toBe(digest(noise(100)))
})

describe('a put that fails leaves nothing', () => {
  async function* thenDo(action) {
    yield noise(9 * CHUNK)
    await action()
    yield noise(9 * CHUNK)
  }
  const forEver = () => new Promise(() => {})
  const FAILURES = {
    'a source that fails': [
      'SOURCE_FAILED',
      ({ files }) => files.put(thenDo(() => Promise.reject(new Error('unplugged')))),
    ],
    'a file that is not there': [
      'SOURCE_FAILED',
      ({ files }) => files.put(createReadStream(join(directory(), 'none'))),
    ],
    'a stream of text': ['INVALID_ARGUMENT', ({ files }) => files.put(Readable.from(['text']))],
    'text for a source': ['INVALID_ARGUMENT', ({ files }) => files.put('a.jpg')],
    'a name that is too long': ['TOO_LARGE', ({ files }) => files.put(noise(1), { name: 'é'.repeat(513) })],
    'a type with a line break': ['INVALID_ARGUMENT', ({ files }) => files.put(noise(1), { type: 'a/b\r\nX: y' })],
    'an earlier abort': ['ABORTED', ({ files }) => files.put(noise(1), { signal: AbortSignal.abort() })],
    'an abort while the source hangs': [
      'ABORTED',
      ({ files }, aborter = new AbortController()) =>
        files.put(
          thenDo(() => forEver(aborter.abort())),
          { signal: aborter.signal },
        ),
    ],
    'a close': ['CLOSED', ({ files, store }) => files.put(thenDo(() => forEver(store.close())))],
    'a full disk': [
      'STORAGE_FAILED',
      ({ files, storage }) => files.put(thenDo(() => Object.assign(storage, { roomBytes: 0 }))),
    ],
  }
  test.each(Object.entries(FAILURES))('after %s', async (_, [code, attempt]) => {
    const opened = await device()
    expect(await codeOf(attempt(opened))).toBe(code)
    expect(opened.storage.fileBytes).toBe(0)
    opened.storage.roomBytes = Infinity
    expect(await filesOf(await opened.peer.keyvalue('site')).list()).toEqual([])
  })

  test('and stops its source', async () => {
    const { files } = await device()
    const [aborter, stream] = [new AbortController(), new Readable({ read() {} })]
    const putting = files.put(stream, { signal: aborter.signal })
    aborter.abort()
    expect(await codeOf(putting)).toBe('ABORTED')
    await until(() => stream.destroyed)
  })
})

test('only a writer can put or remove, and not through a view of the past', async () => {
  const { files, store, storage, peer } = await device()
  const ref = await files.put(noise(1))
  await store.put('a', 1)
  const past = filesOf(await store.at(await store.getHeadHash()))
  expect((await past.get(ref)).size).toBe(1)
  expect([await codeOf(past.put(noise(1))), await codeOf(past.remove(ref))]).toEqual(['READ_ONLY', 'READ_ONLY'])
  await peer.stop()
  expect(await codeOf(files.get(ref))).toBe('CLOSED')
  const reader = await device({ storage, address: store.address, identity: await Identity.create() })
  expect([await codeOf(reader.files.put(noise(1))), await codeOf(reader.files.remove(ref))]).toEqual([
    'ACCESS_DENIED',
    'ACCESS_DENIED',
  ])
})

test('files outlast a restart, the only copy is not evicted, and remove and drop give the disk back', async () => {
  const options = { directory: directory(), files: { cacheBytes: 0 }, store: { private: true } }
  const first = await device(options)
  const size = 40 * CHUNK
  const refs = [await first.files.put(noise(size, 0)), await first.files.put(noise(size, 1))]
  await first.peer.stop()
  expect(sizeOnDisk(options.directory)).toBeLessThan(2 * size * 1.1)
  const second = await device(options)
  expect(await codeOf(second.files.evict(refs[0]))).toBe('ONLY_COPY')
  await second.files.remove(refs[0])
  await second.files.remove(refs[0])
  expect((await failure(second.files.get(refs[0]))).message).toMatch('has been removed')
  expect(await second.files.status(refs[0])).toEqual({ localBytes: 0, uploaded: false })
  expect(await digestOf(second.files.get(refs[1]))).toBe(digest(noise(size, 1)))
  await second.peer.stop()
  expect(sizeOnDisk(options.directory)).toBeLessThan(size * 1.1)
  const peer = await startPeer({ directory: options.directory })
  await (await peer.keyvalue('site', options.store)).drop()
  await peer.stop()
  expect(sizeOnDisk(options.directory)).toBeLessThan(size / 10)
})

test('remove makes room on a full disk', async () => {
  const { files, storage } = await device()
  const ref = await files.put(noise(CHUNK))
  storage.roomBytes = storage.fileBytes
  await files.remove(ref)
  expect([storage.fileBytes, await files.list()]).toEqual([0, []])
})

test('a damaged chunk is never given out', async () => {
  const { files, storage, peer } = await device({ offline: true })
  const errors = record(peer.events, 'error')
  const ref = await files.put(noise(3 * CHUNK))
  storage.damage(1)
  expect(await codeOf(files.get(ref))).toBe('DAMAGED')
  expect(errors).toEqual([[expect.objectContaining({ code: 'DAMAGED' })]])
  expect(await digestOf(files.stream(ref, { start: 2 * CHUNK }))).toBe(digest(noise(3 * CHUNK).subarray(2 * CHUNK)))
  expect((await files.status(ref)).localBytes).toBe(2 * CHUNK)
})

test.each(['changed', 'cut short', 'lost'])(
  'a file of chunks that is %s is reported, and spares the others',
  async (how) => {
    const options = { directory: directory(), offline: true }
    const { files, peer } = await device(options)
    peer.events.on('error', () => {})
    const ref = await files.put(noise(2 * CHUNK))
    const folder = join(options.directory, 'files')
    const path = join(
      folder,
      readdirSync(folder, { recursive: true }).find((name) => name.endsWith('.0')),
    )
    const other = await files.put(noise(2 * CHUNK, 1))
    if (how === 'changed') writeFileSync(path, readFileSync(path).fill(1, 99, 120))
    else if (how === 'lost') rmSync(path)
    else truncateSync(path, CHUNK + 99)
    expect(await codeOf(files.get(ref))).toBe('DAMAGED')
    expect(await digestOf(files.get(other))).toBe(digest(noise(2 * CHUNK, 1)))
  },
)

test("two peers on one directory put at once, and see each other's files", async () => {
  const options = { directory: directory(), shared: true }
  const both = [await device(options), await device(options)]
  const refs = await Promise.all(times(20, (index) => both[index % 2].files.put(noise(1000, index))))
  for (const [index, ref] of refs.entries())
    expect(await digestOf(both[1 - (index % 2)].files.get(ref))).toBe(digest(noise(1000, index)))
  await both[0].files.remove(refs[1])
  expect(await both[1].files.list()).toHaveLength(19)
})

test('a store in another directory has its files there', async () => {
  const store = { directory: directory() }
  const { files, storage, peer, store: opened } = await device({ store })
  const ref = await files.put(noise(CHUNK))
  await opened.close()
  expect(storage.fileBytes).toBe(0)
  expect(await digestOf(filesOf(await peer.keyvalue('site', store)).get(ref))).toBe(digest(noise(CHUNK)))
})

test.each([
  [{ cacheBytes: -1 }],
  [{ cacheBytes: '1' }],
  [{ keepAll: 1 }],
  [{ keepall: true }],
  [{ keepAll: true, cacheBytes: 1 }],
  [7],
])('a peer refuses files: %o', async (files) =>
  expect(await codeOf(PlaitDB.createInstance({ storage: 'memory', files }))).toBe('INVALID_ARGUMENT'),
)

describe('unreferenced', () => {
  class Custom extends Store {}
  PlaitDB.addDatabaseType('custom with files', Custom)
  const secret = { plugins: [createEncryptionPlugin({ key: noise(32) })] }
  const WAYS = {
    keyvalue: [(peer) => peer.keyvalue('a'), (store, ref) => store.put('k', { photos: [{ ref }] })],
    'a link in text': [(peer) => peer.keyvalue('a'), (store, ref) => store.put('k', `![](/files/abc${ref.id}def)`)],
    docstore: [(peer) => peer.docstore('a'), (store, ref) => store.put({ _id: 'k', ref })],
    feed: [(peer) => peer.feed('a'), (store, ref) => store.add(ref)],
    'an eventlog that hides old entries': [
      (peer) => peer.eventlog('a'),
      async (store, ref) => [await store.add(ref), await store.add(1), await store.load(1)],
    ],
    database: [
      (peer) => Database.init('a', peer),
      async (db, ref) => (await db.initCollection('c')).insertOne({ ref }),
    ],
    'an encrypted field': [
      (peer) => Database.init('a', peer, secret),
      async (db, ref) => (await db.initCollection('c', { encrypted: ['ref'] })).insertOne({ ref }),
    ],
    Yjs: [(peer) => openDocument(peer, 'a'), ({ doc }, ref) => doc.getMap('m').set('k', new Y.Map([['ref', ref]]))],
    'Yjs text that was typed out of order': [
      (peer) => openDocument(peer, 'a'),
      ({ doc }, { id }) => [doc.getText('t').insert(0, id.slice(9)), doc.getText('t').insert(0, id.slice(0, 9))],
    ],
  }
  test.each(Object.entries(WAYS))('sees a reference in %s', async (_, [open, write]) => {
    const store = await open(await startPeer())
    const files = filesOf(store)
    const [used, unused] = [await files.put(noise(1)), await files.put(noise(1))]
    await write(store, used)
    expect(await files.unreferenced()).toEqual([])
    expect((await files.unreferenced({ olderThan: 0 })).map(({ ref }) => ref)).toEqual([unused])
    expect(await files.unreferenced({ olderThan: 0, values: [{ unused }] })).toEqual([])
  })

  test('does not guess for a custom type', async () => {
    const files = filesOf(await (await startPeer()).create('a', 'custom with files'))
    await files.put(noise(1))
    expect(await codeOf(files.unreferenced())).toBe('UNSUPPORTED')
    expect(await files.unreferenced({ olderThan: 0, values: [] })).toHaveLength(1)
  })
})
