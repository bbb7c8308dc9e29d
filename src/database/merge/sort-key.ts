// Turns values into keys that compare byte by byte as `compareValues` compares the values. No key is the start of another,
// so keys can be joined into the key of a list.
import { type Binary, binaryToHex, hexToBinary, toBinary } from '../../codec/bytes.js'
import { encodeText } from '../../codec/utf8.js'
import { type Document, rankOf } from './compare.js'

const END = '\0'
const NUMBER = 3
const TEXT = 4
const OBJECT = 5
const ARRAY = 6
const BYTES = 7
const BOOLEAN = 8
const DATE = 9
const LENGTH_BYTES = 4
const FLOAT_BYTES = 8
/** How a bigint differs from the nearest number. */
const [BELOW, EXACT, ABOVE] = ['\x01', '\x02', '\x03']

const float = new DataView(new ArrayBuffer(FLOAT_BYTES))

/** The first byte of the keys of all values that have the rank of this one. */
export const rankKeyOf = (value: unknown): Binary => String.fromCharCode(rankOf(value) + 1) as Binary

export const uint32Key = (number: number): Binary =>
  String.fromCharCode(number >>> 24, (number >>> 16) & 0xff, (number >>> 8) & 0xff, number & 0xff) as Binary

const uint32At = (key: Binary, at: number): number => Number.parseInt(binaryToHex(key.slice(at, at + LENGTH_BYTES)), 16)

const inverted = (key: string): string =>
  Array.from(key, (byte) => String.fromCharCode(0xff - byte.charCodeAt(0))).join('')

function floatKey(number: number): string {
  if (Number.isNaN(number)) return END.repeat(FLOAT_BYTES)
  float.setFloat64(0, number === 0 ? 0 : number)
  const [high, low] = [float.getUint32(0), float.getUint32(4)]
  return number < 0 ? uint32Key(~high) + uint32Key(~low) : uint32Key(high | 0x80000000) + uint32Key(low)
}

function numberKey(value: number | bigint): string {
  if (typeof value === 'number') return floatKey(value) + EXACT
  const nearest = Math.max(-Number.MAX_VALUE, Math.min(Number(value), Number.MAX_VALUE))
  const rest = value - BigInt(nearest)
  if (rest === 0n) return floatKey(nearest) + EXACT
  const hex = (rest < 0n ? -rest : rest).toString(16)
  const digits = hexToBinary(hex.length % 2 ? `0${hex}` : hex)
  const size = uint32Key(digits.length) + digits
  return floatKey(nearest) + (rest < 0n ? BELOW + inverted(size) : ABOVE + size)
}

/** UTF-8 sorts by code point. The bytes 0 and 1 become two bytes each, so that 0 can end the text. */
function textKey(text: string): string {
  if (/^[ -~]*$/.test(text)) return text + END
  return toBinary(encodeText(text)).replaceAll('\x01', '\x01\x02').replaceAll(END, '\x01\x01') + END
}

function bodyOf(value: unknown): string {
  if (typeof value === 'string') return textKey(value)
  if (typeof value === 'number' || typeof value === 'bigint') return numberKey(value)
  if (typeof value === 'boolean') return value ? '\x01' : END
  if (value === null || value === undefined) return ''
  if (value instanceof Date) return floatKey(value.getTime())
  if (value instanceof Uint8Array) return uint32Key(value.length) + toBinary(value)
  if (Array.isArray(value)) return value.map(sortKeyOf).join('') + END
  const fields = Object.entries(value as Document)
  return fields.map(([name, member]) => rankKeyOf(member) + textKey(name) + bodyOf(member)).join('') + END
}

export const sortKeyOf = (value: unknown): Binary => (rankKeyOf(value) + bodyOf(value)) as Binary

function endOfBody(key: Binary, kind: number, at: number): number {
  if (kind === TEXT) return key.indexOf(END, at) + 1
  if (kind === BYTES) return at + LENGTH_BYTES + uint32At(key, at)
  if (kind === NUMBER) {
    const [sign, rest] = [key[at + FLOAT_BYTES], at + FLOAT_BYTES + 1]
    if (sign === EXACT) return rest
    return rest + LENGTH_BYTES + (sign === BELOW ? ~uint32At(key, rest) >>> 0 : uint32At(key, rest))
  }
  if (kind !== ARRAY && kind !== OBJECT) return at + (kind === DATE ? FLOAT_BYTES : Number(kind === BOOLEAN))
  let end = at
  while (key.charCodeAt(end) > 0)
    end = endOfBody(key, key.charCodeAt(end), kind === OBJECT ? endOfBody(key, TEXT, end + 1) : end + 1)
  return end + 1
}

/** Where the key of the value that starts at `at` ends. */
export const endOfSortKey = (key: Binary, at: number): number => endOfBody(key, key.charCodeAt(at), at + 1)
