// The steps of a worker that fill a collection, by writes or by a sync.
import { deepStrictEqual, ok } from 'node:assert'
import { docBatchesOf, INDEXES, spread } from './workload.js'

/** The writes that store a batch. */
const WRITES = {
  batches: (store, docs) => [() => store.insert(docs)],
  awaited: (store, docs) => docs.map((doc) => () => store.insertOne(doc)),
}

const SAMPLE = 1000

export function loadSteps(documents) {
  const { timed, docOf } = documents
  return {
    /** The documents are made while the clock stands. `past` is PlaitDB's head before the last batch. */
    async load(way, count, first = 0) {
      const { store } = documents
      let [ms, left, past] = [0, count]
      for (const docs of docBatchesOf(count, first, docOf)) {
        left -= docs.length
        if (left === 0) past = await store.db?.getHeadHash()
        const writes = WRITES[way](store, docs)
        ms += await timed(async () => {
          for (const write of writes) await write()
        })
      }
      return { ms, past }
    },
    /** Answers once `count` documents are written, and goes on writing until the process is killed. */
    keepWriting: (way, count, first) =>
      new Promise((resolve) => {
        const { store } = documents
        const writeAll = async () => {
          let written = 0
          for (const docs of docBatchesOf(Infinity, first, docOf)) {
            const writes = WRITES[way](store, docs)
            for (const write of writes) {
              await write()
              await store.updateIndexes?.()
              written += docs.length / writes.length
              if (written >= count) resolve()
            }
          }
        }
        void writeAll()
      }),
    /** One query on each index, which makes a system finish any indexing that it has put off. */
    async useIndexes() {
      const doc = docOf(7)
      let total = 0
      for (const field of INDEXES) {
        let found
        total += await timed(async () => {
          found = await documents.store.find({ [field]: doc[field] }, { limit: 1 })
        })
        deepStrictEqual(found.docs[0][field], doc[field])
        ok(await found.isIndexed())
      }
      return total
    },
    async downloadDocuments(address, count) {
      let counted
      const ms = await timed(async () => {
        await documents.open(address)
        counted = await documents.store.count()
      })
      deepStrictEqual(counted, count)
      return ms
    },
    /** The number of documents, and the contents of the last one and of a sample. */
    async checkDocuments(count) {
      deepStrictEqual(await documents.store.count(), count)
      for (const index of [count - 1, ...Array.from({ length: SAMPLE }, (_, round) => spread(round, count))]) {
        const { docs } = await documents.store.find({ name: docOf(index).name })
        deepStrictEqual(
          docs.map(({ _rev, ...doc }) => doc),
          [docOf(index)],
        )
      }
    },
    closeDocuments: () => timed(documents.store.close),
  }
}
