// What a revoked device could once keep: a spare invite, a password that it had set, and the date of its last write.
import { expect, test } from 'vitest'
import { systemRuntime } from '../../src/base/runtime.ts'
import { team } from '../support/team.js'
import { collect, connectDirectly, failure, startPeer } from '../support/world.js'

test.each([
  ['a revocation', (store, id) => store.access.revoke('read', id)],
  ['an undo of its grant', (store) => store.access.undo(store.access.history()[0].hash)],
])('after %s an id cannot come back by a spare invite, but can by a new one', async (_, remove) => {
  const { owner, bob, other } = await team({ owner: 'owner', bob: 'none', other: 'none' }, { private: true })
  const [used, spare] = [await owner.store.invite(), await owner.store.invite()]
  await bob.peer.join(used)
  await remove(owner.store, bob.id)
  await owner.store.put('after', 'secret')
  expect(await failure(bob.peer.join(spare))).toMatchObject({
    code: 'ACCESS_DENIED',
    message: expect.stringContaining('made before this identity was revoked'),
  })
  expect(bob.store.get('after')).toBeUndefined()

  const fresh = await owner.store.invite()
  await other.peer.join(spare)
  await owner.store.access.revoke('read', other.id)
  expect((await bob.peer.join(fresh)).get('after')).toBe('secret')
})

test('an id that has lost only a higher role may use an older invite to a lower one', async () => {
  const { owner, bob } = await team({ owner: 'owner', bob: 'admin' }, { private: true })
  const [toWrite, toAdminister] = [await owner.store.invite(), await owner.store.invite({ role: 'admin' })]
  await owner.store.access.revoke('admin', bob.id)
  expect((await failure(bob.peer.join(toAdminister))).code).toBe('ACCESS_DENIED')
  await bob.peer.join(toWrite)
  expect(owner.store.access.write).toContain(bob.id)
})

test.each([
  ['read', 'write', { before: 1 }],
  ['write', 'write', { before: 1 }],
  ['write', 'read', { before: 1, after: 2 }],
  ['admin', 'write', { before: 1, after: 2 }],
])('revoking %s from an admin who set a password to %s leaves it %j', async (revoked, role, readable) => {
  const { owner, eve, relay, sync } = await team({ owner: 'owner', eve: 'admin' }, { private: true })
  await eve.store.access.setPassword('hers', { role })
  await eve.store.put('before', 1)
  await sync()
  await owner.store.access.revoke(revoked, eve.id)
  await owner.store.put('after', 2)
  await owner.store.synced()
  const opened = await (await startPeer({ peers: [relay.url] })).open(owner.store.address, { password: 'hers' })
  expect(opened.all).toEqual(readable)
  expect(opened.access.write.includes(opened.identity.id)).toBe(revoked === 'admin')
})

test("a revoked admin cannot read on with its password open, and the owner's password stays", async () => {
  const { owner, eve, bob, sync } = await team({ owner: 'owner', eve: 'admin', bob: 'admin' }, { private: true })
  await eve.store.access.setPassword('hers')
  await eve.peer.open(eve.store.address, { password: 'hers' })
  await sync()
  await owner.store.access.revoke('read', eve.id)
  await owner.store.put('after', 'secret')
  await sync()
  expect(eve.store.get('after')).toBeUndefined()
  await owner.store.access.setPassword('mine')
  await owner.store.access.revoke('read', bob.id)
  expect(owner.store.access.history().findLast(({ password }) => password).id).toBeOneOf(owner.store.access.write)
})

test.each([
  [
    'a revocation that keeps its earlier write',
    ({ access }, id, keep) => access.revoke('write', id, { keep }),
    ['good'],
  ],
  ['an undo of its grant', ({ access }) => access.undo(access.history()[0].hash), []],
])("a thief's date does not outlive %s", async (_, remove, kept) => {
  let stolen = false
  const runtime = { ...systemRuntime, now: () => (stolen ? 2 ** 48 : Date.now()) }
  const [owner, thief] = [await startPeer(), await startPeer({ runtime })]
  await connectDirectly(owner, thief)
  const store = await owner.keyvalue('notes', { private: true })
  await store.access.grant('write', thief.identity.id)
  const theirs = await thief.open(store.address)
  await theirs.synced()
  const good = await theirs.put('good', 1)
  stolen = true
  for (let count = 0; count < 300; count++) await theirs.put('bad', count)
  await theirs.synced()
  await remove(store, thief.identity.id, good)
  await store.put('next', 1)
  expect(Object.keys(store.all)).toEqual([...kept, 'next'])
  const [next] = await collect(store.history({ limit: 1 }))
  expect(next.time).toBeLessThanOrEqual(Date.now())
  await theirs.synced()
  expect(await theirs.getHeadHash()).toBe(await store.getHeadHash())
})

test('`keep` also strikes out what a thief wrote under the password that it had set, with its date', async () => {
  let stolen = false
  const runtime = { ...systemRuntime, now: () => (stolen ? 2 ** 45 : Date.now()) }
  const [owner, thief, accomplice] = [await startPeer(), await startPeer(), await startPeer({ runtime })]
  const url = await connectDirectly(owner, thief)
  await accomplice.connect(url)
  const store = await owner.keyvalue('notes', { private: true })
  const theirs = await thief.join(await store.invite({ role: 'admin' }))
  await theirs.access.setPassword('hers')
  await theirs.synced()
  const keep = await store.put('good', 1)
  const byPassword = await accomplice.open(store.address, { password: 'hers' })
  stolen = true
  await byPassword.put('evil', 1)
  await byPassword.synced()
  await store.access.revoke('read', thief.identity.id, { keep })
  expect(store.all).toEqual({ good: 1 })
  expect(store.access.history().at(-1).time).toBeLessThanOrEqual(Date.now())
})
