import { backend } from '#crypto'
import { ignore } from '../base/async/waiting.js'
import { SetMap } from '../base/containers/maps-and-lists.js'
import { PlaitError } from '../base/errors.js'
import { WIRE } from '../base/limits.js'
import { NO_BYTES } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import type { Signer } from '../crypto/backend.js'
import { decodeManifest, type Manifest } from '../log/format/manifest.js'
import { Channel } from './channel/channel.js'
import { HostingConsents } from './hosting-consents.js'
import type { Connection } from './link/connection.js'
import { Link, type LinkContext, type LinkSettings, type Notification } from './link/link.js'
import { UnfinishedBodies } from './link/message-parts.js'
import type { MessageOf, Summary } from './link/messages.js'
import type { LogReplicator } from './log-replicator.js'
import { ManifestExchange } from './manifest-exchange.js'

/** What makes a peer a relay: it takes in logs that it did not open. None of these reject. */
export interface Host {
  /** Attaches the log if it is stored. Resolves to whether its manifest is all that is missing. */
  load(log: Hash): Promise<boolean>
  /** Stores and attaches a log that a peer has opened a channel for. */
  adopt(manifest: Manifest): Promise<void>
  storedManifest(log: Hash): Promise<Uint8Array | undefined>
  storedConsents(log: Hash): Promise<Uint8Array | undefined>
  /** Who consents to the hosting of a log, if this side does. */
  signerFor(manifest: Manifest): Signer | undefined
  /** Calls back when another relay may have stored the manifest. Returns a cancel. */
  watch(log: Hash, callback: () => void): (() => void) | undefined
  /** The result of `demandFor` may have changed. */
  demandChanged(log: Hash): void
}

export interface LinkObserver {
  ready(link: Link): void
  clockRead?(link: Link): void
  closed(link: Link, reason: PlaitError): void
}

/** The only logs that a link may carry. Unset for a link that carries all. */
export type Scope = ReadonlySet<Hash> | undefined

/** A channel number on a link. While this side does not have the log open, it is parked: `channel` is unset. */
interface ChannelSlot {
  readonly link: Link
  readonly id: number
  readonly log: Hash
  hops: number
  channel: Channel | undefined
  /** The summary from the peer's `open`. It is dropped once used, or once it may be out of date. */
  summary: Summary | undefined
}

function decline(link: Link, channel: number, { code, message }: PlaitError): void {
  link.send({ type: 'decline', channel, code, reason: message })
}

/** Joins the open logs of one peer or relay to its links. */
export class SyncManager {
  readonly #settings: LinkContext
  readonly #host: Host | undefined
  readonly #replicators = new Map<Hash, LogReplicator>()
  readonly #links = new Map<Link, Map<number, ChannelSlot>>()
  /** The links that this side made, each with the logs that it is confined to, if it is. */
  readonly #dialed = new Map<Link, Scope>()
  readonly #slots = new SetMap<Hash, ChannelSlot>()
  readonly #holds = new SetMap<Hash, object>()
  readonly #manifests = new ManifestExchange((log) => this.#host?.watch(log, () => void this.#findManifest(log)))
  readonly #consents = new Map<Hash, HostingConsents>()
  #channelCount = 0

  constructor(settings: LinkSettings, host?: Host) {
    const { runtime, peerId, heartbeatMs, identity } = settings
    this.#settings = { runtime, peerId, heartbeatMs, identity, isRelay: !!host, unfinished: new UnfinishedBodies() }
    this.#host = host
  }

  accept(connection: Connection, dialed: boolean, observer: LinkObserver, scope?: Scope): Link {
    return new Link(connection, dialed, this.#settings, {
      ready: (link) => {
        this.#ready(link, scope)
        observer.ready(link)
      },
      clockRead: (link) => observer.clockRead?.(link),
      notification: (link, message) => this.#notification(link, message),
      request: async (link, message) => {
        if (message.type === 'consents') return this.#consentsFor(link, message.log)
        const channel = this.#links.get(link)?.get(message.channel)?.channel
        if (!channel) throw new PlaitError('CLOSED', 'the store is not open')
        return channel.serve(message)
      },
      closed: (link, reason) => {
        for (const slot of this.#links.get(link)?.values() ?? []) this.#remove(slot)
        this.#links.delete(link)
        this.#dialed.delete(link)
        this.#manifests.forget(link)
        observer.closed(link, reason)
      },
    })
  }

  /** Starts to replicate a log on every link, present and future. */
  attach(replicator: LogReplicator): void {
    const { id, bytes } = replicator.log.manifest
    this.#replicators.set(id, replicator)
    const { manifest, storage } = replicator.log
    const signer = this.#host ? this.#host.signerFor(manifest) : this.#settings.identity?.signer
    this.#consents.set(id, new HostingConsents(manifest, storage, signer))
    this.#manifests.found(id, bytes)
    for (const slot of this.#slots.get(id)) this.#activate(slot, replicator)
    for (const link of this.#upstream(id)) this.#open(link, replicator)
  }

  detach(replicator: LogReplicator): void {
    const { id } = replicator.log.manifest
    this.#replicators.delete(id)
    this.#consents.delete(id)
    replicator.stopObserving()
    for (const slot of this.#slots.get(id)) {
      slot.link.send({ type: slot.link.dialed ? 'close' : 'pause', channel: slot.id })
      if (slot.link.dialed) this.#remove(slot)
      else this.#park(slot)
    }
  }

  /** Asks peers for a manifest until cancelled. The bytes are known to hash to `log`. */
  want(log: Hash, callback: (bytes: Uint8Array) => void): () => void {
    for (const link of this.#upstream(log)) {
      link.send({ type: 'want', log })
      link.asked()
    }
    this.askHolders(log)
    return this.#manifests.wait(log, callback)
  }

  /** Asks the peers that dialed this side, and have a log open, for its manifest. */
  askHolders(log: Hash): void {
    for (const { link } of this.#slots.get(log)) if (!link.dialed) link.send({ type: 'want', log })
  }

  /** The links to the peers that have a log open, and to those that this side dialed. */
  sourcesOf(log: Hash): Link[] {
    return [...new Set([...this.#slots.get(log).map(({ link }) => link), ...this.#upstream(log)])]
  }

  /** Turns away the peers that dialed this side and have the log open. */
  decline(log: Hash, error: PlaitError): void {
    for (const slot of this.#slots.get(log)) {
      if (slot.link.dialed) continue
      decline(slot.link, slot.id, error)
      this.#remove(slot)
    }
  }

  /** The hops from here to the nearest device that has the log open, or `WIRE.hops` if there is none. */
  demandFor(log: Hash): number {
    if (this.#holds.has(log)) return 1
    let nearest: number = WIRE.hops
    for (const { link, hops } of this.#slots.values(log)) {
      if (!link.dialed) nearest = Math.min(nearest, hops + 1)
      if (nearest === 1) break
    }
    return nearest
  }

  /** Makes `demandFor` count one more device as having the log open, until the returned function is called. */
  hold(log: Hash): () => void {
    const hold = {}
    this.#holds.add(log, hold)
    this.#host?.demandChanged(log)
    return () => {
      this.#holds.delete(log, hold)
      this.#host?.demandChanged(log)
    }
  }

  get isRelay(): boolean {
    return this.#settings.isRelay
  }

  get hasUpstream(): boolean {
    return this.#dialed.size > 0
  }

  /**
   * Sets this relay's distance from the nearest device that has the log open, and tells the peers that it dialed. In a
   * ring of relays with no such device, each adds one to its neighbour's number until all reach `WIRE.hops`.
   */
  setHops(replicator: LogReplicator, hops: number): void {
    if (replicator.hops === hops) return
    const isWantedAnew = replicator.hops === WIRE.hops
    replicator.hops = hops
    for (const channel of replicator.channels) {
      if (channel.link.dialed) channel.link.send({ type: 'demand', channel: channel.id, hops })
      if (isWantedAnew) channel.retry()
    }
  }

  #upstream(log: Hash): Link[] {
    return [...this.#dialed.keys()].filter((link) => this.#carries(link, log))
  }

  #carries(link: Link, log: Hash): boolean {
    return this.#dialed.get(link)?.has(log) ?? true
  }

  #ready(link: Link, scope: Scope): void {
    this.#links.set(link, new Map())
    if (!link.dialed) return
    this.#dialed.set(link, scope)
    for (const [log, replicator] of this.#replicators) if (this.#carries(link, log)) this.#open(link, replicator)
    for (const log of this.#manifests.wanted(this.#host !== undefined)) {
      if (this.#carries(link, log)) link.send({ type: 'want', log })
    }
  }

  #notification(link: Link, message: Notification): void {
    const fromDialer = message.type === 'open' || message.type === 'close' || message.type === 'demand'
    const fromListener = message.type === 'pause' || message.type === 'decline'
    if (link.dialed ? fromDialer : fromListener) throw new Error(`this side may not send "${message.type}"`)
    if (message.type === 'want') void this.#wanted(link, message.log)
    else if (message.type === 'manifest') this.#onManifest(link, message.bytes)
    else if (message.type === 'open') this.#opened(link, message)
    else {
      // A message may cross the closing of its channel.
      const slot = this.#links.get(link)?.get(message.channel)
      if (slot) this.#onChannelMessage(slot, message)
    }
  }

  #onChannelMessage(slot: ChannelSlot, message: Exclude<Notification, { type: 'want' | 'manifest' | 'open' }>): void {
    if (message.type === 'close') this.#remove(slot)
    else if (message.type === 'demand') this.#demanded(slot, message.hops)
    else if (message.type === 'decline') slot.channel?.declined(message)
    else if (message.type === 'state') {
      slot.summary = undefined
      this.#compare(slot, message.summary, message.wantsReply)
    } else if (message.type === 'pause') {
      slot.channel?.pause()
      slot.channel?.replicator.listener.changed()
    } else slot.channel?.receive(message)
  }

  #open(link: Link, replicator: LogReplicator): void {
    const { hops, log } = replicator
    const slot = this.#add({
      link,
      id: link.nextId(),
      log: log.manifest.id,
      hops,
      channel: undefined,
      summary: undefined,
    })
    this.#join(slot, replicator).open()
  }

  #opened(link: Link, { channel: id, log, hops, summary }: MessageOf<'open'>): void {
    const slots = this.#links.get(link) as Map<number, ChannelSlot>
    if (slots.has(id)) throw new Error(`channel ${id} is already open`)
    const refusal = link.connection.refuseStore?.(slots.size, this.#channelCount)
    if (refusal) {
      decline(link, id, refusal)
      return
    }
    if (slots.size >= WIRE.channelsPerLink) throw new Error(`more than ${WIRE.channelsPerLink} stores are open`)
    const slot = this.#add({ link, id, log, hops, channel: undefined, summary })
    const replicator = this.#replicators.get(log)
    if (replicator) this.#activate(slot, replicator)
    else if (!this.#host) {
      slot.summary = undefined
      link.send({ type: 'pause', channel: id })
      if (this.#manifests.isWantedHere(log)) link.send({ type: 'want', log })
    }
    this.#demanded(slot, hops, true)
  }

  #demanded(slot: ChannelSlot, hops: number, opening = false): void {
    const { link, log } = slot
    slot.hops = hops
    this.#host?.demandChanged(log)
    if (slot.channel || (!opening && hops === WIRE.hops)) return
    void this.#host?.load(log).then((needsManifest) => {
      slot.summary = undefined
      if (needsManifest) link.send({ type: 'want', log })
    })
  }

  async #wanted(link: Link, log: Hash): Promise<void> {
    if (!this.#carries(link, log) || !this.#manifests.asked(link, log)) return
    if ((await this.#findManifest(log)) || !this.#host) return
    for (const upstream of this.#upstream(log)) upstream.send({ type: 'want', log })
  }

  async #findManifest(log: Hash): Promise<boolean> {
    const bytes = this.#replicators.get(log)?.log.manifest.bytes ?? (await this.#host?.storedManifest(log))
    if (bytes) this.#manifests.found(log, bytes)
    return bytes !== undefined
  }

  async #consentsFor(link: Link, log: Hash): Promise<Uint8Array> {
    if (!this.#carries(link, log)) return NO_BYTES
    return (await (this.#consents.get(log)?.encoded() ?? this.#host?.storedConsents(log))) ?? NO_BYTES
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
    this.#manifests.found(log, bytes)
    if (!this.#slots.has(log) || this.#replicators.has(log)) return
    link.connection.broughtStore?.()
    void this.#host?.adopt(decodeManifest(bytes))
  }

  #add(slot: ChannelSlot): ChannelSlot {
    this.#links.get(slot.link)?.set(slot.id, slot)
    this.#slots.add(slot.log, slot)
    if (!slot.link.dialed) this.#channelCount++
    return slot
  }

  #join(slot: ChannelSlot, replicator: LogReplicator): Channel {
    slot.channel = new Channel(slot.link, slot.id, replicator, this.#settings.runtime)
    replicator.channels.add(slot.channel)
    return slot.channel
  }

  #activate(slot: ChannelSlot, replicator: LogReplicator): void {
    const channel = this.#join(slot, replicator)
    if (slot.summary) this.#compare(slot, slot.summary, true)
    else channel.restart()
    slot.summary = undefined
  }

  #park(slot: ChannelSlot): void {
    const { channel } = slot
    slot.channel = undefined
    channel?.pause()
    channel?.replicator.channels.delete(channel)
    channel?.replicator.listener.changed()
  }

  #remove(slot: ChannelSlot): void {
    if (this.#links.get(slot.link)?.delete(slot.id) && !slot.link.dialed) this.#channelCount--
    this.#slots.delete(slot.log, slot)
    this.#park(slot)
    this.#host?.demandChanged(slot.log)
  }
}
