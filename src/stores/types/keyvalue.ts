import { invalidArgument } from '../../base/options/arguments.js'
import { setOwn } from '../../codec/value-decoder.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { defineChanges } from '../changes/load.js'
import type { ChangesMember, StoreChange } from '../changes/types.js'
import { eraseOf } from '../checkpoints/members.js'
import type { EraseMember } from '../checkpoints/types.js'
import { Store } from '../store.js'
import { KeyedView } from '../views/keyed-view.js'
import { checkWriteOptions, defineIndex, defineReplaceable } from './orbitdb-compatibility.js'

/** A number stands for its decimal string, as it does in an object. */
export type Key = string | number

/** @internal */
export function checkKey(name: string, key: unknown): string {
  if (typeof key === 'string' || Number.isFinite(key)) return String(key)
  throw invalidArgument(name, 'a string or a number', key)
}

/** @internal Gives a type its `erase`. */
export const defineErase = (type: { prototype: Store }, idOf = (key: unknown): string => checkKey('key', key)): void =>
  defineReplaceable(type, 'erase', (store) => eraseOf(() => Store.replicaOf(store, true), idOf))

/** Values under keys. Of concurrent writes to one key, the last in log order wins. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: its static block defines `changes` and `erase`.
export class KeyValueStore<Value = unknown> extends Store<KeyedView<Value>> {
  static override readonly optionNames: readonly string[] = []

  static {
    defineChanges(KeyValueStore)
    defineErase(KeyValueStore)
    defineIndex(KeyValueStore, ({ all }) => all)
  }

  /** A copy of every key and value. */
  get all(): Record<string, Value> {
    const all: Record<string, Value> = {}
    for (const [key, value] of this.view.entries()) setOwn(all, key, value)
    return all
  }

  /** A copy of the value, or `undefined`. */
  get(key: Key): Value | undefined {
    return this.view.get(checkKey('key', key))
  }

  /** Sets a key, and resolves to the entry's hash. */
  put(key: Key, value: Value): Promise<string>
  async put(key: Key, value: Value, options?: unknown): Promise<string> {
    checkWriteOptions(this, options)
    return this.write('PUT', checkKey('key', key), value)
  }

  /** The same as `put`. */
  set(key: Key, value: Value): Promise<string>
  async set(key: Key, value: Value, options?: unknown): Promise<string> {
    checkWriteOptions(this, options)
    return this.put(key, value)
  }

  /** Sets many keys in one entry: all of them or none. */
  putAll(values: Record<string, Value>): Promise<string>
  async putAll(values: Record<string, Value>, options?: unknown): Promise<string> {
    checkWriteOptions(this, options)
    if (!isPlainObject(values)) throw invalidArgument('values', 'a plain object of keys and values', values)
    return this.write('PUTALL', null, values)
  }

  /** Deletes a key, and resolves to the hash of the entry that does so. */
  del(key: Key): Promise<string>
  async del(key: Key, options?: unknown): Promise<string> {
    checkWriteOptions(this, options)
    return this.write('DEL', checkKey('key', key), null)
  }

  protected override createView(): KeyedView<Value> {
    return new KeyedView()
  }
}

export interface KeyValueStore<Value = unknown> {
  /** Each change on this device, in order of arrival. Its `id` is the key. */
  changes: ChangesMember<this, StoreChange<Value>>
  /** Removes keys with all of their history, from every device and relay. Only an admin can. */
  erase: EraseMember<this, Key>
}
