// SQLite does not checksum its pages. It notices a broken structure, but a flipped bit in a value comes back as data,
// and one in a key makes a row vanish. So everything is kept in one table of rows that vouch for themselves:
// 1. A row is addressed by a space and a slot, which together are its rowid. Each log has a space of its own.
// 2. Its data starts with a CRC-32 of the rest and of that address. So a row can be recognised without the B-tree.
// 3. The layers above never ask whether a row exists. Another row has said that it does, so its absence is damage.
import CRC32 from 'crc-32'
import { ByteReader, ByteWriter, plainBytes } from '../../codec/bytes.js'
import { RowDamage, type SqliteDriver, type SqliteStatement } from './driver.js'

export const TABLE = 'plaitdb_rows'
export const SCHEMA = `CREATE TABLE ${TABLE} (id INTEGER PRIMARY KEY, data BLOB)`
export const SLOTS = 2 ** 32

const CRC_BYTES = 4
/** Some drivers bind every number as a double, which would round a large id. */
export const ID = '((? << 32) + CAST(? AS INTEGER))'
const MOST_BATCH_ROWS = 256
const SCRATCH_BYTES = 256 * 1024
const BATCH_BYTES = 64 * 1024

/** A row as the table has it, unchecked. */
export interface RawRow {
  space: number
  slot: number
  data: unknown
}

export const crcOf = (bytes: Uint8Array, space: number, slot: number): number =>
  CRC32.buf(bytes, (Math.imul(space, 0x9e3779b1) + slot) | 0) >>> 0

let scratch = new ByteWriter(SCRATCH_BYTES)

/** The bytes that `write` makes, behind their checksum. They are valid until the next call. */
export function encodeRow(space: number, slot: number, write: (writer: ByteWriter) => void): Uint8Array {
  if (scratch.buffer.length > SCRATCH_BYTES) scratch = new ByteWriter(SCRATCH_BYTES)
  scratch.length = CRC_BYTES
  write(scratch)
  const data = scratch.view()
  scratch.length = 0
  scratch.uint(crcOf(data.subarray(CRC_BYTES), space, slot), CRC_BYTES)
  return data
}

/** A reader for what follows the checksum, if that is right. */
export function decodeRow({ space, slot, data }: RawRow): ByteReader | undefined {
  if (!(data instanceof Uint8Array) || data.length < CRC_BYTES) return undefined
  const reader = new ByteReader(plainBytes(data))
  return reader.uint(CRC_BYTES) === crcOf(reader.buffer.subarray(CRC_BYTES), space, slot) ? reader : undefined
}

/** The table. Its methods must be called within a transaction. */
export class Rows {
  readonly #get: SqliteStatement
  readonly #put: SqliteStatement
  readonly #up: SqliteStatement
  readonly #down: SqliteStatement
  readonly #delete: SqliteStatement

  constructor(driver: SqliteDriver) {
    const within = `FROM ${TABLE} WHERE id >= ${ID} AND id < ${ID}`
    const select = `SELECT id & ${SLOTS - 1} AS slot, data ${within}`
    this.#get = driver.prepare(`SELECT data FROM ${TABLE} WHERE id = ${ID}`)
    this.#put = driver.prepare(`INSERT OR REPLACE INTO ${TABLE} VALUES (${ID}, ?)`)
    this.#up = driver.prepare(`${select} ORDER BY id LIMIT ?`)
    this.#down = driver.prepare(`${select} ORDER BY id DESC LIMIT ?`)
    this.#delete = driver.prepare(`DELETE ${within}`)
  }

  get(space: number, slot: number): ByteReader {
    return this.getIfIntact(space, slot) ?? damaged(space, slot)
  }

  /** For a salvage, in which any row may be missing. */
  getIfIntact(space: number, slot: number): ByteReader | undefined {
    const [row] = this.#get.all(space, slot) as Pick<RawRow, 'data'>[]
    return row && decodeRow({ space, slot, data: row.data })
  }

  put(space: number, slot: number, write: (writer: ByteWriter) => void): void {
    this.#put.run(space, slot, encodeRow(space, slot, write))
  }

  /**
   * The rows with `from <= slot < to`. They are fetched in batches that grow while the rows are small, so a caller that
   * stops early has wasted little. Damage can make SQLite skip rows, which only the caller can notice.
   */
  *scan(space: number, from: number, to: number, isDown = false): Generator<{ slot: number; reader: ByteReader }> {
    for (let [low, high, limit] = [from, to, 1]; ; ) {
      const batch = (isDown ? this.#down : this.#up).all(space, low, space, high, limit) as RawRow[]
      let bytes = 0
      for (const { slot, data } of batch) {
        const reader = (slot >= low && slot < high && decodeRow({ space, slot, data })) || damaged(space, slot)
        if (isDown) high = slot
        else low = slot + 1
        bytes += reader.buffer.length
        yield { slot, reader }
      }
      if (batch.length < limit) return
      limit = Math.min(limit * 4, MOST_BATCH_ROWS, Math.ceil((limit * BATCH_BYTES) / bytes))
    }
  }

  delete(space: number, from: number, to: number): void {
    if (from < to) this.#delete.run(space, from, space, to)
  }

  /** Deletes rows of about `mostBytes` from the top of a range, and tells whether any are left. */
  deleteSome(space: number, from: number, to: number, mostBytes: number): boolean {
    let bytes = 0
    for (const { slot, reader } of this.scan(space, from, to, true)) {
      bytes += reader.buffer.length
      if (bytes < mostBytes) continue
      this.delete(space, slot, to)
      return true
    }
    this.delete(space, from, to)
    return false
  }
}

export function damaged(space: number, slot: number): never {
  throw new RowDamage(`row ${slot} of space ${space} is damaged or missing`)
}
