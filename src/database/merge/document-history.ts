// The problem: every peer must show what a document's edits give when applied in log order. But a concurrent edit can arrive
// late, and belong before edits that are already applied, and a revocation can take an edit back. Replaying all edits each
// time would be slow. So all edits are stored, in the order of the log, and cut into segments:
//
//   [edits]* [edits]* [edits]* [tail]          * a checkpoint: the document's state at that point
//
// An edit in order is applied to the current version and joins the tail, which becomes a segment when it is full. Any other
// change is replayed from the last checkpoint before it. A segment that it did not touch may have a squashed form to replay.
//
// Invariants:
// 1. The current version is what a replay of all edits gives, whatever order they were added and withdrawn in.
// 2. A segment has the edits after the segment before it, up to its own `order`. `IdRow.last` is at least any of these orders.
// 3. A segment's edits are several times the size of the checkpoint before it, so checkpoints add little room or time.
// 4. Most documents are never edited. While one has only its insert, that edit is not stored: the document stands for it.
//
// Example: edit 1 sets `a` to X, and edit 3 sets `a` to Y. Then edit 2 arrives, which renames `a` to `b`. The replay of
// 1, 2, 3 gives `{ b: X, a: Y }`.
import type { MaybeAsync } from '../../base/async/maybe-async.js'
import { DATABASE } from '../../base/limits.js'
import { type Binary, ByteWriter, NO_BINARY } from '../../codec/bytes.js'
import { ARRAY } from '../../codec/cbor.js'
import { ValueReader } from '../../codec/value-decoder.js'
import { encodeValue, writeValue } from '../../codec/value-encoder.js'
import { ORDER_BYTES } from '../../log/format/entry.js'
import type { KeyRange } from '../tree/cursors.js'
import { afterPrefix, justAfter, type Tree, type TreeKind } from '../tree/tree.js'
import type { Document, Id } from './compare.js'
import { type Edit, EMPTY_STATE, erases, isOnFields, Replay, readEdit, type State, writeEdit } from './edit.js'
import { fieldsOf, WHOLE } from './ops.js'
import { squash } from './squash.js'
import { type InsertedAt, placeOf, Version } from './version.js'

/** What is stored under an id. `order` and `index` are empty while no document has the id. */
export interface IdRow extends InsertedAt {
  /** Unset while the document has only its insert. */
  readonly history?: {
    readonly last: Binary
    /** How many more bytes of edits make the tail a segment. */
    readonly room: number
    readonly onceKeys: readonly string[]
  }
}

const EXISTS = 1
const HAS_HISTORY = 2

export const IDS: TreeKind<IdRow> = {
  isFiltered: true,
  isQueried: true,
  write(writer, { order, index, history }) {
    writer.byte((order ? EXISTS : 0) | (history ? HAS_HISTORY : 0))
    if (order) writer.binary(order).varint(index)
    if (history) writeValue(writer.binary(history.last).varint(history.room), history.onceKeys, 'onceKeys')
  },
  read(bytes) {
    const reader = new ValueReader(bytes)
    const flags = reader.byte()
    const [order, index] = flags & EXISTS ? [reader.binary(ORDER_BYTES), reader.varint()] : [NO_BINARY, 0]
    if (!(flags & HAS_HISTORY)) return { order, index }
    const history = { last: reader.binary(ORDER_BYTES), room: reader.varint(), onceKeys: reader.value() as string[] }
    return { order, index, history }
  },
}

/** A document's row in the tree of ids, and its version. Without any edit it has neither. */
export interface Current {
  readonly idRow: IdRow | undefined
  readonly version: Version | undefined
}

const CHECKPOINT_RATIO = 4
const segmentBytesAfter = (checkpointBytes: number): number =>
  Math.max(DATABASE.segmentBytes, CHECKPOINT_RATIO * checkpointBytes)

const isPlainInsert = ({ onceKey, ops }: Edit): boolean =>
  onceKey === null && ops.length === 1 && ops[0][0] === 'insert'

/** The edit that a document without a history stands for. */
const onlyEdit = (idRow: IdRow, version: Version | undefined): Edit => ({
  ...idRow,
  onceKey: null,
  ops: [['insert', WHOLE, version?.doc ?? {}]],
})

/** The result of a document's first edit, if that needs no history. */
export function firstInsert(id: Id, edit: Edit): Current | undefined {
  if (!isPlainInsert(edit)) return undefined
  const idRow = { order: edit.order, index: edit.index }
  const version = new Version(id, placeOf(idRow), edit.ops[0][2] as Document)
  if (edit.encodedOps) {
    // The document comes last, after the heads of two lists, the operation's name and its empty path.
    const reader = new ValueReader(edit.encodedOps)
    reader.head(ARRAY)
    reader.head(ARRAY)
    reader.check()
    reader.check()
    version.encoded = reader.rest()
  }
  return { idRow, version }
}

/** A segment's row has its squashed edits, which may be none, and then its checkpoint. */
function readSegment(bytes: Uint8Array): { squashed: Uint8Array; checkpoint: Uint8Array } {
  const reader = new ValueReader(bytes)
  return { squashed: reader.block('squashed edits', Infinity), checkpoint: reader.rest() }
}

const decode = <Value>(bytes: Uint8Array): Value => new ValueReader(bytes).value() as Value

/** The rows of one document in the tree of edits. */
export class DocumentHistory {
  readonly #tree: Tree<Uint8Array>
  readonly #id: Id
  /** Each is followed by an order. */
  readonly #edits: Binary
  readonly #segments: Binary

  constructor(tree: Tree<Uint8Array>, key: Binary, id: Id) {
    this.#tree = tree
    this.#id = id
    this.#edits = `${key}e` as Binary
    this.#segments = `${key}s` as Binary
  }

  /** `added` is in log order. Adding an edit again, or withdrawing one that is absent, changes nothing. */
  *revise({ idRow, version }: Current, added: readonly Edit[], withdrawn: readonly Binary[]): MaybeAsync<Current> {
    let { last = idRow?.order ?? NO_BINARY, room = DATABASE.segmentBytes } = idRow?.history ?? {}
    if (idRow && !idRow.history) room -= this.#store(onlyEdit(idRow, version))
    const isInOrder = withdrawn.length === 0 && added[0].order > last
    for (const edit of added) room -= this.#store(edit)
    for (const order of withdrawn) this.#tree.delete(this.#edits.concat(order))
    if (!isInOrder || room <= 0) return yield* this.#replay([...added.map(({ order }) => order), ...withdrawn].sort())
    last = added[added.length - 1].order
    const onceKeys = idRow?.history?.onceKeys ?? EMPTY_STATE.onceKeys
    if (idRow && version && added.every(({ onceKey, ops }) => onceKey === null && isOnFields(ops))) {
      const edited = added.reduce((before, { ops }) => before.edited(ops, true), version)
      return { idRow: { order: idRow.order, index: idRow.index, history: { last, room, onceKeys } }, version: edited }
    }
    const replay = new Replay({ ...EMPTY_STATE, ...idRow, doc: version?.doc, onceKeys })
    for (const edit of added) replay.apply(edit)
    return this.#currentAt(replay.state, last, room)
  }

  /** Every edit, in log order. */
  *all({ idRow, version }: Current): MaybeAsync<Edit[]> {
    if (!idRow) return []
    return idRow.history ? yield* this.#since(() => false) : [onlyEdit(idRow, version)]
  }

  /** The documents that were inserted under this id since it was last deleted, in log order. */
  *inserts(): MaybeAsync<Document[]> {
    const docs: Document[] = []
    for (const { onceKey, ops } of yield* this.#since(erases)) {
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
  *assignedBetween(onceKey: string): MaybeAsync<string[]> {
    const all = yield* this.#since(() => false)
    const hasKey = (edit: Edit): boolean => edit.onceKey === onceKey
    const [first, last] = [all.findIndex(hasKey), all.findLastIndex(hasKey)]
    if (first === last) return []
    const between = all.slice(Math.max(first, all.findLastIndex(erases)), last).filter((edit) => !hasKey(edit))
    const assigned = between.flatMap(({ ops }) => ops).filter(([name]) => name === 'set' || name === 'replace')
    const skipped = new Set(all[last].ops.flatMap((op) => (op[1].length > 0 ? fieldsOf(op) : [])))
    const paths = new Set(assigned.map(([, path]) => path.at(0)))
    return [...skipped].filter((field) => paths.has(field) || paths.has(undefined))
  }

  /** Gives the size of its row. */
  #store(edit: Edit): number {
    const bytes = writeEdit(new ByteWriter(), edit).view()
    this.#tree.put(this.#edits.concat(edit.order), bytes, bytes.length)
    return bytes.length + ORDER_BYTES
  }

  #currentAt({ doc, order, index, onceKeys }: State, last: Binary, room: number): Current {
    if (!last) return { idRow: undefined, version: undefined }
    const history = { last, room: Math.max(0, room), onceKeys }
    const idRow = doc ? { order, index, history } : { order: NO_BINARY, index: 0, history }
    return { idRow, version: doc && new Version(this.#id, placeOf(idRow), doc) }
  }

  /** The rows of a range, each with the order in its key, until `isEnough`. */
  *#rows(
    range: KeyRange,
    isEnough?: (bytes: Uint8Array, order: Binary) => boolean,
  ): MaybeAsync<[Uint8Array, Binary][]> {
    const rows: [Uint8Array, Binary][] = []
    for (const scan = this.#tree.scan(range); scan.next() || (yield* scan.load()); ) {
      const row: [Uint8Array, Binary] = [scan.value, scan.key.slice(-ORDER_BYTES)]
      rows.push(row)
      if (isEnough?.(...row)) break
    }
    return rows
  }

  /** The edits from the last one that passes `isFirst`. */
  *#since(isFirst: (edit: Edit) => boolean): MaybeAsync<Edit[]> {
    const range = { from: this.#edits, to: afterPrefix(this.#edits), isBackward: true }
    const rows = yield* this.#rows(range, (bytes, order) => isFirst(readEdit(bytes, order)))
    return rows.reverse().map((row) => readEdit(...row))
  }

  /** Replays from the last checkpoint before the first of these orders, and writes the segments after it anew. */
  *#replay(changed: readonly Binary[]): MaybeAsync<Current> {
    const [edits, segments] = [this.#edits, this.#segments]
    const [start] = yield* this.#rows({ from: segments, to: segments.concat(changed[0]), isBackward: true }, () => true)
    const checkpoint = start && readSegment(start[0]).checkpoint
    const replay = new Replay(checkpoint ? decode<State>(checkpoint) : EMPTY_STATE)
    let [reached, last, limit] = [
      start?.[1] ?? NO_BINARY,
      start?.[1] ?? NO_BINARY,
      segmentBytesAfter(checkpoint?.length ?? 0),
    ]
    const close = (order: Binary, squashed: Uint8Array): void => {
      const state = encodeValue(replay.state)
      const row = new ByteWriter(squashed.length + state.length + 8).block(squashed).bytes(state).view()
      this.#tree.put(segments.concat(order), row, row.length)
      limit = segmentBytesAfter(state.length)
      last = order
    }
    for (let next = 0; ; ) {
      const later = { from: justAfter(segments.concat(reached)), to: afterPrefix(segments) }
      const [[row, end] = []] = yield* this.#rows(later, () => true)
      const isChanged = !end || changed[next] <= end
      while (end && changed[next] <= end) next++
      const squashed = row && !isChanged ? readSegment(row).squashed : undefined
      if (end && squashed?.length) {
        for (const edit of decode<Edit[]>(squashed)) replay.apply(edit)
        close(end, squashed)
      } else {
        const range = {
          from: justAfter(edits.concat(reached)),
          to: end ? justAfter(edits.concat(end)) : afterPrefix(edits),
        }
        let [open, bytes]: [Edit[], number] = [[], 0]
        const closeOpen = (order: Binary): void => {
          const shorter = squash(open)
          close(order, shorter ? encodeValue(shorter) : new Uint8Array(0))
          ;[open, bytes] = [[], 0]
        }
        if (end) this.#tree.delete(segments.concat(end))
        for (const [stored, order] of yield* this.#rows(range)) {
          open.push(readEdit(stored, order))
          replay.apply(open[open.length - 1])
          bytes += stored.length + ORDER_BYTES
          last = order
          // A segment that late edits have made longer is split only at twice the size, or each would leave a sliver.
          if (bytes >= (end ? 2 * limit : limit)) closeOpen(order)
        }
        if (!end) return this.#currentAt(replay.state, last, limit - bytes)
        if (open.length > 0) closeOpen(end)
      }
      reached = end
    }
  }
}
