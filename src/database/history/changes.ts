// A database's side of the change feed (see stores/changes/feed.ts). The state at a cursor is a fork of the present tables,
// from which the entries since are withdrawn, so it costs by what is new. If that is most of the log, it is built from nothing.
import { runMaybeAsync } from '../../base/async/maybe-async.js'
import { nextTurn } from '../../base/async/yielding.js'
import { type Range, rangeAt, sizeOf, without } from '../../base/containers/ranges.js'
import { HASH_BYTES, type Hash } from '../../codec/cid.js'
import { orderKey } from '../../log/format/entry.js'
import { changeFeed } from '../../stores/changes/feed.js'
import { lacksKey, restatementOf, transitionOf } from '../../stores/changes/reading.js'
import type { Alteration, ChangesOptions, FeedState, FeedStep, PendingChange } from '../../stores/changes/types.js'
import { incomplete } from '../../stores/checkpoints/missing.js'
import { unlessSenseless } from '../../stores/operation.js'
import type { Replica } from '../../stores/replica.js'
import { CollectionRequest } from '../engine/collection-request.js'
import type { Engine } from '../engine/engine.js'
import { type Document, type Id, isSame } from '../merge/compare.js'
import type { Version } from '../merge/version.js'
import { erasedIdOf, parseErasedId } from '../pruning/erased-id.js'
import { Coverage } from '../view/coverage.js'
import { DatabaseView } from '../view/database-view.js'
import { isNoop } from '../view/deltas.js'
import { type DocumentDelta, EditQueue, type WantedIndexes } from '../view/edit-queue.js'
import { changesetOf, reconcile } from '../view/reconcile.js'
import { StoredDocuments } from '../view/tables.js'
import { asRead, editsOf, recovering, withEdits } from './reading.js'
import type { FeedChange } from './types.js'

type Body = Alteration<Document> & { collection: string; id: Id }

const NO_INDEXES: WantedIndexes = new Map()

class DatabaseState implements FeedState<Body> {
  readonly #engine: Engine
  /** Unset before the first step, and after one that failed. */
  #view: DatabaseView | undefined
  readonly #requests = new Map<string, CollectionRequest>()
  /** For the documents whose compacted edits are being stepped through, the position of the last of those. */
  readonly #lastCompacted = new Map<string, number>()

  constructor(engine: Engine) {
    this.#engine = engine
  }

  async step({ ref, operation, isAdded, isCompacted, shown }: FeedStep): Promise<PendingChange<Body>[]> {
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
    this.#requests.clear()
    if (!isCompacted)
      return deltas
        .filter((delta) => !isNoop(delta))
        .map((delta) => () => bodyOf(this.#requestFor(delta.collection), delta))
    const last = await this.#amongLastCompacted(deltas, ref.position, shown)
    return last.map(({ collection, id, after }) => this.#restatement(collection, id, after))
  }

  async restate(ids: readonly string[], shown: readonly Range[]): Promise<PendingChange<Body>[]> {
    this.#requests.clear()
    return recovering(this.#engine, async () => {
      const changes: PendingChange<Body>[] = []
      try {
        const { tables } = this.#view ?? (await this.#moveTo(shown))
        for (const { collection, id } of ids.map(parseErasedId))
          if (collection !== undefined)
            changes.push(
              this.#restatement(collection, id, await runMaybeAsync(new StoredDocuments(tables, collection).get(id))),
            )
      } catch (error) {
        await this.release()
        throw error
      }
      return changes
    })
  }

  #requestFor(name: string): CollectionRequest {
    if (!this.#requests.has(name))
      this.#requests.set(name, new CollectionRequest(this.#engine.bind(name), 'changes', undefined, []))
    return this.#requests.get(name) as CollectionRequest
  }

  #restatement(collection: string, id: Id, version: Version | undefined): PendingChange<Body> {
    return async () => ({ collection, id, ...restatementOf(await asRead(this.#requestFor(collection), version)) })
  }

  /** The documents that no later step will give a compacted edit. Until then their states are not ones that ever were. */
  #amongLastCompacted(
    deltas: readonly DocumentDelta[],
    position: number,
    shown: readonly Range[],
  ): Promise<DocumentDelta[]> {
    const { log } = this.#engine.replica
    const { compacted = [] } = log.state.checkpoints ?? {}
    return withEdits(this.#engine, async (tables) => {
      const found: DocumentDelta[] = []
      for (const delta of deltas) {
        const name = erasedIdOf(delta.collection, delta.id)
        let last = this.#lastCompacted.get(name)
        if (last === undefined) {
          const { edits } = await runMaybeAsync(editsOf(tables, delta.collection, delta.id))
          const metas =
            edits.length > 1 ? await log.locate(edits.map(({ order }) => order.slice(-HASH_BYTES) as Hash)) : []
          const ahead = metas.flatMap((meta) =>
            meta && rangeAt(compacted, meta.position) && !rangeAt(shown, meta.position) ? meta.position : [],
          )
          last = ahead.reduce((one, other) => Math.max(one, other), position)
        }
        if (last > position) this.#lastCompacted.set(name, last)
        else {
          this.#lastCompacted.delete(name)
          found.push(delta)
        }
      }
      return found
    })
  }

  async release(): Promise<void> {
    await this.#view?.release()
    this.#view = undefined
  }

  async #moveTo(shown: readonly Range[]): Promise<DatabaseView> {
    const { rules, replica } = this.#engine
    const { log } = replica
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
    target.basis = log.state.checkpoints?.basis ?? []
    const isRead = await reconcile(view.built, target, { storage: view.storage, rules, wanted: NO_INDEXES })
    if (!isRead || target.pending.size > 0) throw log.state.lacksPayloads ? incomplete(log) : lacksKey()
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
