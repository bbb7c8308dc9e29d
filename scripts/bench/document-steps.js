// The steps of a worker that query a collection. Each checks its answers after the clock has stopped.
import { deepStrictEqual, ok } from 'node:assert'
import { setTimeout } from 'node:timers/promises'
import { BATCH, docOf, keyOf, median, recordOf, spread } from './workload.js'

/** The median time of `work`. */
export async function typical(rounds, work, check) {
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

export function documentSteps(documents) {
  const query = (kind, count, rounds = QUERIES[kind][0]) => {
    const [, isIndexed, make] = QUERIES[kind]
    const made = Array.from({ length: rounds }, (_, round) => make(spread(round, count), count))
    return typical(
      rounds,
      (round) => documents.store.find(made[round][0], made[round][1]),
      async (result, round) => ok(made[round][2](result.docs) && (await result.isIndexed()) === isIndexed),
    )
  }
  return {
    query,
    openDocuments: () => documents.open(),
    reopenDocuments: async (count) => (await documents.timed(documents.open)) + (await query('one', count, 1)),
    /** Each read and write is timed from when it was due, which is a millisecond after the one before. */
    async eraseOne(count) {
      const { collection } = documents.store
      const longest = { read: 0, write: 0 }
      let isOver = false
      async function keepCalling(name, call) {
        for (let round = 0; !isOver; round++) {
          const key = keyOf(1 + spread(round, count - 1))
          const ms = await documents.timed(() => setTimeout(1).then(() => call(key, round)))
          longest[name] = Math.max(longest[name], ms - 1)
        }
      }
      const calls = [
        keepCalling('read', async (key) => deepStrictEqual((await collection.findById(key))._id, key)),
        keepCalling('write', (_id, round) => collection.updateOne({ _id }, { $set: { round } })),
      ]
      const ms = await documents.timed(() => collection.erase(keyOf(0)))
      isOver = true
      await Promise.all(calls)
      const [{ pruneAt }] = await documents.store.db.checkpoints.list()
      deepStrictEqual(
        [pruneAt, await collection.findById(keyOf(0)), await collection.count({})],
        [null, null, count - 1],
      )
      return { ...longest, ms }
    },
    countDocuments: () => documents.store.count(),
    finds: (count) =>
      typical(
        20_001,
        (round) => documents.store.collection.findById(keyOf(spread(round, count))),
        (doc, round) => deepStrictEqual(doc, docOf(spread(round, count))),
      ),
    /** Reads every document twice: for a filter that no index serves, and in sorted pages. */
    async readAll(count) {
      const { store } = documents
      deepStrictEqual(await store.collection.count({ city: 'Lisbon' }), count)
      let [seen, last] = [0, '']
      for (;;) {
        const { docs } = await store.find({ name: { $gt: last } }, { sort: 'name', limit: BATCH })
        if (docs.length === 0) return deepStrictEqual(seen, count)
        for (const doc of docs) {
          ok(doc.name > last)
          deepStrictEqual(doc, docOf(Number(doc._id.slice(1))))
          last = doc.name
          seen++
        }
      }
    },
    /** Goes through all documents in pages of 20, by an index in which each value is shared by one in a hundred. */
    async pages(count) {
      const { collection } = documents.store
      const options = { sort: { age: -1 }, limit: 20 }
      const [times, seen] = [[], new Set()]
      for (let after; after !== null; ) {
        const start = performance.now()
        const { docs, next } = await collection.page({}, { ...options, after })
        times.push(performance.now() - start)
        for (const { _id } of docs) seen.add(_id)
        after = next
      }
      deepStrictEqual([seen.size, times.length], [count, count / 20])
      const tenth = times.length / 10
      const isDeep = (docs) => deepStrictEqual(docs.at(-1)._id, [...seen][30_019])
      return {
        early: median(times.slice(tenth, 2 * tenth)),
        last: median(times.slice(-tenth)),
        skip: await typical(9, () => collection.find({}, null, { ...options, skip: 30_000 }), isDeep),
        read: await typical(9, () => collection.find({}, null, { ...options, limit: 30_020 }), isDeep),
      }
    },
    /** `hash` is from before the last batch, so the last document must be absent. */
    async queryPast(hash, count) {
      const past = await documents.store.db.at(hash)
      const [early, late] = [docOf(7), docOf(count - 1)]
      deepStrictEqual(await past.collection('users').find({ name: { $in: [early.name, late.name] } }), [early])
    },
  }
}
