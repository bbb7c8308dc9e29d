import { describe, mistake, PlaitError } from '../base/errors.js'
import { FORMAT } from '../base/limits.js'
import { invalidArgument } from '../base/options/arguments.js'
import { checkLabel, type Manifest } from '../log/format/manifest.js'
import { Store, type StoreClass } from '../stores/store.js'
import { CounterStore } from '../stores/types/counter.js'
import { DocumentStore } from '../stores/types/docstore.js'
import { EventStore } from '../stores/types/eventlog.js'
import { FeedStore } from '../stores/types/feed.js'
import { KeyValueStore } from '../stores/types/keyvalue.js'

export const storeTypes = new Map<string, StoreClass>([
  ['counter', CounterStore],
  ['eventlog', EventStore],
  ['feed', FeedStore],
  ['docstore', DocumentStore],
  ['keyvalue', KeyValueStore],
])

/** Under this key, a store's options name the class to open it with, where a process has two builds of its type. */
export const STORE_CLASS = Symbol()

export function addStoreType(type: string, store: StoreClass): void {
  checkLabel('The name of a type', type, FORMAT.typeBytes)
  if (!(store?.prototype instanceof Store)) throw invalidArgument('store', 'a class that extends Store', store)
  if (!Number.isSafeInteger(store.version)) throw invalidArgument('The static version', 'a whole number', store.version)
  if ((storeTypes.get(type) ?? store) !== store) {
    throw new PlaitError('ALREADY_EXISTS', `The type ${describe(type)} already exists. Choose another name`)
  }
  storeTypes.set(type, store)
}

export function classOfType(type: unknown): StoreClass {
  const found = storeTypes.get(type as string)
  if (found) return found
  const known = [...storeTypes.keys()].join(', ')
  throw mistake(`Invalid database type ${describe(type)}. The types are ${known}`)
}

/** The class that can read a store, which must be of the `expected` type if one is given. */
export function classOfManifest({ name, type, typeVersion }: Manifest, expected: string | undefined): StoreClass {
  const store = `${describe(name)} is of type ${describe(type)}`
  if (expected !== undefined && expected !== type) {
    throw new PlaitError('TYPE_MISMATCH', `${store}, but was opened as ${describe(expected)}`)
  }
  const found = storeTypes.get(type)
  if (!found)
    throw new PlaitError('UNSUPPORTED', `${store}, which is unknown here. Add it with PlaitDB.addDatabaseType`)
  if (found.version === typeVersion) return found
  throw new PlaitError(
    'UNSUPPORTED',
    `${store} version ${typeVersion}, but this program reads version ${found.version}`,
  )
}
