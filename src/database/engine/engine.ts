import { isThenable, type MaybeAsync, runMaybeAsync } from '../../base/async/maybe-async.js'
import { hasCode, PlaitError, toPlaitError } from '../../base/errors.js'
import { DATABASE, FORMAT } from '../../base/limits.js'
import { checkDuration, checkFlag, checkKnownOptions } from '../../base/options/arguments.js'
import type { Hash } from '../../codec/cid.js'
import { checkLabel } from '../../log/format/manifest.js'
import type { StoreExtension } from '../../stores/extension.js'
import type { ExtensionHost } from '../../stores/replica.js'
import type { Store } from '../../stores/store.js'
import { type CollectionSettings, checkName } from '../collection-options.js'
import type { CollectionState } from '../merge/collection-state.js'
import { Rules } from '../rules/rules.js'
import { guardOf } from '../rules/write-guard.js'
import { LostPage } from '../tree/pages.js'
import type { DatabaseView } from '../view/database-view.js'
import type { Tables } from '../view/tables.js'
import { CallOrder } from '../write/call-order.js'
import { Committer } from '../write/committer.js'
import { derivedIds, type IdSource, randomIds } from '../write/ids.js'
import { type Scope, TransactionScope } from '../write/scope.js'
import { WriteBatch } from '../write/write-batch.js'
import { Announcer } from './announcer.js'
import { CollectionRuntime } from './collection-runtime.js'
import { Hooks } from './hooks.js'

/** The options of `transaction`. */
export interface TransactionOptions {
  /** Names the work. If devices each run it before seeing the other's, only the first changes any one document. */
  once?: string
  /** `false` writes without the collections' schemas. Unique indexes still hold. */
  validate?: boolean
  /** How long it may go without a call, while other writes wait. The default is 10,000 ms. */
  timeout?: number
}

/** What a collection's calls run on. */
export interface Binding {
  readonly engine: Engine
  readonly collectionRuntime: CollectionRuntime
  readonly scope: Scope
}

/** The calls of a `Database` that its collections offer too. */
type Owner = Pick<Store, 'getHeadHash' | 'syncFromHeadHash'> & { dropCollection(name: string): Promise<void> }

/** The characters of an idempotency key that are reserved for its `#<round>` suffix. See `#nextOnceKey`. */
const ROUND_CHARACTERS = 24

/** The internals of one database: keeps each collection in step with the view, and stores the collections' writes. */
export class Engine implements StoreExtension {
  readonly db: Owner
  replica: ExtensionHost
  readonly scope: Scope
  readonly rules: Rules | undefined
  hooks = new Hooks((error) => this.report(error))
  readonly #currentView: () => DatabaseView
  readonly #collectionRuntimes = new Map<string, CollectionRuntime>()
  readonly #ids: IdSource
  readonly #announcer = new Announcer(this)
  #committer: Committer
  #shown: DatabaseView | undefined
  #transaction: TransactionScope | undefined

  constructor(db: Owner, replica: ExtensionHost, currentView: () => DatabaseView, isPast: boolean) {
    this.db = db
    this.replica = replica
    this.#currentView = currentView
    this.#ids = randomIds(replica.runtime)
    this.rules = Rules.of(replica.log.manifest)
    this.#committer = new Committer(replica, this.#newBatch)
    this.scope = {
      kind: isPast ? 'past' : 'present',
      order: new CallOrder(replica.runtime),
      call: async (work) => work(),
      read: (work) => runMaybeAsync(work((collectionRuntime) => collectionRuntime)),
      write: (work) => {
        this.checkWritable()
        return this.#committer.write(work)
      },
      whenStored: (task) => task(),
    }
    if (!isPast) replica.extension = this
  }

  /** Goes on with the replica of a database that was closed and opened again. */
  follow(replica: ExtensionHost): void {
    this.replica = replica
    this.#committer = new Committer(replica, this.#newBatch)
    replica.extension = this
    this.onViewUpdated(undefined, true)
  }

  get view(): DatabaseView {
    if (!this.#shown) this.opened()
    return this.#shown as DatabaseView
  }

  opened(): void {
    this.#shown = this.#currentView()
    if (this.scope.kind === 'present') this.#shown.reader = this.#announcer
  }

  get now(): Date {
    return new Date(this.replica.runtime.now())
  }

  get mayWrite(): boolean {
    return this.scope.kind === 'present' && this.replica.membership.holder('write') !== undefined
  }

  /** Called even for a write that would match nothing, so that a device without access gets an error. */
  checkWritable(): void {
    if (this.scope.kind === 'past')
      throw new PlaitError('READ_ONLY', 'This is a view of the past. Use the database that it came from')
    this.replica.checkOpen()
    if (!this.mayWrite) this.replica.membership.signerFor('write')
  }

  collectionStateOf(collection: string): CollectionState | undefined {
    return this.view.tables.collections.get(collection)
  }

  /** Runs `work` on tables that stay as they are meanwhile, and again if one of their pages turns out to be lost. */
  *read<T>(work: (tables: Tables) => MaybeAsync<T>): MaybeAsync<T> {
    for (;;) {
      const { view } = this
      try {
        return yield* work(view.stable)
      } catch (error) {
        if (!(error instanceof LostPage)) throw error
        yield view.recover(error)
      }
    }
  }

  /** A view of the caller's own, for reading edits. It must be released. */
  async settledFork(): Promise<DatabaseView> {
    for (;;) {
      const fork = await this.view.settledFork()
      if (fork) return fork
      await this.replica.readable()
      this.replica.checkOpen()
    }
  }

  /** Runs work that no call waits for. */
  detach(work: MaybeAsync<void>): void {
    const failed = (error: unknown): void => {
      if (!hasCode(error, 'CLOSED')) this.report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot read the documents'))
    }
    try {
      const running = runMaybeAsync(work)
      if (isThenable(running)) running.then(undefined, failed)
    } catch (error) {
      failed(error)
    }
  }

  collectionRuntime(name: string): CollectionRuntime {
    const collectionRuntime = this.#collectionRuntimes.get(name) ?? new CollectionRuntime(name, this)
    this.#collectionRuntimes.set(name, collectionRuntime)
    return collectionRuntime
  }

  bind(name: unknown, scope = this.scope): Binding {
    return { engine: this, collectionRuntime: this.collectionRuntime(checkName(name)), scope }
  }

  report(error: PlaitError): void {
    this.replica.report(error)
  }

  use(hooks: Hooks): void {
    this.hooks = hooks
    this.#publish([...this.#collectionRuntimes.values()].filter((collectionRuntime) => collectionRuntime.refresh()))
  }

  /** Reads documents as another engine does. */
  copySettingsFrom(other: Engine): void {
    this.use(other.hooks)
    for (const [name, { settings }] of other.#collectionRuntimes) this.collectionRuntime(name).configure(settings)
  }

  configure(collectionRuntime: CollectionRuntime, settings: CollectionSettings): void {
    if (settings === collectionRuntime.settings) return
    collectionRuntime.check(settings)
    collectionRuntime.configure(settings)
    this.#publish([collectionRuntime])
  }

  reportExisting(collectionRuntime: CollectionRuntime): void {
    const { validator, upgrades, indexes } = collectionRuntime.settings
    const hasRules = validator || upgrades.length > 0 || indexes.some(({ unique }) => unique)
    if (this.scope.kind !== 'past' && hasRules && this.collectionStateOf(collectionRuntime.name)?.size)
      this.#announcer.reportExisting(collectionRuntime)
  }

  /** Lists a collection in the log. It waits for no other write, since a transaction may be waiting for it. */
  async define(collectionRuntime: CollectionRuntime): Promise<void> {
    const batch = this.#newBatch()
    batch.define(collectionRuntime)
    for (const payload of batch.endEntry()) await this.replica.writer.write(payload, batch.guard?.lookUp)
  }

  /** `stored` is told the hashes of the entries, if there are any. */
  async transact<T>(
    work: (scope: Scope) => T | Promise<T>,
    options: TransactionOptions | undefined,
    stored?: (hashes: Hash[]) => void,
  ): Promise<T> {
    const given = checkKnownOptions('The options of a transaction', options, ['once', 'validate', 'timeout'])
    const { once } = given
    if (once !== undefined) checkLabel('once', once, FORMAT.onceKeyCharacters - ROUND_CHARACTERS)
    const validates = checkFlag('validate', given.validate, true)
    const idleMs = checkDuration('timeout', given.timeout, DATABASE.transactionIdleMs)
    const { replica } = this
    this.checkWritable()
    const [result, tasks] = await this.#committer.alone(async () => {
      replica.checkOpen()
      const onceKey = once === undefined ? null : await runMaybeAsync(this.#nextOnceKey(once))
      const batch = this.#newBatch(validates, onceKey)
      const scope = new TransactionScope(batch, replica.runtime, idleMs)
      this.#transaction = scope
      const value = await scope
        .run(() => work(scope))
        .finally(() => {
          this.#transaction = undefined
        })
      const payloads = batch.endEntry()
      if (payloads.length > 0) {
        replica.checkOpen()
        const hashes = await replica.writer.track(() => replica.writer.appendData(payloads, batch.guard?.lookUp))
        stored?.(hashes)
      }
      return [value, scope.tasks] as const
    })
    for (const task of tasks) task()
    return result
  }

  onViewUpdated(changes: unknown[] | undefined, local: boolean): void {
    const [earlier, view] = [this.#shown, this.#currentView()]
    // Only a view that has gone on from the earlier one knows how they differ.
    const isUnrelated = view.reader !== this.#announcer
    this.opened()
    if (earlier && earlier !== view) void earlier.release()
    const refreshed = [...this.#collectionRuntimes.values()].filter((known) => known.refresh() || isUnrelated)
    this.#announcer.announce(view.takeDeltas(), refreshed, changes, local)
  }

  closing(reason: PlaitError): void {
    this.#transaction?.end(reason)
  }

  readonly #newBatch = (validates = true, onceKey: string | null = null): WriteBatch =>
    new WriteBatch(
      onceKey === null ? this.#ids : derivedIds(onceKey),
      guardOf(this.rules, this.replica),
      validates,
      onceKey,
    );

  /**
   * The idempotency key for a `once` transaction: its name and the first round that this view has not seen. Concurrent
   * runs get the same key, while a later run (of a migration that was rolled back, say) gets a new one.
   */
  *#nextOnceKey(name: string): MaybeAsync<string> {
    let round = 0
    while (yield* this.read((tables) => tables.hasOnceKey(`${name}#${round}`))) round++
    return `${name}#${round}`
  }

  #publish(collectionRuntimes: readonly CollectionRuntime[]): void {
    this.#announcer.publish(collectionRuntimes, this.scope.kind === 'past')
  }
}
