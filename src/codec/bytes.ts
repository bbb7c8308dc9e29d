import type { Range } from '../base/containers/ranges.js'
import { malformed } from '../base/errors.js'

/**
 * Hashes, keys, ids and CIDs are all strings when the program runs, so one could be passed for another unnoticed. A
 * brand is a property that only the compiler sees, and that tells them apart. Public signatures take plain strings.
 */
export type Brand<Name extends string> = { readonly [Key in `is${Name}`]: true }

/**
 * Bytes held as a string with one character per byte.
 * Unlike a byte array it can key a `Map`, and it compares in byte order.
 * `slice` and `concat` keep the brand, which `+` loses.
 */
export type Binary = Brand<'Binary'> & {
  slice(start?: number, end?: number): Binary
  concat(...others: Binary[]): Binary
} & string

/** For a literal, or other text that is known to hold no character above 255. */
export const asBinary = (text: string): Binary => text as Binary

export const NO_BINARY = '' as Binary
export const NO_BYTES: Uint8Array = new Uint8Array(0)

const MOST_ARGUMENTS = 8192

export function toBinary(bytes: Uint8Array): Binary {
  if (bytes.length <= MOST_ARGUMENTS) return String.fromCharCode.apply(null, bytes as unknown as number[]) as Binary
  const half = bytes.length >>> 1
  return toBinary(bytes.subarray(0, half)).concat(toBinary(bytes.subarray(half)))
}

const SLAB_BYTES = 8192
let slab = new ArrayBuffer(SLAB_BYTES)
let slabUsed = 0

/** Zeroed bytes. Small ones share a buffer, since making one costs more than hashing it. See `ownBuffer`. */
export function allocate(length: number): Uint8Array {
  if (length > SLAB_BYTES / 8) return new Uint8Array(length)
  if (slabUsed + length > SLAB_BYTES) {
    slab = new ArrayBuffer(SLAB_BYTES)
    slabUsed = 0
  }
  slabUsed += length
  return new Uint8Array(slab, slabUsed - length, length)
}

/** A copy, where the bytes are part of a larger buffer. A structured clone would take all of that, secrets included. */
export function ownBuffer(bytes: Uint8Array): Uint8Array {
  return bytes.byteLength === bytes.buffer.byteLength ? bytes : bytes.slice()
}

export function putBinary(target: Uint8Array, offset: number, binary: Binary): void {
  for (let index = 0; index < binary.length; index++) target[offset + index] = binary.charCodeAt(index)
}

export function fromBinary(binary: Binary): Uint8Array {
  const bytes = new Uint8Array(binary.length)
  putBinary(bytes, 0, binary)
  return bytes
}

const HEX_PAIRS = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, '0'))

export function binaryToHex(binary: Binary): string {
  let hex = ''
  for (let index = 0; index < binary.length; index++) hex += HEX_PAIRS[binary.charCodeAt(index)]
  return hex
}

export function hexToBinary(hex: string): Binary {
  return hex.replace(/../g, (pair) => String.fromCharCode(Number.parseInt(pair, 16))) as Binary
}

export const toHex = (bytes: Uint8Array): string => binaryToHex(toBinary(bytes))

export const fromHex = (hex: string): Uint8Array => fromBinary(hexToBinary(hex))

export function equalBytes(left: Uint8Array, right: Uint8Array): boolean {
  let index = 0
  while (index < left.length && left[index] === right[index]) index++
  return index === left.length && index === right.length
}

export const lengthOf = (parts: readonly Uint8Array[]): number => parts.reduce((total, part) => total + part.length, 0)

export function concatBytes(parts: readonly Uint8Array[]): Uint8Array {
  const joined = new Uint8Array(lengthOf(parts))
  let offset = 0
  for (const part of parts) {
    joined.set(part, offset)
    offset += part.length
  }
  return joined
}

/** The same memory as a plain `Uint8Array`. A Node `Buffer` slices by reference, and its views are slow to make. */
export function plainBytes(bytes: Uint8Array): Uint8Array {
  return new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length)
}

/** Appends to a buffer that grows as needed. */
export class ByteWriter {
  buffer: Uint8Array
  length = 0

  constructor(capacity = 64) {
    this.buffer = allocate(capacity)
  }

  /** Makes room for `count` more bytes. */
  reserve(count: number): void {
    if (this.length + count <= this.buffer.length) return
    const grown = allocate(Math.max(this.length + count, this.buffer.length * 2))
    grown.set(this.buffer.subarray(0, this.length))
    this.buffer = grown
  }

  byte(value: number): this {
    this.reserve(1)
    this.buffer[this.length++] = value
    return this
  }

  /** Unsigned LEB128, for any safe integer. */
  varint(value: number): this {
    let rest = value
    for (; rest > 0x7fffffff; rest = Math.floor(rest / 0x80)) this.byte((rest & 0x7f) | 0x80)
    for (; rest >= 0x80; rest >>= 7) this.byte((rest & 0x7f) | 0x80)
    return this.byte(rest)
  }

  /** An unsigned big-endian integer of `width` bytes. */
  uint(value: number, width: number): this {
    this.reserve(width)
    let rest = value
    for (let index = width - 1; index >= 0; index--) {
      this.buffer[this.length + index] = rest & 0xff
      rest = Math.floor(rest / 256)
    }
    this.length += width
    return this
  }

  bytes(value: Uint8Array): this {
    this.reserve(value.length)
    this.buffer.set(value, this.length)
    this.length += value.length
    return this
  }

  binary(value: Binary): this {
    this.reserve(value.length)
    putBinary(this.buffer, this.length, value)
    this.length += value.length
    return this
  }

  /** Bytes after their length. */
  block(value: Uint8Array): this {
    return this.varint(value.length).bytes(value)
  }

  /** Items after their count. */
  list<Item>(items: readonly Item[], write: (item: Item) => void): this {
    this.varint(items.length)
    for (const item of items) write(item)
    return this
  }

  /** Each range as the gap before it and its length. */
  ranges(ranges: readonly Range[]): this {
    let reached = 0
    return this.list(ranges, ({ from, to }) => {
      this.varint(from - reached).varint(to - from)
      reached = to
    })
  }

  /** What was written, sharing the writer's memory. */
  view(): Uint8Array {
    return this.buffer.subarray(0, this.length)
  }

  copy(): Uint8Array {
    return this.buffer.slice(0, this.length)
  }
}

/** Reads untrusted bytes. Every method throws `MALFORMED` rather than read past the end. */
export class ByteReader {
  readonly buffer: Uint8Array
  offset = 0

  constructor(buffer: Uint8Array) {
    this.buffer = buffer
  }

  get remaining(): number {
    return this.buffer.length - this.offset
  }

  /** Moves past `count` bytes, and returns where they start. */
  skip(count: number): number {
    if (count > this.remaining) throw malformed('the data ends too early')
    this.offset += count
    return this.offset - count
  }

  byte(): number {
    return this.buffer[this.skip(1)]
  }

  varint(): number {
    if (this.buffer[this.offset] < 0x80) return this.buffer[this.offset++]
    let value = 0
    for (let scale = 1; scale <= 2 ** 49; scale *= 0x80) {
      const byte = this.byte()
      value += (byte & 0x7f) * scale
      if (byte >= 0x80) continue
      if (byte === 0 && scale > 1) throw malformed('a number is padded')
      if (Number.isSafeInteger(value)) return value
      break
    }
    throw malformed('a number is too large')
  }

  /** A varint that may not pass `limit`. */
  bounded(what: string, limit: number): number {
    const value = this.varint()
    if (value > limit) throw malformed(`${what} is ${value}, above the limit of ${limit}`)
    return value
  }

  uint(width: number): number {
    let value = 0
    for (let index = this.skip(width); index < this.offset; index++) value = value * 256 + this.buffer[index]
    return value
  }

  /** The next bytes, sharing the reader's memory. */
  bytes(count: number): Uint8Array {
    return this.buffer.subarray(this.skip(count), this.offset)
  }

  binary(count: number): Binary {
    return toBinary(this.bytes(count))
  }

  block(what: string, limit: number): Uint8Array {
    return this.bytes(this.bounded(`the size of ${what}`, limit))
  }

  list<Item>(what: string, limit: number, read: () => Item): Item[] {
    const items: Item[] = []
    for (let left = this.bounded(`the number of ${what}`, limit); left > 0; left--) items.push(read())
    return items
  }

  ranges(): Range[] {
    let reached = 0
    return this.list('ranges', Infinity, () => {
      const from = reached + this.varint()
      reached = from + this.varint()
      return { from, to: reached }
    })
  }

  rest(): Uint8Array {
    return this.bytes(this.remaining)
  }

  end(): void {
    if (this.remaining > 0) throw malformed(`${this.remaining} bytes follow the end of the data`)
  }
}
