// The first byte of a key names its table. All but MANIFEST and UNDOING go on with a prefix derived from the log's name.
import { backend } from '#crypto'
import { ByteReader, ByteWriter, fromBinary, NO_BYTES } from '../../codec/bytes.js'
import { encodeText } from '../../codec/utf8.js'

export const DROPPING = 1
export const INDEX = 2
export const MANIFEST = 3
export const RECORD = 4
export const STATE = 5
export const UNDOING = 6
/** Holds the number of the last journal whose commits are all in the tables. */
export const JOURNAL_KEY = encodeText('journal')

const PREFIX_BYTES = 16
const POSITION_BYTES = 7

type Span = { gte: Uint8Array; lt: Uint8Array }

export const prefixOf = (log: string): Uint8Array => fromBinary(backend.sha256(encodeText(log)).slice(0, PREFIX_BYTES))

export const wholeTable = (table: number): Span => ({ gte: Uint8Array.of(table), lt: Uint8Array.of(table + 1) })

export function keyOf(table: number, prefix: Uint8Array, rest: Uint8Array = NO_BYTES): Uint8Array {
  return new ByteWriter(1 + prefix.length + rest.length).byte(table).bytes(prefix).bytes(rest).buffer
}

export function recordKey(prefix: Uint8Array, end: number): Uint8Array {
  return new ByteWriter(1 + PREFIX_BYTES + POSITION_BYTES).byte(RECORD).bytes(prefix).uint(end, POSITION_BYTES).buffer
}

export function endOf(key: Uint8Array): number {
  return new ByteReader(key.subarray(-POSITION_BYTES)).uint(POSITION_BYTES)
}

export function rowsOf(table: number, prefix: Uint8Array): Span {
  return { gte: keyOf(table, prefix), lt: keyOf(table, prefix, new Uint8Array(64).fill(0xff)) }
}
