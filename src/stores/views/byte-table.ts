import { PlaitError } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import { systemRuntime } from '../../base/runtime.js'
import { type ByteReader, ByteWriter, NO_BYTES } from '../../codec/bytes.js'

/** Numbers per row: where it starts in the arena, the length of its key, and the length of its value. */
const SPAN = 3
const BYTE_ORDER_MARK = 0x01020304

/** Encodes a copy of the words for `readWords`, in two pieces: their length in bytes, and the bytes. */
export function piecesOf(words: Uint32Array): Uint8Array[] {
  return [new ByteWriter().varint(words.byteLength).view(), new Uint8Array(words.slice().buffer)]
}

export function readWords(reader: ByteReader): Uint32Array {
  return new Uint32Array(reader.block('a table', Infinity).slice().buffer)
}

export function withRoom(words: Uint32Array, length: number): Uint32Array {
  if (length <= words.length) return words
  const grown = new Uint32Array(Math.max(length, words.length * 2))
  grown.set(words)
  return grown
}

/**
 * A map from bytes to bytes, whose rows keep their numbers for good. It lives in three flat arrays, so a snapshot
 * loads without building an object per key, and the garbage collector has nothing to trace.
 * Stored bytes are never overwritten, which lets the arena share a snapshot's memory.
 */
export class ByteTable {
  size = 0
  #arena: Uint8Array = NO_BYTES
  #used = 0
  #garbage = 0
  #spans: Uint32Array = new Uint32Array(0)
  /** Open addressing. A slot holds a row's number plus one. */
  #slots: Uint32Array = new Uint32Array(8)
  readonly #seed: number

  /** The seed is random, so that a writer cannot choose keys that collide. */
  constructor(seed = new Uint32Array(systemRuntime.randomBytes(4).buffer)[0]) {
    this.#seed = seed
  }

  static read(reader: ByteReader): ByteTable {
    const [mark, seed, garbage] = readWords(reader)
    if (mark !== BYTE_ORDER_MARK) throw new Error('it was made on a processor with another byte order')
    const table = new ByteTable(seed)
    table.#garbage = garbage
    table.#spans = readWords(reader)
    table.#slots = readWords(reader)
    table.#arena = reader.block('a table', Infinity)
    table.#used = table.#arena.length
    table.size = table.#spans.length / SPAN
    return table
  }

  /** The table as bytes for `read`, in pieces. Later changes to the table do not show in them. */
  pieces(): Uint8Array[] {
    const words = [
      Uint32Array.of(BYTE_ORDER_MARK, this.#seed, this.#garbage),
      this.#spans.subarray(0, this.size * SPAN),
      this.#slots,
    ]
    return [...words.flatMap(piecesOf), new ByteWriter().varint(this.#used).view(), this.#arena.subarray(0, this.#used)]
  }

  /** The row that has this key, or -1. */
  find(key: Uint8Array): number {
    const mask = this.#slots.length - 1
    for (let slot = this.#hash(key, 0, key.length) & mask; ; slot = (slot + 1) & mask) {
      const row = this.#slots[slot] - 1
      if (row < 0 || this.#hasKey(row, key)) return row
    }
  }

  key(row: number): Uint8Array {
    const start = this.#spans[row * SPAN]
    return this.#arena.subarray(start, start + this.#spans[row * SPAN + 1])
  }

  value(row: number): Uint8Array {
    const start = this.#valueStart(row)
    return this.#arena.subarray(start, start + this.valueLength(row))
  }

  valueLength(row: number): number {
    return this.#spans[row * SPAN + 2]
  }

  /** Sets the value of the row `found`, or of a new row if that is -1, to `head` followed by `body`. Gives the row. */
  set(found: number, key: Uint8Array, head: Uint8Array, body: Uint8Array): number {
    const length = key.length + head.length + body.length
    if (this.#used + length > this.#arena.length) this.#makeRoom(length)
    const row = found < 0 ? this.size : found
    this.#spans = withRoom(this.#spans, (row + 1) * SPAN)
    const spans = this.#spans
    this.#garbage += spans[row * SPAN + 1] + spans[row * SPAN + 2]
    spans[row * SPAN] = this.#used
    spans[row * SPAN + 1] = key.length
    spans[row * SPAN + 2] = length - key.length
    this.#arena.set(key, this.#used)
    this.#arena.set(head, this.#used + key.length)
    this.#arena.set(body, this.#used + key.length + head.length)
    this.#used += length
    if (found >= 0) return row
    if (++this.size * 2 <= this.#slots.length) this.#place(row)
    else {
      this.#slots = new Uint32Array(this.#slots.length * 2)
      for (let each = 0; each < this.size; each++) this.#place(each)
    }
    return row
  }

  /** Some rows as they are now, numbered from 0. Later changes do not show in them. */
  frozen(rows: Uint32Array): Pick<ByteTable, 'key' | 'value'> {
    const copy = new ByteTable(0)
    copy.#arena = this.#arena
    copy.#spans = new Uint32Array(rows.length * SPAN)
    for (let at = 0; at < copy.#spans.length; at++)
      copy.#spans[at] = this.#spans[rows[Math.floor(at / SPAN)] * SPAN + (at % SPAN)]
    return copy
  }

  compareKeys(left: number, right: number): number {
    const spans = this.#spans
    const leftLength = spans[left * SPAN + 1]
    const rightLength = spans[right * SPAN + 1]
    const shared = Math.min(leftLength, rightLength)
    return (
      compare(this.#arena, spans[left * SPAN], this.#arena, spans[right * SPAN], shared) || leftLength - rightLength
    )
  }

  /** Compares the first `length` bytes of two values. */
  compareValues(left: number, right: number, length: number): number {
    return compare(this.#arena, this.#valueStart(left), this.#arena, this.#valueStart(right), length)
  }

  /** Compares the start of a value with `bytes`. */
  compareValueTo(row: number, bytes: Uint8Array): number {
    return compare(this.#arena, this.#valueStart(row), bytes, 0, bytes.length)
  }

  #valueStart(row: number): number {
    return this.#spans[row * SPAN] + this.#spans[row * SPAN + 1]
  }

  #hasKey(row: number, key: Uint8Array): boolean {
    const spans = this.#spans
    return spans[row * SPAN + 1] === key.length && compare(this.#arena, spans[row * SPAN], key, 0, key.length) === 0
  }

  #hash(bytes: Uint8Array, start: number, length: number): number {
    let hash = this.#seed ^ length
    for (let index = start; index < start + length; index++) {
      hash = Math.imul(hash ^ bytes[index], 0x9e3779b1)
      hash ^= hash >>> 15
    }
    return Math.imul(hash, 0x85ebca6b) >>> 3
  }

  #place(row: number): void {
    const mask = this.#slots.length - 1
    let slot = this.#hash(this.#arena, this.#spans[row * SPAN], this.#spans[row * SPAN + 1]) & mask
    while (this.#slots[slot] !== 0) slot = (slot + 1) & mask
    this.#slots[slot] = row + 1
  }

  /**
   * Moves to a new arena. If over an eighth of the old one is replaced values, or space is short, those are dropped.
   */
  #makeRoom(extra: number): void {
    const compact = this.#garbage > this.#used / 8 || this.#used + extra > LOCAL.viewBytes
    const needed = this.#used - (compact ? this.#garbage : 0) + extra
    const old = this.#arena
    try {
      if (needed > LOCAL.viewBytes) throw new RangeError('The limit was passed')
      this.#arena = new Uint8Array(Math.min(needed * 2 + 1024, LOCAL.viewBytes))
    } catch (cause) {
      const message = `The state of a store must fit in memory, and in ${LOCAL.viewBytes} bytes. Its log is intact`
      throw new PlaitError('TOO_LARGE', message, { cause })
    }
    if (!compact) {
      this.#arena.set(old.subarray(0, this.#used))
      return
    }
    this.#used = 0
    this.#garbage = 0
    for (let at = 0; at < this.size * SPAN; at += SPAN) {
      const start = this.#spans[at]
      const length = this.#spans[at + 1] + this.#spans[at + 2]
      this.#arena.set(old.subarray(start, start + length), this.#used)
      this.#spans[at] = this.#used
      this.#used += length
    }
  }
}

function compare(left: Uint8Array, leftStart: number, right: Uint8Array, rightStart: number, length: number): number {
  for (let index = 0; index < length; index++) {
    const difference = left[leftStart + index] - right[rightStart + index]
    if (difference !== 0) return difference
  }
  return 0
}
