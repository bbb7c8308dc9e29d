import { chunks } from '../../base/containers/maps-and-lists.js'
import { PlaitError } from '../../base/errors.js'
import { NO_BYTES } from '../../codec/bytes.js'
import { SQLITE } from '../limits.js'
import type { Commit, IndexRow, RecordRange, Replaced, StoredRecord } from '../storage.js'
import { HashIndex } from './hash-index.js'
import {
  type Extent,
  FIRST_INDEX_SLOT,
  HEAD,
  type Head,
  type Label,
  putHead,
  putLabel,
  putRecords,
  type RecordRow,
  readRecords,
  readState,
  STATE,
  setState,
  UNDO_STATE,
} from './log-rows.js'
import { damaged, type Rows } from './rows.js'

/** A record whose end is this far beyond the last one's starts a `Jump`. No record holds so many entries. */
const LEAST_JUMP = 2 ** 20
/** About what a record takes in a page besides its bytes, and what a head takes besides its state and its pairs. */
const RECORD_ROW_BYTES = 24
const HEAD_FIELD_BYTES = 64

/** One log of the table. A read gives all that was stored, or throws `RowDamage`. */
export class StoredLog {
  readonly id: number
  readonly label: Label
  readonly head: Head
  readonly #rows: Rows
  readonly #index: HashIndex
  #smallCommits = 0
  #paddedBytes = 0

  constructor(rows: Rows, id: number, label: Label, head: Head) {
    this.id = id
    this.label = label
    this.head = head
    this.#rows = rows
    this.#index = new HashIndex(rows, id, FIRST_INDEX_SLOT)
  }

  /** The part of the log that no rollback can take back. */
  get committed(): Extent {
    return this.head.undo ?? this.head
  }

  stateAt({ state }: Extent): Uint8Array | undefined {
    return typeof state === 'number' ? readState(this.#rows.get(this.id, state)) : state
  }

  setManifest(manifest: Uint8Array | undefined): void {
    this.label.manifest = manifest
    putLabel(this.#rows, this.id, this.label)
  }

  /** The caller has compared `commit.after` with the head. */
  append({ records, index, state, newest, completesIndex, isIncompressible }: Commit): void {
    const { head } = this
    const hasLarge = records.some(({ bytes }) => bytes.length >= SQLITE.leastCompressedBytes)
    if (hasLarge || head.lastRecordEnd - head.groupedEnd >= SQLITE.mostUngroupedEntries) this.#group(head.lastRecordEnd)
    const placed = records.map((record) => {
      const previousEnd = head.lastRecordEnd
      if (record.end - previousEnd >= LEAST_JUMP)
        head.jumps.push({ end: record.end, slot: this.#slotOf(previousEnd) + 1 })
      const slot = this.#slotOf(record.end)
      if (slot >= HEAD) throw new PlaitError('TOO_LARGE', `A log can hold at most ${HEAD - 1} entries`)
      head.lastRecordEnd = record.end
      return { slot, previousEnd, end: record.end, records: [record] }
    })
    head.end = head.lastRecordEnd
    if (hasLarge) head.groupedEnd = head.end
    head.newest = newest ?? NO_BYTES
    head.index = this.#index.add(head.index, index)
    if (completesIndex) head.needsScrub = false
    if (state) setState(this.#rows, this.id, head, STATE, state)
    putHead(this.#rows, this.id, head, this.#paddedSizeBefore(records))
    for (const row of placed) putRecords(this.#rows, this.id, row.slot, row, isIncompressible)
  }

  /** See `Storage.merge`. */
  merge(after: number, record: StoredRecord): boolean {
    const { head } = this
    if (record.end !== head.lastRecordEnd || head.needsScrub || after < (head.undo?.end ?? 0)) return false
    const [first] = this.#upFrom(after)
    if (first?.previousEnd !== after) return false
    this.#group(after)
    this.#replace({ previousEnd: after, end: record.end, records: [record] })
    head.groupedEnd = record.end
    putHead(this.#rows, this.id, head, this.#paddedBytes)
    return true
  }

  /** See `Storage.replace`. A row may also hold records on either side, which move to rows of their own. */
  replace({ after, records }: Replaced): void {
    const { end } = records[records.length - 1]
    const rows: RecordRow[] = []
    for (const row of this.#upFrom(after)) if (rows.push(row) && row.end >= end) break
    const stored = rows.flatMap((row) => row.records)
    const groups = [
      stored.filter((record) => record.end <= after),
      ...records.map((record) => [record]),
      stored.filter((record) => record.end > end),
    ]
    let { previousEnd } = rows[0]
    for (const group of groups.filter(({ length }) => length > 0)) {
      const row = { previousEnd, end: group[group.length - 1].end, records: group }
      this.#replace(row)
      previousEnd = row.end
    }
    this.head.groupedEnd = Math.max(this.head.groupedEnd, previousEnd)
  }

  read({ after, upTo, reverse, maxBytes }: RecordRange): StoredRecord[] {
    const found: StoredRecord[] = []
    let size = 0
    for (const row of reverse ? this.#downFrom(upTo, after) : this.#upFrom(after)) {
      for (const record of reverse ? [...row.records].reverse() : row.records) {
        if (record.end <= after || record.end > upTo) continue
        found.push(record)
        size += record.bytes.length
        if (size >= maxBytes) return found
      }
      if (!reverse && row.end >= upTo) break
    }
    return found
  }

  find(keys: readonly Uint8Array[]): (Uint8Array | undefined)[] {
    if (this.head.needsScrub) throw new PlaitError('DAMAGED', 'The index of the log was lost to damage')
    return this.#index.find(this.head.index, keys)
  }

  indexRows(): Iterable<IndexRow[]> {
    return this.#index.all(this.head.index)
  }

  /** From now on, `rollBackSome` can bring the log back to how it stands. */
  beginUndo(owner: number): void {
    const { head } = this
    const { end, lastRecordEnd, newest, needsScrub } = head
    const hasManifest = this.label.manifest !== undefined
    this.#group(lastRecordEnd)
    head.undo = { end, lastRecordEnd, newest, state: undefined, owner, hasManifest, needsScrub }
    setState(this.#rows, this.id, head.undo, UNDO_STATE, this.stateAt(head))
    putHead(this.#rows, this.id, head)
  }

  /** From now on any process may roll the log back, and none writes to it before that. */
  abandonUndo(): void {
    if (this.head.undo) this.head.undo.owner = 0
    putHead(this.#rows, this.id, this.head)
  }

  endUndo(): void {
    this.head.undo = undefined
    this.#rows.delete(this.id, UNDO_STATE, UNDO_STATE + 1)
    putHead(this.#rows, this.id, this.head)
  }

  /**
   * One step of a rollback. Tells whether another is needed before `endUndo`. The index keeps the pairs of the entries that go, whose
   * hashes no peer has seen. A database's root may name them, so it is checked against the entries themselves.
   */
  rollBackSome(): boolean {
    const { head, committed } = this
    const { end, lastRecordEnd, newest } = committed
    const lastSlot = this.#slotOf(lastRecordEnd)
    const hasMore = this.#rows.deleteSome(this.id, lastSlot + 1, HEAD, SQLITE.deletedPerStepBytes)
    const jumps = head.jumps.filter(({ slot }) => slot <= lastSlot)
    Object.assign(head, {
      end,
      lastRecordEnd,
      newest,
      jumps,
      groupedEnd: lastRecordEnd,
      needsScrub: head.undo?.needsScrub,
    })
    setState(this.#rows, this.id, head, STATE, this.stateAt(committed))
    putHead(this.#rows, this.id, head)
    if (!hasMore && !head.undo?.hasManifest) this.setManifest(undefined)
    return hasMore
  }

  /**
   * When a page in the middle of the table overflows, SQLite spreads its rows evenly over its neighbours. That leaves
   * little room, so a run of small commits would do it at nearly every one, and write five pages each time. So the head
   * is padded, and shrinks by what each commit adds. Only when the padding is used up does the page overflow.
   */
  #paddedSizeBefore(records: readonly StoredRecord[]): number {
    const bytes = records.reduce((total, record) => total + record.bytes.length + RECORD_ROW_BYTES, 0)
    this.#smallCommits = bytes < SQLITE.leastCompressedBytes ? this.#smallCommits + 1 : 0
    if (this.#smallCommits < SQLITE.commitsBeforePadding) return 0
    const { index, state } = this.head
    const needed = HEAD_FIELD_BYTES + index.pending.length + (typeof state === 'object' ? state.length : 0)
    this.#paddedBytes = this.#paddedBytes - bytes < needed ? SQLITE.paddedHeadBytes : this.#paddedBytes - bytes
    return this.#paddedBytes
  }

  /**
   * A small record is too small to compress, and its row's own fields weigh on it. So once many have gathered, they
   * move into rows that hold a group each. No later group reaches back past `end`, so a rollback can cut there.
   */
  #group(end: number): void {
    const { groupedEnd } = this.head
    this.head.groupedEnd = Math.max(groupedEnd, end)
    if (end - groupedEnd < SQLITE.leastGroupedEntries) return
    let previousEnd = groupedEnd
    const small = this.read({ after: groupedEnd, upTo: end, reverse: false, maxBytes: Infinity })
    for (const records of chunks(small, SQLITE.recordsPerGroup)) {
      const row = { previousEnd, end: records[records.length - 1].end, records }
      this.#replace(row)
      previousEnd = row.end
    }
  }

  /** Puts one row in the place of those that it spans. */
  #replace(row: RecordRow): void {
    const slot = this.#slotOf(row.end)
    this.#rows.delete(this.id, this.#slotOf(row.previousEnd) + 1, slot)
    putRecords(this.#rows, this.id, slot, row)
  }

  /** The slot of a record that ends here. Later records have higher slots, also if no record does end here. */
  #slotOf(end: number): number {
    const { jumps } = this.head
    let next = jumps.length
    while (next > 0 && jumps[next - 1].end > end) next--
    const slot = next === 0 ? end : jumps[next - 1].slot + end - jumps[next - 1].end
    return Math.min(slot, (jumps[next]?.slot ?? HEAD + 1) - 1)
  }

  /** The rows that end after `after`, lowest first. */
  *#upFrom(after: number): Generator<RecordRow> {
    let reached = after
    if (reached >= this.head.lastRecordEnd) return
    for (const { slot, reader } of this.#rows.scan(this.id, this.#slotOf(after) + 1, HEAD)) {
      const row = readRecords(reader)
      if (row.previousEnd > reached) damaged(this.id, slot - 1)
      yield row
      reached = row.end
      if (reached === this.head.lastRecordEnd) return
    }
    damaged(this.id, this.#slotOf(this.head.lastRecordEnd))
  }

  /** The rows that can hold records with `after < end <= upTo`, highest first. */
  *#downFrom(upTo: number, after: number): Generator<RecordRow> {
    const [above] = this.#upFrom(upTo)
    if (above) yield above
    for (let end = above?.previousEnd ?? this.head.lastRecordEnd; end > after; ) {
      const row = readRecords(this.#rows.get(this.id, this.#slotOf(end)))
      yield row
      end = row.previousEnd
    }
  }
}
