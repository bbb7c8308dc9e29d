// The rows of one log, in slot order: its records, its head, a large state, its label, and its index. The head comes
// right after the last record, and holds a small state itself, so that a small commit usually changes a single page.
import snappy from 'snappyjs'
import { ByteReader, ByteWriter, NO_BYTES } from '../../codec/bytes.js'
import { decodeText, encodeText } from '../../codec/utf8.js'
import { SQLITE } from '../limits.js'
import type { StoredRecord } from '../storage.js'
import { EMPTY_INDEX, type IndexRoot, readIndexRoot, writeIndexRoot } from './hash-index.js'
import type { Rows } from './rows.js'

export const HEAD = 2 ** 31
export const STATE = HEAD + 1
/** The state to go back to, while the head has an `undo`. */
export const UNDO_STATE = HEAD + 2
export const LABEL = HEAD + 3
export const FIRST_INDEX_SLOT = HEAD + 4

/** The spaces that are no logs. */
export const CATALOG = 0
export const SIGNALS = 1
/** Holds a second copy of each label, in the slot of the log's id. Without its manifest a whole log is unusable. */
export const LABEL_COPIES = 2
export const FIRST_LOG = 3

/** Says what a space is used for. Every space up to the catalog's `nextId` has one. */
export interface Label {
  /** Numbers the logs in the order of their creation. Ids and names are used again, and serials are not. */
  serial: number
  /** Unset once the log is dropped. */
  name: string | undefined
  manifest: Uint8Array | undefined
  /** For a space that is free, the next free one, or 0. */
  nextFree: number
}

/** From the record that ends at `end`, which is in `slot`, slots and ends rise in step. */
export interface Jump {
  end: number
  slot: number
}

/** How far a log has come. */
export interface Extent {
  /** What the next append must follow. It is beyond `lastRecordEnd` if the last records are lost. */
  end: number
  lastRecordEnd: number
  /** See `Commit.newest`. */
  newest: Uint8Array
  /** The state itself if it is small, or else the slot of its row. */
  state: Uint8Array | number | undefined
}

/** What to go back to, unless the process `owner` finishes its `withRollback`. Other processes see only this much. */
export interface Undo extends Extent {
  /** It is 0 once the work has failed. */
  owner: number
  hasManifest: boolean
  needsScrub: boolean
}

export interface Head extends Extent {
  /** Ends can leap by billions after damage, and there are only 2^31 slots for records. */
  jumps: Jump[]
  /** The records after this end are small, and each has a row of its own. */
  groupedEnd: number
  index: IndexRoot
  /** A salvage has emptied the index, and may have lost records. */
  needsScrub: boolean
  undo: Undo | undefined
}

/** A row of one record, or of a group of them. It says where the row before it ends, so that a missing row shows. */
export interface RecordRow {
  previousEnd: number
  end: number
  records: readonly StoredRecord[]
}

/** The flags of a `RecordRow`. */
const COMPRESSED = 1
const GROUP = 2

export const emptyHead = (): Head => ({
  end: 0,
  lastRecordEnd: 0,
  newest: NO_BYTES,
  state: undefined,
  jumps: [],
  groupedEnd: 0,
  index: EMPTY_INDEX,
  needsScrub: false,
  undo: undefined,
})

const PADDING = new Uint8Array(SQLITE.paddedHeadBytes)

const readBlock = (reader: ByteReader): Uint8Array => reader.block('a part of a row', Infinity)
const readFlag = (reader: ByteReader): boolean => reader.byte() === 1

function writeOptional(writer: ByteWriter, bytes: Uint8Array | undefined): ByteWriter {
  return writer.byte(Number(bytes !== undefined)).block(bytes ?? NO_BYTES)
}

function readOptional(reader: ByteReader): Uint8Array | undefined {
  const [isSet, bytes] = [readFlag(reader), readBlock(reader)]
  return isSet ? bytes : undefined
}

export function putLabel(rows: Rows, id: number, { serial, name, manifest, nextFree }: Label): void {
  const write = (writer: ByteWriter): void => {
    writeOptional(writer.varint(serial).varint(nextFree), name === undefined ? name : encodeText(name))
    writeOptional(writer, manifest)
  }
  rows.put(id, LABEL, write)
  rows.put(LABEL_COPIES, id, write)
}

export function readLabel(reader: ByteReader): Label {
  const [serial, nextFree, name] = [reader.varint(), reader.varint(), readOptional(reader)]
  return { serial, nextFree, name: name && decodeText(name), manifest: readOptional(reader) }
}

function writeExtent(writer: ByteWriter, { end, lastRecordEnd, newest, state }: Extent): ByteWriter {
  writer.varint(end).varint(lastRecordEnd).block(newest)
  return typeof state === 'number' ? writer.varint(state) : writeOptional(writer.varint(0), state)
}

function readExtent(reader: ByteReader): Extent {
  const [end, lastRecordEnd, newest] = [reader.varint(), reader.varint(), readBlock(reader)]
  return { end, lastRecordEnd, newest, state: reader.varint() || readOptional(reader) }
}

/** The row is padded to `leastBytes`. See `StoredLog.append`. */
export function putHead(rows: Rows, id: number, head: Head, leastBytes = 0): void {
  const { jumps, groupedEnd, index, needsScrub, undo } = head
  rows.put(id, HEAD, (writer) => {
    writeExtent(writer, head).list(jumps, ({ end, slot }) => writer.varint(end).varint(slot))
    writeIndexRoot(writer.varint(groupedEnd), index)
      .byte(Number(needsScrub))
      .byte(Number(undo !== undefined))
    if (undo) writeExtent(writer, undo).varint(undo.owner).byte(Number(undo.hasManifest)).byte(Number(undo.needsScrub))
    if (writer.length < leastBytes) writer.bytes(PADDING.subarray(writer.length, leastBytes))
  })
}

export function readHead(reader: ByteReader): Head {
  return {
    ...readExtent(reader),
    jumps: reader.list('jumps', Infinity, () => ({ end: reader.varint(), slot: reader.varint() })),
    groupedEnd: reader.varint(),
    index: readIndexRoot(reader),
    needsScrub: readFlag(reader),
    undo: readFlag(reader)
      ? { ...readExtent(reader), owner: reader.varint(), hasManifest: readFlag(reader), needsScrub: readFlag(reader) }
      : undefined,
  }
}

/** Gives nothing for bytes that are too few to be worth it, or hardly shrink, as encrypted ones do. */
function compressed(bytes: Uint8Array): Uint8Array | undefined {
  const packed = bytes.length >= SQLITE.leastCompressedBytes ? snappy.compress(bytes) : bytes
  return packed.length < 0.9 * bytes.length ? packed : undefined
}

function encodeGroup(records: readonly StoredRecord[], rowEnd: number): Uint8Array {
  const writer = new ByteWriter()
  return writer.list(records, ({ end, bytes }) => writer.varint(rowEnd - end).block(bytes)).view()
}

function decodeGroup(group: ByteReader, rowEnd: number): StoredRecord[] {
  return group.list('records', Infinity, () => ({ end: rowEnd - group.varint(), bytes: readBlock(group) }))
}

export function putRecords(
  rows: Rows,
  id: number,
  slot: number,
  { previousEnd, end, records }: RecordRow,
  isIncompressible = false,
): void {
  const isGroup = records.length > 1
  const bytes = isGroup ? encodeGroup(records, end) : records[0].bytes
  const packed = isIncompressible ? undefined : compressed(bytes)
  rows.put(id, slot, (writer) =>
    writer
      .varint(end)
      .varint(end - previousEnd)
      .byte((packed ? COMPRESSED : 0) | (isGroup ? GROUP : 0))
      .bytes(packed ?? bytes),
  )
}

export function readRecords(reader: ByteReader): RecordRow {
  const end = reader.varint()
  const previousEnd = end - reader.varint()
  const flags = reader.byte()
  const bytes = flags & COMPRESSED ? snappy.uncompress(reader.rest()) : reader.rest()
  return { previousEnd, end, records: flags & GROUP ? decodeGroup(new ByteReader(bytes), end) : [{ end, bytes }] }
}

/**
 * Sets the state of an extent, which the caller then stores with the head. A large state goes to `slot`, behind the end
 * at which it was saved, by which a salvage tells its versions apart.
 */
export function setState(rows: Rows, id: number, extent: Extent, slot: number, state: Uint8Array | undefined): void {
  const isLarge = state !== undefined && state.length > SQLITE.stateInHeadBytes
  if (isLarge) rows.put(id, slot, (writer) => writer.varint(extent.end).bytes(state))
  else if (extent.state === slot) rows.delete(id, slot, slot + 1)
  extent.state = isLarge ? slot : state
}

export function readState(reader: ByteReader): Uint8Array {
  reader.varint()
  return reader.rest()
}

export function putBytes(rows: Rows, id: number, slot: number, bytes: Uint8Array): void {
  rows.put(id, slot, (writer) => writer.bytes(bytes))
}
