import { describe, expect, test } from 'vitest'
import { Account, Workspace } from '../../src/accounts/index.ts'
import { decodeLink, encodeLink } from '../../src/accounts/links.ts'
import { coverageKey } from '../../src/accounts/local/account-statements.ts'
import { removalsIn } from '../../src/accounts/roster/issuing.ts'
import { cidToHash } from '../../src/codec/cid.ts'
import { Identity } from '../../src/index.ts'
import { addDevice, startPerson, startTeam } from '../support/accounts.js'
import { collect, directory, failure, next, startPeer, startRelay, until } from '../support/world.js'

async function readAt(account, address, name) {
  const store = await (await Workspace.open(account, address)).store(name, 'keyvalue')
  await store.synced()
  return store.all
}

describe('devices', () => {
  test('an account is found again after a restart, and a device has only one', async () => {
    const path = directory()
    const first = await startPeer({ directory: path })
    expect(await Account.open(first)).toBe(null)
    const { account, phrase } = await Account.create(first, { name: 'Ann', deviceName: 'Laptop' })
    expect(account.id).toBe((await Identity.fromPhrase(phrase)).id)
    expect(await Account.open(first)).toBe(account)
    await first.stop()
    const peer = await startPeer({ directory: path })
    expect((await failure(Account.create(peer))).code).toBe('ALREADY_EXISTS')
    const again = await Account.open(peer)
    expect([again.id, again.name]).toEqual([account.id, 'Ann'])
    expect(await again.devices()).toEqual([{ id: peer.identity.id, name: 'Laptop' }])
  })

  test('a member adds a phone by a link with everyone offline, and it finds all workspaces and their relays', async () => {
    const { ann, bob } = await startTeam({ bob: 'read' })
    await (await ann.team.store('notes', 'keyvalue')).put('work', 1)
    const home = await Workspace.create(bob.account, 'Home')
    await (await home.store('notes', 'keyvalue', { members: [] })).put('home', 2)
    await Promise.all([ann.team.synced(), bob.account.synced()])
    const link = await bob.account.inviteDevice()
    await Promise.all([ann.peer.stop(), bob.peer.stop()])

    const path = directory()
    const phone = await startPeer({ directory: path })
    expect(Account.parseLink(link)).toMatchObject({ kind: 'device', name: 'bob' })
    expect((await Account.join(phone, `https://app.example/#${link}`, { deviceName: 'Phone' })).id).toBe(bob.id)
    await phone.stop()
    const account = await Account.open(await startPeer({ directory: path }))
    expect((await account.devices()).map(({ name }) => name)).toEqual([expect.stringMatching(/^Device/), 'Phone'])
    expect((await account.workspaces()).map(({ name }) => name)).toEqual(['Acme', 'Home'])
    expect(await readAt(account, ann.team.address, 'notes')).toEqual({ work: 1 })
    expect(await readAt(account, home.address, 'notes')).toEqual({ home: 2 })
  })

  test('a workspace that one device joins shows on the others, through a relay that they had not known', async () => {
    const [home, { ann }] = [await startRelay(), await startTeam()]
    await (await ann.team.store('notes', 'keyvalue')).put('a', 1)
    await ann.team.synced()
    const bob = await startPerson('Bob', { peers: [home.url] })
    const phone = await addDevice(bob)
    const heard = next(phone.account.events, 'workspace')
    await Workspace.join(bob.account, await ann.team.invite())
    expect(await heard).toEqual([{ address: ann.team.address, name: 'Acme' }])
    expect(await readAt(phone.account, ann.team.address, 'notes')).toEqual({ a: 1 })
  })

  test('the phrase alone recovers everything, with every device and member offline', async () => {
    const { ann, bob, peers } = await startTeam({ bob: 'write' })
    await (await bob.team.store('mine', 'keyvalue', { members: [] })).put('a', 1)
    await (await ann.team.store('notes', 'keyvalue')).put('b', 2)
    await Promise.all([ann.team.synced(), bob.account.synced()])
    await Promise.all([ann.peer.stop(), bob.peer.stop()])

    const path = directory()
    const peer = await startPeer({ directory: path, peers })
    await Account.recover(peer, bob.phrase.toUpperCase())
    await peer.stop()
    const account = await Account.open(await startPeer({ directory: path }))
    expect([account.id, account.name]).toEqual([bob.id, 'bob'])
    expect(await readAt(account, ann.team.address, 'mine')).toEqual({ a: 1 })
    expect(await readAt(account, ann.team.address, 'notes')).toEqual({ b: 2 })
  })

  test('a wrong phrase gets a message to show, which does not hold it, and leaves nothing behind', async () => {
    const peer = await startPeer({ peers: [(await startRelay()).url] })
    const words = (await Identity.createPhrase()).split(' ')
    const unknown = await failure(Account.recover(peer, words))
    expect(unknown).toMatchObject({
      code: 'NOT_FOUND',
      message: expect.stringMatching(/^No account with this recovery/),
    })
    expect((await failure(Account.recover(peer, words.slice(1)))).message).toMatch(/it has 11 words/)
    expect(await peer.listStores()).toEqual([])
    expect(await Account.open(peer)).toBe(null)
  })

  test('a link works once, can be cancelled, and reads nothing new after either', async () => {
    const { ann } = await startTeam()
    const [used, cancelled] = [await ann.account.inviteDevice(), await ann.account.inviteDevice()]
    const phone = await startPeer()
    await Account.join(phone, used)
    await ann.account.synced()
    const links = await ann.account.deviceLinks()
    expect(links.map(({ usedBy }) => usedBy)).toEqual([phone.identity.id, null])
    await ann.account.cancelDeviceLink(links[1].id)
    const other = await startPeer()
    expect((await failure(Account.join(other, used))).message).toBe(
      'This link has already been used. Ask for a new one',
    )
    expect((await failure(Account.join(other, cancelled))).code).toBe('INVITE_CANCELLED')
    expect(await other.listStores()).toEqual([])
    await ann.account.synced()
    const { permissions } = ann.peer.openStores.replicaOf(ann.team.address.split('/')[2]).log
    expect(permissions.holders('read')).toHaveLength(3)
  })

  test('a removed device can be added again, or start another account', async () => {
    const { ann } = await startTeam()
    const phone = await addDevice(ann)
    const remove = async () => {
      await ann.account.removeDevice(phone.peer.identity.id)
      await until(() => phone.account.removed && phone.team.role === null)
    }
    await remove()
    await Account.join(phone.peer, await ann.account.inviteDevice())
    await (await phone.team.store('notes', 'keyvalue')).put('back', 1)
    await phone.team.synced()
    expect(await readAt(ann.account, ann.team.address, 'notes')).toEqual({ back: 1 })
    await remove()
    expect((await Account.create(phone.peer)).account.id).not.toBe(ann.id)
  })
})

describe('invites', () => {
  test('are listed until they are cancelled or expire, and then say so', async () => {
    const { ann } = await startTeam()
    const [used, cancelled] = [await ann.team.invite({ role: 'read' }), await ann.team.invite({ expiresIn: 60_000 })]
    const expired = await ann.team.invite({ expiresIn: 0 })
    const [bob, cyd] = [await startPerson('Bob'), await startPerson('Cyd')]
    const team = await Workspace.join(bob.account, used)
    expect(await Workspace.join(bob.account, used)).toBe(team)
    await ann.team.synced()
    const invites = await ann.team.invites()
    expect(invites).toEqual([
      { id: expect.any(String), role: 'read', expires: Account.parseLink(used).expires, usedBy: bob.id },
      { id: expect.any(String), role: 'write', expires: expect.any(Date), usedBy: null },
    ])
    expect((await failure(ann.team.cancelInvite(invites[0].id))).code).toBe('INVITE_USED')
    expect((await failure(team.cancelInvite(invites[1].id))).code).toBe('ACCESS_DENIED')
    await ann.team.cancelInvite(invites[1].id)
    expect(await ann.team.invites()).toHaveLength(1)
    await ann.peer.stop()

    const refusalOf = async (link) =>
      (({ code, message }) => `${code}: ${message}`)(await failure(Workspace.join(cyd.account, link)))
    expect(await refusalOf(used)).toBe('INVITE_USED: This invite has already been used. Ask for a new one')
    expect(await refusalOf(cancelled)).toBe('INVITE_CANCELLED: This invite was cancelled. Ask for a new one')
    expect(await refusalOf(expired)).toBe('INVITE_EXPIRED: This invite has expired. Ask for a new one')
    expect(await refusalOf(used.slice(0, -3))).toMatch(/^INVALID_INVITE: This link is not valid/)
    expect(await refusalOf(await bob.account.inviteDevice())).toMatch(/^INVALID_INVITE: This link adds a device/)
    expect(await cyd.account.workspaces()).toEqual([])
    expect((await cyd.peer.listStores()).map(({ name }) => name)).toEqual(['account'])
    expect(cyd.peer.connections).toEqual([])
  })

  test('of several who race for one at a relay, with no admin online, exactly one gets in', async () => {
    const { ann } = await startTeam()
    const link = await ann.team.invite()
    await ann.peer.stop()
    const people = await Promise.all(['Bob', 'Cyd', 'Dan'].map((name) => startPerson(name)))
    const outcomes = await Promise.allSettled(people.map(({ account }) => Workspace.join(account, link)))
    expect(outcomes.map(({ reason }) => reason?.code ?? 'joined').sort()).toEqual([
      'INVITE_USED',
      'INVITE_USED',
      'joined',
    ])
    const { value: team } = outcomes.find(({ value }) => value)
    await team.synced()
    expect(await team.members()).toHaveLength(2)
  })

  test('one that is used at two relays is reported by the next admin online, who keeps the first user and all writes', async () => {
    const { ann, relay, offline } = await startTeam()
    const other = await startRelay()
    await ann.peer.connect(other.url)
    const link = await ann.team.invite()
    await Promise.all([offline(ann), ann.peer.hangUp(other.url)])
    const people = []
    for (const [name, { url }] of Object.entries({ Bob: relay, Cyd: other })) {
      const person = await startPerson(name)
      person.team = await Workspace.join(person.account, encodeLink({ ...decodeLink(link), relays: [url] }))
      await (await person.team.store('notes', 'keyvalue')).put(name, 1)
      await person.team.synced()
      people.push(person)
    }
    const reported = next(ann.team.events, 'error')
    // One admin's device takes both uses before it closes the invite: here, by way of the first user.
    await people[0].peer.connect(other.url)
    await until(async () => (await people[0].team.members()).length === 3)
    await people[0].team.synced()
    await Promise.all([ann.peer.connect(relay.url), ann.peer.connect(other.url)])
    expect(await reported).toMatchObject([{ code: 'INVITE_USED' }])
    await ann.team.synced()
    expect(await ann.team.members()).toHaveLength(2)
  })

  test('one that has not reached the relay says so, and works once it has', async () => {
    const { ann, peers, offline, online } = await startTeam()
    await offline(ann)
    const link = await ann.team.invite({ peers })
    const bob = await startPerson('Bob', { peers })
    await until(() => bob.peer.status === 'online')
    const error = await failure(Workspace.join(bob.account, link, { timeout: 300 }))
    expect(error).toMatchObject({
      code: 'INVITER_OFFLINE',
      message: expect.stringMatching(/has not reached the relay/),
    })
    await online(ann)
    expect((await Workspace.join(bob.account, link)).name).toBe('Acme')
  })

  test('a link is not taken for the name of a store', async () => {
    const { ann } = await startTeam()
    expect((await failure(ann.peer.keyvalue(await ann.team.invite()))).message).toMatch(/This is an invite/)
  })
})

describe.each([
  ['private', { private: true }],
  ['public', {}],
])('an adopted %s store', (_, options) => {
  async function adopted() {
    const peers = [(await startRelay()).url]
    const [peer, friend] = [await startPeer({ peers }), await startPeer({ peers })]
    const notes = await peer.keyvalue('notes', options)
    await notes.put('old', 1)
    await notes.access.grant('write', friend.identity.id)
    const { account, phrase } = await Account.create(peer)
    await account.adopt(notes)
    await notes.synced()
    return { peers, notes, friend, ann: { peer, account, phrase } }
  }

  test('keeps its address, data and members, and opens on a device that is added with the others offline', async () => {
    const { notes, friend, ann } = await adopted()
    const link = await ann.account.inviteDevice()
    await ann.peer.stop()
    const account = await Account.join(await startPeer(), link)
    expect(await account.stores()).toEqual([{ name: 'notes', type: 'keyvalue', address: notes.id }])
    const onPhone = await account.peer.open(notes.address)
    await onPhone.synced()
    expect(onPhone.all).toEqual({ old: 1 })
    await onPhone.put('new', 2)
    await onPhone.synced()
    const theirs = await friend.open(notes.address)
    await theirs.synced()
    expect(theirs.all).toEqual({ old: 1, new: 2 })
    expect((await collect(theirs.history())).map((entry) => entry.account)).toEqual([account.id, undefined])
  })

  test('is closed to a device that is removed, while it is not open', async () => {
    const { notes, friend, ann, peers } = await adopted()
    const phone = await addDevice(ann, { peers })
    const onPhone = await phone.peer.open(notes.address)
    await onPhone.synced()
    await onPhone.put('seen', 2)
    await onPhone.synced()
    await phone.peer.hangUp(peers[0])
    await onPhone.put('unseen', 3)
    await notes.close()
    await ann.account.removeDevice(phone.peer.identity.id)
    const theirs = await friend.open(notes.address)
    await theirs.synced()
    await theirs.put('later', 4)
    await theirs.synced()
    await phone.peer.connect(peers[0])
    await onPhone.synced()
    await theirs.synced()
    expect(theirs.all).toEqual({ old: 1, seen: 2, later: 4 })
    expect(onPhone.all).toEqual({ old: 1, seen: 2, ...(!options.private && { later: 4 }) })
  })

  test('is closed to a device that says, before the cutoff, that its own removal has reached the store', async () => {
    const { notes, ann, peers } = await adopted()
    const phone = await addDevice(ann, { peers, uploadClosedStores: false })
    const onPhone = await phone.peer.open(notes.address)
    await onPhone.synced()
    await ann.account.synced()
    await notes.close()
    await Promise.all([ann, phone].map(({ peer }) => peer.hangUp(peers[0])))
    await ann.account.removeDevice(phone.peer.identity.id)
    const removal = removalsIn(Account.localOf(ann.account).log).at(-1)
    const key = coverageKey(removal.statement.id, cidToHash(notes.address.root))
    await Account.localOf(phone.account).records.record('COVERED', key, null)
    await onPhone.put('unseen', 2)
    await onPhone.close()
    const { url } = await phone.peer.listen()
    await ann.peer.connect(url)
    await until(() => Account.localOf(ann.account).records.records('COVERED').length > 0)
    await ann.peer.hangUp(url)
    await ann.peer.connect(peers[0])
    await ann.account.synced()
    await phone.peer.connect(peers[0])
    const reopened = await phone.peer.open(notes.address)
    await reopened.synced()
    expect(reopened.all).toEqual({ old: 1 })
  })

  test('is recovered by the phrase, and its maker is reported as its owner still', async () => {
    const { notes, ann, peers } = await adopted()
    await ann.account.synced()
    await ann.peer.stop()
    const account = await Account.recover(await startPeer({ peers }), ann.phrase)
    expect(await account.removeDevice(ann.peer.identity.id, { phrase: ann.phrase })).toEqual({ stillOwns: [notes.id] })
    const recovered = await account.peer.open(notes.address)
    await recovered.synced()
    expect(recovered.all).toEqual({ old: 1 })
  })

  test('can be adopted only by its owner', async () => {
    const { notes, friend } = await adopted()
    const { account } = await Account.create(friend)
    expect((await failure(account.adopt(await friend.open(notes.address)))).code).toBe('ACCESS_DENIED')
  })
})
