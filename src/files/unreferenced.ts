// Finds the ids that a store's present state names. It looks inside all text, so that an id in a link or in JSON counts
// too: to miss a reference would be to offer a file for removal that is in use.
import { yielder } from '../base/async/yielding.js'
import { describe, mistake, PlaitError } from '../base/errors.js'
import { toBinary } from '../codec/bytes.js'
import type { Database } from '../database/database.js'
import { Store } from '../stores/store.js'
import { CounterStore } from '../stores/types/counter.js'
import { DocumentStore } from '../stores/types/docstore.js'
import { EventStore } from '../stores/types/eventlog.js'
import { KeyValueStore } from '../stores/types/keyvalue.js'
import type { SequenceView } from '../stores/views/sequence-view.js'
import type { YjsStore } from '../yjs/yjs-store.js'
import type { UnreferencedOptions } from './types.js'

const ID_CHARACTERS = 64
const HEX_RUNS = /[0-9a-f]{64,}/g
/** What looking at one value counts for, when it comes to letting other work run. */
const VALUE_BYTES = 256

function* entriesOf(view: SequenceView<unknown>): Generator<unknown> {
  const { length } = view
  const read = view.slice(0, length)
  for (let index = 0; index < length; index++) yield read(index).payload
}

async function* documentsOf(db: Database): AsyncGenerator<unknown> {
  for (const name of await db.listCollections()) {
    for await (const { doc } of db.storedVersions(name)) yield doc
    if (db.codecOptionsOf(name).encrypted.length === 0) continue
    const collection = db.collections.get(name)
    if (!collection) throw mistake(`${describe(name)} has encrypted fields. Open it with its secret first`)
    yield* await collection.find()
  }
}

function valuesOf(store: Store): Iterable<unknown> | AsyncIterable<unknown> | undefined {
  if (store instanceof KeyValueStore) return Object.entries(store.all)
  if (store instanceof DocumentStore) return store.query(() => true)
  // The store's own iterator leaves out what `load` or `maxHistory` has hidden.
  if (store instanceof EventStore) return entriesOf(Store.replicaOf(store, false).view as SequenceView<unknown>)
  if (store instanceof CounterStore) return []
  // These two are known by name, so that an app which has neither does not load them.
  if (store.type === 'database') return documentsOf(store as Database)
  return store.type === 'yjs' ? (store as YjsStore).allValues() : undefined
}

function strikeNamed(ids: Set<string>, value: unknown): void {
  const seen = new Set<object>()
  for (const stack = [value]; stack.length > 0; ) {
    const item = stack.pop()
    if (item instanceof Uint8Array || typeof item === 'string') {
      for (const [run] of (typeof item === 'string' ? item : toBinary(item)).matchAll(HEX_RUNS)) {
        for (let start = 0; start + ID_CHARACTERS <= run.length; start++)
          ids.delete(run.slice(start, start + ID_CHARACTERS))
      }
    } else if (typeof item === 'object' && item !== null && !seen.has(item) && !ArrayBuffer.isView(item)) {
      seen.add(item)
      const isCollection = Array.isArray(item) || item instanceof Map || item instanceof Set
      for (const inner of isCollection ? item : Object.entries(item).flat()) stack.push(inner)
    }
  }
}

/** Takes the ids that the store or `values` name out of the set. */
export async function strikeReferenced(
  ids: Set<string>,
  store: Store,
  values: UnreferencedOptions['values'],
): Promise<void> {
  const own = valuesOf(store)
  if (!own && !values) {
    const message = `A store of the type ${describe(store.type)} cannot be searched. Pass all that it holds as \`values\``
    throw new PlaitError('UNSUPPORTED', message)
  }
  const pace = yielder()
  for (const source of [own ?? [], values ?? []]) {
    for await (const value of source) {
      strikeNamed(ids, value)
      await pace(VALUE_BYTES)
    }
  }
}
