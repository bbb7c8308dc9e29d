import { expect, test } from 'vitest'
import { verify } from '../../src/backup/index.ts'
import { Identity } from '../../src/index.ts'
import { randomForTest } from '../support/seed.js'
import { editRows } from '../support/storage/damage.js'
import { FaultyStorage } from '../support/storage/faulty-storage.js'
import {
  ANYONE,
  connectDirectly,
  directory,
  failure,
  startPeer,
  startRelay,
  until,
  valuesOf,
} from '../support/world.js'

/**
 * Two tabs on one storage, as the release had them in Firefox: a write that loses a race is said to be stored.
 * `race(winner, loser)` has each tab make one write, of which the second is lost. Its tab then builds on it.
 */
async function twoTabs(type, options = {}, traits = {}) {
  const [shared, identity] = [new FaultyStorage(), await Identity.create()]
  const methods = ['create', 'manifest', 'list', 'summary', 'read', 'find', 'drop', 'close']
  let isRacing = false
  const storage = {
    ...traits,
    ...Object.fromEntries(methods.map((name) => [name, shared[name].bind(shared)])),
    append: async (log, commit) => {
      if (isRacing) return true
      // The tab that believes in its lost commit goes on after it, where no row stands in its way.
      const { end } = await shared.summary(log)
      return shared.append(log, commit.after > end ? { ...commit, after: end } : commit)
    },
  }
  const start = async (more) => {
    const peer = await startPeer({ storage, identity, ...more })
    return { peer, store: await peer.open('tabs', { create: true, type, ...options }) }
  }
  const tabs = [await start(), await start()]
  const race = async (winner, loser) => {
    for (const { peer, store } of tabs) await peer.openStores.replicaOf(store.address.root).log.catchUp()
    await winner()
    isRacing = true
    await loser()
    isRacing = false
  }
  const reload = async (more) => {
    for (const { peer } of tabs) await peer.stop()
    return start(more)
  }
  return { one: tabs[0].store, two: tabs[1].store, peers: tabs.map(({ peer }) => peer), race, reload, shared }
}

const AT_ONCE = { timeout: 0 }

/** A counter at 101, of which 100 is stranded. */
async function strandedCounter() {
  const tabs = await twoTabs('counter')
  await tabs.race(
    () => tabs.one.inc(1),
    () => tabs.two.inc(10),
  )
  await tabs.two.inc(100)
  return tabs
}

/** Sets the stranded entries aside, hears what the relay has, and repairs. */
async function repair({ peer, store }, options) {
  await verify(peer, { repair: true, rewrite: false, timeout: 0 })
  expect((await failure(store.synced())).code).toBe('DAMAGED')
  return (await verify(peer, { repair: true, ...options }))[0]
}

async function copyOf({ peer, store }, relay) {
  await store.synced()
  const copy = await (await startPeer({ identity: peer.identity, peers: [relay.url] })).open(store.address)
  await copy.synced()
  return copy
}

const timedValuesOf = (store) =>
  store
    .iterator({ limit: -1 })
    .collect()
    .map(({ time, payload }) => [time, payload.value])

test.each([false, true])(
  'writes that racing tabs have stranded show the same, and sync (private: %s)',
  async (secret) => {
    const large = Buffer.from(randomForTest().bytes(300_000)).toString('hex')
    const { one, two, race, reload } = await twoTabs('eventlog', { private: secret })
    await one.add('sound')
    for (const value of ['small', large, 'last']) {
      await race(
        () => one.add('wins'),
        () => two.add('lost'),
      )
      await two.add(value)
    }
    const relay = await startRelay()
    const tab = await reload({ peers: [relay.url] })
    const before = timedValuesOf(tab.store)
    expect(await repair(tab)).toMatchObject({ problems: [], rewritten: 5 })
    expect(before).toHaveLength(7)
    expect(timedValuesOf(tab.store)).toEqual(before)
    const copy = await copyOf(tab, relay)
    expect(timedValuesOf(copy)).toEqual(before)
    expect(copy.complete).toBe(true)
    expect(await verify(tab.peer, { repair: true })).toMatchObject([{ problems: [], repaired: [] }])
  },
)

test.each([
  ['IndexedDB', { neverLosesRecords: true }, 1],
  ['a storage that may lose rows', {}, undefined],
])('a lost commit that leaves a gap is taken for a race in IndexedDB alone: %s', async (_, traits, rewritten) => {
  const { one, two, race, reload } = await twoTabs('counter', {}, traits)
  await race(
    () => one.inc(1),
    () => Promise.all([two.inc(10), two.inc(10)]),
  )
  await two.inc(100)
  const tab = await reload({ peers: [(await startRelay()).url] })
  expect((await repair(tab, rewritten ? {} : AT_ONCE)).rewritten).toBe(rewritten)
  expect(tab.store.value).toBe(101)
})

test('the error of the relay says what to do, and the store is not synced until it is done', async () => {
  const relay = await startRelay()
  const tab = await (await strandedCounter()).reload()
  const refused = new Promise((resolve) => tab.store.events.once('error', resolve))
  await tab.peer.connect(relay.url)
  expect((await refused).message).toMatch(/MISSING_PARENT.*repair it with verify/)
  await repair(tab, { ...AT_ONCE, rewrite: false })
  expect(tab.store.status).toBe('syncing')
  expect(tab.store.value).toBe(101)
  await repair(tab)
  expect((await copyOf(tab, relay)).value).toBe(101)
})

test('a copy loses to an edit that its original lost to', async () => {
  const relay = await startRelay()
  const { one, two, race, reload } = await twoTabs('keyvalue', ANYONE)
  await race(
    () => one.put('other', 1),
    () => two.put('lost', 1),
  )
  await two.put('title', 'stranded')
  const strandedAt = Date.now()
  await until(() => Date.now() > strandedAt)
  const elsewhere = await (await startPeer({ peers: [relay.url] })).keyvalue('tabs', ANYONE)
  await elsewhere.put('title', 'later')
  await elsewhere.synced()
  const tab = await reload({ peers: [relay.url] })
  expect((await repair(tab)).rewritten).toBe(1)
  expect((await copyOf(tab, relay)).all).toEqual({ other: 1, title: 'later' })
})

test("a feed's removed items stay removed", async () => {
  const relay = await startRelay()
  const { one, two, race, reload } = await twoTabs('feed')
  await race(
    () => one.add('sound'),
    () => two.add('lost'),
  )
  const hashes = [await two.add('removed before'), await two.add('removed after'), await two.add('kept')]
  await two.remove(hashes[0])
  const tab = await reload({ peers: [relay.url] })
  await repair(tab, { ...AT_ONCE, rewrite: false })
  await tab.store.remove(hashes[1])
  await repair(tab)
  expect(valuesOf(await copyOf(tab, relay))).toEqual(['sound', 'kept'])
})

const lastChange = ({ access }) => access.history().at(-1).hash

test.each([
  ['a grant', () => {}, (store, id) => store.access.grant('read', id), true],
  [
    'a revocation',
    (store, id) => store.access.grant('read', id),
    (store, id) => store.access.revoke('read', id),
    false,
  ],
  [
    'a grant and its revocation',
    () => {},
    ({ access }, id) => access.grant('read', id).then(() => access.revoke('read', id)),
    false,
  ],
  [
    'a grant and its undo',
    () => {},
    ({ access }, id) => access.grant('admin', id).then((hash) => access.undo(hash)),
    false,
  ],
  [
    'the undo of a revocation',
    ({ access }, id) => access.grant('read', id).then(() => access.revoke('read', id)),
    (store) => store.access.undo(lastChange(store)),
    true,
  ],
])('after a repair, %s that was stranded is in force', async (_, sound, stranded, isMember) => {
  const relay = await startRelay()
  const { one, two, race, reload } = await twoTabs('keyvalue', { private: true })
  const bob = await startPeer({ peers: [relay.url] })
  await one.put('sound', 1)
  await sound(one, bob.identity.id)
  await race(
    () => one.put('wins', 1),
    () => two.put('lost', 1),
  )
  await stranded(two, bob.identity.id)
  await two.put('secret', 1)
  const tab = await reload({ peers: [relay.url] })
  expect((await repair(tab)).problems).toEqual([])
  await tab.store.synced()
  const copy = await bob.open(tab.store.address)
  await copy.synced()
  expect(copy.access.get('read').has(bob.identity.id)).toBe(isMember)
  expect('secret' in copy.all).toBe(isMember)
})

test("a stranded revocation of '*' keeps what it had seen, and no more than its `keep`", async () => {
  const relay = await startRelay()
  const { one, two, peers, race, reload } = await twoTabs('keyvalue')
  await one.access.grant('write', '*')
  const stranger = await startPeer()
  await connectDirectly(peers[0], stranger)
  const theirs = await stranger.open(one.address)
  await theirs.synced()
  const keep = await theirs.put('good', 1)
  await theirs.put('bad', 1)
  await theirs.synced()
  await stranger.stop()
  await race(
    () => one.put('wins', 1),
    () => two.put('lost', 1),
  )
  await two.access.revoke('write', '*', { keep })
  const tab = await reload({ peers: [relay.url] })
  expect((await repair(tab)).problems).toEqual([])
  const copy = await copyOf(tab, relay)
  expect(copy.access.write).not.toContain('*')
  expect(copy.all).toEqual({ good: 1, wins: 1 })
})

test('a revocation that was lost must first be made again', async () => {
  const relay = await startRelay()
  const { one, two, race, reload } = await twoTabs('keyvalue')
  const { id } = await Identity.create()
  await one.access.grant('write', id)
  await race(
    () => one.put('wins', 1),
    () => two.access.revoke('write', id),
  )
  await two.put('stranded', 1)
  const tab = await reload({ peers: [relay.url] })
  expect((await repair(tab)).problems.at(-1).message).toContain(`revocation of ${id} is among what is lost`)
  await tab.store.access.revoke('write', id)
  expect((await repair(tab)).problems).toEqual([])
  expect((await copyOf(tab, relay)).all).toEqual({ wins: 1, stranded: 1 })
})

test('nothing is written anew if a peer has the lost entry', async () => {
  const relay = await startRelay()
  const { one, two, peers, race, reload } = await twoTabs('counter')
  await race(
    () => one.inc(1),
    () => two.inc(10),
  )
  await peers[1].connect(relay.url)
  await two.synced()
  await peers[1].hangUp(relay.url)
  await two.inc(100)
  const tab = await reload({ peers: [relay.url] })
  const [result] = await verify(tab.peer, { repair: true })
  expect(result.problems).toEqual([])
  expect(result.rewritten).toBeUndefined()
  expect((await copyOf(tab, relay)).value).toBe(111)
})

test('with no peer in reach, or one out of reach, it takes `rewrite`', async () => {
  const [relay, gone] = [await startRelay(), await startRelay()]
  await gone.close()
  const tab = await (await strandedCounter()).reload({ peers: [relay.url, gone.url] })
  expect((await repair(tab, AT_ONCE)).problems.at(-1).message).toMatch(/A peer or a backup may have what is missing/)
  expect(await repair(tab, { ...AT_ONCE, rewrite: true })).toMatchObject({ problems: [], rewritten: 1 })
  expect((await failure(verify(tab.peer, { rewrite: true }))).code).toBe('INVALID_ARGUMENT')
})

test('a repair that cannot be stored changes nothing, and the next counts each write once', async () => {
  const relay = await startRelay()
  const { reload, shared } = await strandedCounter()
  const tab = await reload({ peers: [relay.url] })
  await repair(tab, { ...AT_ONCE, rewrite: false })
  const append = shared.append.bind(shared)
  shared.append = (log, commit) =>
    commit.records.length > 1 ? Promise.reject(new Error('ENOSPC')) : append(log, commit)
  expect((await failure(repair(tab))).code).toBe('STORAGE_FAILED')
  expect(tab.store.value).toBe(101)
  shared.append = append
  await repair(tab)
  await tab.peer.stop()
  expect((await reload()).store.value).toBe(101)
})

/** A store on disk whose second write is gone. */
async function damagedOnDisk(afterwards) {
  const place = directory()
  const peer = await startPeer({ directory: place })
  const store = await peer.eventlog('log', ANYONE)
  for (const value of ['sound', 'lost', 'stranded']) await store.add(value)
  await afterwards?.(peer, store)
  await peer.stop()
  await editRows(place, 'record', ({ rows, flip }) => flip(rows[1]))
  const relay = await startRelay()
  const again = await startPeer({ directory: place, peers: [relay.url] })
  return { relay, tab: { peer: again, store: await again.open(store.address) } }
}

test('after damage to the disk it takes `rewrite`, since a backup may have the entry', async () => {
  const { relay, tab } = await damagedOnDisk()
  expect((await repair(tab, AT_ONCE)).problems.at(-1).message).toMatch(/A peer or a backup may have/)
  expect(await repair(tab, { ...AT_ONCE, rewrite: true })).toMatchObject({ problems: [], rewritten: 1 })
  expect(valuesOf(await copyOf(tab, relay))).toEqual(['sound', 'stranded'])
})

test("another device's stranded write is never given up", async () => {
  const other = await startPeer()
  const { tab } = await damagedOnDisk(async (peer, { address }) => {
    await connectDirectly(peer, other)
    const theirs = await other.open(address)
    await theirs.synced()
    await theirs.add('theirs')
    await theirs.synced()
  })
  expect((await repair(tab, { ...AT_ONCE, rewrite: true })).problems.at(-1).message).toContain(
    `Some are by ${other.identity.id}`,
  )
  expect(valuesOf(tab.store)).toEqual(['sound', 'stranded', 'theirs'])
})
