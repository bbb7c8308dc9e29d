import type { PlaitError } from '../base/errors.js'
import type { LogEntry } from './operation.js'

/** `synced` while some peer has all of this device's entries and has sent all of its own. */
export type SyncStatus = 'offline' | 'syncing' | 'synced'

/** The events of a store, with their arguments. `address` is the store's address as a string. */
export interface StoreEvents<Change = unknown> {
  load: [address: string]
  'load.progress': [address: string, hash: string, entry: LogEntry, progress: number, total: number]
  ready: [address: string, heads: LogEntry[]]
  write: [address: string, hash: string, entry: LogEntry, heads: LogEntry[]]
  replicate: [address: string]
  'replicate.progress': [address: string, hash: string, entry: LogEntry, progress: number, total: number]
  replicated: [address: string]
  /** A peer that has this store open was found. */
  peer: [peerId: string]
  /** What changed in the store's state, by a write on this device or on another. */
  change: [address: string, changes: Change[], origin: { local: boolean }]
  status: [address: string, status: SyncStatus]
  /** A peer sent a pack that was refused, or a writer's operation made no sense and changed nothing. */
  rejected: [address: string, error: PlaitError, peerId: string | undefined]
  /** Writes of this device no longer count, because its access was revoked. They are given here for rescue. */
  voided: [address: string, entries: LogEntry[]]
  /** Who may do what has changed. `store.access` emits it too. */
  updated: [address: string]
  /** A failure that no call was waiting for. */
  error: [error: PlaitError]
  closed: [address: string]
}
