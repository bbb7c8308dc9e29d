import type { GrantableRole } from '../access/roles.js'
import { ignore, type WaitOptions } from '../base/async/waiting.js'
import { Emitter } from '../base/emitter.js'
import { PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import {
  checkDuration,
  checkFlag,
  checkKnownOptions,
  checkLimit,
  checkText,
  invalidArgument,
} from '../base/options/arguments.js'
import { readOptions, warnUnknown } from '../base/options/warnings.js'
import { hashToCid } from '../codec/cid.js'
import { decodeValue } from '../codec/value-decoder.js'
import type { PublicKey } from '../crypto/backend.js'
import type { Identity } from '../crypto/identity/identity.js'
import type { Address } from '../log/format/address.js'
import { decodeHeadHash, encodeHeadHash } from '../log/format/head-hash.js'
import { type PeerTarget, parseTargets, urlWithToken } from '../transport/target.js'
import { checkpointsOf, compactOf } from './checkpoints/members.js'
import type { Compacted, CompactOptions, StoreCheckpoints } from './checkpoints/types.js'
import type { StoreEvents, SyncStatus } from './event-types.js'
import { checkRole, StoreAccess } from './members/store-access.js'
import { encodeOperation, type LogEntry } from './operation.js'
import type { Replica } from './replica.js'
import { defineReplaceable } from './types/orbitdb-compatibility.js'
import type { Replaceable } from './types/replaceable.js'
import type { Resume } from './views/materializer.js'
import type { ChangeOf, View } from './views/view.js'

const WAITING = ['timeout', 'signal']

/** @internal */
export const REOPENED = Symbol()

/** @internal */
export const OPENING = Symbol()

/** @internal */
export const RESUME = Symbol()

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
  /** The options that the type reads, besides those of any store. */
  readonly optionNames?: readonly string[]
}

/** How many entries a device holds, and the most that it or a peer is known to have. Both are 0 once it is closed. */
export interface ReplicationStatus {
  readonly progress: number
  readonly max: number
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
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: its static block defines `compact` and `checkpoints`.
export class Store<V extends View<ChangeOf<V>> = View> {
  /** Raise it when a type's operations change meaning. A peer with another version refuses to open the store. */
  static readonly version: number = 1
  /** The options that a type reads from `context.options`. One that declares none is handed every option unchecked. */
  static readonly optionNames?: readonly string[]

  static {
    defineReplaceable(Store, 'compact', (store) => compactOf(() => store.#checkPresent()))
    defineReplaceable(Store, 'checkpoints', (store) => checkpointsOf(() => store.#checkPresent()))
    defineReplaceable(Store, 'dbname', (store) => store.address.path)
    defineReplaceable(Store, 'options', (store) => {
      const { password: _, ...options } = store.#context.options
      return {
        replicate: true,
        maxHistory: -1,
        indexBy: (store as { indexBy?: string }).indexBy,
        ...options,
        type: store.type,
        meta: store.meta,
      }
    })
    defineReplaceable(Store, 'replicationStatus', (store) => ({
      get progress() {
        const replica = store.#replica
        return replica.isClosed ? 0 : (replica.emitter.progress ?? replica.log.state.count)
      },
      get max() {
        return store.#replica.isClosed ? 0 : store.#replica.replication.total
      },
    }))
  }

  /** Names this store on every device. */
  readonly address: Address
  readonly access: StoreAccess
  readonly events: Emitter<StoreEvents<ChangeOf<V>>>
  /** How far replication has come. */
  declare readonly replicationStatus: ReplicationStatus
  readonly #context: StoreContext
  #replica: Replica
  #reopening: Promise<void> | undefined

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

  /** False while the store holds entries that this device has no key or no payload for. They show once that comes. */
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
    return hashToCid(await this.#replica.writer.write(encodeOperation(checkText('op', op), key, value)))
  }

  /** Lets a type narrow itself to its newest `amount` entries on `load`, and name them. */
  protected limitTo(_amount: number): Iterable<LogEntry> | undefined {
    return undefined
  }

  /** @internal Throws if the store is closed, or if the caller is to write and it is a view of the past. */
  static replicaOf(store: Store, isWriting: boolean): Replica {
    store.#replica.checkOpen()
    return isWriting ? store.#checkPresent() : store.#replica
  }

  /** @internal For a view that keeps only the writer of each entry. */
  static accountsOf(store: Store): (writer: PublicKey) => PublicKey | undefined {
    return (writer) => store.#replica.log.permissions.roster?.accountOf(writer)
  }

  /** @internal */
  static async start(store: Store, replica: Replica): Promise<void> {
    // A store that is being opened again reads from its closed replica, until the new one has a view.
    const createView = (): View => {
      const shown = store.#replica
      store.#replica = replica
      try {
        return store.createView()
      } finally {
        store.#replica = shown
      }
    }
    await store[OPENING]?.(replica)
    await replica.open(createView, store[RESUME]?.(replica))
    if (replica === store.#replica) return
    store.#replica = replica
    store.access.follow(replica)
    store[REOPENED]?.(replica)
  }

  /** @internal Moves a type's `StoreExtension` to the new replica. A type that has one but lacks this stays closed. */
  [REOPENED]?(replica: Replica): void

  /** @internal The first step of opening a replica, before it has a view or meets a peer. */
  [OPENING]?(replica: Replica): Promise<void>

  /** @internal For a type whose views do not start from snapshots. */
  [RESUME]?(replica: Replica): Resume

  /** @internal The last step of each open, also of one that finds the store open already. */
  opened(_options: Readonly<Record<string, unknown>>): Promise<void> | undefined {
    return undefined
  }

  /** Emits `load`, `load.progress` and `ready`, and applies `amount`. Only a closed store needs it, to open again. */
  load(amount?: number, _options?: { fetchEntryTimeout?: number }): Promise<void>
  async load(given?: number | object, options?: object): Promise<void> {
    // OrbitDB also takes the options first. No entry is fetched, so `fetchEntryTimeout` is always met.
    const [amount, rest] = typeof given === 'object' ? [undefined, given] : [given, options]
    warnUnknown('load', rest, ['fetchEntryTimeout'])
    const limit = checkLimit('amount', amount ?? this.#context.options.maxHistory, Infinity)
    if (this.#replica.isClosed) await this.#reopen()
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

  /** Saves the state now, so that the next open replays nothing. Resolves to its head hash, and its size in bytes. */
  async saveSnapshot(): Promise<[{ hash: string; size: number }]> {
    await this.getHeadHash()
    const replica = this.#checkPresent()
    const { snapshots } = replica
    do {
      await snapshots.saving
      await replica.readable()
      replica.checkOpen()
    } while (!replica.current || snapshots.saving)
    const hash = encodeHeadHash(replica.log.state.sortedHeads())
    return [{ hash, size: await snapshots.saveOnRequest(replica.current) }]
  }

  /** The same as `load`, but rejects if there is no snapshot. Every open starts from one, and adds the later entries. */
  async loadFromSnapshot(): Promise<this> {
    if (this.#replica.isClosed) await this.#reopen()
    await this.#checkPresent().snapshots.checkExists(this.id)
    await this.load(-1)
    return this
  }

  /** Resolves when a peer has stored this device's writes so far, and all that it had is readable here. */
  async synced(options?: WaitOptions): Promise<void> {
    return this.#checkPresent().synced(readOptions('synced', options, WAITING))
  }

  /** Makes a link for one device to `join` with. This device must be online, with the store open, when it does. */
  async invite(options?: InviteOptions): Promise<string> {
    const { role = 'write', expiresIn, peers } = checkKnownOptions('options', options, ['role', 'expiresIn', 'peers'])
    const replica = this.#checkPresent()
    const { replication } = replica
    const lifeMs = checkDuration('expiresIn', expiresIn, LOCAL.inviteLifeMs)
    replication.checkReplicating()
    const urls = await (peers === undefined ? replication.urls() : Promise.all(parseTargets(peers).map(urlWithToken)))
    return (await replica.invitations()).create(checkRole(role), lifeMs, urls)
  }

  /** Names the entries that the store holds. Two devices with the same head hash have the same state. */
  async getHeadHash(): Promise<string> {
    if (this.#context.past) return this.#context.past.headHash
    const replica = this.#replica
    await replica.writer.unlessPaused
    const hash = encodeHeadHash(replica.log.state.sortedHeads())
    await replica.readable()
    return hash
  }

  /** Resolves when all that a head hash names is readable here. With `stopWrites`, new writes wait until then. */
  async syncFromHeadHash(hash: string, stopWrites = false, options?: WaitOptions): Promise<void> {
    const replica = this.#checkPresent()
    const pause = checkFlag('stopWrites', stopWrites, false)
    const arrived = replica.replication
      .holding(decodeHeadHash(hash), readOptions('syncFromHeadHash', options, WAITING))
      .then(() => (replica.log.state.lacksPayloads ? replica.synced(options) : replica.readable()))
    return pause ? replica.writer.pausedFor(arrived) : arrived
  }

  /** Every write with its author, newest first, read from storage. */
  async *history(options?: HistoryOptions): AsyncGenerator<LogEntry, void> {
    const { from = this.#context.past?.headHash, limit } = readOptions('history', options, ['from', 'limit'])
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
    yield* (await this.#replica.history()).within(this.#replica.log.state.voidRanges.void)
  }

  /** A read-only copy of the store as it was at a head hash, or just after the write with that hash. Several are merged. */
  async at(hash: string | readonly string[]): Promise<this> {
    this.#replica.checkOpen()
    const past = await (await this.#replica.history()).at(hash, () => this.createView())
    return new (this.constructor as StoreClass)({ ...this.#context, replica: this.#replica, past }) as this
  }

  /** Finishes the writes that were started, and stops replicating. Reads still give the last state. */
  async close(): Promise<void> {
    if (this.#reopening) await this.#reopening.catch(ignore)
    if (!this.#context.past) await this.#replica.close()
  }

  /** Closes the store and removes it from this device. Peers keep their copies. */
  async drop(): Promise<void> {
    if (this.#context.past) this.#checkPresent()
    if (this.#reopening) await this.#reopening.catch(ignore)
    await this.#replica.drop()
  }

  #reopen(): Promise<void> | undefined {
    if (this.#context.past || (this.#replica.extension && !this[REOPENED])) return undefined
    this.#reopening ??= this.#replica.reopen()?.finally(() => {
      this.#reopening = undefined
    })
    return this.#reopening
  }

  #checkPresent(): Replica {
    if (this.#context.past)
      throw new PlaitError('READ_ONLY', 'This is a view of the past. Use the store that it came from')
    this.#replica.checkOpen()
    return this.#replica
  }
}

// biome-ignore lint/correctness/noUnusedVariables: it must have the parameters of the class.
export interface Store<V extends View<ChangeOf<V>> = View> {
  /** Removes what later writes have overwritten or deleted, here and on every peer. Only an admin can. */
  compact: Replaceable<this, (options?: CompactOptions) => Promise<Compacted>>
  checkpoints: Replaceable<this, StoreCheckpoints>
}
