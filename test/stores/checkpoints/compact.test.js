import { describe, expect, test } from 'vitest'
import { verify } from '../../../src/backup/index.ts'
import { systemRuntime } from '../../../src/base/runtime.ts'
import { noise, sizeOnDisk } from '../../support/files.js'
import { clock, confirmed, DAY_MS, payloadsOf, pruningTeam, SECRET } from '../../support/pruning.js'
import { loadRelease, withRelease } from '../../support/release.js'
import { FaultyStorage } from '../../support/storage/faulty-storage.js'
import { collect, failure, record, startPeer, startRelay, times, until, valuesOf } from '../../support/world.js'

const ROLES = { ann: 'owner', bob: 'write' }
const ADMINS = { ann: 'owner', bob: 'admin', cyd: 'write' }
const keptIn = async (store) => (await payloadsOf(store)).flatMap(({ op, value }) => (op === 'PRUNED' ? [] : [value]))

describe.each([false, true])('private: %s', (isPrivate) => {
  test('overwritten values go, the state stays, and each disk gives the room back', async () => {
    const { ann, bob, sync, directories, newcomer } = await pruningTeam(ROLES, { private: isPrivate })
    for (let round = 0; round < 40; round++)
      await Promise.all(times(20, (key) => bob.store.put(key, noise(5000, round * 20 + key))))
    await bob.store.del(0)
    await sync()
    const [state, before] = [ann.store.all, Object.values(directories).map(sizeOnDisk)]
    expect(await ann.store.compact()).toMatchObject({ entries: 781, unread: 0 })
    await sync()
    await confirmed(ann.store, 3)
    for (const [at, path] of Object.values(directories).entries()) expect(sizeOnDisk(path)).toBeLessThan(before[at] / 5)
    for (const store of [ann.store, bob.store, await newcomer()]) expect(store.all).toEqual(state)
    expect(await ann.store.compact()).toMatchObject({ hash: null, entries: 0 })
    expect(await verify(bob.peer)).toMatchObject([{ pruned: 781, problems: [] }])
  })

  test('a device that was away for a year loses none of its unsent edits, old or new', async () => {
    const { ann, bob, sync, skip, newcomer } = await pruningTeam(ROLES, { private: isPrivate })
    await ann.store.put('first', 1)
    await sync()
    await bob.leave()
    for (const key of ['own', 'overwritten', 'deleted']) await bob.store.put(key, 'old')
    for (let month = 0; month < 12; month++) {
      skip(30 * DAY_MS)
      for (const key of ['overwritten', 'deleted', 'taken over']) await ann.store.put(key, month)
      await ann.store.del('deleted')
      await ann.store.compact()
    }
    await bob.store.put('taken over', 'new')
    await bob.come()
    await sync()
    for (const store of [ann.store, bob.store, await newcomer()])
      expect(store.all).toEqual({ first: 1, own: 'old', overwritten: 11, 'taken over': 'new' })
  })
})

test('history from `before` on stays, and a state from before that is refused', async () => {
  const { ann, skip } = await pruningTeam({ ann: 'owner' })
  const hashes = []
  for (const value of [1, 2, 3, 4]) {
    hashes.push(await ann.store.put('key', value))
    skip(DAY_MS)
  }
  const [, , third] = (await collect(ann.store.history())).reverse()
  await ann.store.compact({ before: new Date(third.time) })
  expect(await keptIn(ann.store)).toEqual([2, 3, 4])
  expect((await ann.store.at(hashes[2])).all).toEqual({ key: 3 })
  expect((await failure(ann.store.at(hashes[0]))).code).toBe('PRUNED')
})

test('a feed loses its removed items, and an eventlog and a counter have nothing to lose', async () => {
  const { ann, sync, holders, newcomer } = await pruningTeam(ROLES, { type: 'feed' })
  await ann.store.add(1)
  await ann.store.remove(await ann.store.add(SECRET))
  await ann.store.compact()
  await sync()
  await confirmed(ann.store, 3)
  expect([valuesOf(await newcomer()), holders(SECRET)]).toEqual([[1], []])
  const [log, counter] = [await ann.peer.eventlog('log'), await ann.peer.counter('counter')]
  await Promise.all([log.add(1), counter.inc(2)])
  expect([await log.compact(), await counter.compact()]).toMatchObject([{ hash: null }, { hash: null }])
})

test('two admins who compact and erase apart agree, with each other and with a new device', async () => {
  const { ann, bob, cyd, sync, holders, newcomer } = await pruningTeam(ADMINS, { type: 'docstore' })
  await cyd.store.putAll(['a', 'b', 'c', 'd'].map((_id) => ({ _id, text: _id === 'd' ? SECRET : 'first' })))
  await sync()
  await Promise.all([ann.leave(), bob.leave()])
  await ann.store.put({ _id: 'a', text: 'by Ann' })
  await ann.store.erase('d')
  await ann.store.compact()
  await bob.store.put({ _id: 'b', text: 'by Bob' })
  await bob.store.compact()
  await Promise.all([ann.come(), bob.come()])
  await sync()
  await until(() => holders(SECRET).length === 0)
  await sync()
  for (const store of [ann.store, bob.store, cyd.store, await newcomer()])
    expect(store.query(() => true).map(({ text }) => text)).toEqual(['by Ann', 'by Bob', 'first'])
})

test("a revoked admin's erasure is void, and what it has pruned comes back", async () => {
  const { ann, bob, cyd, sync, newcomer } = await pruningTeam(ADMINS)
  await cyd.store.put('key', SECRET)
  await sync()
  await ann.leave()
  await ann.store.access.revoke('admin', bob.id)
  await bob.store.erase('key')
  await sync(bob, cyd)
  await confirmed(cyd.store, 3)
  await ann.come()
  await until(() => cyd.store.get('key'))
  expect((await newcomer()).all).toEqual({ key: SECRET })
  expect(await cyd.store.checkpoints.list()).toMatchObject([{ status: 'void' }])
})

test('a revocation after a compaction takes back what came later, and uncovers what that had overwritten', async () => {
  const { ann, bob, sync, newcomer } = await pruningTeam(ROLES)
  for (const value of [1, 2]) await bob.store.put('key', value)
  await sync()
  await ann.store.compact()
  await sync()
  await ann.leave()
  await bob.store.put('key', 3)
  await bob.store.synced()
  await ann.store.access.revoke('write', bob.id)
  await ann.come()
  await sync()
  for (const store of [ann.store, bob.store, await newcomer()]) expect(store.all).toEqual({ key: 2 })
})

test('what no peer has any more is missing, until an admin renews the checkpoint or gives it up', async () => {
  const { ann, sync, newcomer } = await pruningTeam({ ann: 'owner' })
  for (const value of [1, 2]) await ann.store.put('key', value)
  const { hash } = await ann.store.compact()
  await sync()
  await confirmed(ann.store, 2)
  await ann.store.checkpoints.cancel(hash, { force: true })
  expect(await failure(ann.store.synced())).toMatchObject({
    code: 'INCOMPLETE',
    message: expect.stringContaining(hash),
  })
  expect([ann.store.complete, (await failure(ann.store.compact())).code]).toEqual([false, 'INCOMPLETE'])
  expect(await verify(ann.peer)).toMatchObject([{ missing: 1 }])
  await ann.store.compact({ giveUpMissing: true })
  await sync()
  const fresh = await newcomer()
  expect([fresh.all, fresh.complete]).toEqual([{ key: 2 }, true])
})

test('a policy keeps the history of so long', async () => {
  const { runtime, skip } = clock()
  const peer = await startPeer({ runtime, pruneAfterMs: 0 })
  const first = await peer.keyvalue('data')
  for (const value of [1, 2, 3, 4]) {
    await first.put('key', value)
    skip(40 * DAY_MS)
  }
  await first.close()
  const store = await peer.keyvalue('data', { keepHistoryMs: 90 * DAY_MS })
  await confirmed(store, 1)
  expect(await keptIn(store)).toEqual([2, 3, 4])
})

test('a policy that has covered everything rests until the next write', async () => {
  let timers = 0
  const setTimer = (delayMs, callback, inBackground) => {
    timers += Number(inBackground === true)
    const over = () => {
      timers -= Number(inBackground === true)
      inBackground = false
    }
    const cancel = systemRuntime.setTimer(delayMs, () => callback(over()), inBackground)
    return () => cancel(over())
  }
  const peer = await startPeer({ runtime: { ...systemRuntime, setTimer }, pruneAfterMs: 0 })
  const store = await peer.keyvalue('data', { keepHistoryMs: 0 })
  for (const values of [[1, 2], [3]]) {
    for (const value of values) await store.put('key', value)
    await until(async () => (await keptIn(store)).length === 1 && timers === 0)
    expect(await keptIn(store)).toEqual(values.slice(-1))
  }
})

test('a checkpoint that has removed nothing is not cancelled lightly, once a pruned one builds on it', async () => {
  const store = await (await startPeer({ pruneAfterMs: 0 })).keyvalue('data')
  const { hash } = await store.erase('typo')
  await store.putAll({ a: 1, b: 2 })
  await store.put('a', 3)
  await store.compact()
  expect((await failure(store.checkpoints.cancel(hash))).code).toBe('PRUNED')
  expect(store.all).toEqual({ a: 3, b: 2 })
})

test('a full disk while pruning loses nothing, is reported, and pruning ends when there is room', async () => {
  const { runtime, skip } = clock()
  const storage = new FaultyStorage()
  const store = await (await startPeer({ storage, runtime, pruneAfterMs: DAY_MS })).keyvalue('data')
  const errors = record(store.events, 'error')
  for (const value of [1, 2]) await store.put('key', value)
  storage.full = true
  expect((await failure(store.compact())).code).toBe('STORAGE_FAILED')
  storage.full = false
  await store.compact()
  storage.full = true
  skip(DAY_MS)
  expect(await store.checkpoints.list()).toMatchObject([{ confirmed: [] }])
  expect(errors[0][0].message).toMatch(/Cannot prune .*ENOSPC/)
  storage.full = false
  await confirmed(store, 1)
  expect(store.all).toEqual({ key: 2 })
})

withRelease('a released peer', () => {
  test('is told that a compacted store is too new, keeps its copy, and goes on syncing the others', async () => {
    const { PlaitDB } = await loadRelease()
    const relay = await startRelay({ pruneAfterMs: 0 })
    const peer = await startPeer({ peers: [relay.url], pruneAfterMs: 0 })
    const [compacted, plain] = [await peer.keyvalue('compacted'), await peer.keyvalue('plain')]
    for (const value of [1, 2]) await compacted.put('key', value)
    await Promise.all([compacted.synced(), plain.synced()])
    const old = await PlaitDB.createInstance({ storage: 'memory', peers: [relay.url] })
    try {
      const copies = [await old.open(String(compacted.address)), await old.open(String(plain.address))]
      await copies[0].synced()
      const errors = record(copies[0].events, 'error')
      await compacted.compact()
      await compacted.put('key', 3)
      await plain.put('key', 1)
      await until(() => errors.length > 0 && copies[1].get('key'))
      expect([errors[0][0].message, copies[0].all]).toEqual([expect.stringMatching(/newer|upgrade/i), { key: 2 }])
    } finally {
      await old.stop()
    }
  })
})

test('a cancellation that would bring back what another erasure has removed needs force', async () => {
  const store = await (await startPeer()).docs('people')
  await store.putAll([{ _id: 'ann' }, { _id: 'bob' }, { _id: 'cy' }])
  await store.put({ _id: 'ann', age: 1 })
  const compaction = await store.compact()
  const erasure = await store.erase('bob')
  const { code, message } = await failure(store.checkpoints.cancel(compaction.hash))
  expect([code, store.get('bob')]).toEqual(['INVALID_ARGUMENT', []])
  expect(message).toContain(erasure.hash)
  await store.checkpoints.cancel(compaction.hash, { force: true })
  expect(store.get('bob')).toEqual([{ _id: 'bob' }])
})
