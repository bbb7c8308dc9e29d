// A worker on one device applies the feed to a map, and stops at random. Three devices write, meet, and are revoked meanwhile.
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { systemRuntime } from '../../../src/base/runtime.ts'
import '../../../src/database/index.ts'
import { pagedStorage, useLimits } from '../../support/page-stores.js'
import { randomForTest } from '../../support/seed.js'
import { collect, converged, directory, startPeer, times } from '../../support/world.js'

const ROUNDS = Number(process.env.FEED_ROUNDS ?? 120)
const KEYS = ['a', 'b', 'c', 'd', 'e', 'f']
const someKeys = (random) => random.shuffle(KEYS).slice(0, 2 + random.below(4))
const entriesOf = (store) => store.iterator({ limit: -1 }).collect()
const items = { stateOf: (store) => entriesOf(store).map(({ hash, payload }) => [hash, payload.value]) }

const TYPES = {
  keyvalue: {
    stateOf: (store) => Object.entries(store.all),
    write: (store, random) =>
      random.pick([
        () => store.put(random.pick(KEYS), random.pick([null, 0, 1, { n: random.below(99) }])),
        () => store.del(random.pick(KEYS)),
        () => store.putAll(Object.fromEntries(someKeys(random).map((key) => [key, random.below(3)]))),
      ])(),
  },
  docstore: {
    stateOf: (store) => store.get('').map((doc) => [doc._id, doc]),
    write(store, random) {
      const [doc] = store.get(random.pick(KEYS))
      if (doc && random.chance(0.4)) return store.del(doc._id)
      return store.putAll(someKeys(random).map((_id) => ({ _id, n: random.below(3) })))
    },
  },
  eventlog: { ...items, write: (store, random) => store.add(random.pick([null, 1, 'text'])) },
  feed: {
    ...items,
    write(store, random) {
      const entry = random.pick(entriesOf(store).slice(0, 3))
      return entry && random.chance(0.4) ? store.remove(entry.hash) : store.add(random.below(9))
    },
  },
  counter: {
    start: [[null, 0]],
    stateOf: (store) => [[null, store.value]],
    write: (store, random) => store[random.pick(['inc', 'dec'])](random.pick([0, 0.1, 1, 1e20])),
  },
  database: {
    async stateOf(db) {
      const docs = await (await db.initCollection('items')).find()
      return docs.map((doc) => [doc._id, doc])
    },
    async write(db, random) {
      const docs = await db.initCollection('items', { indexes: ['n'] })
      const [_id, some] = [random.pick(KEYS), { _id: { $in: someKeys(random) } }]
      const revertLatest = async () => {
        const [latest] = await docs.history(_id, { limit: 1 })
        if (latest) await db.revert(latest.hash)
      }
      const upsertSome = (tx) =>
        Promise.all(
          someKeys(random).map((key) =>
            tx.collection('items').updateOne({ _id: key }, { $inc: { n: 1 } }, { upsert: true }),
          ),
        )
      return random.pick([
        () => docs.replaceOne({ _id }, { n: random.below(3) }, { upsert: true }),
        () => docs.updateMany(some, { $inc: { n: 1 }, $push: { list: random.below(9) } }),
        () => docs.updateMany(some, { $set: { n: random.below(2) } }),
        () => docs.updateOne({ _id }, { $rename: { list: 'old' } }),
        () => docs.deleteMany({ _id: { $in: [_id, random.pick(KEYS)] } }),
        () => db.transaction(upsertSome, random.chance(0.3) ? { once: 'step' } : {}),
        revertLatest,
      ])()
    },
  },
}

test.each([...Object.keys(TYPES).map((type) => [type, 'a directory']), ['database', 'pages that answer late']])(
  'the feed of a %s in %s always adds up to its state',
  async (type, where) => {
    useLimits()
    const random = randomForTest()
    const { start = [], stateOf, write } = TYPES[type]
    let time = Date.now() - 60_000
    const runtime = { ...systemRuntime, now: () => ++time }
    const [path, storage] = [directory(), pagedStorage({ isSynchronous: false })]
    const { identity } = await startPeer()
    const own = { runtime, identity, ...(where === 'a directory' ? { directory: path } : { storage }) }
    let peer = await startPeer(own)
    const others = await Promise.all(times(2, async () => ({ peer: await startPeer({ runtime }) })))
    const writers = others.map((other) => other.peer.identity.id)
    let store = await peer.create('shared', type, {
      private: type === 'docstore' || where !== 'a directory',
      accessController: { write: [identity.id, ...writers] },
    })
    async function meet(other) {
      other.url ??= (await other.peer.listen()).url
      await peer.connect(other.url)
      other.store ??= await other.peer.open(store.address)
      await converged(store, other.store)
      await peer.hangUp(other.url)
    }
    for (const other of others) await meet(other)

    const [shown, seen] = [new Map(start), []]
    let cursor
    async function work(most) {
      let left = most
      for await (const change of store.changes({ since: cursor })) {
        const { id, type: kind, before, after } = change
        expect(before).toEqual(shown.get(id))
        expect(after).not.toEqual(before)
        expect(kind).toBe(before === undefined ? 'insert' : after === undefined ? 'delete' : 'update')
        if (kind === 'delete') shown.delete(id)
        else shown.set(id, after)
        seen.push(change)
        cursor = change.cursor
        if (--left === 0) return
      }
      expect(shown).toEqual(new Map(await stateOf(store)))
    }

    const heads = [await store.getHeadHash()]
    let revoked
    async function changeAccess() {
      if (revoked) await store.access.undo(revoked.hash)
      const other = revoked ? undefined : random.pick(others)
      if (other) await meet(other)
      if (other) await work(Infinity)
      const keep = random.pick(heads.slice(0, 1 + (heads.length >> 1)))
      revoked = other && { other, hash: await store.access.revoke('write', other.peer.identity.id, { keep }) }
    }
    async function restart() {
      await peer.stop()
      if (random.chance(0.5))
        for (const folder of ['pages', 'snapshots']) rmSync(join(path, folder), { recursive: true, force: true })
      peer = await startPeer(own)
      store = await peer.open(store.address)
    }
    for (let round = 1; round <= ROUNDS; round++) {
      const members = others.filter((other) => other !== revoked?.other)
      await write(random.pick([store, ...members.map((other) => other.store)]), random)
      if (random.chance(0.15)) await meet(random.pick(members))
      if (round % 15 === 0) await changeAccess()
      if (round % 25 === 0) await restart()
      if (random.chance(0.5)) await work(random.pick([1, 1, 2, 3, Infinity]))
      heads.push(await store.getHeadHash())
    }
    await work(Infinity)
    expect(await collect(store.changes({ since: cursor }))).toEqual([])
    expect(seen.filter(({ voided }) => voided).length).toBeGreaterThan(0)
    expect(new Set(seen.map(({ by }) => by.device))).toEqual(new Set([identity.id, ...writers]))

    // A new worker, and one that has kept an old cursor, come to the same state.
    for (const count of [0, random.below(seen.length)]) {
      shown.clear()
      for (const [id, value] of start) shown.set(id, value)
      for (const { id, after } of seen.slice(0, count)) after === undefined ? shown.delete(id) : shown.set(id, after)
      cursor = seen[count - 1]?.cursor
      await work(Infinity)
    }
  },
)
