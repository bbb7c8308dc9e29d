// The steps of a worker that measure collections. Each checks its answers after the clock has stopped.
import { deepStrictEqual, ok } from 'node:assert'
import { join } from 'node:path'
import { batchesOf, keyOf, median, recordOf, recordsOf } from './workload.js'

const docOf = (index) => ({ _id: keyOf(index), ...recordOf(index) })
/** Numbers below `count` that lie all over the collection. */
const spread = (round, count) => (round * 7919 + 13) % count

/** The median time of `work`. */
async function typical(rounds, work, check) {
  const times = []
  for (let round = 0; round < rounds; round++) {
    const start = performance.now()
    const result = await work(round)
    times.push(performance.now() - start)
    await check(result, round)
  }
  return median(times)
}

/** For each kind of query: how often to run it, whether an index serves it, and its filter, options and answer. */
const QUERIES = {
  one: [
    301,
    true,
    (index) => [{ name: `user ${index}` }, {}, (docs) => docs.length === 1 && docs[0]._id === keyOf(index)],
  ],
  many: [21, true, (index, count) => [{ age: index % 100 }, {}, (docs) => docs.length === count / 100]],
  page: [
    101,
    true,
    (index) => {
      const from = `user ${index % 9000}`
      const isPage = (docs) =>
        docs.length === 20 && docs.every(({ name }, at) => (at ? name > docs[at - 1].name : name === from))
      return [{ name: { $gte: from } }, { sort: 'name', limit: 20 }, isPage]
    },
  ],
  scan: [
    5,
    false,
    (index) => [{ note: recordOf(index).note }, {}, (docs) => docs.length === 1 && docs[0]._id === keyOf(index)],
  ],
}

const LIVE = {
  equality: (index) => ({ name: `user ${index}` }),
  range: (index) => ({ name: { $gte: `user ${index}`, $lt: `user ${index} ` } }),
}

export function documentSteps(openDocuments, directory) {
  let store
  const query = (kind, count, rounds = QUERIES[kind][0]) => {
    const [, isIndexed, make] = QUERIES[kind]
    const made = Array.from({ length: rounds }, (_, round) => make(spread(round, count), count))
    return typical(
      rounds,
      (round) => store.find(made[round][0], made[round][1]),
      async (result, round) => ok(made[round][2](result.docs) && (await result.isIndexed()) === isIndexed),
    )
  }
  const updates = (count) =>
    typical(
      2001,
      (round) => store.collection.updateOne({ _id: keyOf(spread(round, count)) }, { $inc: { visits: 1 } }),
      ({ visits }) => ok(visits > 0),
    )
  const open = async () => {
    store = await openDocuments(directory)
  }
  return {
    async fillDocuments(count) {
      await open()
      for (const batch of batchesOf(recordsOf(count)))
        await store.insert(batch.map(([_id, record]) => ({ _id, ...record })))
      for (const field of ['name', 'age']) await store.index(field)
      for (const kind of ['one', 'many']) await query(kind, count, 1)
    },
    query,
    updates,
    async reopenDocuments(count) {
      const start = performance.now()
      await open()
      await store.index('name')
      return performance.now() - start + (await query('one', count, 1))
    },
    finds: (count) =>
      typical(
        20_001,
        (round) => store.collection.findById(keyOf(spread(round, count))),
        (doc, round) => deepStrictEqual(doc, docOf(spread(round, count))),
      ),
    /** Each write changes the result of one of the queries. */
    async updatesBeside(kind, queries) {
      let calls = 0
      const stops = Array.from({ length: queries }, (_, index) =>
        store.collection.subscribe(LIVE[kind](index), () => calls++),
      )
      const ms = await updates(1000)
      for (const stop of stops) stop()
      deepStrictEqual(calls, queries && queries + 2001)
      return ms
    },
    lateEdit: (count) => lateEdit(directory, count),
    closeDocuments: () => store.close(),
  }
}

/** The edit belongs before all of the increments, which is the furthest back that one can go. */
async function lateEdit(directory, count) {
  const [{ PlaitDB }, { Database }] = [
    await import('../../dist/index.js'),
    await import('../../dist/database/index.js'),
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
