import { isThenable, runMaybeAsync } from '../../base/async/maybe-async.js'
import type { Emitter } from '../../base/emitter.js'
import { PlaitError } from '../../base/errors.js'
import { DATABASE, FORMAT } from '../../base/limits.js'
import { checkDuration, checkFlag, checkKnownOptions } from '../../base/options/arguments.js'
import { checkLabel } from '../../log/format/manifest.js'
import type { StoreEvents } from '../../stores/event-types.js'
import type { ExtensionHost, StoreExtension } from '../../stores/replica.js'
import type { Store } from '../../stores/store.js'
import { type CollectionSettings, checkName } from '../collection-options.js'
import type { CollectionState } from '../merge/collection-state.js'
import { copy, type Id } from '../merge/compare.js'
import { type DatabaseView, type DocumentChange, isNoop } from '../merge/database-view.js'
import type { Version } from '../merge/version.js'
import { Rules } from '../rules/rules.js'
import { guardOf } from '../rules/write-guard.js'
import { CallOrder } from '../write/call-order.js'
import { Committer } from '../write/committer.js'
import { derivedIds, type IdSource, randomIds } from '../write/ids.js'
import { type Scope, TransactionScope } from '../write/scope.js'
import { WriteBatch } from '../write/write-batch.js'
import { CollectionRuntime } from './collection-runtime.js'
import {
  type Conflict,
  conflictsIn,
  type InvalidDocument,
  invalidAmong,
  newUniqueConflicts,
  standingUniqueConflicts,
} from './conflicts.js'
import { Hooks } from './hooks.js'

/** The events of a database: those of any store, and two more. */
export interface DatabaseEvents extends StoreEvents<DocumentChange> {
  /** Writes of different devices conflict. Nothing is dropped: the app decides. */
  conflict: [address: string, conflict: Conflict]
  /** A document from another device fails this one's schema. It is kept. */
  invalid: [address: string, report: InvalidDocument]
}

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

/** A `DocumentDelta` with the versions as the app sees them. */
interface Seen {
  readonly id: Id
  readonly before: Version | undefined
  readonly after: Version | undefined
}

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
      read: (work) => work(({ table }) => table),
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
    this.#shown.settle()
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
    return this.view.collectionStates.get(collection)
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

  /**
   * Emits the unique conflicts and invalid documents that a collection has when it is opened. They are emitted from a
   * timer, so that the app can add its listeners first.
   */
  reportExisting(collectionRuntime: CollectionRuntime): void {
    const { validator, upgrades, indexes } = collectionRuntime.settings
    const hasRules = validator || upgrades.length > 0 || indexes.some(({ unique }) => unique)
    if (this.scope.kind === 'past' || !hasRules || !this.collectionStateOf(collectionRuntime.name)?.size) return
    const standing = this.#hears('conflict') ? standingUniqueConflicts(collectionRuntime) : undefined
    this.replica.runtime.setTimer(0, () => {
      if (this.replica.isClosed) return
      if (this.#hears('conflict')) this.#tellConflicts(standing ?? standingUniqueConflicts(collectionRuntime))
      if (this.#hears('invalid')) this.#tellInvalid(collectionRuntime, [...collectionRuntime.table.versions.values()])
    })
  }

  /** Lists a collection in the log. It waits for no other write, since a transaction may be waiting for it. */
  async define(collectionRuntime: CollectionRuntime): Promise<void> {
    const batch = this.#newBatch()
    batch.define(collectionRuntime)
    const payload = batch.endEntry()
    if (payload) await this.replica.writer.write(payload, batch.guard?.lookUp)
  }

  async transact<T>(work: (scope: Scope) => T | Promise<T>, options: TransactionOptions | undefined): Promise<T> {
    const given = checkKnownOptions('The options of a transaction', options, ['once', 'validate', 'timeout'])
    const { once } = given
    if (once !== undefined) checkLabel('once', once, FORMAT.onceKeyCharacters - ROUND_CHARACTERS)
    const validates = checkFlag('validate', given.validate, true)
    const idleMs = checkDuration('timeout', given.timeout, DATABASE.transactionIdleMs)
    const { replica } = this
    this.checkWritable()
    const [result, tasks] = await this.#committer.alone(async () => {
      replica.checkOpen()
      const onceKey = once === undefined ? null : this.#nextOnceKey(once)
      const batch = this.#newBatch(validates, onceKey)
      const scope = new TransactionScope(batch, replica.runtime, idleMs)
      this.#transaction = scope
      const value = await scope
        .run(() => work(scope))
        .finally(() => {
          this.#transaction = undefined
        })
      const payload = batch.endEntry()
      if (payload) await replica.writer.write(payload, batch.guard?.lookUp)
      return [value, scope.tasks] as const
    })
    for (const task of tasks) task()
    return result
  }

  onViewUpdated(changes: unknown[] | undefined, local: boolean): void {
    const [earlier, view] = [this.#shown, this.#currentView()]
    const settled = view.settle()
    this.#shown = view
    const changed = new Map<CollectionRuntime, Seen[]>()
    const conflicts: Conflict[] = []
    const hearsConflicts = this.#hears('conflict')
    for (const collectionRuntime of this.#collectionRuntimes.values())
      if (collectionRuntime.refresh()) changed.set(collectionRuntime, [])
    for (const delta of earlier && earlier !== view ? view.deltasSince(earlier) : settled) {
      const collectionRuntime = this.collectionRuntime(delta.collection)
      const { id } = delta
      if (hearsConflicts) conflicts.push(...conflictsIn(collectionRuntime, delta))
      if (isNoop(delta)) continue
      const seen = { id, before: collectionRuntime.codec.read(delta.before), after: collectionRuntime.reindex(delta) }
      if (!changed.get(collectionRuntime)?.push(seen)) changed.set(collectionRuntime, [seen])
      changes?.push(changeOf(collectionRuntime.name, seen))
    }
    if (hearsConflicts)
      for (const [collectionRuntime, seen] of changed)
        for (const conflict of newUniqueConflicts(collectionRuntime, seen)) conflicts.push(conflict)
    this.#publish([...changed.keys()])
    this.#tellConflicts(conflicts)
    if (local || !this.#hears('invalid')) return
    for (const [collectionRuntime, seen] of changed) {
      const versions = seen.flatMap(({ after }) => after ?? [])
      this.#tellInvalid(collectionRuntime, versions)
    }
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
    )

  /**
   * The idempotency key for a `once` transaction: its name and the first round that this view has not seen. Concurrent
   * runs get the same key, while a later run (of a migration that was rolled back, say) gets a new one.
   */
  #nextOnceKey(name: string): string {
    let round = 0
    while (this.view.onceKeys.has(`${name}#${round}`)) round++
    return `${name}#${round}`
  }

  /** Plugins are notified before live queries, so that no live query's callback can read a plugin's stale cache. */
  #publish(collectionRuntimes: readonly CollectionRuntime[]): void {
    if (this.scope.kind === 'present')
      for (const { name } of collectionRuntimes) this.hooks.tell('onChange', () => [name])
    for (const { live } of collectionRuntimes) live.flush()
  }

  get #events(): Emitter<DatabaseEvents> {
    return this.replica.events as Emitter<StoreEvents> as unknown as Emitter<DatabaseEvents>
  }

  #hears(name: keyof DatabaseEvents): boolean {
    return this.#events.listenerCount(name) > 0
  }

  #tellConflicts(conflicts: readonly Conflict[]): void {
    for (const conflict of conflicts) this.#events.emit('conflict', this.replica.address.toString(), conflict)
  }

  #tellInvalid(collectionRuntime: CollectionRuntime, versions: readonly Version[]): void {
    const tell = (reports: InvalidDocument[]): void => {
      for (const report of reports) this.#events.emit('invalid', this.replica.address.toString(), report)
    }
    const found = runMaybeAsync(invalidAmong(collectionRuntime, versions))
    if (isThenable(found)) void found.then((reports) => this.replica.isClosed || tell(reports))
    else tell(found)
  }
}

function changeOf(collection: string, { id, before, after }: Seen): DocumentChange {
  if (!after) return { type: 'delete', collection, id, doc: undefined }
  return { type: before ? 'update' : 'insert', collection, id, doc: copy(after.doc) }
}
