import { nextTurn } from '../../base/async/yielding.js'
import { NO_BINARY } from '../../codec/bytes.js'
import type { Version } from '../merge/version.js'
import { justAfter } from '../tree/tree.js'
import type { DatabaseView } from '../view/database-view.js'
import { StoredDocuments } from '../view/tables.js'
import { readFork } from './read-fork.js'

/** A collection's documents as they were stored when this was made, in the order of insertion, and a few at a time. */
export class StoredVersions implements AsyncIterable<Version> {
  readonly #view: DatabaseView
  readonly #collection: string

  constructor(view: DatabaseView, collection: string) {
    this.#view = view.fork()
    this.#collection = collection
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Version> {
    for await (const batch of this.batches()) yield* batch
  }

  async *batches(): AsyncGenerator<Version[]> {
    for (let from = NO_BINARY; ; await nextTurn()) {
      const { versions, isLast } = await readFork(this.#view, (tables) =>
        new StoredDocuments(tables, this.#collection).batchFrom(from),
      )
      yield versions
      if (isLast) return
      from = justAfter(versions[versions.length - 1].place)
    }
  }
}
