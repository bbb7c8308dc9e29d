import { KeyedMutex } from '../../base/async/keyed-mutex.js'
import type { CidText } from '../../codec/cid.js'
import type { Signer } from '../../crypto/backend.js'
import { readTotals } from '../../log/files/file-list.js'
import { eraseFiles, StoredFiles } from '../../log/files/stored-files.js'
import type { Log } from '../../log/log.js'
import { metadataKey, type Storage, wrapStorageErrors } from '../../storage/storage.js'
import { FileReplicator } from '../../sync/files/file-replicator.js'
import type { LogReplicator } from '../../sync/log-replicator.js'
import { FileCache } from './file-cache.js'
import { OpenFiles } from './open-files.js'
import type { StoresHost } from './stores-host.js'

const PREFIX = metadataKey('' as CidText, 'files')

/** The files of all of a peer's stores. */
export class PeerFiles {
  readonly cache: FileCache
  readonly #stores: StoresHost
  /** Those in the peer's own storage stay while their stores are closed, since the cache counts them. */
  readonly #inMain = new Map<CidText, StoredFiles>()
  readonly #open = new Map<Log, OpenFiles>()
  readonly #closing = new KeyedMutex<Log>()
  #listing: Promise<void> | undefined

  constructor(stores: StoresHost) {
    const { context } = stores
    this.#stores = stores
    this.cache = new FileCache(context, stores.cacheOf(context.storages.main), () => this.#all())
  }

  /** Whether a store in the peer's own storage has files or removals that a keeper should get. */
  async owes(cid: CidText): Promise<boolean> {
    const totals = await readTotals(this.#stores.context.storages.main, cid)
    return totals !== undefined && totals.unsent + totals.promised > 0
  }

  openedFor(log: Log): OpenFiles | undefined {
    return this.#open.get(log)
  }

  /** The files of an open log. From now on they sync, if the log does. */
  open(log: Log, replicator: LogReplicator | undefined): OpenFiles {
    const known = this.#open.get(log)
    if (known) return known
    const stored = this.#storedIn(log.storage, log.manifest.cid)
    const keepsAll = this.#stores.context.files?.keepAll === true
    const role = { keepsAll, isRelay: false, signer: () => this.#signerFor(log) }
    const files = new OpenFiles(log, stored, replicator && new FileReplicator(replicator, stored, role))
    this.#open.set(log, files)
    void files.track(stored.sweep())
    return files
  }

  /** Works on the files of a log, which need not be open as a store. */
  async with<T>(log: Log, work: (files: StoredFiles) => Promise<T>): Promise<T> {
    const files = this.#open.get(log)?.stored ?? this.#storedIn(log.storage, log.manifest.cid)
    try {
      await files.list.refresh()
      return await work(files)
    } finally {
      if (!this.#open.has(log)) await this.#release(files)
    }
  }

  /** Never rejects, and may be called more than once. */
  closed(log: Log): Promise<void> {
    const files = this.#open.get(log)
    this.#open.delete(log)
    return this.#closing.run(log, async () => {
      await files?.close()
      if (files) await this.#release(files.stored)
    })
  }

  async erase(storage: Storage, cid: CidText): Promise<void> {
    const known = this.#inMain.get(cid)
    if (known?.context.storage === storage && this.#inMain.delete(cid)) await known.close()
    await eraseFiles(storage, cid)
  }

  async close(): Promise<void> {
    await this.#closing.idle()
    await this.cache.close()
    await Promise.all(Array.from(this.#inMain.values(), (files) => files.close()))
  }

  async #release(files: StoredFiles): Promise<void> {
    if (this.#inMain.get(files.cid) !== files) await files.close()
  }

  #storedIn(storage: Storage, cid: CidText): StoredFiles {
    const { runtime, fsync, report, storages } = this.#stores.context
    const known = storage === storages.main ? this.#inMain.get(cid) : undefined
    if (known) return known
    const files = new StoredFiles({ storage, runtime, fsync, report }, cid)
    if (storage === storages.main) this.#inMain.set(cid, files)
    this.cache.watch(files)
    return files
  }

  async #all(): Promise<StoredFiles[]> {
    const { main } = this.#stores.context.storages
    const openAll = async (): Promise<void> => {
      for (const name of await wrapStorageErrors(() => main.list())) {
        if (name.startsWith(PREFIX)) await this.#storedIn(main, name.slice(PREFIX.length) as CidText).sweep()
      }
    }
    this.#listing ??= openAll().catch((error: unknown) => {
      this.#listing = undefined
      throw error
    })
    await this.#listing
    return [...new Set([...this.#inMain.values(), ...Array.from(this.#open.values(), ({ stored }) => stored)])]
  }

  #signerFor(log: Log): Signer | undefined {
    const replica = this.#stores.replicaOf(log.manifest.cid)
    return replica?.log === log ? replica.membership.holder('write')?.signer : undefined
  }
}
