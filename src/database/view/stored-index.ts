// The problem: an index is defined by the app, and may depend on its code. But documents also change before the app has
// named its indexes, in a tab with another version of the app, and in the command, which knows none.
//
// So a change that cannot be indexed now is noted in the index's backlog, as the stored document that the rows were made
// from. Whoever has the definition later takes that document's rows out, and puts those of the present one in.
//
// Invariants:
// 1. The rows are those of the documents whose places are less than `unbuilt`. No change to any other is noted.
// 2. Among those, a place that is in the backlog has the rows of its first document there, and any other those of its own.
// 3. While the backlog is not empty, every change goes there.
//
// Upgrades are told apart by their text, but the same text may call other code or read a setting. So rows that someone else
// has made through upgrades are used only once they have proved right for a sample of the documents.
import type { MaybeAsync } from '../../base/async/maybe-async.js'
import { DATABASE } from '../../base/limits.js'
import { type Binary, NO_BINARY } from '../../codec/bytes.js'
import { uint32Key } from '../merge/sort-key.js'
import { PLACE_BYTES, type Version } from '../merge/version.js'
import type { Index } from '../query/indexes/index-definition.js'
import { IndexRows } from '../query/indexes/index-rows.js'
import { EVERY_KEY, justAfter, Tree, type TreeKind } from '../tree/tree.js'
import { type Batch, DOCUMENTS } from './document-rows.js'

interface StoredDocuments {
  at(place: Binary): MaybeAsync<Version | undefined>
  batchFrom(place: Binary, most?: number): MaybeAsync<Batch>
}

/** A key is a place, and then a count of flushes. The value is null if no document was there. */
export const BACKLOG: TreeKind<Version | null> = {
  isFiltered: false,
  isQueried: false,
  write: (writer, version) => void (version && DOCUMENTS.write(writer, version)),
  read: (bytes, key) => (bytes.length > 0 ? DOCUMENTS.read(bytes, key.slice(0, PLACE_BYTES)) : null),
}

/** What a root says of an index besides its trees. */
export interface IndexState {
  /** The least place that has yet to be indexed. It is null once the index is built. */
  unbuilt: Binary | null
  /** About how many documents a build has passed. */
  built: number
  backlogRows: number
  flushes: number
  /** When an app last asked for it. */
  usedAt: number
  /** Its rows are made through the app's code. */
  isConverted: boolean
}

export class StoredIndex implements IndexState {
  readonly rows: IndexRows
  readonly backlog: Tree<Version | null>
  readonly staysInMemory: boolean
  unbuilt: Binary | null = NO_BINARY
  built = 0
  backlogRows = 0
  flushes = 0
  usedAt = 0
  isConverted = false
  /** Its rows were read from a root, and have yet to be sampled. */
  isInDoubt = false

  constructor(rows: IndexRows, staysInMemory: boolean, state?: IndexState, backlog = new Tree(BACKLOG)) {
    this.rows = rows
    this.backlog = backlog
    this.staysInMemory = staysInMemory
    Object.assign(this, state)
  }

  get state(): IndexState {
    const { unbuilt, built, backlogRows, flushes, usedAt, isConverted } = this
    return { unbuilt, built, backlogRows, flushes, usedAt, isConverted }
  }

  get trees(): Tree<unknown>[] {
    return [this.rows.tree, this.backlog] as Tree<unknown>[]
  }

  get isComplete(): boolean {
    return this.unbuilt === null && this.backlogRows === 0
  }

  get isReady(): boolean {
    return this.isComplete && !this.isInDoubt
  }

  fork(): StoredIndex {
    const fork = new StoredIndex(this.rows.fork(), this.staysInMemory, this.state, this.backlog.fork())
    fork.isInDoubt = this.isInDoubt
    return fork
  }

  /** Takes in a change to one document. `index` is unset while the app has not asked for this index. */
  change(index: Index | undefined, before: Version | undefined, after: Version | undefined): void {
    const [was, is] = [this.#ifBuilt(before), this.#ifBuilt(after)]
    if (index && this.backlogRows === 0) this.rows.change(index, was, is)
    else {
      if (was) this.#note(was.place, was)
      if (is && is.place !== was?.place) this.#note(is.place, null)
    }
  }

  /** Indexes one step's worth of the backlog, or of the documents that the build has not reached. */
  *catchUp(index: Index, documents: StoredDocuments): MaybeAsync<void> {
    if (this.backlogRows > 0) return yield* this.#drain(index, documents)
    const { versions, isLast } = yield* documents.batchFrom(this.unbuilt as Binary, index.documentsPerStep)
    for (const version of versions) this.rows.change(index, undefined, version)
    this.unbuilt = isLast ? null : justAfter(versions[versions.length - 1].place)
    this.built += versions.length
  }

  /** Whether some of the oldest documents, which upgrades change most, have the rows that `index` gives them. */
  *agreesWith(index: Index, documents: StoredDocuments): MaybeAsync<boolean> {
    const { versions } = yield* documents.batchFrom(NO_BINARY)
    const step = Math.ceil(versions.length / DATABASE.sampledDocuments)
    const expected = IndexRows.empty(index)
    for (let at = 0; at < versions.length; at += step) expected.change(index, undefined, versions[at])
    for (const scan = expected.tree.scan(EVERY_KEY); scan.next(); )
      if (!(yield* this.rows.tree.get(scan.key))) return false
    return true
  }

  #ifBuilt(version: Version | undefined): Version | undefined {
    return version && (this.unbuilt === null || version.place < this.unbuilt) ? version : undefined
  }

  /** Only the first note of a place matters. One that is on disk cannot be looked for here, so each flush may add one. */
  #note(place: Binary, version: Version | null): void {
    const key = place.concat(uint32Key(this.flushes))
    if (this.backlog.hasRecent(key)) return
    this.backlog.put(key, version, Math.min(version?.bytes ?? 0, DATABASE.flushBytes / 4))
    this.backlogRows++
  }

  /** All is read before anything changes, so that a lost page leaves the index as it was. */
  *#drain(index: Index, documents: StoredDocuments): MaybeAsync<void> {
    const keys: Binary[] = []
    const changes: [before: Version | undefined, after: Version | undefined][] = []
    let place: Binary | undefined
    for (const scan = this.backlog.scan(EVERY_KEY); scan.next() || (yield* scan.load()); keys.push(scan.key)) {
      if (place && scan.key.startsWith(place)) continue
      if (changes.length >= index.documentsPerStep) break
      place = scan.key.slice(0, PLACE_BYTES)
      changes.push([scan.value ?? undefined, yield* documents.at(place)])
    }
    for (const [before, after] of changes) this.rows.change(index, before, after)
    for (const key of keys) this.backlog.delete(key)
    this.backlogRows -= keys.length
  }
}
