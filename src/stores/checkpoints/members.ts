// The calls that erase and compact. They are no methods, so that a subclass may have fields of these names.
import type { Replica } from '../replica.js'
import { loadCheckpointing } from './load.js'
import type { CompactOptions, EraseOptions, StoreCheckpoints } from './types.js'

/** Gives the replica, and throws if the store is closed or a view of the past. */
type Present = () => Replica

export const compactOf = (present: Present) => async (options?: CompactOptions) =>
  (await loadCheckpointing()).compact(present(), options)

export const eraseOf =
  (present: Present, idOf: (given: unknown) => string) => async (ids: unknown, options?: EraseOptions) => {
    const checked = (Array.isArray(ids) ? Array.from(ids) : [ids]).map(idOf)
    return (await loadCheckpointing()).erase(present(), checked, options)
  }

export const checkpointsOf = (present: Present): StoreCheckpoints => ({
  list: async (options) => (await loadCheckpointing()).listCheckpoints(present(), options),
  cancel: async (hash, options) => (await loadCheckpointing()).cancelCheckpoint(present(), hash, options),
  renew: async (hash) => (await loadCheckpointing()).renewCheckpoint(present(), hash),
})
