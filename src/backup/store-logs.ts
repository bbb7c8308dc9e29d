// The logs of a peer, whether or not their stores are open, and whatever their types.

import { hasCode } from '../base/errors.js'
import { checkFunction, invalidArgument } from '../base/options/arguments.js'
import { cidToHash } from '../codec/cid.js'
import { type Address, parseAddress } from '../log/format/address.js'
import type { Manifest } from '../log/format/manifest.js'
import { Log } from '../log/log.js'
import { type Catalog, notOnDevice } from '../peer/open-stores.js'
import { PlaitDB } from '../peer/plaitdb.js'
import { guarded, type Storage } from '../storage/storage.js'
import type { Replica } from '../stores/replica.js'

/** Hears how many entries are done, of how many. */
export type Progress = (done: number, total: number) => void

export function catalogOf(peer: PlaitDB, onProgress: unknown): Catalog {
  if (!(peer instanceof PlaitDB)) throw invalidArgument('peer', 'a PlaitDB instance', peer)
  if (onProgress !== undefined) checkFunction('onProgress', onProgress)
  return peer.catalog
}

/** A store that is open may be kept in another directory. */
export function storageOf(catalog: Catalog, cid: string): Storage {
  return catalog.replicaOf(cid)?.log.storage ?? catalog.context.storages.main
}

/** The roots of these stores, or of all. */
async function rootsOf(catalog: Catalog, stores: readonly (string | Address)[] | undefined): Promise<string[]> {
  if (stores !== undefined && !Array.isArray(stores)) throw invalidArgument('stores', 'an array of addresses', stores)
  const stored = await guarded(() => catalog.context.storages.main.list())
  const all = new Set([...stored.filter(cidToHash), ...catalog.stores.map(({ address }) => address.root)])
  const wanted = stores?.map(parseAddress)
  const missing = wanted?.find(({ root }) => !all.has(root))
  if (missing) throw notOnDevice(missing.toString())
  return [...new Set(wanted?.map(({ root }) => root) ?? all)].sort()
}

/** Works on the log of an open store, or else opens the log alone. The store is not opened or dropped meanwhile. */
export function withLog<T>(
  catalog: Catalog,
  manifest: Manifest,
  work: (log: Log, replica?: Replica) => Promise<T>,
): Promise<T> {
  return catalog.inTurn(manifest.cid, async () => {
    const replica = catalog.replicaOf(manifest.cid)
    if (replica && !replica.isClosed) return work(replica.log, replica)
    await replica?.close()
    const log = await Log.open({ ...catalog.context, storage: catalog.context.storages.main }, manifest)
    return work(log).finally(() => log.close())
  })
}

/** Whether a store that was listed has left this peer since. It waits for a drop that is under way. */
export function isGone(catalog: Catalog, cid: string): Promise<boolean> {
  const { main } = catalog.context.storages
  return catalog.inTurn(cid, () =>
    guarded(async () => {
      if (catalog.replicaOf(cid)?.isClosed === false || (await main.manifest(cid))) return false
      return !(await main.list()).includes(cid)
    }),
  )
}

/**
 * Does `work` for each of these stores, or of all, while the app goes on using them. A store that is closed under it
 * is worked on again. One that is dropped is left out, unless it was asked for by name, which rejects.
 */
export async function mapStores<T>(
  catalog: Catalog,
  stores: readonly (string | Address)[] | undefined,
  work: (cid: string) => Promise<T>,
): Promise<T[]> {
  const attempt = async (cid: string): Promise<T[]> => {
    const replica = catalog.replicaOf(cid)
    const [outcome] = await Promise.allSettled([work(cid)])
    if (await isGone(catalog, cid)) {
      if (stores) throw notOnDevice(cid)
      return []
    }
    if (outcome.status === 'fulfilled') return [outcome.value]
    if (replica?.isClosed && hasCode(outcome.reason, 'CLOSED')) return attempt(cid)
    throw outcome.reason
  }
  const results: T[] = []
  for (const cid of await rootsOf(catalog, stores)) results.push(...(await attempt(cid)))
  return results
}
