import type { AccessOptions } from '../access/access-list.js'
import type { WaitOptions } from '../base/async/waiting.js'
import type { Runtime } from '../base/runtime.js'
import type { Identity } from '../crypto/identity/identity.js'
import type { Keystore } from '../crypto/identity/keystore.js'
import type { Cache, Durability, Storage } from '../storage/storage.js'
import type { PeerTarget } from '../transport/target.js'
import type { Transport } from '../transport/transport.js'
import type { Platform } from './platform.js'

/** Which files a device keeps. It never evicts the only copy of one. */
export interface FileOptions {
  /** The most that all stores together keep of files that could be fetched again. The default is 1 GiB. */
  cacheBytes?: number
  /** Fetches every file of each open store, and evicts none. Other devices can then upload to this one. */
  keepAll?: boolean
}

/** The options of `PlaitDB.createInstance`. */
export interface PeerOptions {
  /** Where data and the identity are kept. The default is `./plaitdb`. */
  directory?: string
  /** Opens `directory` even if other processes have it open, and sees their writes. A browser's tabs always do. */
  shared?: boolean
  /** Hears how far the upgrade of a directory that PlaitDB 0.1.0 wrote has come. Not called if there is none. */
  onMigrationProgress?: (done: number, total: number) => void
  /** Relays and peers to stay connected to. */
  peers?: readonly PeerTarget[]
  /** The default is SQLite in `directory`. The peer does not close a storage that you give it. */
  storage?: 'memory' | Storage
  /** The default is the identity in the keystore, which is made on first use. */
  identity?: Identity
  /** Where the identity is kept. The default is a file in `directory`. */
  keystore?: Keystore
  /** Keeps the identity in the keystore encrypted. One that was stored without a passphrase gets this one. */
  passphrase?: string
  /** Where snapshots go. The default is beside the data. */
  cache?: Cache
  /** The name that other peers hear in their `peer` event. The default is the identity's id. */
  peerId?: string
  /** Makes no connections and accepts none. */
  offline?: boolean
  /** By default a resolved write survives a killed process. With `'fsync'` it survives a power cut. */
  durability?: Durability
  /** A link that is silent for three of these is taken for dead. The default is 10,000. */
  heartbeatMs?: number
  /** Which files of `plaitdb/files` this device keeps. */
  files?: FileOptions
  /** Whether a store that was closed with unsent writes or files sends them when it can. The default is true. */
  uploadClosedStores?: boolean
  /** How long after an erasure or a compaction this device removes the bytes. The default is 7 days. */
  pruneAfterMs?: number
  /** @internal */
  runtime?: Runtime
  /** @internal */
  transport?: Transport
  /** @internal */
  platform?: Platform
}

/** What a store's address is made from, besides its name and type. */
export interface AddressOptions {
  /** Who may write. The default is the store's identity alone. */
  accessController?: AccessOptions
  /** Short for `accessController: { write }`. */
  write?: readonly string[]
  /** Any value. It is readable by whoever has the address. */
  meta?: unknown
  /** Encrypts the store, so that only its members can read it. */
  private?: boolean
  /** Opens a private store as whoever knows this. A new store is made private, and gets it as its password. */
  password?: string
  /** Owns a new store and signs the writes to it, in place of the peer's identity. */
  identity?: Identity
}

/** The options of `create`. Any others reach a custom type as `context.options`. */
export interface CreateOptions extends AddressOptions, WaitOptions {
  /** Opens the store if it exists, instead of rejecting. Nothing is erased. */
  overwrite?: boolean
  /** `false` keeps the store off the network. */
  replicate?: boolean
  /** Keeps this store in another directory than the peer's. */
  directory?: string
  /** For a docstore, the field that holds a document's key. The default is `_id`. */
  indexBy?: string
  /** The `amount` of a `load` that is given none. */
  maxHistory?: number
  /** For an eventlog or a feed: fetches and shows only so many of the newest items, until `loadMore`. */
  newest?: number
  /** On an admin's device, compacts the history that is older than this from time to time. */
  keepHistoryMs?: number
  [custom: string]: unknown
}

/** The options of `open`. `timeout` and `signal` bound the wait for a peer that has the store. */
export interface OpenOptions extends CreateOptions {
  /** Rejects at once if the store is not on this device. */
  localOnly?: boolean
  /** Given a name, creates the store if need be. */
  create?: boolean
  /** Needed with a name. With an address, the store must be of this type. */
  type?: string
}
