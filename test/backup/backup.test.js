import { createHash } from 'node:crypto'
import { CarReader, CarWriter } from '@ipld/car'
import * as dagCbor from '@ipld/dag-cbor'
import { CID } from 'multiformats/cid'
import { sha256 } from 'multiformats/hashes/sha2'
import { describe, expect, test } from 'vitest'
import { backup, restore, verify } from '../../src/backup/index.ts'
import { randomForTest } from '../support/seed.js'
import { team } from '../support/team.js'
import { ANYONE, collect, directory, failure, startPeer, times } from '../support/world.js'

async function bytesOf(peer, options) {
  const chunks = []
  await backup(peer, (bytes) => chunks.push(bytes), options)
  return Buffer.concat(chunks)
}

async function filled() {
  const peer = await startPeer()
  const store = await peer.keyvalue('notes', ANYONE)
  const hashes = await Promise.all(times(5, (index) => store.put(`k${index}`, index)))
  return { peer, store, hashes, bytes: await bytesOf(peer) }
}

/** The same file with other blocks, each under its right CID. */
async function rewritten(bytes, change) {
  const blocks = []
  for await (const { cid, bytes: old } of (await CarReader.fromBytes(bytes)).blocks()) {
    const data = cid.code === dagCbor.code ? dagCbor.encode(change(dagCbor.decode(old))) : old
    blocks.push({ cid: CID.createV1(cid.code, await sha256.digest(data)), bytes: data })
  }
  const { writer, out } = CarWriter.create([blocks[0].cid])
  const chunks = collect(out)
  for (const block of blocks) await writer.put(block)
  await writer.close()
  return Buffer.concat(await chunks)
}

test('a CAR reader alone finds every block under its CID, and walks from the root to each entry', async () => {
  const { store, hashes, bytes } = await filled()
  const car = await CarReader.fromBytes(bytes)
  for await (const block of car.blocks()) {
    expect(Buffer.from(block.cid.multihash.digest)).toEqual(createHash('sha256').update(block.bytes).digest())
  }
  const read = async (cid) => dagCbor.decode((await car.get(cid)).bytes)
  const [{ manifest, heads }] = (await read((await car.getRoots())[0])).stores
  expect(String(manifest)).toEqual(store.address.root)
  expect((await read(manifest)).type).toBe('keyvalue')
  const walked = []
  for (let [cid] = heads; cid; [cid] = (await read(cid)).parents) {
    expect(await car.has((await read(cid)).payload)).toBe(true)
    walked.unshift(String(cid))
  }
  expect(walked).toEqual(hashes)
})

test('a backup merges into an open store, and a second time adds nothing', async () => {
  const { store, bytes } = await filled()
  const other = await startPeer()
  const copy = await other.keyvalue('notes', ANYONE)
  await copy.put('own', true)
  expect(await restore(other, bytes)).toEqual([{ address: store.id, entries: 5, added: 5, readable: true }])
  expect(copy.all).toEqual({ ...store.all, own: true })
  expect(await restore(other, bytes)).toMatchObject([{ added: 0 }])
})

test('a private store stays encrypted, and its revocation and void entries come along', async () => {
  const { owner, thief, address, sync } = await team({ owner: 'owner', thief: 'write' }, { private: true })
  const keep = await owner.store.put('diary', 'a secret text')
  await sync()
  await thief.store.put('diary', 'defaced')
  await sync()
  await owner.store.access.revoke('read', thief.id, { keep })
  const bytes = await bytesOf(owner.peer)
  expect(['secret', 'diary'].filter((word) => bytes.includes(word))).toEqual([])
  const [stranger, heir] = [await startPeer(), await startPeer({ identity: owner.peer.identity })]
  expect(await restore(stranger, bytes)).toMatchObject([{ readable: false }])
  await restore(heir, await bytesOf(stranger))
  const store = await heir.open(address)
  expect(store.all).toEqual({ diary: 'a secret text' })
  expect(await store.getHeadHash()).toEqual(await owner.store.getHeadHash())
  expect(await verify(heir)).toMatchObject([{ problems: [], entries: (await verify(owner.peer))[0].entries }])
})

test('a changed bit or a missing end is refused, and nothing unsound gets in', async () => {
  const { bytes } = await filled()
  const random = randomForTest()
  const other = await startPeer()
  for (let round = 0; round < 300; round++) {
    const at = random.below(bytes.length)
    const broken = round % 3 ? bytes.with(at, bytes[at] ^ (1 << random.below(8))) : bytes.subarray(0, at)
    expect((await failure(restore(other, broken))).message, `at ${at}`).toMatch(/backup/)
  }
  for (const { entries, problems } of await verify(other)) {
    expect(entries).toBe(0)
    expect(problems).toEqual([])
  }
})

test('a forged signature and a newer version are refused, although every CID is right', async () => {
  const { bytes } = await filled()
  const other = await startPeer()
  const newer = await rewritten(bytes, (block) => (block.format ? { ...block, v: 4 } : block))
  expect((await failure(restore(other, newer))).code).toBe('UNSUPPORTED')
  expect(await other.listStores()).toEqual([])
  const forge = ([cid, signature]) => [cid, signature.with(40, signature[40] ^ 1)]
  const forged = await rewritten(bytes, (block) =>
    block.signatures ? { signatures: block.signatures.map(forge) } : block,
  )
  expect((await failure(restore(other, forged))).message).toMatch(/wrongly signed/)
  expect(await restore(other, await rewritten(bytes, (block) => block))).toMatchObject([{ added: 5 }])
})

describe('while the app goes on', () => {
  /** In the order in which a backup takes them. */
  async function threeStores() {
    const peer = await startPeer({ directory: directory() })
    const stores = await Promise.all(times(3, (index) => peer.keyvalue(`store${index}`)))
    for (const store of stores) await store.put('key', 1)
    return { peer, stores: stores.sort((left, right) => (left.address.root < right.address.root ? -1 : 1)) }
  }

  const CALLS = { backup: (peer, options) => backup(peer, () => {}, options), verify }

  test.each(Object.keys(CALLS))('%s leaves out a store that is dropped, and finds no damage', async (name) => {
    const { peer, stores } = await threeStores()
    const [results] = await Promise.all([CALLS[name](peer), stores[2].drop()])
    expect(results.map(({ address }) => address)).toEqual([stores[0].id, stores[1].id])
  })

  test.each(Object.keys(CALLS))('%s rejects if a store that it was asked for is dropped', async (name) => {
    const { peer, stores } = await threeStores()
    const running = failure(CALLS[name](peer, { stores: stores.map(({ id }) => id) }))
    await stores[2].drop()
    expect((await running).code).toBe('NOT_FOUND')
  })

  test('verify goes on with a store that is closed under it', async () => {
    const { peer, stores } = await threeStores()
    for (let index = 0; index < 10; index++) await stores[0].put(index, new Uint8Array(50_000))
    const [result] = await verify(peer, { stores: [stores[0].id], onProgress: () => void stores[0].close() })
    expect(result).toMatchObject({ entries: 11, problems: [] })
  })

  test.each([
    ['dropped', []],
    ['dropped and made anew, as long', [['other']]],
    ['dropped and made anew, longer', [['other', 'more']]],
  ])('a backup that has listed a store says so if that is %s', async (_, batches) => {
    const { peer, stores } = await threeStores()
    let dropping
    const drop = async () => {
      await stores[2].drop()
      for (const keys of batches) {
        const anew = await peer.keyvalue(stores[2].address.path)
        await Promise.all(keys.map((key) => anew.put(key, 2)))
      }
    }
    const error = await failure(backup(peer, () => (dropping ??= drop())))
    expect(error).toMatchObject({ code: 'NOT_FOUND', message: expect.stringContaining('was dropped') })
  })
})
