import type { GrantableRole } from '../access/roles.js'
import {
  checkDuration,
  checkFlag,
  checkKnownOptions,
  checkLimit,
  checkOptions,
  checkText,
  invalidArgument,
} from '../base/arguments.js'
import { Emitter } from '../base/emitter.js'
import { PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import { ignore, type WaitOptions } from '../base/waiting.js'
import { hashToCid } from '../codec/cid.js'
import { decodeValue } from '../codec/value-decoder.js'
import type { Identity } from '../crypto/identity.js'
import type { Address } from '../log/address.js'
import { decodeHeadHash, encodeHeadHash } from '../log/head-hash.js'
import { type PeerTarget, parseTargets, urlWithToken } from '../transport/target.js'
import type { StoreEvents, SyncStatus } from './events.js'
import { encodeOperation, type LogEntry } from './operation.js'
import type { Replica } from './replica.js'
import { checkRole, StoreAccess } from './store-access.js'
import type { ChangeOf, View } from './view.js'

/** What a peer hands to a store's constructor. A subclass passes it on to `super`. */
export interface StoreContext {
  /** The options that the store was opened with, those of a custom type included. */
  readonly options: Readonly<Record<string, unknown>>
  /** @internal */
  readonly replica: Replica
  /** @internal Set for a read-only view of the past. */
  readonly past?: { view: View; headHash: string; complete: boolean }
}

/** A class that `addDatabaseType` accepts. */
export interface StoreClass<S extends Store = Store> {
  new (context: StoreContext): S
  readonly prototype: S
  /** The version of the type's operations, which is part of each store's address. */
  readonly version: number
}

/** Which part of a store's history to read. */
export interface HistoryOptions {
  /** A head hash to start from. The default is the present. */
  from?: string
  /** The most entries to give. The default, -1, is all. */
  limit?: number
}

/** The options of `invite`. */
export interface InviteOptions {
  /** The default is `'write'`. */
  role?: GrantableRole
  /** Milliseconds until it expires. The default is a day. */
  expiresIn?: number
  /** Where the new device should connect. The default is where this peer is connected, and where it listens. */
  peers?: readonly PeerTarget[]
}

/**
 * A signed, replicated log and the state that it adds up to.
 * A type of store overrides `createView`, reads from `view`, and changes things with `write`.
 */
export class Store<V extends View<ChangeOf<V>> = View> {
  /** Raise it when a type's operations change meaning. A peer with another version refuses to open the store. */
  static readonly version: number = 1

  /** Names this store on every device. */
  readonly address: Address
  readonly access: StoreAccess
  readonly events: Emitter<StoreEvents<ChangeOf<V>>>
  readonly #context: StoreContext
  readonly #replica: Replica

  constructor(context: StoreContext) {
    if (!context?.replica)
      throw invalidArgument('context', 'what the peer passed in; open stores through a peer', context)
    this.#context = context
    this.#replica = context.replica
    this.address = context.replica.address
    this.access = new StoreAccess(context.replica, () => this.#checkPresent(), !context.past)
    this.events = context.past ? new Emitter(ignore) : (context.replica.events as Emitter<StoreEvents<ChangeOf<V>>>)
  }

  /** The address as a string. */
  get id(): string {
    return this.address.toString()
  }

  /** Signs this device's writes: the peer's identity, or the password's if only that may write. */
  get identity(): Identity {
    return this.#replica.membership.identity
  }

  /** Whether the store is encrypted. */
  get private(): boolean {
    return this.#replica.log.manifest.salt !== undefined
  }

  /** False while the store holds entries that this device has no key for. They show once the key comes. */
  get complete(): boolean {
    return this.#context.past?.complete ?? this.#replica.isComplete
  }

  /** The name of the store's type, such as `'keyvalue'`. */
  get type(): string {
    return this.#replica.log.manifest.type
  }

  /** The `meta` that the store was created with. */
  get meta(): unknown {
    const { meta } = this.#replica.log.manifest
    return meta && decodeValue(meta)
  }

  /** Whether a connected peer is level with this device. */
  get status(): SyncStatus {
    return this.#replica.status
  }

  /** What is damaged on disk, for as long as no peer has refilled it. */
  get damage(): PlaitError | undefined {
    return this.#replica.log.damage
  }

  /** The current state. Do not keep it: a rebuild replaces it. */
  protected get view(): V {
    return (this.#context.past?.view ?? this.#replica.view) as V
  }

  /** Makes the state of an empty store. */
  protected createView(): V {
    return { apply: ignore } as View as V
  }

  /** Appends an operation, and resolves to its hash once it is stored and shows in `view`. */
  protected async write(op: string, key: string | null, value: unknown): Promise<string> {
    this.#checkPresent()
    if (key !== null && typeof key !== 'string') throw invalidArgument('key', 'a string or null', key)
    return hashToCid(await this.#replica.write(encodeOperation(checkText('op', op), key, value)))
  }

  /** Lets a type narrow itself to its newest `amount` entries on `load`, and name them. */
  protected limitTo(_amount: number): Iterable<LogEntry> | undefined {
    return undefined
  }

  /** @internal */
  static start(store: Store): Promise<void> {
    return store.#replica.open(() => store.createView())
  }

  /** @internal The last step of each open, also of one that finds the store open already. */
  opened(_options: Readonly<Record<string, unknown>>): Promise<void> | undefined {
    return undefined
  }

  /** Opening has loaded the store already. This emits `load`, `load.progress` and `ready`, and applies `amount`. */
  async load(amount = -1, _options?: { fetchEntryTimeout?: number }): Promise<void> {
    const limit = checkLimit('amount', amount, Infinity)
    const { events, id } = this
    const { log } = this.#checkPresent()
    await this.#replica.readable()
    events.emit('load', id)
    const newest = this.limitTo(limit)
    if (events.listenerCount('load.progress') > 0) {
      const listed = newest && [...newest]
      const total = listed?.length ?? log.state.count
      let progress = 0
      for await (const entry of listed ?? (await this.#replica.history()).asStored()) {
        this.#replica.checkOpen()
        events.emit('load.progress', id, entry.hash, entry, progress++, total)
      }
    }
    const heads = events.listenerCount('ready') > 0 ? await (await this.#replica.history()).heads() : []
    this.#replica.checkOpen()
    events.emit('ready', id, heads)
  }

  /** Resolves when a peer has stored this device's writes so far, and all that it had is readable here. */
  async synced(options?: WaitOptions): Promise<void> {
    return this.#checkPresent().synced(options)
  }

  /** Makes a link for one device to `join` with. This device must be online, with the store open, when it does. */
  async invite(options?: InviteOptions): Promise<string> {
    const { role = 'write', expiresIn, peers } = checkKnownOptions('options', options, ['role', 'expiresIn', 'peers'])
    const replica = this.#checkPresent()
    const { replication } = replica
    const lifeMs = checkDuration('expiresIn', expiresIn, LOCAL.inviteLifeMs)
    replication.checkReplicating()
    const routes = await (peers === undefined
      ? replication.routes()
      : Promise.all(parseTargets(peers).map(urlWithToken)))
    return (await replica.invitations()).create(checkRole(role), lifeMs, routes)
  }

  /** Names the entries that the store holds. Two devices with the same head hash have the same state. */
  async getHeadHash(): Promise<string> {
    if (this.#context.past) return this.#context.past.headHash
    const replica = this.#replica
    await replica.writes.unlessPaused
    const hash = encodeHeadHash(replica.log.state.sortedHeads())
    await replica.readable()
    return hash
  }

  /** Resolves when all that a head hash names is readable here. With `stopWrites`, new writes wait until then. */
  async syncFromHeadHash(hash: string, stopWrites = false, options?: WaitOptions): Promise<void> {
    const replica = this.#checkPresent()
    const pause = checkFlag('stopWrites', stopWrites, false)
    const arrived = replica.replication.holding(decodeHeadHash(hash), options).then(() => replica.readable())
    return pause ? replica.writes.pausedFor(arrived) : arrived
  }

  /** Every write with its author, newest first, read from storage. */
  async *history(options?: HistoryOptions): AsyncGenerator<LogEntry, void> {
    const { from = this.#context.past?.headHash, limit } = checkOptions('options', options)
    const replica = this.#replica
    replica.checkOpen()
    let left = checkLimit('limit', limit, Infinity)
    if (left === 0) return
    const heads = from === undefined ? replica.log.state.sortedHeads() : decodeHeadHash(from)
    for await (const operation of (await replica.history()).newestFirst(heads)) {
      yield operation.toEntry()
      if (--left === 0) return
    }
  }

  /** The writes on this device that do not count because their author was revoked, in the order they were stored. */
  async *voided(): AsyncGenerator<LogEntry, void> {
    this.#replica.checkOpen()
    yield* (await this.#replica.history()).within(this.#replica.log.state.verdicts.void)
  }

  /** A read-only copy of the store as it was at a head hash, or just after the write with that hash. */
  async at(hash: string): Promise<this> {
    this.#replica.checkOpen()
    const heads = decodeHeadHash(hash)
    const { view, pending } = await (await this.#replica.history()).replay(heads, this.createView())
    const past = { view, headHash: encodeHeadHash(heads.toSorted()), complete: pending.size === 0 }
    return new (this.constructor as StoreClass)({ ...this.#context, past }) as this
  }

  /** Finishes the writes that were started, and stops replicating. Reads still give the last state. */
  async close(): Promise<void> {
    if (!this.#context.past) await this.#replica.close()
  }

  /** Closes the store and removes it from this device. Peers keep their copies. */
  async drop(): Promise<void> {
    if (this.#context.past) this.#checkPresent()
    await this.#replica.drop()
  }

  #checkPresent(): Replica {
    if (this.#context.past)
      throw new PlaitError('READ_ONLY', 'This is a view of the past. Use the store that it came from')
    this.#replica.checkOpen()
    return this.#replica
  }
}
