import { KeyedMutex } from '../base/async/keyed-mutex.js'
import { runMaybeAsync } from '../base/async/maybe-async.js'
import { describe, hasCode, PlaitError } from '../base/errors.js'
import { refuseUnsupported, warnUnsupported } from '../base/options/unsupported.js'
import type { Expectation } from '../peer/open-stores.js'
import { takeExpectation, unsupportedStoreOptionsOfCollection } from './aviondb-options.js'
import { Collection } from './collection.js'
import { type CollectionOptions, checkName, withOptions } from './collection-options.js'
import type { Engine } from './engine/engine.js'
import { drop } from './engine/writes.js'
import type { CollectionOpener } from './typing/declared.js'

interface Owner {
  readonly name: string
  readonly private: boolean
  caughtUp(): Promise<unknown>
}

/** The collections of one database that the app has opened. Each is opened and dropped in call order. */
export class OpenCollections {
  readonly byName = new Map<string, Collection>()
  readonly #db: Owner
  readonly #engine: Engine
  readonly #mutex = new KeyedMutex<string>()

  constructor(db: Owner, engine: Engine) {
    this.#db = db
    this.#engine = engine
  }

  close(name: string): void {
    const collection = this.byName.get(checkName(name))
    this.byName.delete(name)
    if (collection) Collection.close(collection)
  }

  async drop(name: string): Promise<void> {
    const binding = this.#engine.bind(name)
    const dropped = drop(binding).then(() => {
      this.close(name)
      binding.collectionRuntime.reset()
    })
    await Promise.all([dropped, this.#mutex.run(name, () => dropped)])
  }

  opener(usual: Expectation): CollectionOpener {
    const open = async (name: string, given?: CollectionOptions, storeOptions?: object): Promise<Collection> => {
      const [expected, options] = takeExpectation(given, usual)
      const unsupported = unsupportedStoreOptionsOfCollection(storeOptions, this.#db.private)
      if (unsupported.length > 0) await this.#checkExists(checkName(name), unsupported)
      const [collection, isNew] = await this.#mutex.run(checkName(name), () =>
        this.#openLocked(name, options, expected),
      )
      try {
        if (isNew) await this.#engine.hooks.start('onCollectionCreate', collection)
      } catch (error) {
        this.close(name)
        throw error
      }
      if (isNew || options) this.#engine.reportExisting(this.#engine.collectionRuntime(name))
      return collection
    }
    return open as CollectionOpener
  }

  /** A collection that was made while these options were still ignored must still open, but a new one is refused. */
  async #checkExists(name: string, unsupported: readonly string[]): Promise<void> {
    if (!this.#engine.collectionStateOf(name)) await this.#db.caughtUp()
    if (!this.#engine.collectionStateOf(name)) refuseUnsupported(`The new collection ${describe(name)}`, unsupported)
    const secrecy = this.#db.private ? '' : ', which is public and not encrypted'
    warnUnsupported(
      unsupported,
      `The collection ${describe(name)} is kept like all of ${describe(this.#db.name)}${secrecy}`,
    )
  }

  /** Runs under the collection's mutex. Also gives whether the collection was not open before. */
  async #openLocked(
    name: string,
    options: CollectionOptions | undefined,
    expected: Expectation,
  ): Promise<[Collection, boolean]> {
    const engine = this.#engine
    const collectionRuntime = engine.collectionRuntime(name)
    const subject = `The collection ${describe(name)}`
    const isMissing = (): boolean => expected === 'present' && !collectionRuntime.exists && !this.byName.has(name)
    if (isMissing()) await this.#db.caughtUp()
    if (isMissing()) throw new PlaitError('NOT_FOUND', `${subject} does not exist. initCollection creates it`)
    if (expected === 'absent' && collectionRuntime.exists) {
      throw new PlaitError('ALREADY_EXISTS', `${subject} already exists. initCollection opens it`)
    }
    if (expected === 'absent') engine.checkWritable()
    engine.configure(collectionRuntime, withOptions(collectionRuntime.settings, options))
    if (engine.mayWrite && (expected !== 'present' || collectionRuntime.exists)) {
      // Its access may be revoked just then, and a device that cannot write can still read.
      await engine
        .define(collectionRuntime)
        .catch((error) => (expected !== 'absent' && hasCode(error, 'ACCESS_DENIED')) || Promise.reject(error))
    }
    if (engine.scope.kind === 'present') await runMaybeAsync(collectionRuntime.buildIndexes())
    const known = this.byName.get(name)
    const collection = known ?? new Collection(engine.bind(name))
    this.byName.set(name, collection)
    return [collection, !known]
  }
}
