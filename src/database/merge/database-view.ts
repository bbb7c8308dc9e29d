import { LOCAL } from '../../base/limits.js'
import { ByteWriter, concatBytes } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import { ValueReader } from '../../codec/value-decoder.js'
import { encodeValue } from '../../codec/value-encoder.js'
import type { Operation } from '../../stores/operation.js'
import type { View } from '../../stores/views/view.js'
import { type Changeset, readChangeset } from './changeset.js'
import { Holding } from './collection-state.js'
import { Timeline } from './document-history.js'
import { type Edit, hashOf } from './edit.js'
import { fieldsOf } from './ops.js'
import { type Document, type Id, isSame } from './values.js'
import { byBirth, type Version } from './version.js'

/** A document that was inserted, updated or deleted. `doc` is a copy of what it is now. */
export type DocumentChange =
  | { type: 'insert' | 'update'; collection: string; id: Id; doc: Document }
  | { type: 'delete'; collection: string; id: Id; doc: undefined }

/** A document that edits have reached since the last `settle`. */
export interface Move {
  readonly collection: string
  readonly id: Id
  readonly before: Version | undefined
  after: Version | undefined
  /** Set if it was inserted once more: all that were inserted under its id, in log order. */
  inserts?: Document[]
  /** The marks that have reached it, each with the fields that were assigned between two of its runs. */
  straddled?: Map<string, string[]>
}

export function isStill({ before, after }: Move): boolean {
  return before && after ? byBirth(before, after) === 0 && isSame(before.doc, after.doc) : before === after
}

/** The state of a database. Edits are filed as they come, and show once `settle` has been called. */
export class DatabaseView implements View<DocumentChange> {
  /** @internal */
  readonly holdings = new Map<string, Holding>()
  /** @internal Every mark that an entry has had. */
  readonly marks = new Set<string>()
  /** Whether values may be dropped that the log can give again. */
  readonly #forget: boolean
  #moves = new Map<Timeline, Move>()
  /** The operation that `needs` was last asked about, so that `apply` need not read it again. */
  #read: { operation: Operation; changeset: Changeset } | undefined
  /** The edits that `needs` asked for. */
  #hollows: [Timeline, Edit][] = []
  /** Set during a save: the timelines that have changed since it began, as they were then. */
  #savedEarly: Map<Timeline, Uint8Array> | undefined

  /** @internal */
  constructor(forget: boolean) {
    this.#forget = forget
  }

  /** @internal */
  needs(operation: Operation): readonly Hash[] {
    try {
      this.#read = { operation, changeset: readChangeset(operation) }
    } catch {
      return []
    }
    this.#hollows = []
    for (const [collection, ids, ops] of this.#read.changeset.steps) {
      const fields = new Set(ops.filter(([name]) => name === 'rename').flatMap(fieldsOf))
      if (fields.size === 0) continue
      for (const id of ids) {
        const timeline = this.holdings.get(collection)?.timelines.get(id)
        for (const edit of timeline?.hollowsBefore(operation.order, fields) ?? []) {
          this.#hollows.push([timeline as Timeline, edit])
        }
      }
    }
    return [...new Set(this.#hollows.map(([, edit]) => hashOf(edit)))]
  }

  /** @internal */
  recall(earlier: readonly Operation[]): void {
    const opsByHash = new Map(
      earlier.map((operation) => [
        operation.header.hash,
        readChangeset(operation).steps.flatMap(([, ids, ops]) => ids.map(() => ops)),
      ]),
    )
    for (const [timeline, edit] of this.#hollows.splice(0)) {
      this.#beforeChanging(timeline)
      timeline.refill({ ...edit, ops: opsByHash.get(hashOf(edit))?.[edit.index] as Edit['ops'] })
    }
  }

  /** The changes are reported from what `settle` gives. */
  apply(operation: Operation, _changes?: DocumentChange[]): void {
    const read = this.#read
    this.#read = undefined
    const { mark, drops, definitions, steps } =
      read?.operation === operation ? read.changeset : readChangeset(operation)
    const { order } = operation
    if (mark !== null) this.marks.add(mark)
    for (const name of drops) this.#holding(name).drop(order)
    for (const [name, primaryKey, encrypted] of definitions) this.#holding(name).define(order, primaryKey, encrypted)
    let index = 0
    for (const [collection, ids, ops] of steps) {
      const { timelines } = this.#holding(collection)
      for (const id of ids) {
        const known = timelines.get(id)
        const timeline = known ?? new Timeline(id)
        if (known) this.#beforeChanging(known)
        else timelines.set(id, timeline)
        const move = this.#moves.get(timeline) ?? { collection, id, before: timeline.version, after: undefined }
        this.#moves.set(timeline, move)
        if (known && ops.some(([name]) => name === 'insert' || name === 'ensure')) move.inserts = []
        if (known && mark !== null) move.straddled = (move.straddled ?? new Map()).set(mark, [])
        timeline.add({ order, index: index++, mark, ops }, this.#forget)
      }
    }
  }

  /** @internal Gives the documents that edits have reached since the last call. */
  settle(): Move[] {
    if (this.#moves.size === 0) return []
    const moves = this.#moves
    this.#moves = new Map()
    for (const [timeline, move] of moves) {
      timeline.settle(this.#forget)
      move.after = timeline.version
      if (move.inserts) move.inserts = timeline.inserts()
      for (const mark of move.straddled?.keys() ?? []) move.straddled?.set(mark, timeline.assignedBetween(mark))
      this.#holding(move.collection).size += Number(Boolean(move.after)) - Number(Boolean(move.before))
    }
    return [...moves.values()]
  }

  /** @internal Every document of either view, as a move from the earlier to this one. Both must be settled. */
  movesSince(earlier: DatabaseView): Move[] {
    const moves: Move[] = []
    for (const collection of new Set([...earlier.holdings.keys(), ...this.holdings.keys()])) {
      const [was, is] = [earlier, this].map(({ holdings }) => holdings.get(collection)?.timelines)
      for (const id of new Set([...(was?.keys() ?? []), ...(is?.keys() ?? [])])) {
        moves.push({ collection, id, before: was?.get(id)?.version, after: is?.get(id)?.version })
      }
    }
    return moves
  }

  /** @internal */
  isLike(other: DatabaseView): boolean {
    const terms = (view: DatabaseView): unknown => {
      view.settle()
      return [
        [...view.marks].sort(),
        [...view.holdings.keys()]
          .sort()
          .map((name) => [name, view.#holding(name).exists, view.#holding(name).terms.primaryKey ?? null]),
      ]
    }
    return isSame(terms(this), terms(other)) && this.movesSince(other).every(isStill)
  }

  save(): Uint8Array {
    return concatBytes([...this.saveInPieces()])
  }

  /** @internal Timelines are never removed, so those of this moment are the first ones. An edit saves its timeline beforehand. */
  *saveInPieces(): Generator<Uint8Array> {
    const holdings = Array.from(this.holdings, ([name, holding]) => ({
      head: holding.writeHead(new ByteWriter().bytes(encodeValue(name))).view(),
      count: holding.timelines.size,
      timelines: holding.timelines.values(),
    }))
    const early = new Map<Timeline, Uint8Array>()
    let writer = new ByteWriter().bytes(encodeValue([...this.marks])).varint(holdings.length)
    this.#savedEarly = early
    try {
      for (const { head, count, timelines } of holdings) {
        writer.bytes(head)
        for (let left = count; left > 0; left--) {
          const timeline = timelines.next().value as Timeline
          writer.block(early.get(timeline) ?? timeline.save(this.#forget))
          if (writer.length < LOCAL.stepBytes) continue
          yield writer.view()
          writer = new ByteWriter(LOCAL.stepBytes + 1024)
        }
      }
    } finally {
      this.#savedEarly = undefined
    }
    yield writer.view()
  }

  restore(bytes: Uint8Array): void {
    const reader = new ValueReader(bytes)
    for (const mark of reader.value() as string[]) this.marks.add(mark)
    reader.list('collections', Infinity, () => this.#holding(reader.text()).read(reader))
    reader.end()
  }

  #beforeChanging(timeline: Timeline): void {
    if (this.#savedEarly?.has(timeline) === false) this.#savedEarly.set(timeline, timeline.save(this.#forget))
  }

  #holding(name: string): Holding {
    const holding = this.holdings.get(name) ?? new Holding()
    this.holdings.set(name, holding)
    return holding
  }
}
