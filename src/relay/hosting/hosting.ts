import { KeyedMutex } from '../../base/async/keyed-mutex.js'
import { PendingWaits } from '../../base/async/waiting.js'
import { hasCode, PlaitError, toPlaitError } from '../../base/errors.js'
import { RELAY, RELAY_MEMORY } from '../../base/limits.js'
import { backOffMs } from '../../base/runtime.js'
import { WIRE } from '../../base/sync-limits.js'
import { type Hash, hashToCid } from '../../codec/cid.js'
import { readTotals } from '../../log/files/file-list.js'
import type { Totals } from '../../log/files/list-rows.js'
import { eraseFiles } from '../../log/files/stored-files.js'
import { decodeManifest, loadManifest, type Manifest } from '../../log/format/manifest.js'
import { Log } from '../../log/log.js'
import { erase, metadataKey, wrapStorageErrors } from '../../storage/storage.js'
import { NO_COST, onHeap } from '../memory/sizing.js'
import { isRefusal } from '../refusals.js'
import { HostedLog, type HostingContext } from './hosted-log.js'
import { Mirroring } from './mirror-pushes.js'
import { PruningSchedule } from './pruning-schedule.js'
import { type Host, type Offer, RelaySyncManager } from './relay-sync-manager.js'
import { sizeOf } from './usage.js'

/** `failed` is tried again for as long as a peer wants the log. An error is why the relay does not host it. */
type Outcome = 'loaded' | 'no manifest' | 'failed' | PlaitError

/** Loads logs when peers ask for them, and unloads them when none does. */
export class Hosting implements Host {
  readonly syncManager: RelaySyncManager
  readonly mirroring: Mirroring
  readonly pruning: PruningSchedule
  readonly #context: HostingContext
  readonly #loaded = new Map<Hash, HostedLog>()
  /** The loaded logs that no device wants, the longest unwanted first. */
  readonly #idle = new Set<Hash>()
  readonly #mutex = new KeyedMutex<Hash>()
  /** The loads that wait for the log's mutex. All callers for one log share one load. */
  readonly #waiting = new Map<Hash, { offered: Offer | undefined; outcome: Promise<Outcome> }>()
  /** A load that failed keeps the manifest it was offered, since its sender is not asked again. */
  readonly #retries = new Map<Hash, { offered: Offer | undefined; cancel: () => void }>()
  /** For each loaded log that has a tenant, what releases that. */
  readonly #tenantHolds = new Map<Hash, () => void>()
  readonly #waits: PendingWaits
  #closed = false

  constructor(context: HostingContext) {
    this.#context = context
    this.#waits = new PendingWaits(context.runtime)
    this.syncManager = new RelaySyncManager(context, this)
    this.mirroring = new Mirroring({ ...context, push: (id) => this.#push(id), report: (error) => this.#report(error) })
    this.pruning = new PruningSchedule({
      ...context,
      prune: (id) => this.#prune(id),
      report: (error) => this.#report(error),
    })
    context.memory.register('logs', {
      unloadIdle: () => this.#unloadIdle(),
      holders: () => this.syncManager.holders((id) => this.#loaded.get(id)?.cost ?? NO_COST),
    })
  }

  get loadedCount(): number {
    return this.#loaded.size
  }

  peersOf(id: Hash): number {
    return this.#loaded.get(id)?.peerCount ?? 0
  }

  /** The size of a loaded log's records. */
  bytesOf(id: Hash): number {
    return this.#loaded.get(id)?.log.state.bytes ?? 0
  }

  /** Only a retry passes `failures`, so that a peer's request does not inherit the back-off of earlier attempts. */
  load(id: Hash, offered?: Offer, failures = 0): Promise<Outcome> {
    let waiting = this.#waiting.get(id)
    if (!waiting) {
      const account = this.#context.memory.open('logs', onHeap(RELAY_MEMORY.logBytes))
      const outcome = this.#mutex.run(id, () => {
        this.#waiting.delete(id)
        return this.#tryToLoad(id, waiting?.offered, failures).finally(() => account.close())
      })
      waiting = { offered, outcome }
      this.#waiting.set(id, waiting)
    }
    waiting.offered ??= offered
    return waiting.outcome
  }

  /** Loads a log, which is `offered` or comes from the relays that this one dials. Gives nothing if none has it. */
  async fetch(id: Hash, offered?: Offer): Promise<Manifest | undefined> {
    let outcome = await this.load(id, offered)
    if (outcome === 'no manifest') {
      const bytes = this.syncManager.hasUpstream ? await this.#wanted(id) : undefined
      if (!bytes) return undefined
      outcome = await this.load(id, { manifest: decodeManifest(bytes) })
    }
    if (outcome instanceof PlaitError) throw outcome
    const hosted = this.#loaded.get(id)
    if (!hosted) throw new PlaitError('CLOSED', 'The store could not be loaded')
    await hosted.settled()
    return hosted.log.manifest
  }

  async storedManifest(id: Hash): Promise<Uint8Array | undefined> {
    try {
      return (await loadManifest(this.#context.storage, hashToCid(id)))?.bytes
    } catch (error) {
      return this.#report(error)
    }
  }

  demandChanged(id: Hash): void {
    const hosted = this.#loaded.get(id)
    hosted?.setHops(this.syncManager.demandFor(id))
    if (!hosted || hosted.isWanted) this.#idle.delete(id)
    else if (this.#idle.add(id).size > RELAY.idleLogs) this.#unloadIdle()
  }

  /**
   * Resolves to whether the log was stored. The removal is recorded first, so that no device can bring the log back.
   */
  remove(id: Hash): Promise<boolean> {
    const { storage, usageTracker } = this.#context
    const cid = hashToCid(id)
    const removing = this.#mutex.run(id, () =>
      wrapStorageErrors(async () => {
        const wasStored = (await storage.manifest(cid)) !== undefined
        await storage.create(metadataKey(cid, 'removed'), Uint8Array.of(1))
        await this.#stop(id)
        await eraseFiles(storage, cid)
        await erase(storage, cid)
        await usageTracker.removed(cid)
        return wasStored
      }),
    )
    return removing.finally(() => this.#reload(id))
  }

  readmit(id: Hash): Promise<void> {
    return this.#mutex.run(id, () =>
      wrapStorageErrors(() => this.#context.storage.drop(metadataKey(hashToCid(id), 'removed'))),
    )
  }

  /** Resolves when nothing is on its way to or from another relay. */
  async quiet(): Promise<void> {
    await Promise.all(Array.from(this.#loaded.values(), (hosted) => hosted.quiet()))
  }

  async close(): Promise<void> {
    this.#closed = true
    this.mirroring.close()
    this.pruning.close()
    this.#waits.end(new PlaitError('CLOSED', 'The relay has stopped'))
    for (const { cancel } of this.#retries.values()) cancel()
    for (const id of [...this.#loaded.keys()]) this.#unload(id)
    await this.#mutex.idle()
  }

  #wanted(log: Hash): Promise<Uint8Array | undefined> {
    const waiting = this.#waits.until<Uint8Array>({ timeout: RELAY.upstreamWaitMs }, String, (resolve) =>
      this.syncManager.want(log, resolve),
    )
    return waiting.catch((error: unknown) => (hasCode(error, 'TIMEOUT') ? undefined : Promise.reject(error)))
  }

  async #push(id: Hash): Promise<void> {
    if (this.#loaded.has(id)) return
    if ((await this.load(id)) === 'failed') this.mirroring.pushLater(id)
    const hosted = this.#loaded.get(id)
    await hosted?.quiet()
    if (hosted && this.#loaded.get(id) === hosted && !hosted.isWanted) this.#unload(id)
  }

  /** Resolves to false if the log could not be loaded now. */
  async #prune(id: Hash): Promise<boolean> {
    if (this.#loaded.has(id)) return true
    const outcome = await this.load(id)
    const hosted = this.#loaded.get(id)
    await hosted?.pruned()
    await hosted?.quiet()
    if (hosted && this.#loaded.get(id) === hosted && !hosted.isWanted) this.#unload(id)
    return outcome !== 'failed'
  }

  async #tryToLoad(id: Hash, given: Offer | undefined, failures: number): Promise<Outcome> {
    const { runtime } = this.#context
    if (this.#closed) return 'failed'
    if (this.#loaded.has(id)) return 'loaded'
    const kept = this.#endRetry(id)
    const offered = given ?? kept
    try {
      const manifest = await this.#admit(id, offered)
      if (!manifest) return 'no manifest'
      const fileTotals = await readTotals(this.#context.storage, manifest.cid)
      const log = await Log.open(this.#context, manifest)
      if (this.#closed) await log.close()
      else this.#host(log, fileTotals)
      return 'loaded'
    } catch (error) {
      if (isRefusal(error)) {
        // One tenant's lack of room must not keep another from bringing the store.
        const tenant = error.code === 'LIMIT_EXCEEDED' ? offered?.tenant : undefined
        this.syncManager.declineAll(id, error, tenant)
        if (tenant !== undefined) this.syncManager.askHolders(id)
        return error
      }
      if (failures === 0 && !hasCode(error, 'CLOSED')) this.#report(error)
      if (this.#closed || this.#giveUp(id)) return 'failed'
      const cancel = runtime.setTimer(backOffMs(runtime, failures), () => void this.#reload(id, failures + 1))
      this.#retries.set(id, { offered, cancel })
      return 'failed'
    } finally {
      if (!this.#loaded.has(id)) this.#releaseTenant(id)
    }
  }

  /** Gives the manifest once it is stored, and throws if the relay does not host the log. */
  async #admit(id: Hash, offered: Offer | undefined): Promise<Manifest | undefined> {
    const { storage, policy } = this.#context
    const cid = hashToCid(id)
    const [stored] = await Promise.all([loadManifest(storage, cid), policy.checkNotRemoved(cid)])
    if (!stored) return offered && this.#create(offered)
    await policy.checkOwner(stored, () => this.syncManager.sourcesOf(id))
    await this.#holdTenant(stored)
    return stored
  }

  async #create({ manifest, tenant }: Offer): Promise<Manifest> {
    const { storage, policy, usageTracker, tenants } = this.#context
    const { id, cid } = manifest
    const bringer = tenant === undefined ? undefined : await tenants.hold(tenant)
    let release: (() => void) | undefined
    try {
      release = policy.claimStore(manifest, sizeOf({ manifest }), bringer?.tenant)
      await policy.checkOwner(manifest, () => this.syncManager.sourcesOf(id))
      if (tenant !== undefined) await tenants.records.add(cid, tenant)
      // The tenant on record may be another, which has won a race at another relay.
      await this.#holdTenant(manifest)
      await wrapStorageErrors(() => storage.create(cid, manifest.bytes))
      // Another relay of the cluster may have removed it meanwhile.
      await policy.checkNotRemoved(cid).catch(async (error: unknown) => {
        if (isRefusal(error)) await erase(storage, cid).then(() => tenants.removed(cid))
        throw error
      })
      usageTracker.note(cid, sizeOf({ manifest }), true)
      return manifest
    } finally {
      release?.()
      bringer?.release()
    }
  }

  async #holdTenant({ id, cid }: Manifest): Promise<void> {
    const release = await this.#context.tenants.holdStore(cid)
    if (release) this.#tenantHolds.set(id, release)
  }

  #releaseTenant(id: Hash): void {
    this.#tenantHolds.get(id)?.()
    this.#tenantHolds.delete(id)
  }

  #host(log: Log, fileTotals: Totals | undefined): void {
    const { id } = log.manifest
    const dropped = (): void => {
      this.#unload(id)
      void this.#reload(id)
    }
    this.#loaded.set(
      id,
      new HostedLog(log, fileTotals, this.#context, this.syncManager, { idle: () => this.#unload(id), dropped }),
    )
    this.demandChanged(id)
  }

  async #reload(id: Hash, failures = 0): Promise<void> {
    if (this.#giveUp(id)) this.#endRetry(id)
    else if ((await this.load(id, undefined, failures)) === 'no manifest') this.syncManager.askHolders(id)
  }

  /** Cancels the log's retry, and returns the manifest that the retry kept. */
  #endRetry(id: Hash): Offer | undefined {
    const retry = this.#retries.get(id)
    retry?.cancel()
    this.#retries.delete(id)
    return retry?.offered
  }

  /**
   * Returns true if no device wants the log. A relay that is pushing it is then declined, or it would wait for ever.
   */
  #giveUp(id: Hash): boolean {
    if (this.syncManager.demandFor(id) < WIRE.hops) return false
    if (!this.#loaded.has(id))
      this.syncManager.declineAll(id, new PlaitError('STORAGE_FAILED', 'it cannot load the store now'))
    return true
  }

  #unloadIdle(): boolean {
    const [id] = this.#idle
    if (id !== undefined) this.#unload(id)
    return id !== undefined
  }

  #unload(id: Hash): void {
    if (this.#loaded.get(id)?.isAheadOfUpstream) this.mirroring.pushLater(id)
    this.pruning.later(id, this.#loaded.get(id)?.pruneInMs)
    const stopping = this.#stop(id)
    void this.#mutex.run(id, async () => stopping)
  }

  #stop(id: Hash): Promise<void> | undefined {
    const hosted = this.#loaded.get(id)
    this.#loaded.delete(id)
    this.#idle.delete(id)
    if (hosted) this.#releaseTenant(id)
    return hosted?.stop()
  }

  #report(error: unknown): undefined {
    if (!this.#closed) this.#context.report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot load a store'))
  }
}
