import { done, type MaybeAsync } from '../base/async/maybe-async.js'
import { takeExpectation } from './aviondb-options.js'
import { Collection } from './collection.js'
import { type CollectionOptions, withOptions } from './collection-options.js'
import type { Engine } from './engine/engine.js'
import { takeDocument } from './engine/input.js'
import { drop } from './engine/writes.js'
import type { Document, Id } from './merge/compare.js'
import { type Op, WHOLE } from './merge/ops.js'
import type { Stored } from './schema/inference.js'
import type { CollectionIn, CollectionName, DeclaredName, OptionsIn } from './typing/declared.js'
import type { ListedOptions, MistypedIndex, MistypedOptions, NameFor } from './typing/listed-indexes.js'
import type { UnkeyedInput } from './typing/results.js'
import type { Scope } from './write/scope.js'

/** Writes that land together as one entry, or not at all. Its reads see its own writes. */
export class Transaction<Collections extends object = object> {
  readonly #engine: Engine
  readonly #scope: Scope

  /** @internal */
  constructor(engine: Engine, scope: Scope) {
    this.#engine = engine
    this.#scope = scope
  }

  /** A collection within this transaction. It need not be open or exist yet. Given an open one, it keeps the types. */
  collection<Doc extends object, Input extends object>(collection: Collection<Doc, Input>): Collection<Doc, Input>
  collection<Name extends DeclaredName<Collections>>(name: Name): CollectionIn<Collections, Name>
  collection<Doc extends object = Document, Name extends CollectionName<Collections> = CollectionName<Collections>>(
    name: Name,
  ): Collection<Stored<Doc>, UnkeyedInput<Doc>>
  collection(given: string | Collection): unknown {
    return new Collection(this.#engine.bind(given instanceof Collection ? given.name : given, this.#scope))
  }

  /**
   * Creates a collection as part of the transaction, if need be. Its options apply at once, even if the transaction
   * fails.
   */
  initCollection<Name extends DeclaredName<Collections>, const Given = unknown>(
    name: Name,
    options?: OptionsIn<Collections, Name, Given>,
  ): Promise<CollectionIn<Collections, Name>>
  initCollection<Doc extends object = never, Name = CollectionName<Collections>>(
    name: NameFor<Doc, Name>,
    options: ListedOptions<Doc, never>,
  ): Promise<NoInfer<Collection<Stored<Doc>, UnkeyedInput<Doc>>>>
  /** @deprecated An index names a field that `Doc` does not have. */
  initCollection<Doc extends object = never, Name = CollectionName<Collections>>(
    name: NameFor<Doc, Name>,
    options: MistypedOptions<Doc, never>,
  ): MistypedIndex
  initCollection<
    Doc extends object = Document,
    Name extends CollectionName<Collections> = CollectionName<Collections>,
    const Given = unknown,
  >(name: Name, options?: OptionsIn<Collections, Name, Given>): Promise<Collection<Stored<Doc>, UnkeyedInput<Doc>>>
  initCollection(name: CollectionName<Collections>, options?: object): unknown {
    return this.#scope.call(async () => {
      const { engine, collectionRuntime } = this.#engine.bind(name)
      engine.configure(
        collectionRuntime,
        withOptions(collectionRuntime.settings, takeExpectation(options as CollectionOptions | undefined, 'either')[1]),
      )
      await this.#scope.write((batch) => done(batch.define(collectionRuntime)))
      return this.collection<Document>(name)
    })
  }

  /** @internal Whether a document exists, whatever hooks would make of it. */
  async holds(name: string, id: Id): Promise<boolean> {
    return (
      (await this.#scope.write((batch) => batch.overlayOf(this.#engine.collectionRuntime(name)).get(id))) !== undefined
    )
  }

  /** @internal Inserts a document, or without one deletes it, past all hooks. */
  async record(name: string, id: Id, doc?: Document): Promise<void> {
    const collectionRuntime = this.#engine.collectionRuntime(name)
    const op: Op = doc
      ? ['insert', WHOLE, { [collectionRuntime.primaryKey]: id, ...takeDocument('doc', doc) }]
      : ['delete', WHOLE]
    await this.#scope.write(function* (batch): MaybeAsync<void> {
      const before = yield* batch.overlayOf(collectionRuntime).get(id)
      yield* batch.apply(collectionRuntime, [{ id, before, ops: [op] }])
    })
  }

  /** Drops a collection with the transaction. */
  dropCollection(name: string): Promise<void> {
    return this.#scope.call(() => drop(this.#engine.bind(name, this.#scope)))
  }
}
