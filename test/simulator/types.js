// For each type of store: a random operation, how to ask for it, how to read the state, and how to follow changes.
// For the change feed, `rowsOf` gives a state as `[key, value]`, and `rowChange` a change as `[key, before, after]`.
import { database } from './collections.js'

export const SECRET = 'secret'

export const someKey = (random) => `${SECRET}-key-${random.below(5)}`
/** A few are long enough to travel in parts. For `mark`, see checkpoints/marks.js. */
const someValue = (random) =>
  `${SECRET}-${random.below(1000)}${random.mark?.() ?? ''}`.padEnd(random.chance(0.02) ? 6000 : 0, '.')

const rowChange = ({ id, before, after }) => [id, before, after]

function keyed(valueFor, calls, read) {
  return {
    operation(random) {
      const [key, other] = [someKey(random), someKey(random)]
      if (random.chance(0.2)) return ['DEL', key, null]
      if (random.chance(0.8)) return ['PUT', key, valueFor(key, random)]
      return ['PUTALL', null, { [key]: valueFor(key, random), [other]: valueFor(other, random) }]
    },
    write: (store, [op, key, value]) => (op === 'DEL' ? store.del(key) : calls[op](store, key, value)),
    read,
    rowsOf: Object.entries,
    rowChange,
    mirror(state, { type, key, value }) {
      const { [key]: _, ...others } = state
      return type === 'put' ? { ...others, [key]: value } : others
    },
  }
}

const eventlog = {
  operation: (random) => ['ADD', null, someValue(random)],
  write: (store, [op, , value]) => (op === 'ADD' ? store.add(value) : store.remove(value)),
  read: (store) =>
    store
      .iterator({ limit: -1 })
      .collect()
      .map(({ hash, payload }) => [hash, payload.value]),
  rowsOf: (state) => state,
  rowChange,
  mirror: (state, { type, hash, entry }) =>
    type === 'add' ? [...state, [hash, entry.payload.value]] : state.filter(([other]) => other !== hash),
}

export const TYPES = {
  keyvalue: keyed(
    (_, random) => someValue(random),
    { PUT: (store, key, value) => store.put(key, value), PUTALL: (store, _, all) => store.putAll(all) },
    (store) => ({ ...store.all }),
  ),
  docstore: keyed(
    (_id, random) => ({ _id, text: someValue(random) }),
    { PUT: (store, _, doc) => store.put(doc), PUTALL: (store, _, all) => store.putAll(Object.values(all)) },
    (store) => Object.fromEntries(store.get('').map((doc) => [doc._id, doc])),
  ),
  eventlog,
  feed: {
    ...eventlog,
    operation: (random, state = []) =>
      state.length > 0 && random.chance(0.25) ? ['DEL', null, random.pick(state)[0]] : eventlog.operation(random),
  },
  counter: {
    operation: (random) => ['COUNTER', null, random.below(2001) - 1000],
    write: (store, [, , amount]) => (amount < 0 ? store.dec(-amount) : store.inc(amount)),
    read: (store) => store.value,
    mirror: (_, { value }) => value,
    rowsOf: (sum) => (sum === 0 ? [] : [[null, sum]]),
    rowChange: ({ id, before, after }) => [id, before || undefined, after || undefined],
  },
  database: database(SECRET),
}
