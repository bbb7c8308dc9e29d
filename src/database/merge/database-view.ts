import { LOCAL } from '../../base/limits.js'
import { ByteWriter, concatBytes } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import { ValueReader } from '../../codec/value-decoder.js'
import { encodeValue } from '../../codec/value-encoder.js'
import { orderKey } from '../../log/format/entry.js'
import type { Operation } from '../../stores/operation.js'
import type { View } from '../../stores/views/view.js'
import { type Changeset, readChangeset } from './changeset.js'
import { CollectionState } from './collection-state.js'
import { type Document, type Id, isSame } from './compare.js'
import { DocumentHistory } from './document-history.js'
import { type Edit, hashOf } from './edit.js'
import { fieldsOf } from './ops.js'
import { byInsertionOrder, type Version } from './version.js'

/** A document that was inserted, updated or deleted. `doc` is a copy of what it is now. */
export type DocumentChange =
  | { type: 'insert' | 'update'; collection: string; id: Id; doc: Document }
  | { type: 'delete'; collection: string; id: Id; doc: undefined }

/** A document that edits have reached since the last `settle`. */
export interface DocumentDelta {
  readonly collection: string
  readonly id: Id
  readonly before: Version | undefined
  after: Version | undefined
  /** Set if an id that already had a history was inserted again: all documents inserted under it, in log order. */
  inserts?: Document[]
  /** For each idempotency key among the new edits, the result of `DocumentHistory.assignedBetween`. */
  onceOverlaps?: Map<string, string[]>
}

export function isNoop({ before, after }: DocumentDelta): boolean {
  return before && after ? byInsertionOrder(before, after) === 0 && isSame(before.doc, after.doc) : before === after
}

/** Throws for an entry that must change nothing. */
interface EntryRules {
  check(changeset: Changeset, actor: Operation['actor']): void
}

/** The state of a database. `apply` adds edits to the document histories, and they show after `settle`. */
export class DatabaseView implements View<DocumentChange> {
  /** @internal */
  readonly collectionStates = new Map<string, CollectionState>()
  /** @internal Every idempotency key that an entry has had. */
  readonly onceKeys = new Set<string>()
  /** Whether large overwritten values may be evicted. They can be read from the log again. */
  readonly #mayEvict: boolean
  readonly #rules: EntryRules | undefined
  #deltas = new Map<DocumentHistory, DocumentDelta>()
  /** The operation last given to `earlierWritesFor`, so that `apply` need not read it again. */
  #read: { operation: Operation; changeset: Changeset } | undefined
  /** The edits with evicted values that `earlierWritesFor` asked for. `takeEarlierWrites` restores them. */
  #evicted: [DocumentHistory, Edit][] = []
  /** Set during a save: for each history that has changed since the save began, its bytes from before the change. */
  #savedEarly: Map<DocumentHistory, Uint8Array> | undefined

  /** @internal */
  constructor(mayEvict: boolean, rules?: EntryRules) {
    this.#rules = rules
    this.#mayEvict = mayEvict
  }

  /** @internal A late rename may expose evicted values. Returns the hashes of the entries that have those values. */
  earlierWritesFor(operation: Operation): readonly Hash[] {
    try {
      this.#read = { operation, changeset: readChangeset(operation) }
    } catch {
      return []
    }
    this.#evicted = []
    for (const [collection, ids, ops] of this.#read.changeset.steps) {
      const fields = new Set(ops.filter(([name]) => name === 'rename').flatMap(fieldsOf))
      if (fields.size === 0) continue
      for (const id of ids) {
        const docHistory = this.collectionStates.get(collection)?.docHistories.get(id)
        for (const edit of docHistory?.evictedBefore(orderKey(operation.header), fields) ?? []) {
          this.#evicted.push([docHistory as DocumentHistory, edit])
        }
      }
    }
    return [...new Set(this.#evicted.map(([, edit]) => hashOf(edit)))]
  }

  /** @internal */
  takeEarlierWrites(earlier: readonly Operation[]): void {
    const opsByHash = new Map(
      earlier.map((operation) => [
        operation.header.hash,
        readChangeset(operation).steps.flatMap(([, ids, ops]) => ids.map(() => ops)),
      ]),
    )
    for (const [docHistory, edit] of this.#evicted.splice(0)) {
      this.#beforeChanging(docHistory)
      docHistory.refill({ ...edit, ops: opsByHash.get(hashOf(edit))?.[edit.index] as Edit['ops'] })
    }
  }

  /** Adds nothing to `_changes`: a database's change events are made from the deltas that `settle` returns. */
  apply(operation: Operation, _changes?: DocumentChange[]): void {
    const read = this.#read
    this.#read = undefined
    const changeset = read?.operation === operation ? read.changeset : readChangeset(operation)
    this.#rules?.check(changeset, operation.actor)
    const { onceKey, drops, definitions, steps } = changeset
    const order = orderKey(operation.header)
    if (onceKey !== null) this.onceKeys.add(onceKey)
    for (const name of drops) this.#collectionState(name).drop(order)
    for (const [name, primaryKey, encrypted] of definitions)
      this.#collectionState(name).define(order, primaryKey, encrypted)
    let index = 0
    for (const [collection, ids, ops] of steps) {
      const { docHistories } = this.#collectionState(collection)
      for (const id of ids) {
        const known = docHistories.get(id)
        const docHistory = known ?? new DocumentHistory(id)
        if (known) this.#beforeChanging(known)
        else docHistories.set(id, docHistory)
        const delta = this.#deltas.get(docHistory) ?? { collection, id, before: docHistory.version, after: undefined }
        this.#deltas.set(docHistory, delta)
        if (known && ops.some(([name]) => name === 'insert' || name === 'ensure')) delta.inserts = []
        if (known && onceKey !== null) delta.onceOverlaps = (delta.onceOverlaps ?? new Map()).set(onceKey, [])
        docHistory.add({ order, index: index++, onceKey, ops }, this.#mayEvict)
      }
    }
  }

  /** @internal Gives the documents that edits have reached since the last call. */
  settle(): DocumentDelta[] {
    if (this.#deltas.size === 0) return []
    const deltas = this.#deltas
    this.#deltas = new Map()
    for (const [docHistory, delta] of deltas) {
      docHistory.settle(this.#mayEvict)
      delta.after = docHistory.version
      if (delta.inserts) delta.inserts = docHistory.inserts()
      for (const onceKey of delta.onceOverlaps?.keys() ?? [])
        delta.onceOverlaps?.set(onceKey, docHistory.assignedBetween(onceKey))
      this.#collectionState(delta.collection).size += Number(Boolean(delta.after)) - Number(Boolean(delta.before))
    }
    return [...deltas.values()]
  }

  /** @internal A delta from `earlier` to this view, for every document of either. Both views must be settled. */
  deltasSince(earlier: DatabaseView): DocumentDelta[] {
    const deltas: DocumentDelta[] = []
    for (const collection of new Set([...earlier.collectionStates.keys(), ...this.collectionStates.keys()])) {
      const [was, is] = [earlier, this].map(({ collectionStates }) => collectionStates.get(collection)?.docHistories)
      for (const id of new Set([...(was?.keys() ?? []), ...(is?.keys() ?? [])])) {
        deltas.push({ collection, id, before: was?.get(id)?.version, after: is?.get(id)?.version })
      }
    }
    return deltas
  }

  /** @internal */
  hasSameStateAs(other: DatabaseView): boolean {
    const outline = (view: DatabaseView): unknown => {
      view.settle()
      const collections = [...view.collectionStates.keys()].sort().map((name) => {
        const { exists, effectiveDefinition } = view.#collectionState(name)
        return [name, exists, effectiveDefinition.primaryKey ?? null]
      })
      return [[...view.onceKeys].sort(), collections]
    }
    return isSame(outline(this), outline(other)) && this.deltasSince(other).every(isNoop)
  }

  save(): Uint8Array {
    return concatBytes([...this.saveInPieces()])
  }

  /**
   * @internal Saves the state at the first step, although edits may be applied between pieces. Histories are never
   * removed, and a Map keeps insertion order, so a count fixes which histories the snapshot covers. A history that
   * changes during the save is saved just before the change (`#beforeChanging`).
   */
  *saveInPieces(): Generator<Uint8Array> {
    const collectionStates = Array.from(this.collectionStates, ([name, collectionState]) => ({
      head: collectionState.writeHead(new ByteWriter().bytes(encodeValue(name))).view(),
      count: collectionState.docHistories.size,
      docHistories: collectionState.docHistories.values(),
    }))
    const early = new Map<DocumentHistory, Uint8Array>()
    let writer = new ByteWriter().bytes(encodeValue([...this.onceKeys])).varint(collectionStates.length)
    this.#savedEarly = early
    try {
      for (const { head, count, docHistories } of collectionStates) {
        writer.bytes(head)
        for (let left = count; left > 0; left--) {
          const docHistory = docHistories.next().value as DocumentHistory
          writer.block(early.get(docHistory) ?? docHistory.save(this.#mayEvict))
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
    for (const onceKey of reader.value() as string[]) this.onceKeys.add(onceKey)
    reader.list('collections', Infinity, () => this.#collectionState(reader.text()).read(reader))
    reader.end()
  }

  #beforeChanging(docHistory: DocumentHistory): void {
    if (this.#savedEarly?.has(docHistory) === false) this.#savedEarly.set(docHistory, docHistory.save(this.#mayEvict))
  }

  #collectionState(name: string): CollectionState {
    const collectionState = this.collectionStates.get(name) ?? new CollectionState()
    this.collectionStates.set(name, collectionState)
    return collectionState
  }
}
