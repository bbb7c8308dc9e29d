// Writes the pieces of the old logs to a new table, and later proves that the finished file holds just those.
import CRC32 from 'crc-32'
import { yielder } from '../../base/async/yielding.js'
import { concatBytes, NO_BYTES } from '../../codec/bytes.js'
import { HASH_BYTES } from '../../codec/cid.js'
import { readChecked } from '../../crypto/checksum.js'
import { MIGRATION } from '../limits.js'
import type { Catalog } from '../sqlite/catalog.js'
import { FIRST_LOG, putHead } from '../sqlite/log-rows.js'
import type { StoredLog } from '../sqlite/stored-log.js'
import { firstNumber, MOST_END, type Piece } from './contents.js'

/** The kind of record that holds entries. It goes on with its first position and their number. */
const PACK_RECORD = 1
const ROW_BYTES = 64

/** Stands for a set of 32-bit numbers, in whatever order they come. */
class Tally {
  count = 0
  #sum = 0

  add(number: number): void {
    // Without the mixing, two errors could cancel out as easily as 1 + 4 is 2 + 3.
    const mixed = Math.imul(number ^ (number >>> 16), 0x45d9f3b)
    this.#sum = (this.#sum + Math.imul(mixed ^ (mixed >>> 16), 0x45d9f3b)) | 0
    this.count++
  }

  equals(other: Tally): boolean {
    return this.count === other.count && this.#sum === other.#sum
  }
}

/** Adds a checksum of each thing in a piece to a tally, and gives about the size of the piece. */
function addTo(tally: Tally, { log, manifest, records, index, state }: Piece): number {
  const seed = CRC32.str(log)
  let size = 0
  const add = (bytes: Uint8Array, place: number): void => {
    tally.add(CRC32.buf(bytes, place))
    size += ROW_BYTES + bytes.length
  }
  if (manifest) add(manifest, seed + 1)
  if (state) add(state, seed + 2)
  for (const { end, bytes } of records) add(bytes, CRC32.str(String(end), seed))
  for (const { key, value } of index) add(value, CRC32.buf(key, seed))
  return size
}

/** The positions of a log's entries, as its records give them and as its index does. */
interface Positions {
  inRecords: Tally
  inIndex: Tally
  /** The index row with the highest position, as the end that it implies and the start of its entry's hash. */
  last: { end: number; key: Uint8Array }
}

export class Copy {
  readonly #written = new Tally()
  readonly #positions = new Map<string, Positions>()
  readonly #pace = yielder()

  async write(catalog: Catalog, piece: Piece): Promise<void> {
    const { manifest, records, index, state } = piece
    const log = catalog.forWriting(piece.log)
    if (manifest) log.setManifest(manifest)
    if (records.length > 0 || index.length > 0 || state) {
      log.append({ after: log.head.end, records, index, state, fsync: false })
      this.#notePositions(piece)
    }
    // There are no notes yet, but until this call the catalog holds on to every log that was changed.
    catalog.noteEnds()
    await this.#pace(addTo(this.#written, piece))
  }

  /**
   * In the new layout, an entry that the index lacks was never stored. So a log whose index does not match its records
   * is marked for a scrub, which rebuilds the index and reports what is lost. After damage every log is, and one whose
   * index reaches beyond its records keeps that end, so that it does not seem merely shorter.
   */
  async markForScrub(catalog: Catalog, isDamaged: boolean): Promise<void> {
    for (const [name, { inRecords, inIndex, last }] of this.#positions) {
      if (name.includes('-') || (!isDamaged && inRecords.equals(inIndex))) continue
      const { id, head } = catalog.get(name) as StoredLog
      if (isDamaged && last.end > head.end) {
        // The scrub looks a missing entry up by no more of its hash than the index has.
        head.newest = concatBytes([last.key, new Uint8Array(HASH_BYTES)]).subarray(0, HASH_BYTES)
        head.end = last.end
      }
      head.needsScrub = true
      putHead(catalog.rows, id, head)
      await this.#pace(MIGRATION.logBytes)
    }
  }

  /** Reads every log back, and tells whether they hold all that was written and nothing else. */
  async isIn(catalog: Catalog, onProgress: (fraction: number) => void): Promise<boolean> {
    const found = new Tally()
    for (let id = FIRST_LOG; id < catalog.root.nextId; id++) {
      const name = catalog.byId(id)?.label.name
      // The second look goes by the index of names, as every later one will.
      catalog.forget()
      const log = name === undefined ? undefined : catalog.get(name)
      if (log?.id !== id) return false
      for (const piece of piecesOf(log)) {
        await this.#pace(MIGRATION.logBytes + addTo(found, piece))
        onProgress(found.count / this.#written.count)
      }
    }
    return found.equals(this.#written)
  }

  #notePositions({ log, records, index }: Piece): void {
    const positions = this.#positions.get(log) ?? {
      inRecords: new Tally(),
      inIndex: new Tally(),
      last: { end: 0, key: NO_BYTES },
    }
    this.#positions.set(log, positions)
    for (const { key, value } of index) {
      const position = firstNumber(value) ?? -1
      positions.inIndex.add(position)
      if (position >= positions.last.end && position < MOST_END)
        positions.last = { end: position + 1, key: key.slice() }
    }
    for (const { bytes } of records) {
      const reader = readChecked(bytes)
      if (reader?.byte() !== PACK_RECORD) continue
      const [start, count] = [reader.varint(), reader.varint()]
      for (let position = start; position < start + count; position++) positions.inRecords.add(position)
    }
  }
}

function* piecesOf(stored: StoredLog): Generator<Piece> {
  const { label, head } = stored
  const empty = { log: label.name as string, records: [], index: [] }
  yield { ...empty, manifest: label.manifest, state: stored.stateAt(head) }
  for (let after = 0; after < head.lastRecordEnd; ) {
    const records = stored.read({ after, upTo: head.lastRecordEnd, reverse: false, maxBytes: MIGRATION.batchBytes })
    yield { ...empty, records }
    after = records.at(-1)?.end ?? head.lastRecordEnd
  }
  for (const index of stored.indexRows()) yield { ...empty, index }
}
