import { expect, test } from 'vitest'
import { filesOf } from '../../src/files/index.ts'
import { Identity } from '../../src/index.ts'
import { BlockStorage, CHUNK, device, digest, digestOf, noise } from '../support/files.js'
import { startProxy } from '../support/network/wire.js'
import { loadRelease, withRelease } from '../support/release.js'
import { connectDirectly, directory, failure, record, startPeer, startRelay, times, until } from '../support/world.js'

const codeOf = async (promise) => (await failure(promise)).code

async function relayWith(options) {
  const storage = new BlockStorage()
  return Object.assign(await startRelay({ storage, ...options }), { held: storage })
}

/** A private store at a relay. `another` adds a device of the same identity. */
async function world(relayOptions, firstOptions) {
  const [relay, identity] = [await relayWith(relayOptions), await Identity.create()]
  const first = await device({ peers: [relay.url], identity, store: { private: true }, ...firstOptions })
  await first.store.synced()
  const another = async (options) => {
    const added = await device({ peers: [relay.url], identity, address: first.address, ...options })
    await added.store.synced()
    return added
  }
  return { relay, first, another, identity }
}

async function upload({ files }, size, variant) {
  const ref = await files.put(noise(size, variant))
  await files.uploaded()
  return ref
}

test('a file goes through a relay that cannot read it, and only when it is asked for', async () => {
  const { relay, first, another } = await world()
  const second = await another()
  const bytes = Buffer.from('a hidden photo. '.repeat(100_000))
  const ref = await first.files.put(bytes, { name: 'hidden name', type: 'image/hidden' })
  const progress = []
  await first.files.uploaded({ onProgress: (done, total) => progress.push(done / total) })
  expect(progress.at(-1)).toBe(1)
  expect(await first.files.status(ref)).toEqual({ localBytes: bytes.length, uploaded: true })
  await first.store.put('photo', ref)
  await first.peer.stop()
  const stored = Buffer.concat(relay.held.written)
  expect([stored.includes('hidden'), stored.includes(Buffer.from(ref.key, 'hex'))]).toEqual([false, false])
  await until(() => second.store.get('photo'))
  expect((await second.files.list()).map((info) => info.ref)).toEqual([ref])
  expect(second.storage.fileBytes).toBe(0)
  const [start, end] = [2 * CHUNK + 5, 2 * CHUNK + 50]
  expect(await digestOf(second.files.stream(ref, { start, end }))).toBe(digest(bytes.subarray(start, end)))
  expect((await second.files.status(ref)).localBytes).toBe(CHUNK)
  expect(await digestOf(second.files.get(second.store.get('photo')))).toBe(digest(bytes))
  expect(second.storage.fileBytes).toBe(relay.held.fileBytes)
  await second.files.evict(ref)
  expect(second.storage.fileBytes).toBe(0)
})

test('a reference that overtakes its file is waited on', async () => {
  const { first, another } = await world()
  const second = await another()
  const ref = await first.files.put(noise(30 * CHUNK))
  expect(await digestOf(second.files.get(ref))).toBe(digest(noise(30 * CHUNK)))
})

test('equal chunks of a public file all arrive', async () => {
  const { first, another } = await world({}, { store: {} })
  const ref = await first.files.put(new Uint8Array(9 * CHUNK))
  await first.files.uploaded()
  expect(await digestOf((await another()).files.get(ref))).toBe(digest(new Uint8Array(9 * CHUNK)))
})

test('an upload and a download go on from where they were cut', async () => {
  const relay = await relayWith()
  let blocks = 0
  const proxy = await startProxy(relay.url, ({ type }) =>
    type === 'fileBlock' && ++blocks % 25 === 0 ? 'cut' : undefined,
  )
  const first = await device({ peers: [proxy.url] })
  const ref = await upload(first, 60 * CHUNK)
  const second = await device({ peers: [proxy.url], address: first.address })
  expect(await digestOf(second.files.get(ref))).toBe(digest(noise(60 * CHUNK)))
  expect(proxy.connections).toBeGreaterThan(5)
  expect(blocks).toBeLessThan(2 * 61 + 2 * proxy.connections)
})

test('files that were put offline go up after a restart, with the store closed and no call', async () => {
  const [relay, path] = [await relayWith(), directory()]
  const offline = await device({ directory: path, offline: true })
  const ref = await offline.files.put(noise(3 * CHUNK))
  expect(await codeOf(offline.files.uploaded())).toBe('OFFLINE')
  await offline.peer.stop()
  const peer = await startPeer({ directory: path, peers: [relay.url] })
  await until(() => relay.held.fileBytes > 3 * CHUNK)
  const reader = await device({ peers: [relay.url], address: offline.address })
  expect(await digestOf(reader.files.get(ref))).toBe(digest(noise(3 * CHUNK)))
  expect((await peer.listStores())[0].open).toBe(false)
})

test('the cache evicts by last use, across stores and restarts, and keeps what is not uploaded', async () => {
  const { relay, first, identity } = await world()
  const other = filesOf(await first.peer.keyvalue('other'))
  const refs = [
    await upload(first, CHUNK, 0),
    await upload({ files: other }, CHUNK, 1),
    await upload(first, CHUNK, 2),
    await upload(first, 4 * CHUNK, 3),
  ]
  const options = { peers: [relay.url], identity, directory: directory(), files: { cacheBytes: 2.5 * CHUNK } }
  const start = async () => {
    const peer = await startPeer(options)
    const stores = await Promise.all((await first.peer.listStores()).map(({ address }) => peer.open(address)))
    const filesFor = (ref) => filesOf(stores.find(({ address }) => address.root === ref.store))
    const held = () => Promise.all(refs.map(async (ref) => (await filesFor(ref).status(ref)).localBytes > 0))
    return { peer, filesFor, held, get: (index) => digestOf(filesFor(refs[index]).get(refs[index])) }
  }
  const before = await start()
  for (const index of [0, 1, 0]) await before.get(index)
  await before.peer.stop()
  const { peer, get, held, filesFor } = await start()
  await get(2)
  expect(await held()).toEqual([true, false, true, false])
  expect(await get(3)).toBe(digest(noise(4 * CHUNK, 3)))
  expect(await held()).toEqual([true, false, true, false])
  await peer.hangUp(relay.url)
  refs.push(await filesFor(refs[0]).put(noise(5 * CHUNK)))
  await get(0)
  expect(await held()).toEqual([true, false, true, false, true])
  await peer.connect(relay.url)
  await filesFor(refs[0]).uploaded()
  expect((await held())[4]).toBe(false)
})

test('keepAll fetches old and new files unasked', async () => {
  const { relay, first, identity } = await world()
  await upload(first, 2 * CHUNK, 0)
  const storage = new BlockStorage()
  const peer = await startPeer({ storage, identity, peers: [relay.url], files: { keepAll: true } })
  const store = await peer.open(first.address)
  await until(() => storage.fileBytes === relay.held.fileBytes)
  const ref = await upload(first, 2 * CHUNK, 1)
  await until(() => storage.fileBytes === relay.held.fileBytes)
  await relay.close()
  expect(await digestOf(filesOf(store).get(ref))).toBe(digest(noise(2 * CHUNK, 1)))
})

test('a removal frees every copy, also one on a device that was away, and the file never comes back', async () => {
  const { relay, first, another, identity } = await world()
  const [second, away] = [await another(), await another({ files: { keepAll: true } })]
  const [ref, kept] = [await upload(first, 3 * CHUNK), await upload(first, 10)]
  await until(() => away.storage.fileBytes === relay.held.fileBytes)
  await away.peer.stop()
  await second.peer.hangUp(relay.url)
  await second.files.remove(ref)
  await second.store.close()
  await second.peer.connect(relay.url)
  await until(() => relay.held.fileBytes < CHUNK && first.storage.fileBytes < CHUNK)
  await (await startPeer({ storage: away.storage, identity, peers: [relay.url] })).open(first.address)
  await until(() => away.storage.fileBytes < CHUNK)
  expect((await failure((await another()).files.get(ref))).message).toMatch('has been removed')
  expect((await first.files.list()).map((info) => info.ref)).toEqual([kept])
  expect(await codeOf(first.files.remove({ ...kept, id: '0'.repeat(64) }))).toBe('NOT_FOUND')
})

test('a file that is removed during its upload leaves nothing at the relay', async () => {
  const { relay, first } = await world()
  const ref = await first.files.put(noise(100 * CHUNK))
  await until(() => relay.held.fileBytes > 0)
  await first.files.remove(ref)
  await first.files.uploaded()
  await until(() => relay.held.fileBytes === 0)
  expect(first.storage.fileBytes).toBe(0)
})

test('files count against the quota, a refused one holds up no other, and a removal makes room', async () => {
  const path = directory()
  const options = { storage: undefined, directory: path, limits: { storeBytes: 10 * CHUNK } }
  const { relay, first } = await world(options)
  const errors = record(first.store.events, 'error')
  const old = await upload(first, 6 * CHUNK)
  const [large, small] = [await first.files.put(noise(6 * CHUNK, 1)), await first.files.put(noise(10))]
  expect(await failure(first.files.uploaded())).toMatchObject({
    code: 'LIMIT_EXCEEDED',
    message: expect.stringMatching('quota'),
  })
  expect([(await first.files.status(large)).uploaded, (await first.files.status(small)).uploaded]).toEqual([
    false,
    true,
  ])
  expect(errors).toHaveLength(1)
  expect(Math.floor((await relay.status()).bytes / CHUNK)).toBe(6)
  await first.files.remove(old)
  await first.files.uploaded()
  await relay.close()
  const again = await startRelay(options)
  expect(Math.floor((await again.status()).bytes / CHUNK)).toBe(6)
  await again.remove(first.address)
  expect((await again.status()).bytes).toBe(0)
})

test('a relay with a full disk keeps none of the file, and takes it once it has room', async () => {
  const { relay, first } = await world()
  first.store.events.on('error', () => {})
  relay.held.roomBytes = 5 * CHUNK
  await first.files.put(noise(9 * CHUNK))
  expect((await failure(first.files.uploaded())).message).toMatch('its storage failed')
  await until(() => relay.held.fileBytes === 0)
  relay.held.roomBytes = Infinity
  await until(() => relay.held.fileBytes === first.storage.fileBytes)
})

test('a device with a full disk can still read a file', async () => {
  const { first, another } = await world()
  const [ref, second] = [await upload(first, 9 * CHUNK), await another()]
  const errors = record(second.peer.events, 'error')
  second.storage.roomBytes = 3 * CHUNK
  expect(await digestOf(second.files.get(ref))).toBe(digest(noise(9 * CHUNK)))
  expect(errors[0][0].code).toBe('STORAGE_FAILED')
})

test('a damaged chunk is fetched again, by a device and by a relay', async () => {
  const { relay, first, another } = await world()
  const ref = await upload(first, 3 * CHUNK)
  first.peer.events.on('error', () => {})
  first.storage.damage()
  expect(await digestOf(first.files.get(ref))).toBe(digest(noise(3 * CHUNK)))
  expect((await first.files.status(ref)).localBytes).toBe(3 * CHUNK)
  relay.held.damage(1)
  relay.events.on('error', () => {})
  await first.peer.hangUp(relay.url)
  const second = await another()
  expect(await codeOf(second.files.get(ref, { timeout: 0 }))).toBe('NOT_FOUND')
  expect((await second.files.status(ref)).localBytes).toBe(2 * CHUNK)
  await second.peer.stop()
  await first.peer.connect(relay.url)
  await until(() => relay.held.fileBytes > 4 * CHUNK)
  await first.peer.stop()
  expect(await digestOf((await another()).files.get(ref))).toBe(digest(noise(3 * CHUNK)))
})

test('a file that no peer has is not found, and a wait for one can be aborted', async () => {
  const { relay, first, another } = await world()
  const second = await another()
  await first.peer.hangUp(relay.url)
  const ref = await first.files.put(noise(10))
  expect(await failure(second.files.get(ref))).toMatchObject({
    code: 'NOT_FOUND',
    message: expect.stringMatching('no peer in reach'),
  })
  expect(await codeOf(first.files.uploaded({ timeout: 1 }))).toBe('TIMEOUT')
  const aborter = new AbortController()
  const [aborted, waiting] = [aborter.signal, undefined].map((signal) =>
    second.files.get(ref, { timeout: Infinity, signal }),
  )
  aborter.abort()
  expect(await codeOf(aborted)).toBe('ABORTED')
  await first.peer.connect(relay.url)
  expect((await waiting).size).toBe(10)
})

test('a stream fetches no further than it is read, and ends with its store', async () => {
  const { first, another } = await world()
  const [ref, second] = [await upload(first, 60 * CHUNK), await another()]
  const [cancelled, left] = times(2, () => second.files.stream(ref).getReader())
  await cancelled.read()
  await cancelled.cancel()
  await left.read()
  expect((await second.files.status(ref)).localBytes).toBeLessThan(20 * CHUNK)
  await second.store.close()
  expect(await codeOf(left.read())).toBe('CLOSED')
})

test('over a direct connection a file is fetched from its author, who keeps it until a keeper has it', async () => {
  const [author, reader, keeper] = [await device(), await startPeer(), await startPeer({ files: { keepAll: true } })]
  const ref = await author.files.put(noise(3 * CHUNK))
  const url = await connectDirectly(author.peer, reader)
  expect(await digestOf(filesOf(await reader.open(author.address)).get(ref))).toBe(digest(noise(3 * CHUNK)))
  expect((await failure(author.files.uploaded({ timeout: 1 }))).message).toMatch('No connected peer keeps files')
  expect(await codeOf(author.files.evict(ref))).toBe('ONLY_COPY')
  await reader.stop()
  await keeper.connect(url)
  const kept = filesOf(await keeper.open(author.address))
  await author.files.uploaded()
  await author.files.evict(ref)
  expect(await codeOf(kept.evict(ref))).toBe('ONLY_COPY')
  expect(await digestOf(author.files.get(ref))).toBe(digest(noise(3 * CHUNK)))
  await keeper.connect((await startRelay()).url)
  await until(() =>
    kept.evict(ref).then(
      () => true,
      () => false,
    ),
  )
})

test('a mirror gets files and removals with no device there, and a new relay fetches from the one it dials', async () => {
  const mirror = await relayWith()
  const proxy = await startProxy(mirror.url)
  const { relay, first, identity } = await world({ peers: [proxy.url], idleMs: 1 })
  const release = proxy.freeze()
  const [ref, removed] = [await upload(first, 9 * CHUNK), await upload(first, CHUNK, 1)]
  await first.store.close()
  release()
  await until(() => mirror.held.fileBytes === relay.held.fileBytes)
  const third = await relayWith({ peers: [mirror.url] })
  const reader = await device({ peers: [third.url], identity, address: first.address })
  expect(await digestOf(reader.files.get(ref))).toBe(digest(noise(9 * CHUNK)))
  await reader.files.remove(removed)
  await until(() => mirror.held.fileBytes < 10 * CHUNK)
})

test('a new relay is filled from the copies that a device has', async () => {
  const { first } = await world()
  await upload(first, 2 * CHUNK)
  const replacement = await relayWith()
  await first.peer.connect(replacement.url)
  await until(() => replacement.held.fileBytes === first.storage.fileBytes)
  expect(replacement.held.blocks.size).toBe(1)
})

test('two long lists that differ in a few files are levelled with few bytes', async () => {
  const { relay, first, another } = await world()
  const proxy = await startProxy(relay.url)
  const second = await another({ peers: [proxy.url] })
  await Promise.all(times(1000, () => first.files.put(noise(1))))
  await first.files.uploaded()
  expect(await second.files.list()).toHaveLength(1000)
  await second.peer.hangUp(proxy.url)
  for (const index of [1, 2, 3]) await upload(first, index)
  const before = proxy.bytes()
  await second.peer.connect(proxy.url)
  expect(await second.files.list()).toHaveLength(1003)
  expect(proxy.bytes() - before).toBeLessThan(15_000)
})

test('a relay with a full quota keeps the intact rest of a damaged file', async () => {
  const { relay, first, another } = await world({ limits: { storeBytes: 6 * CHUNK } })
  relay.events.on('error', () => {})
  const ref = await upload(first, 3 * CHUNK)
  await first.files.evict(ref)
  relay.held.damage()
  expect(await codeOf(first.files.get(ref, { timeout: 0 }))).toBe('NOT_FOUND')
  await upload(first, 3.5 * CHUNK, 1)
  const second = await another()
  await second.files.list()
  expect(await codeOf(second.files.get(ref, { timeout: 0 }))).toBe('NOT_FOUND')
  await first.peer.stop()
  expect(await digestOf((await another()).files.stream(ref, { start: CHUNK }))).toBe(
    digest(noise(3 * CHUNK).subarray(CHUNK)),
  )
})

test('a silent peer holds a read up for no longer than its timeout', async () => {
  const { relay, first, another } = await world()
  const [ref, proxy] = [await upload(first, 10), await startProxy(relay.url)]
  const second = await another({ peers: [proxy.url] })
  proxy.freeze()
  expect((await failure(second.files.get(ref, { timeout: 50 }))).message).toMatch('sent nothing for 50 ms')
})

withRelease('beside the release', () => {
  test('its relay goes on syncing the store, and is said to be too old for the files', async ({ onTestFinished }) => {
    const relay = await (await loadRelease()).createRelay({ port: 0, storage: 'memory' })
    onTestFinished(() => relay.close())
    const first = await device({ peers: [relay.url] })
    await first.store.put('photo', await first.files.put(noise(10)))
    await first.store.synced()
    const second = await device({ peers: [relay.url], address: first.address })
    await second.store.synced()
    const tooOld = { code: 'UNSUPPORTED', message: expect.stringMatching('too old for files') }
    expect(await failure(first.files.uploaded())).toMatchObject(tooOld)
    expect(await failure(second.files.get(second.store.get('photo')))).toMatchObject(tooOld)
  })

  test('its peer syncs a store that has files', async ({ onTestFinished }) => {
    const { relay, first } = await world({}, { store: {} })
    const old = await (await loadRelease()).PlaitDB.createInstance({ storage: 'memory', peers: [relay.url] })
    onTestFinished(() => old.stop())
    const store = await old.open(first.store.id)
    const ref = await upload(first, 10)
    await first.store.put('photo', ref)
    expect(await until(() => store.get('photo'))).toEqual(ref)
  })
})
