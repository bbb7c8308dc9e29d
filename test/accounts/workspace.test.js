import { describe, expect, test } from 'vitest'
import * as Y from 'yjs'
import { Account, Workspace } from '../../src/accounts/index.ts'
import { Identity } from '../../src/index.ts'
import '../../src/yjs/index.ts'
import { addDevice, addMember, namesOf, settle, startPerson, startTeam } from '../support/accounts.js'
import { collect, directory, failure, next, record, startPeer, startRelay, until, valuesOf } from '../support/world.js'

describe('stores', () => {
  test('one invite opens stores of every type, made before it or after', async () => {
    const { ann, peers } = await startTeam()
    await (await ann.team.store('settings', 'keyvalue')).put('theme', 'dark')
    const bob = await addMember(ann, 'Bob', 'write', { peers })
    await (await ann.team.store('chat', 'eventlog')).add('hello')
    const text = await ann.team.store('text', 'yjs')
    text.doc.getText('body').insert(0, 'draft')
    await (await (await ann.team.database('issues')).initCollection('open')).insertOne({ _id: 1 })
    await text.synced()
    await ann.team.synced()

    const [settings, chat] = [await bob.team.store('settings', 'keyvalue'), await bob.team.store('chat', 'eventlog')]
    const [copy, db] = [await bob.team.store('text', 'yjs'), await bob.team.database('issues')]
    await bob.team.synced()
    expect(settings.all).toEqual({ theme: 'dark' })
    expect(valuesOf(chat)).toEqual(['hello'])
    expect(copy.doc).toBeInstanceOf(Y.Doc)
    expect(copy.doc.getText('body').toString()).toBe('draft')
    expect(await (await db.initCollection('open')).find()).toEqual([{ _id: 1 }])
    expect(settings.private).toBe(true)
    expect([...ann.errors, ...bob.errors]).toEqual([])
  })

  test('a device holds only the stores that it opens, and hears of the others', async () => {
    const { ann, bob } = await startTeam({ bob: 'write' })
    const heard = next(bob.team.events, 'store')
    const { id: address } = await ann.team.store('photos', 'feed')
    expect(await heard).toEqual([{ name: 'photos', type: 'feed', address }])
    expect(await bob.team.list()).toEqual([{ name: 'photos', type: 'feed', address }])
    expect((await bob.peer.listStores()).map(({ name }) => name)).toEqual(['account', 'workspace'])
  })

  test('two devices that open one name while apart meet in one store', async () => {
    const { ann, bob, offline, online } = await startTeam({ bob: 'write' })
    await Promise.all([ann, bob].map(offline))
    const [hers, his] = await Promise.all([ann, bob].map(({ team }) => team.store('notes', 'keyvalue')))
    await Promise.all([hers.put('ann', 1), his.put('bob', 2)])
    await Promise.all([ann, bob].map(online))
    await settle(ann, bob)
    expect(his.id).toBe(hers.id)
    expect(hers.all).toEqual({ ann: 1, bob: 2 })
    expect(his.all).toEqual({ ann: 1, bob: 2 })
    expect(await ann.team.list()).toHaveLength(1)
  })

  test('an invite covers a store that was made elsewhere at the same time, with every member offline', async () => {
    const { ann, bob, peers, offline, online } = await startTeam({ bob: 'write' })
    await offline(bob)
    await (await bob.team.store('notes', 'keyvalue')).put('by', 'bob')
    const invite = await ann.team.invite()
    await ann.peer.stop()
    await online(bob)
    await bob.team.synced()
    await bob.peer.stop()

    const cyd = await startPerson('Cyd', { peers })
    const notes = await (await Workspace.join(cyd.account, invite)).store('notes', 'keyvalue')
    await notes.synced()
    expect(notes.all).toEqual({ by: 'bob' })
  })

  test('a store that is limited to some members is closed to the others, the owner too', async () => {
    const { ann, bob, cyd } = await startTeam({ bob: 'write', cyd: 'write' })
    const salaries = await bob.team.store('salaries', 'keyvalue', { members: [cyd.id] })
    await salaries.put('cyd', 100)
    await settle(bob, cyd, ann)
    const hers = await cyd.team.store('salaries', 'keyvalue')
    await hers.synced()
    expect(hers.all).toEqual({ cyd: 100 })

    expect(await ann.team.list()).toEqual([])
    expect(await failure(ann.team.store('salaries', 'keyvalue'))).toMatchObject({ code: 'ACCESS_DENIED' })
    const byAddress = await ann.peer.open(salaries.address)
    await byAddress.synced()
    expect(byAddress.all).toEqual({})
    expect((await failure(byAddress.put('ann', 1))).message).toMatch(/limited to other members/)

    const phone = await addDevice(cyd)
    const onPhone = await phone.team.store('salaries', 'keyvalue')
    await onPhone.synced()
    expect(onPhone.all).toEqual({ cyd: 100 })
  })

  test('a name never gives a store with other options than were asked for', async () => {
    const { ann, bob } = await startTeam({ bob: 'write' })
    await ann.team.database('issues', { rules: { comments: { update: 'author' } } })
    await ann.team.store('pay', 'keyvalue', { members: [bob.id] })
    await settle(ann, bob)
    const codeOf = async (opening) => (await failure(opening)).code
    expect(await codeOf(bob.team.database('issues', { rules: {} }))).toBe('ALREADY_EXISTS')
    expect(await codeOf(bob.team.database('issues', { members: [] }))).toBe('ALREADY_EXISTS')
    expect(await codeOf(bob.team.store('pay', 'keyvalue', { members: [] }))).toBe('ALREADY_EXISTS')
    expect(await codeOf(bob.team.store('issues', 'feed'))).toBe('TYPE_MISMATCH')
    await bob.team.database('issues', { rules: { comments: { update: ['author'], insert: 'write' }, other: {} } })
    await bob.team.store('pay', 'keyvalue', { members: [bob.id] })
    expect(await bob.team.list()).toHaveLength(2)
  })

  test('two stores of one name are both kept, and a third device is not left to guess', async () => {
    const { ann, bob, cyd, offline, online } = await startTeam({ bob: 'write', cyd: 'write' })
    await offline(bob)
    const hers = await ann.team.database('issues', { rules: { '*': { drop: 'admin' } } })
    const his = await bob.team.database('issues')
    await online(bob)
    await settle(ann, bob, cyd)
    expect((await cyd.team.list()).map(({ address }) => address).sort()).toEqual([hers.id, his.id].sort())
    expect(await bob.team.database('issues')).toBe(his)
    expect((await failure(cyd.team.database('issues'))).message).toContain(hers.address.root)
    expect(cyd.errors.map(([{ code }]) => code)).toEqual(['ALREADY_EXISTS'])
    expect((await cyd.team.database('issues', { rules: { '*': { drop: 'admin' } } })).id).toBe(hers.id)
  })

  test('history and lists name accounts as well as devices', async () => {
    const { ann, bob } = await startTeam({ bob: 'write' })
    await (await bob.team.store('chat', 'eventlog')).add('hi')
    await settle(bob, ann)
    const chat = await ann.team.store('chat', 'eventlog')
    await chat.synced()
    const by = { account: bob.id, identity: { id: bob.peer.identity.id } }
    expect(await collect(chat.history())).toMatchObject([by])
    expect(chat.iterator().collect()).toMatchObject([by])
  })

  test('a write that has started when the peer stops is stored, although it needs a new key', async () => {
    const path = directory()
    const ann = await startPerson('Ann', { directory: path })
    const team = await Workspace.create(ann.account, 'Acme')
    const writing = (await team.store('mine', 'keyvalue', { members: [] })).put('kept', true)
    await ann.peer.stop()
    await writing
    const again = await Workspace.open(await Account.open(await startPeer({ directory: path })), team.address)
    expect((await again.store('mine', 'keyvalue')).all).toEqual({ kept: true })
  })

  test('a store opens by address once the account is open, and says so before', async () => {
    const path = directory()
    const ann = await startPerson('Ann', { directory: path })
    const notes = await (await Workspace.create(ann.account, 'Acme')).store('notes', 'keyvalue')
    await notes.put('a', 1)
    await ann.peer.stop()
    const peer = await startPeer({ directory: path })
    expect((await failure(peer.open(notes.address))).message).toMatch(/Call Account.open\(peer\) first/)
    await Account.open(peer)
    expect((await peer.open(notes.address)).all).toEqual({ a: 1 })
  })

  test.each([
    ['a grant', (store, id) => store.access.grant('write', id)],
    ['a revocation', (store, id) => store.access.revoke('write', id)],
    ['an invite', (store) => store.invite()],
    ['a password', (store) => store.access.setPassword('long enough')],
  ])("%s in a workspace's store is refused, and the message says what to use", async (_, call) => {
    const { ann } = await startTeam()
    const error = await failure(call(await ann.team.store('notes', 'keyvalue'), (await Identity.create()).id))
    expect(error.message).toMatch(/A workspace decides/)
  })

  test.each([
    [{ member: [] }, /members/],
    [{ members: 'bob' }, /array of account ids/],
    [{ members: ['bob'] }, /members\[0\]/],
    [{ members: ['0'.repeat(64)] }, /no account of this workspace/],
    [{ rules: {} }, /Only a database/],
    [{ private: false }, /no option `private`/],
    [{ write: ['*'] }, /no option `write`/],
  ])('the options %j are refused, and nothing is listed', async (options, message) => {
    const team = await Workspace.create((await startPerson('Ann')).account, 'Acme')
    expect((await failure(team.store('notes', 'keyvalue', options))).message).toMatch(message)
    expect(await team.list()).toEqual([])
  })
})

describe('roles', () => {
  test('a reader reads, and can neither write nor make a store', async () => {
    const { ann, bob } = await startTeam({ bob: 'read' })
    await (await ann.team.store('notes', 'keyvalue')).put('a', 1)
    await ann.team.synced()
    const notes = await bob.team.store('notes', 'keyvalue')
    await notes.synced()
    expect(notes.all).toEqual({ a: 1 })
    expect((await failure(notes.put('b', 2))).message).toMatch(/its account has the role 'read'/)
    expect((await failure(bob.team.store('mine', 'keyvalue'))).code).toBe('ACCESS_DENIED')
    expect(await namesOf(bob.team)).toEqual(['Ann owner', 'bob read'])
  })

  test('a change of role reaches stores and devices, and keeps what was written', async () => {
    const { ann, bob, peers } = await startTeam({ bob: 'write' })
    const phone = await addDevice(bob, { peers })
    const [hers, his] = [await ann.team.store('notes', 'keyvalue'), await phone.team.store('notes', 'keyvalue')]
    await his.put('before', 1)
    await settle(phone, ann)
    await ann.team.setRole(bob.id, 'read')
    await settle(ann, phone)
    expect((await failure(his.put('during', 2))).code).toBe('ACCESS_DENIED')
    await hers.put('ann', 3)
    await ann.team.setRole(bob.id, 'admin', { phrase: ann.phrase })
    await settle(ann, phone)
    await his.put('after', 4)
    await settle(phone, ann)
    expect(hers.all).toEqual({ before: 1, ann: 3, after: 4 })
    expect(his.all).toEqual(hers.all)
    expect(phone.team.role).toBe('admin')
  })

  test('only admins manage members, and only the owner manages admins', async () => {
    const { ann, bob, cyd, dan } = await startTeam({ bob: 'admin', cyd: 'admin', dan: 'write' })
    const refused = [
      () => dan.team.invite(),
      () => dan.team.remove(bob.id),
      () => dan.team.setRole(dan.id, 'admin'),
      () => dan.team.rename('Mine'),
      () => bob.team.invite({ role: 'admin' }),
      () => bob.team.setRole(dan.id, 'admin'),
      () => bob.team.remove(cyd.id),
      () => bob.team.setRole(cyd.id, 'read'),
      () => bob.team.remove(ann.id),
      () => ann.team.remove(ann.id),
    ]
    for (const call of refused) expect((await failure(call())).code, String(call)).toBe('ACCESS_DENIED')
    expect((await failure(bob.team.remove(cyd.id, { phrase: bob.phrase }))).code).toBe('WRONG_PASSWORD')
    expect((await failure(ann.team.remove('0'.repeat(64)))).code).toBe('NOT_FOUND')
    expect(await namesOf(ann.team)).toEqual(['Ann owner', 'bob admin', 'cyd admin', 'dan write'])
  })

  test('admins go on inviting and removing when the founder is gone', async () => {
    const { ann, bob, cyd, peers } = await startTeam({ bob: 'admin', cyd: 'write' })
    await (await ann.team.store('notes', 'keyvalue')).put('ann', 1)
    await ann.team.synced()
    await ann.peer.stop()
    const dan = await addMember(bob, 'dan', 'write', { peers })
    await bob.team.remove(cyd.id)
    const notes = await dan.team.store('notes', 'keyvalue')
    await notes.put('dan', 2)
    await settle(dan, bob)
    expect(notes.all).toEqual({ ann: 1, dan: 2 })
    expect(await namesOf(dan.team)).toEqual(['Ann owner', 'bob admin', 'dan write'])
  })

  test("with a phrase of its own, a workspace's founder can be removed, and the phrase alone gets back in", async () => {
    const phrase = await Identity.createPhrase()
    const { ann, bob, peers } = await startTeam({ bob: 'write' }, { workspace: { phrase } })
    expect(await namesOf(bob.team)).toEqual(['Ann admin', 'bob write'])
    await (await ann.team.store('notes', 'keyvalue')).put('ann', 1)
    await ann.team.setRole(bob.id, 'admin', { phrase })
    await settle(ann, bob)
    await bob.team.remove(ann.id, { phrase })
    await Promise.all([ann.peer.stop(), bob.peer.stop()])

    const cyd = await startPerson('Cyd', { peers })
    expect((await failure(Workspace.create(cyd.account, 'Again', { phrase }))).code).toBe('ALREADY_EXISTS')
    expect((await failure(Workspace.recover(cyd.account, await Identity.createPhrase()))).code).toBe('NOT_FOUND')
    const team = await Workspace.recover(cyd.account, phrase)
    const notes = await team.store('notes', 'keyvalue')
    await notes.synced()
    expect(notes.all).toEqual({ ann: 1 })
    expect(await namesOf(team)).toEqual(['bob admin', 'Cyd admin'])
    expect(team.name).toBe('Acme')
  })

  test('new names reach the other members', async () => {
    const { ann, bob } = await startTeam({ bob: 'write' })
    const changes = record(ann.team.events, 'change')
    await bob.account.rename('Robert')
    await ann.team.rename('Acme Ltd')
    await settle(bob, ann)
    expect(await namesOf(ann.team)).toEqual(['Ann owner', 'Robert write'])
    expect(await bob.account.workspaces()).toEqual([{ address: ann.team.address, name: 'Acme Ltd' }])
    expect(changes.length).toBeGreaterThan(0)
  })
})

describe('relays', () => {
  test('those of a joined workspace are dialed after a restart, and carry no other store', async () => {
    const { ann, relay } = await startTeam()
    const path = directory()
    const bob = await addMember(ann, 'Bob', 'write', { directory: path })
    await bob.peer.stop()
    await (await ann.team.store('later', 'keyvalue')).put('a', 1)
    await ann.team.synced()

    const peer = await startPeer({ directory: path })
    const own = await peer.keyvalue('diary')
    await own.put('secret', 1)
    const team = await Workspace.open(await Account.open(peer), ann.team.address)
    const later = await team.store('later', 'keyvalue')
    await until(() => later.get('a') === 1)
    await later.put('b', 2)
    await team.synced()
    expect((await relay.status()).stores).toBe(4)
    expect(own.status).toBe('offline')
  })

  test("one that hosts only an account's stores takes those that its members make, and no stranger's", async () => {
    const ann = await startPerson('Ann')
    const relay = await startRelay({ owners: [ann.id] })
    await ann.peer.connect(relay.url)
    ann.team = await Workspace.create(ann.account, 'Acme')
    await ann.account.synced()
    const bob = await addMember(ann, 'Bob')
    await ann.peer.stop()
    const notes = await bob.team.store('notes', 'keyvalue')
    await notes.put('a', 1)
    await notes.synced()

    await bob.peer.connect(relay.url)
    const own = await Workspace.create(bob.account, 'Side project')
    expect((await failure(own.synced())).code).toBe('NOT_HOSTED')
  })

  test('two devices share a workspace with no relay at all', async () => {
    const ann = await startPerson('Ann')
    await ann.peer.listen()
    ann.team = await Workspace.create(ann.account, 'Acme')
    const hers = await ann.team.store('notes', 'keyvalue')
    await hers.put('a', 1)
    const bob = await addMember(ann, 'Bob')
    const his = await bob.team.store('notes', 'keyvalue')
    await his.put('b', 2)
    await settle(bob, ann)
    expect(hers.all).toEqual({ a: 1, b: 2 })
    expect(his.all).toEqual({ a: 1, b: 2 })
  })
})
