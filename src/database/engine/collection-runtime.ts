import { done, type MaybeAsync, runMaybeAsync } from '../../base/async/maybe-async.js'
import { describe, PlaitError } from '../../base/errors.js'
import { type CollectionSettings, DEFAULTS } from '../collection-options.js'
import { parseIndex } from '../index-options.js'
import type { Definition } from '../merge/changeset.js'
import type { CollectionState } from '../merge/collection-state.js'
import { type Id, isSame } from '../merge/compare.js'
import { VERSION_FIELD } from '../merge/ops.js'
import type { Version } from '../merge/version.js'
import { Matcher } from '../query/filter.js'
import { FieldIndex } from '../query/indexes/field-index.js'
import type { Index } from '../query/indexes/index-definition.js'
import { KeyHolders } from '../query/indexes/unique-keys.js'
import { LiveQueries } from '../query/live-queries.js'
import { type IndexLayout, indexesFor, type Selected, select } from '../query/planner.js'
import type { Hidden, Query } from '../query/selection.js'
import { Order } from '../query/sort.js'
import { TextIndex } from '../query/text/text-index.js'
import type { DatabaseView } from '../view/database-view.js'
import { StoredDocuments, type Tables } from '../view/tables.js'
import { type CodecOptions, DocumentCodec } from './document-codec.js'
import type { Hooks } from './hooks.js'
import { sourceOf } from './index-source.js'

export const EVERYTHING: Query = { matcher: new Matcher({}), order: new Order([]), skip: 0, limit: Infinity }

/** Documents that can be queried. */
export interface Queryable {
  size(): MaybeAsync<number>
  select(query: Query): MaybeAsync<Selected>
}

export const TIMESTAMPS = ['createdAt', 'updatedAt']

export interface CollectionRuntimeContext {
  readonly hooks: Hooks
  readonly view: DatabaseView
  collectionStateOf(collection: string): CollectionState | undefined
  read<T>(work: (tables: Tables) => MaybeAsync<T>): MaybeAsync<T>
  /** Runs work that no call waits for. */
  detach(work: MaybeAsync<void>): void
}

/** What this device keeps of one collection beside the view: its settings, indexes and live queries. */
export class CollectionRuntime implements Queryable {
  readonly name: string
  readonly live = new LiveQueries((query) => runMaybeAsync(this.#selectNow(query)))
  settings = DEFAULTS
  codec: DocumentCodec
  layout: IndexLayout
  readonly #context: CollectionRuntimeContext
  /** The primary key that the app has come to rely on, whatever other devices do. */
  #usedKey: string | undefined

  constructor(name: string, context: CollectionRuntimeContext) {
    this.name = name
    this.#context = context
    this.codec = new DocumentCodec(this.#codecOptions())
    this.layout = this.#layout()
  }

  get primaryKey(): string {
    return this.codec.options.primaryKey
  }

  /** The fields that the collection fills in. */
  get managed(): string[] {
    return [this.primaryKey, VERSION_FIELD, ...(this.settings.timestamps ? TIMESTAMPS : [])]
  }

  /** Whether the log lists the collection. */
  get exists(): boolean {
    return this.#collectionState !== undefined
  }

  get uniqueIndexes(): FieldIndex[] {
    return this.layout.indexes.filter((index): index is FieldIndex => index.info.unique)
  }

  get textIndex(): TextIndex | undefined {
    return this.layout.indexes.find((index) => index instanceof TextIndex)
  }

  size(): MaybeAsync<number> {
    return done(this.#context.collectionStateOf(this.name)?.size ?? 0)
  }

  get(id: Id): MaybeAsync<Version | undefined> {
    return this.#context.read((tables) => this.#documents(tables).get(id))
  }

  /** Leaves out the documents whose ids are `hidden`. */
  *select(query: Query, hidden?: Hidden): MaybeAsync<Selected> {
    const unbuilt = this.#unbuiltFor(query)
    if (unbuilt.length > 0) yield* this.buildIndexes(unbuilt)
    return yield* this.#context.read((tables) => {
      query.visitor?.reset()
      return select(this.#documents(tables), this.layout, query, hidden)
    })
  }

  /** `work` may be run more than once. */
  *withHolders<T>(index: FieldIndex, work: (holders: KeyHolders) => MaybeAsync<T>): MaybeAsync<T> {
    for (;;) {
      // The way that documents are read may have changed meanwhile.
      const current = this.uniqueIndexes.find(({ info }) => info === index.info) ?? index
      yield* this.buildIndexes([current])
      const documentsIn = (tables: Tables): StoredDocuments => this.#documents(tables)
      const result = yield* this.#context.read(function* (tables): MaybeAsync<[T] | undefined> {
        const documents = documentsIn(tables)
        return documents.rowsOf(current) && [yield* work(new KeyHolders(documents, current))]
      })
      if (result) return result[0]
      if (this.#context.view.isClosed) throw new PlaitError('CLOSED', 'The database was closed while it built an index')
    }
  }

  *buildIndexes(indexes = this.layout.indexes): MaybeAsync<void> {
    for (const index of indexes) {
      for (let view: DatabaseView | undefined; view !== this.#context.view; ) {
        view = this.#context.view
        yield view.indexer.build(this.name, index)
      }
    }
  }

  /** The definition to write to the log, unless the log has it already. Writing a document fixes the primary key. */
  definition(writesDocuments: boolean): Definition | undefined {
    const { primaryKey, encrypted } = this.codec.options
    const collectionState = this.#collectionState
    if (writesDocuments) this.#usedKey = primaryKey
    const logged = collectionState?.effectiveDefinition
    const key = writesDocuments || this.settings.primaryKey !== undefined || logged?.primaryKey ? primaryKey : null
    const hasKey = key === null || key === logged?.primaryKey || (logged?.isMixed && logged.primaryKey !== undefined)
    if (collectionState?.isDefined && hasKey && encrypted.length === logged?.encrypted.length) return undefined
    return [this.name, key, encrypted]
  }

  /** Throws for settings that would misread the collection, or leave a field unprotected. */
  check(settings: CollectionSettings): void {
    const { primaryKey: loggedKey, isMixed } = this.#collectionState?.effectiveDefinition ?? {}
    const name = describe(this.name)
    const isNewKey = settings.primaryKey !== this.settings.primaryKey
    if (isNewKey && loggedKey !== undefined && !isMixed && settings.primaryKey !== loggedKey) {
      const message = `The primary key of ${name} is ${describe(loggedKey)}, not ${describe(settings.primaryKey)}`
      throw new PlaitError('TYPE_MISMATCH', `${message}. To change it, copy the documents to a new collection`)
    }
    if (settings.encrypted.length > 0 && !this.#context.hooks.encrypts) {
      const hint = "Open the database with createEncryptionPlugin from 'plaitdb/plugins'"
      throw new PlaitError('INVALID_ARGUMENT', `${name} has encrypted fields, but no plugin encrypts. ${hint}`)
    }
    if (settings.encrypted.includes(settings.primaryKey ?? this.primaryKey)) {
      throw new PlaitError(
        'INVALID_ARGUMENT',
        `The primary key of ${name} cannot be encrypted: the log names documents by it`,
      )
    }
  }

  configure(settings: CollectionSettings): void {
    const kept = this.layout.indexes.filter(
      ({ info }) => settings.indexes.includes(info) || !this.settings.indexes.includes(info),
    )
    if (settings.indexes.length < this.settings.indexes.length)
      this.#context.view.indexer.keepOnly(this.name, kept, true)
    this.settings = settings
    this.refresh()
    this.#layOut()
  }

  /** After this device has dropped it. */
  reset(): void {
    this.#usedKey = undefined
    this.configure(DEFAULTS)
  }

  /** Rebuilds the codec if the `CodecOptions` have changed. Returns whether they have. */
  refresh(): boolean {
    const [was, is] = [this.codec.options, this.#codecOptions()]
    const isAlike = was.hooks === is.hooks && was.upgrades === is.upgrades && was.isMixed === is.isMixed
    if (isAlike && was.primaryKey === is.primaryKey && isSame(was.encrypted, is.encrypted)) return false
    this.codec = new DocumentCodec(is)
    this.#layOut()
    this.live.invalidate()
    return true
  }

  /** Ends the live queries and frees the memory. Stored indexes catch up when they are next needed. */
  release(): void {
    this.live.close()
    this.#context.view.indexer.keepOnly(this.name, [])
  }

  get #collectionState(): CollectionState | undefined {
    const collectionState = this.#context.collectionStateOf(this.name)
    return collectionState?.exists ? collectionState : undefined
  }

  #codecOptions(): CodecOptions {
    const { settings } = this
    const effectiveDefinition = this.#collectionState?.effectiveDefinition
    this.#usedKey ??= effectiveDefinition?.primaryKey
    const primaryKey = settings.primaryKey ?? this.#usedKey ?? '_id'
    const declared = this.#context.collectionStateOf(this.name)?.effectiveDefinition.encrypted ?? []
    return {
      collection: this.name,
      primaryKey,
      isMixed: Boolean(effectiveDefinition?.isMixed) || primaryKey !== (effectiveDefinition?.primaryKey ?? primaryKey),
      encrypted: [...new Set([...settings.encrypted, ...declared])],
      upgrades: settings.upgrades,
      hooks: this.#context.hooks,
    }
  }

  #layout(): IndexLayout {
    const { primaryKey, isMixed } = this.codec.options
    const { indexes, nocase } = this.settings
    const byKey = isMixed || nocase ? [parseIndex([primaryKey], false, { nocase })] : []
    const all = [...indexes, ...byKey].map(
      (info) => new (info.text ? TextIndex : FieldIndex)(info, sourceOf(info, this.codec)),
    )
    return { idField: isMixed ? undefined : primaryKey, indexes: all }
  }

  #layOut(): void {
    this.layout = this.#layout()
    this.#context.view.indexer.keepOnly(this.name, this.layout.indexes)
  }

  #documents(tables: Tables): StoredDocuments {
    return new StoredDocuments(tables, this.name, this.#asSeen)
  }

  readonly #asSeen = (stored: Version): Version => this.codec.read(stored) as Version

  /** The indexes that are not ready, and might serve the query. */
  #unbuiltFor(query: Query): Index[] {
    const { indexer } = this.#context.view
    return indexesFor(this.layout, query).filter((index) => !indexer.isReady(this.name, index))
  }

  /** A live query must answer at once, so it does without an index that takes more than a step to build. A search waits for its own. */
  *#selectNow(query: Query): MaybeAsync<Version[]> {
    const unbuilt = this.#unbuiltFor(query)
    if (unbuilt.some(({ info }) => info.text)) yield* this.buildIndexes(unbuilt)
    else this.#context.detach(this.buildIndexes(unbuilt))
    return (yield* this.#context.read((tables) => select(this.#documents(tables), this.layout, query))).versions
  }
}
