// The problem: only attached logs sync, so a write that was made offline would wait until its store is next opened.
// 1. A store's first local write leaves a `sent` note, unless the store does not replicate. See `OpenStores`.
// 2. When a log is detached, the note gets the position up to which a peer has confirmed it. A note that is too low,
//    after a kill or a race between tabs, costs one needless sync and loses nothing.
// 3. A closed store that is past its note, or owes files, is attached without a view until a peer has it all.
import { KeyedMutex } from '../../base/async/keyed-mutex.js'
import { ignore } from '../../base/async/waiting.js'
import { SYNC } from '../../base/sync-limits.js'
import { ByteReader, ByteWriter } from '../../codec/bytes.js'
import type { CidText } from '../../codec/cid.js'
import { loadKnownManifest } from '../../log/format/manifest.js'
import { Log } from '../../log/log.js'
import { metadataKey, type Storage, wrapStorageErrors } from '../../storage/storage.js'
import { LogReplicator } from '../../sync/log-replicator.js'
import type { OpenFiles } from './open-files.js'
import type { StoresHost } from './stores-host.js'

export interface UploadsHost {
  owesFiles(cid: CidText): Promise<boolean>
  /** Gives nothing for a store without files. */
  filesOf(log: Log, replicator: LogReplicator): Promise<OpenFiles | undefined>
  closed(log: Log): Promise<void>
  report(error: unknown): void
}

const PREFIX = metadataKey('' as CidText, 'sent')

/** Gives nothing for a store that this device has not written to. */
async function sentEnd(storage: Storage, cid: CidText): Promise<number | undefined> {
  const note = await wrapStorageErrors(() => storage.manifest(metadataKey(cid, 'sent')))
  // A salvage leaves an empty manifest in place of a lost one.
  return note && (note.length > 0 ? new ByteReader(note).varint() : 0)
}

/** Brings the unsent writes and files of stores that are not open to the peer's connections. */
export class ClosedUploads {
  readonly #stores: StoresHost
  readonly #host: UploadsHost
  readonly #due = new Set<CidText>()
  /** Each with the function that ends its upload. */
  readonly #running = new Map<CidText, () => Promise<void>>()
  readonly #notes = new KeyedMutex<CidText>()
  #cancelTimer: (() => void) | undefined
  #isStarting = false
  #isOnline = false

  constructor(stores: StoresHost, host: UploadsHost) {
    this.#stores = stores
    this.#host = host
  }

  async checkAll(): Promise<void> {
    const { storages, uploadClosedStores } = this.#stores.context
    if (!uploadClosedStores) return
    this.#isOnline = true
    const names = await wrapStorageErrors(() => storages.main.list()).catch((error) => this.#host.report(error))
    for (const name of names ?? []) if (name.startsWith(PREFIX)) this.check(name.slice(PREFIX.length) as CidText)
  }

  /** Looks at a store after a moment, in which the app may open it. */
  check(cid: CidText): void {
    if (!this.#isOnline || this.#stores.isClosed || this.#stores.replicaOf(cid)?.isClosed === false) return
    this.#due.add(cid)
    this.#cancelTimer ??= this.#stores.context.runtime.setTimer(SYNC.closedUploadDelayMs, () => {
      this.#cancelTimer = undefined
      void this.#startDue()
    })
  }

  /** Call it in the store's turn. */
  async stop(cid: CidText): Promise<void> {
    const stop = this.#running.get(cid)
    this.#running.delete(cid)
    await stop?.()
  }

  noteSent({ log, channels }: LogReplicator): void {
    const { storage, manifest } = log
    const end = Math.max(0, ...Array.from(channels, ({ flushedTo }) => flushedTo))
    if (end === 0) return
    const note = async (): Promise<void> => {
      if (((await sentEnd(storage, manifest.cid)) ?? end) === end) return
      await storage.create(metadataKey(manifest.cid, 'sent'), new ByteWriter().varint(end).copy())
    }
    this.#notes.run(manifest.cid, note).catch(ignore)
  }

  /** Resolves once `noteSent` is done with a store. */
  noted(cid: CidText): Promise<void> {
    return this.#notes.run(cid, async () => {})
  }

  async close(): Promise<void> {
    this.#cancelTimer?.()
    await Promise.all(Array.from(this.#running.keys(), (cid) => this.#end(cid)))
    await this.#stores.mutex.idle()
  }

  #end(cid: CidText): Promise<void> {
    return this.#stores.mutex.run(cid, () => this.stop(cid)).catch((error) => this.#host.report(error))
  }

  async #startDue(): Promise<void> {
    if (this.#isStarting) return
    this.#isStarting = true
    for (const cid of this.#due) {
      if (this.#stores.isClosed || this.#running.size >= SYNC.closedUploads) break
      this.#due.delete(cid)
      await this.#stores.mutex.run(cid, () => this.#start(cid)).catch((error) => this.#host.report(error))
    }
    this.#isStarting = false
  }

  async #start(cid: CidText): Promise<void> {
    const stores = this.#stores
    const { storages, runtime, fsync, networkHandle, report } = stores.context
    const storage = storages.main
    if (stores.isClosed || stores.replicaOf(cid) || this.#running.has(cid) || !networkHandle) return
    const sent = await sentEnd(storage, cid)
    if (sent === undefined) return
    const { end } = await wrapStorageErrors(() => storage.summary(cid))
    const manifest =
      end !== sent || (await this.#host.owesFiles(cid)) ? await loadKnownManifest(storage, cid) : undefined
    if (!manifest) return
    const log = await Log.open({ storage, runtime, fsync }, manifest)
    let endIfDone: () => void = ignore
    const listener = { joined: ignore, rejected: ignore, failed: report, settle: async () => {} }
    const replicator = new LogReplicator(log, { ...listener, changed: () => endIfDone() })
    const detach = networkHandle.syncManager.attach(replicator)
    const stop = async (): Promise<void> => {
      endIfDone = ignore
      detach()
      await this.#host.closed(log)
      await log.close()
      await this.noted(cid)
    }
    const finish = (): void => {
      endIfDone = ignore
      void this.#end(cid).then(() => this.#startDue())
    }
    this.#running.set(cid, stop)
    log.observe({ dropped: finish })
    const files = await this.#host.filesOf(log, replicator)
    endIfDone = () => {
      const isSent = replicator.some(({ inStep }) => inStep) && !replicator.some(({ busy }) => busy)
      if (isSent && !files?.isUploading) finish()
    }
    files?.replicator?.changed.watch(() => endIfDone())
    endIfDone()
  }
}
