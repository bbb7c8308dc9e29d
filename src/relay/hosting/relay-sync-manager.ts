// The problem: a relay keeps a log in memory only while some device has it open, and that device may be several relays
// away. So each dialer says, in `open` and `demand`, how many hops it is from the nearest such device, and a relay's own
// number is the least of those plus one. In a ring of relays with no such device, each adds one to its neighbour's
// number until all reach `WIRE.hops`, which means that nobody wants the log.
import { SetMap } from '../../base/containers/maps-and-lists.js'
import type { PlaitError } from '../../base/errors.js'
import { RELAY_MEMORY } from '../../base/limits.js'
import { WIRE } from '../../base/sync-limits.js'
import { toHex } from '../../codec/bytes.js'
import { type Hash, hashToCid } from '../../codec/cid.js'
import type { Signer } from '../../crypto/backend.js'
import { decodeManifest, type Manifest } from '../../log/format/manifest.js'
import { metadataKey, wrapStorageErrors } from '../../storage/storage.js'
import type { Link } from '../../sync/link/link.js'
import { ManifestExchange } from '../../sync/manifest-exchange.js'
import { type ChannelSlot, SyncManager } from '../../sync/sync-manager.js'
import type { StorageContext } from '../context.js'
import type { Account, Holder } from '../memory/memory-budget.js'
import { type Cost, onHeap, plus } from '../memory/sizing.js'
import type { Policy } from './policy.js'

/** A manifest that a client or another relay has brought. If the store is new, it counts against `tenant`. */
export interface Offer {
  manifest: Manifest
  tenant?: string
}

/** What loads the logs that peers ask for. None of these reject. */
export interface Host {
  /** Attaches the log if it is stored or `offered`. Resolves to `'no manifest'` if that is all that is missing. */
  load(log: Hash, offered?: Offer): Promise<unknown>
  storedManifest(log: Hash): Promise<Uint8Array | undefined>
  /** The result of `demandFor` may have changed. */
  demandChanged(log: Hash): void
}

/** A relay's `SyncManager`. It also serves logs that are not loaded, and tracks who wants each log. */
export class RelaySyncManager extends SyncManager {
  /** Another relay of the cluster may store a manifest while peers wait for it here. */
  protected override readonly manifests = new ManifestExchange((log) =>
    this.#context.storage.watch?.(hashToCid(log), (signal) => signal ?? void this.#answerFromStorage(log)),
  )
  readonly #context: StorageContext & { policy: Policy }
  readonly #host: Host
  /** What the dialer of each incoming channel last said. */
  readonly #hops = new Map<ChannelSlot, number>()
  readonly #channels: Account
  readonly #holds = new SetMap<Hash, object>()

  constructor(context: StorageContext & { policy: Policy }, host: Host) {
    super({ ...context, peerId: `relay-${toHex(context.runtime.randomBytes(8))}`, isRelay: true })
    this.#context = context
    this.#host = host
    this.#channels = context.memory.open('logs')
  }

  /** The hops from here to the nearest device that has the log open, or `WIRE.hops` if there is none. */
  demandFor(log: Hash): number {
    if (this.#holds.has(log)) return 1
    let nearest: number = WIRE.hops
    for (const slot of this.slots.values(log)) {
      nearest = Math.min(nearest, (this.#hops.get(slot) ?? WIRE.hops) + 1)
      if (nearest === 1) break
    }
    return nearest
  }

  /** Makes `demandFor` count one more device as having the log open, until the returned function is called. */
  hold(log: Hash): () => void {
    const hold = {}
    this.#holds.add(log, hold)
    this.#host.demandChanged(log)
    return () => {
      this.#holds.delete(log, hold)
      this.#host.demandChanged(log)
    }
  }

  /** The links to the peers that have a log open, and to those that this side dialed. */
  sourcesOf(log: Hash): Link[] {
    return [...new Set([...this.slots.get(log).map(({ link }) => link), ...this.upstream(log)])]
  }

  /** Turns away the peers that dialed this side and have the log open, or only those of one tenant. */
  declineAll(log: Hash, error: PlaitError, tenant?: string): void {
    for (const slot of this.slots.get(log).filter(({ link }) => !link.dialed)) {
      if (tenant !== undefined && slot.link.connection.tenant !== tenant) continue
      this.decline(slot.link, slot.id, error)
      this.remove(slot)
    }
  }

  /** Each peer that dialed this side, with its channels and its share of their logs. To evict it declines its stores. */
  holders(costOf: (log: Hash) => Cost): Holder[] {
    const sharers = new Map<Hash, number>()
    const byLink = new Map<Link, ChannelSlot[]>()
    for (const slot of this.#hops.keys()) {
      sharers.set(slot.log, (sharers.get(slot.log) ?? 0) + 1)
      if (!byLink.get(slot.link)?.push(slot)) byLink.set(slot.link, [slot])
    }
    return Array.from(byLink, ([link, slots]) => ({
      cost: slots.reduce(
        (sum, { log }) => plus(sum, costOf(log), 1 / (sharers.get(log) as number)),
        onHeap(slots.length * RELAY_MEMORY.channelBytes),
      ),
      evict: (refusal) => {
        this.#context.refused({ ...refusal, tenant: link.connection.tenant })
        for (const slot of slots) {
          this.decline(link, slot.id, refusal.error)
          this.remove(slot)
        }
      },
    }))
  }

  protected override refusalOf({ connection }: Link, manifest: Manifest): PlaitError | undefined {
    return this.#context.policy.refusalOfRoom(manifest, connection.tenant)
  }

  protected override signerFor(manifest: Manifest): Signer | undefined {
    return this.#context.policy.signerFor(manifest)
  }

  protected override storedConsents(log: Hash): Promise<Uint8Array | undefined> {
    return wrapStorageErrors(() => this.#context.storage.manifest(metadataKey(hashToCid(log), 'consents')))
  }

  /** A log is loaded when it is opened even if no device wants it, since another relay may be pushing it. */
  protected override onOpen(slot: ChannelSlot, hops: number): void {
    this.onDemand(slot, hops)
    if (hops === WIRE.hops) void this.#load(slot)
  }

  protected override onDemand(slot: ChannelSlot, hops: number): void {
    this.#hops.set(slot, hops)
    this.#countChannels()
    this.#host.demandChanged(slot.log)
    if (hops < WIRE.hops) void this.#load(slot)
  }

  protected override async onWant(log: Hash): Promise<void> {
    if (await this.#answerFromStorage(log)) return
    for (const link of this.upstream(log)) link.send({ type: 'want', log })
  }

  protected override onNewManifest(link: Link, bytes: Uint8Array): void {
    link.connection.broughtStore?.()
    const manifest = decodeManifest(bytes)
    void this.#host.load(manifest.id, { manifest, tenant: link.connection.tenant })
  }

  protected override remove(slot: ChannelSlot): void {
    super.remove(slot)
    this.#hops.delete(slot)
    this.#countChannels()
    this.#host.demandChanged(slot.log)
  }

  #countChannels(): void {
    this.#channels.set(onHeap(this.#hops.size * RELAY_MEMORY.channelBytes))
  }

  async #load(slot: ChannelSlot): Promise<void> {
    if (slot.channel) return
    const outcome = await this.#host.load(slot.log)
    slot.summary = undefined
    if (outcome === 'no manifest') slot.link.send({ type: 'want', log: slot.log })
  }

  async #answerFromStorage(log: Hash): Promise<boolean> {
    const bytes = await this.#host.storedManifest(log)
    if (bytes) this.manifests.found(log, bytes)
    return bytes !== undefined
  }
}
