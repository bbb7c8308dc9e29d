import { expect, test } from 'vitest'
import { decodeInvite } from '../../../src/access/invites/decode-invite.ts'
import { encodeInvite } from '../../../src/access/invites/join-messages.ts'
import { fromBinary } from '../../../src/codec/bytes.ts'
import { Identity, PlaitDB } from '../../../src/index.ts'
import { decodeMessage } from '../../../src/sync/link/messages.ts'
import { logOf } from '../../support/forge.js'
import { rawClient, startProxy } from '../../support/network/wire.js'
import { mutate, randomForTest } from '../../support/seed.js'
import { team } from '../../support/team.js'
import { directory, failure, startPeer, startRelay, times, until } from '../../support/world.js'

const SOON = { timeout: 300 }

async function inviter(peerOptions) {
  const peer = await startPeer(peerOptions)
  const store = await peer.keyvalue('notes / ünïcode', { private: true })
  await store.put('first', 1)
  return { peer, store }
}

test.each(['admin', 'write', 'read'])('a new device joins as %s through a relay that needs a token', async (role) => {
  const relay = await startRelay({ token: 'a+b c' })
  const { peer, store } = await inviter({ peers: [{ url: relay.url, token: () => 'a+b c' }] })
  const invite = await store.invite({ role })
  expect(encodeURIComponent(invite)).toBe(invite)
  expect(PlaitDB.parseInvite(invite)).toMatchObject({ address: store.id, role, inviter: peer.identity.id })

  const phone = await startPeer()
  const joined = await phone.join(`https://app.example/pair#${invite}`)
  expect(joined.all).toEqual({ first: 1 })
  expect(joined.complete).toBe(true)
  const roles = ['admin', 'write', 'read']
  expect(roles.filter((held) => joined.access.get(held).has(phone.identity.id))).toEqual(
    roles.slice(roles.indexOf(role)),
  )
  await store.put('live', 2)
  await until(() => joined.get('live') === 2)
})

test.each(['127.0.0.1', 'chained relays'])('an invite works over %s', async (way) => {
  const far = await startRelay()
  const near = await startRelay({ peers: [far.url] })
  const peer = await startPeer(way === 'chained relays' ? { peers: [far.url] } : {})
  if (way !== 'chained relays') await peer.listen({ token: 'door' })
  const store = await peer.counter('public')
  await store.inc(5)
  const joined = await (await startPeer()).join(
    await store.invite(way === 'chained relays' ? { peers: [near.url] } : {}),
  )
  await joined.inc(1)
  await until(() => store.value === 6)
  expect(joined.value).toBe(6)
})

test('an invite serves one device, also in a race and after a restart, and that device may try it again', async () => {
  const [relay, place] = [await startRelay(), directory()]
  const first = await inviter({ directory: place, peers: [relay.url] })
  const invite = await first.store.invite()
  await first.peer.stop()
  const peer = await startPeer({ directory: place, peers: [relay.url] })
  const store = await peer.open(first.store.address)
  const guests = await Promise.all(times(4, () => startPeer()))
  const results = await Promise.allSettled(guests.map((guest) => guest.join(invite)))
  expect(results.map(({ reason }) => reason?.code ?? 'joined').sort()).toEqual([
    ...times(3, () => 'INVITE_USED'),
    'joined',
  ])
  expect(store.access.write).toHaveLength(2)
  const winner = results.findIndex(({ value }) => value)
  expect(guests.map(({ connections }) => connections.length)).toEqual(times(4, (index) => Number(index === winner)))
  expect(await guests[winner].join(invite)).toBe(results[winner].value)

  await store.access.revoke('write', guests[winner].identity.id)
  await store.synced()
  await results[winner].value.synced()
  await peer.stop()
  for (const guest of [guests[winner], await startPeer()])
    expect(await failure(guest.join(invite))).toMatchObject({ code: 'INVITE_USED' })
})

test('expired and inviter-offline each have their own error, and an invite that found nobody still works later', async () => {
  const relay = await startRelay()
  const { peer, store } = await inviter({ peers: [relay.url] })
  const [expired, good, phone] = [await store.invite({ expiresIn: 0 }), await store.invite(), await startPeer()]
  expect(await failure(phone.join(expired))).toMatchObject({ code: 'INVITE_EXPIRED' })
  await store.synced()
  await peer.hangUp(relay.url)
  expect(await failure(phone.join(good, SOON))).toMatchObject({
    code: 'INVITER_OFFLINE',
    message: expect.stringMatching(/must be online/),
  })
  expect(await failure(phone.join(expired, SOON))).toMatchObject({ code: 'INVITE_EXPIRED' })
  const joining = phone.join(good)
  await until(() => phone.status === 'online')
  await peer.connect(relay.url)
  expect((await joining).all).toEqual({ first: 1 })
  await relay.close()
  expect(await failure((await startPeer()).join(good, SOON))).toMatchObject({
    code: 'INVITER_OFFLINE',
    message: expect.stringContaining(relay.url),
  })
})

test('an inviter on a new disk does not answer until it knows whether the invite was used', async () => {
  const [relay, identity] = [await startRelay(), await Identity.create()]
  const first = await inviter({ identity, peers: [relay.url] })
  const invite = await first.store.invite()
  const guest = await startPeer()
  await guest.join(invite)
  await first.peer.stop()

  // The relay's first pack is lost, and the log comes only when a second plea shows that the first went unanswered.
  const pleas = () => proxy.count('signal', 'down')
  const proxy = await startProxy(relay.url, ({ type, direction }) => {
    if (type === 'pack' && direction === 'down' && pleas() < 2) return 'drop'
  })
  const restored = await startPeer({ identity, peers: [proxy.url] })
  const store = await restored.open(first.store.address)
  await until(() => proxy.count('pack', 'down') > 0)
  const late = await startPeer()
  const blind = await startProxy(relay.url, ({ type }) => (type === 'pack' ? 'drop' : undefined))
  const changed = encodeInvite({ ...decodeInvite(invite), urls: [blind.url] })
  const joining = failure(late.join(changed))
  await until(() => pleas() >= 2)
  expect(store.access.history()).toEqual([])
  await restored.connect(relay.url)
  await restored.hangUp(proxy.url)
  expect((await joining).code).toBe('INVITE_USED')
  expect(store.access.write).toEqual([identity.id, guest.identity.id])
})

test('a join that waits holds up no other open, and its failure does not close what they were given', async () => {
  const relay = await startRelay()
  const { peer, store } = await inviter({ peers: [relay.url] })
  const invite = await store.invite()
  await store.synced()
  await peer.stop()
  const [phone, control] = [await startPeer({ peers: [relay.url] }), new AbortController()]
  const joining = failure(phone.join(invite, { timeout: Infinity, signal: control.signal }))
  await until(async () => (await phone.listStores()).length > 0)
  const copy = await phone.open(store.address)
  control.abort()
  expect((await joining).code).toBe('ABORTED')
  expect(await copy.synced()).toBeUndefined()
})

test("the invite's token is used if this device's own connection to that relay is refused", async () => {
  const relay = await startRelay({ token: 'door' })
  const { store } = await inviter({ peers: [{ url: relay.url, token: 'door' }] })
  const invite = await store.invite()
  const phone = await startPeer({ peers: [relay.url] })
  expect((await phone.join(invite)).all).toEqual({ first: 1 })
  expect((await phone.join(invite)).complete).toBe(true)
})

test('an admin that follows its own invite gets the store, and does not use the invite up', async () => {
  const { admin } = await team({ owner: 'owner', admin: 'admin' })
  expect(await admin.peer.join(await admin.store.invite())).toBe(admin.store)
  expect(admin.store.access.history()).toEqual([])
})

test('the relay never sees the secret, and cannot put its own key into the exchange', async () => {
  const relay = await startRelay()
  const { store } = await inviter({ peers: [relay.url] })
  let withholds = true
  const proxy = await startProxy(relay.url, ({ type }) => (type === 'signal' && withholds ? 'drop' : undefined))
  const invite = await store.invite({ peers: [proxy.url] })
  const [phone, spy] = [await startPeer(), await Identity.create()]
  const joining = phone.join(invite)
  const plea = Buffer.from(
    decodeMessage((await until(() => proxy.messages.find(({ type }) => type === 'signal'))).data).bytes,
  )
  expect(proxy.messages.filter(({ data }) => data.includes(decodeInvite(invite).secret))).toEqual([])

  const client = await rawClient(relay.url)
  await client.open(logOf(store))
  const stolen = Buffer.from(plea)
  stolen.set(fromBinary(spy.signer.publicKey), plea.indexOf(fromBinary(phone.identity.signer.publicKey)))
  const random = randomForTest()
  for (const bytes of [stolen, ...times(100, () => mutate(random, stolen))])
    client.send({ type: 'signal', channel: 1, hops: 0, bytes })
  client.send({ type: 'signal', channel: 1, hops: 0, bytes: plea })
  const reply = await until(() => client.received.find(({ type, bytes }) => type === 'signal' && bytes[0] === 2))
  expect(Buffer.from(reply.bytes).toString('latin1')).toContain(phone.identity.signer.publicKey)
  withholds = false
  await until(() => store.access.write.length > 1)
  expect(store.access.history().map(({ id }) => id)).toEqual([phone.identity.id])
  expect((await joining).all).toEqual({ first: 1 })
})

test('changing the role or the expiry in a link makes it worthless', async () => {
  const relay = await startRelay()
  const { store } = await inviter({ peers: [relay.url] })
  const invite = decodeInvite(await store.invite({ role: 'read', expiresIn: 0 }))
  const phone = await startPeer()
  for (const change of [{ role: 'admin' }, { expires: 2 ** 47 }])
    await failure(phone.join(encodeInvite({ ...invite, ...change }), SOON))
  expect(store.access.history()).toEqual([])
})

test('only a device that may grant can invite, and its invites end with its rank', async () => {
  const { owner, admin, writer, sync } = await team({ owner: 'owner', admin: 'admin', writer: 'write' })
  const refused = [
    writer.store.invite(),
    admin.store.invite({ role: 'admin' }),
    owner.store.invite({ role: 'read' }),
    owner.store.invite({ expiresIn: '1h' }),
  ]
  const codes = (await Promise.all(refused.map(failure))).map(({ code }) => code)
  expect(codes).toEqual(['ACCESS_DENIED', 'ACCESS_DENIED', 'INVALID_ARGUMENT', 'INVALID_ARGUMENT'])
  const invite = await admin.store.invite()
  await owner.store.access.revoke('admin', admin.id)
  await sync()
  expect(await failure((await startPeer()).join(invite))).toMatchObject({ code: 'ACCESS_DENIED' })
})

test("joining does not hand this device's other stores to the inviter's relay, until connect() says so", async () => {
  const relay = await startRelay()
  const { store } = await inviter({ peers: [relay.url] })
  const phone = await startPeer()
  const own = await phone.keyvalue('own')
  const joined = await phone.join(await store.invite())
  expect(await failure(own.synced(SOON))).toMatchObject({ code: 'TIMEOUT', message: expect.stringMatching(/join\(\)/) })
  expect(relay.loaded).toBe(1)
  await phone.connect(relay.url)
  await Promise.all([own.synced(), joined.synced()])
  expect(relay.loaded).toBe(2)
})

test('text that is not a whole invite is refused without being shown', async () => {
  const { peer, store } = await inviter()
  const invite = await store.invite()
  const random = randomForTest()
  const changed = times(200, () => Buffer.from(mutate(random, Buffer.from(invite))).toString('latin1')).filter(
    (text) => !text.includes(invite),
  )
  for (const text of [undefined, '', store.id, invite.slice(0, -1), 'x'.repeat(1e7), ...changed]) {
    const { code, message } = await failure(peer.join(text))
    expect(code).toMatch(/^(INVALID_INVITE|UNSUPPORTED)$/)
    expect(message).not.toContain(invite.slice(20, 40))
  }
})
