import { onDemand } from '../../base/on-demand.js'
import { Store } from '../store.js'
import { defineReplaceable } from '../types/orbitdb-compatibility.js'
import type { ChangesOptions } from './types.js'

export const loadChanges = onDemand('change feeds', () => import('./index.js'))

/** Gives a built-in type its `changes`. It is no method, so that a subclass may have a field of that name. */
export const defineChanges = (type: { prototype: Store }): void =>
  defineReplaceable(
    type,
    'changes',
    (store) =>
      async function* (options?: ChangesOptions) {
        const replica = Store.replicaOf(store, true)
        const { end } = replica.log.state
        yield* (await loadChanges()).storeChanges(replica, end, options)
      },
  )
