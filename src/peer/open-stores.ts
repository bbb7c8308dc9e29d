import { KeyedMutex } from '../base/async/keyed-mutex.js'
import { describe, mistake, PlaitError, toPlaitError } from '../base/errors.js'
import { checkFlag } from '../base/options/arguments.js'
import { warnIgnored } from '../base/options/warnings.js'
import type { CidText } from '../codec/cid.js'
import { Identity } from '../crypto/identity/identity.js'
import { loadManifest, type Manifest } from '../log/format/manifest.js'
import { Log } from '../log/log.js'
import { type Cache, erase, metadataKey, type Storage, wrapStorageErrors } from '../storage/storage.js'
import type { Keyring } from '../stores/encryption/keyring.js'
import { loadEncryption, Replica } from '../stores/replica.js'
import { Store, type StoreClass } from '../stores/store.js'
import { EventStore } from '../stores/types/eventlog.js'
import type { BackgroundWork } from './background/stores-host.js'
import type { OpenGuard } from './open-guard.js'
import type { OpenOptions } from './options.js'
import { loadBackground, type PeerContext } from './setup.js'
import { BY_NAME, loadIgnoredOptionStores } from './store-options.js'
import { classOfManifest, STORE_CLASS } from './store-types.js'

/** What must be true of the disk for an open to go ahead. */
export type Expectation = 'absent' | 'present' | 'either'

/** What the account that is open on a peer adds to the opening and closing of its stores. */
export interface AccountHooks {
  /** For a log whose manifest has a scope. */
  keyringFor(log: Log, identity: Identity): Keyring
  /** The log is stored, and its view is about to be built. */
  opening(replica: Replica): Promise<void>
  isUsing(cid: CidText): boolean
  /** Ends the account's own use of a log that is not open. Called in the log's turn. */
  release(cid: CidText): Promise<void> | undefined
  /** Closes these, each before the log that holds its keys. */
  close(replicas: readonly Replica[]): Promise<unknown>
}

interface OpenStore {
  replica: Replica
  store: Store
  place: string | undefined
  options: OpenOptions
  identity: Identity
  /** How many `open` calls have been given the store, or are still running their `OpenGuard`. */
  callers: number
}

/** The open stores of a peer. One address has one instance, and is opened, closed and dropped in call order. */
export class OpenStores {
  readonly context: PeerContext
  readonly mutex = new KeyedMutex<string>()
  background: BackgroundWork | undefined
  account: AccountHooks | undefined
  readonly #open = new Map<string, OpenStore>()
  #closed: PlaitError | undefined

  constructor(context: PeerContext) {
    this.context = context
  }

  get isClosed(): boolean {
    return this.#closed !== undefined
  }

  get manifests(): Manifest[] {
    return [...this.#open.values()]
      .filter(({ replica }) => !replica.isClosed)
      .map(({ replica }) => replica.log.manifest)
  }

  replicaOf(cid: string): Replica | undefined {
    return this.#open.get(cid)?.replica
  }

  /** The manifest of a store that is on this device. If the stored one is damaged, `known` stands in for it. */
  find(cid: CidText, options: OpenOptions, known?: Manifest): Promise<Manifest | undefined> {
    const { storages } = this.context
    return this.inTurn(cid, async () => {
      const open = this.replicaOf(cid)
      if (open && !open.isClosed) return open.log.manifest
      return storages.with(storages.placeOf(options.directory), (storage) => loadManifest(storage, cid, known))
    })
  }

  async open(manifest: Manifest, options: OpenOptions, expected: Expectation, guard?: OpenGuard): Promise<Store> {
    const open = await this.inTurn(manifest.cid, async () => {
      const place = this.context.storages.placeOf(options.directory)
      classOfManifest(manifest, options.type)
      const known = this.#open.get(manifest.cid)
      if (known && !known.replica.isClosed) {
        checkExpectation(manifest, true, expected)
        checkSameOptions(known, place, options)
        await guard?.before?.(known.replica)
        known.callers++
        // Another call's guard may have failed meanwhile, and closed the store.
        if (!known.replica.isClosed) return known
      }
      await known?.replica.close()
      return this.#start(manifest, options, place, expected, guard)
    })
    // This may wait for the network, so it must not hold up other calls on the store.
    try {
      if (guard) await open.replica.entering(guard.after(open.replica))
      await open.store.opened(options)
    } catch (error) {
      if (--open.callers === 0) await open.replica.close()
      throw error
    }
    return open.store
  }

  async close(reason: PlaitError): Promise<void> {
    this.#closed = reason
    const replicas = Array.from(this.#open.values(), ({ replica }) => replica)
    await Promise.all([
      this.account?.close(replicas) ?? Promise.all(replicas.map((replica) => replica.close())),
      this.mutex.idle(),
    ])
    await this.background?.close()
  }

  async inTurn<T>(cid: CidText, work: () => Promise<T>): Promise<T> {
    if (this.#closed) throw this.#closed
    const start = (): Promise<T> => this.background?.inTurn(cid, work) ?? work()
    return this.mutex.run(cid, () => this.account?.release(cid)?.then(start) ?? start())
  }

  async #start(
    manifest: Manifest,
    options: OpenOptions,
    place: string | undefined,
    expected: Expectation,
    guard: OpenGuard | undefined,
    closed?: OpenStore,
  ): Promise<OpenStore> {
    const { runtime, fsync, beforeWrite, identity: own, networkHandle, report, storages, pruneAfterMs } = this.context
    const identity = options.identity instanceof Identity ? options.identity : own
    const { cid, scope } = manifest
    const { account } = this
    if (scope && !account) {
      const message = `${describe(manifest.name)} belongs to an account or a workspace. Call Account.open(peer) first`
      throw new PlaitError('ACCESS_DENIED', message)
    }
    const replicate = checkFlag('replicate', options.replicate, true)
    const encryption = manifest.salt && (await loadEncryption())
    const ignoredOptionStores = identity === own ? undefined : await loadIgnoredOptionStores()
    const { value: storage, release } = await storages.lease(place)
    let log: Log | undefined
    let replica: Replica | undefined
    try {
      const exists = (await loadManifest(storage, cid)) !== undefined
      checkExpectation(manifest, exists, expected)
      if (!exists) await beforeWrite?.()
      const noting = await sentNote(storage, cid, replicate, beforeWrite)
      const keying = (): Promise<void> | undefined => replica?.membership.keyring?.beforeWrite?.()
      const writing = scope ? () => noting?.()?.then(keying) ?? keying() : noting
      const opened = await Log.open({ storage, runtime, fsync, beforeWrite: writing, savesClock: true }, manifest)
      log = opened
      if (this.#closed) throw this.#closed
      replica = new Replica(log, {
        encryption,
        keyring: scope && account?.keyringFor(log, identity),
        runtime,
        identity,
        report,
        cache: this.cacheOf(storage),
        networkHandle: replicate ? networkHandle : undefined,
        peer: this,
        pruneAfterMs,
        keepHistoryMs: options.keepHistoryMs,
        removeFiles: async (ids) => (await loadBackground()).backgroundOf(this).removeFiles(open.replica, ids),
        closed: async () => {
          await this.background?.closed(opened)
          await release().finally(() => this.#open.delete(cid))
        },
        erase: () => this.#erase(cid, place),
        reopen: () => this.#reopen(open),
        events: closed?.replica.events,
      })
      for (const known of closed?.replica.membership.identities ?? []) replica.membership.add(known)
      if (!guard && options.password === undefined)
        ignoredOptionStores?.readAsPeer(replica, identity, own, BY_NAME in options)
      const Type = (options as { [STORE_CLASS]?: StoreClass })[STORE_CLASS] ?? classOfManifest(manifest, undefined)
      // The constructor checks a type's own options, so nothing is stored before it has run.
      const store = closed?.store ?? new Type({ replica, options })
      const open: OpenStore = { replica, store, place, options, identity, callers: 1 }
      this.#open.set(cid, open)
      await guard?.before?.(replica)
      if (!exists) await wrapStorageErrors(() => storage.create(cid, manifest.bytes))
      if (account) await account.opening(replica)
      await Store.start(store, replica)
      return open
    } catch (error) {
      await (replica ? replica.close() : Promise.resolve(log?.close()).then(release))
      throw toPlaitError(error, 'INVALID_ARGUMENT', `The type ${describe(manifest.type)} failed to open`)
    }
  }

  /** Opens a closed store again, as the same object. */
  async #reopen(closed: OpenStore): Promise<void> {
    const { replica, store, options, place } = closed
    const { manifest } = replica.log
    const reopened = await this.inTurn(manifest.cid, async () => {
      const known = this.#open.get(manifest.cid)
      if (known && !known.replica.isClosed) {
        throw new PlaitError('CLOSED', `${describe(manifest.name)} has been opened again since. Use that object`)
      }
      await known?.replica.close()
      return this.#start(manifest, options, place, 'present', undefined, closed)
    })
    try {
      await store.opened(options)
    } catch (error) {
      await reopened.replica.close()
      throw error
    }
  }

  cacheOf(storage: Storage): Cache | undefined {
    return this.context.cache ?? storage.cache
  }

  #erase(cid: CidText, place: string | undefined): Promise<void> {
    return this.inTurn(cid, async () => {
      const open = this.#open.get(cid)
      if (open?.place === place) await open?.replica.close()
      await this.context.storages.with(place, async (storage) => {
        if (await wrapStorageErrors(() => storage.manifest(metadataKey(cid, 'files'))))
          await (await loadBackground()).backgroundOf(this).eraseFiles(storage, cid)
        await erase(storage, cid, this.context.cache)
      })
    })
  }
}

/**
 * Before its first write a store gets a `sent` note, which is empty if it does not replicate. See closed-uploads.ts.
 * Gives what to run before each write.
 */
async function sentNote(
  storage: Storage,
  cid: CidText,
  replicates: boolean,
  beforeWrite: PeerContext['beforeWrite'],
): Promise<PeerContext['beforeWrite']> {
  const name = metadataKey(cid, 'sent')
  const known = await wrapStorageErrors(() => storage.manifest(name))
  let isDue = !known || known.length > 0 !== replicates
  const note = async (): Promise<void> => {
    await beforeWrite?.()
    await storage.create(name, new Uint8Array(Number(replicates)))
    isDue = false
  }
  return () => (isDue ? wrapStorageErrors(note) : beforeWrite?.())
}

export function notOnDevice(name: string): PlaitError {
  return new PlaitError('NOT_FOUND', `The store ${describe(name)} does not exist on this device`)
}

function checkExpectation({ name }: Manifest, exists: boolean, expected: Expectation): void {
  if (!exists && expected === 'present') throw notOnDevice(name)
  if (!exists || expected !== 'absent') return
  const message = `The store ${describe(name)} already exists. Open it instead, or pass overwrite: true, which erases nothing`
  throw new PlaitError('ALREADY_EXISTS', message)
}

/** The instance is shared, so an option that it does not have would be ignored without a word. */
function checkSameOptions(open: OpenStore, place: string | undefined, options: OpenOptions): void {
  const differs = {
    directory: options.directory !== undefined && place !== open.place,
    replicate: options.replicate !== undefined && options.replicate !== (open.options.replicate ?? true),
    identity: options.identity instanceof Identity && options.identity.id !== open.identity.id,
    newest: options.newest !== open.options.newest && open.store instanceof EventStore,
    indexBy: options.indexBy !== undefined && options.indexBy !== (open.options.indexBy ?? '_id'),
  }
  for (const name of ['maxHistory', 'keepHistoryMs'])
    if ((options[name] ?? open.options[name]) !== open.options[name]) warnIgnored('A store that is open', name)
  const [name] = Object.entries(differs).find(([, different]) => different) ?? []
  if (name === undefined) return
  const message = `${describe(open.store.address.path)} is already open with another \`${name}\`. Close it first`
  throw mistake(message)
}
