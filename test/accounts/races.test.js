// Orders of events that the simulator has found.

import { expect, test } from 'vitest'
import { rosterOf } from '../../src/access/roster/roster.ts'
import { isRemoval } from '../../src/access/roster/tree.ts'
import { Account, Workspace } from '../../src/accounts/index.ts'
import { chainOf, copy } from '../../src/accounts/roster/copying.ts'
import { signed, writeCutoff } from '../../src/accounts/roster/issuing.ts'
import { SYNC } from '../../src/base/sync-limits.ts'
import { ingest } from '../../src/log/ingest.ts'
import { addMember, namesOf, settle, startPerson, startTeam } from '../support/accounts.js'
import { packBy } from '../support/forge.js'
import { connectDirectly, failure, startRelay, until } from '../support/world.js'

const notesOf = ({ team }) => team.store('notes', 'keyvalue')

test('a closed store that comes due for upload during a visit does not freeze the process', async () => {
  const { ann, bob, offline, online } = await startTeam({ bob: 'write' })
  const notes = await notesOf(ann)
  await settle(ann, bob)
  const his = await notesOf(bob)
  await notes.close()
  const { visits, stores, runtime } = Account.localOf(ann.account).device
  const [listing] = Account.localOf(ann.account).current[0].storeManifests
  await offline(ann)
  const again = await notesOf(ann)
  await again.put('unsent', 1)
  await again.close()
  await online(ann)
  const isDelivered = await visits.visit(listing, async (log) => {
    await stores.background.closed(log)
    // Timers fire in order, so the upload is due before this resolves.
    await new Promise((resolve) => runtime.setTimer(SYNC.closedUploadDelayMs, resolve))
  })
  expect(isDelivered).toBe(true)
  await until(() => his.get('unsent'))
})

test('all members read what a cutoff keeps, although the wrap of its key is void', async () => {
  const { ann, bob, cyd, offline, online } = await startTeam({ bob: 'write', cyd: 'read' })
  // A limited store has a key of its own, which its first write makes.
  const open = ({ team }) => team.store('pay', 'keyvalue', { members: [ann.id, bob.id, cyd.id] })
  const his = await open(bob)
  await settle(bob, ann)
  await offline(ann)
  await ann.team.remove(bob.id)
  await his.put('kept', 1)
  await settle(bob, cyd)
  await offline(bob)
  await online(ann)
  await settle(ann, cyd)
  for (const store of [await open(cyd), await open(ann)]) {
    await store.synced()
    expect(store.all).toEqual({ kept: 1 })
  }
})

test("a device builds on a key's wrap before it writes, although a copy of it has written beside that wrap", async () => {
  const { ann, bob } = await startTeam({ bob: 'write' })
  const open = ({ team }) => team.store('pay', 'keyvalue', { members: [ann.id, bob.id] })
  const [hers, his] = [await open(ann), await open(bob)]
  await settle(ann, bob)
  const { log } = Account.localOf(bob.account).current[0]
  const before = Array.from(log.state.heads, ([hash, { time, depth }]) => ({ hash, time, depth }))
  await hers.put('ann', 1)
  await settle(ann, bob)
  const { pack } = await packBy(bob.peer.identity, log.manifest.id, before, new Uint8Array())
  await ingest(log, pack, { source: {}, isNeeded: () => false })
  expect(log.state.heads.size).toBe(2)
  await his.put('bob', 2)
  expect(log.state.heads.size).toBe(1)
})

test('two admins that have closed one invite apart keep the same user', async () => {
  const { ann, bob, relay } = await startTeam({ bob: 'admin' })
  const other = await startRelay()
  const link = await ann.team.invite({ peers: [] })
  await settle(ann, bob)
  await bob.peer.hangUp(relay.url)
  await bob.peer.connect(other.url)
  await bob.team.synced()
  for (const [name, admin, { url }] of [
    ['cyd', ann, relay],
    ['dan', bob, other],
  ]) {
    await Workspace.join((await startPerson(name, { peers: [url] })).account, link)
    await admin.team.synced()
  }
  // Each gets the other's removal of the invite before either can hear of a removal of a user.
  const logs = [ann, bob].map(({ account }) => Account.localOf(account).current[0].log)
  const chains = logs.map((log) => rosterOf(log).standing.map(chainOf))
  await Promise.all([copy(logs[0], chains[1]), copy(logs[1], chains[0])])
  for (const { team } of [ann, bob]) await team.synced()
  await bob.peer.connect(relay.url)
  await settle(ann, bob)
  expect(await namesOf(ann.team)).toHaveLength(3)
  expect(await namesOf(bob.team)).toHaveLength(3)
})

test('an admin that is demoted before it writes a cutoff is denied, and reports no invalid entry', async () => {
  const { ann, bob, cyd } = await startTeam({ bob: 'admin', cyd: 'write' })
  await bob.team.remove(cyd.id)
  await ann.team.setRole(bob.id, 'write')
  await settle(ann, bob)
  const { log, device } = Account.localOf(bob.account).current[0]
  const { statement } = rosterOf(log).standing.findLast(isRemoval)
  expect((await failure(writeCutoff(log, statement.id, device.signer))).code).toBe('ACCESS_DENIED')
})

test.each([
  ['remove', ({ team }, { id }) => team.remove(id)],
  ['setRole', ({ team }, { id }) => team.setRole(id, 'read')],
  ['invite', ({ team }) => team.invite()],
])('%s rejects if the admin is demoted between signing its statement and storing it', async (_, change) => {
  const { ann, bob, cyd, offline } = await startTeam({ bob: 'admin', cyd: 'write' })
  await offline(bob)
  await ann.team.setRole(bob.id, 'write')
  const [hers, his] = [ann, bob].map(({ account }) => Account.localOf(account).current[0].log)
  const { signer } = bob.peer.identity
  const { sign } = signer
  signer.sign = async (message) => {
    signer.sign = sign
    await copy(his, rosterOf(hers).standing.map(chainOf))
    return sign(message)
  }
  expect((await failure(change(bob, cyd))).message).toMatch(/lost its right during the change/)
})

test("a leaver's cutoff reaches a peer if one removal of the leaver lists it and is open, and another is closed", async () => {
  const { ann, bob, cyd, offline } = await startTeam({ bob: 'admin', cyd: 'write' })
  await Promise.all([ann, bob, cyd].map(offline))
  const [hers, his] = [ann, bob].map(({ account }) => Account.localOf(account).current[0])
  await bob.team.remove(cyd.id)
  await ann.team.remove(bob.id)
  const { statement } = rosterOf(his.log).standing.findLast(isRemoval)
  const { targets } = rosterOf(hers.log).standing.findLast(isRemoval).statement
  // Stopped, so that she writes no cutoff for her second removal.
  hers.stop()
  const claim = { kind: 'member removal', targets, listed: new Set([statement.id]) }
  await copy(hers.log, [await signed(hers.device.runtime, hers.issuer, claim)])
  await copy(hers.log, rosterOf(his.log).standing.map(chainOf))
  await connectDirectly(ann.peer, bob.peer)
  await until(() => rosterOf(hers.log).now.cutoffsOf(statement.id).length > 0, { timeout: 20_000 })
  expect(rosterOf(hers.log).now.cutoffsOf(statement.id)).toMatchObject([{ writer: his.device.signer.publicKey }])
})

test('a join that fails leaves the workspace which another join has entered meanwhile', async () => {
  const { ann, peers, offline } = await startTeam()
  const sound = await ann.team.invite()
  await offline(ann)
  const unsent = await ann.team.invite({ peers })
  const bob = await startPerson('Bob', { peers })
  const controller = new AbortController()
  const failing = failure(Workspace.join(bob.account, unsent, { signal: controller.signal }))
  const team = await Workspace.join(bob.account, sound)
  controller.abort()
  await failing
  expect(await namesOf(team)).toEqual(['Ann owner', 'Bob write'])
})

test.each(['itself', 'a device with an empty copy'])(
  'a removal keeps history while its device reaches only %s',
  async (whom) => {
    const { ann, bob, cyd, relay, offline, online } = await startTeam({ bob: 'write', cyd: 'write' })
    await (await bob.team.store('notes', 'keyvalue')).put('bob', 1)
    await settle(bob, ann, cyd)
    await Promise.all([ann, bob, cyd].map(offline))
    const reached = whom === 'itself' ? ann : cyd
    if (reached === cyd) await cyd.team.store('notes', 'keyvalue')
    await ann.peer.connect((await reached.peer.listen()).url)
    if (reached === cyd) {
      const down = await startRelay()
      await down.close()
      ann.peer.connect(down.url).catch(() => {})
    }
    await ann.team.remove(bob.id)
    await online(ann)
    await ann.team.synced()
    const reader = await addMember(ann, 'Dee', 'read', { peers: [relay.url] })
    const notes = await reader.team.store('notes', 'keyvalue')
    await notes.synced()
    expect(notes.all).toEqual({ bob: 1 })
  },
)

test('a workspace opens although its upkeep loses the right to close a used invite', async () => {
  const { ann, bob, peers, offline } = await startTeam({ bob: 'admin' })
  const link = await bob.team.invite()
  await settle(bob, ann)
  await offline(bob)
  await Workspace.join((await startPerson('Cyd', { peers })).account, link)
  await until(async () => (await ann.team.members()).length === 3)
  const [hers, his] = [ann, bob].map(({ account }) => Account.localOf(account).current[0])
  const chainsOfHers = () => rosterOf(hers.log).standing.map(chainOf)
  const { signer } = bob.peer.identity
  const { sign } = signer
  // The upkeep that the use sets off is made to fail, so that the open has the invite to close.
  signer.sign = () => Promise.reject(new Error('Not yet'))
  await copy(his.log, chainsOfHers())
  await his.upkeep.idle()
  await ann.team.setRole(bob.id, 'write')
  signer.sign = async (message) => {
    signer.sign = sign
    await copy(his.log, chainsOfHers())
    return sign(message)
  }
  const team = await Workspace.open(bob.account, bob.team.address)
  expect(signer.sign).toBe(sign)
  expect((await team.members()).find(({ id }) => id === bob.id).role).toBe('write')
})
