import { isThenable, type MaybeAsync, runMaybeAsync, settle } from '../../base/async/maybe-async.js'
import type { Emitter } from '../../base/emitter.js'
import type { StoreEvents } from '../../stores/event-types.js'
import type { ExtensionHost } from '../../stores/replica.js'
import { copy, type Id } from '../merge/compare.js'
import type { Version } from '../merge/version.js'
import type { DatabaseView, DeltaReader, DocumentChange } from '../view/database-view.js'
import { type Deltas, isNoop } from '../view/deltas.js'
import type { BuildProgress } from '../view/indexer.js'
import type { CollectionRuntime } from './collection-runtime.js'
import {
  allInvalid,
  type Conflict,
  conflictsIn,
  type InvalidDocument,
  invalidAmong,
  newUniqueConflicts,
  standingUniqueConflicts,
} from './conflicts.js'
import type { Hooks } from './hooks.js'

/** The events of a database: those of any store, and three more. */
export interface DatabaseEvents<Change = DocumentChange> extends StoreEvents<Change> {
  /** Writes of different devices conflict. Nothing is dropped: the app decides. */
  conflict: [address: string, conflict: Conflict]
  /** A document from another device fails this one's schema. It is kept. */
  invalid: [address: string, report: InvalidDocument]
  /** An index is being built, or the documents are being rebuilt from the log. */
  'build.progress': [address: string, progress: BuildProgress]
}

/** A `DocumentDelta` with the versions as the app sees them. */
interface Seen {
  readonly id: Id
  readonly before: Version | undefined
  readonly after: Version | undefined
}

interface Announced {
  readonly replica: ExtensionHost
  readonly hooks: Hooks
  readonly view: DatabaseView
  collectionRuntime(name: string): CollectionRuntime
  detach(work: MaybeAsync<void>): void
}

/** Tells live queries, plugins and listeners what has changed. It works out only what somebody will hear. */
export class Announcer implements DeltaReader {
  readonly #engine: Announced

  constructor(engine: Announced) {
    this.#engine = engine
  }

  get needsAllDeltas(): boolean {
    return this.#hears('change') || this.#hears('conflict') || this.#hears('invalid')
  }

  get needsConflicts(): boolean {
    return this.#hears('conflict')
  }

  /** Any document may have changed in the collections that are `refreshed`. Adds to `changes`, if anyone listens to those. */
  announce(
    deltas: Deltas,
    refreshed: Iterable<CollectionRuntime>,
    changes: unknown[] | undefined,
    local: boolean,
  ): void {
    const engine = this.#engine
    const changed = new Map<CollectionRuntime, Seen[]>()
    const conflicts: Conflict[] = []
    const { needsConflicts } = this
    // Comparing costs the size of a document. A live query compares only those that it shows.
    const comparesAll = this.needsAllDeltas || engine.hooks.has('onChange')
    for (const collectionRuntime of [
      ...refreshed,
      ...Array.from(deltas.unlisted, (name) => engine.collectionRuntime(name)),
    ]) {
      collectionRuntime.live.invalidate()
      changed.set(collectionRuntime, [])
    }
    for (const delta of deltas.list) {
      const collectionRuntime = engine.collectionRuntime(delta.collection)
      const { codec, live, name } = collectionRuntime
      if (needsConflicts) conflicts.push(...conflictsIn(collectionRuntime, delta))
      if (comparesAll ? isNoop(delta) : live.isEmpty) continue
      const seen = { id: delta.id, before: codec.read(delta.before), after: codec.read(delta.after) }
      live.take(seen.id, seen.before, seen.after)
      if (!changed.get(collectionRuntime)?.push(seen)) changed.set(collectionRuntime, [seen])
      changes?.push(changeOf(name, seen))
    }
    this.publish([...changed.keys()])
    if (needsConflicts) engine.detach(this.#tellConflicts(conflicts, changed))
    if (local || !this.#hears('invalid')) return
    for (const [collectionRuntime, seen] of changed) {
      const versions = seen.flatMap(({ after }) => after ?? [])
      engine.detach(this.#tellInvalid(invalidAmong(collectionRuntime, versions)))
    }
  }

  /** Plugins are notified before live queries, so that no live query's callback can read a plugin's stale cache. */
  publish(collectionRuntimes: readonly CollectionRuntime[], isPast = false): void {
    for (const { name } of isPast ? [] : collectionRuntimes) this.#engine.hooks.tell('onChange', () => [name])
    for (const { live } of collectionRuntimes) live.flush()
  }

  /**
   * Emits the unique conflicts and invalid documents that a collection has when it is opened. They are emitted from a
   * timer, so that the app can add its listeners first.
   */
  reportExisting(collectionRuntime: CollectionRuntime): void {
    const engine = this.#engine
    const standing = this.#hears('conflict') ? runMaybeAsync(standingUniqueConflicts(collectionRuntime)) : undefined
    if (isThenable(standing)) standing.then(undefined, () => {})
    const emit = (conflicts: readonly Conflict[]): void => this.#emitAll('conflict', conflicts)
    function* tellStanding(): MaybeAsync<void> {
      emit(standing ? yield standing : yield* standingUniqueConflicts(collectionRuntime))
    }
    engine.replica.runtime.setTimer(0, () => {
      if (engine.replica.isClosed) return
      if (this.#hears('conflict')) engine.detach(tellStanding())
      if (this.#hears('invalid')) engine.detach(this.#tellInvalid(settle(allInvalid(engine.view, collectionRuntime))))
    })
  }

  get #events(): Emitter<DatabaseEvents> {
    return this.#engine.replica.events as Emitter<StoreEvents> as unknown as Emitter<DatabaseEvents>
  }

  #hears(name: keyof DatabaseEvents): boolean {
    return this.#events.listenerCount(name) > 0
  }

  #emitAll(name: 'conflict' | 'invalid', reports: readonly (Conflict | InvalidDocument)[]): void {
    const { replica } = this.#engine
    for (const report of reports)
      this.#events.emit(name, replica.address.toString(), report as Conflict & InvalidDocument)
  }

  *#tellConflicts(conflicts: Conflict[], changed: ReadonlyMap<CollectionRuntime, Seen[]>): MaybeAsync<void> {
    for (const [collectionRuntime, seen] of changed)
      for (const conflict of yield* newUniqueConflicts(collectionRuntime, seen)) conflicts.push(conflict)
    this.#emitAll('conflict', conflicts)
  }

  *#tellInvalid(finding: MaybeAsync<InvalidDocument[]>): MaybeAsync<void> {
    const reports = yield* finding
    if (!this.#engine.replica.isClosed) this.#emitAll('invalid', reports)
  }
}

function changeOf(collection: string, { id, before, after }: Seen): DocumentChange {
  if (!after) return { type: 'delete', collection, id, doc: undefined }
  return { type: before ? 'update' : 'insert', collection, id, doc: copy(after.doc) }
}
