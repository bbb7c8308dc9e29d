import { PendingWaits, type WaitOptions } from '../base/async/waiting.js'
import { hasCode, PlaitError } from '../base/errors.js'
import { invalidArgument } from '../base/options/arguments.js'
import { invalidPeer } from '../base/options/invalid-peer.js'
import { type CidText, cidToHash, type Hash } from '../codec/cid.js'
import { type Address, parseAddress, rootOf } from '../log/format/address.js'
import { decodeManifest, loadManifest, type Manifest } from '../log/format/manifest.js'
import { Log } from '../log/log.js'
import { type Cache, listLogs, metadataKey, type Storage, wrapStorageErrors } from '../storage/storage.js'
import type { Keyring } from '../stores/encryption/keyring.js'
import type { Replica } from '../stores/replica.js'
import type { StoresHost } from './background/stores-host.js'
import { notOnDevice, type OpenStores } from './open-stores.js'
import { PlaitDB } from './plaitdb.js'
import type { PeerContext } from './setup.js'

/**
 * The logs of a peer, whether or not their stores are open, and whatever their types. It is all that backups, repairs
 * and the command see of the inside of a peer.
 */
export class PeerLogs {
  readonly context: Pick<PeerContext, 'identity' | 'runtime' | 'networkHandle' | 'waits' | 'pruneAfterMs'>
  readonly #peer: PlaitDB
  readonly #stores: OpenStores
  readonly #main: Storage

  constructor(peer: PlaitDB) {
    if (!(peer instanceof PlaitDB)) throw invalidPeer(peer)
    this.#peer = peer
    this.#stores = peer.openStores
    this.#main = this.#stores.context.storages.main
    this.context = this.#stores.context
  }

  /** For `peerFilesOf`, which is not called here since most users of this class need no files. */
  get host(): StoresHost {
    return this.#stores
  }

  /** Whether every peer that this device dials is connected. */
  get isConnected(): boolean {
    return this.#peer.connections.every(({ status }) => status === 'online')
  }

  replicaOf(cid: CidText): Replica | undefined {
    return this.#stores.replicaOf(cid)
  }

  /** For a log of an account or a workspace, whose keys the account finds. Gives nothing while that is not open. */
  keyringOf(log: Log): Keyring | undefined {
    return log.manifest.scope && this.#stores.account?.keyringFor(log, this.context.identity)
  }

  /** Where the snapshot of a log is kept. */
  cacheOf(log: Log): Cache | undefined {
    return this.#stores.cacheOf(log.storage)
  }

  /** Gives nothing if the stored manifest is missing or damaged. */
  manifestOf(cid: CidText): Promise<Manifest | undefined> {
    return loadManifest(this.#storageOf(cid), cid)
  }

  /** Whether this device lists any file of a store. */
  async hasFiles(cid: CidText): Promise<boolean> {
    return (await wrapStorageErrors(() => this.#storageOf(cid).summary(metadataKey(cid, 'files')))).end > 0
  }

  /** Waits for a peer to send a manifest, and stores it. Gives nothing if this peer is offline. */
  async refillManifest(cid: CidText, waiting: WaitOptions): Promise<Manifest | undefined> {
    const { networkHandle, runtime } = this.context
    if (!networkHandle) return undefined
    const bytes = await new PendingWaits(runtime).until<Uint8Array>(waiting, String, (resolve) =>
      networkHandle.syncManager.want(cidToHash(cid) as Hash, resolve),
    )
    await wrapStorageErrors(() => this.#storageOf(cid).create(cid, bytes))
    return decodeManifest(bytes)
  }

  /** Works on the log of an open store, or else opens the log alone. The store is not opened or dropped meanwhile. */
  withLog<T>(manifest: Manifest, work: (log: Log, replica?: Replica) => Promise<T>): Promise<T> {
    return this.#stores.inTurn(manifest.cid, async () => {
      const replica = this.replicaOf(manifest.cid)
      if (replica && !replica.isClosed) return work(replica.log, replica)
      await replica?.close()
      return this.withSeparateLog(manifest, { storage: this.#main }, work)
    })
  }

  /** Works on a `Log` that no store or connection uses. */
  async withSeparateLog<T>(
    manifest: Manifest,
    place: { storage: Storage; fsync?: false },
    work: (log: Log) => Promise<T>,
  ): Promise<T> {
    const log = await Log.open({ ...this.#stores.context, ...place }, manifest)
    return work(log).finally(() => log.close())
  }

  /** See `Storage.withRollback`. The log must be in the peer's own storage. */
  withRollback<T>(cid: CidText, work: () => Promise<T>): Promise<T> {
    if (!this.#main.withRollback)
      throw new PlaitError('UNSUPPORTED', 'This storage cannot take back what it has stored')
    return this.#main.withRollback(cid, work)
  }

  /** Whether a store that was listed has left this peer since. It waits for a drop that is under way. */
  isGone(cid: CidText): Promise<boolean> {
    return this.#stores.inTurn(cid, () =>
      wrapStorageErrors(async () => {
        if (this.replicaOf(cid)?.isClosed === false || (await this.#main.manifest(cid))) return false
        return !(await this.#main.list()).includes(cid)
      }),
    )
  }

  /**
   * Does `work` for each of these stores, or of all, while the app goes on using them. A store that is closed under it
   * is worked on again. One that is dropped is left out, unless it was asked for by name, which rejects.
   */
  async map<T>(stores: readonly (string | Address)[] | undefined, work: (cid: CidText) => Promise<T>): Promise<T[]> {
    const attempt = async (cid: CidText): Promise<T[]> => {
      const replica = this.replicaOf(cid)
      const [outcome] = await Promise.allSettled([work(cid)])
      if (await this.isGone(cid)) {
        if (stores) throw notOnDevice(cid)
        return []
      }
      if (outcome.status === 'fulfilled') return [outcome.value]
      if (replica?.isClosed && hasCode(outcome.reason, 'CLOSED')) return attempt(cid)
      throw outcome.reason
    }
    const results: T[] = []
    for (const cid of await this.#rootsOf(stores)) results.push(...(await attempt(cid)))
    return results
  }

  /** A store that is open may be kept in another directory. */
  #storageOf(cid: CidText): Storage {
    return this.replicaOf(cid)?.log.storage ?? this.#main
  }

  async #rootsOf(stores: readonly (string | Address)[] | undefined): Promise<CidText[]> {
    if (stores !== undefined && !Array.isArray(stores)) throw invalidArgument('stores', 'an array of addresses', stores)
    const all = new Set([...(await listLogs(this.#main)), ...this.#stores.manifests.map(({ cid }) => cid)])
    const wanted = stores?.map(parseAddress)
    const missing = wanted?.find((address) => !all.has(rootOf(address)))
    if (missing) throw notOnDevice(missing.toString())
    return [...new Set(wanted?.map(rootOf) ?? all)].sort()
  }
}
