import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { decodeAccessOp } from '../../../src/access/ops.ts'
import { Identity, MemoryStorage, Store } from '../../../src/index.ts'
import { fileCache } from '../../../src/storage/files/file-cache.ts'
import { actBy, entriesIn, logOf, packBy, put } from '../../support/forge.js'
import { rawClient, startProxy } from '../../support/network/wire.js'
import { FaultyStorage } from '../../support/storage/faulty-storage.js'
import { team } from '../../support/team.js'
import { collect, directory, failure, record, startPeer, startRelay, times, until } from '../../support/world.js'

const PRIVATE = { private: true }

function bytesOnDisk(place) {
  const files = readdirSync(place, { recursive: true, withFileTypes: true }).filter((file) => file.isFile())
  return Buffer.concat(files.map((file) => readFileSync(join(file.parentPath, file.name))))
}

test.each([true, false])(
  'with private: %s, keys and values show on the wire and on disks only if it is false',
  async (isPrivate) => {
    const places = times(3, directory)
    const relay = await startRelay({ directory: places[0] })
    const proxy = await startProxy(relay.url)
    const [writer, reader] = await Promise.all(
      places.slice(1).map((place) => startPeer({ directory: place, peers: [proxy.url] })),
    )
    const store = await writer.keyvalue('diary', { private: isPrivate })
    await store.access.grant('write', reader.identity.id)
    await Promise.all(times(100, (index) => store.put(`telltale-key-${index}`, 'telltale-value')))
    await store.put('large', 'telltale-value'.repeat(50_000))
    await store.synced()
    const copy = await reader.open(store.address)
    await copy.synced()
    expect(copy.all).toEqual(store.all)
    expect(copy.private).toEqual(isPrivate)
    await Promise.all([writer.stop(), reader.stop(), relay.close()])

    const snapshot = Buffer.from(await fileCache(join(places[2], 'snapshots')).get(store.address.root))
    const wire = Buffer.concat(proxy.messages.map(({ data }) => data))
    const disks = await Promise.all(places.map(bytesOnDisk))
    const telltales = ['telltale-key', 'telltale-value']
    const shownBy = (bytes) => telltales.filter((text) => bytes.includes(text))
    const shown = isPrivate ? [] : telltales
    expect(shownBy(wire)).toEqual(shown)
    expect(shownBy(snapshot)).toEqual(shown)
    expect(disks.map(shownBy)).toEqual([shown, shown, shown])
  },
)

test('an encrypted snapshot spares the replay, and is of no use to another identity', async () => {
  const [storage, identity] = [new FaultyStorage(), await Identity.create()]
  const first = await startPeer({ storage, identity })
  const store = await first.keyvalue('notes', PRIVATE)
  for (let index = 0; index < 100; index++) await store.put(`k${index}`, index)
  await first.stop()
  storage.reads = 0
  const again = await (await startPeer({ storage, identity })).open(store.address)
  expect(again.all).toEqual(store.all)
  expect(storage.reads).toBeLessThan(10)
  const thief = await startPeer({ storage })
  const errors = record(thief.events, 'error')
  const stolen = await thief.open(store.address)
  expect(stolen.all).toEqual({})
  expect(stolen.complete).toBe(false)
  expect(errors).toEqual([])
})

test('a peer finds its private stores by name, and nobody else can work out their address', async () => {
  const place = directory()
  const first = await startPeer({ directory: place })
  const access = { write: [first.identity.id] }
  const store = await first.keyvalue('notes', PRIVATE)
  await store.put('key', 1)
  await first.stop()
  const [peer, other] = [await startPeer({ directory: place }), await startPeer()]
  expect((await peer.keyvalue('notes')).all).toEqual({ key: 1 })
  expect(await peer.keyvalue('notes', PRIVATE)).toBe(await peer.open(store.address))
  expect(`${await peer.determineAddress('notes', 'keyvalue', PRIVATE)}`).toBe(store.id)
  expect(`${await other.determineAddress('notes', 'keyvalue', { ...access, ...PRIVATE })}`).not.toBe(store.id)
  const open = await peer.keyvalue('notes', { private: false })
  expect((await peer.listStores()).map((info) => info.private).sort()).toEqual([false, true])
  expect(await failure(peer.open(open.address, PRIVATE))).toMatchObject({ code: 'TYPE_MISMATCH' })
  expect(await failure(peer.keyvalue('all', { write: ['*'], ...PRIVATE }))).toMatchObject({ code: 'INVALID_ARGUMENT' })
  expect(await failure(peer.keyvalue('odd', { private: 'yes' }))).toMatchObject({ code: 'INVALID_ARGUMENT' })
})

test('a new reader gets the whole history across rotations, with events; a revoked one gets nothing newer', async () => {
  const { owner, early, late, sync } = await team({ owner: 'owner', early: 'none', late: 'none' }, PRIVATE)
  await owner.store.put('first', 1)
  await owner.store.access.grant('read', early.id)
  await owner.store.put('second', 2)
  await owner.store.access.revoke('read', early.id)
  await owner.store.put('third', 3)
  await sync()
  expect(early.store.all).toEqual({ first: 1, second: 2 })
  expect(early.store.complete).toBe(false)
  expect(late.store.all).toEqual({})
  expect(late.store.complete).toBe(false)

  const changes = record(late.store.events, 'change')
  await owner.store.access.grant('read', late.id)
  await sync()
  expect(late.store.all).toEqual({ first: 1, second: 2, third: 3 })
  expect(late.store.complete).toBe(true)
  expect(changes.flatMap(([, list]) => list.map(({ key }) => key))).toEqual(['first', 'second', 'third'])
  expect(await collect(late.store.history())).toHaveLength(3)
  expect(await failure(late.store.put('key', 1))).toMatchObject({ code: 'ACCESS_DENIED' })
  expect(await failure(owner.store.access.grant('read', 'ff'.repeat(32)))).toMatchObject({ code: 'INVALID_ARGUMENT' })
})

test("a member whose id is nobody's key gets no box, and stops no write", async () => {
  const { owner, writer, sync } = await team({ owner: 'owner', writer: 'write' }, PRIVATE)
  const { membership } = Store.replicaOf(owner.store, true)
  const grant = { op: 'grant', role: 'read', subject: '\xff'.repeat(32) }
  await membership.writeAccess((batch) => batch.appendAccess(() => grant, membership.signerFor('owner')))
  await owner.store.access.revoke('read', (await Identity.create()).id)
  await sync()
  await writer.store.put('key', 1)
  await sync()
  expect(owner.store.all).toEqual({ key: 1 })
  expect(membership.log.state.access.filter(({ accessOp }) => accessOp.boxes?.has(grant.subject))).toEqual([])
})

test.each(['rotator', 'granter'])(
  'one admin rotates the key while another grants a reader, and the %s is back first',
  async (first) => {
    const all = await team({ rotator: 'owner', granter: 'admin', gone: 'write', reader: 'none' }, PRIVATE)
    const { rotator, granter, gone, reader, sync } = all
    await rotator.store.put('before', 1)
    await sync()
    await Promise.all([rotator.leave(), granter.leave()])
    await rotator.store.access.revoke('write', gone.id)
    await rotator.store.put('under the new key', 2)
    await granter.store.access.grant('read', reader.id)
    for (const member of first === 'rotator' ? [rotator, granter] : [granter, rotator]) {
      await member.come()
      await member.store.synced()
    }
    await reader.store.synced()
    expect(reader.store.all).toEqual({ before: 1, 'under the new key': 2 })
    expect(reader.store.complete).toBe(true)
    await sync()
    expect(granter.store.all).toEqual(reader.store.all)
    expect(gone.store.all).toEqual({ before: 1 })
  },
)

test('after two concurrent revocations, neither of the revoked reads what is written next', async () => {
  const { one, two, x, y, sync } = await team({ one: 'owner', two: 'admin', x: 'write', y: 'write' }, PRIVATE)
  await one.store.put('before', 0)
  await sync()
  await Promise.all([one.leave(), two.leave()])
  await Promise.all([one.store.access.revoke('write', x.id), two.store.access.revoke('write', y.id)])
  await Promise.all([one.store.put('without x', 1), two.store.put('without y', 2)])
  await Promise.all([one.come(), two.come()])
  await sync()
  await Promise.all([one.store.put('after 1', 3), two.store.put('after 2', 4)])
  await sync()
  expect(Object.keys(one.store.all)).toHaveLength(5)
  expect(two.store.all).toEqual(one.store.all)
  expect(x.store.all).toEqual({ before: 0, 'without y': 2 })
  expect(y.store.all).toEqual({ before: 0, 'without x': 1 })
})

test('a key that a revoked writer minted unseen does not come back into use through an honest one', async () => {
  const { owner, revoked, honest, sync } = await team({ owner: 'owner', revoked: 'write', honest: 'write' }, PRIVATE)
  await owner.leave()
  await owner.store.access.revoke('read', revoked.id)
  await revoked.store.put('minting', 1)
  await sync(revoked, honest)
  await owner.come()
  await sync()
  await honest.store.put('by honest', 2)
  await sync()
  await owner.store.put('by owner', 3)
  await sync()
  expect(revoked.store.all).toEqual({})
  expect(honest.store.all).toEqual({ 'by honest': 2, 'by owner': 3 })
})

test('forgetting `private` never starts a public store in the place of a private one', async () => {
  const peer = await startPeer()
  const store = await peer.keyvalue('notes', PRIVATE)
  expect(await peer.create('notes', 'keyvalue', { overwrite: true })).toBe(store)
  expect(await failure(peer.create('notes', 'keyvalue'))).toMatchObject({ code: 'ALREADY_EXISTS' })
  expect(await peer.determineAddress('notes', 'keyvalue')).toEqual(store.address)
  expect(await peer.listStores()).toHaveLength(1)
})

test('a misplaced secret or a misspelt option is refused, where ignoring it would leave something open', async () => {
  const peer = await startPeer()
  const store = await peer.keyvalue('notes', PRIVATE)
  const attempts = [
    peer.keyvalue('other', { passphrase: 'hunter2' }),
    peer.identity.export({ password: 'hunter2' }),
    startPeer({ directory: directory(), password: 'hunter2' }),
    startPeer({ private: true }),
    store.invite({ expires: 1000 }),
    store.access.setPassword('hunter2', { rank: 'read' }),
  ]
  const errors = await Promise.all(attempts.map(failure))
  expect(errors.map(({ code }) => code)).toEqual(times(6, () => 'INVALID_ARGUMENT'))
  for (const { message } of errors) expect(message).not.toContain('hunter2')
})

test('writes made together with a revocation, after it, are under the new key', async () => {
  const { owner, gone, sync } = await team({ owner: 'owner', gone: 'write' }, PRIVATE)
  await Promise.all([owner.store.put('a', 1), owner.store.access.revoke('write', gone.id), owner.store.put('b', 2)])
  await sync()
  expect(owner.store.all).toEqual({ a: 1, b: 2 })
  expect(gone.store.all).toEqual({ a: 1 })
})

test('a payload that is plain, copied from another writer, or under a false wrap changes nothing', async () => {
  const [storage, member] = [new MemoryStorage(), await Identity.create()]
  const peer = await startPeer({ storage })
  const store = await peer.keyvalue('guarded', { write: [peer.identity.id, member.id], ...PRIVATE })
  await store.put('key', 'old')
  await store.put('key', 'new')
  const [keys, old, last] = await entriesIn(storage, store)
  const rejected = record(store.events, 'rejected')
  const client = await rawClient((await peer.listen()).url)
  const log = logOf(store)
  await client.open(log)
  const packs = [
    await packBy(member, log, [last], put('key', 'plain')),
    await packBy(member, log, [last], old.payload),
    await actBy(member, log, [last], {
      ...decodeAccessOp(keys.payload),
      keys: ['f'.repeat(32)],
      ephemeral: new Uint8Array(32),
    }),
  ]
  for (const { pack } of packs) expect(await client.push(pack)).toBe('stored')
  await store.put('after', 1)
  expect(store.all).toEqual({ key: 'new', after: 1 })
  expect(store.complete).toBe(true)
  expect(rejected.map(([, { code }]) => code)).toEqual(['SENSELESS_OPERATION', 'SENSELESS_OPERATION'])
})

test('a revocation lost to damage neither shows the struck entries nor gives the revoked a key, and is refilled', async () => {
  const [storage, identity] = [new FaultyStorage(), await Identity.create()]
  const { owner, gone, relay, address, sync } = await team(
    { owner: 'owner', gone: 'write' },
    { ...PRIVATE, peer: (name) => name === 'owner' && { storage, identity } },
  )
  const keep = await owner.store.put('before', 1)
  await sync()
  await gone.store.put('struck', 1)
  await sync()
  await owner.store.access.revoke('write', gone.id, { keep })
  await owner.store.put('stranded', 1)
  await sync()
  await owner.peer.stop()
  const records = await storage.read(address.root, { after: 0, upTo: Infinity, reverse: false, maxBytes: Infinity })
  records.at(-2).bytes[20] ^= 1

  const peer = await startPeer({ storage, identity })
  const store = await peer.open(address)
  expect(store.all).toEqual({ before: 1, stranded: 1 })
  expect(store.damage?.code).toBe('DAMAGED')
  await store.put('while damaged', 1)
  await peer.connect(relay.url)
  await until(() => !store.damage)
  await sync({ store }, gone)
  expect(store.all).toEqual({ before: 1, stranded: 1, 'while damaged': 1 })
  expect(gone.store.all).toEqual({ before: 1 })
})
