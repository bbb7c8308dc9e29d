import { Condition } from '../base/async/condition.js'
import { cancelAll, ignore, PendingWaits, type WaitOptions, type Watch } from '../base/async/waiting.js'
import { describe, PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import type { Runtime } from '../base/runtime.js'
import type { Hash } from '../codec/cid.js'
import type { Log } from '../log/log.js'
import type { ReplicatorListener } from '../sync/channel/replicated-log.js'
import type { LazySyncManager } from '../sync/lazy-sync-manager.js'
import { LogReplicator } from '../sync/log-replicator.js'
import { notAnsweredBy } from '../transport/network.js'
import type { SyncStatus } from './event-types.js'

/** What a store needs of its peer's network. */
export interface NetworkHandle {
  syncManager: LazySyncManager
  /** Why no peer may be answering, as a sentence. */
  explain(): string
  /** The URLs at which another device can find this one's copy of a log. */
  urlsFor(log: Hash): Promise<string[]>
  /** Calls back once every dialed connection has had its first try. Returns a cancel. */
  whenTried(callback: () => void): () => void
  /** Calls back if every peer that could bring a log has refused this side for good. Returns a cancel. */
  whenRefused(log: Hash, callback: (error: PlaitError) => void): () => void
}

/** The replication of one open store, and the calls that wait on it. */
export class Replication {
  readonly log: Log
  readonly runtime: Runtime
  readonly networkHandle: NetworkHandle | undefined
  readonly #waits: PendingWaits
  replicator: LogReplicator | undefined
  /** Set before the start for a store that holds only its newest entries. */
  partial: ReplicatorListener['partial']
  #detach: (() => void) | undefined
  /** Notified whenever a channel has come, gone or made progress. */
  readonly changed = new Condition()

  constructor(log: Log, runtime: Runtime, networkHandle: NetworkHandle | undefined) {
    this.log = log
    this.runtime = runtime
    this.networkHandle = networkHandle
    this.#waits = new PendingWaits(runtime)
  }

  get status(): SyncStatus {
    const isWhole = this.partial || !this.log.state.lacksPayloads
    if (isWhole && this.replicator?.some(({ isLevel }) => isLevel)) return 'synced'
    return this.replicator?.some(({ phase }) => phase === 'active') ? 'syncing' : 'offline'
  }

  /** The most entries that this device or a peer is known to have. */
  get total(): number {
    return [...(this.replicator?.channels ?? [])].reduce(
      (most, { peerCount }) => Math.max(most, peerCount),
      this.log.state.count,
    )
  }

  /** A peer is sending many more entries than this device has. */
  get isFarBehind(): boolean {
    const least = this.log.state.count + LOCAL.snapshotOnReplayEntries
    return (
      this.replicator?.some(({ phase, caughtUp, peerCount }) => phase === 'active' && !caughtUp && peerCount > least) ??
      false
    )
  }

  start(listener: ReplicatorListener): void {
    const changed = (): void => {
      this.changed.notify()
      listener.changed()
    }
    if (this.networkHandle) {
      this.replicator = new LogReplicator(this.log, { ...listener, changed, partial: this.partial })
      this.#detach = this.networkHandle.syncManager.attach(this.replicator)
    } else this.log.observe({ signalled: listener.signalled })
  }

  signal(bytes: Uint8Array): void {
    if (this.replicator) this.replicator.pass(bytes)
    else this.log.signal(bytes)
  }

  async urls(): Promise<string[]> {
    return this.networkHandle?.urlsFor(this.log.manifest.id) ?? []
  }

  /** A wait on peers. On a timeout, the error reads "Waited 30000 ms", then `what`, then the store's name. */
  until<T>(options: WaitOptions | undefined, what: string, watch: Watch<T>): Promise<T> {
    return this.#waits.until<T>(options, this.#explain(what), (resolve, reject) => {
      this.checkReplicating()
      return watch(resolve, reject)
    })
  }

  /**
   * Runs `before`, waits until a peer is in sync, and runs `after`. Repeats that until `after` gives true, all within
   * one deadline.
   */
  synced(
    options: WaitOptions | undefined,
    before: () => Promise<unknown>,
    after: () => Promise<boolean>,
  ): Promise<void> {
    return this.until<void>(options, 'to sync', (resolve, reject) => {
      const stopWatching = this.#whenRefused(reject)
      let cancel: (() => void) | undefined = ignore
      const round = async (): Promise<void> => {
        await before()
        cancel &&= this.replicator?.whenSynced(() => after().then((done) => (done ? resolve() : round()), reject))
      }
      void round()
      return () => {
        stopWatching()
        cancel?.()
        cancel = undefined
      }
    })
  }

  /** Waits until the log holds these entries. */
  holding(hashes: readonly Hash[], options: WaitOptions | undefined): Promise<void> {
    return this.#waits.until<void>(options, this.#explain('for those heads to reach'), (resolve, reject) => {
      const changed = new Condition()
      let changes = 0
      const onChange = (): void => {
        changes++
        changed.notify()
      }
      const look = async (): Promise<void> => {
        for (let missing = hashes, seen = changes; ; seen = changes) {
          const metas = await this.log.locate(missing)
          missing = missing.filter((_, index) => !metas[index])
          if (missing.length === 0) return
          this.checkReplicating()
          await changed.until(() => changes > seen)
        }
      }
      look().then(resolve, reject)
      return this.log.observe({ onAppend: onChange, reset: onChange })
    })
  }

  interrupt(reason: PlaitError): void {
    this.#waits.end(reason)
  }

  /** Gives connected peers a moment to take the log up to `end`, so that a write just before a close is not held back. */
  async stop(end: number): Promise<void> {
    const replicator = this.replicator
    if (!replicator) return
    const isBehind = (): boolean => end > 0 && replicator.some((channel) => channel.busy && channel.flushedTo < end)
    if (isBehind()) await this.changed.untilOrTimeout(() => !isBehind(), this.runtime, LOCAL.closeGraceMs)
    this.#detach?.()
  }

  checkReplicating(): void {
    if (this.networkHandle) return
    throw new PlaitError(
      'OFFLINE',
      'This store does not replicate: its peer is `offline`, or it has `replicate: false`',
    )
  }

  /** Tries refused channels again, and calls back if every connected peer still refuses the store. Returns a cancel. */
  #whenRefused(refused: (error: PlaitError) => void): () => void {
    const { replicator, networkHandle } = this as { replicator: LogReplicator; networkHandle: NetworkHandle }
    const check = (): void => {
      if (replicator.some(({ refusal, phase }) => !refusal && phase !== 'paused')) return
      for (const { refusal } of replicator.channels) if (refusal) refused(refusal)
    }
    for (const channel of replicator.channels) channel.retry()
    let unwatch: () => void = ignore
    const cancel = networkHandle.whenTried(() => {
      unwatch = this.changed.watch(check)
      check()
    })
    return cancelAll(cancel, networkHandle.whenRefused(this.log.manifest.id, refused), () => unwatch())
  }

  #explain(what: string): () => string {
    return () => {
      const failure = [...(this.replicator?.channels ?? [])].find((channel) => channel.failure)?.failure?.message
      return `${what} ${describe(this.log.manifest.name)}. ${failure ?? this.#whyNotSynced()}`
    }
  }

  #whyNotSynced(): string | undefined {
    if (this.replicator?.some(({ isPeerPartial, holdsBack }) => isPeerPartial || holdsBack))
      return 'One side lacks old entries, and a peer must have all of them to count'
    if (this.status !== 'offline') return 'A peer has it open, but not everything has been exchanged'
    const silent = [...(this.replicator?.channels ?? [])].find(({ phase }) => phase === 'waiting')
    return silent ? notAnsweredBy(`Peer ${describe(silent.link.peerId)}`) : this.networkHandle?.explain()
  }
}
