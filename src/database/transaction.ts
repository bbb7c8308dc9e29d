import { takeExpectation } from './aviondb-options.js'
import { Collection } from './collection.js'
import { type CollectionOptions, checkName, withOptions } from './collection-options.js'
import type { Database } from './database.js'
import type { Engine } from './engine/engine.js'
import { takeDocument } from './engine/input.js'
import type { Scope } from './engine/scope.js'
import { drop } from './engine/writes.js'
import { type Op, WHOLE } from './merge/ops.js'
import type { Document, Id } from './merge/values.js'
import type { Stored, Unstored } from './schema/inference.js'

/** The options of `transaction`. */
export interface TransactionOptions {
  /** Names the work. If devices each run it before seeing the other's, only the first changes any one document. */
  once?: string
  /** `false` writes without the collections' schemas. Unique indexes still hold. */
  validate?: boolean
  /** How long it may go without a call, while other writes wait. The default is 10,000 ms. */
  timeout?: number
}

/** Writes that land together as one entry, or not at all. Its reads see its own writes. */
export class Transaction {
  readonly #db: Database
  readonly #engine: Engine
  readonly #scope: Scope

  /** @internal */
  constructor(db: Database, engine: Engine, scope: Scope) {
    this.#db = db
    this.#engine = engine
    this.#scope = scope
  }

  /** A collection within this transaction. It need not be open or exist yet. Given an open one, it keeps the types. */
  collection<Doc extends object, Input extends object>(collection: Collection<Doc, Input>): Collection<Doc, Input>
  collection<Doc extends object = Document>(name: string): Collection<Stored<Doc>, Unstored<Doc>>
  collection(given: string | Collection): Collection {
    const collectionRuntime = this.#engine.collectionRuntime(
      checkName(given instanceof Collection ? given.name : given),
    )
    return new Collection(this.#db, { engine: this.#engine, collectionRuntime, scope: this.#scope })
  }

  /**
   * Creates a collection as part of the transaction, if need be. Its options apply at once, even if the transaction
   * fails.
   */
  initCollection<Doc extends object = Document>(
    name: string,
    options?: CollectionOptions,
  ): Promise<Collection<Stored<Doc>, Unstored<Doc>>> {
    return this.#scope.call(async () => {
      const collectionRuntime = this.#engine.collectionRuntime(checkName(name))
      this.#engine.configure(
        collectionRuntime,
        withOptions(collectionRuntime.settings, takeExpectation(options, 'either')[1]),
      )
      await this.#scope.write((batch) => batch.define(collectionRuntime))
      return this.collection<Doc>(name)
    })
  }

  /** @internal Whether a document exists, whatever hooks would make of it. */
  holds(name: string, id: Id): Promise<boolean> {
    return this.#scope.write((batch) => batch.overlayOf(this.#engine.collectionRuntime(name)).get(id) !== undefined)
  }

  /** @internal Inserts a document, or without one deletes it, past all hooks. */
  async record(name: string, id: Id, doc?: Document): Promise<void> {
    const collectionRuntime = this.#engine.collectionRuntime(name)
    const op: Op = doc
      ? ['insert', WHOLE, { [collectionRuntime.primaryKey]: id, ...takeDocument('doc', doc) }]
      : ['delete', WHOLE]
    await this.#scope.write((batch) => batch.apply(collectionRuntime, [{ id, ops: [op] }]))
  }

  /** Drops a collection with the transaction. */
  dropCollection(name: string): Promise<void> {
    const engine = this.#engine
    return this.#scope.call(() =>
      drop({ engine, collectionRuntime: engine.collectionRuntime(checkName(name)), scope: this.#scope }),
    )
  }
}
