// The calls on a database's history. The code behind them loads with the first.
import { onDemand } from '../../base/on-demand.js'
import { invalidArgument } from '../../base/options/arguments.js'
import { cidToHash, hashToCid } from '../../codec/cid.js'
import type { ChangesOptions } from '../../stores/changes/types.js'
import { loadCheckpointing } from '../../stores/checkpoints/load.js'
import type { Erased, EraseOptions } from '../../stores/checkpoints/types.js'
import { Store } from '../../stores/store.js'
import type { Binding, Engine } from '../engine/engine.js'
import { takeId } from '../engine/input.js'
import { erasedIdOf } from '../pruning/erased-id.js'
import type { Scope } from '../write/scope.js'
import { onceOfRevert } from './revert-key.js'
import type { FeedChange, Revision, RevisionOptions } from './types.js'

export type { ChangesOptions }

export const loadHistory = onDemand("a database's history", () => import('./index.js'))

export async function* changes(db: Store, engine: Engine, options?: ChangesOptions): AsyncGenerator<FeedChange, void> {
  const replica = Store.replicaOf(db, true)
  const { end } = replica.log.state
  yield* (await loadHistory()).databaseChanges(engine, replica, end, options)
}

export async function history(binding: Binding, id: unknown, options?: RevisionOptions): Promise<Revision<unknown>[]> {
  return (await loadHistory()).revisionsOf(binding, id, options)
}

export async function erase(binding: Binding, given: unknown, options?: EraseOptions): Promise<Erased> {
  const { engine, collectionRuntime } = binding
  const ids = (Array.isArray(given) ? Array.from(given) : [given]).map((id) =>
    takeId('id', id, collectionRuntime.primaryKey),
  )
  const replica = Store.replicaOf(engine.db as unknown as Store, true)
  const erased = ids.map((id) => erasedIdOf(collectionRuntime.name, id))
  // A reference in an encrypted field shows only through the plugins.
  const versions = (): Promise<unknown> => Promise.all(ids.map((id) => history(binding, id)))
  return (await loadCheckpointing()).erase(replica, erased, options, versions)
}

/** It takes its place among the writes at once. */
export async function revert(db: Store, engine: Engine, given: unknown): Promise<string | null> {
  const hash = typeof given === 'string' ? cidToHash(given) : undefined
  if (!hash) throw invalidArgument('hash', 'the hash of one write, as history() and changes() give it', given)
  const replica = Store.replicaOf(db, true)
  const work = async (scope: Scope): Promise<void> => (await loadHistory()).revert(engine, replica, scope, hash)
  let written: string | null = null
  await engine.transact(work, { once: onceOfRevert(hash), timeout: Infinity }, ([first]) => {
    written = hashToCid(first)
  })
  return written
}
