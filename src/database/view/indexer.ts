import { type Eventual, isThenable, type MaybeAsync, runMaybeAsync } from '../../base/async/maybe-async.js'
import { nextTurn } from '../../base/async/yielding.js'
import { DATABASE } from '../../base/limits.js'
import type { Index } from '../query/indexes/index-definition.js'
import { IndexRows } from '../query/indexes/index-rows.js'
import type { WantedIndexes } from './edit-queue.js'
import { StoredIndex } from './stored-index.js'
import { StoredDocuments, type Tables } from './tables.js'

/** How far a database has come in building something from its log or its documents. */
export interface BuildProgress {
  /** Both are set for an index, and neither for the documents. */
  collection?: string
  index?: string
  /** Counted in entries for the documents, and in documents for an index. */
  done: number
  total: number
}

/** What an indexer needs of its view. */
export interface Indexed {
  readonly tables: Tables
  readonly wanted: WantedIndexes
  readonly isClosed: boolean
  /** Runs work on the tables while nothing else changes them, and again after a lost page. */
  change(work: () => MaybeAsync<void>): Eventual<void>
  /** Gives a promise if more may not be put in memory yet. */
  makeRoom(): Promise<void> | undefined
  progressed(progress: BuildProgress): void
}

/** Builds the indexes that the app asks for, and brings stored ones up to date, in steps between which other work runs. */
export class Indexer {
  /** The documents that have changed since the last step. A step does more than that, so that a long sync cannot outrun it. */
  arrived = 0
  readonly #view: Indexed
  readonly #building = new Map<Index, Promise<void>>()

  constructor(view: Indexed) {
    this.#view = view
  }

  isReady(collection: string, { source: { rowsName } }: Index): boolean {
    const { tables, wanted } = this.#view
    return (wanted.get(collection)?.has(rowsName) && tables.indexes.get(collection)?.get(rowsName)?.isReady) ?? false
  }

  /** The app wants no other indexes of the collection. With `removes`, those that it gives up are not kept for later. */
  keepOnly(collection: string, indexes: readonly Index[], removes = false): void {
    const { tables, wanted } = this.#view
    const [known, stored] = [wanted.get(collection), tables.indexes.get(collection)]
    for (const rowsName of known?.keys() ?? []) {
      const index = indexes.find(({ source }) => source.rowsName === rowsName)
      if (index) known?.set(rowsName, index)
      else if (known?.delete(rowsName) && (removes || stored?.get(rowsName)?.staysInMemory)) stored?.delete(rowsName)
    }
  }

  /** Settles once the index is ready, is no longer wanted, or its database has closed. Gives no promise if that takes only one step. */
  build(collection: string, index: Index): Eventual<void> {
    const { wanted } = this.#view
    wanted.set(collection, (wanted.get(collection) ?? new Map()).set(index.source.rowsName, index))
    if (!this.#isDue(collection, index)) return undefined
    const building = this.#building.get(index) ?? runMaybeAsync(this.#steps(collection, index))
    if (!isThenable(building) || this.#building.has(index)) return building
    const done = building.finally(() => this.#building.delete(index))
    this.#building.set(index, done)
    return done
  }

  #isDue(collection: string, { source: { rowsName } }: Index): boolean {
    const { tables, wanted } = this.#view
    return wanted.get(collection)?.has(rowsName) === true && !tables.indexes.get(collection)?.get(rowsName)?.isReady
  }

  *#steps(collection: string, index: Index): MaybeAsync<void> {
    const view = this.#view
    const progress = { collection, index: index.info.name, done: 0, total: 0 }
    // What came before the build is no race with it, and a step that matched that would hold a whole index in memory.
    this.arrived = 0
    for (let steps = 0; this.#isDue(collection, index); steps++) {
      if (steps > 0) yield view.makeRoom() ?? nextTurn()
      if (steps > 0 && view.isClosed) return
      yield view.change(() => this.#step(collection, index, progress))
      if (steps > 0 || progress.done < progress.total) view.progressed({ ...progress })
    }
    yield view.makeRoom()
  }

  *#step(collection: string, index: Index, progress: BuildProgress): MaybeAsync<void> {
    const { tables } = this.#view
    const { rowsName, staysInMemory } = index.source
    for (; this.#isDue(collection, index); yield nextTurn()) {
      const indexes = tables.indexesOf(collection)
      const stored = indexes.get(rowsName) ?? new StoredIndex(IndexRows.empty(index), staysInMemory)
      indexes.set(rowsName, stored)
      stored.isConverted = index.source.read !== undefined
      const documents = new StoredDocuments(tables, collection)
      if (!stored.isComplete) yield* stored.catchUp(index, documents)
      if (stored.isComplete && stored.isInDoubt && !(yield* stored.agreesWith(index, documents))) {
        indexes.delete(rowsName)
        continue
      }
      stored.isInDoubt &&= !stored.isComplete
      const total = tables.collections.get(collection)?.size ?? 0
      const left = stored.backlogRows + (stored.unbuilt === null ? 0 : Math.max(1, total - stored.built))
      Object.assign(progress, { done: Math.max(0, total - left), total })
      this.arrived = stored.isReady ? 0 : Math.max(0, this.arrived - index.documentsPerStep / 2)
      if (this.arrived === 0) return
    }
  }
}

/** Removes the indexes that would be as quick to build anew, and those that no app has asked for in a long time. */
export function dropUnusedIndexes(tables: Tables, wanted: WantedIndexes, now: number): void {
  for (const [collection, indexes] of tables.indexes) {
    const size = tables.collections.get(collection)?.size ?? 0
    for (const [rowsName, index] of indexes) {
      const isFarBehind = index.backlogRows > size / 2 + DATABASE.documentsPerStep
      if (wanted.get(collection)?.has(rowsName) || index.usedAt === 0) index.usedAt = now
      else if (index.staysInMemory || isFarBehind || now - index.usedAt > DATABASE.unusedIndexMs)
        indexes.delete(rowsName)
    }
  }
}

export function dropIndexesBehind(tables: Tables): void {
  for (const indexes of tables.indexes.values())
    for (const [rowsName, { backlogRows }] of indexes) if (backlogRows > 0) indexes.delete(rowsName)
}
