import { describe, expect, test } from 'vitest'
import { Account, Workspace } from '../../src/accounts/index.ts'
import { addDevice, addMember, namesOf, settle, startPerson, startTeam } from '../support/accounts.js'
import { directory, failure, next, record, startPeer, times, until } from '../support/world.js'

const notesOf = ({ team }, name = 'notes') => team.store(name, 'keyvalue')

async function contentsAt(person, name) {
  const store = await notesOf(person, name)
  await store.synced()
  await person.team.synced()
  return store.all
}

describe('of a member', () => {
  test('keeps what it wrote, in stores that the admin never opened, and voids what nobody had seen', async () => {
    const { ann, bob, cyd, offline, online } = await startTeam({ bob: 'write', cyd: 'write' })
    const stores = await Promise.all(times(3, (n) => notesOf(bob, `notes ${n}`)))
    for (const store of stores) await store.put('seen', 1)
    await bob.team.synced()
    await offline(bob)
    for (const store of stores) await store.put('unseen', 2)
    const progress = record(ann.team.events, 'progress')
    await ann.team.remove(bob.id)
    expect(progress.at(-1)).toEqual([{ done: 3, total: 3 }])
    expect((await ann.peer.listStores()).map(({ name }) => name)).toEqual(['account', 'workspace'])

    const [removed, voided] = [next(bob.team.events, 'removed'), next(stores[0].events, 'voided')]
    await online(bob)
    await removed
    expect((await voided)[1].map(({ payload }) => payload.key)).toEqual(['unseen'])
    for (const n of [0, 1, 2]) expect(await contentsAt(cyd, `notes ${n}`)).toEqual({ seen: 1 })
    expect((await failure(stores[0].put('late', 3))).code).toBe('ACCESS_DENIED')
    expect(await bob.account.workspaces()).toEqual([])
    expect(bob.team.role).toBe(null)
    expect(await namesOf(cyd.team)).toEqual(['Ann owner', 'cyd write'])
  })

  test('leaves all its devices unable to read anything new, in old stores and later ones', async () => {
    const { ann, bob, peers } = await startTeam({ bob: 'write' })
    const phone = await addDevice(bob, { peers })
    const hers = await notesOf(ann)
    await hers.put('old', 1)
    await settle(ann, bob, phone)
    const theirs = await Promise.all([bob, phone].map((device) => notesOf(device)))
    await ann.team.remove(bob.id)
    await hers.put('new', 2)
    const later = await notesOf(ann, 'later')
    await later.put('new', 3)
    await settle(ann, bob, phone)
    for (const store of theirs) expect(store.all).toEqual({ old: 1 })
    expect(await bob.team.list()).toHaveLength(1)
    const byAddress = await bob.peer.open(later.address)
    await byAddress.synced()
    expect(byAddress.all).toEqual({})
  })

  test('tells it why a store is no longer up to date, and reports nothing else', async () => {
    const { ann, bob } = await startTeam({ bob: 'write' })
    await notesOf(bob)
    await ann.team.remove(bob.id)
    await (await notesOf(ann)).put('later', 1)
    await ann.account.rename('Anne')
    await settle(ann, bob)
    expect(bob.errors.map(([{ message }]) => message)).toEqual([
      'This device cannot read the private store "notes", or what is new in it: it or its account was removed',
    ])
  })

  test('shuts it out of a store that is made later, which it can open with its old certificate', async () => {
    const { ann, bob, cyd, offline, online } = await startTeam({ bob: 'write', cyd: 'write' })
    await offline(bob)
    await ann.team.remove(bob.id)
    await ann.peer.stop()
    await cyd.team.synced()
    const hers = await notesOf(cyd, 'later')
    await hers.put('cyd', 1)
    await cyd.team.synced()
    const his = await notesOf(bob, 'later')
    await his.put('bob', 2)
    await online(bob)
    await settle(bob, cyd)
    expect(hers.all).toEqual({ cyd: 1 })
    expect(his.all).toEqual({})
  })

  test('made offline, cuts open stores off at once, and the others once it has synced them', async () => {
    const { ann, bob, offline, online } = await startTeam({ bob: 'write' })
    const [open, closed] = [await notesOf(bob, 'open'), await notesOf(bob, 'closed')]
    await Promise.all([open.put('seen', 1), closed.put('seen', 1)])
    await notesOf(ann, 'open')
    await settle(bob, ann)
    await offline(ann)
    await ann.team.remove(bob.id)
    await open.put('unseen', 2)
    await bob.team.synced()
    expect((await failure(ann.team.synced({ timeout: 0 }))).code).toBe('TIMEOUT')
    await online(ann)
    await ann.team.synced()
    expect(await contentsAt(ann, 'open')).toEqual({ seen: 1 })
    expect(await contentsAt(ann, 'closed')).toEqual({ seen: 1 })
  })

  test('made offline, keeps its history in an open store that has never synced', async () => {
    const { ann, bob, offline, online } = await startTeam({ bob: 'write' })
    await (await notesOf(bob)).put('bob', 1)
    await settle(bob, ann)
    await offline(ann)
    await (await notesOf(ann)).put('ann', 2)
    await ann.team.remove(bob.id)
    await online(ann)
    await ann.team.synced()
    expect(await contentsAt(ann)).toEqual({ bob: 1, ann: 2 })
  })

  test('made offline, voids all that it writes in an open store that the admin has made', async () => {
    const { ann, bob, offline, online } = await startTeam({ bob: 'write' })
    await (await notesOf(ann)).put('ann', 1)
    await settle(ann, bob)
    await offline(ann)
    await ann.team.remove(bob.id)
    await (await notesOf(bob)).put('unseen', 2)
    await bob.team.synced()
    await online(ann)
    await ann.team.synced()
    expect(await contentsAt(ann)).toEqual({ ann: 1 })
  })

  test('goes on by itself after a restart', async () => {
    const { ann, bob, peers } = await startTeam({ bob: 'write' })
    const path = directory()
    const cyd = await addMember(ann, 'cyd', 'admin', { directory: path })
    const his = await notesOf(bob)
    await his.put('kept', 1)
    await settle(bob, cyd)
    await ann.peer.stop()
    await cyd.peer.hangUp(peers[0])
    await cyd.team.remove(bob.id)
    await cyd.peer.stop()

    const again = await Workspace.open(await Account.open(await startPeer({ directory: path })), cyd.team.address)
    const { permissions } = bob.peer.openStores.replicaOf(his.address.root).log
    await until(() => permissions.permissionChanges.some(({ accessOp }) => accessOp.op === 'complete'))
    expect(await contentsAt({ team: again })).toEqual({ kept: 1 })
  })

  test('is finished by another admin if its own is lost half way, and voids nothing meanwhile', async () => {
    const { ann, bob, cyd, relay, offline } = await startTeam({ bob: 'write', cyd: 'admin' })
    await (await notesOf(bob)).put('kept', 1)
    await settle(bob, ann)
    await Promise.all([ann, bob, cyd].map(offline))
    await ann.team.remove(bob.id)
    // Cyd's device has no store open, so only the workspace log gets there.
    await ann.peer.connect((await cyd.peer.listen()).url)
    await until(async () => (await cyd.team.members()).length === 2)
    await ann.peer.stop()
    await cyd.peer.connect(relay.url)
    const notes = await notesOf(cyd)
    await notes.synced()
    expect(notes.all).toEqual({ kept: 1 })
    await cyd.team.synced()
    const { permissions } = cyd.peer.openStores.replicaOf(notes.address.root).log
    expect(permissions.admits(bob.peer.identity.signer.publicKey)).toBe(false)
    expect(notes.all).toEqual({ kept: 1 })
  })

  test('does not hide its history in a closed store that is opened offline afterwards', async () => {
    const { ann, bob, cyd, offline } = await startTeam({ bob: 'write', cyd: 'write' })
    await (await notesOf(bob)).put('kept', 1)
    await bob.team.synced()
    await contentsAt(cyd)
    await (await notesOf(cyd)).close()
    await ann.team.remove(bob.id)
    await cyd.team.synced()
    await offline(cyd)
    expect((await notesOf(cyd)).all).toEqual({ kept: 1 })
  })

  test('that is an admin keeps the members it let in, and ends its open invites', async () => {
    const { ann, bob, peers } = await startTeam({ bob: 'admin' })
    const cyd = await addMember(bob, 'cyd', 'write', { peers })
    const spare = await bob.team.invite()
    await ann.team.remove(bob.id)
    await (await notesOf(cyd)).put('cyd', 1)
    await settle(cyd, ann)
    expect(await contentsAt(ann)).toEqual({ cyd: 1 })
    expect(await ann.team.invites()).toMatchObject([{ usedBy: bob.id }, { usedBy: cyd.id }])
    const stranger = await startPerson('Dan')
    expect((await failure(Workspace.join(stranger.account, spare))).code).toBe('INVITE_CANCELLED')
  })

  test('is not undone by a change of role that another admin makes at the same time', async () => {
    const { ann, bob, cyd, offline, online } = await startTeam({ bob: 'read', cyd: 'admin' })
    await offline(cyd)
    await cyd.team.setRole(bob.id, 'write')
    await ann.team.remove(bob.id)
    await online(cyd)
    await settle(cyd, ann)
    expect(await namesOf(ann.team)).toEqual(['Ann owner', 'cyd admin'])
  })

  test('can be followed by a new invite, but not by one from before', async () => {
    const { ann, bob } = await startTeam({ bob: 'write' })
    const notes = await notesOf(bob)
    await notes.put('before', 1)
    await bob.team.synced()
    const spare = await ann.team.invite()
    await ann.team.remove(bob.id)
    await (await notesOf(ann)).put('meanwhile', 2)
    expect((await failure(Workspace.join(bob.account, spare))).code).toBe('ACCESS_DENIED')
    expect(await Workspace.join(bob.account, await ann.team.invite())).toBe(bob.team)
    await notes.put('after', 3)
    await settle(bob, ann)
    expect(notes.all).toEqual({ before: 1, meanwhile: 2, after: 3 })
    expect(await contentsAt(ann)).toEqual(notes.all)
  })

  test('reaches a store that the admin may not read', async () => {
    const { ann, bob, cyd, offline, online } = await startTeam({ bob: 'write', cyd: 'write' })
    const his = await bob.team.store('pay', 'keyvalue', { members: [cyd.id] })
    await his.put('seen', 1)
    await bob.team.synced()
    await offline(bob)
    await his.put('unseen', 2)
    await ann.team.remove(bob.id)
    await online(bob)
    await settle(bob, cyd)
    await (await notesOf(cyd, 'pay')).put('new', 3)
    await settle(cyd, bob)
    expect(await contentsAt(cyd, 'pay')).toEqual({ seen: 1, new: 3 })
    expect(his.all).toEqual({ seen: 1 })
  })

  test('leaves readable what others wrote under a key that it made unseen', async () => {
    const { ann, bob, cyd, dan, offline, online } = await startTeam({ bob: 'write', cyd: 'write', dan: 'write' })
    const members = [ann.id, cyd.id, dan.id]
    await Promise.all([bob, cyd].map(offline))
    await ann.team.remove(bob.id)
    await cyd.peer.connect((await bob.peer.listen()).url)
    await (await bob.team.store('pay', 'keyvalue', { members })).put('bob', 1)
    await until(async () => (await cyd.team.list()).length === 1)
    const hers = await notesOf(cyd, 'pay')
    await until(() => hers.get('bob'))
    await hers.put('cyd', 2)
    await bob.peer.stop()
    await online(cyd)
    await settle(cyd, dan)
    expect(await contentsAt(dan, 'pay')).toEqual({ cyd: 2 })
  })
})

describe('of a device', () => {
  test('holds in every workspace: it reads nothing new, and its unseen writes are void', async () => {
    const { ann, bob, peers, offline, online } = await startTeam({ bob: 'write' })
    const own = await Workspace.create(bob.account, 'Home')
    const phone = await addDevice(bob, { peers })
    const stores = [await notesOf(phone), await notesOf({ team: await Workspace.open(phone.account, own.address) })]
    for (const store of stores) await store.put('seen', 1)
    await phone.account.synced()
    await offline(phone)
    for (const store of stores) await store.put('unseen', 2)

    expect(await bob.account.removeDevice(phone.peer.identity.id)).toEqual({ stillOwns: [] })
    await ann.team.synced()
    await (await notesOf(ann)).put('new', 3)
    await (await notesOf({ team: own })).put('new', 3)
    await Promise.all([ann.team.synced(), bob.account.synced()])
    const removed = next(phone.account.events, 'removed')
    await online(phone)
    await removed
    for (const store of stores) await until(() => !store.complete && store.get('unseen') === undefined)
    for (const store of stores) expect(store.all).toEqual({ seen: 1 })
    expect(await contentsAt(ann)).toEqual({ seen: 1, new: 3 })
    expect(await contentsAt({ team: own })).toEqual({ seen: 1, new: 3 })
    expect((await bob.account.devices()).map(({ id }) => id)).toEqual([bob.peer.identity.id])
    expect(phone.account.removed).toBe(true)
    expect((await failure(phone.account.inviteDevice())).code).toBe('ACCESS_DENIED')
  })

  test('needs the phrase unless this device added it, so that two can never remove each other', async () => {
    const { ann } = await startTeam()
    const [phone, tablet] = [await addDevice(ann), await addDevice(ann)]
    const codeOf = async (...args) => (await failure(phone.account.removeDevice(...args))).code
    expect(await codeOf(ann.peer.identity.id)).toBe('ACCESS_DENIED')
    expect(await codeOf(tablet.peer.identity.id)).toBe('ACCESS_DENIED')
    expect(await codeOf(phone.peer.identity.id, { phrase: ann.phrase })).toBe('INVALID_ARGUMENT')
    expect(await codeOf(ann.id, { phrase: ann.phrase })).toBe('NOT_FOUND')
    expect(await codeOf(tablet.peer.identity.id, { phrase: (await startPerson('Bob')).phrase })).toBe('WRONG_PASSWORD')
    expect(await phone.account.devices()).toHaveLength(3)
  })

  test("that is the founder's first keeps the devices and members that it added, and all they wrote", async () => {
    const { ann, bob, peers } = await startTeam({ bob: 'admin' })
    const phone = await addDevice(ann)
    for (const [key, person] of Object.entries({ ann, bob, phone })) await (await notesOf(person)).put(key, 1)
    await settle(ann, bob, phone)
    await ann.peer.stop()
    const account = await Account.recover(await startPeer({ peers }), ann.phrase)
    await account.removeDevice(ann.peer.identity.id, { phrase: ann.phrase })
    await settle(bob, phone)
    for (const person of [bob, phone]) await (await notesOf(person, 'later')).put(person.peer.identity.id, 1)
    await settle(bob, phone)
    const team = await Workspace.open(account, ann.team.address)
    expect(await contentsAt({ team })).toEqual({ ann: 1, bob: 1, phone: 1 })
    expect(Object.keys(await contentsAt({ team }, 'later'))).toHaveLength(2)
    expect(await account.devices()).toHaveLength(2)
  })

  test('voids the devices, members and removals that a thief made with it unseen', async () => {
    const { ann, bob, peers, offline, online } = await startTeam({ bob: 'write' })
    const phone = await addDevice(ann, { peers })
    await settle(ann, phone)
    await offline(ann)
    await ann.peer.listen()
    const [thiefs, accomplice] = [await addDevice(ann), await addMember(ann, 'Mallory', 'admin')]
    await notesOf(ann)
    for (const person of [thiefs, accomplice]) await (await notesOf(person)).put(person.id, 'forged')
    await ann.team.remove(bob.id)
    await ann.account.removeDevice(phone.peer.identity.id)

    await phone.account.removeDevice(ann.peer.identity.id, { phrase: ann.phrase })
    await (await notesOf(bob)).put('bob', 1)
    await Promise.all([ann, thiefs, accomplice].map(online))
    await until(() => thiefs.account.removed && accomplice.team.role === null)
    await settle(ann, thiefs, accomplice, bob, phone)
    expect(await contentsAt(phone)).toEqual({ bob: 1 })
    expect(await namesOf(bob.team)).toEqual(['Ann owner', 'bob write'])
    expect((await phone.account.devices()).map(({ id }) => id)).toEqual([phone.peer.identity.id])
  })

  test('can take the devices that it added with it', async () => {
    const { ann } = await startTeam()
    const phone = await addDevice(ann)
    await addDevice(await addDevice(phone))
    await ann.account.removeDevice(phone.peer.identity.id, { withAdded: true })
    expect((await ann.account.devices()).map(({ id }) => id)).toEqual([ann.peer.identity.id])
  })

  test('by one that had never seen a workspace does not void that workspace, and asks to be made again', async () => {
    const { ann, peers, offline, online } = await startTeam()
    const phone = await addDevice(ann, { peers })
    await offline(phone)
    const club = { team: await Workspace.create(ann.account, 'Club') }
    const bob = await addMember(club, 'Bob')
    await (await notesOf(bob)).put('bob', 1)
    await Promise.all([bob.team.synced(), ann.account.synced()])
    await ann.peer.stop()
    const id = ann.peer.identity.id
    await phone.account.removeDevice(id, { phrase: ann.phrase })
    await online(phone)
    await phone.account.synced()
    expect(await contentsAt(bob)).toEqual({ bob: 1 })
    expect(phone.errors.map(([{ message }]) => message)).toEqual([
      'A device was removed by one that did not know "Club", and can still use that workspace. Remove it again',
    ])
    const writers = async () => {
      await bob.team.synced()
      return (await notesOf(bob)).access.write
    }
    expect(await writers()).toContain(id)
    await phone.account.removeDevice(id, { phrase: ann.phrase })
    await phone.account.synced()
    expect(await writers()).not.toContain(id)
    expect(await contentsAt(bob)).toEqual({ bob: 1 })
  })

  test('does not keep the account out of a workspace that it joins later, nor let the device in', async () => {
    const { ann, peers } = await startTeam()
    const bob = await startPerson('Bob', { peers })
    const phone = await addDevice(bob, { peers })
    await phone.account.removeDevice(bob.peer.identity.id, { phrase: bob.phrase })
    const team = await Workspace.join(phone.account, await ann.team.invite())
    const notes = await notesOf({ team })
    await notes.put('phone', 1)
    await team.synced()
    expect(await contentsAt(ann)).toEqual({ phone: 1 })
    expect(notes.access.get('read')).not.toContain(bob.peer.identity.id)
  })
})
