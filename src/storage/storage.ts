import { lowerBound } from '../base/containers/maps-and-lists.js'
import { toPlaitError } from '../base/errors.js'
import { checkMethods, invalidArgument } from '../base/options/arguments.js'
import { type CidText, cidToHash } from '../codec/cid.js'
import type { PageStore } from './pages/page-store.js'

/** Consecutive entries of a log, as stored. The bytes are opaque to storage. */
export interface StoredRecord {
  /** The position just past the record. It rises with each record of a log, and may skip numbers. */
  end: number
  bytes: Uint8Array
}

/** A row of a log's index. A later row replaces an earlier one with the same key. */
export interface IndexRow {
  key: Uint8Array
  value: Uint8Array
}

/** Everything that one append changes. It is stored whole or not at all. */
export interface Commit {
  /** The `end` of the log's last record, as the caller knows it; 0 for an empty log. */
  after: number
  /** At least one. */
  records: readonly StoredRecord[]
  index: readonly IndexRow[]
  /** Replaces the log's state, if given. */
  state: Uint8Array | undefined
  /** Whether the commit must survive a power cut, and not only a killed process. */
  fsync: boolean
  /** @internal The hash of the last entry. Storage may note it apart from the records, to say what it has lost. */
  newest?: Uint8Array
  /** @internal `index` has a row for every entry, as `LogSummary.salvaged` asks. */
  completesIndex?: boolean
  /** @internal The records are large and rarely shrink, so no time should be spent on trying. */
  isIncompressible?: boolean
  /** @internal How much this adds to what the log keeps in an object store, for quotas. It is negative if it frees more. */
  outsideBytes?: number
}

/** New records for the positions from `after` to the end of the last of them. Both are ends of stored records, or `after` is 0. */
export interface Replaced {
  after: number
  /** At least one. They hold the same entries as those that they replace. */
  records: readonly StoredRecord[]
}

/** What `summary` gives, with what only the library's own storages add. */
export interface LogSummary {
  end: number
  state: Uint8Array | undefined
  /** Set if storage has saved the log from a damaged file. Its index is gone, and records may be, up to `newest`. */
  salvaged?: { newest: Uint8Array }
}

/** The options of a storage that is a directory. */
export interface DirectoryOptions {
  shared?: boolean
  onMigrationProgress?: (done: number, total: number) => void
}

/** The records with `after < end <= upTo`. */
export interface RecordRange {
  after: number
  upTo: number
  /** Start from the last record instead of the first. */
  reverse: boolean
  /** Stop with the record that brings the total to this size. */
  maxBytes: number
}

/** Where snapshots go. Anything in it may be lost at any time. */
export interface Cache {
  get(key: string): Promise<Uint8Array | undefined>
  set(key: string, value: Uint8Array): Promise<void>
  /** @internal The same, without joining the parts of the value in memory. */
  setParts?(key: string, parts: readonly Uint8Array[]): Promise<void>
  del(key: string): Promise<void>
}

/** One block of a file, with its number. */
export interface Block {
  block: number
  bytes: Uint8Array
}

/**
 * @internal Holds the large blocks of files, for a storage whose logs are slow at that. It only stores bytes: which blocks
 * exist is known from the log of the same name, and whether they are right from their hashes.
 */
export interface BlockStore {
  /** A block is only ever written with the same bytes. */
  write(log: string, blocks: readonly Block[], fsync: boolean): Promise<void>
  /** Gives nothing for a block that is lost. */
  read(log: string, block: number, length: number): Promise<Uint8Array | undefined>
  drop(log: string): Promise<void>
}

/** Called with no argument when a log may have been created, grown or dropped, and with the bytes of each signal. */
export type Watcher = (signal?: Uint8Array) => void

/**
 * Where logs are kept, each under the CID of its manifest. A name with a hyphen is no log: its manifest holds a small
 * piece of metadata. Neither the storage nor its caller changes a byte array after passing it to the other.
 */
export interface Storage {
  /** The default place for snapshots. */
  readonly cache?: Cache
  /** @internal */
  readonly fileBlockStore?: BlockStore
  /** @internal Set if the storage copies the bytes that it is given, so that they may be a view of a larger buffer. */
  readonly copiesInput?: boolean
  /** @internal The name of the IndexedDB database, for a storage that is one. */
  readonly indexedDbName?: string
  /** @internal Set if a record that was stored can never go missing by itself, as one can from a damaged file. */
  readonly neverLosesRecords?: boolean
  /** @internal Set while no other peer, in this process or another, has the storage open. */
  readonly isAlone?: boolean
  /** Stores a log's manifest, or replaces it. Records that the log already has stay. */
  create(log: string, manifest: Uint8Array): Promise<void>
  manifest(log: string): Promise<Uint8Array | undefined>
  list(): Promise<string[]>
  /**
   * The end of the last record, and the latest state. The state is read first, so it is never the newer of the two.
   * May reject with `CLOSED` for a watched log that was dropped or has lost records since, so that it is opened anew.
   */
  summary(log: string): Promise<{ end: number; state: Uint8Array | undefined }>
  /** Resolves to false, changing nothing, if the log no longer ends at `commit.after`. */
  append(log: string, commit: Commit): Promise<boolean>
  /**
   * The same as `append`, and replaces some earlier records in the same commit. Without it, erased and overwritten values
   * stay in this storage.
   */
  replace?(log: string, commit: Commit, replaced: Replaced): Promise<boolean>
  /**
   * Destroys what is left of replaced records, and gives their room back. After an erasure it should spare no effort. Resolves to
   * false if it must be called again. `log` is the one that was pruned.
   */
  reclaim?(isErasure?: boolean, log?: string): Promise<boolean>
  /**
   * @internal Replaces the records that follow `after` with one record of the same entries. Returns false if it cannot, as
   * when another process may have read some of them.
   */
  merge?(log: string, after: number, record: StoredRecord): boolean
  /**
   * @internal Keeps all that `work` stores in a log, or none of it if that fails or the process ends first. So none of it
   * may be sent to a peer, and `work` must close the log. Other processes see none of it, and their writes to the log wait.
   */
  withRollback?<T>(log: string, work: () => Promise<T>): Promise<T>
  /** Gives at least one record if the range holds any. */
  read(log: string, range: RecordRange): Promise<StoredRecord[]>
  /** The values of index rows, in the order of `keys`. */
  find(log: string, keys: readonly Uint8Array[]): Promise<(Uint8Array | undefined)[]>
  /** @internal Opens the pages of a database. Without them it is kept in memory, and saved as a snapshot. */
  pagesOf?(log: string): PageStore | undefined
  /** Removes a log and all that belongs to it. */
  drop(log: string): Promise<void>
  /** For storage that others write to. Returns the function that stops it. */
  watch?(log: string, watcher: Watcher): () => void
  /** Passes an unstored message, such as presence, to the log's watchers. It may be lost. */
  signal?(log: string, bytes: Uint8Array): void
  close(): Promise<void>
}

/** @internal The name under which a piece of metadata about a log is stored, as if it were a manifest. */
export const metadataKey = (
  log: CidText,
  kind:
    | 'consents'
    | 'removed'
    | 'clock'
    | 'sent'
    | 'files'
    | 'restored'
    | 'writes'
    | 'due'
    | 'pruning'
    | 'receipts'
    | 'offers'
    | 'upkeep',
): string => `${kind}-${log}`

/** @internal A relay notes a removal before it drops the log, so a full disk must not refuse the note. */
export const isRemovalNote = (name: string): boolean => name.startsWith('removed-')

/** @internal The logs in a storage, without the metadata that it lists beside them. */
export async function listLogs(storage: Storage): Promise<CidText[]> {
  const names = await wrapStorageErrors(() => storage.list())
  return names.filter((name): name is CidText => cidToHash(name) !== undefined)
}

/**
 * @internal Removes a log and its metadata, but not its files. The snapshot goes first, so that a failure leaves no snapshot without a
 * log.
 */
export function erase(storage: Storage, log: CidText, cache = storage.cache): Promise<void> {
  return wrapStorageErrors(async () => {
    await cache?.del(log)
    await cache?.del(metadataKey(log, 'writes'))
    await storage.drop(log)
    for (const kind of [
      'consents',
      'clock',
      'sent',
      'restored',
      'due',
      'pruning',
      'receipts',
      'offers',
      'upkeep',
    ] as const)
      await storage.drop(metadataKey(log, kind))
  })
}

/** @internal What `read` gives of these records, which are in ascending order. */
export function pageOf(
  records: readonly StoredRecord[],
  { after, upTo, reverse, maxBytes }: RecordRange,
): StoredRecord[] {
  const first = lowerBound(records.length, (index) => records[index].end > after)
  const stop = lowerBound(records.length, (index) => records[index].end > upTo)
  const found: StoredRecord[] = []
  for (let bytes = 0; found.length < stop - first && (bytes < maxBytes || found.length === 0); ) {
    const record = records[reverse ? stop - 1 - found.length : first + found.length]
    found.push(record)
    bytes += record.bytes.length
  }
  return found
}

/** What a resolved write survives: a killed `process`, or with `fsync` a power cut too. */
export type Durability = 'process' | 'fsync'

/** @internal */
export function needsFsync(durability: unknown, fallback: Durability): boolean {
  const chosen = durability ?? fallback
  if (chosen !== 'process' && chosen !== 'fsync') throw invalidArgument('durability', "'process' or 'fsync'", chosen)
  return chosen === 'fsync'
}

/** @internal */
export function checkStorage(storage: Storage): Storage {
  const methods = ['create', 'manifest', 'list', 'summary', 'append', 'read', 'find', 'drop', 'close']
  return checkMethods("storage, unless it is 'memory',", storage, methods)
}

/** @internal Calls a storage, whose errors may be of any kind if it is the user's own. */
export async function wrapStorageErrors<T>(action: () => Promise<T>): Promise<T> {
  try {
    return await action()
  } catch (error) {
    throw toPlaitError(error, 'STORAGE_FAILED', 'Storage failed')
  }
}
