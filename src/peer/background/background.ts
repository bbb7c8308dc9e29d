import { ignore } from '../../base/async/waiting.js'
import { PlaitError, toPlaitError } from '../../base/errors.js'
import { onDemand } from '../../base/on-demand.js'
import { hexToBinary } from '../../codec/bytes.js'
import type { CidText, Hash } from '../../codec/cid.js'
import { dueAmong } from '../../log/checkpoints/pruning-note.js'
import type { Log } from '../../log/log.js'
import { metadataKey, type Storage, wrapStorageErrors } from '../../storage/storage.js'
import type { Replica } from '../../stores/replica.js'
import type { LogReplicator } from '../../sync/log-replicator.js'
import type { ClosedPruning } from './closed-pruning.js'
import { ClosedUploads } from './closed-uploads.js'
import type { PeerFiles } from './peer-files.js'
import type { BackgroundWork, StoresHost } from './stores-host.js'

export const loadPruning = onDemand('pruning', () => import('./closed-pruning.js'))
const loadFiles = onDemand('files', () => import('./store-files.js'))

export function backgroundOf(stores: StoresHost): Background {
  stores.background ??= new Background(stores)
  return stores.background as Background
}

/** Follows a peer's stores as they open, attach and close, and starts what each needs. */
export class Background implements BackgroundWork {
  /** Unset until something has needed it. */
  files: PeerFiles | undefined
  readonly #stores: StoresHost
  readonly #uploads: ClosedUploads
  /** The replicators that are attached, each with the start of its files. */
  readonly #attached = new Map<LogReplicator, Promise<void>>()
  #pruning: Promise<ClosedPruning> | undefined
  #isObserving = false

  constructor(stores: StoresHost) {
    this.#stores = stores
    this.#uploads = new ClosedUploads(stores, {
      filesOf: async (log, replicator) => {
        await this.#attached.get(replicator)
        return this.files?.openedFor(log)
      },
      owesFiles: async (cid) => (await this.#filesIfAny(stores.context.storages.main, cid))?.owes(cid) ?? false,
      closed: async (log) => this.files?.closed(log),
      report: (error) => this.#report(error),
    })
  }

  /** Called each time that the peer comes online. */
  async online(): Promise<void> {
    const syncManager = await this.#stores.context.networkHandle?.syncManager.load()
    if (this.#stores.isClosed) return
    if (!this.#isObserving) {
      this.#isObserving = true
      syncManager?.observe({
        attached: (replicator) => this.#attached.set(replicator, this.#startFiles(replicator)),
        detaching: (replicator) => {
          this.#attached.delete(replicator)
          const { unsent = 0, promised = 0 } = this.files?.openedFor(replicator.log)?.stored.list.totals ?? {}
          this.#uploads.noteSent(replicator, unsent + promised > 0)
          void this.files?.closed(replicator.log)
        },
      })
    }
    const { main } = this.#stores.context.storages
    const names = (await wrapStorageErrors(() => main.list()).catch((error) => this.#report(error))) ?? []
    this.#uploads.checkAll(names)
    for (const cid of dueAmong(names)) this.#pruneLater(cid)
  }

  async inTurn<T>(cid: CidText, work: () => Promise<T>): Promise<T> {
    await this.#uploads.stop(cid)
    return work().finally(() => this.#uploads.check(cid))
  }

  async closed(log: Log): Promise<void> {
    await this.files?.closed(log)
    await this.#uploads.noted(log.manifest.cid)
    if (this.#isObserving) this.#uploads.check(log.manifest.cid)
    if (log.state.checkpoints) this.#pruneLater(log.manifest.cid)
  }

  async eraseFiles(storage: Storage, cid: CidText): Promise<void> {
    await (await this.#filesIfAny(storage, cid))?.erase(storage, cid)
  }

  async removeFiles(replica: Replica, ids: readonly string[]): Promise<void> {
    const files = (await this.#loadFiles()).open(replica.log, replica.replication.replicator)
    const { removeListed } = await loadFiles()
    for (const id of ids) await files.track(removeListed(files, replica, hexToBinary(id) as Hash))
  }

  async close(): Promise<void> {
    await (await this.#pruning?.catch(ignore))?.close()
    await this.#uploads.close()
    await this.files?.close()
  }

  #pruneLater(cid: CidText): void {
    if (this.#stores.isClosed) return
    this.#pruning ??= loadPruning().then(({ ClosedPruning }) => new ClosedPruning(this.#stores))
    this.#pruning.then(
      (pruning) => pruning.check(cid),
      (error: unknown) => {
        this.#pruning = undefined
        this.#report(error)
      },
    )
  }

  async #loadFiles(): Promise<PeerFiles> {
    const { PeerFiles } = await loadFiles()
    if (this.#stores.isClosed) throw new PlaitError('CLOSED', 'This peer has stopped')
    this.files ??= new PeerFiles(this.#stores)
    return this.files
  }

  async #filesIfAny(storage: Storage, cid: CidText): Promise<PeerFiles | undefined> {
    const hasList = await wrapStorageErrors(() => storage.manifest(metadataKey(cid, 'files')))
    return hasList && this.#loadFiles()
  }

  /** A device takes no part in a store's files until it has used one, unless it keeps them all. */
  async #startFiles(replicator: LogReplicator): Promise<void> {
    const { log } = replicator
    try {
      const { keepAll } = this.#stores.context.files ?? {}
      const files = await (keepAll ? this.#loadFiles() : this.#filesIfAny(log.storage, log.manifest.cid))
      if (this.#attached.has(replicator)) files?.open(log, replicator)
    } catch (error) {
      this.#report(error)
    }
  }

  #report(error: unknown): void {
    if (this.#stores.isClosed) return
    this.#stores.context.report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot upload in the background'))
  }
}
