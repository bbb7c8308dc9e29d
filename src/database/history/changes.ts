// A database's side of the change feed (see stores/changes/feed.ts). The state at a cursor is a fork of the present tables,
// from which the entries since are withdrawn, so it costs by what is new. If that is most of the log, it is built from nothing.
import { runMaybeAsync } from '../../base/async/maybe-async.js'
import { nextTurn } from '../../base/async/yielding.js'
import { type Range, sizeOf, without } from '../../base/containers/ranges.js'
import { orderKey } from '../../log/format/entry.js'
import { changeFeed } from '../../stores/changes/feed.js'
import { lacksKey, transitionOf, unlessSenseless } from '../../stores/changes/reading.js'
import type { ChangesOptions, FeedState, FeedStep, PendingChange, Transition } from '../../stores/changes/types.js'
import type { Replica } from '../../stores/replica.js'
import { CollectionRequest } from '../engine/collection-request.js'
import type { Engine } from '../engine/engine.js'
import { type Document, type Id, isSame } from '../merge/compare.js'
import { Coverage } from '../view/coverage.js'
import { DatabaseView } from '../view/database-view.js'
import { isNoop } from '../view/deltas.js'
import { type DocumentDelta, EditQueue, type WantedIndexes } from '../view/edit-queue.js'
import { changesetOf, reconcile } from '../view/reconcile.js'
import { asRead, recovering } from './reading.js'
import type { FeedChange } from './types.js'

type Body = Transition<Document> & { collection: string; id: Id }

const NO_INDEXES: WantedIndexes = new Map()

class DatabaseState implements FeedState<Body> {
  readonly #engine: Engine
  /** Unset before the first step, and after one that failed. */
  #view: DatabaseView | undefined

  constructor(engine: Engine) {
    this.#engine = engine
  }

  async step({ operation, isAdded, shown }: FeedStep): Promise<PendingChange<Body>[]> {
    const engine = this.#engine
    const changeset = unlessSenseless(operation, (valid) => changesetOf(valid, isAdded ? engine.rules : undefined))
    if (!operation || !changeset) return []
    const deltas = await recovering(engine, async () => {
      try {
        const { tables, storage } = this.#view ?? (await this.#moveTo(shown))
        const queue = new EditQueue()
        queue.push(changeset, orderKey(operation.header), operation.encodedValue.length, isAdded)
        const outcomes = await runMaybeAsync(queue.work(tables, false, nextTurn))
        queue.commit(tables, outcomes, NO_INDEXES)
        await storage.spill(tables)
        return outcomes
      } catch (error) {
        await this.release()
        throw error
      }
    })
    const requests = new Map<string, CollectionRequest>()
    const requestFor = (name: string): CollectionRequest => {
      if (!requests.has(name)) requests.set(name, new CollectionRequest(engine.bind(name), 'changes', undefined, []))
      return requests.get(name) as CollectionRequest
    }
    return deltas.filter((delta) => !isNoop(delta)).map((delta) => () => bodyOf(requestFor(delta.collection), delta))
  }

  async release(): Promise<void> {
    await this.#view?.release()
    this.#view = undefined
  }

  async #moveTo(shown: readonly Range[]): Promise<DatabaseView> {
    const { rules } = this.#engine
    let view = await this.#engine.settledFork()
    if (sizeOf(without(view.built.coverage.applied, shown)) >= sizeOf(shown)) {
      await view.release()
      view = new DatabaseView(view.context)
    }
    this.#view = view
    view.tables.indexes.clear()
    const target = new Coverage()
    target.position = shown.at(-1)?.to ?? 0
    target.skipped = without([{ from: 0, to: target.position }], shown)
    const isRead = await reconcile(view.built, target, { storage: view.storage, rules, wanted: NO_INDEXES })
    if (!isRead || target.pending.size > 0) throw lacksKey()
    return view
  }
}

async function bodyOf(request: CollectionRequest, delta: DocumentDelta): Promise<Body | undefined> {
  const [before, after] = [await asRead(request, delta.before), await asRead(request, delta.after)]
  if (isSame(before, after)) return undefined
  return { collection: delta.collection, id: delta.id, ...transitionOf(before, after) }
}

export function databaseChanges(
  engine: Engine,
  replica: Replica,
  now: number,
  options: ChangesOptions | undefined,
): AsyncGenerator<FeedChange, void> {
  return changeFeed(replica, async () => new DatabaseState(engine), now, options)
}
