import * as dagCbor from '@ipld/dag-cbor'
import { bases } from 'multiformats/basics'
import { CID } from 'multiformats/cid'
import { expect, test } from 'vitest'
import { toBinary } from '../../src/codec/bytes.ts'
import { cidToHash, parseCid } from '../../src/codec/cid.ts'
import { decodeDag, encodeDag, linkTo } from '../../src/codec/dag-cbor.ts'
import { decodeMultibase } from '../../src/codec/multibase.ts'
import { mutate, randomForTest } from '../support/seed.js'
import { times } from '../support/world.js'

const cidOf = (digest) => CID.decode(Uint8Array.of(1, 0x71, 0x12, 0x20, ...digest))

/** A random value, as PlaitDB holds it and as the library does. */
function pairOf(random, depth = 0) {
  const parts = () => times(random.pick([0, 1, 3, depth === 0 ? 30 : 2]), () => pairOf(random, depth + 1))
  const kind = random.below(depth < 3 ? 4 : 2)
  if (kind === 0) {
    const leaf = random.pick([
      true,
      false,
      0,
      23,
      24,
      65_536,
      2 ** 40,
      -300,
      '',
      'tëxt',
      random.bytes(random.below(300)),
    ])
    return [leaf, leaf]
  }
  const digest = random.bytes(32)
  if (kind === 1) return [linkTo(toBinary(digest)), cidOf(digest)]
  const members = parts().map((pair) => [random.pick(['v', 'id', 'op', 'keep', 'keys', 'typeVersion']), pair])
  const sideOf = (side) => members.map(([key, pair]) => (kind === 2 ? pair[side] : [key, pair[side]]))
  return [0, 1].map((side) => (kind === 2 ? sideOf(side) : Object.fromEntries(sideOf(side))))
}

test('DAG-CBOR is written and read as @ipld/dag-cbor does', () => {
  const random = randomForTest()
  for (let round = 0; round < 300; round++) {
    const [ours, theirs] = pairOf(random)
    const bytes = new Uint8Array(dagCbor.encode(theirs))
    expect(encodeDag(ours)).toEqual(bytes)
    expect(decodeDag(bytes)).toEqual(ours)
  }
})

test('a CID is read in every multibase, and an altered one only as multiformats reads it', () => {
  const random = randomForTest()
  const digest = random.bytes(32)
  for (const base of Object.values(bases).filter(({ name }) => name !== 'identity')) {
    expect(cidToHash(cidOf(digest).toString(base))).toBe(toBinary(digest))
  }
  for (let round = 0; round < 500; round++) {
    const bytes = mutate(random, cidOf(digest).bytes)
    const cid = parseCid(bases.base32.encode(bytes))
    if (!cid) continue
    const { code, multihash } = CID.decode(bytes)
    expect(cid).toEqual({ codec: code, hashCode: multihash.code, digest: multihash.digest })
  }
  expect(parseCid('QmYwAPJzv5CZsnA625s3Xf2nemtYgPpHdWEz79ojWnPbdG').codec).toBe(0x70)
})

test('a text in any multibase, whole or altered, gives the bytes that multiformats gives, or an error if it does', () => {
  const random = randomForTest()
  const outcomeOf = (decode) => {
    try {
      return [...decode()]
    } catch {
      return 'refused'
    }
  }
  for (const base of Object.values(bases)) {
    for (let round = 0; round < 200; round++) {
      const bytes = Uint8Array.of(...Array(random.below(3)).fill(0), ...random.bytes(random.below(40)))
      const letters = [...base.encode(bytes)]
      const at = 1 + random.below(letters.length)
      const other = random.pick([...'=aAzZ0O1l8-+ é\u212a🚀', '', letters[at]?.toUpperCase() ?? ''])
      const text = (round % 2 ? letters.toSpliced(at, random.below(2), other) : letters).join('')
      expect(
        outcomeOf(() => decodeMultibase(text)),
        text,
      ).toEqual(outcomeOf(() => base.decode(text)))
    }
  }
  expect(decodeMultibase('?')).toBeUndefined()
  expect(decodeMultibase('')).toBeUndefined()
})
