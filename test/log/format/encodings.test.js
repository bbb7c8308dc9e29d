import { createHash } from 'node:crypto'
import * as dagCbor from '@ipld/dag-cbor'
import fc from 'fast-check'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { expect, test } from 'vitest'
import { PlaitError } from '../../../src/base/errors.ts'
import { fromBinary, toBinary } from '../../../src/codec/bytes.ts'
import { hashToCid } from '../../../src/codec/cid.ts'
import { Identity } from '../../../src/index.ts'
import { createEntry, encodeHeader } from '../../../src/log/format/entry.ts'
import { decodeHeadHash, encodeHeadHash } from '../../../src/log/format/head-hash.ts'
import { createManifest, decodeManifest } from '../../../src/log/format/manifest.ts'
import { decodePack, encodePack } from '../../../src/log/format/pack.ts'
import { verifyPack, withoutSpareSignatures } from '../../../src/log/format/signatures.ts'
import { entryBy, put, signedBy } from '../../support/forge.js'
import { holds } from '../../support/property.js'
import { mutate, randomForTest } from '../../support/seed.js'
import { times } from '../../support/world.js'

const LOG = 'L'.repeat(32)
const binary = (length) => fc.uint8Array({ minLength: length, maxLength: length }).map(toBinary)
const clock = fc.oneof(fc.nat(300), fc.nat(), fc.integer({ min: 0, max: 2 ** 48 - 1 }))
const hashes = fc.uniqueArray(binary(32), { maxLength: 64, size: 'max' }).map((list) => list.sort())
const sha256 = (bytes) => createHash('sha256').update(bytes).digest()
const cid = (code, digest) => CID.createV1(code, create(0x12, digest))

test('a header is the DAG-CBOR that the docs give, and its hash is its CID', () => {
  const fields = {
    kind: fc.nat(1),
    writer: binary(32),
    nonce: binary(8),
    time: clock,
    depth: clock,
    parents: hashes,
    payload: fc.uint8Array(),
  }
  return holds([fc.record(fields)], (entry) => {
    const expected = dagCbor.encode({
      v: 1,
      log: cid(0x71, fromBinary(LOG)),
      kind: entry.kind,
      time: entry.time,
      depth: entry.depth,
      nonce: fromBinary(entry.nonce),
      writer: fromBinary(entry.writer),
      parents: entry.parents.map((parent) => cid(0x71, fromBinary(parent))),
      payload: cid(0x55, sha256(entry.payload)),
    })
    expect(toBinary(encodeHeader(LOG, entry))).toBe(toBinary(expected))
    expect(hashToCid(createEntry(LOG, entry).hash)).toBe(cid(0x71, sha256(expected)).toString())
  })
})

test('a head hash gives back its heads', () =>
  holds([hashes], (heads) => expect(decodeHeadHash(encodeHeadHash(heads))).toEqual(heads)))

async function randomPack(random, writers, count) {
  const entries = []
  while (entries.length < count) {
    const writer = random.pick(writers)
    const parents = random.chance(0.6) ? entries.slice(-1) : entries.filter(() => random.chance(0.3))
    const time = Math.max(0, ...parents.map((parent) => parent.time)) + random.below(300)
    entries.push(await signedBy(writer, entryBy(writer, LOG, parents, put(`${entries.length}`, 1), { time })))
  }
  return withoutSpareSignatures(entries).slice(random.below(2))
}

test('a pack gives back its entries, and needs each signature that it keeps', async () => {
  const random = randomForTest()
  const writers = await Promise.all(times(3, () => Identity.create()))
  for (let round = 0; round < 100; round++) {
    const entries = await randomPack(random, writers, 2 + random.below(20))
    expect(decodePack(LOG, encodePack(entries))).toEqual(entries)
    await verifyPack(entries)
    const bare = random.pick(entries.filter(({ signature }) => signature))
    const stripped = entries.map((entry) => (entry === bare ? { ...entry, signature: undefined } : entry))
    await expect(verifyPack(stripped)).rejects.toThrow(/is not signed/)
  }
})

test('a mutated pack is refused cleanly, or holds only entries that were really signed', async () => {
  const random = randomForTest()
  const writers = [1, 2].map((byte) => Identity.fromSeed(new Uint8Array(32).fill(byte)))
  const codes = new Set()
  for (let round = 0; round < 100; round++) {
    const entries = await randomPack(random, writers, 2 + random.below(6))
    const pack = encodePack(entries)
    for (let attempt = 0; attempt < 100; attempt++) {
      try {
        const decoded = decodePack(LOG, mutate(random, pack))
        await verifyPack(decoded)
        expect(entries).toEqual(expect.arrayContaining(decoded))
      } catch (error) {
        if (!(error instanceof PlaitError)) throw error
        codes.add(error.code)
      }
    }
  }
  expect(codes).toEqual(new Set(['MALFORMED', 'BAD_SIGNATURE', 'UNSUPPORTED']))
})

test.each([
  ['entries', 2049, 1, /number of entries/],
  ['weight', 5, 250_000, /weighs more/],
  ['payload', 1, 262_145, /size of a payload/],
])('a pack past the limit of %s is refused', async (_, count, size, message) => {
  const writer = await Identity.create()
  const entries = times(count, (time) => entryBy(writer, LOG, [], new Uint8Array(size), { time }))
  expect(() => decodePack(LOG, encodePack(entries))).toThrow(message)
})

test('a manifest has one encoding, and one from a newer version is refused as such', () => {
  const random = randomForTest()
  const access = { owner: ['o'.repeat(32)], admin: [], write: ['a'.repeat(32), 'b'.repeat(32)], anyone: false }
  const { bytes } = createManifest({ name: 'notes', type: 'feed', typeVersion: 1, access, meta: Uint8Array.of(1) })
  for (let round = 0; round < 5000; round++) {
    const mutated = mutate(random, bytes)
    try {
      expect(createManifest(decodeManifest(mutated)).bytes).toEqual(mutated)
    } catch (error) {
      if (!(error instanceof PlaitError)) throw error
    }
  }
  const ofVersion = (v) => () => decodeManifest(dagCbor.encode({ ...dagCbor.decode(bytes), v }))
  expect(ofVersion(2)).toThrow(/not in canonical form/)
  expect(ofVersion(3)).toThrow(/newer PlaitDB/)
})
