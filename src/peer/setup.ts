import { platform as defaultPlatform } from '#platform'
import { ignore, type PendingWaits } from '../base/async/waiting.js'
import { mistake, type PlaitError } from '../base/errors.js'
import { EARLY_WIRE, LOCAL } from '../base/limits.js'
import { onDemand } from '../base/on-demand.js'
import {
  checkDuration,
  checkFlag,
  checkFunction,
  checkMethods,
  checkOptions,
  checkText,
  invalidArgument,
  refuseOption,
} from '../base/options/arguments.js'
import { isSameOption, refuseUnsupported, unsupportedOptions, warnUnsupported } from '../base/options/unsupported.js'
import { type Runtime, systemRuntime } from '../base/runtime.js'
import { Identity, passphraseOf } from '../crypto/identity/identity.js'
import { type Keystore, loadIdentity, type OwnKeystore } from '../crypto/identity/keystore.js'
import { checkLabel } from '../log/format/manifest.js'
import { MemoryStorage } from '../storage/memory-storage.js'
import { type Cache, checkStorage, needsFsync, wrapStorageErrors } from '../storage/storage.js'
import type { NetworkHandle } from '../stores/replication.js'
import { loadSync } from '../sync/lazy-sync-manager.js'
import { checkHeartbeat } from '../transport/network.js'
import { parseTargets, type Target } from '../transport/target.js'
import type { Transport } from '../transport/transport.js'
import type { FileOptions, PeerOptions } from './options.js'
import { StoragePool } from './storage-pool.js'

export const loadBackground = onDemand('uploads and files', () => import('./background/index.js'))

/** @internal */
export const PEER_OPTIONS =
  'directory shared onMigrationProgress peers storage identity keystore passphrase cache peerId offline durability heartbeatMs files uploadClosedStores pruneAfterMs runtime transport platform'.split(
    ' ',
  )
const RULES = { known: PEER_OPTIONS, significant: ['passphrase', 'offline', 'directory', 'storage', 'replicate'] }

/** The checked options of a peer, with its storage open and its identity loaded. */
export interface Setup {
  runtime: Runtime
  transport: Transport
  identity: Identity
  /** Where the identity is kept, unless it was given or lives in memory alone. */
  keystore: Keystore | undefined
  /** The same, if it is the platform's. */
  ownKeys: OwnKeystore | undefined
  /** Runs before a write, and makes sure that the identity is still in its keystore. */
  beforeWrite: (() => Promise<void> | undefined) | undefined
  peerId: string
  directory: string | undefined
  storages: StoragePool
  cache: Cache | undefined
  fsync: boolean
  offline: boolean
  heartbeatMs: number
  files: FileOptions | undefined
  uploadClosedStores: boolean
  pruneAfterMs: number
  targets: Target[]
  /** Options that must not be ignored, and that the peer cannot honour. It opens stores that exist, and makes none. */
  unsupported: string[]
  /** The options that it was given and has honoured. */
  honoured: object
  closeStorage(): Promise<void>
}

/** What the parts of a running peer share. Its `runtime` takes the time from the network. */
export interface PeerContext extends Setup {
  /** Unset for a peer that is offline. */
  networkHandle: NetworkHandle | undefined
  /** They end when the peer stops. */
  waits: PendingWaits
  isOnline(): boolean
  report(error: PlaitError): void
}

export function noKeystore(): PlaitError {
  const message =
    'A passphrase protects a stored identity, but this one is given as `identity` or lives in memory alone'
  return mistake(message)
}

/** Checks every option before it touches the disk. */
export async function setUp(given: PeerOptions | undefined, second: unknown): Promise<Setup> {
  const options = checkOptions('options', given)
  const { storage: own, identity: chosen, keystore, cache, peerId, onMigrationProgress } = options
  const { platform = defaultPlatform } = options
  const checked = {
    runtime: options.runtime ?? systemRuntime,
    transport: options.transport ?? platform.transport,
    cache: cache === undefined ? undefined : checkMethods('cache', cache, ['get', 'set', 'del']),
    fsync: needsFsync(options.durability, 'process'),
    offline: checkFlag('offline', options.offline, false),
    heartbeatMs: checkHeartbeat(options.heartbeatMs),
    targets: parseTargets(options.peers),
    files: options.files === undefined ? undefined : (await loadBackground()).checkFileOptions(options.files),
    uploadClosedStores: checkFlag('uploadClosedStores', options.uploadClosedStores, true),
    pruneAfterMs: checkDuration('pruneAfterMs', options.pruneAfterMs, LOCAL.pruneAfterMs),
  }
  const directoryOptions = { shared: checkFlag('shared', options.shared, false), onMigrationProgress }
  if (onMigrationProgress !== undefined) checkFunction('onMigrationProgress', onMigrationProgress)
  if (chosen !== undefined && !(chosen instanceof Identity)) throw invalidArgument('identity', 'an Identity', chosen)
  if (keystore !== undefined) checkMethods('keystore', keystore, ['get', 'add'])
  if (peerId !== undefined) checkLabel('peerId', peerId, EARLY_WIRE.peerIdBytes)
  for (const name of ['password', 'private']) {
    refuseOption(options, name, 'Give it when you open a store. The identity is protected by `passphrase`')
  }
  const unsupported = unsupportedOptions('createInstance', options, RULES)
  // OrbitDB takes its options after the IPFS node.
  for (const [name, value] of Object.entries((typeof second === 'object' && second) || {})) {
    if (value !== undefined && !isSameOption(value, Reflect.get(options, name)))
      unsupported.push(`${name} (in a second argument)`)
  }
  const passphrase = passphraseOf({ passphrase: options.passphrase })
  const other = own === 'memory' ? new MemoryStorage() : own === undefined ? undefined : checkStorage(own)
  // Data that outlives the process needs an identity that does, or nobody could write to it again.
  const isFleeting = other instanceof MemoryStorage && options.directory === undefined
  const directory = platform.locate(checkText('directory', options.directory ?? './plaitdb'))
  const ownKeys = chosen || keystore || isFleeting ? undefined : platform.keystore(directory)
  const keys = chosen ? undefined : (keystore ?? ownKeys)
  if (passphrase !== undefined && !keys) throw noKeystore()

  // Starts loading the sync code early. If that fails, the first connection reports it.
  if (checked.targets.length > 0 && !checked.offline)
    Promise.all([loadSync(), checked.transport.load?.()]).catch(ignore)
  // The storage is opened first, since its lock keeps a second process out of the directory.
  const storage = other ?? (await platform.openStorage(directory, directoryOptions))
  const closeStorage = async (): Promise<void> => {
    await ownKeys?.close?.()
    if (!other) await storage.close()
  }
  try {
    // A program that has always passed an unsupported option must still reach its stores. So the option is refused only
    // if there can be none: the storage is empty, and no `identity` was given that could have stores on a peer.
    if (unsupported.length > 0 && !chosen && (await wrapStorageErrors(() => storage.list())).length === 0) {
      refuseUnsupported('createInstance', unsupported)
    }
    warnUnsupported(unsupported, 'This peer opens the stores that exist, but makes no new one')
    const identity = chosen ?? (await (keys ? loadIdentity(keys, passphrase) : Identity.create()))
    return {
      ...checked,
      identity,
      keystore: keys,
      ownKeys,
      beforeWrite: ownKeys?.keepStored?.bind(ownKeys),
      peerId: peerId ?? identity.id,
      directory: isFleeting ? undefined : directory,
      storages: new StoragePool(platform, storage, other ? undefined : directory, directoryOptions),
      unsupported,
      honoured: Object.fromEntries(Object.entries(options).filter(([name]) => PEER_OPTIONS.includes(name))),
      closeStorage,
    }
  } catch (error) {
    await closeStorage()
    throw error
  }
}
