import { describe, expect, test } from 'vitest'
import { Identity, MemoryStorage } from '../../src/index.ts'
import { ACCESS } from '../../src/log/format/entry.ts'
import { actBy, logOf, packBy, put } from '../support/forge.js'
import { rawClient } from '../support/network/wire.js'
import { FaultyStorage } from '../support/storage/faulty-storage.js'
import { team } from '../support/team.js'
import {
  collect,
  connectDirectly,
  directory,
  failure,
  record,
  startPeer,
  times,
  until,
  valuesOf,
} from '../support/world.js'

const keyOf = (identity) => identity.signer.publicKey
const ORDERS = ['ABC', 'ACB', 'BAC', 'BCA', 'CAB', 'CBA']

/** A store with a second writer, whose entries the test forges and pushes through `client`. */
async function withRawWriter() {
  const [peer, writer] = [await startPeer(), await Identity.create()]
  const store = await peer.keyvalue('forged', { write: [peer.identity.id, writer.id] })
  const log = logOf(store)
  const client = await rawClient((await peer.listen()).url)
  await client.open(log)
  return { peer, writer, store, log, client }
}

describe('granting', () => {
  test.each(ORDERS)(
    'A makes B an admin, B grants C, C writes: a new peer that meets them as %s agrees',
    async (order) => {
      const { A, B, C, address, sync } = await team({ A: 'owner', B: 'none', C: 'none' })
      await A.store.access.grant('admin', B.id)
      await sync(A, B)
      await A.leave()
      await B.store.access.grant('write', C.id)
      await sync(B, C)
      await B.leave()
      await C.store.put('by', 'C')
      const newcomer = await startPeer()
      for (const name of order) {
        const url = await connectDirectly({ A, B, C }[name].peer, newcomer)
        await (await newcomer.open(address)).synced()
        await newcomer.hangUp(url)
      }
      const store = await newcomer.open(address)
      expect(store.all).toEqual({ by: 'C' })
      expect(store.access.get('admin')).toEqual(new Set([A.id, B.id]))
      expect(store.access.get('write')).toEqual(new Set([A.id, B.id, C.id]))
    },
  )

  test.each(ORDERS)(
    'the same three entries, pushed one by one as %s and then again, are all accepted',
    async (order) => {
      const [peer, b, c] = [await startPeer(), await Identity.create(), await Identity.create()]
      const store = await peer.keyvalue('chain')
      const log = logOf(store)
      const A = await actBy(peer.identity, log, [], { op: 'grant', role: 'admin', subject: keyOf(b) })
      const B = await actBy(b, log, [A.entry], { op: 'grant', role: 'write', subject: keyOf(c) })
      const C = await packBy(c, log, [B.entry], put('by', 'C'))
      const client = await rawClient((await peer.listen()).url)
      await client.open(log)
      for (const name of order.repeat(3))
        expect(await client.push({ A, B, C }[name].pack)).toMatch(/^(stored|MISSING_PARENT)$/)
      await store.getHeadHash()
      expect(store.all).toEqual({ by: 'C' })
    },
  )

  test('`updated` fires here and on peers, and the history names each change', async () => {
    const { owner, other, sync } = await team({ owner: 'owner', other: 'none' })
    const heard = [
      record(owner.store.access, 'updated'),
      record(other.store.access, 'updated'),
      record(other.store.events, 'updated'),
    ]
    const hash = await owner.store.access.grant('write', other.id)
    await owner.store.put('no', 'change of access')
    await sync()
    expect(heard).toEqual([[[]], [[]], [[other.store.id]]])
    expect(other.store.access.history()).toMatchObject([
      { hash, op: 'grant', role: 'write', id: other.id, by: owner.id, inForce: true },
    ])
    expect(other.store.access.get('read')).toEqual(new Set([owner.id, other.id, '*']))
  })

  test("'*' can be granted and revoked, and one id can be revoked from under it", async () => {
    const { owner, one, two, sync } = await team({ owner: 'owner', one: 'none', two: 'none' })
    await owner.store.access.grant('write', '*')
    await owner.store.access.revoke('write', two.id)
    await sync()
    await one.store.put('one', 1)
    expect(await failure(two.store.put('two', 2))).toMatchObject({ code: 'ACCESS_DENIED' })
    await sync()
    await owner.store.access.revoke('write', '*')
    await sync()
    expect(await failure(one.store.put('one', 2))).toMatchObject({ code: 'ACCESS_DENIED' })
    expect(two.store.all).toEqual({ one: 1 })
    expect(two.store.access.write).toEqual([owner.id])
  })

  test('each change beyond a rank, or that makes no sense, is refused and writes nothing', async () => {
    const { owner, admin, other, writer } = await team({
      owner: 'owner',
      admin: 'admin',
      other: 'admin',
      writer: 'write',
    })
    const write = await owner.store.put('key', 1)
    const past = await owner.store.at(write)
    const attempts = [
      [writer.store.access.grant('write', '0'.repeat(64)), 'ACCESS_DENIED'],
      [admin.store.access.grant('admin', writer.id), 'ACCESS_DENIED'],
      [admin.store.access.revoke('admin', other.id), 'ACCESS_DENIED'],
      [admin.store.access.revoke('write', other.id), 'ACCESS_DENIED'],
      [admin.store.access.undo(write), 'ACCESS_DENIED'],
      [owner.store.access.revoke('write', owner.id), 'ACCESS_DENIED'],
      [owner.store.access.grant('owner', admin.id), 'INVALID_ARGUMENT'],
      [owner.store.access.grant('read', admin.id), 'INVALID_ARGUMENT'],
      [owner.store.access.grant('admin', '*'), 'INVALID_ARGUMENT'],
      [owner.store.access.grant('write', 'phone'), 'INVALID_ARGUMENT'],
      [owner.store.access.revoke('write', writer.id, { keep: 'yesterday' }), 'INVALID_ARGUMENT'],
      [owner.store.access.revoke('write', writer.id, { keep: owner.store.address.root }), 'NOT_FOUND'],
      [owner.store.access.revoke('write', writer.id, { kepe: write }), 'INVALID_ARGUMENT'],
      [owner.store.access.revoke('write', '0'.repeat(64)), 'INVALID_ARGUMENT'],
      [owner.store.access.undo(write), 'NOT_FOUND'],
      [owner.store.access.setPassword('secret'), 'TYPE_MISMATCH'],
      [past.access.grant('write', admin.id), 'READ_ONLY'],
    ]
    const errors = await Promise.all(attempts.map(([attempt]) => failure(attempt)))
    expect(errors.map(({ code }) => code)).toEqual(attempts.map(([, code]) => code))
    expect([owner, admin, writer].flatMap(({ store }) => store.access.history())).toEqual([])
    const undo = await owner.store.access.undo(await owner.store.access.revoke('write', writer.id))
    expect((await failure(owner.store.access.undo(undo))).message).toMatch(/An undo is final/)
  })

  test('a peer refuses an access entry that is malformed or beyond its rank, and what builds on it', async () => {
    const { peer, writer, store, log, client } = await withRawWriter()
    const grant = await actBy(peer.identity, log, [], { op: 'grant', role: 'write', subject: 'k'.repeat(32) })
    const overreach = await actBy(writer, log, [], { op: 'grant', role: 'admin', subject: keyOf(writer) })
    const packs = [
      overreach,
      await packBy(peer.identity, log, [overreach.entry], put('above', 1)),
      await packBy(peer.identity, log, [], Uint8Array.from([...grant.entry.payload, 0]), { kind: ACCESS }),
      await packBy(peer.identity, log, [], new Uint8Array(200_000).fill(0x81), { kind: ACCESS }),
      await actBy(peer.identity, log, [], { op: 'undo', target: grant.entry.hash }),
      await actBy(peer.identity, log, [], { op: 'revoke', role: 'write', subject: keyOf(writer), keep: [log] }),
    ]
    const answers = []
    for (const { pack } of packs) answers.push(await client.push(pack))
    expect(answers).toEqual(['ACCESS_DENIED', 'MISSING_PARENT', ...times(4, () => 'INVALID_ENTRY')])
    expect(store.access.history()).toEqual([])
  })

  test('with 200 heads, a new writer folds them starting from its grant', async () => {
    const [owner, peer] = [await Identity.create(), await startPeer()]
    const store = await peer.keyvalue('wide', { write: [owner.id] })
    const log = logOf(store)
    const client = await rawClient((await peer.listen()).url)
    await client.open(log)
    for (let index = 0; index < 200; index++)
      await client.push((await packBy(owner, log, [], put(`k${index}`, index))).pack)
    await client.push((await actBy(owner, log, [], { op: 'grant', role: 'admin', subject: keyOf(peer.identity) })).pack)
    await store.put('mine', true)
    const reader = await startPeer()
    await connectDirectly(peer, reader)
    const copy = await reader.open(store.address)
    await copy.synced()
    expect(Object.keys(copy.all)).toHaveLength(201)
  })
})

const TYPES = {
  keyvalue: [(store, n) => store.put(`k${n}`, n), (store) => Object.values(store.all)],
  docstore: [(store, n) => store.put({ _id: `k${n}`, n }), (store) => store.get('').map(({ n }) => n)],
  eventlog: [(store, n) => store.add(n), valuesOf],
  feed: [(store, n) => store.add(n), valuesOf],
  counter: [(store, n) => store.inc(n), (store) => [1, 2, 4, 8].filter((bit) => store.value & bit)],
}

describe.each([false, true])('revoking, with private: %s', (isPrivate) => {
  test.each(Object.keys(TYPES))(
    'in a %s, what the revoker had seen stays, the rest is void, and its author is told',
    async (type) => {
      const [write, read] = TYPES[type]
      const { owner, B, witness, sync } = await team(
        { owner: 'owner', B: 'write', witness: 'write' },
        { type, private: isPrivate },
      )
      await write(B.store, 1)
      await sync()
      await owner.leave()
      await owner.store.access.revoke('write', B.id)
      const reached = await write(B.store, 2)
      await sync(B, witness)
      expect(read(witness.store)).toEqual([1, 2])
      await B.leave()
      const unseen = await write(B.store, 4)
      const [voided, changes] = [record(B.store.events, 'voided'), record(witness.store.events, 'change')]

      await Promise.all([owner.come(), B.come()])
      await sync()
      expect([owner, B, witness].map(({ store }) => read(store))).toEqual([[1], [1], [1]])
      expect(changes.length).toBeGreaterThan(0)
      expect(voided.flatMap(([, entries]) => entries.map(({ hash }) => hash))).toEqual([reached, unseen])
      expect(await collect(B.store.voided())).toEqual(voided.flatMap(([, entries]) => entries))
      expect(await collect(B.store.history())).toHaveLength(1)
      expect(await failure(write(B.store, 8))).toMatchObject({
        code: 'ACCESS_DENIED',
        message: expect.stringMatching(/revoked/),
      })

      await owner.store.access.grant('write', B.id)
      await sync()
      await write(B.store, 8)
      await sync()
      expect([owner, B, witness].map(({ store }) => read(store))).toEqual(times(3, () => [1, 8]))
      expect(new Set(await Promise.all([owner, B, witness].map(({ store }) => store.getHeadHash()))).size).toBe(1)
    },
  )

  test('a stolen admin strikes out an honest writer; the owner revokes the admin and undoes that', async () => {
    const { owner, thief, writer, sync } = await team(
      { owner: 'owner', thief: 'admin', writer: 'write' },
      { private: isPrivate },
    )
    const beginning = await owner.store.getHeadHash()
    await writer.store.put('early', 1)
    await sync()
    await writer.leave()
    await writer.store.put('offline', 2)
    await thief.store.access.revoke('write', writer.id, { keep: beginning })
    await sync(thief, owner)
    await writer.come()
    await sync()
    expect([owner.store.all, writer.store.all]).toEqual([{}, {}])

    await owner.store.access.revoke('admin', thief.id)
    const malicious = owner.store.access.history().find(({ by }) => by === thief.id)
    await owner.store.access.undo(malicious.hash)
    await sync()
    await writer.store.put('late', 3)
    await sync()
    expect([owner.store.all, writer.store.all]).toEqual(times(2, () => ({ early: 1, offline: 2, late: 3 })))
    expect(thief.store.all).toEqual({ early: 1, offline: 2, ...(!isPrivate && { late: 3 }) })
    expect(writer.store.access.history().map(({ op, inForce }) => [op, inForce])).toEqual([
      ['revoke', false],
      ['revoke', true],
      ['undo', true],
    ])
  })

  test('`keep` strikes out what a thief wrote and granted, even in the middle of a signed pack', async () => {
    const { owner, thief, friend, relay, address, sync } = await team(
      { owner: 'owner', thief: 'admin', friend: 'none' },
      { private: isPrivate },
    )
    await thief.store.put('first', 0)
    const [lastGood] = await Promise.all([thief.store.put('good', 1), thief.store.put('good', 'spoilt')])
    await thief.store.access.grant('write', friend.id)
    await sync()
    await friend.store.put('planted', 2)
    await sync()
    await owner.store.access.revoke('admin', thief.id, { keep: lastGood })
    await sync()
    const newcomer = await startPeer({ peers: [relay.url], identity: owner.peer.identity })
    const copy = await newcomer.open(address)
    await copy.synced()
    expect([owner.store.all, friend.store.all, copy.all]).toEqual(times(3, () => ({ first: 0, good: 1 })))
    expect(copy.access.write).toEqual([owner.id])
  })
})

test('old dates and old parents do not get a revoked writer in, and having seen the revocation is invalid', async () => {
  const { peer, writer: b, store, log, client } = await withRawWriter()
  const seen = await packBy(b, log, [], put('seen', 1))
  const early = await packBy(b, log, [], put('arrived before', 1), { time: 1 })
  const revocation = await actBy(peer.identity, log, [seen.entry], {
    op: 'revoke',
    role: 'write',
    subject: keyOf(b),
    keep: [seen.entry.hash],
  })
  const backdated = [
    await packBy(b, log, [], put('a', 1), { time: 0 }),
    await packBy(b, log, [seen.entry], put('b', 1)),
  ]
  for (const { pack } of [seen, early, revocation, ...backdated]) await client.push(pack)
  expect(await client.push((await packBy(b, log, [revocation.entry], put('c', 1))).pack)).toBe('ACCESS_DENIED')
  await store.getHeadHash()
  expect(store.all).toEqual({ seen: 1 })
  expect((await collect(store.voided())).map(({ payload }) => payload.key)).toEqual(['arrived before'])
})

test('revoking a role takes the higher ones too, and leaves a lower one that was granted apart', async () => {
  const { owner, one, two } = await team({ owner: 'owner', one: 'write', two: 'write' })
  const { access } = owner.store
  await Promise.all([access.grant('admin', one.id), access.grant('admin', two.id)])
  await Promise.all([access.revoke('admin', one.id), access.revoke('write', two.id)])
  expect(access.get('admin')).toEqual(new Set([owner.id]))
  expect(access.get('write')).toEqual(new Set([owner.id, one.id]))
})

test('verdicts outlast a restart, and a snapshot from before a revocation is not used', async () => {
  const [place, writer] = [directory(), await startPeer()]
  const snapshots = new Map()
  const cache = {
    get: async (key) => snapshots.get(key),
    set: async (key, bytes) => snapshots.has(key) || snapshots.set(key, bytes),
    del() {},
  }
  const reopen = async (peer) => {
    await peer?.stop()
    const next = await startPeer({ directory: place, cache })
    return [next, await next.counter('kept', { write: [next.identity.id, writer.identity.id] })]
  }
  let [peer, store] = await reopen()
  await connectDirectly(peer, writer)
  const theirs = await writer.open(store.address)
  const keep = await theirs.inc(1)
  await Promise.all(times(100, () => theirs.inc(10)))
  await theirs.synced()
  ;[peer, store] = await reopen(peer)
  expect(snapshots.size).toBe(1)
  expect(store.value).toBe(1001)
  await store.access.revoke('write', writer.identity.id, { keep })
  ;[peer, store] = await reopen(peer)
  expect(store.value).toBe(1)
  expect(store.access.write).toEqual([peer.identity.id])
  expect(await collect(store.voided())).toHaveLength(100)
})

test('two peers that share a storage see one verdict', async () => {
  const storage = new MemoryStorage()
  const [owner, writer] = [await startPeer({ storage }), await startPeer({ storage })]
  const store = await owner.keyvalue('shared', { private: true })
  const keep = await store.access.grant('write', writer.identity.id)
  const theirs = await writer.open(store.address)
  await theirs.put('struck', 1)
  await until(() => store.get('struck') === 1)
  const voided = record(theirs.events, 'voided')
  await store.access.revoke('write', writer.identity.id, { keep })
  await until(() => voided.length > 0)
  expect(store.all).toEqual({})
  expect(theirs.all).toEqual({})
  expect(await theirs.getHeadHash()).toEqual(await store.getHeadHash())
})

test('in a store with revocations, writes, merges, grants and a revocation that voids nothing read no history', async () => {
  const storage = new FaultyStorage()
  const { owner, writer, gone, sync } = await team(
    { owner: 'owner', writer: 'write', gone: 'write' },
    { peer: (name) => name === 'owner' && { storage } },
  )
  await gone.leave()
  await owner.store.access.revoke('write', gone.id)
  for (let index = 0; index < 500; index++) await owner.store.put(`k${index}`, 'x'.repeat(200))
  await sync(owner, writer)
  storage.reads = 0
  for (let index = 0; index < 20; index++)
    await Promise.all([owner.store.put('a', index), writer.store.put('b', index)])
  await sync(owner, writer)
  await owner.store.access.grant('write', gone.id)
  await owner.store.access.revoke('write', writer.id)
  expect(storage.reads).toBe(0)
  expect(owner.store.get('b')).toBe(19)
})
