import { done, type MaybeAsync } from '../../base/async/maybe-async.js'
import { type Binary, NO_BINARY } from '../../codec/bytes.js'
import type { Id } from '../merge/compare.js'
import type { Version } from '../merge/version.js'
import type { Index } from '../query/indexes/index-definition.js'
import { IndexRows } from '../query/indexes/index-rows.js'
import type { Documents } from '../query/selection.js'
import type { Scan } from '../tree/scan.js'
import { Tree } from '../tree/tree.js'
import { DOCUMENTS } from '../view/document-rows.js'

/** The documents that a batch has written. Their order and each index are built when they are first needed. */
export class UnstoredDocuments implements Documents {
  /** A document that was deleted has no version. */
  readonly byId = new Map<Id, Version | undefined>()
  readonly #indexes = new Map<Index, IndexRows>()
  #byPlace: Tree<Version> | undefined

  put(id: Id, after: Version | undefined): void {
    const before = this.byId.get(id)
    this.byId.set(id, after)
    if (before) this.#byPlace?.delete(before.place)
    if (after) this.#byPlace?.put(after.place, after, 0)
    for (const [index, rows] of this.#indexes) rows.change(index, before, after)
  }

  forget(id: Id): void {
    this.put(id, undefined)
    this.byId.delete(id)
  }

  get(id: Id): MaybeAsync<Version | undefined> {
    return done(this.byId.get(id))
  }

  at(place: Binary): MaybeAsync<Version | undefined> {
    return this.#inOrder.get(place)
  }

  scan(from = NO_BINARY): Scan<Version> {
    return this.#inOrder.scan({ from })
  }

  asSeen(version: Version): Version {
    return version
  }

  rowsOf(index: Index): IndexRows {
    const known = this.#indexes.get(index)
    if (known) return known
    const rows = IndexRows.empty(index)
    for (const version of this.byId.values()) rows.change(index, undefined, version)
    this.#indexes.set(index, rows)
    return rows
  }

  get #inOrder(): Tree<Version> {
    if (!this.#byPlace) {
      this.#byPlace = new Tree(DOCUMENTS)
      for (const version of this.byId.values()) if (version) this.#byPlace.put(version.place, version, 0)
    }
    return this.#byPlace
  }
}
