export type { AccessOptions } from './access/access-list.js'
export type { GrantableRole, Role } from './access/roles.js'
export type { WaitOptions } from './base/async/waiting.js'
export type { Emitter } from './base/emitter.js'
export { type ErrorCode, PlaitError } from './base/errors.js'
export { Identity, type PublicIdentity, type SecretOptions } from './crypto/identity/identity.js'
export type { Keystore } from './crypto/identity/keystore.js'
export type { Address } from './log/format/address.js'
export type { InviteInfo } from './peer/open-guard.js'
export type { AddressOptions, CreateOptions, FileOptions, OpenOptions, PeerOptions } from './peer/options.js'
export { type PeerEvents, type PeerStatus, PlaitDB, PlaitDB as default, type StoreInfo } from './peer/plaitdb.js'
export { MemoryStorage } from './storage/memory-storage.js'
export type {
  Cache,
  Commit,
  Durability,
  IndexRow,
  RecordRange,
  Replaced,
  Storage,
  StoredRecord,
  Watcher,
} from './storage/storage.js'
export type {
  Alteration,
  Author,
  ChangeInfo,
  ChangesOptions,
  Restatement,
  StoreChange,
  Transition,
  WriteInfo,
} from './stores/changes/types.js'
export type {
  CancelOptions,
  CheckpointInfo,
  Compacted,
  CompactOptions,
  Compactor,
  Confirmation,
  Erased,
  EraseOptions,
  StoreCheckpoints,
} from './stores/checkpoints/types.js'
export type { StoreEvents, SyncStatus } from './stores/event-types.js'
export type { AccessChange, AccessEvents, StoreAccess } from './stores/members/store-access.js'
export type { LogEntry, Operation, Payload } from './stores/operation.js'
export {
  type HistoryOptions,
  type InviteOptions,
  type ReplicationStatus,
  Store,
  type StoreClass,
  type StoreContext,
} from './stores/store.js'
export { CounterStore } from './stores/types/counter.js'
export { DocumentStore } from './stores/types/docstore.js'
export { type EntryIterator, EventStore, type IteratorOptions } from './stores/types/eventlog.js'
export { FeedStore } from './stores/types/feed.js'
export { type Key, KeyValueStore } from './stores/types/keyvalue.js'
export type { OrbitMembers } from './stores/types/orbitdb-compatibility.js'
export type { KeyChange } from './stores/views/keyed-view.js'
export type { EntryChange } from './stores/views/sequence-view.js'
export type { CounterChange } from './stores/views/sum-view.js'
export type { View } from './stores/views/view.js'
export type { ConnectionInfo } from './transport/connection-info.js'
export type { ConnectionStatus } from './transport/dialer.js'
export type { PeerTarget, Token } from './transport/target.js'
export type { Listener, ListenOptions } from './transport/transport.js'
