import { lowerBound } from '../../base/containers/maps-and-lists.js'
import { DATABASE } from '../../base/limits.js'
import { type Binary, ByteWriter, NO_BINARY, toBinary } from '../../codec/bytes.js'
import { decodeValue, ValueReader } from '../../codec/value-decoder.js'
import { encodeValue } from '../../codec/value-encoder.js'
import { ORDER_BYTES } from '../../log/format/entry.js'
import { type Document, type Id, keyOf } from './compare.js'
import { type Edit, EMPTY_STATE, erases, type Packed, pack, Replay, unpack } from './edit.js'
import {
  bytesIn,
  readEdits,
  readSegments,
  type Segment,
  segmentsOf,
  writeEdits,
  writeSegments,
} from './history-segments.js'
import { fieldsOf, type Op } from './ops.js'
import { type InsertedAt, Version } from './version.js'

/**
 * The forms of a document in a snapshot: deleted, encoded in full, or left to be rebuilt from its only edit. Most
 * documents were never updated, and the last form avoids storing those twice.
 */
const ABSENT = 0
const ENCODED = 1
const ONLY_EDIT = 2

const isOverwrite = ([name]: Op): boolean => name === 'set' || name === 'replace' || name === 'hollow'

const NO_SEGMENTS: readonly Segment[] = []

/**
 * The edits of one document in log order, and the document that they produce.
 *
 * Every peer must show what the edits give when applied in log order. But a concurrent edit from another peer can
 * arrive late, and belong before edits that are already applied. Replaying all edits each time would be slow, and
 * keeping every overwritten value would fill the memory. So the history is cut up (see history-segments.ts):
 *
 *   [segment] [segment]* [segment] [segment]* [tail]      * has a checkpoint: the document's state at that point
 *
 * An edit in order is applied to the current state and joins the tail, which becomes a segment when it is full. A late
 * edit is put in its place, and the replay starts at the last checkpoint before it. In a segment, a large value that a
 * later edit overwrites is evicted: its `set` or `replace` becomes a `hollow` op, which has no value.
 *
 * 1. After `settle`, `version` is what a replay of all edits in log order gives, whatever order they arrived in.
 * 2. The segments, followed by the tail, are in log order. A late edit invalidates every checkpoint after it.
 * 3. No evicted value shows in `version`. Only a late `rename` could expose one, so `DatabaseView` first asks
 *    `evictedBefore` which edits the rename needs, reads those from the log, and passes them to `refill`.
 * 4. Of the edits with one idempotency key (`onceKey`), only the first in log order takes effect. A late edit can take
 *    that place, so an edit with a key never causes an earlier one to be evicted or dropped.
 * 5. A `delete` without a key makes earlier edits irrelevant. They are dropped, except those with a key, which must
 *    still suppress later edits with the same key.
 *
 * Example: edit 1 sets `a` to a large value X, and edit 3 sets `a` to Y. Their segment evicts X. Then edit 2 arrives,
 * which renames `a` to `b`. Edit 1 is read from the log again, and the replay of 1, 2, 3 gives `{ b: X, a: Y }`.
 */
export class DocumentHistory {
  readonly id: Id
  /** The document as of the last `settle`. */
  version: Version | undefined
  #onceKeys = EMPTY_STATE.marks
  #segments = NO_SEGMENTS
  /** The edits after the last segment. */
  #tail: Packed[] = []
  #tailBytes = 0
  /** The order of the last edit that erased the document. Earlier edits are kept only if they have a `onceKey`. */
  #erasedAt = NO_BINARY
  /** Continues from `version` with the edits that have arrived in order since the last `settle`. */
  #replay: Replay | undefined
  /** Once an edit has arrived out of order, it and all further edits wait here for `settle`. */
  #late: Packed[] | undefined
  /** The history as a snapshot stored it. The fields above, except `version`, are decoded on first use (`#expand`). */
  #saved: Uint8Array | undefined

  constructor(id: Id) {
    this.id = id
  }

  static restore(saved: Uint8Array): DocumentHistory {
    const reader = new ValueReader(saved)
    const docHistory = new DocumentHistory(reader.value() as Id)
    docHistory.#saved = saved
    if (reader.byte() !== ABSENT) {
      docHistory.version = new Version(docHistory.id, readInsertedAt(reader), () => savedDocument(saved))
    }
    return docHistory
  }

  /** With `mayEvict`, large overwritten values may be evicted. */
  add(edit: Edit, mayEvict: boolean): void {
    this.#expand()
    if (edit.order < this.#erasedAt && edit.onceKey === null) return
    const packed = pack(edit)
    if (erases(edit)) this.#erasedAt = edit.order
    if (this.#late || packed < this.#last) {
      this.#late ??= []
      this.#late.push(packed)
      return
    }
    this.#replay ??= new Replay({ ...EMPTY_STATE, ...this.version, doc: this.version?.doc, marks: this.#onceKeys })
    this.#replay.apply(edit)
    if (erases(edit)) this.#keepOnly(this.#all())
    // An array that grows by `push` reserves room for 16 more, and most documents have one edit.
    if (this.#tail.length === 0) this.#tail = [packed]
    else this.#tail.push(packed)
    this.#tailBytes += packed.length
    this.#closeIfDue(this.#replay, mayEvict)
  }

  /** Brings `version` up to date. Late edits that came together share one replay. */
  settle(mayEvict: boolean): void {
    if (this.#late) this.#replay = this.#mergeIn(this.#late.sort(), mayEvict)
    if (!this.#replay) return
    const state = this.#replay.state
    this.#late = undefined
    this.#replay = undefined
    this.#onceKeys = state.marks
    this.version = state.doc && new Version(this.id, state, state.doc)
  }

  /** The documents that were inserted under this id since it was last deleted, in log order. */
  inserts(): Document[] {
    const mayInsert = (packed: Packed): boolean => packed > this.#erasedAt && /insert|ensure/.test(packed)
    const docs: Document[] = []
    for (const { onceKey, ops } of this.#all().filter(mayInsert).map(unpack)) {
      for (const op of ops) {
        // `ensure`, and an insert that may be a repeat of the same `once` transaction, count only as the first.
        const counts = docs.length === 0 || (op[0] === 'insert' && onceKey === null)
        if (op[0] === 'delete') docs.length = 0
        else if (counts && (op[0] === 'insert' || op[0] === 'ensure')) docs.push(op[2])
      }
    }
    return docs
  }

  /**
   * When several edits have this idempotency key, all but the first are skipped. Returns the fields that the last
   * of them would have changed, and that other edits overwrote between the first and the last.
   */
  assignedBetween(onceKey: string): string[] {
    const all = this.#all()
    const encoded = toBinary(encodeValue(onceKey))
    const positions = [...all.keys()].filter((at) => all[at].includes(encoded) && unpack(all[at]).onceKey === onceKey)
    if (positions.length < 2) return []
    const last = positions[positions.length - 1]
    const between = all.slice(positions[0], last).map(unpack)
    const assigned = between.flatMap((edit) => (edit.onceKey === onceKey ? [] : edit.ops)).filter(isOverwrite)
    const skipped = new Set(unpack(all[last]).ops.flatMap((op) => (op[1].length > 0 ? fieldsOf(op) : [])))
    const paths = new Set(assigned.map(([, path]) => path.at(0)))
    return [...skipped].filter((field) => paths.has(field) || paths.has(undefined))
  }

  /** The edits with evicted values that a rename from or to `fields`, at `order` in the log, may expose. */
  evictedBefore(order: Binary, fields: ReadonlySet<string>): Edit[] {
    this.#expand()
    if (order > this.#last) return []
    const latest = new Map<string, Edit>()
    for (const packed of this.#all()) {
      if (packed > order) break
      if (!packed.includes('hollow')) continue
      const edit = unpack(packed)
      // For each path only the latest evicted value matters. But an edit with an idempotency key may be skipped in the
      // replay, so it is listed beside the earlier edit and does not replace it.
      const turn = edit.onceKey === null ? '' : edit.order
      for (const [name, path] of edit.ops)
        if (name === 'hollow' && fields.has(path[0])) latest.set(keyOf([path, turn]), edit)
    }
    return [...new Set(latest.values())]
  }

  /**
   * Restores an edit with evicted values to the form that the log has. The caller must `add` the rename that needs the
   * values before the next `settle`, or they are evicted again.
   */
  refill(edit: Edit): void {
    this.#late ??= []
    this.#late.push(pack(edit))
  }

  save(mayEvict: boolean): Uint8Array {
    if (this.#saved) return this.#saved
    this.settle(mayEvict)
    const { version } = this
    const writer = new ByteWriter(this.#tailBytes + 128).bytes(encodeValue(this.id))
    if (!version) writer.byte(ABSENT)
    else if (this.#tail.length === 1 && this.#segments.length === 0) writeInsertedAt(writer.byte(ONLY_EDIT), version)
    else writeInsertedAt(writer.byte(ENCODED), version).block(encodeValue(version.doc))
    writeEdits(writer, this.#tail)
    writer.bytes(encodeValue(this.#onceKeys)).varint(this.#erasedAt.length).binary(this.#erasedAt)
    writeSegments(writer, this.#segments)
    return writer.view()
  }

  get #last(): Binary {
    return this.#tail.at(-1) ?? this.#segments.at(-1)?.last ?? NO_BINARY
  }

  #expand(): void {
    if (!this.#saved) return
    const { reader } = openSaved(this.#saved)
    this.#saved = undefined
    this.#setTail(readEdits(reader))
    this.#onceKeys = reader.value() as string[]
    this.#erasedAt = reader.binary(reader.varint())
    this.#segments = readSegments(reader)
  }

  #all(): Packed[] {
    return this.#segments.flatMap(({ edits }) => edits).concat(this.#tail)
  }

  #setTail(edits: Packed[]): void {
    this.#tail = edits
    this.#tailBytes = bytesIn(edits)
  }

  /** Discards the segments. The tail becomes those of `edits` that follow `#erasedAt` or have an idempotency key. */
  #keepOnly(edits: Packed[]): void {
    this.#segments = NO_SEGMENTS
    this.#setTail(edits.filter((packed) => packed > this.#erasedAt || unpack(packed).onceKey !== null))
  }

  /** Puts each late edit in its segment or the tail, and replays from the last checkpoint before the first one. */
  #mergeIn(late: Packed[], mayEvict: boolean): Replay {
    const erased = this.#erasedAt
    if (erased !== '' && late.some((packed) => packed.startsWith(erased))) this.#keepOnly(joined(this.#all(), late))
    else {
      let next = 0
      this.#segments = this.#segments.flatMap((segment) => {
        if (next > 0) segment.after = undefined
        const end = lowerBound(late.length, (index) => late[index].slice(0, ORDER_BYTES) > segment.last)
        if (end === next) return segment
        const edits = joined(segment.edits, late.slice(next, end))
        next = end
        return segmentsOf(edits, mayEvict)
      })
      this.#setTail(joined(this.#tail, late.slice(next)))
    }
    const segments = this.#segments
    const from = segments.findLastIndex(({ after }) => after)
    const replay = new Replay(segments[from]?.after ?? EMPTY_STATE)
    for (let index = from + 1; index < segments.length; index++) {
      for (const packed of segments[index].squashedEdits ?? segments[index].edits) replay.apply(unpack(packed))
      if (keepsCheckpoint(index, segments.length)) segments[index].after = replay.state
    }
    for (const packed of this.#tail) replay.apply(unpack(packed))
    this.#closeIfDue(replay, mayEvict)
    return replay
  }

  /** Turns the tail into a segment if it is full. `replay` must have applied all of the tail. */
  #closeIfDue(replay: Replay, mayEvict: boolean): void {
    let edits = this.#tail
    if (edits.length < DATABASE.segmentEdits && (edits.length < 4 || this.#tailBytes < DATABASE.segmentBytes)) return
    const segments = [...this.#segments]
    const last = segments.at(-1)?.edits
    // Large edits fill the tail quickly, and each segment keeps its last value of a field. Joining the tail to a short
    // last segment lets that segment's value be evicted too.
    if (last && last.length + edits.length <= DATABASE.segmentEdits && bytesIn(last) <= 2 * this.#tailBytes) {
      edits = last.concat(edits)
      segments.pop()
    }
    this.#segments = segments.concat(segmentsOf(edits, mayEvict))
    this.#setTail([])
    for (const [index, segment] of this.#segments.entries()) {
      if (index === this.#segments.length - 1) segment.after = replay.state
      else if (!keepsCheckpoint(index, this.#segments.length)) segment.after = undefined
    }
  }
}

/** Whether segment `index` of `count` keeps a checkpoint: about two do for each doubling of the distance to the end. */
function keepsCheckpoint(index: number, count: number): boolean {
  return (index + 1) % 2 ** Math.floor(Math.log2(Math.max(1, (count - index) / 2))) === 0
}

/** Merges both lists in log order. A late edit replaces a known edit of the same entry, which `refill` relies on. */
function joined(known: readonly Packed[], late: readonly Packed[]): Packed[] {
  const byOrder = new Map([...known, ...late].map((packed) => [packed.slice(0, ORDER_BYTES), packed]))
  return [...byOrder.values()].sort()
}

function writeInsertedAt(writer: ByteWriter, { order, index }: Version): ByteWriter {
  return writer.binary(order).varint(index)
}

function readInsertedAt(reader: ValueReader): InsertedAt {
  return { order: reader.binary(ORDER_BYTES), index: reader.varint() }
}

/** Returns the encoded document if the snapshot has one, and a reader that is positioned at the edits. */
function openSaved(saved: Uint8Array): { encoded: Uint8Array | undefined; reader: ValueReader } {
  const reader = new ValueReader(saved)
  reader.check()
  const form = reader.byte()
  if (form !== ABSENT) readInsertedAt(reader)
  return { encoded: form === ENCODED ? reader.block('a document', Infinity) : undefined, reader }
}

function savedDocument(saved: Uint8Array): Document {
  const { encoded, reader } = openSaved(saved)
  if (encoded) return decodeValue(encoded) as Document
  const replay = new Replay(EMPTY_STATE)
  replay.apply(unpack(readEdits(reader)[0]))
  return replay.state.doc as Document
}
