import { chunks, lowerBound } from '../../base/containers/maps-and-lists.js'
import { DATABASE } from '../../base/limits.js'
import { type Binary, ByteWriter, toBinary } from '../../codec/bytes.js'
import { decodeValue, ValueReader } from '../../codec/value-decoder.js'
import { encodeValue } from '../../codec/value-encoder.js'
import { ORDER_BYTES } from '../../log/format/entry.js'
import { type Edit, EMPTY_STATE, erases, type Packed, pack, Replay, type State, unpack } from './edit.js'
import {
  readEdits,
  readSegment,
  type Segment,
  segmentOf,
  sizeOf,
  writeEdits,
  writeSegment,
} from './history-segments.js'
import { fieldsOf, type Op } from './ops.js'
import { type Document, type Id, keyOf } from './values.js'
import { Version } from './version.js'

/** How a snapshot gives a document. Most were never updated, and are not stored a second time. */
const ABSENT = 0
const ENCODED = 1
const ONLY_EDIT = 2

/** A late edit lands in the last run more often than not, which starts from the checkpoint before. */
const SAVED_CHECKPOINTS = 2

const isOverwrite = ([name]: Op): boolean => name === 'set' || name === 'replace' || name === 'hollow'

const NO_RUNS: readonly Segment[] = []

/** The edits of one document in log order, and what they add up to. */
export class DocumentHistory {
  readonly id: Id
  /** The document as of the last `settle`. */
  version: Version | undefined
  #marks = EMPTY_STATE.marks
  #segments = NO_RUNS
  /** The edits after the last run. */
  #tail: Packed[] = []
  #tailBytes = 0
  /** The order of the last edit that erased the document. Before it, only marked edits are kept. */
  #erasedAt: Binary = ''
  /** Goes on from `version` with the edits that came in order. */
  #replay: Replay | undefined
  /** Edits that wait for `settle`, since one of them came out of order. */
  #late: Packed[] | undefined
  /** A snapshot of all the above, for as long as nothing has needed it. */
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

  /** With `forget`, overwritten values may be dropped. */
  add(edit: Edit, forget: boolean): void {
    this.#expand()
    if (edit.order < this.#erasedAt && edit.mark === null) return
    const packed = pack(edit)
    if (erases(edit)) this.#erasedAt = edit.order
    if (this.#late || packed < this.#last) {
      this.#late ??= []
      this.#late.push(packed)
      return
    }
    this.#replay ??= new Replay({ ...EMPTY_STATE, ...this.version, doc: this.version?.doc, marks: this.#marks })
    this.#replay.apply(edit)
    if (erases(edit)) this.#keepOnly(this.#all())
    // An array that grows by `push` reserves room for 16 more, and most documents have one edit.
    if (this.#tail.length === 0) this.#tail = [packed]
    else this.#tail.push(packed)
    this.#tailBytes += packed.length
    this.#closeIfDue(this.#replay, forget)
  }

  /** Brings `version` up to date. Late edits that came together share one replay. */
  settle(forget: boolean): void {
    if (this.#late) this.#replay = this.#mergeIn(this.#late.sort(), forget)
    if (!this.#replay) return
    const state = this.#replay.state
    this.#late = undefined
    this.#replay = undefined
    this.#marks = state.marks
    this.version = state.doc && new Version(this.id, state, state.doc)
  }

  /** The documents that were inserted under this id since it was last free, in log order. */
  inserts(): Document[] {
    const mayInsert = (packed: Packed): boolean => packed > this.#erasedAt && /insert|ensure/.test(packed)
    const docs: Document[] = []
    for (const { mark, ops } of this.#all().filter(mayInsert).map(unpack)) {
      for (const op of ops) {
        if (op[0] === 'delete') docs.length = 0
        else if (docs.length === 0 ? op[0] === 'insert' || op[0] === 'ensure' : op[0] === 'insert' && mark === null) {
          docs.push(op[2] as Document)
        }
      }
    }
    return docs
  }

  /** The fields that a skipped run of marked work would have changed, and that were assigned since the first run. */
  assignedBetween(mark: string): string[] {
    const all = this.#all()
    const encoded = toBinary(encodeValue(mark))
    const segments = [...all.keys()].filter((at) => all[at].includes(encoded) && unpack(all[at]).mark === mark)
    if (segments.length < 2) return []
    const last = segments[segments.length - 1]
    const between = all.slice(segments[0], last).map(unpack)
    const assigned = between.flatMap((edit) => (edit.mark === mark ? [] : edit.ops)).filter(isOverwrite)
    const skipped = new Set(unpack(all[last]).ops.flatMap((op) => (op[1].length > 0 ? fieldsOf(op) : [])))
    const paths = new Set(assigned.map(([, path]) => path.at(0)))
    return [...skipped].filter((field) => paths.has(field) || paths.has(undefined))
  }

  /** The edits whose dropped values a rename from or to these fields, at this place in the log, may need. */
  evictedBefore(order: Binary, fields: ReadonlySet<string>): Edit[] {
    this.#expand()
    if (order > this.#last) return []
    const latest = new Map<string, Edit>()
    for (const packed of this.#all()) {
      if (packed > order) break
      if (!packed.includes('hollow')) continue
      const edit = unpack(packed)
      // A marked edit may have lost its turn, so it hides no earlier one.
      const turn = edit.mark === null ? '' : edit.order
      for (const [name, path] of edit.ops)
        if (name === 'hollow' && fields.has(path[0])) latest.set(keyOf([path, turn]), edit)
    }
    return [...new Set(latest.values())]
  }

  /** Puts back an edit as the log has it. It stays whole if the rename that needs it is added next. */
  refill(edit: Edit): void {
    this.#late ??= []
    this.#late.push(pack(edit))
  }

  save(forget: boolean): Uint8Array {
    if (this.#saved) return this.#saved
    this.settle(forget)
    const { version } = this
    const writer = new ByteWriter(this.#tailBytes + 128).bytes(encodeValue(this.id))
    if (!version) writer.byte(ABSENT)
    else if (this.#tail.length === 1 && this.#segments.length === 0) writeInsertedAt(writer.byte(ONLY_EDIT), version)
    else writeInsertedAt(writer.byte(ENCODED), version).block(encodeValue(version.doc))
    writeEdits(writer, this.#tail)
    writer.bytes(encodeValue(this.#marks)).varint(this.#erasedAt.length).binary(this.#erasedAt)
    const checkpoints = this.#segments.slice(-SAVED_CHECKPOINTS)
    writer.list(this.#segments, (run) => {
      writeSegment(writer, run)
      writer.block(encodeValue(checkpoints.includes(run) ? (run.after ?? null) : null))
    })
    return writer.view()
  }

  get #last(): Binary {
    return this.#tail.at(-1) ?? this.#segments.at(-1)?.last ?? ''
  }

  #expand(): void {
    if (!this.#saved) return
    const { reader } = openSaved(this.#saved)
    this.#saved = undefined
    this.#setTail(readEdits(reader))
    this.#marks = reader.value() as string[]
    this.#erasedAt = reader.binary(reader.varint())
    this.#segments = reader.list('runs', Infinity, () => ({
      ...readSegment(reader),
      after: (decodeValue(reader.block('a checkpoint', Infinity)) as State | null) ?? undefined,
    }))
  }

  #all(): Packed[] {
    return this.#segments.flatMap(({ edits }) => edits).concat(this.#tail)
  }

  #setTail(edits: Packed[]): void {
    this.#tail = edits
    this.#tailBytes = sizeOf(edits)
  }

  /** Starts over with those of these edits that still matter. */
  #keepOnly(edits: Packed[]): void {
    this.#segments = NO_RUNS
    this.#setTail(edits.filter((packed) => packed > this.#erasedAt || unpack(packed).mark !== null))
  }

  /** Files each late edit in its run, and replays from the last checkpoint before the first of them. */
  #mergeIn(late: Packed[], forget: boolean): Replay {
    const erased = this.#erasedAt
    if (erased !== '' && late.some((packed) => packed.startsWith(erased))) this.#keepOnly(joined(this.#all(), late))
    else {
      let next = 0
      this.#segments = this.#segments.flatMap((run) => {
        if (next > 0) run.after = undefined
        const end = lowerBound(late.length, (index) => late[index].slice(0, ORDER_BYTES) > run.last)
        if (end === next) return run
        const edits = joined(run.edits, late.slice(next, end))
        next = end
        return runsOf(edits, forget)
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
    this.#closeIfDue(replay, forget)
    return replay
  }

  /** `replay` has come to the end of the tail. */
  #closeIfDue(replay: Replay, forget: boolean): void {
    let edits = this.#tail
    if (edits.length < DATABASE.segmentEdits && (edits.length < 4 || this.#tailBytes < DATABASE.segmentBytes)) return
    const segments = [...this.#segments]
    const last = segments.at(-1)?.edits
    // A short run takes in the next, so that one large value is kept for many that were overwritten.
    if (last && last.length + edits.length <= DATABASE.segmentEdits && sizeOf(last) <= 2 * this.#tailBytes) {
      edits = last.concat(edits)
      segments.pop()
    }
    this.#segments = segments.concat(runsOf(edits, forget))
    this.#setTail([])
    for (const [index, run] of this.#segments.entries()) {
      if (index === this.#segments.length - 1) run.after = replay.state
      else if (!keepsCheckpoint(index, this.#segments.length)) run.after = undefined
    }
  }
}

/** The further back, the further apart: about two checkpoints for each doubling of the distance. */
function keepsCheckpoint(index: number, count: number): boolean {
  return (index + 1) % 2 ** Math.floor(Math.log2(Math.max(1, (count - index) / 2))) === 0
}

function runsOf(edits: Packed[], forget: boolean): Segment[] {
  const parts = edits.length < 2 * DATABASE.segmentEdits ? [edits] : chunks(edits, DATABASE.segmentEdits)
  return parts.map((part) => segmentOf(part, forget))
}

/** Both lists in order. A late edit takes the place of a known one of the same entry. */
function joined(known: readonly Packed[], late: readonly Packed[]): Packed[] {
  const byOrder = new Map([...known, ...late].map((packed) => [packed.slice(0, ORDER_BYTES), packed]))
  return [...byOrder.values()].sort()
}

function writeInsertedAt(writer: ByteWriter, { order, index }: Version): ByteWriter {
  return writer.binary(order).varint(index)
}

function readInsertedAt(reader: ValueReader): { order: Binary; index: number } {
  return { order: reader.binary(ORDER_BYTES), index: reader.varint() }
}

/** Gives the encoded document if there is one, and a reader that has come to the edits. */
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
