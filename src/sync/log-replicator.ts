import { backend } from '#crypto'
import { isPermissionChange } from '../access/permissions.js'
import { setBounded } from '../base/containers/maps-and-lists.js'
import { EARLY_WIRE, LOCAL } from '../base/limits.js'
import type { Hash } from '../codec/cid.js'
import type { Log } from '../log/log.js'
import type { Channel } from './channel/channel.js'
import type { FileListener, ReplicatedLog, ReplicatorListener, SyncWaiter } from './channel/replicated-log.js'

/** A log that is being replicated, with its channel on each link. */
export class LogReplicator implements ReplicatedLog {
  readonly log: Log
  readonly listener: ReplicatorListener
  readonly waiters = new Set<SyncWaiter>()
  readonly stopObserving: () => void
  files: FileListener | undefined
  readonly #channels = new Set<Channel>()
  readonly #seenSignals = new Map<Hash, undefined>()

  constructor(log: Log, listener: ReplicatorListener) {
    this.log = log
    this.listener = listener
    this.stopObserving = log.observe({
      onAppend: (appended) => {
        for (const channel of this.#channels) channel.onAppend(appended)
      },
      reset: (damage) => {
        if (damage) for (const channel of this.#channels) channel.damaged()
        this.#restart()
      },
      signalled: (bytes) => this.pass(bytes, 0, 'storage'),
      onAccessChange: ({ access, needsResync, voidSetChanged }) => {
        // A change of the void set also resets the log, and `reset` above restarts the channels then.
        if (needsResync && !voidSetChanged) this.#restart()
        if (access.some(isPermissionChange)) for (const channel of this.#channels) channel.onPermissionChange()
      },
    })
  }

  get channels(): ReadonlySet<Channel> {
    return this.#channels
  }

  add(channel: Channel): void {
    this.#channels.add(channel)
  }

  remove(channel: Channel): void {
    channel.pause()
    this.#channels.delete(channel)
    this.listener.changed()
  }

  some(test: (channel: Channel) => boolean): boolean {
    for (const channel of this.#channels) if (test(channel)) return true
    return false
  }

  /** Calls back once, when any peer has all that the log holds now and has sent all it had. Returns a cancel. */
  whenSynced(callback: () => void): () => void {
    const waiter: SyncWaiter = { upTo: this.log.state.end, resolve: () => this.waiters.delete(waiter) && callback() }
    this.waiters.add(waiter)
    for (const channel of this.#channels) channel.advance()
    return () => this.waiters.delete(waiter)
  }

  /**
   * Sends a signal to every peer but the one that it came from. Bytes that were seen lately are dropped, so that a
   * signal does not circle in a ring of peers.
   */
  pass(bytes: Uint8Array, hops = 0, from?: Channel | 'storage'): void {
    const digest = backend.sha256(bytes)
    if (this.#seenSignals.has(digest)) return
    setBounded(this.#seenSignals, digest, undefined, LOCAL.signalsRemembered)
    for (const channel of hops <= EARLY_WIRE.hops ? this.#channels : []) {
      if (channel === from || channel.phase !== 'active') continue
      channel.link.signal({ type: 'signal', channel: channel.id, hops, bytes })
    }
    if (from !== 'storage') this.log.signal(bytes)
    if (from) this.listener.signalled?.(bytes)
  }

  #restart(): void {
    for (const channel of this.#channels) if (channel.phase !== 'paused') channel.restart()
    this.listener.changed()
  }
}
