// What a database's view holds, as trees. A collection's prefix starts the key of each of its rows.
//
//   ids         id                    -> where its document was inserted, and how its history ends
//   documents   place                 -> the id and the document. New documents have the greatest places, so they lie together
//   edits       id, then log order    -> a document's edits and checkpoints (see merge/document-history.ts)
//               idempotency key, then log order, under a prefix of their own
//
// Each stored index has two more trees (see stored-index.ts).
import type { MaybeAsync } from '../../base/async/maybe-async.js'
import { DATABASE } from '../../base/limits.js'
import type { Binary } from '../../codec/bytes.js'
import { CollectionState } from '../merge/collection-state.js'
import { type Id, isId } from '../merge/compare.js'
import { IDS, type IdRow } from '../merge/document-history.js'
import { sortKeyOf } from '../merge/sort-key.js'
import { placeOf, type Version } from '../merge/version.js'
import type { Index } from '../query/indexes/index-definition.js'
import type { IndexRows } from '../query/indexes/index-rows.js'
import type { Documents } from '../query/selection.js'
import type { Run } from '../tree/run.js'
import type { Scan } from '../tree/scan.js'
import { startingWith, Tree, type TreeKind } from '../tree/tree.js'
import { type Batch, DOCUMENTS } from './document-rows.js'
import type { StoredIndex } from './stored-index.js'

export const EDITS: TreeKind<Uint8Array> = {
  isFiltered: false,
  isQueried: false,
  write: (writer, bytes) => void writer.bytes(bytes),
  read: (bytes) => bytes,
}

/** A varint, so that no prefix is the start of another. */
function prefixOf(number: number): Binary {
  return (
    number < 0x80 ? String.fromCharCode(number) : String.fromCharCode(0x80 | (number % 0x80)) + prefixOf(number >>> 7)
  ) as Binary
}

/** Collections are numbered from 1. */
const [ONCE_KEYS, NO_COLLECTION] = [prefixOf(0), '\x80\0' as Binary]

export const onceKeyOf = (onceKey: string): Binary => ONCE_KEYS.concat(sortKeyOf(onceKey))

export const keyOfId = (prefix: Binary, id: Id): Binary => (prefix + sortKeyOf(id)) as Binary

export class Tables {
  readonly ids: Tree<IdRow>
  readonly documents: Tree<Version>
  readonly edits: Tree<Uint8Array>
  readonly collections = new Map<string, CollectionState>()
  /** By collection, and then by `rowsName`. */
  readonly indexes = new Map<string, Map<string, StoredIndex>>()

  constructor(ids = new Tree(IDS), documents = new Tree(DOCUMENTS), edits = new Tree(EDITS)) {
    this.ids = ids
    this.documents = documents
    this.edits = edits
  }

  /** The trees that are written to pages. */
  get trees(): Tree<unknown>[] {
    const trees = [this.ids, this.documents, this.edits] as Tree<unknown>[]
    for (const ofCollection of this.indexes.values())
      for (const index of ofCollection.values()) if (!index.staysInMemory) trees.push(...index.trees)
    return trees
  }

  get runs(): Run[] {
    return this.trees.flatMap(({ runs }) => runs)
  }

  /** About what a flush would write. */
  get unflushedBytes(): number {
    return this.trees.reduce((total, { bytes }) => total + bytes, 0)
  }

  /** A copy, which takes little time or memory. */
  fork(): Tables {
    const fork = new Tables(this.ids.fork(), this.documents.fork(), this.edits.fork())
    for (const [name, { saved }] of this.collections) fork.collections.set(name, new CollectionState(saved))
    for (const [name, ofCollection] of this.indexes)
      fork.indexes.set(name, new Map(Array.from(ofCollection, ([rowsName, index]) => [rowsName, index.fork()])))
    return fork
  }

  freeze(): void {
    for (const tree of this.trees) tree.freeze()
    for (const ofCollection of this.indexes.values()) for (const index of ofCollection.values()) index.flushes++
  }

  /** Adds the collection if need be. */
  collection(name: string): CollectionState {
    const known = this.collections.get(name)
    if (known) return known
    const collectionState = new CollectionState([prefixOf(this.collections.size + 1), 0, [], []])
    this.collections.set(name, collectionState)
    return collectionState
  }

  indexesOf(collection: string): Map<string, StoredIndex> {
    if (!this.indexes.has(collection)) this.indexes.set(collection, new Map())
    return this.indexes.get(collection) as Map<string, StoredIndex>
  }

  *hasOnceKey(onceKey: string): MaybeAsync<boolean> {
    const scan = this.edits.scan(startingWith(onceKeyOf(onceKey)))
    return scan.next() || (yield* scan.load())
  }
}

/** One collection of some tables. Its documents are as they are stored, unless `read` turns them into what the app sees. */
export class StoredDocuments implements Documents {
  readonly prefix: Binary
  readonly #tables: Tables
  readonly #collection: string
  readonly #read: ((stored: Version) => Version) | undefined

  constructor(tables: Tables, collection: string, read?: (stored: Version) => Version) {
    this.#read = read
    this.prefix = tables.collections.get(collection)?.prefix ?? NO_COLLECTION
    this.#tables = tables
    this.#collection = collection
  }

  idRowOf(id: Id): MaybeAsync<IdRow | undefined> {
    return this.#tables.ids.get(keyOfId(this.prefix, id))
  }

  /** A filter may ask for any value. */
  *get(id: Id): MaybeAsync<Version | undefined> {
    const idRow = isId(id) || id === 0 ? yield* this.idRowOf(id) : undefined
    return idRow?.order ? yield* this.at(placeOf(idRow)) : undefined
  }

  *at(place: Binary): MaybeAsync<Version | undefined> {
    const stored = yield* this.#tables.documents.get((this.prefix + place) as Binary)
    return stored && this.asSeen(stored)
  }

  asSeen(stored: Version): Version {
    return this.#read?.(stored) ?? stored
  }

  /** `from` is a place, or the start of one. */
  scan(from?: Binary): Scan<Version> {
    const all = startingWith(this.prefix)
    return this.#tables.documents.scan(from ? { ...all, from: this.prefix.concat(from) } : all)
  }

  /** One step's worth of the documents from a place on, as they are stored. */
  *batchFrom(from: Binary, most: number = DATABASE.documentsPerStep): MaybeAsync<Batch> {
    const versions: Version[] = []
    let bytes = 0
    for (const scan = this.scan(from); scan.next() || (yield* scan.load()); ) {
      if (versions.length >= most || bytes > DATABASE.writeStepBytes) return { versions, isLast: false }
      versions.push(scan.value)
      bytes += versions[versions.length - 1].bytes
    }
    return { versions, isLast: true }
  }

  rowsOf({ source }: Index): IndexRows | undefined {
    const index = this.#tables.indexes.get(this.#collection)?.get(source.rowsName)
    return index?.isReady ? index.rows : undefined
  }
}
