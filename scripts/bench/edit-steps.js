// The steps of a worker that change single documents. Each checks its answers after the clock has stopped.
import { deepStrictEqual, ok } from 'node:assert'
import { join } from 'node:path'
import { typical } from './document-steps.js'
import { batchesOf, docBatchesOf, docOf, keyOf, spread } from './workload.js'

const LIVE = {
  equality: (index) => ({ name: `user ${index}` }),
  range: (index) => ({ name: { $gte: `user ${index}`, $lt: `user ${index} ` } }),
}

const itemsOf = (count) => Array.from({ length: count }, (_, at) => `item ${at}`)

/** For each operator: a field with that many items, and the update that adds the next. */
const GROWTH = {
  $set: [(count) => Object.fromEntries(itemsOf(count).map((item) => [item, 1])), (item) => ({ [`items.${item}`]: 1 })],
  $push: [itemsOf, (item) => ({ items: item })],
  $addToSet: [itemsOf, (item) => ({ items: item })],
}

export function editSteps(documents) {
  const users = () => documents.store.collection
  const visit = (round, count) => users().updateOne({ _id: keyOf(spread(round, count)) }, { $inc: { visits: 1 } })
  const updates = (count) =>
    typical(
      2001,
      (round) => visit(round, count),
      ({ visits }) => ok(visits > 0),
    )
  return {
    updates,
    /** The time of all of them, since a median would hide those that flush. Each is of another document. */
    async allUpdates(rounds, count) {
      const ms = await documents.timed(async () => {
        for (let round = 0; round < rounds; round++) await visit(round, count)
      })
      deepStrictEqual(await users().count({ visits: 1 }), rounds)
      return ms
    },
    /** Each write changes the result of one of the queries. */
    async updatesBeside(kind, queries) {
      let calls = 0
      const stops = Array.from({ length: queries }, (_, index) => users().subscribe(LIVE[kind](index), () => calls++))
      const ms = await updates(1000)
      for (const stop of stops) stop()
      deepStrictEqual(calls, queries && queries + 2001)
      return ms
    },
    /** Adds one item at a time to a document that has `width` of them. */
    async grow(operator, width) {
      const [[fieldOf, updateOf], rounds, _id] = [GROWTH[operator], 101, `wide ${operator}`]
      const added = itemsOf(width + rounds).slice(width)
      await users().insertOne({ _id, n: width, items: fieldOf(width) })
      const ms = await typical(
        rounds,
        (round) => users().updateOne({ _id }, { [operator]: updateOf(added[round]) }, { pick: ['n'] }),
        ({ n, items }) => deepStrictEqual([n, items], [width, undefined]),
      )
      deepStrictEqual((await users().findById(_id)).items, fieldOf(width + rounds))
      return ms
    },
    async deleteDocuments(count) {
      for (const docs of docBatchesOf(count)) await users().deleteByIds(docs.map(({ _id }) => _id))
    },
    identify: () => documents.store.peer.identity.id,
    grant: (id) => documents.store.db.access.grant('write', id),
    revoke: (id) => documents.store.db.access.revoke('write', id),
    rename: (index) => users().updateOne({ _id: keyOf(index) }, { $set: { name: 'renamed' } }),
    /** The peer at `url` has a revocation that voids a `rename`. The time includes connecting to it. */
    async voidRename(url, index) {
      const { peer, db } = documents.store
      const doc = docOf(index)
      deepStrictEqual(await users().find({ name: 'renamed' }), [{ ...doc, name: 'renamed' }])
      const start = performance.now()
      await Promise.all([new Promise((resolve) => db.events.once('replicated', resolve)), peer.connect(url)])
      const found = await users().find({ name: doc.name })
      const ms = performance.now() - start
      deepStrictEqual([found, await users().find({ name: 'renamed' })], [[doc], []])
      await db.synced({ timeout: Infinity })
      await peer.hangUp(url)
      return ms
    },
    lateEdit: (count) => lateEdit(documents.directory, count),
  }
}

/** The edit belongs before all of the increments, which is the furthest back that one can go. */
async function lateEdit(directory, count) {
  const [{ PlaitDB }, { Database }] = [
    await import('../../dist/node/index.js'),
    await import('../../dist/node/database.js'),
  ]
  const [busy, late] = await Promise.all(
    ['busy', 'late'].map(async (name) => {
      const peer = await PlaitDB.createInstance({ directory: join(directory, name) })
      const db = await Database.init('bench', peer, { write: ['*'] })
      return { peer, db, counters: await db.initCollection('counters') }
    }),
  )
  const { url } = await busy.peer.listen()
  await busy.counters.insertOne({ _id: 1, n: 1 })
  await late.peer.connect(url)
  await late.db.synced()
  await late.peer.hangUp(url)
  await late.counters.findByIdAndUpdate(1, { $mul: { n: 10 } })
  for (const batch of batchesOf(Array(count).fill({ $inc: { n: 1 } }))) {
    await Promise.all(batch.map((update) => busy.counters.findByIdAndUpdate(1, update)))
  }
  let start
  busy.db.events.once('replicate', () => {
    start = performance.now()
  })
  const merged = new Promise((resolve) => busy.db.events.once('replicated', () => resolve(performance.now() - start)))
  await late.peer.connect(url)
  const mergeMs = await merged
  await late.peer.stop()
  const head = await busy.db.getHeadHash()
  const replayMs = await typical(
    1,
    () => busy.db.at(head).then((past) => past.collection('counters').findById(1)),
    ({ n }) => deepStrictEqual(n, count + 10),
  )
  deepStrictEqual((await busy.counters.findById(1)).n, count + 10)
  await busy.peer.stop()
  return { mergeMs, replayMs }
}
