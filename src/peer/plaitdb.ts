import { decodeInvite } from '../access/invites/decode-invite.js'
import { checkWaitOptions, PendingWaits, type WaitOptions } from '../base/async/waiting.js'
import { Emitter } from '../base/emitter.js'
import { hasCode, PlaitError } from '../base/errors.js'
import { onDemand } from '../base/on-demand.js'
import { checkOptions } from '../base/options/arguments.js'
import { refuseUnsupported, unsupportedOptions } from '../base/options/unsupported.js'
import { readOptions, warnIgnored } from '../base/options/warnings.js'
import { keyToId } from '../crypto/backend.js'
import { checkPassword } from '../crypto/encryption/password-params.js'
import type { Identity } from '../crypto/identity/identity.js'
import { relock } from '../crypto/identity/keystore.js'
import { Address, addressOf, parseAddress, tryParseAddress } from '../log/format/address.js'
import { loadKnownManifest, type Manifest } from '../log/format/manifest.js'
import { listLogs, wrapStorageErrors } from '../storage/storage.js'
import type { NetworkHandle } from '../stores/replication.js'
import type { Store, StoreClass } from '../stores/store.js'
import type { CounterStore } from '../stores/types/counter.js'
import type { DocumentStore } from '../stores/types/docstore.js'
import type { EventStore } from '../stores/types/eventlog.js'
import type { FeedStore } from '../stores/types/feed.js'
import type { KeyValueStore } from '../stores/types/keyvalue.js'
import { LazySyncManager } from '../sync/lazy-sync-manager.js'
import type { ConnectionInfo } from '../transport/connection-info.js'
import { Network } from '../transport/network.js'
import { type PeerTarget, parseTarget, type Token } from '../transport/target.js'
import type { Listener, ListenOptions } from '../transport/transport.js'
import { addressIn, type InviteInfo } from './open-guard.js'
import { OpenStores } from './open-stores.js'
import type { AddressOptions, CreateOptions, OpenOptions, PeerOptions } from './options.js'
import { Resolver } from './resolver.js'
import { loadBackground, noKeystore, type Setup, setUp } from './setup.js'
import { checkStoreOptions } from './store-options.js'
import { addStoreType, storeTypes } from './store-types.js'

/** @internal */
export const loadJoin = onDemand('invites', () => import('./join.js'))

/** `online` while any connection is. */
export type PeerStatus = 'offline' | 'connecting' | 'online'

/** The events of a peer, with their arguments. */
export interface PeerEvents {
  status: [status: PeerStatus]
  connect: [connection: ConnectionInfo]
  disconnect: [connection: ConnectionInfo]
  /** A refused connection, or the `error` of any store. */
  error: [error: PlaitError]
}

/** A store that is on this device. */
export interface StoreInfo {
  address: string
  name: string
  type: string
  private: boolean
  open: boolean
}

/** The class of each built-in type. */
export interface StoreTypes {
  counter: CounterStore
  eventlog: EventStore
  feed: FeedStore
  docstore: DocumentStore
  keyvalue: KeyValueStore
}

/** A peer: one identity, its stores, and its connections. */
export class PlaitDB {
  /** The name that other peers know this one by. */
  readonly id: string
  /** Signs this peer's writes. */
  readonly identity: Identity
  /** Where data or the identity is kept. Unset for a peer that lives in memory alone. */
  readonly directory: string | undefined
  readonly events: Emitter<PeerEvents> = new Emitter((error) => this.events.emit('error', error))
  readonly #setup: Setup
  readonly #network: Network
  readonly #openStores: OpenStores
  readonly #resolver: Resolver
  readonly #waits: PendingWaits
  #status: PeerStatus = 'offline'
  #stopped: PlaitError | undefined
  #stopping: Promise<void> | undefined

  private constructor(setup: Setup) {
    const { runtime, identity } = setup
    this.id = setup.peerId
    this.identity = identity
    this.directory = setup.directory
    this.#setup = setup
    this.#waits = new PendingWaits(runtime)
    const syncManager = new LazySyncManager(setup)
    this.#network = new Network({
      runtime,
      transport: setup.transport,
      events: this.events,
      loadSyncManager: async () => (await Promise.all([syncManager.load(), setup.transport.load?.()]))[0],
      changed: () => this.#checkStatus(),
    })
    const networkHandle: NetworkHandle | undefined = setup.offline
      ? undefined
      : {
          syncManager,
          explain: () => this.#network.explain(),
          urlsFor: (log) => this.#network.urlsFor(log),
          whenTried: (callback) => this.#network.whenTried(callback),
          whenRefused: (log, callback) => this.#network.whenRefused(log, callback),
        }
    // Stores take the time from the network, which knows better than this device if its clock is wrong.
    const corrected = { ...runtime, now: () => this.#network.now(), ownNow: () => runtime.now() }
    this.#openStores = new OpenStores({
      ...setup,
      runtime: corrected,
      networkHandle,
      waits: this.#waits,
      isOnline: () => this.status === 'online',
      report: (error) => this.events.emit('error', error),
    })
    this.#resolver = new Resolver(this.#openStores)
    if (!setup.offline) for (const target of setup.targets) this.#network.dial(target)
    this.#status = this.status
    setup.ownKeys?.reportLoss?.(this.events)
  }

  /** Opens a peer's storage and starts connecting to `peers`, without waiting for them. */
  static createInstance(options?: PeerOptions): Promise<PlaitDB>
  static async createInstance(options?: PeerOptions, second?: unknown): Promise<PlaitDB> {
    return new PlaitDB(await setUp(options, second))
  }

  /** The names of all types of store. */
  static get databaseTypes(): string[] {
    return [...storeTypes.keys()]
  }

  /** Whether stores of this type can be opened. */
  static isValidType(type: string): boolean {
    return storeTypes.has(type)
  }

  /** Adds a type of store, for every peer in this process. */
  static addDatabaseType(type: string, store: StoreClass): void {
    addStoreType(type, store)
  }

  /** The class of each type. */
  static getDatabaseTypes(): Record<string, StoreClass> {
    return Object.fromEntries(storeTypes)
  }

  /** Whether `parseAddress` accepts this. */
  static isValidAddress(address: unknown): boolean {
    return tryParseAddress(address) !== undefined
  }

  /** Splits an address into its `root` and `path`, or throws. */
  static parseAddress(address: string | Address): Address {
    return parseAddress(address)
  }

  /** What an invite offers, for showing before `join`. Throws if it is not one. */
  static parseInvite(invite: string | URL): InviteInfo {
    const read = decodeInvite(invite)
    const { role, inviter, expires, urls } = read
    return {
      address: addressIn(read),
      role,
      inviter: keyToId(inviter),
      expires: new Date(expires),
      peers: [...urls],
    }
  }

  /** @internal For `PeerLogs`, through which other folders go. */
  get openStores(): OpenStores {
    return this.#openStores
  }

  /** @internal For an account, which dials the relays that it remembers. */
  get network(): Network {
    return this.#network
  }

  /** Whether this peer has a connection. */
  get status(): PeerStatus {
    return this.#network.status
  }

  /** Each outgoing connection, whatever its state, and each incoming one that is online. */
  get connections(): ConnectionInfo[] {
    return this.#network.connections
  }

  /** Creates a store and opens it. Rejects if it is on this device already. */
  create<Type extends keyof StoreTypes>(name: string, type: Type, options?: CreateOptions): Promise<StoreTypes[Type]>
  create<S extends Store = Store>(name: string, type: string, options?: CreateOptions): Promise<S>
  async create(name: string, type: string, options?: CreateOptions): Promise<Store> {
    return this.#resolver.create(name, type, checkStoreOptions(options))
  }

  /** The address that `create` would give. Nothing is stored. */
  async determineAddress(name: string, type: string, options?: AddressOptions): Promise<Address> {
    const { cid } = await this.#resolver.determine(name, type, checkStoreOptions(options as OpenOptions))
    return new Address(cid, name)
  }

  /** Opens a store by address, asking peers for it if need be, or by name with `create` and `type`. */
  open<Type extends keyof StoreTypes>(
    address: string | Address,
    options: OpenOptions & { type: Type },
  ): Promise<StoreTypes[Type]>
  open<S extends Store = Store>(address: string | Address, options?: OpenOptions): Promise<S>
  async open(address: string | Address, options?: OpenOptions): Promise<Store> {
    return this.#resolver.open(address, checkStoreOptions(options))
  }

  /** Redeems an invite, alone or inside a link, and resolves to its store once that is granted and readable. */
  join<Type extends keyof StoreTypes>(
    invite: string | URL,
    options: OpenOptions & { type: Type },
  ): Promise<StoreTypes[Type]>
  join<S extends Store = Store>(invite: string | URL, options?: OpenOptions): Promise<S>
  async join(invite: string | URL, options?: OpenOptions): Promise<Store> {
    const checked = checkStoreOptions(options)
    const { join } = await loadJoin()
    this.#checkOnline()
    const joined = join(invite, checked, {
      runtime: this.#setup.runtime,
      network: this.#network,
      open: (address, timeout, guard) => this.#resolver.open(address, { ...checked, timeout }, guard),
    })
    this.#checkStatus()
    return joined.finally(() => this.#checkStatus())
  }

  /** Stores this peer's identity under another passphrase, or under none for `null`. */
  async setPassphrase(passphrase: string | null): Promise<void> {
    const { keystore } = this.#setup
    if (this.#stopped) throw this.#stopped
    if (!keystore) throw noKeystore()
    await relock(keystore, this.identity, passphrase === null ? undefined : checkPassword('passphrase', passphrase))
  }

  /** Opens a keyvalue store by name or address, creating it if need be. */
  keyvalue<Value = unknown>(name: string | Address, options?: OpenOptions): Promise<KeyValueStore<Value>> {
    return this.#openAs('keyvalue', name, options)
  }

  /** The same as `keyvalue`. */
  kvstore<Value = unknown>(name: string | Address, options?: OpenOptions): Promise<KeyValueStore<Value>> {
    return this.keyvalue(name, options)
  }

  /** Opens an eventlog by name or address, creating it if need be. */
  eventlog<Value = unknown>(name: string | Address, options?: OpenOptions): Promise<EventStore<Value>> {
    return this.#openAs('eventlog', name, options)
  }

  /** The same as `eventlog`. */
  log<Value = unknown>(name: string | Address, options?: OpenOptions): Promise<EventStore<Value>> {
    return this.eventlog(name, options)
  }

  /** Opens a feed by name or address, creating it if need be. */
  feed<Value = unknown>(name: string | Address, options?: OpenOptions): Promise<FeedStore<Value>> {
    return this.#openAs('feed', name, options)
  }

  /** Opens a docstore by name or address, creating it if need be. */
  docstore<Doc extends object = Record<string, unknown>>(
    name: string | Address,
    options?: OpenOptions,
  ): Promise<DocumentStore<Doc>> {
    return this.#openAs('docstore', name, options)
  }

  /** The same as `docstore`. */
  docs<Doc extends object = Record<string, unknown>>(
    name: string | Address,
    options?: OpenOptions,
  ): Promise<DocumentStore<Doc>> {
    return this.docstore(name, options)
  }

  /** Opens a counter by name or address, creating it if need be. */
  counter(name: string | Address, options?: OpenOptions): Promise<CounterStore> {
    return this.#openAs('counter', name, options)
  }

  /** The stores in this peer's storage, and any open ones kept elsewhere, by name. */
  async listStores(): Promise<StoreInfo[]> {
    if (this.#stopped) throw this.#stopped
    const storage = this.#setup.storages.main
    const listed = new Map<string, StoreInfo>()
    const add = ({ cid, name, type, salt }: Manifest, open: boolean): unknown =>
      listed.set(cid, { address: addressOf({ cid, name }), name, type, private: salt !== undefined, open })
    for (const cid of await listLogs(storage)) {
      const manifest = await loadKnownManifest(storage, cid)
      if (manifest) add(manifest, false)
      // A salvage leaves an empty manifest in place of a lost one.
      else if ((await storage.manifest(cid))?.length === 0)
        this.events.emit('error', new PlaitError('DAMAGED', `The manifest of ${cid} is lost`))
    }
    for (const manifest of this.#openStores.manifests) add(manifest, true)
    const key = ({ name, address }: StoreInfo): string => `${name}\0${address}`
    return [...listed.values()].sort((left, right) => (key(left) < key(right) ? -1 : 1))
  }

  /** Connects to a relay or a listening peer, and resolves once it is online. After a timeout it goes on trying. */
  connect(url: PeerTarget, options?: WaitOptions & { token?: Token }): Promise<void> {
    const connected = this.#connect(url, options)
    // A caller that does not await this must not get an unhandled rejection just because a relay is down.
    connected.catch((error: unknown) => hasCode(error, 'INVALID_ARGUMENT') && this.events.emit('error', error))
    return connected
  }

  /** Closes the connection to a URL, and stops trying it. */
  async hangUp(url: PeerTarget): Promise<void> {
    await this.#network.hangUp(parseTarget(url))
  }

  /** Accepts connections from other peers, and syncs the stores that both sides have open. */
  async listen(options?: ListenOptions): Promise<Listener> {
    this.#checkOnline()
    const significant = ['token', 'origins', 'tls', 'cert']
    refuseUnsupported(
      'listen',
      unsupportedOptions('listen', options, { known: ['port', 'host', 'token', 'origins'], significant }),
    )
    return this.#network.listen(options)
  }

  /** Closes all stores and connections, and releases the directory. */
  disconnect(): Promise<void> {
    this.#stopping ??= this.#stop()
    return this.#stopping
  }

  /** The same as `disconnect`. */
  stop(): Promise<void> {
    return this.disconnect()
  }

  async #openAs<S>(type: string, name: string | Address, options: OpenOptions | undefined): Promise<S> {
    if ((options?.type ?? type) !== type) warnIgnored(type, 'type')
    return (await this.open(name, { create: true, ...checkOptions('options', options), type })) as S
  }

  async #connect(url: PeerTarget, options: (WaitOptions & { token?: Token }) | undefined): Promise<void> {
    const waiting = checkWaitOptions(readOptions('connect', options, ['token', 'timeout', 'signal']))
    const target = parseTarget(url, options?.token)
    this.#checkOnline()
    this.#network.dial(target)
    this.#checkStatus()
    return this.#network.online(target, waiting)
  }

  #checkOnline(): void {
    if (this.#stopped) throw this.#stopped
    if (this.#setup.offline) throw new PlaitError('OFFLINE', 'This peer was created with `offline: true`')
  }

  #checkStatus(): void {
    const { status } = this
    if (status === this.#status) return
    this.#status = status
    this.events.emit('status', status)
    if (status !== 'online') return
    const stores = this.#openStores
    loadBackground().then(({ backgroundOf }) => backgroundOf(stores).online(), stores.context.report)
  }

  async #stop(): Promise<void> {
    this.#stopped = new PlaitError('CLOSED', 'This peer has stopped. Create a new instance')
    this.#waits.end(this.#stopped)
    await this.#openStores.close(this.#stopped)
    await this.#network.close(this.#stopped)
    this.#checkStatus()
    await wrapStorageErrors(this.#setup.closeStorage)
  }
}
