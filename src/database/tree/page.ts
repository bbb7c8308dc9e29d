// A page is some rows in the order of their keys, then where each starts, then their number. Those numbers take four bytes.
// A row is a varint of twice its key's length, plus one for a tombstone, then its key, then its value.
import { malformed } from '../../base/errors.js'
import { type Binary, ByteWriter } from '../../codec/bytes.js'

const OFFSET_BYTES = 4

const offsetAt = (bytes: Uint8Array, at: number): number =>
  bytes[at] * 2 ** 24 + ((bytes[at + 1] << 16) | (bytes[at + 2] << 8) | bytes[at + 3])

/** Where the parts of a row lie in `bytes`. Its value starts at `keyEnd`. */
export interface RowPlace {
  bytes: Uint8Array
  keyStart: number
  keyEnd: number
  valueEnd: number
  isTombstone: boolean
}

export const emptyRow = (bytes: Uint8Array): RowPlace => ({
  bytes,
  keyStart: 0,
  keyEnd: 0,
  valueEnd: 0,
  isTombstone: false,
})

export function compareRows(left: RowPlace, right: RowPlace): number {
  const [one, other] = [left.bytes, right.bytes]
  const [length, otherLength] = [left.keyEnd - left.keyStart, right.keyEnd - right.keyStart]
  const end = left.keyStart + Math.min(length, otherLength)
  for (let at = left.keyStart, otherAt = right.keyStart; at < end; at++, otherAt++) {
    if (one[at] !== other[otherAt]) return one[at] - other[otherAt]
  }
  return length - otherLength
}

export function compareWithKey({ bytes, keyStart, keyEnd }: RowPlace, key: Binary): number {
  const length = Math.min(keyEnd - keyStart, key.length)
  for (let at = 0; at < length; at++) {
    const order = bytes[keyStart + at] - key.charCodeAt(at)
    if (order !== 0) return order
  }
  return keyEnd - keyStart - key.length
}

/** A copy, unless it is most of its page. Otherwise a result of many small documents would keep a page alive for each. */
export function valueIn({ bytes, keyEnd, valueEnd }: RowPlace): Uint8Array {
  const value = bytes.subarray(keyEnd, valueEnd)
  return value.length * 2 > bytes.length ? value : new ByteWriter(value.length).bytes(value).buffer
}

const probe = emptyRow(new Uint8Array(0))

export class Page {
  readonly bytes: Uint8Array
  readonly count: number
  /** Set by each use, for the cache. */
  wasUsed = false
  readonly #offsets: number

  constructor(bytes: Uint8Array) {
    this.bytes = bytes
    this.count = offsetAt(bytes, bytes.length - OFFSET_BYTES)
    this.#offsets = bytes.length - OFFSET_BYTES * (this.count + 1)
    if (!(this.count > 0 && this.#offsets >= this.count)) throw malformed('a page has an impossible number of rows')
  }

  /** Points `row` at the row in this slot. */
  locate(slot: number, row: RowPlace): RowPlace {
    const { bytes } = this
    const entry = this.#offsets + slot * OFFSET_BYTES
    let at = offsetAt(bytes, entry)
    let head = bytes[at] & 0x7f
    for (let scale = 0x80; bytes[at++] >= 0x80; scale *= 0x80) head += (bytes[at] & 0x7f) * scale
    row.bytes = bytes
    row.keyStart = at
    row.keyEnd = at + Math.floor(head / 2)
    row.valueEnd = slot + 1 < this.count ? offsetAt(bytes, entry + OFFSET_BYTES) : this.#offsets
    row.isTombstone = head % 2 === 1
    if (!(row.keyEnd <= row.valueEnd && row.valueEnd <= this.#offsets)) throw malformed('a row lies outside its page')
    return row
  }

  /** The first slot whose key is at least `key`, or with `isPast` greater. */
  search(key: Binary, isPast = false): number {
    const least = isPast ? 1 : 0
    let low = 0
    let high = this.count
    while (low < high) {
      const middle = (low + high) >>> 1
      if (compareWithKey(this.locate(middle, probe), key) >= least) high = middle
      else low = middle + 1
    }
    return low
  }
}

/** Makes one page after another in the same buffer. */
export class PageWriter {
  /** After `startRow`, the caller writes the key here, and then the value. */
  readonly out: ByteWriter
  readonly #starts: number[] = []

  constructor(pageBytes: number) {
    this.out = new ByteWriter(pageBytes)
  }

  get count(): number {
    return this.#starts.length
  }

  get length(): number {
    return this.out.length + this.#starts.length * OFFSET_BYTES
  }

  startRow(keyLength: number, isTombstone: boolean): ByteWriter {
    this.#starts.push(this.out.length)
    return this.out.varint(keyLength * 2 + Number(isTombstone))
  }

  /** The bytes last until the next row is started. */
  finish(): Uint8Array {
    const { out } = this
    const numbers = this.#starts
    numbers.push(numbers.length)
    out.reserve(numbers.length * OFFSET_BYTES)
    const view = new DataView(out.buffer.buffer, out.buffer.byteOffset + out.length)
    for (let at = 0; at < numbers.length; at++) view.setUint32(at * OFFSET_BYTES, numbers[at])
    const bytes = out.buffer.subarray(0, out.length + numbers.length * OFFSET_BYTES)
    out.length = 0
    numbers.length = 0
    return bytes
  }
}
