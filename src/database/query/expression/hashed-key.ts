// The number that a hashed index of MongoDB files a value under: the first 64 bits of the MD5 of its BSON, in which each
// number is cut to a whole one.
import { md5 } from '@noble/hashes/legacy.js'
import { encodeText } from '../../../codec/utf8.js'
import { isNumeric } from '../../merge/compare.js'

const TYPES = {
  end: 0,
  null: 5,
  number: 10,
  text: 15,
  object: 20,
  array: 25,
  bytes: 30,
  flag: 40,
  date: 45,
  pattern: 50,
}
const LIMIT = 2 ** 63

function littleEndian(value: number | bigint, length: number): Uint8Array {
  const view = new DataView(new ArrayBuffer(8))
  view.setBigInt64(0, BigInt(value), true)
  return new Uint8Array(view.buffer, 0, length)
}

/** NaN is 0, and what is out of range is the nearest end. But 2^63 itself wraps around. */
function wholeOf(value: number | bigint): bigint {
  if (value > LIMIT) return BigInt(LIMIT) - 1n
  if (value < -LIMIT) return BigInt(-LIMIT)
  return typeof value === 'bigint' ? value : BigInt(Math.trunc(value) || 0)
}

const terminated = (text: string): Uint8Array => encodeText(`${text}\0`)

/** The type of a value, and its bytes. An array or an object has none of its own. */
function encoded(value: unknown): [type: number, ...parts: Uint8Array[]] {
  if (value === null || value === undefined) return [TYPES.null]
  if (isNumeric(value)) return [TYPES.number, littleEndian(wholeOf(value), 8)]
  if (typeof value === 'boolean') return [TYPES.flag, littleEndian(Number(value), 1)]
  if (value instanceof Date) return [TYPES.date, littleEndian(value.getTime(), 8)]
  if (value instanceof Uint8Array) return [TYPES.bytes, littleEndian(value.length, 5), value]
  if (value instanceof RegExp) return [TYPES.pattern, terminated(value.source), terminated(value.flags)]
  if (typeof value !== 'string') return [Array.isArray(value) ? TYPES.array : TYPES.object]
  const bytes = terminated(value)
  return [TYPES.text, littleEndian(bytes.length, 4), bytes]
}

export function hashedKeyOf(whole: unknown): bigint {
  const seed = 0
  const hash = md5.create().update(littleEndian(seed, 4))
  const add = (value: unknown, name?: string): void => {
    const [type, ...parts] = encoded(value)
    hash.update(littleEndian(type, 4))
    if (name !== undefined) hash.update(terminated(name))
    for (const part of parts) hash.update(part)
    if (type !== TYPES.array && type !== TYPES.object) return
    for (const [key, member] of Object.entries(value as object)) add(member, key)
    hash.update(littleEndian(TYPES.end, 4))
  }
  add(whole)
  return new DataView(hash.digest().buffer).getBigInt64(0, true)
}
