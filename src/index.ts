export type { AccessOptions } from './access/access-list.js'
export type { GrantableRole, Role } from './access/roles.js'
export type { Emitter } from './base/emitter.js'
export { type ErrorCode, PlaitError } from './base/errors.js'
export type { WaitOptions } from './base/waiting.js'
export { Identity, type PublicIdentity, type SecretOptions } from './crypto/identity.js'
export type { Keystore } from './crypto/keystore.js'
export type { Address } from './log/address.js'
export type { InviteInfo } from './peer/entrance.js'
export type { AddressOptions, CreateOptions, OpenOptions, PeerOptions } from './peer/options.js'
export { type PeerEvents, type PeerStatus, PlaitDB, PlaitDB as default, type StoreInfo } from './peer/plaitdb.js'
export { MemoryStorage } from './storage/memory-storage.js'
export type {
  Cache,
  Commit,
  Durability,
  IndexRow,
  RecordRange,
  Storage,
  StoredRecord,
  Watcher,
} from './storage/storage.js'
export { CounterStore } from './stores/counter.js'
export { DocumentStore } from './stores/docstore.js'
export { type EntryIterator, EventStore, type IteratorOptions } from './stores/eventlog.js'
export type { StoreEvents, SyncStatus } from './stores/events.js'
export { FeedStore } from './stores/feed.js'
export type { KeyChange } from './stores/keyed-view.js'
export { type Key, KeyValueStore } from './stores/keyvalue.js'
export type { LogEntry, Operation, Payload } from './stores/operation.js'
export type { OrbitMembers } from './stores/orbit-members.js'
export type { EntryChange } from './stores/sequence-view.js'
export {
  type HistoryOptions,
  type InviteOptions,
  type ReplicationStatus,
  Store,
  type StoreClass,
  type StoreContext,
} from './stores/store.js'
export type { AccessChange, AccessEvents, StoreAccess } from './stores/store-access.js'
export type { CounterChange } from './stores/sum-view.js'
export type { View } from './stores/view.js'
export type { ConnectionStatus } from './transport/dialer.js'
export type { ConnectionInfo } from './transport/network.js'
export type { PeerTarget, Token } from './transport/target.js'
export type { Listener, ListenOptions } from './transport/transport.js'
