import { ignore } from '../../base/async/waiting.js'
import type { PlaitError } from '../../base/errors.js'
import { RELAY, WIRE } from '../../base/limits.js'
import { backOffMs, type Runtime } from '../../base/runtime.js'
import { countOf } from '../../log/format/pack.js'
import type { Log } from '../../log/log.js'
import { LogReplicator, type ReplicatorListener } from '../../sync/log-replicator.js'
import type { SyncManager } from '../../sync/sync-manager.js'
import type { Policy } from './policy.js'
import { sizeOf, type UsageTracker } from './usage.js'

export interface HostedContext {
  syncManager: SyncManager
  runtime: Runtime
  idleMs: number
  policy: Policy
  usageTracker: UsageTracker
  /** Other relays may write to its storage. */
  isShared: boolean
  rejected(log: Log, error: PlaitError, peerId: string): void
  report(error: PlaitError): void
}

/** A log that a relay has in memory. It builds no view, so it needs neither the type nor any key. */
export class HostedLog {
  readonly log: Log
  readonly #context: HostedContext
  readonly #replicator: LogReplicator
  readonly #idle: () => void
  readonly #watchers = new Set<() => void>()
  readonly #stopWaitingForUpstream: () => void
  #waitsForUpstream = true
  #cancelIdle: (() => void) | undefined
  #stopped = false

  /**
   * `idle` is called when no device has wanted the log for a while, and `dropped` when storage has dropped or lost it.
   */
  constructor(log: Log, context: HostedContext, { idle, dropped }: { idle(): void; dropped(): void }) {
    const { syncManager, runtime, policy, usageTracker, report } = context
    const measure = (): void => usageTracker.note(log.manifest.cid, sizeOf(log))
    this.log = log
    this.#context = context
    this.#idle = idle
    if (log.damage) report(log.damage)
    measure()
    log.observe({
      onAppend: measure,
      reset: (damage) => (damage ? report(damage) : measure()),
      dropped: () => this.#stopped || dropped(),
    })
    const listener: ReplicatorListener = {
      allowsDelayedAcks: true,
      joined: ignore,
      rejected: (error, peerId) => context.rejected(log, error, peerId),
      failed: report,
      changed: () => this.#notify(),
      settle: () => this.settled(),
      claim: (pack, revoker) => policy.claim(log, pack.length + countOf(pack) * RELAY.entryRowBytes, revoker),
    }
    this.#replicator = new LogReplicator(log, listener)
    this.#replicator.hops = syncManager.demandFor(log.manifest.id)
    syncManager.attach(this.#replicator)
    this.#stopWaitingForUpstream = runtime.setTimer(RELAY.upstreamWaitMs, () => {
      this.#waitsForUpstream = false
      this.#notify()
    })
  }

  get isWanted(): boolean {
    return this.#replicator.hops < WIRE.hops
  }

  get peerCount(): number {
    return [...this.#replicator.channels].filter(({ link }) => !link.dialed).length
  }

  /** Whether a relay that this one dials lacks part of the log, and may accept that part later. */
  get isAheadOfUpstream(): boolean {
    return this.#replicator.some(
      ({ link, inStep, failure }) => link.dialed && !inStep && failure?.code !== 'NOT_HOSTED',
    )
  }

  demandChanged(): void {
    const { syncManager, runtime, idleMs } = this.#context
    syncManager.setHops(this.#replicator, syncManager.demandFor(this.log.manifest.id))
    this.#notify()
    if (this.isWanted) {
      this.#cancelIdle?.()
      this.#cancelIdle = undefined
      return
    }
    this.#cancelIdle ??= runtime.setTimer(idleMs, async () => {
      const mine = this.#cancelIdle
      await this.quiet()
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

  /** Resolves when nothing is on its way to or from another relay, or a device wants the log. */
  quiet(): Promise<void> {
    return this.#until(() => this.isWanted || !this.#replicator.some(({ busy }) => busy))
  }

  async stop(): Promise<void> {
    this.#stopped = true
    this.#cancelIdle?.()
    this.#stopWaitingForUpstream()
    this.#context.syncManager.detach(this.#replicator)
    this.#notify()
    await this.log.close()
    this.#context.usageTracker.unloaded(this.log.manifest.cid)
  }

  /** A log that was just loaded may be behind the relays that this one dials. */
  #isFetching(): boolean {
    return this.#replicator.some(({ link, phase, caughtUp }) => link.dialed && phase !== 'paused' && !caughtUp)
  }

  #until(test: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      const check = (): void => {
        if (!this.#stopped && !test()) return
        this.#watchers.delete(check)
        resolve()
      }
      this.#watchers.add(check)
      check()
    })
  }

  async #pause(delayMs: number): Promise<void> {
    let isOver = false
    const cancel = this.#context.runtime.setTimer(delayMs, () => {
      isOver = true
      this.#notify()
    })
    await this.#until(() => isOver)
    cancel()
  }

  #notify(): void {
    for (const check of this.#watchers) check()
  }
}
