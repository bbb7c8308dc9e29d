import { backend } from '#crypto'
import { ignore } from '../base/async/waiting.js'
import { SetMap } from '../base/containers/maps-and-lists.js'
import { PlaitError } from '../base/errors.js'
import { WIRE } from '../base/sync-limits.js'
import { NO_BYTES } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import type { Signer } from '../crypto/backend.js'
import type { Manifest } from '../log/format/manifest.js'
import { Channel } from './channel/channel.js'
import { ClockWarnings } from './clock-warnings.js'
import { HostingConsents } from './hosting-consents.js'
import type { Connection } from './link/connection.js'
import { Link, type LinkContext, type LinkObserver, type LinkSettings } from './link/link.js'
import { UnfinishedBodies } from './link/message-parts.js'
import type { ChannelNotification, MessageOf, Notification, Summary } from './link/messages.js'
import type { LogReplicator } from './log-replicator.js'
import { ManifestExchange } from './manifest-exchange.js'

/** The only logs that a link may carry. Unset for a link that carries all. */
export type Scope = Pick<ReadonlySet<Hash>, 'has'> | undefined

/** A channel number on a link. While this side does not have the log open, it is parked: `channel` is unset. */
export interface ChannelSlot {
  readonly link: Link
  readonly id: number
  readonly log: Hash
  channel?: Channel
  /** The summary from the peer's `open`. It is dropped once used, or once it may be out of date. */
  summary?: Summary
}

export interface AttachObserver {
  attached(replicator: LogReplicator): void
  /** The replicator still has its channels. */
  detaching(replicator: LogReplicator): void
}

/**
 * Joins the open logs of a peer to its links, and routes each message to its channel. A relay also takes in logs that
 * it did not open, for which `RelaySyncManager` overrides the protected methods.
 */
export class SyncManager {
  readonly clockWarnings = new ClockWarnings()
  protected readonly replicators = new Map<Hash, LogReplicator>()
  protected readonly slots = new SetMap<Hash, ChannelSlot>()
  protected readonly manifests = new ManifestExchange()
  readonly #settings: LinkContext
  readonly #links = new Map<Link, Map<number, ChannelSlot>>()
  /** The links that this side made, each with the logs that it is confined to, if it is. */
  readonly #dialed = new Map<Link, Scope>()
  readonly #consents = new Map<Hash, HostingConsents>()
  #observer: AttachObserver | undefined
  #channelCount = 0

  constructor({ runtime, peerId, heartbeatMs, identity, isRelay }: LinkSettings) {
    this.#settings = { runtime, peerId, heartbeatMs, identity, isRelay, unfinished: new UnfinishedBodies() }
  }

  get isRelay(): boolean {
    return this.#settings.isRelay === true
  }

  get hasUpstream(): boolean {
    return this.#dialed.size > 0
  }

  accept(connection: Connection, dialed: boolean, observer: LinkObserver, scope?: Scope): Link {
    return new Link(connection, dialed, this.#settings, {
      ready: (link) => {
        this.#ready(link, scope)
        observer.ready(link)
      },
      clockRead: (link) => observer.clockRead(link),
      notification: (link, message) => this.#notification(link, message),
      request: async (link, message) => {
        if (message.type === 'consents') return this.#consentsFor(link, message.log)
        const channel = this.#links.get(link)?.get(message.channel)?.channel
        if (!channel) throw new PlaitError('CLOSED', 'the store is not open')
        return channel.serve(message)
      },
      closed: (link, reason) => {
        for (const slot of this.#links.get(link)?.values() ?? []) this.remove(slot)
        this.#links.delete(link)
        this.#dialed.delete(link)
        this.manifests.forget(link)
        observer.closed(link, reason)
      },
    })
  }

  /** Replicates a log on every link, present and future, until the returned function is called. */
  attach(replicator: LogReplicator): () => void {
    const { manifest, storage } = replicator.log
    const { id } = manifest
    this.replicators.set(id, replicator)
    this.#consents.set(id, new HostingConsents(manifest, storage, this.signerFor(manifest), replicator.log))
    this.manifests.found(id, manifest.bytes)
    for (const slot of this.slots.get(id)) this.#activate(slot, replicator)
    for (const link of this.upstream(id)) this.#open(link, replicator)
    this.#observer?.attached(replicator)
    return () => {
      this.#observer?.detaching(replicator)
      replicator.stopObserving()
      for (const slot of this.slots.get(id)) {
        slot.link.send({ type: slot.link.dialed ? 'close' : 'pause', channel: slot.id })
        if (slot.link.dialed) this.remove(slot)
        else this.#park(slot)
      }
      this.replicators.delete(id)
      this.#consents.delete(id)
    }
  }

  /** Sets the one observer, which first hears of the logs that are attached already. */
  observe(observer: AttachObserver): void {
    this.#observer = observer
    for (const replicator of this.replicators.values()) observer.attached(replicator)
  }

  /** Asks peers for a manifest until cancelled. The bytes are known to hash to `log`. */
  want(log: Hash, callback: (bytes: Uint8Array) => void): () => void {
    for (const link of this.upstream(log)) {
      link.send({ type: 'want', log })
      link.asked()
    }
    this.askHolders(log)
    return this.manifests.wait(log, callback)
  }

  /** Asks the peers that dialed this side, and have a log open, for its manifest. */
  askHolders(log: Hash): void {
    for (const { link } of this.slots.get(log)) if (!link.dialed) link.send({ type: 'want', log })
  }

  /** The links that this side dialed, and that may carry the log. */
  protected upstream(log: Hash): Link[] {
    return [...this.#dialed.keys()].filter((link) => this.#carries(link, log))
  }

  /** Who signs the log's hosting consent on this side. */
  protected signerFor(_: Manifest): Signer | undefined {
    return this.#settings.identity?.signer
  }

  /** The hosting consents of a log that is not open here. */
  protected async storedConsents(_: Hash): Promise<Uint8Array | undefined> {
    return undefined
  }

  /** Why a peer may not have a log that it has opened, which shows only once the log is open here too. */
  protected refusalOf(_: Link, _manifest: Manifest): PlaitError | undefined {
    return undefined
  }

  /** A peer has opened a channel. If its log is not open here, the peer is told to wait. */
  protected onOpen(slot: ChannelSlot, _hops: number): void {
    if (slot.channel) return
    slot.summary = undefined
    slot.link.send({ type: 'pause', channel: slot.id })
    if (this.manifests.isWantedHere(slot.log)) slot.link.send({ type: 'want', log: slot.log })
  }

  /** A relay has told its distance from the nearest device that has the log open. */
  protected onDemand(_: ChannelSlot, _hops: number): void {}

  /** A peer wants the manifest of a log that is not open here. */
  protected onWant(_: Hash): void {}

  /** A peer has sent the manifest of a log that a peer has open, and this side has not. */
  protected onNewManifest(_: Link, _bytes: Uint8Array): void {}

  protected decline(link: Link, channel: number, { code, message }: PlaitError): void {
    link.send({ type: 'decline', channel, code, reason: message })
  }

  protected remove(slot: ChannelSlot): void {
    if (this.#links.get(slot.link)?.delete(slot.id) && !slot.link.dialed) this.#channelCount--
    this.slots.delete(slot.log, slot)
    this.#park(slot)
  }

  #carries(link: Link, log: Hash): boolean {
    return this.#dialed.get(link)?.has(log) ?? !link.connection.refuseLog?.(log)
  }

  #ready(link: Link, scope: Scope): void {
    this.#links.set(link, new Map())
    if (!link.dialed) return
    this.#dialed.set(link, scope)
    for (const [log, replicator] of this.replicators) if (this.#carries(link, log)) this.#open(link, replicator)
    for (const log of this.manifests.wanted(this.isRelay)) {
      if (this.#carries(link, log)) link.send({ type: 'want', log })
    }
  }

  #notification(link: Link, message: Notification): void {
    const fromDialer = message.type === 'open' || message.type === 'close' || message.type === 'demand'
    const fromListener = message.type === 'pause' || message.type === 'decline'
    if (link.dialed ? fromDialer : fromListener) throw new Error(`this side may not send "${message.type}"`)
    if (message.type === 'want') this.#wanted(link, message.log)
    else if (message.type === 'manifest') this.#onManifest(link, message.bytes)
    else if (message.type === 'open') this.#opened(link, message)
    else {
      // A message may cross the closing of its channel.
      const slot = this.#links.get(link)?.get(message.channel)
      if (slot) this.#onChannelMessage(slot, message)
    }
  }

  #onChannelMessage(slot: ChannelSlot, message: ChannelNotification): void {
    const { channel } = slot
    const replicator = this.replicators.get(slot.log)
    if (message.type === 'close') this.remove(slot)
    else if (message.type === 'demand') this.onDemand(slot, message.hops)
    else if (message.type === 'state') {
      slot.summary = undefined
      this.#compare(slot, message.summary, message.wantsReply)
    } else if (!channel) return
    else if (message.type === 'decline') channel.declined(message)
    else if (message.type === 'signal') replicator?.pass(message.bytes, message.hops + 1, channel)
    else if (message.type === 'pause') {
      channel.pause()
      replicator?.listener.changed()
    } else channel.receive(message)
  }

  #open(link: Link, replicator: LogReplicator): void {
    const slot = this.#add({ link, id: link.nextId(), log: replicator.log.manifest.id })
    this.#join(slot, replicator).open()
  }

  #opened(link: Link, { channel: id, log, hops, summary }: MessageOf<'open'>): void {
    const slots = this.#links.get(link) as Map<number, ChannelSlot>
    if (slots.has(id)) throw new Error(`channel ${id} is already open`)
    const refusal = link.connection.refuseLog?.(log) ?? link.connection.refuseStore?.(slots.size, this.#channelCount)
    if (refusal) {
      this.decline(link, id, refusal)
      return
    }
    if (slots.size >= WIRE.channelsPerLink) throw new Error(`more than ${WIRE.channelsPerLink} stores are open`)
    const slot = this.#add({ link, id, log, summary })
    const replicator = this.replicators.get(log)
    if (!replicator || this.#activate(slot, replicator)) this.onOpen(slot, hops)
  }

  #wanted(link: Link, log: Hash): void {
    if (!this.#carries(link, log) || !this.manifests.asked(link, log)) return
    const replicator = this.replicators.get(log)
    if (replicator) this.manifests.found(log, replicator.log.manifest.bytes)
    else this.onWant(log)
  }

  async #consentsFor(link: Link, log: Hash): Promise<Uint8Array> {
    if (!this.#carries(link, log)) return NO_BYTES
    const consents = (await (this.#consents.get(log)?.encoded() ?? this.storedConsents(log))) ?? NO_BYTES
    return link.protocol > 1 || consents.length <= WIRE.requestBytes ? consents : NO_BYTES
  }

  #compare({ link, log, channel }: ChannelSlot, summary: Summary, wantsReply: boolean): void {
    // A failure does no harm: missing consents are asked for again when the next channel becomes active.
    if (channel && channel.phase !== 'active') this.#keepConsents(link, log).catch(ignore)
    channel?.compare(summary, wantsReply)
  }

  /** Fetches and stores missing hosting consents, so that this side can bring the log to a relay without its owners. */
  async #keepConsents(link: Link, log: Hash): Promise<void> {
    const consents = this.#consents.get(log)
    if (!consents || (await consents.isWhole())) return
    if ((await consents.askOf(link)) && this.#consents.get(log) === consents) await consents.save()
  }

  #onManifest(link: Link, bytes: Uint8Array): void {
    const log = backend.sha256(bytes)
    if (link.connection.refuseLog?.(log)) return
    this.manifests.found(log, bytes)
    if (this.slots.has(log) && !this.replicators.has(log)) this.onNewManifest(link, bytes)
  }

  #add(slot: ChannelSlot): ChannelSlot {
    this.#links.get(slot.link)?.set(slot.id, slot)
    this.slots.add(slot.log, slot)
    if (!slot.link.dialed) this.#channelCount++
    return slot
  }

  #join(slot: ChannelSlot, replicator: LogReplicator): Channel {
    slot.channel = new Channel(slot.link, slot.id, replicator, this.#settings, () => this.remove(slot))
    replicator.add(slot.channel)
    return slot.channel
  }

  /** Returns false if the peer was declined instead. */
  #activate(slot: ChannelSlot, replicator: LogReplicator): boolean {
    const refusal = this.refusalOf(slot.link, replicator.log.manifest)
    if (refusal) {
      this.decline(slot.link, slot.id, refusal)
      this.remove(slot)
      return false
    }
    const channel = this.#join(slot, replicator)
    if (slot.summary) this.#compare(slot, slot.summary, true)
    else channel.restart()
    slot.summary = undefined
    return true
  }

  #park(slot: ChannelSlot): void {
    const { channel } = slot
    slot.channel = undefined
    if (channel) this.replicators.get(slot.log)?.remove(channel)
  }
}
