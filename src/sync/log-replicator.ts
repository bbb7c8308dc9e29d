import { backend } from '#crypto'
import { isPermissionChange } from '../access/permissions.js'
import { setBounded } from '../base/containers/maps-and-lists.js'
import type { PlaitError } from '../base/errors.js'
import { LOCAL, WIRE } from '../base/limits.js'
import type { Hash } from '../codec/cid.js'
import type { Log } from '../log/log.js'
import type { Channel } from './channel/channel.js'

/** What the owner of a log hears of its replication. */
export interface ReplicatorListener {
  /** Set for a relay, which has no need to hear at once that a device has stored something. */
  readonly allowsDelayedAcks?: boolean
  /** A peer that has the log open was found. */
  joined(peerId: string): void
  /** A pack from a peer was refused. */
  rejected(error: PlaitError, peerId: string): void
  failed(error: PlaitError): void
  /** A channel came, went or made progress. */
  changed(): void
  /** Awaited before a peer is told that it is in sync. Never rejects. */
  settle(): Promise<void>
  /** A signal, which is never stored, came from one of the log's peers. Anyone who has the address may have sent it. */
  signalled?(bytes: Uint8Array): void
  /** Throws if a quota has no room for a pack. Otherwise reserves the room, until the returned function is called. */
  claim?(pack: Uint8Array, revoker: Revoker | undefined): () => void
}

/** The rank of the author of a revocation that is on its way. A full quota keeps a reserve for each rank. */
export type Revoker = 'owner' | 'admin'

/** Waits for a peer to have stored the log up to a position, and to have sent all it had then. */
export interface SyncWaiter {
  readonly upTo: number
  resolve(): void
}

/** A log that is being replicated, with its channel on each link. */
export class LogReplicator {
  readonly log: Log
  readonly listener: ReplicatorListener
  readonly channels = new Set<Channel>()
  readonly waiters = new Set<SyncWaiter>()
  /** How many relays lie between here and the nearest device that has the log open. */
  hops = 0
  readonly stopObserving: () => void
  readonly #seenSignals = new Map<Hash, undefined>()

  constructor(log: Log, listener: ReplicatorListener) {
    this.log = log
    this.listener = listener
    this.stopObserving = log.observe({
      onAppend: (appended) => {
        for (const channel of this.channels) channel.onAppend(appended)
      },
      reset: (damage) => {
        if (damage) for (const channel of this.channels) channel.damaged()
        this.#restart()
      },
      signalled: (bytes) => this.pass(bytes, 0, 'storage'),
      onAccessChange: ({ access, needsResync, voidSetChanged }) => {
        // A change of the void set also resets the log, and `reset` above restarts the channels then.
        if (needsResync && !voidSetChanged) this.#restart()
        if (access.some(isPermissionChange)) for (const channel of this.channels) channel.onPermissionChange()
      },
    })
  }

  some(test: (channel: Channel) => boolean): boolean {
    for (const channel of this.channels) if (test(channel)) return true
    return false
  }

  /** Calls back once, when any peer has all that the log holds now and has sent all it had. Returns a cancel. */
  whenSynced(callback: () => void): () => void {
    const waiter: SyncWaiter = { upTo: this.log.state.end, resolve: () => this.waiters.delete(waiter) && callback() }
    this.waiters.add(waiter)
    for (const channel of this.channels) channel.advance()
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
    for (const channel of hops <= WIRE.hops ? this.channels : []) {
      if (channel === from || channel.phase !== 'active') continue
      channel.link.signal({ type: 'signal', channel: channel.id, hops, bytes })
    }
    if (from !== 'storage') this.log.signal(bytes)
    if (from) this.listener.signalled?.(bytes)
  }

  #restart(): void {
    for (const channel of this.channels) if (channel.phase !== 'paused') channel.restart()
    this.listener.changed()
  }
}
