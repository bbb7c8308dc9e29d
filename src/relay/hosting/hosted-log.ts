import { Condition } from '../../base/async/condition.js'
import { ignore } from '../../base/async/waiting.js'
import { LOCAL, RELAY, RELAY_MEMORY } from '../../base/limits.js'
import { backOffMs } from '../../base/runtime.js'
import { WIRE } from '../../base/sync-limits.js'
import type { CryptoBackend } from '../../crypto/backend.js'
import { Pruner } from '../../log/checkpoints/pruner.js'
import type { Totals } from '../../log/files/list-rows.js'
import { StoredFiles } from '../../log/files/stored-files.js'
import { addressOf } from '../../log/format/address.js'
import { countOf } from '../../log/format/pack.js'
import type { Log } from '../../log/log.js'
import { FileReplicator } from '../../sync/files/file-replicator.js'
import { LogReplicator } from '../../sync/log-replicator.js'
import type { StorageContext } from '../context.js'
import type { Account } from '../memory/memory-budget.js'
import type { Cost } from '../memory/sizing.js'
import type { Policy } from './policy.js'
import type { RelaySyncManager } from './relay-sync-manager.js'
import { sizeOf } from './usage.js'

export interface HostingContext extends StorageContext {
  policy: Policy
  /** Other relays may write to its storage. */
  isShared: boolean
  verify: CryptoBackend['verify'] | undefined
}

interface HostedLogHandler {
  /** No device has wanted the log for a while. */
  idle(): void
  /** Storage has dropped or lost the log. */
  dropped(): void
}

const FINAL_REFUSALS: unknown[] = ['NOT_HOSTED', 'UNSUPPORTED']

/** A log that a relay has in memory. It builds no view, so it needs neither the type nor any key. */
export class HostedLog {
  readonly log: Log
  readonly #context: HostingContext
  readonly #replicator: LogReplicator
  readonly #account: Account
  /** The end and the size of the log when it was loaded. Its tail in memory has what came since. */
  readonly #loadedAt: { end: number; bytes: number }
  readonly #idle: () => void
  readonly #detach: () => void
  readonly #changed = new Condition()
  readonly #stopWaitingForUpstream: () => void
  /** See relay-sync-manager.ts. */
  #hops: number
  /** Both unset for a store without files. */
  #files: FileReplicator | undefined
  #fileTotals: Totals | undefined
  /** Unset for a store without checkpoints. */
  #pruner: Pruner | undefined
  #waitsForUpstream = true
  #cancelIdle: (() => void) | undefined
  #stopped = false

  constructor(
    log: Log,
    fileTotals: Totals | undefined,
    context: HostingContext,
    syncManager: RelaySyncManager,
    { idle, dropped }: HostedLogHandler,
  ) {
    const { runtime, policy, usageTracker, report } = context
    const measure = (): void => {
      usageTracker.note(log.manifest.cid, this.#size)
      this.#account.set(this.cost)
    }
    this.#account = context.memory.open('logs')
    this.#loadedAt = { end: log.state.end, bytes: log.state.bytes }
    this.log = log
    this.#context = context
    this.#idle = idle
    this.#fileTotals = fileTotals
    this.#hops = syncManager.demandFor(log.manifest.id)
    if (log.lastDamage) report(log.lastDamage)
    measure()
    log.observe({
      onAppend: measure,
      reset: (damage) => {
        if (damage) report(damage)
        else measure()
        this.#startPruner()
      },
      dropped: () => this.#stopped || dropped(),
    })
    this.#replicator = new LogReplicator(log, {
      allowsDelayedAcks: true,
      hops: () => this.#hops,
      joined: ignore,
      rejected: (error, peerId) => context.events.emit('rejected', addressOf(log.manifest), error, peerId),
      failed: report,
      changed: () => this.#changed.notify(),
      settle: () => this.settled(),
      claim: (pack, reserve) =>
        policy.claim(log.manifest, sizeOf(log), pack.length + countOf(pack) * RELAY.entryRowBytes, reserve),
      claimPayloads: (bytes) => policy.claim(log.manifest, sizeOf(log), bytes),
      verify: context.verify,
      startFiles: () => this.#startFiles(),
    })
    if (fileTotals) this.#startFiles()
    this.#startPruner()
    this.#detach = syncManager.attach(this.#replicator)
    this.#stopWaitingForUpstream = runtime.setTimer(RELAY.upstreamWaitMs, () => {
      this.#waitsForUpstream = false
      this.#changed.notify()
    })
  }

  get isWanted(): boolean {
    return this.#hops < WIRE.hops
  }

  /** How long until the log must be loaded again to be pruned. Unset if nothing is left to prune. */
  get pruneInMs(): number | undefined {
    return this.#pruner?.waitMs
  }

  /** The memory that it takes. */
  get cost(): Cost {
    const { end, bytes, heads, access } = this.log.state
    const tail = (grown: number, most: number): number => Math.min(Math.max(0, grown), most)
    const items = heads.size + access.length + tail(end - this.#loadedAt.end, LOCAL.tailRecords)
    const heap = RELAY_MEMORY.logBytes + items * RELAY_MEMORY.logItemBytes
    return { heap, bytes: heap + tail(bytes - this.#loadedAt.bytes, LOCAL.tailBytes) }
  }

  get peerCount(): number {
    return [...this.#replicator.channels].filter(({ link }) => !link.dialed).length
  }

  /** Whether a relay that this one dials lacks part of the log, and may accept that part later. */
  get isAheadOfUpstream(): boolean {
    return (
      this.#files?.isAheadOfUpstream ||
      this.#replicator.some(
        ({ link, inStep, failure }) => link.dialed && !inStep && !FINAL_REFUSALS.includes(failure?.code),
      )
    )
  }

  /** Takes the relay's new distance from the nearest device that has the log open, and tells the relays that it dials. */
  setHops(hops: number): void {
    const { runtime, idleMs } = this.#context
    const before = this.#hops
    this.#hops = hops
    for (const channel of hops === before ? [] : this.#replicator.channels) {
      if (channel.link.dialed) channel.link.send({ type: 'demand', channel: channel.id, hops })
      if (before === WIRE.hops) channel.retry()
    }
    this.#changed.notify()
    if (this.isWanted) {
      this.#cancelIdle?.()
      this.#cancelIdle = undefined
      return
    }
    this.#cancelIdle ??= runtime.setTimer(idleMs, async () => {
      const mine = this.#cancelIdle
      await this.quiet()
      await this.pruned()
      if (this.#cancelIdle === mine && !this.#stopped) this.#idle()
    })
  }

  /**
   * Resolves once the log has all that the cluster has stored, and has caught up with the relays that this one dials or
   * waited long enough for them.
   */
  async settled(): Promise<void> {
    // Another relay may have acknowledged a write whose notification was lost or is late, so read the storage.
    for (let failures = 0; this.#context.isShared && !this.#stopped; failures++) {
      if (await this.log.catchUp().then(() => true, ignore)) break
      await this.#pause(backOffMs(this.#context.runtime, failures))
    }
    await this.#until(() => !this.#waitsForUpstream || !this.#isFetching())
  }

  /** Resolves once all that is due has been pruned. The pruner reports its own failures. */
  async pruned(): Promise<void> {
    await this.#pruner?.check().catch(ignore)
  }

  /** Resolves when nothing is on its way to or from another relay, or a device wants the log. */
  quiet(): Promise<void> {
    return this.#until(() => this.isWanted || !(this.#files?.isBusy || this.#replicator.some(({ busy }) => busy)))
  }

  async stop(): Promise<void> {
    this.#stopped = true
    this.#account.close()
    this.#cancelIdle?.()
    this.#stopWaitingForUpstream()
    this.#detach()
    this.#changed.notify()
    await this.#files?.stop()
    await this.#files?.files.close()
    await this.log.close()
    await this.#pruner?.close()
    this.#context.usageTracker.unloaded(this.log.manifest.cid)
  }

  get #size(): number {
    return sizeOf(this.log, this.#fileTotals)
  }

  #startPruner(): void {
    const { runtime, pruneAfterMs, storage, report } = this.#context
    if (this.#pruner || this.#stopped || !this.log.state.checkpoints) return
    const pruned = (): void => {
      for (const { phase, receipts } of this.#replicator.channels) if (phase === 'active') receipts.announce()
    }
    this.#pruner = new Pruner(this.log, { runtime, pruneAfterMs, cache: storage.cache, report, pruned })
  }

  #startFiles(): FileReplicator {
    const { storage, runtime, fsync, report, policy, usageTracker } = this.#context
    const { manifest } = this.log
    const claim = (bytes: number): (() => void) => policy.claim(manifest, sizeOf(this.log), bytes)
    const files = new StoredFiles({ storage, runtime, fsync, report, claim }, manifest.cid)
    files.list.observe({
      changed: () => {
        this.#fileTotals = files.list.totals
        usageTracker.note(manifest.cid, this.#size)
      },
    })
    void files.sweep()
    const changed = (): void => this.#changed.notify()
    this.#files = new FileReplicator(this.#replicator, files, { keepsAll: true, isRelay: true, changed })
    return this.#files
  }

  /** A log that was just loaded may be behind the relays that this one dials. */
  #isFetching(): boolean {
    return this.#replicator.some(({ link, phase, caughtUp }) => link.dialed && phase !== 'paused' && !caughtUp)
  }

  #until(test: () => boolean): Promise<void> {
    return this.#changed.until(() => this.#stopped || test())
  }

  #pause(delayMs: number): Promise<void> {
    return this.#changed.untilOrTimeout(() => this.#stopped, this.#context.runtime, delayMs)
  }
}
