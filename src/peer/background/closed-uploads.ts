// The problem: only attached logs sync, so a write that was made offline would wait until its store is next opened.
// 1. A store's first local write leaves a `sent` note. It is empty if the store does not replicate. See `OpenStores`.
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
import { FROM_STORAGE } from '../../log/log-writer.js'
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

const noteOf = (storage: Storage, cid: CidText): Promise<Uint8Array | undefined> =>
  wrapStorageErrors(() => storage.manifest(metadataKey(cid, 'sent')))

/** Whether a store was last written with `replicate: false`. A note that a salvage has lost reads so too. */
export const isLocalOnly = async (storage: Storage, cid: CidText): Promise<boolean> =>
  (await noteOf(storage, cid))?.length === 0

/** Gives nothing for a store that is not to be uploaded. */
async function sentEnd(storage: Storage, cid: CidText): Promise<number | undefined> {
  const note = await noteOf(storage, cid)
  return note?.length ? new ByteReader(note).varint() : undefined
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

  /** `names` are all that the storage lists. */
  checkAll(names: readonly string[]): void {
    if (!this.#stores.context.uploadClosedStores) return
    this.#isOnline = true
    for (const name of names) if (name.startsWith(PREFIX)) this.check(name.slice(PREFIX.length) as CidText)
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

  /** A store that was never written here gets a note too if it `owesFiles`, as after a restore or a promise. */
  noteSent({ log, channels }: LogReplicator, owesFiles: boolean): void {
    const { storage, manifest } = log
    const end = Math.max(0, ...Array.from(channels, ({ flushedTo, isPeerPartial }) => (isPeerPartial ? 0 : flushedTo)))
    if (end === 0 && !owesFiles) return
    const note = async (): Promise<void> => {
      const isNew = owesFiles && !(await noteOf(storage, manifest.cid))
      if (!isNew && (end === 0 || ((await sentEnd(storage, manifest.cid)) ?? end) === end)) return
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
    // The account's use ends with a `check`.
    if (stores.account?.isUsing(cid)) return
    const sent = await sentEnd(storage, cid)
    if (sent === undefined) return
    const { end } = await wrapStorageErrors(() => storage.summary(cid))
    const manifest =
      end !== sent || (await this.#host.owesFiles(cid)) ? await loadKnownManifest(storage, cid) : undefined
    if (!manifest) return
    const log = await Log.open({ storage, runtime, fsync }, manifest)
    let endIfDone: () => void = ignore
    let detach: (() => void) | undefined
    const halt = (): void => {
      endIfDone = ignore
      detach?.()
      detach = undefined
    }
    const finish = (): void => {
      halt()
      void this.#end(cid).then(() => this.#startDue())
    }
    // Another process has written, perhaps with `replicate: false`. This is heard before any channel can send it.
    const checkAnew = (): void => {
      finish()
      this.check(cid)
    }
    if (log.lastDamage) report(log.lastDamage)
    log.observe({
      reset: (damage) => damage && report(damage),
      dropped: finish,
      onAppend: (appended) => appended.some(({ source }) => source === FROM_STORAGE) && checkAnew(),
    })
    const listener = { joined: ignore, rejected: ignore, failed: report, settle: async () => {} }
    // A channel that reports a change must not be removed in mid-call.
    const changed = (): void => queueMicrotask(() => endIfDone())
    // A store that was opened with `newest` must not fetch the rest now.
    const partial = log.state.missing.length > 0 ? { wanted: async () => [] } : undefined
    const replicator = new LogReplicator(log, { ...listener, changed, partial })
    detach = networkHandle.syncManager.attach(replicator)
    let stopWatching: (() => void) | undefined
    this.#running.set(cid, async () => {
      halt()
      stopWatching?.()
      await this.#host.closed(log)
      await log.close()
      await this.noted(cid)
    })
    const files = await this.#host.filesOf(log, replicator)
    if (!detach) return
    stopWatching = files?.stored.list.observe({
      rowChanged: (_, before, { duty }) => duty === 'unsent' && before.duty !== duty && checkAnew(),
      totalsChanged: checkAnew,
    })
    endIfDone = () => {
      const isSent = replicator.some(({ isLevel }) => isLevel) && !replicator.some(({ busy }) => busy)
      if (isSent && !files?.isUploading) finish()
    }
    files?.replicator?.changed.watch(changed)
    endIfDone()
  }
}
