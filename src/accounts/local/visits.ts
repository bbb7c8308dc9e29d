// A removal must write in each store of a workspace, but a device holds only those that its app opens. So it visits the
// others: it syncs the log without a view, and without keeping it if it was not on the device before.
import { KeyedMutex } from '../../base/async/keyed-mutex.js'
import { ignore } from '../../base/async/waiting.js'
import { hasCode, PlaitError } from '../../base/errors.js'
import { SYNC } from '../../base/sync-limits.js'
import type { CidText } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import { DATA } from '../../log/format/entry.js'
import { loadManifest, type Manifest } from '../../log/format/manifest.js'
import { Log } from '../../log/log.js'
import { entriesIn } from '../../log/traversal.js'
import type { OpenStores } from '../../peer/open-stores.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import { MemoryStorage } from '../../storage/memory-storage.js'
import { Replication } from '../../stores/replication.js'
import { caughtUp } from '../../stores/wait-for-sync.js'
import type { Channel } from '../../sync/channel/channel.js'

/** How often a visit starts over because the app has opened or closed the store. */
const ATTEMPTS = 3

const QUIET = { joined: ignore, rejected: ignore, failed: ignore, changed: ignore, settle: async () => {} }

interface Visit {
  readonly replication: Replication
  /** Unset for a store that the app has open. */
  readonly end?: () => Promise<void>
}

async function hasDataOfOthers(log: Log, device: PublicKey): Promise<boolean> {
  for await (const { entry } of entriesIn(log, [{ from: 0, to: log.state.end }]))
    if (entry.kind === DATA && entry.writer !== device) return true
  return false
}

export class Visits {
  readonly #peer: PlaitDB
  readonly #stores: OpenStores
  readonly #mutex = new KeyedMutex<CidText>()
  readonly #running = new Map<CidText, () => Promise<void>>()

  constructor(peer: PlaitDB) {
    this.#peer = peer
    this.#stores = peer.openStores
  }

  isUsing(cid: CidText): boolean {
    return this.#running.has(cid)
  }

  /** Call it in the store's turn. */
  release(cid: CidText): Promise<void> | undefined {
    return this.#running.get(cid)?.()
  }

  close(): Promise<unknown> {
    return Promise.all([...this.#running.values()].map((end) => end()))
  }

  /**
   * Catches up with a store, does `work` on its log if that has brought enough, and resolves to whether a peer has the
   * result. `isOwn` says that this device made the store.
   */
  visit(manifest: Manifest, work: (log: Log) => Promise<void>, isOwn = false): Promise<boolean> {
    return this.#mutex.run(manifest.cid, async () => {
      for (let attempt = 1; ; attempt++) {
        try {
          return await this.#attempt(manifest, work, isOwn)
        } catch (error) {
          if (!hasCode(error, 'CLOSED') || attempt === ATTEMPTS || this.#stores.isClosed) throw error
        }
      }
    })
  }

  async #attempt(manifest: Manifest, work: (log: Log) => Promise<void>, isOwn: boolean): Promise<boolean> {
    const stores = this.#stores
    if (!stores.replicaOf(manifest.cid) && !stores.context.isOnline()) return false
    const { replication, end } = await stores.inTurn(manifest.cid, () => this.#begin(manifest))
    try {
      await caughtUp(replication, { timeout: Infinity })
      if (!(await this.#hasEnough(replication, !end, isOwn))) return false
      await work(replication.log)
      return await this.#isDelivered(replication)
    } finally {
      await end?.()
    }
  }

  /** A link may name this device's own listener, so that it is connected to itself. */
  #channelsOf({ replicator }: Replication): Channel[] {
    return [...(replicator?.channels ?? [])].filter(({ link }) => link.peerId !== this.#peer.id)
  }

  /**
   * A cutoff in a copy that lacks the store's history would void it. So unless a relay has answered, or every peer that
   * this device dials, the copy must hold something that others wrote. An open store that was made here is the exception.
   */
  async #hasEnough(replication: Replication, isOpen: boolean, isOwn: boolean): Promise<boolean> {
    const answered = this.#channelsOf(replication).filter((channel) => channel.caughtUp)
    if (answered.length === 0 && !isOpen) return false
    const isAllReached = answered.length > 0 && this.#peer.connections.every(({ status }) => status === 'online')
    if (isAllReached || answered.some(({ link }) => link.isRelay) || (isOpen && isOwn)) return true
    return hasDataOfOthers(replication.log, this.#peer.identity.signer.publicKey)
  }

  /** Resolves to whether a peer has all of a log, once no connected peer is still taking it. */
  async #isDelivered(replication: Replication): Promise<boolean> {
    const { replicator, changed, runtime } = replication
    if (!replicator) return false
    await caughtUp(replication, { timeout: Infinity })
    await changed.untilOrTimeout(() => !replicator.some(({ busy }) => busy), runtime, SYNC.stalledSyncMs)
    return this.#channelsOf(replication).some(({ isLevel }) => isLevel)
  }

  async #begin(manifest: Manifest): Promise<Visit> {
    const { cid } = manifest
    const replica = this.#stores.replicaOf(cid)
    if (replica && !replica.isClosed) return { replication: replica.replication }
    await replica?.close()
    const { storages, runtime, fsync, networkHandle } = this.#stores.context
    const isHeld = (await loadManifest(storages.main, cid)) !== undefined
    const storage = isHeld ? storages.main : new MemoryStorage()
    if (!isHeld) await storage.create(cid, manifest.bytes)
    const log = await Log.open({ storage, runtime, fsync }, manifest)
    const replication = new Replication(log, runtime, networkHandle)
    let ending: Promise<void> | undefined
    const stop = async (): Promise<void> => {
      replication.interrupt(new PlaitError('CLOSED', 'The visit to the store has ended'))
      await replication.stop(0)
      await log.close()
      // This is last, since it resumes an upload that the visit has kept from starting.
      await this.#stores.background?.closed(log)
      this.#running.delete(cid)
    }
    const end = (): Promise<void> => {
      ending ??= stop()
      return ending
    }
    this.#running.set(cid, end)
    replication.start(QUIET)
    if (this.#stores.isClosed) await end()
    return { replication, end }
  }
}
