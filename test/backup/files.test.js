import { expect, test } from 'vitest'
import { backup, restore, verify } from '../../src/backup/index.ts'
import { filesOf } from '../../src/files/index.ts'
import { Identity } from '../../src/index.ts'
import { BlockStorage, CHUNK, device, digest, digestOf, noise } from '../support/files.js'
import { mutate, randomForTest } from '../support/seed.js'
import { connectDirectly, failure, startPeer, startRelay } from '../support/world.js'

async function backUp(peer, options, onWrite) {
  const parts = []
  const [result] = await backup(peer, async (bytes) => parts.push(bytes) && onWrite?.(parts.length), options)
  return { result, bytes: Buffer.concat(parts) }
}

async function withFiles() {
  const [relay, identity] = [await startRelay(), await Identity.create()]
  const author = await device({ identity, peers: [relay.url], store: { private: true } })
  const refs = []
  for (const size of [20 * CHUNK + 1, 0, 10, 20])
    refs.push(await author.files.put(noise(size), { name: `hidden ${size}` }))
  await author.files.remove(refs[3])
  await author.files.uploaded()
  await author.files.evict(refs[2])
  author.peer.events.on('error', () => {})
  return { ...author, relay, identity, refs }
}

async function restored(bytes, { identity, address }) {
  const storage = new BlockStorage()
  const peer = await startPeer({ identity, storage, offline: true })
  const [result] = await restore(peer, bytes)
  return { peer, result, storage, files: filesOf(await peer.open(address)) }
}

test('a backup holds the files that are here, still encrypted, and says how many it lacks', async () => {
  const author = await withFiles()
  await author.store.close()
  const { result, bytes } = await backUp(author.peer)
  expect([result.files, bytes.includes('hidden')]).toEqual([{ included: 2, missing: 1 }, false])
  const { peer, files, result: first } = await restored(bytes, author)
  expect(first.files).toEqual({ included: 2, added: 2 })
  expect((await files.list()).map(({ ref, local }) => [ref.size, local])).toEqual([
    [20 * CHUNK + 1, true],
    [0, true],
    [10, false],
  ])
  expect(await digestOf(files.get(author.refs[0]))).toBe(digest(noise(20 * CHUNK + 1)))
  expect((await failure(files.evict(author.refs[0]))).code).toBe('ONLY_COPY')
  await files.remove(author.refs[0])
  expect((await restore(peer, bytes))[0].files).toEqual({ included: 2, added: 0 })
  expect((await failure(files.get(author.refs[0]))).message).toMatch('removed')
  expect(await verify(peer)).toMatchObject([{ files: 1, problems: [] }])
})

test("'all' fetches the others, also on a device that has never used a file, and 'none' leaves them out", async () => {
  const author = await withFiles()
  const peer = await startPeer({ identity: author.identity, peers: [author.relay.url] })
  const store = await peer.open(author.address)
  await store.synced()
  await store.close()
  const { result, bytes } = await backUp(peer, { files: 'all' })
  expect(result.files).toEqual({ included: 3, missing: 0 })
  expect(await digestOf((await restored(bytes, author)).files.get(author.refs[2]))).toBe(digest(noise(10)))
  expect((await backUp(author.peer, { files: 'none' })).bytes.length).toBeLessThan(CHUNK)
  expect((await failure(backUp(peer, { files: true }))).code).toBe('INVALID_ARGUMENT')
})

test('a file that is evicted while it is being written counts as missing, and a damaged one must be allowed', async () => {
  const author = await withFiles()
  const { result, bytes } = await backUp(author.peer, {}, (count) => count === 6 && author.files.evict(author.refs[0]))
  expect(result).toMatchObject({ files: { included: 1, missing: 2 }, damage: undefined })
  const { storage, result: after } = await restored(bytes, author)
  expect([after.files, storage.fileBytes]).toEqual([{ included: 1, added: 1 }, 16])
  await author.peer.hangUp(author.relay.url)
  await author.files.put(noise(2 * CHUNK))
  author.storage.damage()
  expect((await failure(backUp(author.peer))).code).toBe('DAMAGED')
  expect((await backUp(author.peer, { allowDamage: true })).result.damage.code).toBe('DAMAGED')
})

test('a changed backup is refused, and leaves no part of a file', async () => {
  const random = randomForTest()
  const author = await device()
  await author.files.put(noise(300))
  await author.files.remove(await author.files.put(noise(1)))
  const { bytes } = await backUp(author.peer)
  for (let round = 0; round < 200; round++) {
    const [changed, storage] = [mutate(random, bytes), new BlockStorage()]
    if (bytes.equals(changed)) continue
    expect((await failure(restore(await startPeer({ storage }), changed))).name).toBe('PlaitError')
    expect([0, 300]).toContain(storage.fileBytes)
  }
})

test('verify finds a damaged file, and a repair fetches it again if a peer has it', async () => {
  const { peer, store, files, storage, relay, address } = await withFiles()
  const ref = await files.put(noise(3 * CHUNK))
  await files.uploaded()
  await store.close()
  storage.damage(1)
  const problems = [{ part: 'entries', inFiles: true, message: `The file ${ref.id} is damaged in 1 of its 4 blocks` }]
  for (const _ of [1, 2]) expect(await verify(peer)).toMatchObject([{ files: 3, problems }])
  expect(await verify(peer, { repair: true })).toMatchObject([{ problems: [], repaired: problems }])
  await peer.hangUp(relay.url)
  const reopened = filesOf(await peer.open(address))
  expect(await digestOf(reopened.get(ref))).toBe(digest(noise(3 * CHUNK)))
  await reopened.put(noise(CHUNK))
  storage.damage()
  for (const _ of [1, 2])
    expect((await verify(peer, { repair: true, timeout: 0 }))[0].problems[0].message).toMatch('was not uploaded')
})

test('a restore mends a damaged copy, and a relay that has lost a chunk gets it again before it confirms the file', async () => {
  const held = new BlockStorage()
  const first = await startRelay({ storage: held })
  const { peer, files, storage, address } = await device({ peers: [first.url] })
  const ref = await files.put(noise(2 * CHUNK))
  await files.uploaded()
  const { bytes } = await backUp(peer)
  await first.close()
  for (const damaged of [held, storage]) damaged.damage()
  await restore(peer, bytes)
  const { url } = await startRelay({ storage: held })
  await peer.connect(url)
  await files.uploaded()
  await peer.stop()
  expect(await digestOf((await device({ peers: [url], address })).files.get(ref))).toBe(digest(noise(2 * CHUNK)))
})

test('two keepers that have restored one file do not each count on the other', async () => {
  const author = await device()
  const ref = await author.files.put(noise(10))
  const { bytes } = await backUp(author.peer)
  const peers = await Promise.all([1, 2].map(() => startPeer({ files: { keepAll: true } })))
  for (const peer of peers) await restore(peer, bytes)
  const both = await Promise.all(peers.map(async (peer) => filesOf(await peer.open(author.address))))
  await connectDirectly(...peers)
  await Promise.all(both.map((files) => files.uploaded()))
  for (const files of both) expect((await failure(files.evict(ref))).code).toBe('ONLY_COPY')
})

test("'all' syncs no store that must not replicate, and a stalled backup does not keep the peer from stopping", async () => {
  const relay = await startRelay()
  const { peer, store, files } = await device({ peers: [relay.url], store: { replicate: false } })
  await files.put(noise(10))
  await store.close()
  await peer.connect(relay.url)
  expect((await backUp(peer, { files: 'all' })).result.files).toEqual({ included: 1, missing: 0 })
  expect((await relay.status()).stores).toBe(0)
  let stopping
  const stall = (count) =>
    count === 4 &&
    new Promise(() => {
      stopping = peer.stop()
    })
  expect((await failure(backUp(peer, { files: 'all' }, stall))).code).toBe('CLOSED')
  await stopping
})
