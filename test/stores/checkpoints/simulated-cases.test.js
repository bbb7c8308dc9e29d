// Faults that the simulator has found, each in its smallest form.
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest'
import { CHECKPOINTS } from '../../../src/base/checkpoint-limits.ts'
import { LOCAL } from '../../../src/base/limits.ts'
import { systemRuntime } from '../../../src/base/runtime.ts'
import { Pruner } from '../../../src/log/checkpoints/pruner.ts'
import { fillPayloads } from '../../../src/log/checkpoints/replace-records.ts'
import { decodePack } from '../../../src/log/format/pack.ts'
import { verifyPack } from '../../../src/log/format/signatures.ts'
import { entriesIn } from '../../../src/log/traversal.ts'
import { MemoryStorage } from '../../../src/storage/memory-storage.ts'
import { MISSING } from '../../../src/stores/read-result.ts'
import { Store } from '../../../src/stores/store.ts'
import { ViewApplier } from '../../../src/stores/views/view-applier.ts'
import { PayloadExchange } from '../../../src/sync/channel/payload-exchange.ts'
import { offerVoidEntries } from '../../../src/sync/channel/void-offers.ts'
import { toBits } from '../../../src/sync/link/messages.ts'
import { team } from '../../support/team.js'
import { collect, connectDirectly, failure, record, startPeer, until } from '../../support/world.js'
import '../../../src/database/index.ts'

const HOUR_MS = 3_600_000
const SECRET = 'a value to be forgotten'

function shrink(limits, values) {
  const usual = { ...limits }
  Object.assign(limits, values)
  onTestFinished(() => void Object.assign(limits, usual))
}

beforeEach(() => shrink(CHECKPOINTS, { upkeepDelayMs: 20 }))

const logOf = (store) => Store.replicaOf(store).log

async function alone(options, type = 'keyvalue') {
  return (await startPeer(options)).create('store', type)
}

/** Whether a public store has the text in a payload, and would send that payload to a peer if `isSent` is set. */
async function holds(store, text, { isSent = false } = {}) {
  const log = logOf(store)
  const pruned = isSent ? log.state.checkpoints.pruned : []
  return (await collect(entriesIn(log, [{ from: 0, to: log.state.end }]))).some(
    ({ entry, position }) =>
      Buffer.from(entry.payload).includes(text) && !pruned.some(({ from, to }) => position >= from && position < to),
  )
}

const hasCheckpoint = ({ records }) => records.some(({ bytes }) => Buffer.from(bytes).includes('checkpoint'))

const isCleared = async (store) => !(await holds(store, SECRET, { isSent: true }))

test('an erased key stays erased when an earlier compaction of it is cancelled', async () => {
  const store = await alone()
  await store.put('gone', SECRET)
  await store.put('gone', 'newer')
  const { hash } = await store.compact()
  await store.erase('gone')
  await store.checkpoints.cancel(hash, { force: true })
  expect(store.all).toEqual({})
  await until(() => isCleared(store))
})

test('a renewed erasure reaches the remnants that were written while it was cancelled', async () => {
  const store = await alone()
  await store.putAll({ gone: SECRET, other: 1, kept: 1 })
  const { hash } = await store.erase('gone')
  await store.checkpoints.cancel(hash, { force: true })
  await store.erase('other')
  await store.checkpoints.renew(hash)
  expect(store.all).toEqual({ kept: 1 })
  await until(() => isCleared(store))
})

test('a renewed erasure reaches a carrier whose checkpoint was never stored', async () => {
  const storage = new MemoryStorage()
  const store = await alone({ storage })
  await store.putAll({ gone: SECRET, other: 1 })
  const { hash } = await store.erase('gone')
  await store.checkpoints.cancel(hash, { force: true })
  const append = storage.append.bind(storage)
  storage.append = (log, commit) =>
    hasCheckpoint(commit) ? Promise.reject(new Error('the disk is full')) : append(log, commit)
  expect(await failure(store.erase('other'))).toMatchObject({ code: 'STORAGE_FAILED' })
  storage.append = append
  await store.checkpoints.renew(hash)
  await until(() => isCleared(store))
})

test('a follow-up that is cancelled is written again', async () => {
  const { ann, bob, sync } = await team({ ann: 'owner', bob: 'write' })
  await bob.leave()
  await bob.store.put('gone', SECRET)
  await ann.store.erase('gone')
  await bob.come()
  await sync()
  const followUp = await until(async () => (await ann.store.checkpoints.list())[1])
  await ann.store.checkpoints.cancel(followUp.hash, { force: true })
  await until(() => isCleared(ann.store))
  expect((await ann.store.checkpoints.list()).map(({ status }) => status)).toEqual([
    'standing',
    'cancelled',
    'standing',
  ])
})

test('a follow-up that meets a full disk is tried again', async () => {
  const storage = new MemoryStorage()
  const { ann, bob } = await team({ ann: 'owner', bob: 'write' }, { peer: (name) => name === 'ann' && { storage } })
  const errors = record(ann.store.events, 'error')
  await bob.leave()
  await bob.store.put('gone', SECRET)
  await ann.store.erase('gone')
  const append = storage.append.bind(storage)
  storage.append = (log, commit) =>
    errors.length === 0 && hasCheckpoint(commit) ? Promise.reject(new Error('the disk is full')) : append(log, commit)
  await bob.come()
  await until(async () => errors.length > 0 && (await isCleared(ann.store)))
  expect(errors).toHaveLength(1)
})

test('a carrier with erased data is pruned once the last of its entries can be read again', async () => {
  const store = await alone({ pruneAfterMs: 0 })
  record(store.events, 'error')
  await store.putAll({ gone: SECRET, also: 1 })
  await store.putAll({ kept: 1, also: 2 })
  await store.put('also', 3)
  const [{ entry }] = await collect(entriesIn(logOf(store), [{ from: 0, to: 1 }]))
  const { hash } = await store.compact()
  await store.checkpoints.cancel(hash, { force: true })
  // Only the first of the carrier's two entries comes back.
  await fillPayloads(logOf(store), new Map([[0, entry.payload]]))
  await store.erase('gone')
  await store.checkpoints.renew(hash)
  await until(() => isCleared(store))
  expect(store.all).toEqual({ kept: 1, also: 3 })
})

test('a checkpoint that falls as its pruning begins does not lend its grace period to another', async () => {
  const store = await alone()
  await store.put('gone', SECRET)
  const { hash } = await store.erase('gone')
  const viewsReady = vi.fn(async () => {
    await store.checkpoints.cancel(hash, { force: true })
    await store.erase('gone')
  })
  // The first erasure is due, and the clock is right again for the second.
  const runtime = { ...systemRuntime, now: () => Date.now() + (viewsReady.mock.calls.length === 0 ? 2 * HOUR_MS : 0) }
  const pruner = new Pruner(logOf(store), { runtime, pruneAfterMs: HOUR_MS, report() {}, viewsReady })
  onTestFinished(() => pruner.close())
  await pruner.check()
  expect(viewsReady).toHaveBeenCalledOnce()
  expect(await holds(store, SECRET)).toBe(true)
})

test('pages are purged, and no error is emitted, if the view is replaced meanwhile', async () => {
  const db = await alone({ pruneAfterMs: 0 }, 'database')
  const errors = record(db.events, 'error')
  const items = await db.initCollection('items')
  await items.insertOne({ _id: 'gone', text: SECRET })
  const replica = Store.replicaOf(db)
  const purge = vi.spyOn(Object.getPrototypeOf(replica.view), 'purge').mockImplementationOnce(async () => {
    replica.rebuild()
    throw new Error('The pages were replaced meanwhile')
  })
  onTestFinished(() => purge.mockRestore())
  await items.erase('gone')
  expect(purge).toHaveBeenCalledTimes(2)
  expect(errors).toEqual([])
})

test('a writer that has pruned for a void checkpoint passes it on, through a relay, so that the owner can renew it', async () => {
  const roles = { ann: 'owner', bob: 'admin', cy: 'write' }
  const { ann, bob, cy } = await team(roles, { peer: () => ({ pruneAfterMs: 0 }) })
  for (const { store } of [ann, bob, cy]) record(store.events, 'error')
  await Promise.all([bob.leave(), cy.leave()])
  const url = await connectDirectly(bob.peer, cy.peer)
  await cy.store.putAll({ gone: SECRET, kept: 1 })
  await cy.store.synced()
  const { hash } = await bob.store.erase('gone')
  await until(async () => !(await holds(cy.store, SECRET)))
  await cy.peer.hangUp(url)
  await ann.store.access.revoke('admin', bob.id)
  await cy.come()
  await until(async () => (await ann.store.checkpoints.list()).length > 0)
  await ann.store.checkpoints.renew(hash)
  await until(() => ann.store.complete && cy.store.complete)
  expect([ann.store.all, cy.store.all]).toEqual([{ kept: 1 }, { kept: 1 }])
})

/** Ann has pruned a payload, and misses it since she has cancelled the erasure. The relay still has it. */
async function missingOnAnn(storage) {
  const peer = (name) => name === 'ann' && { storage, pruneAfterMs: 0 }
  const { ann, sync } = await team({ ann: 'owner', bob: 'write' }, { peer })
  record(ann.store.events, 'error')
  await ann.store.put('back', SECRET)
  const { hash } = await sync().then(() => ann.store.erase('back'))
  await ann.leave()
  await ann.store.checkpoints.cancel(hash, { force: true })
  return ann
}

test('a missing payload that meets a full disk is fetched again', async () => {
  const storage = new MemoryStorage()
  const ann = await missingOnAnn(storage)
  const replace = storage.replace.bind(storage)
  let refusals = 8
  storage.replace = (...args) => (refusals-- > 0 ? Promise.reject(new Error('the disk is full')) : replace(...args))
  shrink(LOCAL, { longestRetryMs: 20 })
  await ann.come()
  await until(() => ann.store.complete)
  expect(ann.store.all).toEqual({ back: SECRET })
})

test("a missing payload is asked for again if the peer's summary comes before its answer", async () => {
  const ann = await missingOnAnn(new MemoryStorage())
  const call = vi.fn(async () => {
    if (call.mock.calls.length === 1) exchange.restart()
    return Uint8Array.of(0)
  })
  const link = { protocol: 2, requests: { queue: () => ({ call, close() {} }) } }
  const exchange = new PayloadExchange(link, 1, { log: logOf(ann.store), listener: { changed() {} } }, systemRuntime)
  exchange.restart()
  await exchange.fetch()
  await exchange.fetch()
  expect(call).toHaveBeenCalledTimes(2)
})

test('an erasure bars an entry that it could not read, also if an unread void one lies on top of that', async () => {
  const { ann, bob, cy, sync } = await team({ ann: 'owner', bob: 'write', cy: 'owner' })
  await bob.store.put('gone', SECRET)
  await sync()
  await ann.leave()
  await bob.store.put('gone', 'void')
  await sync(bob, cy)
  await ann.store.access.revoke('write', bob.id)
  await ann.come()
  await sync(ann, cy)
  const { reader } = Store.replicaOf(cy.store)
  const readPayload = reader.readPayload.bind(reader)
  reader.readPayload = (ref, basis) => (ref.position < 2 ? MISSING : readPayload(ref, basis))
  expect(await cy.store.erase('gone')).toMatchObject({ entries: 0, unread: 1 })
  await sync(ann, cy)
  expect(ann.store.all).toEqual({})
})

test('a round of offers ends although a pruning has left a position without an entry', async () => {
  shrink(LOCAL, { readBytes: 1, tailRecords: 1 })
  const store = await alone({ pruneAfterMs: 0 })
  await store.put('gone', SECRET)
  await store.erase('gone')
  for (const value of [1, 2, 3]) await store.put('kept', value)
  const log = logOf(store)
  const readBack = log.readBack.bind(log)
  let reads = 0
  log.readBack = (end) => (++reads < 100 ? readBack(end) : Promise.reject(new Error('The offers go on for ever')))
  const hasAll = async () => Uint8Array.of(0xff)
  expect(await offerVoidEntries(log, [{ from: 0, to: Infinity }], log.state.end, hasAll)).toBe(true)
})

test('an entry that has got its key and then waits for that of a carrier is not forgotten', async () => {
  const log = { state: { isVoid: () => false } }
  const pending = new Map([
    ['own', [{ from: 0, to: 1 }]],
    ['carrier', [{ from: 5, to: 6 }]],
  ])
  const applier = new ViewApplier({ log, read: () => 'carrier' }, {}, { position: 6, pending })
  await applier.unlock('own', { records: [{ start: 0, end: 1 }], next: 1 }, {})
  expect([...applier.pending]).toEqual([
    [
      'carrier',
      [
        { from: 0, to: 1 },
        { from: 5, to: 6 },
      ],
    ],
  ])
})

test('a database shows a write whose payload comes back, after a later entry has waited for one too', async () => {
  const db = await alone({ pruneAfterMs: 0 }, 'database')
  record(db.events, 'error')
  const items = await db.initCollection('items')
  await items.insertOne({ _id: 'first' })
  await items.insertOne({ _id: 'second' })
  const log = logOf(db)
  const written = await collect(entriesIn(log, [{ from: 0, to: log.state.end }]))
  const payloadsWith = (id) =>
    new Map(
      written.flatMap(({ entry, position }) =>
        Buffer.from(entry.payload).includes(id) ? [[position, entry.payload]] : [],
      ),
    )
  const erasures = [await items.erase('first'), await items.erase('second')]
  for (const { hash } of erasures) await db.checkpoints.cancel(hash, { force: true })
  for (const id of ['second', 'first']) await fillPayloads(log, payloadsWith(id))
  await until(() => db.complete)
  expect(await items.find({})).toEqual([{ _id: 'first' }, { _id: 'second' }])
})

test('stubs that a cancelled checkpoint explains are passed on by a relay that was connected before', async () => {
  const { ann, bob } = await team({ ann: 'owner', bob: 'admin' }, { peer: () => ({ pruneAfterMs: 0 }) })
  for (const { store } of [ann, bob]) record(store.events, 'error')
  await bob.leave()
  await bob.store.put('gone', SECRET)
  const { hash } = await bob.store.erase('gone')
  await bob.store.checkpoints.cancel(hash, { force: true })
  await bob.store.put('later', 1)
  await bob.come()
  await until(() => ann.store.get('later') === 1)
  expect(ann.store.complete).toBe(false)
})

test("an erasure reaches a void checkpoint's carrier that also holds all that is left of a void write", async () => {
  const peer = (name) => ({ pruneAfterMs: name === 'bob' ? 0 : HOUR_MS })
  const { ann, bob, sync } = await team({ ann: 'owner', bob: 'admin' }, { type: 'docstore', peer })
  for (const { store } of [ann, bob]) record(store.events, 'error')
  const keep = await ann.store.putAll([{ _id: 'gone', SECRET }, { _id: 'first' }])
  await sync()
  await bob.store.put({ _id: 'third' })
  await bob.leave()
  await bob.store.putAll([{ _id: 'first', again: true }, { _id: 'second' }])
  await bob.store.erase('first')
  await bob.come()
  await sync()
  await ann.store.put({ _id: 'on top' })
  await ann.store.access.revoke('admin', bob.id, { keep })
  await ann.store.erase('gone')
  await until(() => isCleared(ann.store))
  expect(
    ann.store
      .get('')
      .map(({ _id }) => _id)
      .sort(),
  ).toEqual(['first', 'on top'])
})

test('a round of offers sends nothing unsigned, although a pruning merges its records meanwhile', async () => {
  const store = await alone({ pruneAfterMs: 0 })
  for (let at = 0; at < 4; at++) await store.put('key', at)
  const log = logOf(store)
  const call = vi.fn(async (_, pack) => {
    await verifyPack(decodePack(log.manifest.id, pack))
    await store.compact()
    return toBits([false, true, false, true])
  })
  expect(await offerVoidEntries(log, [{ from: 0, to: Infinity }], 2, call)).toBe(false)
  expect(await offerVoidEntries(log, [{ from: 0, to: Infinity }], 2, call)).toBe(false)
  expect(call).toHaveBeenCalledTimes(1)
})

test('a checkpoint that falls and stands again while the pruner is busy is pruned anew', async () => {
  const peer = (name) => ({ pruneAfterMs: name === 'ann' ? 0 : HOUR_MS })
  const { ann, bob, sync } = await team({ ann: 'owner', bob: 'admin' }, { peer })
  record(ann.store.events, 'error')
  await ann.store.put('gone', SECRET)
  await sync()
  const { hash } = await ann.store.erase('gone')
  await sync()
  const replica = Store.replicaOf(ann.store)
  let release
  replica.snapshots.saving = new Promise((resolve) => {
    release = resolve
  })
  await bob.store.erase('other')
  await sync()
  await bob.store.checkpoints.cancel(hash)
  await until(() => ann.store.get('gone') === SECRET)
  await bob.store.checkpoints.renew(hash)
  await sync()
  replica.snapshots.saving = release()
  await ann.store.checkpoints.list()
  expect(await holds(ann.store, SECRET)).toBe(false)
})
