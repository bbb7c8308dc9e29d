import { onDemand } from '../../base/on-demand.js'
import { Store } from '../store.js'
import type { ChangesOptions } from './types.js'

const loadChanges = onDemand('change feeds', () => import('./index.js'))

/** The feed of a built-in type, whose method says what its changes are. */
export async function* changesOf<Change>(store: Store, options?: ChangesOptions): AsyncGenerator<Change, void> {
  const replica = Store.replicaOf(store, true)
  const { end } = replica.log.state
  yield* (await loadChanges()).storeChanges(replica, end, options) as AsyncGenerator<Change, void>
}
