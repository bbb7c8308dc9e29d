// The logs of a peer, whether or not their stores are open, and whatever their types.

import { hasCode } from '../base/errors.js'
import { checkFunction, invalidArgument } from '../base/options/arguments.js'
import type { CidText } from '../codec/cid.js'
import { type Address, parseAddress, rootOf } from '../log/format/address.js'
import type { Manifest } from '../log/format/manifest.js'
import { Log } from '../log/log.js'
import { notOnDevice, type OpenStores } from '../peer/open-stores.js'
import { PlaitDB } from '../peer/plaitdb.js'
import { listLogs, type Storage, wrapStorageErrors } from '../storage/storage.js'
import type { Replica } from '../stores/replica.js'

/** Hears how many entries are done, of how many. */
export type Progress = (done: number, total: number) => void

export function openStoresOf(peer: PlaitDB, onProgress: unknown): OpenStores {
  if (!(peer instanceof PlaitDB)) throw invalidArgument('peer', 'a PlaitDB instance', peer)
  if (onProgress !== undefined) checkFunction('onProgress', onProgress)
  return peer.openStores
}

/** A store that is open may be kept in another directory. */
export function storageOf(openStores: OpenStores, cid: CidText): Storage {
  return openStores.replicaOf(cid)?.log.storage ?? openStores.context.storages.main
}

/** The roots of these stores, or of all. */
async function rootsOf(openStores: OpenStores, stores: readonly (string | Address)[] | undefined): Promise<CidText[]> {
  if (stores !== undefined && !Array.isArray(stores)) throw invalidArgument('stores', 'an array of addresses', stores)
  const stored = await listLogs(openStores.context.storages.main)
  const all = new Set([...stored, ...openStores.stores.map(({ address }) => rootOf(address))])
  const wanted = stores?.map(parseAddress)
  const missing = wanted?.find((address) => !all.has(rootOf(address)))
  if (missing) throw notOnDevice(missing.toString())
  return [...new Set(wanted?.map(rootOf) ?? all)].sort()
}

/** Works on the log of an open store, or else opens the log alone. The store is not opened or dropped meanwhile. */
export function withLog<T>(
  openStores: OpenStores,
  manifest: Manifest,
  work: (log: Log, replica?: Replica) => Promise<T>,
): Promise<T> {
  return openStores.inTurn(manifest.cid, async () => {
    const replica = openStores.replicaOf(manifest.cid)
    if (replica && !replica.isClosed) return work(replica.log, replica)
    await replica?.close()
    const log = await Log.open({ ...openStores.context, storage: openStores.context.storages.main }, manifest)
    return work(log).finally(() => log.close())
  })
}

/** Whether a store that was listed has left this peer since. It waits for a drop that is under way. */
export function isGone(openStores: OpenStores, cid: CidText): Promise<boolean> {
  const { main } = openStores.context.storages
  return openStores.inTurn(cid, () =>
    wrapStorageErrors(async () => {
      if (openStores.replicaOf(cid)?.isClosed === false || (await main.manifest(cid))) return false
      return !(await main.list()).includes(cid)
    }),
  )
}

/**
 * Does `work` for each of these stores, or of all, while the app goes on using them. A store that is closed under it
 * is worked on again. One that is dropped is left out, unless it was asked for by name, which rejects.
 */
export async function mapStores<T>(
  openStores: OpenStores,
  stores: readonly (string | Address)[] | undefined,
  work: (cid: CidText) => Promise<T>,
): Promise<T[]> {
  const attempt = async (cid: CidText): Promise<T[]> => {
    const replica = openStores.replicaOf(cid)
    const [outcome] = await Promise.allSettled([work(cid)])
    if (await isGone(openStores, cid)) {
      if (stores) throw notOnDevice(cid)
      return []
    }
    if (outcome.status === 'fulfilled') return [outcome.value]
    if (replica?.isClosed && hasCode(outcome.reason, 'CLOSED')) return attempt(cid)
    throw outcome.reason
  }
  const results: T[] = []
  for (const cid of await rootsOf(openStores, stores)) results.push(...(await attempt(cid)))
  return results
}
