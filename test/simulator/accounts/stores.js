// The kinds of store in a world of accounts: what apps and the rogue write in them, and how they are read.
import '../../../dist/database/index.js'
import { hex } from './model/format.js'
import { digestOf } from './model/write-rules.js'

/** Every value holds this, so that plain text on a disk can be found. */
export const SECRET = 'plain-text'
const COLLECTIONS = ['items', 'notes']
const text = (random) => `${SECRET}-${random.below(1000)}`

export function someRules(random) {
  const who = () => random.pick(['write', 'author', 'admin', ['author', 'admin'], []])
  const row = () => ({
    insert: random.pick(['write', 'write', 'write', 'admin']),
    update: who(),
    delete: who(),
    drop: random.pick([undefined, 'admin', 'write']),
  })
  return { items: row(), '*': row() }
}

/** Mostly an operation that the rules could let through, with at most one thing wrong. */
function anyChanges(random, account, others, ids) {
  const collection = random.pick(COLLECTIONS)
  const [fields, base] = [{ text: text(random) }, `id${random.below(99)}`]
  const digested = `${base}.${digestOf(collection, base, random.chance(0.8) ? fields : {})}`
  const author = hex(random.chance(0.75) ? account : random.pick(others))
  const id = `${random.pick([digested, digested, base])}@${author}`
  const insert = [collection, [id], [['insert', [], { _id: random.chance(0.9) ? id : base, ...fields }]]]
  const [home, old] = random.pick(ids) ?? [collection, id]
  ids.push([collection, id])
  const change = random.pick([
    ['set', ['text'], text(random)],
    ['set', ['_id'], base],
    ['replace', [], { _id: old, ...fields }],
    ['delete', []],
  ])
  // No app opens the collection `spare`. The insert beside its definition shows whether the entry had an effect.
  const definition = ['spare', random.pick([null, '_id', 'text']), random.pick([[], ['hidden']])]
  return random.pick([
    [[], [], [insert]],
    [[], [], [insert]],
    [[], [], [[home, [old], [change]]]],
    [[], [], [[home, [old], [change]]]],
    [[home], [], [[home, [old], [['delete', []]]]]],
    [['spare'], [], [insert]],
    [[], [definition], [insert]],
  ])
}

export const STORES = {
  eventlog: {
    write: (store, random) => store.add(text(random)),
    forge: (random) => ['ADD', null, text(random)],
    read: (store) =>
      store
        .iterator({ limit: -1 })
        .collect()
        .map(({ hash, account, payload }) => [hash, account, payload.value]),
  },

  database: {
    async write(store, random, life) {
      const collection = await store.initCollection(random.pick(COLLECTIONS))
      const { _id } = random.pick(await collection.find({})) ?? {}
      const insert = () => collection.insertOne({ text: text(random) })
      const update = () => collection.updateOne({ _id }, { $set: { text: text(random) } })
      const done = await random.pick(_id ? [insert, insert, update, () => collection.deleteOne({ _id })] : [insert])()
      return done ? life.lastWrite : undefined
    },
    /** `ids` has the collections and ids of earlier documents. */
    forge: (random, account, others, ids) => ['WRITE', null, anyChanges(random, account, others, ids)],
    async read(store) {
      const docsOf = async (name) =>
        (await (await store.initCollection(name)).find({})).map((doc) => [name, JSON.stringify(doc)])
      return (await Promise.all(COLLECTIONS.map(docsOf))).flat()
    },
  },
}
