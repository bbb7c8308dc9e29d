// Finds the rows in a SQLite file that SQLite cannot read, by looking at every page on its own. So a damaged header,
// schema or inner page hides nothing. The format is that of https://sqlite.org/fileformat2.html. What is found may be
// damaged or out of date: salvage.ts sorts that out.

import { closeSync, existsSync, fstatSync, openSync, readSync } from 'node:fs'
import { hasCode } from '../../base/errors.js'
import { ByteReader } from '../../codec/bytes.js'
import { systemCode } from '../files/files.js'
import { PAGE_BYTES } from '../sqlite/connection.js'
import { decodeRow, type RawRow } from '../sqlite/rows.js'

const TABLE_LEAF = 13
const LEAF_HEADER_BYTES = 8
const POINTER_BYTES = 4
/** How much of a row stays in its leaf. The rest is in a chain of overflow pages. */
const MOST_LOCAL_BYTES = PAGE_BYTES - 35
const LEAST_LOCAL_BYTES = Math.floor(((PAGE_BYTES - 12) * 32) / 255) - 23
const OVERFLOW_BYTES = PAGE_BYTES - POINTER_BYTES

const WAL_HEADER_BYTES = 32
const FRAME_HEADER_BYTES = 24
const FRAME_BYTES = FRAME_HEADER_BYTES + PAGE_BYTES

export const walBytesFor = (frames: number): number => WAL_HEADER_BYTES + frames * FRAME_BYTES

/** A file that may be missing, cut short, or unreadable in places. Such bytes read as zeros. */
export interface ByteSource {
  readonly size: number
  read(position: number, length: number): Uint8Array
}

type PageAt = (page: number) => Uint8Array

interface PagedFile {
  /** Where to look for a row's overflow pages. If the write-ahead log is damaged or old, its versions are the wrong ones. */
  versions: PageAt[]
  bytes: number
}

export function* rowsInFiles(databasePath: string): Generator<RawRow> {
  const files = [databasePath, `${databasePath}-wal`].map((path) =>
    existsSync(path) ? openSync(path, 'r') : undefined,
  )
  try {
    yield* rowsIn(sourceOf(files[0]), sourceOf(files[1]))
  } finally {
    for (const descriptor of files) if (descriptor !== undefined) closeSync(descriptor)
  }
}

function sourceOf(descriptor: number | undefined): ByteSource {
  return {
    size: descriptor === undefined ? 0 : fstatSync(descriptor).size,
    read(position, length) {
      const bytes = new Uint8Array(length)
      try {
        if (descriptor !== undefined) readSync(descriptor, bytes, 0, length, position)
      } catch (error) {
        if (systemCode(error) !== 'EIO') throw error
      }
      return bytes
    },
  }
}

/** The rows of every version of every page, newest first. */
export function* rowsIn(database: ByteSource, wal: ByteSource): Generator<RawRow> {
  const frames = committedFrames(wal)
  const latest = new Map(frames.map(({ page, position }) => [page, position]))
  const inDatabase: PageAt = (page) => database.read(Math.max(0, page - 1) * PAGE_BYTES, PAGE_BYTES)
  const newest: PageAt = (page) => {
    const position = latest.get(page)
    return position === undefined ? inDatabase(page) : wal.read(position, PAGE_BYTES)
  }
  const file = { versions: frames.length > 0 ? [newest, inDatabase] : [inDatabase], bytes: database.size + wal.size }
  for (const { position } of frames.reverse()) yield* rowsOfPage(wal.read(position, PAGE_BYTES), file)
  for (let position = PAGE_BYTES; position < database.size; position += PAGE_BYTES) {
    yield* rowsOfPage(database.read(position, PAGE_BYTES), file)
  }
}

/**
 * SQLite stops at the first frame with a wrong checksum, and so loses every commit after it. This goes on. The file is
 * written over from its start, and frames of earlier rounds are known by their salts.
 */
function committedFrames(wal: ByteSource): { page: number; position: number }[] {
  const wordsAt = (position: number): number[] => {
    const reader = new ByteReader(wal.read(position, 16))
    return [0, 1, 2, 3].map(() => reader.uint(4))
  }
  const salts = [...wordsAt(16).slice(0, 2), ...wordsAt(WAL_HEADER_BYTES).slice(2)]
  const frames: { page: number; position: number }[] = []
  let committed = 0
  for (let start = WAL_HEADER_BYTES; start + FRAME_BYTES <= wal.size; start += FRAME_BYTES) {
    const [page, pagesAfterCommit, ...frameSalts] = wordsAt(start)
    if (!frameSalts.some((salt) => salts.includes(salt))) continue
    frames.push({ page, position: start + FRAME_HEADER_BYTES })
    if (pagesAfterCommit > 0) committed = frames.length
  }
  return frames.slice(0, committed)
}

function* rowsOfPage(page: Uint8Array, file: PagedFile): Generator<RawRow> {
  // One bit of the type may be wrong. Any type will not do: users choose what an overflow page holds, after a zero.
  const wrongBits = page[0] ^ TABLE_LEAF
  if ((wrongBits & (wrongBits - 1)) !== 0) return
  const statedEnd = LEAF_HEADER_BYTES + 2 * (page[3] * 256 + page[4])
  for (let pointer = LEAF_HEADER_BYTES; pointer < PAGE_BYTES; pointer += 2) {
    let row: RawRow | undefined
    try {
      row = readCell(new ByteReader(page.subarray(page[pointer] * 256 + page[pointer + 1])), file)
    } catch (error) {
      if (!hasCode(error, 'MALFORMED')) throw error
    }
    if (row) yield row
    // The number of cells may be wrong too, so the pointers beyond it are followed while they lead to rows.
    else if (pointer >= statedEnd) return
  }
}

/** Gives nothing unless the cell has the shape of a row of the table: a rowid, and one blob. */
function readCell(cell: ByteReader, file: PagedFile): RawRow | undefined {
  const size = Number(readVarint(cell))
  const rowid = readVarint(cell)
  const spilled = LEAST_LOCAL_BYTES + ((size - LEAST_LOCAL_BYTES) % OVERFLOW_BYTES)
  const local = cell.bytes(size <= MOST_LOCAL_BYTES ? size : spilled <= MOST_LOCAL_BYTES ? spilled : LEAST_LOCAL_BYTES)
  const header = new ByteReader(local)
  const [headerBytes, idType, dataType] = [0, 1, 2].map(() => Number(readVarint(header)))
  const fits = headerBytes === header.offset && idType === 0 && dataType === 12 + 2 * (size - headerBytes)
  if (!fits || size > file.bytes || rowid >= 2n ** 63n) return undefined
  const record = new Uint8Array(size)
  record.set(local)
  const [space, slot] = [Number(rowid >> 32n), Number(BigInt.asUintN(32, rowid))]
  const row = { space, slot, data: record.subarray(headerBytes) }
  const firstPage = local.length < size ? cell.uint(POINTER_BYTES) : 0
  for (const pageAt of local.length < size ? file.versions : []) {
    for (let [filled, page] = [local.length, firstPage]; filled < size; filled += OVERFLOW_BYTES) {
      const link = new ByteReader(pageAt(page))
      page = link.uint(POINTER_BYTES)
      record.set(link.buffer.subarray(POINTER_BYTES, POINTER_BYTES + size - filled), filled)
    }
    if (decodeRow(row)) break
  }
  return row
}

/** SQLite's varint: big-endian, seven bits in each of up to eight bytes, and eight in a ninth. */
function readVarint(reader: ByteReader): bigint {
  let value = 0n
  for (let count = 0; count < 8; count++) {
    const byte = reader.byte()
    value = (value << 7n) | BigInt(byte & 0x7f)
    if (byte < 0x80) return value
  }
  return (value << 8n) | BigInt(reader.byte())
}
