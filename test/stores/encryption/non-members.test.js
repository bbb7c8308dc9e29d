import { expect, test } from 'vitest'
import { directory, failure, next, record, startPeer, startRelay } from '../../support/world.js'

async function hosted(options) {
  const relay = await startRelay()
  const store = await (await startPeer({ peers: [relay.url] })).keyvalue('secret', { private: true, ...options })
  await store.put('key', 1)
  await store.synced()
  const visitor = async (more) => {
    const peer = await startPeer({ peers: [relay.url], ...more })
    const errors = record(peer.events, 'error')
    return { peer, said: () => errors.map(([{ code, message }]) => `${code}: ${message}`) }
  }
  return { store, visitor }
}

test('a non-member is told once why a private store looks empty, and again when it is revoked', async () => {
  const { store, visitor } = await hosted()
  const { peer, said } = await visitor()
  const copy = await peer.open(store.address)
  const after = async (change) => {
    await change()
    await store.put('key', 2)
    await store.synced()
    await copy.synced()
  }
  await after(() => {})
  expect(said()).toEqual([expect.stringMatching(/^ACCESS_DENIED: .* is no member of the private store "secret"/)])
  await after(() => store.access.grant('read', peer.identity.id))
  await after(() => store.access.revoke('read', peer.identity.id))
  expect(said().slice(1)).toEqual([expect.stringMatching(/^ACCESS_DENIED: .* was revoked from the private store/)])
})

test('it is told after a restart too, with no connection', async () => {
  const [{ store, visitor }, place] = [await hosted(), directory()]
  const { peer } = await visitor({ directory: place })
  await (await peer.open(store.address)).synced()
  await peer.stop()
  const copy = await (await startPeer({ directory: place, offline: true })).open(store.address)
  expect((await next(copy.events, 'error'))[0].code).toBe('ACCESS_DENIED')
})

test.each([
  ['an invite', async (peer, store) => peer.join(await store.invite())],
  ['the password', (peer, store) => peer.open(store.address, { password: 'open' })],
  [
    'a grant',
    (peer, store) =>
      store.access
        .grant('read', peer.identity.id)
        .then(() => store.synced())
        .then(() => peer.open(store.address)),
  ],
])('a device that comes in by %s is not told that it is no member', async (_, enter) => {
  const { store, visitor } = await hosted({ password: 'open' })
  const { peer, said } = await visitor()
  const copy = await enter(peer, store)
  await copy.synced()
  expect(copy.all).toEqual({ key: 1 })
  expect(said()).toEqual([])
})

test('a refused token ends synced() and an open by address at once, unless another way is left', async () => {
  const [locked, open] = [await startRelay({ token: 'right' }), await startRelay()]
  const peer = await startPeer({ peers: [{ url: locked.url, token: () => 'wrong' }] })
  const store = await peer.keyvalue('mine')
  const elsewhere = await (await startPeer()).keyvalue('theirs')
  expect((await failure(store.synced({ timeout: Infinity }))).code).toBe('UNAUTHORIZED')
  expect((await failure(peer.open(elsewhere.address, { timeout: Infinity }))).code).toBe('UNAUTHORIZED')
  await peer.connect(open.url)
  await store.synced()
})
