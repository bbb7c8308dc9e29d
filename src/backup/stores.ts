// The logs of a peer, whether or not their stores are open, and whatever their types.
import { checkFunction, invalidArgument } from '../base/arguments.js'
import { cidToHash } from '../codec/cid.js'
import { type Address, parseAddress } from '../log/address.js'
import { Log } from '../log/log.js'
import type { Manifest } from '../log/manifest.js'
import { type Catalog, notOnDevice } from '../peer/catalog.js'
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
export async function rootsOf(catalog: Catalog, stores: readonly (string | Address)[] | undefined): Promise<string[]> {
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
