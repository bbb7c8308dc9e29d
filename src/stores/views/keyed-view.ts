import { describe, malformed } from '../../base/errors.js'
import { ByteReader, ByteWriter, concatBytes, equalBytes, NO_BYTES } from '../../codec/bytes.js'
import * as cbor from '../../codec/cbor.js'
import { decodeText, encodeText, isWellFormed } from '../../codec/utf8.js'
import { decodeValue, ValueReader } from '../../codec/value-decoder.js'
import { SHORT_HASH_BYTES } from '../../log/entry-index.js'
import { CLOCK_BYTES, writeOrder } from '../../log/format/entry.js'
import type { Operation } from '../operation.js'
import { ByteTable } from './byte-table.js'
import { SortedRows } from './sorted-rows.js'
import type { View } from './view.js'

/** A key that got a value, or lost it. */
export type KeyChange<Value = unknown> =
  { type: 'put'; key: string; value: Value } | { type: 'del'; key: string; value: undefined }

type Pair = [key: Uint8Array, value: Uint8Array]

/** The start of a write's order, which is enough to tell any two apart. */
const ORDER_BYTES = CLOCK_BYTES * 2 + SHORT_HASH_BYTES
const order = new ByteWriter()
const head = order.buffer.subarray(0, ORDER_BYTES)

function pairsOf({ op, encodedKey, encodedValue }: Operation): Pair[] {
  if (op === 'PUTALL') {
    const reader = new ValueReader(encodedValue)
    return Array.from({ length: reader.head(cbor.MAP) }, (): Pair => {
      const key = reader.bytes(reader.head(cbor.TEXT))
      const start = reader.offset
      reader.check()
      return [key, encodedValue.subarray(start, reader.offset)]
    })
  }
  if (op !== 'PUT' && op !== 'DEL') throw malformed(`the operation ${describe(op)} is unknown to this type of store`)
  if (!encodedKey) throw malformed('it has no key')
  return [[encodedKey, op === 'PUT' ? encodedValue : NO_BYTES]]
}

/**
 * The last write to each key wins. A row's value is the order of that write and then the encoded value;
 * a deletion keeps the order alone, so that an older write that arrives later still loses.
 */
export class KeyedView<Value = unknown> implements View<KeyChange<Value>> {
  readonly #objectsOnly: boolean
  #table = new ByteTable()
  /** Made on first use, since many stores are only ever read by key. */
  #sorted: SortedRows | undefined

  /** @internal */
  constructor(objectsOnly = false) {
    this.#objectsOnly = objectsOnly
  }

  has(key: string): boolean {
    return this.#encodedAt(this.#rowOf(key)).length > 0
  }

  get(key: string): Value | undefined {
    return this.#valueAt(this.#rowOf(key))
  }

  /** The keys and values, by key in code point order. Only the values of keys that pass `test` are decoded. */
  *entries(test?: (key: string) => boolean): Generator<[string, Value]> {
    const table = this.#table
    if (!this.#sorted) {
      const isLive = (row: number): boolean => table.valueLength(row) > ORDER_BYTES
      this.#sorted = new SortedRows({ compare: (left, right) => table.compareKeys(left, right), isLive })
      for (let row = 0; row < table.size; row++) this.#sorted.touch(row)
    }
    for (const row of this.#sorted.rows.slice()) {
      const key = decodeText(table.key(row))
      const value = test && !test(key) ? undefined : this.#valueAt(row)
      if (value !== undefined) yield [key, value]
    }
  }

  /** @internal The encoded keys and values that an operation sets. Throws if it makes no sense. */
  pairsIn(operation: Operation): Pair[] {
    const pairs = pairsOf(operation)
    if (this.#objectsOnly && pairs.some(([, value]) => value.length > 0 && (value[0] & 0xe0) !== cbor.MAP)) {
      throw malformed('a document is not an object')
    }
    return pairs
  }

  apply(operation: Operation, changes: KeyChange<Value>[] | undefined): void {
    const pairs = this.pairsIn(operation)
    order.length = 0
    writeOrder(order, operation.header)
    for (const pair of pairs) this.#set(pair[0], pair[1], changes)
  }

  save(): Uint8Array {
    return concatBytes(this.saveInPieces())
  }

  /** @internal */
  saveInPieces(): Uint8Array[] {
    return this.#table.pieces()
  }

  restore(bytes: Uint8Array): void {
    this.#table = ByteTable.read(new ByteReader(bytes))
  }

  changesSince(earlier: this): KeyChange<Value>[] {
    const changes: KeyChange<Value>[] = []
    for (let row = 0; row < earlier.#table.size; row++) {
      const key = earlier.#table.key(row)
      if (earlier.#encodedAt(row).length > 0 && this.#table.find(key) < 0) changes.push(changeOf(key, NO_BYTES))
    }
    for (let row = 0; row < this.#table.size; row++) {
      const key = this.#table.key(row)
      const value = this.#encodedAt(row)
      if (!equalBytes(value, earlier.#encodedAt(earlier.#table.find(key)))) changes.push(changeOf(key, value))
    }
    return changes
  }

  /** Applies one pair of the write whose order is in `head`. */
  #set(key: Uint8Array, value: Uint8Array, changes: KeyChange<Value>[] | undefined): void {
    const table = this.#table
    const found = table.find(key)
    if (found >= 0 && table.compareValueTo(found, head) > 0) return
    const wasLive = found >= 0 && table.valueLength(found) > ORDER_BYTES
    const row = table.set(found, key, head, value)
    if (wasLive !== value.length > 0) this.#sorted?.touch(row)
    if (wasLive || value.length > 0) changes?.push(changeOf(key, value))
  }

  #rowOf(key: string): number {
    // Encoding would turn a lone surrogate into U+FFFD, which is another key.
    return isWellFormed(key) ? this.#table.find(encodeText(key)) : -1
  }

  #encodedAt(row: number): Uint8Array {
    return row < 0 ? NO_BYTES : this.#table.value(row).subarray(ORDER_BYTES)
  }

  #valueAt(row: number): Value | undefined {
    const encoded = this.#encodedAt(row)
    return encoded.length > 0 ? (decodeValue(encoded) as Value) : undefined
  }
}

function changeOf<Value>(encodedKey: Uint8Array, encoded: Uint8Array): KeyChange<Value> {
  const key = decodeText(encodedKey)
  if (encoded.length === 0) return { type: 'del', key, value: undefined }
  return { type: 'put', key, value: decodeValue(encoded) as Value }
}
