// The database as a simulated type. Devices write through collections, and read through live queries alone.
import { deepStrictEqual, ok } from 'node:assert'
import '../../dist/database/index.js'

export const NAMES = ['items', 'notes']
const FIELDS = ['a', 'b', 'n', 'list', 'in', 'in.x']
const TOP = { sort: { n: -1 }, limit: 2 }

/** For each open store, its last results and the hash of its last write. */
const opened = new WeakMap()

function vocabulary(random, secret) {
  const text = () => `${secret}-${random.below(4)}${random.mark && random.chance(0.7) ? random.mark() : ''}`
  return {
    text,
    id: () => `${secret}-id-${random.below(3)}`,
    value: () => random.pick([text(), text(), random.below(9), [text()], { x: random.below(9) }]),
    doc: () => ({ [random.pick(['a', 'b'])]: text(), n: random.below(9) }),
  }
}

function call(random, secret, collection) {
  const { text, id, value, doc } = vocabulary(random, secret)
  const field = () => random.pick(FIELDS)
  const update = random.pick([
    { $set: { [field()]: value() } },
    { $set: { a: text() } },
    { $set: { a: text() } },
    { $unset: { [field()]: 1 } },
    { $inc: { [random.pick(['n', 'n', 'in.x'])]: 1 } },
    { $max: { n: random.below(9) } },
    { [random.pick(['$push', '$addToSet', '$pull'])]: { list: text() } },
    { $pop: { list: random.pick([1, -1]) } },
    { $rename: random.pick([{ a: 'b' }, { b: 'a' }]) },
  ])
  const upsert = () => collection.updateOne({ _id: id() }, update, { upsert: true })
  return random.pick([
    ...Array(6).fill(upsert),
    () => collection.updateMany(random.pick([{}, { n: { $gt: 3 } }]), update),
    () => collection.insertOne({ _id: id(), ...doc() }),
    () => collection.replaceOne({ _id: id() }, doc()),
    () => collection.deleteOne({ _id: id() }),
  ])()
}

export const database = (secret) => ({
  refusals: ['DUPLICATE_KEY', 'TYPE_MISMATCH'],

  options: (random) => ({ preload: random.pick([undefined, false, false]) }),

  async open(store) {
    const collections = await Promise.all(NAMES.map((name) => store.initCollection(name, { indexes: ['n'] })))
    const seen = { all: {}, top: {} }
    opened.set(store, seen)
    store.events.on('write', (_, hash) => Object.assign(seen, { hash }))
    const watch = (collection, results, filter, options) =>
      new Promise((told) =>
        collection.subscribe(filter, (docs) => told(Object.assign(results, { [collection.name]: docs })), options),
      )
    const high = { n: { $gt: 2, $not: { $type: 'array' } } }
    await Promise.all(collections.flatMap((one) => [watch(one, seen.all, {}), watch(one, seen.top, high, TOP)]))
  },

  /** What the rogue writes, which need not fit the document. */
  operation(random) {
    const { id, value, doc } = vocabulary(random, secret)
    const [_id, path] = [id(), random.pick(FIELDS).split('.')]
    const op = random.pick([
      ['insert', [], { _id, ...doc() }],
      ['delete', []],
      ['set', path, value()],
      ['inc', path, 1],
      ['rename', ['a'], ['b']],
    ])
    return ['WRITE', random.pick([null, null, 'once#0']), [[], [], [[random.pick(NAMES), [_id], [op]]]]]
  },

  async write(store, _operation, random) {
    const name = () => random.pick(NAMES.concat(NAMES[0], NAMES[0]))
    const several = (tx) => Promise.all([name(), name()].map((one) => call(random, secret, tx.collection(one))))
    if (random.chance(0.8)) await call(random, secret, store.collection(name()))
    else if (random.chance(0.1)) await store.transaction((tx) => tx.dropCollection(name()))
    else await store.transaction(several, { once: random.pick([undefined, 'once']) })
    return opened.get(store).hash
  },

  /** While pages are being read or rebuilt, one live query may be ahead of another. */
  read(store, mayLag = false) {
    const { all, top } = opened.get(store)
    for (const name of mayLag ? [] : NAMES) {
      const high = all[name].filter(({ n }) => typeof n === 'number' && n > 2).sort((left, right) => right.n - left.n)
      deepStrictEqual(top[name], high.slice(0, TOP.limit), 'A live query is not a plain filter, sort and slice')
    }
    return NAMES.flatMap((name) => all[name].map((doc) => [name, doc._id, JSON.stringify(doc)]))
  },

  rowsOf: (state) => state.map(([collection, id, doc]) => [`${collection} ${id}`, doc]),

  rowChange: ({ collection, id, before, after }) => [
    `${collection} ${id}`,
    JSON.stringify(before),
    JSON.stringify(after),
  ],

  mirror(state, { type, collection, id, doc }) {
    const others = state.filter((row) => row[0] !== collection || row[1] !== id)
    ok((type === 'insert') === (others.length === state.length), `A change event has the wrong type: ${type}`)
    return doc ? [...others, [collection, id, JSON.stringify(doc)]] : others
  },
})
