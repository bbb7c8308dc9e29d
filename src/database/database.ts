import { runMaybeAsync } from '../base/async/maybe-async.js'
import type { Placement } from '../base/containers/topological-sort.js'
import type { Emitter } from '../base/emitter.js'
import { describe, hasCode, PlaitError } from '../base/errors.js'
import { checkFunction } from '../base/options/arguments.js'
import { warnIgnored, warnUnknown } from '../base/options/warnings.js'
import type { Address } from '../log/format/address.js'
import type { OpenOptions, PeerOptions } from '../peer/options.js'
import type { PlaitDB } from '../peer/plaitdb.js'
import { addStoreType } from '../peer/store-types.js'
import type { Replica } from '../stores/replica.js'
import { REOPENED, RESUME, Store, type StoreContext } from '../stores/store.js'
import { defineReplaceable } from '../stores/types/orbitdb-compatibility.js'
import type { Replaceable } from '../stores/types/replaceable.js'
import type { Resume } from '../stores/views/materializer.js'
import { caughtUp } from '../stores/wait-for-sync.js'
import { Collection } from './collection.js'
import { checkName } from './collection-options.js'
import { choosePeer, type DatabaseConfig, getConfig, listNames, setConfig, TYPE } from './default-peer.js'
import type { DatabaseEvents } from './engine/announcer.js'
import { EVERYTHING } from './engine/collection-runtime.js'
import type { CodecOptions } from './engine/document-codec.js'
import { Engine, type TransactionOptions } from './engine/engine.js'
import { type Call, type DocumentContext, Hooks, idOf, orderPlugins } from './engine/hooks.js'
import { StoredVersions } from './engine/stored-versions.js'
import { type ChangesOptions, changes, revert } from './history/calls.js'
import { compareValues, type Document, type Id, isSame } from './merge/compare.js'
import { OpenCollections } from './open-collections.js'
import { Matcher } from './query/filter.js'
import type { Visitor } from './query/selection.js'
import type { Stored } from './schema/inference.js'
import { Transaction } from './transaction.js'
import type { Conditions, Filter, Update } from './types.js'
import type {
  CollectionIn,
  CollectionName,
  CollectionOpener,
  DatabaseChange,
  DatabaseChanges,
  DeclaredName,
} from './typing/declared.js'
import type { UnkeyedInput } from './typing/results.js'
import { checkPages, type PagesVerdict } from './view/check.js'
import { DatabaseView, type ViewContext } from './view/database-view.js'
import type { BuildProgress } from './view/indexer.js'
import { checkPageOptions, openViewContext, PAGE_OPTIONS } from './view/view-context.js'

// A plugin is given its database, and a database lists its plugins. So the two types are declared in one file.

/** What a hook gives back to replace its input. Nothing leaves the input as it is. */
// biome-ignore lint/suspicious/noConfusingVoidType: a hook without a return statement must fit.
type Answer<T> = T | void
type Eventual<T> = Answer<T> | Promise<Answer<T>>

/** The moments at which a plugin can act. Each hook gets copies. */
export interface PluginHooks {
  /** The database is open and every plugin is set up. The open waits for it. */
  onInit?(db: Database): unknown
  /** A collection has been opened on this device. The open waits for it. */
  onCollectionCreate?(collection: Collection): unknown
  onBeforeInsert?(collection: string, doc: Document): Eventual<Document>
  onAfterInsert?(collection: string, doc: Document): unknown
  onBeforeUpdate?(collection: string, filter: Conditions, update: Update): Eventual<readonly [Filter, Update]>
  onAfterUpdate?(collection: string, filter: Conditions, update: Update, docs: Document[]): unknown
  onBeforeDelete?(collection: string, filter: Conditions): Eventual<Filter>
  onAfterDelete?(collection: string, filter: Conditions, docs: Document[]): unknown
  onBeforeQuery?(collection: string, filter: Conditions): Eventual<Filter>
  onAfterQuery?(collection: string, filter: Conditions, docs: Document[]): Eventual<Document[]>
  /** Turns a document into what is stored. It cannot wait. */
  onWrite?(collection: string, doc: Document, context: DocumentContext): Answer<Document>
  /** Turns what is stored back, before filters and indexes see it. It cannot wait, and runs in reverse order. */
  onRead?(collection: string, doc: Document, context: DocumentContext): Answer<Document>
  /** Queries on the collection may now give other results, because of this device or another. */
  onChange?(collection: string): unknown
  /** Wraps a call. It gives the result of `proceed()`, or one of its own. */
  around?(call: Call, proceed: () => Promise<unknown>): unknown
  /** Its `onWrite` and `onRead` look after the fields that a collection declares `encrypted`. */
  readonly encrypts?: boolean
  /** @internal Its `onRead` changes no other field, so indexes of the others can be stored. */
  readonly readsOnlyEncrypted?: boolean
}

/** Extends a database. Plugins run in the order given, as far as `before` and `after` allow. */
export interface Plugin extends PluginHooks, Placement {
  /** It must have an `id` or a `name`. */
  readonly id?: string
  readonly name?: string
  /** Makes hooks for one database, to be used in place of the plugin's own. */
  setup?(db: Database): Eventual<PluginHooks>
}

/** The options of a store, and those of a database. */
export interface DatabaseOptions extends OpenOptions {
  /** How much of its documents and indexes is kept in memory for later reads. The default is 32 MiB. */
  cacheBytes?: number
  /** Whether they are all read into memory at the open, still encoded. The default is true in a browser alone. */
  preload?: boolean
  /** Hears what the `build.progress` event does, and also while the database is opening. */
  onBuildProgress?: (progress: BuildProgress) => unknown
  plugins?: readonly Plugin[]
  /** The directory to keep it in, if not the peer's. */
  path?: string
}

/** Collections of documents in one log, which gives them one access list, one key, and transactions. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: its static block defines `changes`.
export class Database<Collections extends object = object> extends Store<DatabaseView> {
  static override readonly optionNames: readonly string[] = ['plugins', ...PAGE_OPTIONS]
  declare readonly events: Emitter<DatabaseEvents<DatabaseChange<Collections>>> & Store<DatabaseView>['events']
  readonly #engine: Engine
  readonly #storeContext: StoreContext
  #viewContext: ViewContext | undefined
  readonly #open: OpenCollections
  #plugins: readonly Plugin[] = []
  #pluginsReady: Promise<void> | undefined
  /** Each releases a lease on a peer that was started for this database. */
  readonly #releases: (() => Promise<void>)[] = []

  static {
    defineReplaceable(Database, 'changes', (db) => (options?: ChangesOptions) => changes(db, db.#engine, options))
  }

  constructor(context: StoreContext) {
    super(context)
    // A mistake in the plugins should show before anything is stored.
    orderPlugins((context.options.plugins ?? []) as Plugin[])
    checkPageOptions(context.options)
    this.#storeContext = context
    this.#engine = new Engine(this, context.replica, () => this.view, context.past !== undefined)
    this.#open = new OpenCollections(this, this.#engine)
    this.initCollection = this.#open.opener('either')
    this.createCollection = this.#open.opener('absent')
    this.openCollection = this.#open.opener('present')
  }

  /** Opens a database by name, creating it if need be, or by address. Without a peer, it starts one of its own. */
  static init<Collections extends object = object>(
    name: string | Address,
    peer?: PlaitDB | null,
    options?: DatabaseOptions,
    peerOptions?: PeerOptions,
  ): Promise<Database<Collections>> {
    return Database.#obtain(peer, options, peerOptions, (own, checked) => own.open(name, { create: true, ...checked }))
  }

  /** Rejects if the database is on this device already. */
  static create<Collections extends object = object>(
    name: string,
    peer?: PlaitDB | null,
    options?: DatabaseOptions,
    peerOptions?: PeerOptions,
  ): Promise<Database<Collections>> {
    return Database.#obtain(peer, options, peerOptions, (own, checked) => own.create(name, TYPE, checked))
  }

  /** Opens a database by address, asking peers for it if need be. */
  static open<Collections extends object = object>(
    address: string | Address,
    peer?: PlaitDB | null,
    options?: DatabaseOptions,
    peerOptions?: PeerOptions,
  ): Promise<Database<Collections>> {
    return Database.#obtain(peer, options, peerOptions, (own, checked) => own.open(address, checked))
  }

  /** Redeems an invite to a database. */
  static join<Collections extends object = object>(
    invite: string | URL,
    peer?: PlaitDB | null,
    options?: DatabaseOptions,
    peerOptions?: PeerOptions,
  ): Promise<Database<Collections>> {
    return Database.#obtain(peer, options, peerOptions, (own, checked) => own.join(invite, checked))
  }

  /** The names of a peer's databases. Without one, of those in this process and in the configured directory. */
  static listDatabases(peer?: PlaitDB): Promise<string[]> {
    return listNames(peer)
  }

  /** Sets where databases go that are opened without a peer. */
  static setDatabaseConfig(options: Partial<DatabaseConfig>): void {
    setConfig(options)
  }

  /** What `setDatabaseConfig` has set. */
  static getDatabaseConfig(): DatabaseConfig {
    return getConfig()
  }

  static async #obtain(
    given: unknown,
    options: DatabaseOptions | undefined,
    peerOptions: PeerOptions | undefined,
    open: (peer: PlaitDB, options: OpenOptions) => Promise<Database>,
  ): Promise<Database> {
    addStoreType(TYPE, Database)
    const { peer, options: checked, release } = await choosePeer(given, options, peerOptions)
    try {
      const db = await open(peer, checked)
      if (release) db.#releases.push(release)
      return db
    } catch (error) {
      await release?.()
      throw error
    }
  }

  /** The name that the database was created with. */
  get name(): string {
    return this.address.path
  }

  /** In the order in which they run. */
  get plugins(): Plugin[] {
    return [...this.#plugins]
  }

  /** The collections that are open, by name. */
  get collections(): Map<string, Collection> {
    return new Map(this.#open.byName)
  }

  /** Opens a collection, creating it if need be. Devices that each create one of a name get the same one. */
  readonly initCollection: CollectionOpener<Collections>

  /** Rejects if the collection exists. */
  readonly createCollection: CollectionOpener<Collections>

  /** Rejects if the collection exists neither here nor on a connected peer. */
  readonly openCollection: CollectionOpener<Collections>

  /** A collection that is open. Throws if it is not. */
  collection<Name extends DeclaredName<Collections>>(name: Name): CollectionIn<Collections, Name>
  collection<
    Doc extends object = Document,
    Key extends string = '_id',
    Name extends CollectionName<Collections> = CollectionName<Collections>,
  >(name: Name): Collection<Stored<Doc, Key>, UnkeyedInput<Doc, Key>>
  collection(name: string): unknown {
    const collection = this.#open.byName.get(checkName(name))
    if (collection) return collection
    throw new PlaitError('NOT_FOUND', `The collection ${describe(name)} is not open. Call initCollection first`)
  }

  /** The names of all collections, open or not. A filter is tried on `{ name }`. */
  async listCollections(filter?: Filter<{ name: string }>, _options?: object): Promise<string[]> {
    warnUnknown('listCollections', _options, [])
    const matcher = new Matcher(filter)
    const listed = [...this.#engine.view.tables.collections].flatMap(([name, { exists }]) => (exists ? [name] : []))
    return listed.filter((name) => matcher.test({ name })).sort(compareValues)
  }

  /** Ends a collection's live queries and frees its indexes. Its documents go on syncing, and its options stay. */
  async closeCollection(name: string): Promise<void> {
    this.#open.close(name)
  }

  /**
   * Deletes a collection on every device. Documents that this device has not seen yet survive, and with them the
   * collection.
   */
  async dropCollection(name: string, _options?: object): Promise<void> {
    warnUnknown('dropCollection', _options, [])
    await this.#open.drop(name)
  }

  /** Runs `work`, and stores all of its writes as one entry once it resolves. Other writes wait until then. */
  async transaction<T>(
    work: (tx: Transaction<Collections>) => T | Promise<T>,
    options?: TransactionOptions,
  ): Promise<T> {
    checkFunction('The work of a transaction', work)
    return this.#engine.transact((scope) => work(new Transaction(this.#engine, scope)), options)
  }

  /** Undoes a write and keeps later edits. Resolves to the new write's hash, or to null if nothing was left to undo. */
  revert(...given: Replaceable<this, [hash: string]>): Replaceable<this, Promise<string | null>> {
    return revert(this, this.#engine, given[0])
  }

  /** A read-only copy of the database as it was, with the same collections open. */
  override async at(hash: string | readonly string[]): Promise<this> {
    const past = await super.at(hash)
    past.#engine.copySettingsFrom(this.#engine)
    past.#plugins = this.#plugins
    for (const name of this.#open.byName.keys()) past.#open.byName.set(name, new Collection(past.#engine.bind(name)))
    return past
  }

  /** Stores the documents and indexes that are still in memory. `size` is that of all their pages. */
  override async saveSnapshot(): Promise<[{ hash: string; size: number }]> {
    if (!this.view.storage.isKept) return super.saveSnapshot()
    const replica = Store.replicaOf(this, true)
    const hash = await this.getHeadHash()
    if (replica.log.damage) throw replica.log.damage
    await this.view.flush()
    replica.checkOpen()
    return [{ hash, size: this.view.tables.runs.reduce((total, { info }) => total + info.bytes, 0) }]
  }

  /** Its pages count as a snapshot. */
  override async loadFromSnapshot(): Promise<this> {
    return super.loadFromSnapshot().catch(async (error: unknown) => {
      if (!hasCode(error, 'NOT_FOUND') || !(await this.view.storage.hasRoot())) throw error
      await this.load(-1)
      return this
    })
  }

  override async close(): Promise<void> {
    await super.close()
    if (this.#storeContext.past) await this.view.release()
    for (const release of this.#releases.splice(0)) await release()
  }

  override async drop(): Promise<void> {
    await super.drop()
    this.#engine.onViewUpdated(undefined, true)
    await this.close()
  }

  /** @internal */
  override async opened(options: Readonly<Record<string, unknown>>): Promise<void> {
    const plugins = orderPlugins((options.plugins ?? []) as Plugin[])
    for (const name of PAGE_OPTIONS)
      if (options[name] !== undefined && options[name] !== this.#storeContext.options[name])
        warnIgnored('A store that is open', name)
    if (plugins.length > 0 && this.#plugins.length === 0) {
      this.#plugins = plugins
      this.#pluginsReady = this.#install(plugins)
    } else if (plugins.length > 0 && !isSame(plugins.map(idOf), this.#plugins.map(idOf))) {
      throw new PlaitError(
        'INVALID_ARGUMENT',
        `${describe(this.name)} is already open with other plugins. Close it first`,
      )
    }
    await this.#pluginsReady
  }

  /** @internal */
  override [RESUME](replica: Replica): Resume {
    this.#viewContext = openViewContext(replica, this.#engine.rules, this.#storeContext.options)
    return (create, earlier) =>
      (create() as DatabaseView).resume(earlier as DatabaseView | undefined, () => replica.snapshots.restore(create))
  }

  /** @internal Collections, live queries and plugins go on as they were. */
  override [REOPENED](replica: Replica): void {
    this.#engine.follow(replica)
    this.#pluginsReady = this.#engine.hooks.start('onInit', this)
  }

  /** @internal Waits for all that connected peers have, and then tells whether this device may write. */
  async caughtUp(): Promise<boolean> {
    const { replica } = this.#engine
    if (this.#engine.scope.kind === 'present') {
      await caughtUp(replica.replication, { timeout: Infinity })
      await replica.readable()
    }
    return this.#engine.mayWrite
  }

  /** @internal */
  async holds(collection: string, id: Id): Promise<boolean> {
    return (await runMaybeAsync(this.#engine.collectionRuntime(collection).get(id))) !== undefined
  }

  /** @internal For a store that has not started. Gives nothing if its storage has no pages. */
  checkPages(discards: boolean): Promise<PagesVerdict | undefined> {
    return checkPages(this.createView(), discards)
  }

  /** @internal */
  countDocuments(collection: string): number {
    return this.#engine.collectionStateOf(collection)?.size ?? 0
  }

  /** @internal */
  storedVersions(collection: string): StoredVersions {
    return new StoredVersions(this.#engine.view, collection)
  }

  /** @internal Gives a promise only if it must wait for pages. */
  visit(collection: string, visitor: Visitor): unknown {
    return runMaybeAsync(this.#engine.collectionRuntime(collection).select({ ...EVERYTHING, visitor }))
  }

  /** @internal */
  codecOptionsOf(collection: string): CodecOptions {
    return this.#engine.collectionRuntime(collection).codec.options
  }

  protected override createView(): DatabaseView {
    // A view of the past shares the pages of its database, and a store that only checks a snapshot has not started.
    const { replica, options, past } = this.#storeContext
    this.#viewContext ??= (past?.view as DatabaseView | undefined)?.context
    this.#viewContext ??= openViewContext(replica, this.#engine.rules, options)
    return new DatabaseView(this.#viewContext)
  }

  async #install(plugins: readonly Plugin[]): Promise<void> {
    const engine = this.#engine
    const earlier = engine.hooks
    try {
      const hooks = new Hooks((error) => engine.report(error))
      for (const plugin of plugins) await hooks.add(plugin, this)
      engine.use(hooks)
      await hooks.start('onInit', this)
    } catch (error) {
      engine.use(earlier)
      this.#plugins = []
      this.#pluginsReady = undefined
      throw error
    }
  }
}

export interface Database<Collections extends object = object> {
  /** Each change of a document on this device, in order of arrival. */
  changes: Replaceable<this, DatabaseChanges<Collections>>
}
