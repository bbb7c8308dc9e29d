import type { MaybeAsync } from '../../base/async/maybe-async.js'
import { DATABASE } from '../../base/limits.js'
import { type Binary, NO_BINARY, NO_BYTES } from '../../codec/bytes.js'
import type { Changeset } from '../merge/changeset.js'
import type { Document, Id } from '../merge/compare.js'
import { type Current, DocumentHistory, firstInsert } from '../merge/document-history.js'
import type { Edit } from '../merge/edit.js'
import { placeOf, type Version } from '../merge/version.js'
import type { Index } from '../query/indexes/index-definition.js'
import { keyOfId, onceKeyOf, type Tables } from './tables.js'

/** A document that edits have reached. */
export interface DocumentDelta {
  readonly collection: string
  readonly id: Id
  readonly before: Version | undefined
  readonly after: Version | undefined
  /** Set if an id that already had a history was inserted again: all documents inserted under it, in log order. */
  inserts?: Document[]
  /** For each idempotency key among the new edits, the result of `DocumentHistory.assignedBetween`. */
  onceOverlaps?: Map<string, string[]>
}

/** The indexes that the app has asked for, by collection and then by `rowsName`. */
export type WantedIndexes = Map<string, Map<string, Index>>

interface QueuedDocument {
  readonly collection: string
  readonly id: Id
  readonly added: Edit[]
  withdrawn: readonly Binary[]
  bytes: number
}

/** What `work` has found for one document. */
export interface Outcome extends DocumentDelta {
  readonly key: Binary
  readonly idRow: Current['idRow']
  readonly bytes: number
}

const NONE: readonly Binary[] = []
const NOTHING: Current = { idRow: undefined, version: undefined }
const ID_ROW_BYTES = 64
const byOrder = (left: Edit, right: Edit): number => (left.order < right.order ? -1 : 1)
const mayInsert = ({ ops }: Edit): boolean => ops.some(([name]) => name === 'insert' || name === 'ensure')

/**
 * The changesets that are still to be applied to some tables, or withdrawn from them. Those that come together are taken
 * together, so that late edits of one document share a replay. `work` does all the reading, and may wait or be run again.
 * `commit` does neither, so that a query never sees a part of an entry.
 */
export class EditQueue {
  /** About the size of the changesets. */
  bytes = 0
  readonly documents: QueuedDocument[] = []
  readonly #byId = new Map<string, Map<Id, QueuedDocument>>()
  readonly #others: [changeset: Omit<Changeset, 'steps'>, order: Binary, isAdded: boolean][] = []

  get isEmpty(): boolean {
    return this.documents.length + this.#others.length === 0
  }

  push(
    { onceKey, drops, definitions, steps, encodedOps, indexes }: Changeset,
    order: Binary,
    bytes: number,
    isAdded: boolean,
  ): void {
    if (onceKey !== null || drops.length + definitions.length > 0)
      this.#others.push([{ onceKey, drops, definitions }, order, isAdded])
    const share = Math.ceil(bytes / Math.max(1, steps.length))
    let index = 0
    this.bytes += bytes
    for (const [at, [collection, ids, ops]] of steps.entries()) {
      const byId = this.#byId.get(collection) ?? new Map<Id, QueuedDocument>()
      this.#byId.set(collection, byId)
      for (const id of ids) {
        const edit = { order, index: indexes?.[index] ?? index, onceKey, ops, encodedOps: encodedOps?.[at] }
        index++
        const known = byId.get(id)
        const queued = known ?? { collection, id, added: isAdded ? [edit] : [], withdrawn: NONE, bytes: 0 }
        if (!known) byId.set(id, this.documents[this.documents.push(queued) - 1])
        else if (isAdded) known.added.push(edit)
        if (!isAdded && queued.withdrawn === NONE) queued.withdrawn = [order]
        else if (!isAdded) (queued.withdrawn as Binary[]).push(order)
        queued.bytes += Math.ceil(share / ids.length)
      }
    }
  }

  /** Changes only the tree of edits, which no query reads. `pause` is called now and then, and may give a promise. */
  *work(tables: Tables, findsConflicts: boolean, pause: () => unknown): MaybeAsync<Outcome[]> {
    const outcomes: Outcome[] = []
    const isLong = this.documents.length >= DATABASE.documentsPerStep
    for (const { collection, id, added, withdrawn, bytes } of this.documents) {
      if (isLong && outcomes.length % DATABASE.documentsPerStep === 0) yield pause()
      const { prefix } = tables.collection(collection)
      const key = keyOfId(prefix, id)
      const idRow = yield* tables.ids.get(key)
      const before = idRow?.order ? yield* tables.documents.get(prefix.concat(placeOf(idRow))) : undefined
      const inserted = idRow || withdrawn.length > 0 || added.length > 1 ? undefined : firstInsert(id, added[0])
      const history = inserted ? undefined : new DocumentHistory(tables.edits, key, id)
      const current = history
        ? yield* history.revise({ idRow, version: before }, added.sort(byOrder), withdrawn)
        : inserted
      const { idRow: revised, version: after } = current ?? NOTHING
      const outcome: Outcome = { collection, id, key, idRow: revised, before, after, bytes }
      outcomes.push(outcome)
      if (!history || !findsConflicts || !(idRow || added.length > 1)) continue
      if (added.some(mayInsert)) outcome.inserts = yield* history.inserts()
      for (const { onceKey } of added) {
        if (onceKey === null) continue
        outcome.onceOverlaps ??= new Map()
        outcome.onceOverlaps.set(onceKey, yield* history.assignedBetween(onceKey))
      }
    }
    if (isLong) yield pause()
    return outcomes
  }

  commit(tables: Tables, outcomes: readonly Outcome[], wanted: WantedIndexes): void {
    for (const [{ onceKey, drops, definitions }, order, isAdded] of this.#others) {
      for (const name of [...drops, ...definitions.map(([name]) => name)]) tables.collection(name).withdraw(order)
      const key = onceKey === null ? NO_BINARY : onceKeyOf(onceKey).concat(order)
      if (key && isAdded) tables.edits.put(key, NO_BYTES, 0)
      else if (key) tables.edits.delete(key)
      for (const name of isAdded ? drops : []) tables.collection(name).drop(order)
      for (const [name, primaryKey, encrypted] of isAdded ? definitions : [])
        tables.collection(name).define(order, primaryKey, encrypted)
    }
    for (const { collection, key, idRow, before, after, bytes } of outcomes) {
      const collectionState = tables.collection(collection)
      const { prefix } = collectionState
      if (idRow) tables.ids.put(key, idRow, ID_ROW_BYTES)
      else tables.ids.delete(key)
      if (before && before.place !== after?.place) tables.documents.delete(prefix.concat(before.place))
      // A huge document does not count in full, or each edit of it would set off a flush that writes it all.
      const size = bytes + Math.min(before?.bytes ?? 0, DATABASE.flushBytes / 4)
      if (after) tables.documents.put((prefix + after.place) as Binary, after.compact, size)
      collectionState.size += Number(Boolean(after)) - Number(Boolean(before))
      const indexes = tables.indexes.get(collection)
      if (!indexes) continue
      for (const [rowsName, stored] of indexes) stored.change(wanted.get(collection)?.get(rowsName), before, after)
    }
  }
}
