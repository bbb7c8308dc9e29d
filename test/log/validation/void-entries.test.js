import { expect, test } from 'vitest'
import { SYNC } from '../../../src/base/sync-limits.ts'
import { Identity, MemoryStorage } from '../../../src/index.ts'
import { encodePack } from '../../../src/log/format/pack.ts'
import { actBy, chainBy, entryBy, logOf, packBy, put, signedBy } from '../../support/forge.js'
import { rawClient } from '../../support/network/wire.js'
import { collect, connectDirectly, record, startPeer, startRelay } from '../../support/world.js'

/** An owner's store with two more writers, of whom `gone` is revoked in the owner's copy alone. */
async function afterRevocation() {
  const [owner, honest, gone] = [await startPeer(), await startPeer(), await Identity.create()]
  const access = { accessController: { owner: owner.identity.id, write: [honest.identity.id, gone.id] } }
  const [store, unaware] = [await owner.keyvalue('flooded', access), await honest.keyvalue('flooded', access)]
  await store.access.revoke('write', gone.id)
  return { owner, honest, gone, store, unaware, log: logOf(store) }
}

async function pushTo(url, log, packs) {
  const client = await rawClient(url)
  await client.open(log)
  for (const pack of packs) expect(await client.push(pack)).toBe('stored')
  client.socket.terminate()
}

async function reachesANewPeer(count, perPack) {
  const { owner, honest, gone, store, unaware, log } = await afterRevocation()
  const relay = await startRelay()
  const complaints = [
    record(relay.events, 'rejected'),
    record(store.events, 'rejected'),
    record(honest.events, 'error'),
  ]
  await owner.connect(relay.url)
  await store.synced()
  await pushTo((await honest.listen()).url, log, (await chainBy(gone, log, [], count, perPack)).packs)
  await unaware.put('honest', true)
  await honest.connect(relay.url)
  await unaware.synced({ timeout: 100_000 })
  await honest.stop()

  const newcomer = await startPeer({ peers: [relay.url] })
  const copy = await newcomer.open(store.address)
  await Promise.all([copy, store].map((each) => each.synced({ timeout: 100_000 })))
  expect([copy.all, store.all]).toEqual([{ honest: true }, { honest: true }])
  expect(await copy.getHeadHash()).toBe(await store.getHeadHash())
  expect((await collect(copy.voided())).length).toBe(count)
  expect(complaints.flat()).toEqual([])
}

test('50,000 void entries beneath an honest one reach a relay and a new peer that both have the revocation first', () =>
  reachesANewPeer(50_000, 1000))

test('a needed run that is longer than a link remembers comes in several rounds', async ({ onTestFinished }) => {
  const { requiredPerLink } = SYNC
  onTestFinished(() => Object.assign(SYNC, { requiredPerLink }))
  SYNC.requiredPerLink = 300
  await reachesANewPeer(1500, 7)
})

test('a revoked device that keeps sending, offering and bundling does not grow a relay', async () => {
  const { owner, honest, gone, store, log } = await afterRevocation()
  let bytes = 0
  const storage = new (class extends MemoryStorage {
    append(cid, commit) {
      bytes += commit.records.reduce((total, record) => total + record.bytes.length, 0)
      return super.append(cid, commit)
    }
  })()
  const relay = await startRelay({ storage })
  await owner.connect(relay.url)
  await store.synced()
  const needed = await packBy(gone, log, [], put('needed', 1))
  const above = await signedBy(honest.identity, entryBy(honest.identity, log, [needed.entry], put('above', 1)))
  await pushTo(relay.url, log, [encodePack([needed.entry, above])])
  const before = bytes

  const client = await rawClient(relay.url)
  await client.open(log)
  const { packs, last } = await chainBy(gone, log, [needed.entry], 20_000)
  const junk = await signedBy(gone, entryBy(gone, log, [needed.entry, last], put('junk', 1)))
  const replayed = encodePack([{ ...needed.entry, signature: undefined }, above, junk])
  const unsigned = encodePack([await signedBy(gone, entryBy(honest.identity, log, [last], put('forged', 1)))])
  for (let round = 0; round < 3; round++) {
    expect(await client.push(unsigned, 1, 'offer')).toBe('BAD_SIGNATURE')
    for (const pack of [replayed, ...packs.toReversed()]) await client.push(pack, 1, 'offer')
    for (const pack of [...packs, replayed]) expect(await client.push(pack)).toBe('left out')
  }
  expect(bytes).toBe(before)

  const fresh = await signedBy(honest.identity, entryBy(honest.identity, log, [above], put('fresh', 1)))
  const rider = await signedBy(gone, entryBy(gone, log, [fresh], put('rider', 'x'.repeat(100_000))))
  expect(await client.push(encodePack([fresh, rider]))).toBe('left out')
  await store.synced()
  expect(store.all).toEqual({ above: 1, fresh: 1 })
  expect(bytes - before).toBeLessThan(1000)
})

test('what a writer offered before it was revoked is no longer let in after', async () => {
  const [owner, gone] = [await startPeer(), await Identity.create()]
  const store = await owner.keyvalue('offered', { write: [owner.identity.id, gone.id] })
  const client = await rawClient((await owner.listen()).url)
  await client.open(logOf(store))
  const { packs } = await chainBy(gone, logOf(store), [], 20, 10)
  await client.push(packs[1], 1, 'offer')
  await store.access.revoke('write', gone.id)
  await client.push(packs[0], 1, 'offer')
  expect(await client.push(packs[0])).toBe('left out')
  expect(await collect(store.voided())).toEqual([])
})

test('a void entry that carries the signature of a kept one travels with it, and so do its own parents', async () => {
  const [owner, gone] = [await startPeer(), await Identity.create()]
  const store = await owner.keyvalue('carried', { write: [owner.identity.id, gone.id] })
  const log = logOf(store)
  const aside = await packBy(gone, log, [], put('aside', 1))
  const kept = entryBy(gone, log, [], put('kept', 1))
  const carrier = await signedBy(gone, entryBy(gone, log, [kept, aside.entry], put('carrier', 1)))
  const beyond = await packBy(gone, log, [carrier], put('beyond', 1))
  const act = { op: 'revoke', role: 'write', subject: gone.signer.publicKey, keep: [kept.hash] }
  const revocation = await actBy(owner.identity, log, [kept], act)
  await pushTo((await owner.listen()).url, log, [aside.pack, encodePack([kept, carrier]), beyond.pack, revocation.pack])

  const newcomer = await startPeer()
  await connectDirectly(owner, newcomer)
  const copy = await newcomer.open(store.address)
  await copy.synced()
  expect(copy.all).toEqual({ kept: 1 })
  expect((await collect(copy.voided())).map(({ payload }) => payload.key)).toEqual(['aside', 'carrier'])
  expect(await copy.getHeadHash()).toBe(await store.getHeadHash())
})

test('a carrier that a peer did without is sent to it once an honest entry builds on the carrier', async () => {
  const [owner, other, honest, gone] = [
    await startPeer(),
    await startPeer(),
    await Identity.create(),
    await Identity.create(),
  ]
  const write = [owner.identity.id, honest.id, gone.id]
  const [store, copy] = [await owner.keyvalue('carried', { write }), await other.keyvalue('carried', { write })]
  const log = logOf(store)
  const kept = entryBy(gone, log, [], put('kept', 1))
  const carrier = await signedBy(gone, entryBy(gone, log, [kept], put('carrier', 1)))
  const act = { op: 'revoke', role: 'write', subject: gone.signer.publicKey, keep: [kept.hash] }
  const revocation = await actBy(owner.identity, log, [kept], act)
  const { url } = await owner.listen()
  await pushTo(url, log, [encodePack([kept, carrier]), revocation.pack])
  await pushTo((await other.listen()).url, log, [encodePack([await signedBy(gone, kept)]), revocation.pack])
  const rejected = record(copy.events, 'rejected')
  await other.connect(url)
  await copy.synced()
  await pushTo(url, log, [(await packBy(honest, log, [carrier], put('above', 1))).pack])
  await copy.synced()
  expect(copy.all).toEqual({ above: 1, kept: 1 })
  expect(rejected).toEqual([])
})
