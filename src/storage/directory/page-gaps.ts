// The problem: `secure_delete` overwrites a row when it is deleted, but not the copies that SQLite has left of it. When rows move
// between pages, a page may be laid out anew, and its old bytes stay in the gap between its header and its rows. Only VACUUM
// removes those, and that would stop all other work for as long as it takes to copy the file.
//
// So this reads the file to find the table's leaves whose gap is not blank. In each it makes one row so long that it fills the
// page, and puts the row back. The layout of a page is described at https://sqlite.org/fileformat2.html#b_tree_pages.
//
// Invariant: the file is only read. Every change is a statement in a transaction that leaves each row as it was, so a page that is
// misread, or has changed meanwhile, costs no data.
import { readSync } from 'node:fs'
import type { Eventual } from '../../base/async/maybe-async.js'
import { nextTurn } from '../../base/async/yielding.js'
import { SQLITE } from '../limits.js'
import { checkpoint, inTransaction } from '../sqlite/connection.js'
import type { SqliteDriver } from '../sqlite/driver.js'
import { ID } from '../sqlite/rows.js'

const TABLE_LEAF = 13
const HEADER_BYTES = 8
/** The lengths in a row's header may need more bytes when it grows. */
const SLACK_BYTES = 4

export interface TableFile {
  readonly descriptor: number
  readonly pageBytes: number
  /** Its only table, which has a column `data` of blobs. */
  readonly table: string
}

/** A row, and by how much it must grow to fill its page with no overflow. That may be negative. */
interface Filler {
  readonly rowid: bigint
  readonly growth: number
}

/** SQLite's kind of varint, and the offset after it. */
function varintAt(page: Buffer, offset: number): [value: bigint, end: number] {
  let value = 0n
  for (let at = offset; at < offset + 8; at++) {
    value = (value << 7n) | BigInt(page.readUInt8(at) & 127)
    if (page[at] < 128) return [value, at + 1]
  }
  return [(value << 8n) | BigInt(page.readUInt8(offset + 8)), offset + 9]
}

/** Gives nothing for a page that needs no filling. Throws a `RangeError` for some that are malformed. */
export function fillerOf(page: Buffer): Filler | undefined {
  if (page[0] !== TABLE_LEAF) return undefined
  const [count, gapEnd] = [page.readUInt16BE(3), page.readUInt16BE(5)]
  const gap = page.subarray(HEADER_BYTES + 2 * count, gapEnd)
  // The offsets of deleted rows stay at the gap's start, and say nothing. None of their first bytes is as high as a page's size.
  const offsets = gap.findIndex((byte, at) => at % 2 === 0 && (byte === 0 || byte >= page.length >> 8))
  if (count === 0 || offsets < 0 || !gap.subarray(offsets + SLACK_BYTES).some(Boolean)) return undefined
  let free = gap.length + page[7]
  for (let block = page.readUInt16BE(1), last = 0; block > last; [last, block] = [block, page.readUInt16BE(block)])
    free += page.readUInt16BE(block + 2)
  const cells = Array.from({ length: count }, (_, at) => varintAt(page, page.readUInt16BE(HEADER_BYTES + 2 * at)))
  const [smallest, rowidAt] = cells.reduce((one, other) => (other[0] < one[0] ? other : one))
  const size = Number(smallest)
  const [most, least] = [page.length - 35, Math.floor(((page.length - 12) * 32) / 255) - 23]
  const surplus = least + ((size - least) % (page.length - 4))
  const local = size <= most ? size : (surplus <= most ? surplus : least) + 4
  return { rowid: varintAt(page, rowidAt)[0], growth: Math.min(local + free, most) - SLACK_BYTES - size }
}

function fillersIn({ descriptor, pageBytes }: TableFile, offset: number): Filler[] | undefined {
  const bytes = Buffer.allocUnsafe(SQLITE.gapStepBytes)
  const length = readSync(descriptor, bytes, 0, bytes.length, offset)
  const fillers: Filler[] = []
  for (let at = 0; at + pageBytes <= length; at += pageBytes) {
    try {
      const filler = fillerOf(bytes.subarray(at, at + pageBytes))
      if (filler) fillers.push(filler)
    } catch {
      // SQLite will report the damage to whoever needs the page.
    }
  }
  return length > 0 ? fillers : undefined
}

/** Blanks the gaps in one step's pages, and gives the offset to go on from, unless the file has ended. */
function blankSome(driver: SqliteDriver, file: TableFile, offset: number): number | undefined {
  const found = fillersIn(file, offset)
  if (!found) return undefined
  if (found.length > 0) {
    if (!checkpoint(driver)) throw new Error('another program is reading the database')
    const where = `WHERE rowid = ${ID}`
    inTransaction(driver, () => {
      for (const { rowid, growth } of fillersIn(file, offset) ?? []) {
        const id = [Number(rowid >> 32n), Number(rowid & 0xffffffffn)]
        const [row] = driver.prepare(`SELECT data FROM ${file.table} ${where}`).all(...id) as { data: unknown }[]
        if (!(row?.data instanceof Uint8Array) || row.data.length === 0) continue
        const length = Math.max(0, row.data.length + growth)
        for (const data of [new Uint8Array(length), row.data])
          driver.prepare(`UPDATE ${file.table} SET data = ? ${where}`).run(data, ...id)
      }
    })
  }
  return offset + SQLITE.gapStepBytes
}

/** Goes through the whole file, in steps that `use` runs on its database. Checkpoint first and last. */
export async function blankGaps(
  file: TableFile,
  use: (step: (driver: SqliteDriver) => number | undefined) => Eventual<number | undefined>,
): Promise<void> {
  for (let offset: number | undefined = 0; offset !== undefined; await nextTurn()) {
    const from: number = offset
    offset = await use((driver) => blankSome(driver, file, from))
  }
}
