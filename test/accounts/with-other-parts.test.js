// Workspaces beside the rest of the project: files, backups, damage, relays' limits, clusters and the release.
import { describe, expect, onTestFinished, test } from 'vitest'
import { Account, Workspace } from '../../src/accounts/index.ts'
import { backup, restore, verify } from '../../src/backup/index.ts'
import { filesOf } from '../../src/files/index.ts'
import '../../src/yjs/index.ts'
import { addDevice, addMember, settle, startPerson, startTeam } from '../support/accounts.js'
import { loadRelease, withRelease } from '../support/release.js'
import { withPostgres } from '../support/storage/postgres.js'
import { directory, failure, record, startPeer, startRelay, until } from '../support/world.js'

test('a file goes to the members of its store, and stays when its author is removed', async () => {
  const { ann, bob } = await startTeam({ bob: 'write' })
  const his = await bob.team.store('photos', 'keyvalue')
  await his.put('photo', await filesOf(his).put(Uint8Array.of(1, 2, 3), { name: 'a.jpg' }))
  await filesOf(his).uploaded()
  await bob.team.synced()
  await ann.team.remove(bob.id)
  await until(() => bob.team.role === null)
  await bob.team.synced()
  expect((await failure(filesOf(his).put(Uint8Array.of(4)))).code).toBe('ACCESS_DENIED')
  const cyd = await addMember(ann, 'Cyd', 'read')
  const hers = await cyd.team.store('photos', 'keyvalue')
  await hers.synced()
  expect([...new Uint8Array(await (await filesOf(hers).get(hers.get('photo'))).arrayBuffer())]).toEqual([1, 2, 3])
})

test('members of a Yjs store see who is present', async () => {
  const { ann, bob } = await startTeam({ bob: 'write' })
  const [hers, his] = [await ann.team.store('text', 'yjs'), await bob.team.store('text', 'yjs')]
  await settle(ann, bob)
  hers.awareness.setLocalState({ name: 'Ann' })
  await until(() => his.awareness.getStates().get(hers.doc.clientID)?.name)
  expect(his.awareness.getStates().get(hers.doc.clientID)).toEqual({ name: 'Ann' })
})

describe('backups', () => {
  async function withHistory() {
    const path = directory()
    const { ann, bob, peers } = await startTeam({ bob: 'write' })
    const cyd = await addMember(ann, 'Cyd', 'write', { directory: path, peers })
    await (await bob.team.store('notes', 'keyvalue')).put('bob', 1)
    await bob.team.synced()
    await ann.team.remove(bob.id)
    const notes = await cyd.team.store('notes', 'keyvalue')
    await notes.put('cyd', 2)
    await settle(ann, cyd)
    await notes.saveSnapshot()
    return { cyd, notes, path }
  }

  test.each(['all', 'one store'])('of %s bring the account and its workspace back with no relay', async (what) => {
    const { cyd, notes } = await withHistory()
    const chunks = []
    const saved = await backup(cyd.peer, (bytes) => chunks.push(bytes), what === 'all' ? {} : { stores: [notes.id] })
    expect(saved.map(({ address }) => address.split('/')[3]).sort()).toEqual(['account', 'notes', 'workspace'])
    const peer = await startPeer({ identity: cyd.peer.identity, offline: true })
    await restore(peer, Buffer.concat(chunks))
    const team = await Workspace.open(await Account.open(peer), cyd.team.address)
    expect((await team.store('notes', 'keyvalue')).all).toEqual({ bob: 1, cyd: 2 })
  })

  test('verify finds nothing wrong, whether or not the account is open', async () => {
    const { cyd, path } = await withHistory()
    const outcomes = async (peer) =>
      (await verify(peer)).map(({ address, problems, snapshot }) => [address.split('/')[3], problems, snapshot]).sort()
    const sound = (snapshot) => [
      ['account', [], 'none'],
      ['notes', [], snapshot],
      ['workspace', [], 'none'],
    ]
    expect(await outcomes(cyd.peer)).toEqual(sound('matches'))
    await cyd.peer.stop()
    expect(await outcomes(await startPeer({ directory: path }))).toEqual(sound('unchecked'))
  })
})

test("a removal gets through a store's full quota", async () => {
  const relay = await startRelay({ limits: { storeBytes: 20_000 } })
  const { ann, bob } = await startTeam({ bob: 'write' }, { relay })
  const his = await bob.team.store('notes', 'keyvalue')
  const isTaken = () =>
    his.synced().then(
      () => true,
      (error) => void expect(error.code).toBe('LIMIT_EXCEEDED'),
    )
  do await his.put('filler', new Uint8Array(300))
  while (await isTaken())
  await ann.team.remove(bob.id)
  await ann.team.synced()
  expect(await ann.team.members()).toHaveLength(1)
})

withPostgres('a cluster', (postgres) => {
  test('carries invites, devices and removals between its relays', async () => {
    const url = await postgres.newDatabase()
    const relays = [await startRelay({ postgres: url }), await startRelay({ postgres: url })]
    const { ann } = await startTeam({}, { relay: relays[0] })
    const link = await ann.team.invite({ peers: [relays[1].url] })
    const bob = await startPerson('Bob')
    bob.team = await Workspace.join(bob.account, link)
    const phone = await addDevice(bob)
    const his = await phone.team.store('notes', 'keyvalue')
    await his.put('seen', 1)
    await phone.team.synced()
    await phone.peer.hangUp(relays[1].url)
    await his.put('unseen', 2)
    await ann.team.remove(bob.id)
    await phone.peer.connect(relays[1].url)
    await until(() => his.get('unseen') === undefined)
    const hers = await ann.team.store('notes', 'keyvalue')
    await hers.synced()
    expect(hers.all).toEqual({ seen: 1 })
  })
})

withRelease('beside the release', () => {
  async function startOld(peers) {
    const peer = await (await loadRelease()).PlaitDB.createInstance({ storage: 'memory', peers })
    onTestFinished(() => peer.stop())
    return peer
  }

  test("an old device gets UNSUPPORTED for a workspace's store", async () => {
    const { ann, peers } = await startTeam()
    const notes = await ann.team.store('notes', 'keyvalue')
    await notes.synced()
    expect((await failure((await startOld(peers)).open(notes.id))).code).toBe('UNSUPPORTED')
  })

  test('an old relay is named as the one to upgrade, and goes on syncing plain stores', async () => {
    const relay = await (await loadRelease()).createRelay({ storage: 'memory', port: 0 })
    onTestFinished(() => relay.close())
    const ann = await startPerson('Ann', { peers: [relay.url] })
    const disconnects = record(ann.peer.events, 'disconnect')
    const team = await Workspace.create(ann.account, 'Acme')
    expect(await failure(team.synced())).toMatchObject({
      code: 'UNSUPPORTED',
      message: expect.stringMatching(/^Peer "relay-/),
    })
    const plain = await ann.peer.keyvalue('plain')
    await plain.put('a', 1)
    await plain.synced()
    expect(disconnects).toEqual([])
  })

  test.each(['through a relay', 'as the listener'])(
    'an old member of an adopted store is turned away, %s',
    async (route) => {
      const relay = await startRelay()
      const old = await startOld(route === 'through a relay' ? [relay.url] : [])
      const ann = await startPerson('Ann', {
        peers: [route === 'through a relay' ? relay.url : (await old.listen()).url],
      })
      const options = { write: [ann.peer.identity.id, old.identity.id] }
      const [ours, theirs] = [await ann.peer.keyvalue('notes', options), await old.keyvalue('notes', options)]
      const [otherOurs, otherTheirs] = [await ann.peer.keyvalue('other', options), await old.keyvalue('other', options)]
      await ours.put('before', 1)
      await until(() => theirs.get('before'))
      const errors = record(theirs.events, 'error')
      await ann.account.adopt(ours)
      await ours.put('after', 2)
      await otherOurs.put('still', 1)
      await until(() => otherTheirs.get('still'))
      await theirs.put('unsent', 3)
      await until(() => errors.length > 0)
      expect(errors[0][0].message).toMatch(/\(UNSUPPORTED\): the store uses accounts/)
      expect(theirs.all).toEqual({ before: 1, unsent: 3 })
      expect(ours.all).toEqual({ before: 1, after: 2 })
    },
  )
})
