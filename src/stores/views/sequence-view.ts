import { lowerBound } from '../../base/containers/maps-and-lists.js'
import { describe, malformed } from '../../base/errors.js'
import { type Binary, ByteReader, ByteWriter, concatBytes, fromBinary, NO_BYTES, toBinary } from '../../codec/bytes.js'
import { cidToHash, type Hash, hashToCid, readHash, toHash } from '../../codec/cid.js'
import { decodeValue } from '../../codec/value-decoder.js'
import { type PublicKey, readPublicKey } from '../../crypto/backend.js'
import { CLOCK_BYTES } from '../../log/format/entry.js'
import { type LogEntry, type Operation, toLogEntry } from '../operation.js'
import { ByteTable, piecesOf, readWords } from './byte-table.js'
import { SortedRows } from './sorted-rows.js'
import type { View } from './view.js'

/** An entry that was added, or removed. */
export type EntryChange<Value = unknown> =
  { type: 'add'; hash: string; entry: LogEntry<Value> } | { type: 'del'; hash: string; entry: undefined }

const CLOCKS = CLOCK_BYTES * 2
const head = new ByteWriter(256)

type AccountOf = (writer: PublicKey) => PublicKey | undefined

/**
 * Entries in log order, keyed by hash. A row's value is the entry's time and depth, then its writer, parents and
 * encoded value. A removed entry keeps the time and depth alone, or nothing while it has not arrived.
 */
export class SequenceView<Value = unknown> implements View<EntryChange<Value>> {
  /** @internal */
  readonly isRemovable: boolean
  readonly #address: string
  readonly #accountOf: AccountOf | undefined
  #table = new ByteTable()
  #sorted = this.#sort()

  /** @internal */
  constructor(address: string, removable: boolean, accountOf?: AccountOf) {
    this.#accountOf = accountOf
    this.#address = address
    this.isRemovable = removable
  }

  get length(): number {
    return this.#sorted.rows.length
  }

  /** @internal How many entries come before the one with this hash, and whether it is there itself. A removed one keeps its place. */
  locate(hash: string): { index: number; present: boolean } | undefined {
    const digest = cidToHash(hash)
    const row = digest === undefined ? -1 : this.#table.find(fromBinary(digest))
    if (row < 0 || this.#table.valueLength(row) === 0) return undefined
    return { index: this.#sorted.countBefore(row), present: this.#isLive(row) }
  }

  /** @internal A string that sorts as the entry at `index` does. */
  orderAt(index: number): string {
    return this.#orderOf(this.#sorted.rows[index])
  }

  /** @internal How many entries sort at or before `order`. */
  countUpTo(order: string): number {
    const { rows } = this.#sorted
    return lowerBound(rows.length, (index) => this.#orderOf(rows[index]) > order)
  }

  /** @internal Captures a range of entries as they are now, and gives a function that decodes the n-th of them. */
  slice(from: number, to: number): (offset: number) => LogEntry<Value> {
    const table = this.#table.frozen(this.#sorted.rows.subarray(from, to))
    return (offset) => this.#decode(table.key(offset), table.value(offset))
  }

  apply(operation: Operation, changes: EntryChange<Value>[] | undefined): void {
    if (operation.op === 'ADD') this.#add(operation, changes)
    else if (operation.op === 'DEL' && this.isRemovable) this.#remove(operation.value, changes)
    else throw malformed(`the operation ${describe(operation.op)} is unknown to this type of store`)
  }

  save(): Uint8Array {
    return concatBytes(this.saveInPieces())
  }

  /** @internal */
  saveInPieces(): Uint8Array[] {
    return [...piecesOf(this.#sorted.rows), ...this.#table.pieces()]
  }

  restore(bytes: Uint8Array): void {
    const reader = new ByteReader(bytes)
    const rows = readWords(reader)
    this.#table = ByteTable.read(reader)
    this.#sorted = this.#sort(rows)
  }

  changesSince(earlier: this): EntryChange<Value>[] {
    const only = (here: this, there: this): number[] =>
      [...here.#sorted.rows].filter((row) => !there.#isLive(there.#table.find(here.#table.key(row))))
    return [
      ...only(earlier, this).map((row) => removal<Value>(earlier.#table.key(row))),
      ...only(this, earlier).map((row) => this.#addition(row)),
    ]
  }

  #sort(rows?: Uint32Array): SortedRows {
    const table = this.#table
    const compare = (left: number, right: number): number =>
      table.compareValues(left, right, CLOCKS) || table.compareKeys(left, right)
    return new SortedRows({ compare, isLive: (row) => this.#isLive(row) }, rows)
  }

  #isLive(row: number): boolean {
    return row >= 0 && this.#table.valueLength(row) > CLOCKS
  }

  #orderOf(row: number): Binary {
    return toBinary(this.#table.value(row).subarray(0, CLOCKS)).concat(toBinary(this.#table.key(row)))
  }

  #add({ header, encodedValue }: Operation, changes: EntryChange<Value>[] | undefined): void {
    const key = fromBinary(header.hash)
    const removed = this.#table.find(key)
    head.length = 0
    head.uint(header.time, CLOCK_BYTES).uint(header.depth, CLOCK_BYTES)
    if (removed >= 0) {
      this.#table.set(removed, key, head.view(), NO_BYTES)
      return
    }
    head.binary(header.writer).list(header.parents, (parent) => head.binary(parent))
    const row = this.#table.set(-1, key, head.view(), encodedValue)
    this.#sorted.touch(row)
    changes?.push(this.#addition(row))
  }

  #remove(target: unknown, changes: EntryChange<Value>[] | undefined): void {
    const key = fromBinary(removedBy(target))
    const row = this.#table.find(key)
    if (row < 0) this.#table.set(row, key, NO_BYTES, NO_BYTES)
    if (!this.#isLive(row)) return
    this.#table.set(row, key, this.#table.value(row).subarray(0, CLOCKS), NO_BYTES)
    this.#sorted.touch(row)
    changes?.push(removal(key))
  }

  #addition(row: number): EntryChange<Value> {
    const entry = this.#decode(this.#table.key(row), this.#table.value(row))
    return { type: 'add', hash: entry.hash, entry }
  }

  #decode(key: Uint8Array, value: Uint8Array): LogEntry<Value> {
    const reader = new ByteReader(value)
    const header = {
      hash: toHash(key),
      time: reader.uint(CLOCK_BYTES),
      depth: reader.uint(CLOCK_BYTES),
      writer: readPublicKey(reader),
      parents: reader.list('parents', Infinity, () => readHash(reader)),
    }
    const payload = { op: 'ADD', key: null, value: decodeValue(reader.rest()) as Value }
    return toLogEntry(this.#address, header, payload, this.#accountOf?.(header.writer))
  }
}

/** @internal The entry that the value of a removal names. */
export function removedBy(target: unknown): Hash {
  // Only the form of CID that `remove` writes is valid, so that peers agree whichever encodings their library knows.
  const hash = typeof target === 'string' && target.length < 64 ? cidToHash(target) : undefined
  if (hash === undefined || hashToCid(hash) !== target) throw malformed('it does not name an entry')
  return hash
}

function removal<Value>(key: Uint8Array): EntryChange<Value> {
  return { type: 'del', hash: hashToCid(toHash(key)), entry: undefined }
}
