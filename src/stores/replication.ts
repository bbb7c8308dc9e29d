import { ignore, type WaitOptions, Waits, type Watch } from '../base/async/waiting.js'
import { describe, PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import type { Runtime } from '../base/runtime.js'
import type { Hash } from '../codec/cid.js'
import type { Log } from '../log/log.js'
import type { LazyHub } from '../sync/lazy-sync-manager.js'
import { Topic, type TopicListener } from '../sync/log-replicator.js'
import { notAnsweredBy } from '../transport/network.js'
import type { SyncStatus } from './events.js'

/** A store's way to other peers. */
export interface Reach {
  hub: LazyHub
  /** Why no peer may be answering, as a sentence. */
  explain(): string
  /** The URLs at which another device can find this one's copy of a log. */
  routesTo(log: Hash): Promise<string[]>
  /** Calls back once every dialed connection has had its first try. Returns a cancel. */
  whenTried(callback: () => void): () => void
  /** Calls back if every peer that could bring a log has refused this side for good. Returns a cancel. */
  whenRefused(log: Hash, callback: (error: PlaitError) => void): () => void
}

/** The replication of one open store, and the calls that wait on it. */
export class Replication {
  readonly log: Log
  readonly runtime: Runtime
  readonly reach: Reach | undefined
  readonly #waits: Waits
  topic: Topic | undefined
  #detach: (() => void) | undefined
  /** Called whenever a channel has come, gone or made progress. */
  readonly watchers = new Set<() => void>()

  constructor(log: Log, runtime: Runtime, reach: Reach | undefined) {
    this.log = log
    this.runtime = runtime
    this.reach = reach
    this.#waits = new Waits(runtime)
  }

  get status(): SyncStatus {
    if (this.topic?.some(({ inStep }) => inStep)) return 'synced'
    return this.topic?.some(({ phase }) => phase === 'active') ? 'syncing' : 'offline'
  }

  /** The most entries that this device or a peer is known to have. */
  get total(): number {
    return [...(this.topic?.channels ?? [])].reduce(
      (most, { peerCount }) => Math.max(most, peerCount),
      this.log.state.count,
    )
  }

  start(listener: TopicListener): void {
    const changed = (): void => {
      for (const watcher of this.watchers) watcher()
      listener.changed()
    }
    if (this.reach) {
      this.topic = new Topic(this.log, { ...listener, changed })
      this.#detach = this.reach.hub.attach(this.topic)
    } else this.log.observe({ grew: ignore, reset: ignore, signalled: listener.signalled })
  }

  signal(bytes: Uint8Array): void {
    if (this.topic) this.topic.pass(bytes)
    else this.log.signal(bytes)
  }

  async routes(): Promise<string[]> {
    return this.reach?.routesTo(this.log.manifest.id) ?? []
  }

  /** A wait on peers. `what` follows "Waited 30000 ms", and the store's name follows it. */
  until<T>(options: WaitOptions | undefined, what: string, watch: Watch<T>): Promise<T> {
    return this.#waits.until<T>(options, this.#explain(what), (resolve, reject) => {
      this.checkReplicating()
      return watch(resolve, reject)
    })
  }

  /** `before` and `after` run within the same deadline. It goes round again for as long as `after` gives false. */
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
        cancel &&= this.topic?.whenSynced(() => after().then((done) => (done ? resolve() : round()), reject))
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
      let missing = hashes
      let looking = Promise.resolve()
      let queued = false
      const look = (): void => {
        if (queued) return
        queued = true
        looking = looking
          .then(async () => {
            queued = false
            const places = await this.log.locate(missing)
            missing = missing.filter((_, index) => !places[index])
            if (missing.length === 0) resolve()
            else this.checkReplicating()
          })
          .catch(reject)
      }
      look()
      return this.log.observe({ grew: look, reset: look })
    })
  }

  interrupt(reason: PlaitError): void {
    this.#waits.end(reason)
  }

  /** Gives connected peers a moment to take the log up to `end`, so that a write just before a close is not held back. */
  async stop(end: number): Promise<void> {
    const topic = this.topic
    if (!topic) return
    const isBehind = (): boolean => end > 0 && topic.some((channel) => channel.busy && channel.flushedTo < end)
    if (isBehind()) {
      await new Promise<void>((resolve) => {
        const cancel = this.runtime.setTimer(LOCAL.closeGraceMs, resolve)
        this.watchers.add(() => {
          if (isBehind()) return
          cancel()
          resolve()
        })
      })
    }
    this.#detach?.()
  }

  checkReplicating(): void {
    if (this.reach) return
    throw new PlaitError(
      'OFFLINE',
      'This store does not replicate: its peer is `offline`, or it has `replicate: false`',
    )
  }

  /** Calls back if, on a new try, every peer in reach turns the store away. Returns a cancel. */
  #whenRefused(refused: (error: PlaitError) => void): () => void {
    const { topic, reach } = this as { topic: Topic; reach: Reach }
    const check = (): void => {
      if (topic.some(({ refusal, phase }) => !refusal && phase !== 'paused')) return
      for (const { refusal } of topic.channels) if (refusal) refused(refusal)
    }
    for (const channel of topic.channels) channel.retry()
    const cancel = reach.whenTried(() => {
      this.watchers.add(check)
      check()
    })
    const stopWatching = reach.whenRefused(this.log.manifest.id, refused)
    return () => {
      cancel()
      stopWatching()
      this.watchers.delete(check)
    }
  }

  #explain(what: string): () => string {
    return () => {
      const failure = [...(this.topic?.channels ?? [])].find((channel) => channel.failure)?.failure?.message
      return `${what} ${describe(this.log.manifest.name)}. ${failure ?? this.#whyNotSynced()}`
    }
  }

  #whyNotSynced(): string | undefined {
    if (this.status !== 'offline') return 'A peer has it open, but not everything has been exchanged'
    const silent = [...(this.topic?.channels ?? [])].find(({ phase }) => phase === 'waiting')
    return silent ? notAnsweredBy(`Peer ${describe(silent.link.peerId)}`) : this.reach?.explain()
  }
}
