import { drive, isThenable } from '../../base/async/maybe-async.js'
import type { Emitter } from '../../base/emitter.js'
import { PlaitError } from '../../base/errors.js'
import type { StoreEvents } from '../../stores/events.js'
import type { Companion, Replica } from '../../stores/replica.js'
import type { Settings } from '../collection-options.js'
import { Hooks } from '../hooks/hooks.js'
import type { Holding } from '../merge/collection-state.js'
import { type DatabaseView, type DocumentChange, isStill } from '../merge/database-view.js'
import { copy, type Id } from '../merge/values.js'
import type { Version } from '../merge/version.js'
import { CallOrder } from '../write/call-order.js'
import { Committer } from '../write/committer.js'
import { derivedIds, type IdSource, randomIds } from '../write/ids.js'
import { TransactionScope } from '../write/transaction-scope.js'
import { Workspace } from '../write/write-batch.js'
import { Shelf } from './collection-runtime.js'
import {
  type Conflict,
  type InvalidDocument,
  insertConflict,
  invalidAmong,
  newClashes,
  onceConflicts,
  standingClashes,
} from './conflicts.js'
import type { Scope } from './scope.js'

/** The events of a database: those of any store, and two more. */
export interface DatabaseEvents extends StoreEvents<DocumentChange> {
  /** Writes of different devices have clashed. Nothing is dropped: the app decides. */
  conflict: [address: string, conflict: Conflict]
  /** A document from another device fails this one's schema. It is kept. */
  invalid: [address: string, report: InvalidDocument]
}

/** A move of a document, as the app sees it. */
interface Seen {
  readonly id: Id
  readonly before: Version | undefined
  readonly after: Version | undefined
}

/** The working parts of one database: it keeps each collection up with the view, and stores their writes. */
export class Engine implements Companion {
  replica: Replica
  readonly scope: Scope
  hooks = new Hooks((error) => this.report(error))
  readonly #currentView: () => DatabaseView
  readonly #shelves = new Map<string, Shelf>()
  readonly #ids: IdSource
  #committer: Committer
  #shown: DatabaseView | undefined
  #transaction: TransactionScope | undefined

  constructor(replica: Replica, currentView: () => DatabaseView, isPast: boolean) {
    this.replica = replica
    this.#currentView = currentView
    this.#ids = randomIds(replica.runtime)
    this.#committer = new Committer(replica, this.#ids)
    this.scope = {
      kind: isPast ? 'past' : 'present',
      order: new CallOrder(replica.runtime),
      call: async (work) => work(),
      read: (job) => job(({ table }) => table),
      write: (job) => {
        this.checkWritable()
        return this.#committer.write(job)
      },
      whenStored: (task) => task(),
    }
    if (!isPast) replica.companion = this
  }

  /** Goes on with the replica of a database that was closed and opened again. */
  follow(replica: Replica): void {
    this.replica = replica
    this.#committer = new Committer(replica, this.#ids)
    replica.companion = this
    this.shown(undefined, true)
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

  /** Also where a write would match nothing, so that a device without access learns of it. */
  checkWritable(): void {
    if (this.scope.kind === 'past')
      throw new PlaitError('READ_ONLY', 'This is a view of the past. Use the database that it came from')
    this.replica.checkOpen()
    if (!this.mayWrite) this.replica.membership.signerFor('write')
  }

  holdingOf(collection: string): Holding | undefined {
    return this.view.holdings.get(collection)
  }

  shelf(name: string): Shelf {
    const shelf = this.#shelves.get(name) ?? new Shelf(name, this)
    this.#shelves.set(name, shelf)
    return shelf
  }

  report(error: PlaitError): void {
    this.replica.report(error)
  }

  use(hooks: Hooks): void {
    this.hooks = hooks
    this.#publish([...this.#shelves.values()].filter((shelf) => shelf.refresh()))
  }

  /** Reads documents as another engine does. */
  imitate(other: Engine): void {
    this.use(other.hooks)
    for (const [name, { settings }] of other.#shelves) this.shelf(name).configure(settings)
  }

  configure(shelf: Shelf, settings: Settings): void {
    if (settings === shelf.settings) return
    shelf.check(settings)
    shelf.configure(settings)
    this.#publish([shelf])
  }

  /** Tells of the clashes and unfit documents that came before the collection was open, once the app can listen. */
  review(shelf: Shelf): void {
    const { settings } = shelf
    if (
      this.scope.kind === 'past' ||
      !(settings.validator || settings.upgrades.length > 0 || settings.indexes.some(({ unique }) => unique))
    )
      return
    if (!this.holdingOf(shelf.name)?.size) return
    const clashing = this.#hears('conflict') ? standingClashes(shelf) : undefined
    this.replica.runtime.setTimer(0, () => {
      if (this.replica.isClosed) return
      if (this.#hears('conflict')) this.#tellConflicts(clashing ?? standingClashes(shelf))
      if (this.#hears('invalid')) this.#tellInvalid(shelf, [...shelf.table.versions.values()])
    })
  }

  /** Lists a collection in the log. It waits for no other write, since a transaction may be waiting for it. */
  async define(shelf: Shelf): Promise<void> {
    const workspace = new Workspace({ ids: this.#ids, validates: true, mark: null })
    workspace.define(shelf)
    const payload = workspace.seal()
    if (payload) await this.replica.write(payload)
  }

  async transact<T>(
    work: (scope: Scope) => T | Promise<T>,
    once: string | undefined,
    validates: boolean,
    idleMs: number,
  ): Promise<T> {
    const { replica } = this
    this.checkWritable()
    const [result, tasks] = await this.#committer.alone(async () => {
      replica.checkOpen()
      const mark = once === undefined ? null : this.#nextMark(once)
      const workspace = new Workspace({ ids: mark === null ? this.#ids : derivedIds(mark), validates, mark })
      const scope = new TransactionScope(workspace, replica.runtime, idleMs)
      this.#transaction = scope
      const value = await scope
        .run(() => work(scope))
        .finally(() => {
          this.#transaction = undefined
        })
      const payload = workspace.seal()
      if (payload) await replica.write(payload)
      return [value, scope.tasks] as const
    })
    for (const task of tasks) task()
    return result
  }

  shown(changes: unknown[] | undefined, local: boolean): void {
    const [earlier, view] = [this.#shown, this.#currentView()]
    const settled = view.settle()
    this.#shown = view
    const changed = new Map<Shelf, Seen[]>()
    const conflicts: Conflict[] = []
    const hearsConflicts = this.#hears('conflict')
    for (const shelf of this.#shelves.values()) if (shelf.refresh()) changed.set(shelf, [])
    for (const move of earlier && earlier !== view ? view.movesSince(earlier) : settled) {
      const shelf = this.shelf(move.collection)
      const { id, inserts } = move
      if (hearsConflicts && inserts && move.after)
        conflicts.push(...insertConflict(shelf, shelf.lens.read(move.after) as Version, inserts))
      if (hearsConflicts && move.straddled && move.after) conflicts.push(...onceConflicts(shelf, move))
      if (isStill(move)) continue
      const seen = { id, before: shelf.lens.read(move.before), after: shelf.move(move) }
      if (!changed.get(shelf)?.push(seen)) changed.set(shelf, [seen])
      changes?.push(changeOf(shelf.name, seen))
    }
    if (hearsConflicts)
      for (const [shelf, seen] of changed) for (const clash of newClashes(shelf, seen)) conflicts.push(clash)
    this.#publish([...changed.keys()])
    this.#tellConflicts(conflicts)
    if (local || !this.#hears('invalid')) return
    for (const [shelf, seen] of changed)
      this.#tellInvalid(
        shelf,
        seen.flatMap(({ after }) => after ?? []),
      )
  }

  closing(reason: PlaitError): void {
    this.#transaction?.end(reason)
  }

  /** The mark has a round, so that work which was undone can be done again. */
  #nextMark(name: string): string {
    let round = 0
    while (this.view.marks.has(`${name}#${round}`)) round++
    return `${name}#${round}`
  }

  /** Every plugin hears before any live query does, so that no callback can read a stale cache. */
  #publish(shelves: readonly Shelf[]): void {
    if (this.scope.kind === 'present') for (const { name } of shelves) this.hooks.tell('onChange', () => [name])
    for (const { live } of shelves) live.flush()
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

  #tellInvalid(shelf: Shelf, versions: readonly Version[]): void {
    const tell = (reports: InvalidDocument[]): void => {
      for (const report of reports) this.#events.emit('invalid', this.replica.address.toString(), report)
    }
    const found = drive(invalidAmong(shelf, versions))
    if (isThenable(found)) void found.then((reports) => this.replica.isClosed || tell(reports))
    else tell(found)
  }
}

function changeOf(collection: string, { id, before, after }: Seen): DocumentChange {
  if (!after) return { type: 'delete', collection, id, doc: undefined }
  return { type: before ? 'update' : 'insert', collection, id, doc: copy(after.doc) }
}
