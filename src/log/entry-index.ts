import type { AccessClock } from '../access/access-clock.js'
import { type Binary, ByteReader, type ByteWriter, fromBinary } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import type { IndexRow } from '../storage/storage.js'

/** What the index holds for a stored entry: enough to validate a child without reading the entry itself. */
export interface EntryMeta {
  readonly position: number
  readonly depth: number
  readonly time: number
  readonly accessClock: AccessClock
}

export function writeMeta(writer: ByteWriter, { position, depth, time, accessClock }: EntryMeta): ByteWriter {
  return writer.varint(position).varint(depth).varint(time).ranges(accessClock)
}

export function readMeta(reader: ByteReader): EntryMeta {
  return { position: reader.varint(), depth: reader.varint(), time: reader.varint(), accessClock: reader.ranges() }
}

const CHECK_BYTES = 3

/** FNV-1a. A damaged row would make honest children look invalid, and SHA-256 per row would cost too much. */
function checkOf(hash: Hash, bytes: Uint8Array, start: number, end: number): number {
  let check = 0x811c9dc5 ^ hash.charCodeAt(0)
  for (let index = start; index < end; index++) check = Math.imul(check ^ bytes[index], 0x01000193)
  return (check ^ (check >>> 24)) & 0xffffff
}

/** An entry is looked up by this much of its hash, which nobody can make two entries share. */
export const SHORT_HASH_BYTES = 24

export const indexedPartOf = (hash: Hash): Binary => hash.slice(0, SHORT_HASH_BYTES)

export const indexKeyOf = (hash: Hash): Uint8Array => fromBinary(indexedPartOf(hash))

/** Room for a usual row. */
export const INDEX_ROW_BYTES = SHORT_HASH_BYTES + 24 + CHECK_BYTES

/** The row shares the writer's memory, so one buffer serves a whole commit. */
export function writeIndexRow(writer: ByteWriter, hash: Hash, meta: EntryMeta): IndexRow {
  const start = writer.length + SHORT_HASH_BYTES
  writeMeta(writer.binary(hash.slice(0, SHORT_HASH_BYTES)), meta)
  writer.uint(checkOf(hash, writer.buffer, start, writer.length), CHECK_BYTES)
  return {
    key: writer.buffer.subarray(start - SHORT_HASH_BYTES, start),
    value: writer.buffer.subarray(start, writer.length),
  }
}

/** Gives nothing for a damaged row. */
export function readIndexRow(hash: Hash, value: Uint8Array): EntryMeta | undefined {
  const end = value.length - CHECK_BYTES
  if (end < 0 || new ByteReader(value.subarray(end)).uint(CHECK_BYTES) !== checkOf(hash, value, 0, end))
    return undefined
  return readMeta(new ByteReader(value))
}
