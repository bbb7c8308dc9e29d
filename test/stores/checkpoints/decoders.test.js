import { expect, test } from 'vitest'
import { PlaitError } from '../../../src/base/errors.ts'
import { toBinary } from '../../../src/codec/bytes.ts'
import { encodeValue } from '../../../src/codec/value-encoder.ts'
import { readChangeset } from '../../../src/database/merge/changeset.ts'
import { encodeKept } from '../../../src/database/pruning/encoded-steps.ts'
import { Identity, MemoryStorage } from '../../../src/index.ts'
import { decodePlan, decodeTerms, encodePlan, encodeTerms } from '../../../src/log/checkpoints/terms.ts'
import { decodePack, encodePack } from '../../../src/log/format/pack.ts'
import { asStub } from '../../../src/log/format/stubs.ts'
import { metadataKey } from '../../../src/storage/storage.ts'
import { decodeCarrier, encodeCarrier } from '../../../src/stores/checkpoints/reading/carriers.ts'
import { Operation } from '../../../src/stores/operation.ts'
import { decodePieces } from '../../../src/sync/channel/payload-exchange.ts'
import { decodeReceipts } from '../../../src/sync/receipts.ts'
import { actBy, entriesIn, entryBy, logOf, put, signedBy } from '../../support/forge.js'
import { storeWithClient } from '../../support/network/wire.js'
import { confirmed } from '../../support/pruning.js'
import { mutate, randomForTest } from '../../support/seed.js'
import { connectDirectly, startPeer, times } from '../../support/world.js'

const hash = (byte) => toBinary(new Uint8Array(32).fill(byte))
const names = (byte) => [{ start: hash(byte), runs: [3, 64, 200] }]
const PLAN = {
  kind: 'erasure',
  covers: [hash(1), hash(2)],
  reliesOn: [hash(3)],
  extra: hash(4),
  skipped: names(5),
  carriers: names(6),
  emptied: names(7),
  remnants: [{ carrier: hash(8), entries: names(9) }],
}

/** Each altered input gives a value or a `PlaitError`, and some are refused: by that, or by giving nothing. */
function survives(bytes, decode) {
  const random = randomForTest()
  const outcomes = times(2000, () => {
    try {
      return decode(mutate(random, bytes))
    } catch (error) {
      if (!(error instanceof PlaitError)) throw error
    }
  })
  expect(outcomes).toContain(undefined)
}

const operationOf = (payload) => new Operation('address', { hash: hash(1) }, payload, 1)

test('terms and plans come back as they were, and altered ones never crash', () => {
  for (const terms of [
    { kind: 'checkpoint', parts: [hash(1)], bytes: Uint8Array.of(1, 2) },
    { kind: 'renewal', target: hash(2) },
  ]) {
    expect(decodeTerms(encodeTerms(terms))).toEqual(terms)
    survives(encodeTerms(terms), decodeTerms)
  }
  expect(decodePlan(encodePlan(PLAN))).toEqual(PLAN)
  survives(encodePlan(PLAN)[0], (bytes) => decodePlan([bytes]))
})

test('so do carriers and remnants', () => {
  for (const carried of [
    { remnants: new Map([[hash(1), put('key', 1)]]) },
    { erased: new Set(['a', 'b']) },
    { summary: Uint8Array.of(1, 2, 3) },
  ]) {
    expect(decodeCarrier(operationOf(encodeCarrier(carried)))).toEqual(carried)
    survives(encodeCarrier(carried), (bytes) => decodeCarrier(operationOf(bytes)))
  }
  const steps = [['items', [1, 'two'], [['set', ['a'], 1]]]]
  const remnant = { onceKey: null, drops: [], definitions: [], steps, indexes: [3, 1] }
  const read = (bytes) => readChangeset(Object.assign(operationOf(bytes), { remnant: bytes }))
  const [[collection, ids, ops]] = steps
  const bytes = encodeKept('WRITE', remnant, [
    { collection, ids, encodedOps: encodeValue(ops), places: remnant.indexes },
  ])
  expect(read(bytes)).toMatchObject(remnant)
  survives(bytes, read)
})

test('a stub keeps the hash of its entry, and altered packs of stubs, answers and receipts never crash', async () => {
  const writer = await Identity.create()
  const first = entryBy(writer, hash(1), [], put('a', 1))
  const second = await signedBy(writer, entryBy(writer, hash(1), [first], put('b', 2)))
  const pack = encodePack([asStub(first), second])
  expect(decodePack(hash(1), pack)).toMatchObject([{ hash: first.hash, stub: { size: first.payload.length } }, second])
  survives(pack, (bytes) => decodePack(hash(1), bytes))

  const answer = Uint8Array.of(3, 7, 7, 0, 2, 9)
  expect(decodePieces(answer, 0, 3).map((piece) => piece?.bytes.length)).toEqual([2, undefined, 1])
  survives(answer, (bytes) => decodePieces(bytes, 0, 3))

  const storage = new MemoryStorage()
  const [one, other] = [await startPeer({ storage, pruneAfterMs: 0 }), await startPeer({ pruneAfterMs: 0 })]
  await connectDirectly(one, other)
  const store = await one.keyvalue('data')
  await other.open(store.address)
  await store.erase('key')
  await confirmed(store, 2)
  const receipts = await storage.manifest(metadataKey(store.address.root, 'receipts'))
  expect(decodeReceipts(receipts).map(({ signer }) => signer)).toContain(other.identity.signer.publicKey)
  survives(receipts, decodeReceipts)
})

test('a signed checkpoint with any terms at all changes nothing that it does not name, and the store goes on', async () => {
  const random = randomForTest()
  const storage = new MemoryStorage()
  const { peer, store, client } = await storeWithClient({ storage, pruneAfterMs: 0 })
  await store.put('key', 1)
  let [last] = await entriesIn(storage, store)
  const terms = encodeTerms({ kind: 'checkpoint', parts: [], bytes: encodePlan(PLAN)[0] })
  for (let round = 0; round < 60; round++) {
    const act = { op: 'checkpoint', terms: mutate(random, terms) }
    const { entry, pack } = await actBy(peer.identity, logOf(store), [last], act)
    if (typeof (await client.push(pack)) !== 'string') last = entry
  }
  await store.put('after', 2)
  expect([store.all, await store.checkpoints.list()]).toEqual([{ key: 1, after: 2 }, []])
})
