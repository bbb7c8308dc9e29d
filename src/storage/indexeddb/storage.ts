import { setBounded } from '../../base/containers/maps-and-lists.js'
import { PlaitError } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import { isPageHidden, systemRuntime } from '../../base/runtime.js'
import {
  type Binary,
  ByteReader,
  ByteWriter,
  concatBytes,
  fromBinary,
  NO_BINARY,
  NO_BYTES,
  ownBuffer,
  toBinary,
} from '../../codec/bytes.js'
import { INDEXEDDB } from '../limits.js'
import type { Cache, Commit, RecordRange, Replaced, Storage, StoredRecord, Watcher } from '../storage.js'
import { Watchers } from '../watchers.js'
import { IndexedDb, KeyTaken } from './database.js'
import { Tabs } from './tabs.js'

// `append` must be a compare-and-set: store a commit only if the log still ends at `commit.after`. Reading the end and
// then writing would keep a transaction open while it waits for this tab, and a frozen tab would block all others. So
// a commit makes all its requests at once, and the unique index `marks` does the comparison.
//
// 1. Each commit adds a commit key to that index, made from `after`. Two commits after the same position make the
//    same key, so IndexedDB aborts the second one whole.
// 2. A tab commits only after a position that it has seen as the log's end, so there are no gaps.
// 3. Every key starts with the log's generation: a random id in the table `lives`, kept until the log is dropped.
//    So a tab that has not heard of a drop cannot write into a new log of the same name. `append` notices the stale
//    generation, removes the rows that it wrote, and starts again.
//
// Example: tabs A and B both see the end 7. A stores a record that ends at 9, with the commit key for 7. B's commit has
// the same key, so B's `append` returns false, and its caller reads A's record and tries again after 9.
const GENERATION_BYTES = 8
const POSITION_BYTES = 7
const SIZE_BYTES = 4

/** The most keys that one read looks through. */
const KEYS_AT_ONCE = 1024

type Key = Uint8Array<ArrayBuffer>

/**
 * A stored record. A request costs far more than its bytes, so a commit's index rows and state get no requests of their
 * own: they are fields of the commit's last row.
 */
interface Row {
  bytes: Uint8Array
  /**
   * The row's keys in the unique index. The first is the commit key: `after`, counted down from the largest position so
   * that the newest commit sorts first. Each further key is an `IndexRow`: its key, that same count, and its value.
   */
  marks?: Key[]
  /** The log's state, or the key of the row that has it. */
  state?: Uint8Array
  stateAt?: Key
}

interface Known {
  readonly generation: Binary
  /** The log's end when this tab last read or wrote it, and the key of the row that had the log's state then. */
  end?: number
  stateAt?: Key
}

/** A log that is watched here, as it was last read. */
interface OpenLog {
  generation?: Binary
  hasManifest?: boolean
  /** `IndexedDb.disconnects` at that read. If the log is gone and the count has risen, the database was cleared. */
  disconnects: number
  /** What the last poll found. */
  polled?: string
  /** Set once the log is gone. It stays so until it is opened anew. */
  ended?: PlaitError
}

const DROPPED = 'The store was dropped by another tab'
const CLEARED =
  "The store is no longer on this device: the site's data was cleared, or its database deleted. " +
  'Open it again, and connect to a peer that has it'

const joined = (generation: Binary, ...parts: Uint8Array[]): Key =>
  concatBytes([fromBinary(generation), ...parts]) as Key

const numbered = (position: number, size = 0): Uint8Array =>
  new ByteWriter(POSITION_BYTES + SIZE_BYTES).uint(position, POSITION_BYTES).uint(size, SIZE_BYTES).buffer

/** A key of the index `marks`. For a commit key, `key` is empty. */
const indexKeyOf = (generation: Binary, key: Uint8Array, ...rest: Uint8Array[]): Key =>
  joined(generation, Uint8Array.of(key.length), key, ...rest)

/** All keys with this prefix. The byte after a prefix is never 255 in this layout. */
const startingWith = (prefix: Key): IDBKeyRange =>
  IDBKeyRange.bound(prefix, joined(NO_BINARY, prefix, Uint8Array.of(255)))

const commitKeysOf = (generation: Binary): IDBKeyRange => startingWith(indexKeyOf(generation, NO_BYTES))

const between = (generation: Binary, after: number, upTo: number): IDBKeyRange =>
  IDBKeyRange.bound(joined(generation, numbered(after + 1)), joined(generation, numbered(upTo + 1)), false, true)

/** A record's key ends in its size, so that a read can tell how far to go before it loads any. */
function parseKey(key: IDBValidKey): { end: number; size: number } {
  const reader = new ByteReader(new Uint8Array(key as ArrayBuffer, GENERATION_BYTES))
  return { end: reader.uint(POSITION_BYTES), size: reader.uint(SIZE_BYTES) }
}

/** The logs of one IndexedDB database, which all tabs of an origin share. */
export class IndexedDbStorage implements Storage {
  readonly cache: Cache
  /** A gap in a log here is a commit that Firefox reported as stored, but dropped in a race between tabs. */
  readonly neverLosesRecords = true
  readonly #database: IndexedDb
  readonly #known = new Map<string, Known>()
  readonly #watchers = new Watchers()
  readonly #open = new Map<string, OpenLog>()
  readonly #tabs: Tabs<[log: string, signal?: Uint8Array]>

  private constructor(database: IndexedDb) {
    this.#database = database
    this.#tabs = new Tabs(`plaitdb ${database.name}`, {
      hear: (message) => this.#watchers.tell(...message),
      poll: () => this.#poll(),
      pollMs: () => INDEXEDDB.pollMs + this.#open.size * INDEXEDDB.pollMsPerLog,
    })
    const change = async (ask: (snapshots: IDBObjectStore) => IDBRequest): Promise<void> =>
      void (await database.run(['snapshots'], 'relaxed', (snapshots) => [ask(snapshots)]))
    this.cache = {
      get: (key) => database.get('snapshots', key),
      set: (key, value) => change((snapshots) => snapshots.put(ownBuffer(value), key)),
      del: (key) => change((snapshots) => snapshots.delete(key)),
    }
  }

  get indexedDbName(): string {
    return this.#database.name
  }

  static async open(name: string): Promise<IndexedDbStorage> {
    const database = new IndexedDb(name)
    await database.run(['lives'], 'read', () => [])
    return new IndexedDbStorage(database)
  }

  async create(log: string, manifest: Uint8Array): Promise<void> {
    await this.#database.run(['manifests'], 'relaxed', (manifests) => [manifests.put(ownBuffer(manifest), log)])
    Object.assign(this.#open.get(log) ?? {}, { hasManifest: true })
  }

  async manifest(log: string): Promise<Uint8Array | undefined> {
    return this.#database.get('manifests', log)
  }

  async list(): Promise<string[]> {
    return (await this.#database.run(['manifests'], 'read', (manifests) => [manifests.getAllKeys()]))[0] as string[]
  }

  async summary(log: string): Promise<{ end: number; state: Uint8Array | undefined }> {
    const [newest] = await this.#read(log, (rows, generation) => [
      rows.index('marks').openCursor(commitKeysOf(generation)),
    ])
    const { primaryKey, value } = (newest ?? {}) as Partial<IDBCursorWithValue>
    const { state, stateAt }: Partial<Row> = value ?? {}
    const end = primaryKey ? parseKey(primaryKey).end : 0
    Object.assign(this.#known.get(log) ?? {}, { end, stateAt: state ? primaryKey : stateAt })
    return { end, state: state ?? (stateAt && (await this.#database.get<Row>('records', stateAt))?.state) }
  }

  append(log: string, commit: Commit): Promise<boolean> {
    return this.#commit(log, commit)
  }

  /** The old rows are read first. If they have changed by the commit, so has the log's end. The commit must have a state. */
  async replace(log: string, commit: Commit, { after, records }: Replaced): Promise<boolean> {
    const upTo = records[records.length - 1].end
    const old = await this.#rowsIn(log, after, upTo)
    return this.#commit(log, commit, (rows, generation) => {
      rows.delete(between(generation, after, upTo))
      for (const { end, bytes } of records) {
        const marks = old.splice(0, old.findIndex((row) => row.end === end) + 1).flatMap((row) => row.marks ?? [])
        rows.add({ bytes, marks } satisfies Row, joined(generation, numbered(end, bytes.length)))
      }
    })
  }

  /** The compare-and-set that the top of this file describes. `also` makes further requests in its transaction. */
  async #commit(
    log: string,
    commit: Commit,
    also?: (rows: IDBObjectStore, generation: Binary) => void,
  ): Promise<boolean> {
    const { after, records, index, state, fsync } = commit
    const database = this.#database
    if (this.#known.get(log)?.end !== after) {
      await this.summary(log)
      if (after === 0 && !this.#known.has(log)) {
        await database.addIfAbsent('lives', log, toBinary(systemRuntime.randomBytes(GENERATION_BYTES)))
        await this.summary(log)
      }
    }
    const known = this.#known.get(log)
    if (known?.end !== after) return false
    const { generation, stateAt } = known
    const countdown = numbered(Number.MAX_SAFE_INTEGER - after)
    const marks = [
      indexKeyOf(generation, NO_BYTES, countdown),
      ...index.map(({ key, value }) => indexKeyOf(generation, key, countdown, value)),
    ]
    const rest = state ? { marks, state } : { marks, stateAt }
    const keys = records.map(({ end, bytes }) => joined(generation, numbered(end, bytes.length)))
    const ask = (rows: IDBObjectStore, lives: IDBObjectStore): [IDBRequest] => {
      const current = lives.get(log)
      for (const [at, { bytes }] of records.entries()) {
        rows.add({ bytes, ...(at === records.length - 1 && rest) } satisfies Row, keys[at])
      }
      also?.(rows, generation)
      // A hidden page may be closed before the commit completes, so it tells the other tabs now. That is safe, since
      // IndexedDB makes their reads wait for this transaction.
      if (isPageHidden()) queueMicrotask(() => this.#tabs.tell([log]))
      return [current]
    }
    try {
      const [current] = await database.run(
        ['records', 'lives'],
        fsync ? 'strict' : 'relaxed',
        ask,
        also ? 2 : records.length,
      )
      if (current !== generation) {
        this.#known.delete(log)
        await database.run(['records'], 'relaxed', (rows) => [rows.delete(startingWith(joined(generation)))])
        return !also && this.#commit(log, commit)
      }
    } catch (error) {
      if (!(error instanceof KeyTaken)) throw error
      known.end = undefined
      return false
    }
    Object.assign(known, { end: records[records.length - 1].end, stateAt: state ? keys.at(-1) : stateAt })
    this.#tabs.tell([log])
    return true
  }

  async read(log: string, range: RecordRange): Promise<StoredRecord[]> {
    const ends: number[] = []
    let bytes = 0
    for (const { end, size } of await this.#keysIn(log, range)) {
      ends.push(end)
      bytes += size
      if (bytes >= range.maxBytes) break
    }
    if (ends.length === 0) return []
    // The keys are read again, since the log may have been dropped in between, and a damaged one can repeat an end.
    const rows = await this.#rowsIn(log, Math.min(...ends) - 1, Math.max(...ends))
    // Or a pruning may have merged all of those records into a later one.
    if (rows.length === 0) return this.read(log, range)
    const found = rows.map(({ end, bytes }) => ({ end, bytes }))
    return range.reverse ? found.reverse() : found
  }

  async #rowsIn(log: string, after: number, upTo: number): Promise<(Row & StoredRecord)[]> {
    const [keys = [], values] = await this.#read(log, (rows, generation) => [
      rows.getAllKeys(between(generation, after, upTo)),
      rows.getAll(between(generation, after, upTo)),
    ])
    return (keys as IDBValidKey[]).map((key, at) => ({ ...(values as Row[])[at], end: parseKey(key).end }))
  }

  async find(log: string, keys: readonly Uint8Array[]): Promise<(Uint8Array | undefined)[]> {
    const cursors = await this.#read(log, (rows, generation) =>
      keys.map((key) => rows.index('marks').openKeyCursor(startingWith(indexKeyOf(generation, key)))),
    )
    return keys.map(({ length }, at) => {
      const indexKey = (cursors[at] as IDBCursor | null)?.key as ArrayBuffer | undefined
      return indexKey && new Uint8Array(indexKey.slice(GENERATION_BYTES + 1 + length + POSITION_BYTES + SIZE_BYTES))
    })
  }

  async drop(log: string): Promise<void> {
    const generation = await this.#database.get<Binary>('lives', log)
    const ask = (...[lives, manifests, rows, pages]: IDBObjectStore[]): IDBRequest[] => {
      // See pages/indexeddb-pages.ts.
      pages.delete(IDBKeyRange.bound([log], [log, []]))
      if (generation) rows.delete(startingWith(joined(generation)))
      return [lives.delete(log), manifests.delete(log)]
    }
    await this.#database.run(['lives', 'manifests', 'records', 'snapshots'], 'strict', ask, 4)
    this.#known.delete(log)
    this.#tabs.tell([log])
  }

  watch(log: string, watcher: Watcher): () => void {
    const unwatch = this.#watchers.add(log, watcher)
    this.#open.set(log, { disconnects: this.#database.disconnects })
    return () => {
      unwatch()
      this.#open.delete(log)
    }
  }

  signal(log: string, bytes: Uint8Array): void {
    this.#tabs.tell([log, bytes])
  }

  async close(): Promise<void> {
    this.#tabs.close()
    await this.#database.close()
  }

  /** Tells the watchers of each open log that is not as the last poll found it. */
  async #poll(): Promise<void> {
    const logs = [...this.#open]
    if (logs.length === 0) return
    const found = await this.#database.run(['lives', 'manifests', 'records'], 'read', (lives, manifests, rows) =>
      logs.flatMap(([log, { generation }]) => [
        lives.get(log),
        generation ? rows.index('marks').getKey(commitKeysOf(generation)) : manifests.getKey(log),
      ]),
    )
    for (const [at, [log, open]] of logs.entries()) {
      const [generation, key] = found.slice(2 * at, 2 * at + 2)
      const polled = `${generation} ${key instanceof ArrayBuffer ? parseKey(key).end : key}`
      if (polled !== open.polled) this.#watchers.tell(log)
      open.polled = polled
    }
  }

  /**
   * The first keys of a range, in the range's direction. IndexedDB reads backwards only with a cursor, which would hold
   * a lock while it waits for this tab. So a reverse read fetches a window below `upTo`, and widens it while it is
   * empty.
   */
  async #keysIn(
    log: string,
    { after, upTo, reverse, maxBytes }: RecordRange,
  ): Promise<{ end: number; size: number }[]> {
    const count = Math.min(KEYS_AT_ONCE, Math.max(8, Math.ceil(maxBytes / 128)))
    for (let width = count; after < upTo; width *= 16) {
      const from = reverse ? Math.max(after, upTo - width) : after
      const [found = []] = await this.#read(log, (rows, generation) => [
        rows.getAllKeys(between(generation, from, upTo), reverse ? undefined : count),
      ])
      const keys = (found as IDBValidKey[]).map(parseKey)
      if (keys.length > 0 || from === after) return reverse ? keys.reverse().slice(0, KEYS_AT_ONCE) : keys
    }
    return []
  }

  /**
   * Throws if a watched log was dropped or cleared. A log without records has no generation yet, so its manifest tells.
   */
  #checkGeneration(log: string, generation: Binary | undefined, hasManifest: boolean): void {
    const open = this.#open.get(log)
    if (!open) return
    const { disconnects } = this.#database
    const isGone = open.generation ? open.generation !== generation : open.hasManifest && !hasManifest
    if (isGone && !open.ended) {
      open.ended = new PlaitError('CLOSED', open.disconnects === disconnects ? DROPPED : CLEARED)
      this.#watchers.tell(log)
    }
    if (open.ended) throw open.ended
    Object.assign(open, { generation, hasManifest, disconnects })
  }

  /** Makes the requests of `ask` under the log's current generation. Returns no results if the log has none. */
  async #read(log: string, ask: (rows: IDBObjectStore, generation: Binary) => IDBRequest[]): Promise<unknown[]> {
    for (;;) {
      const generation = this.#known.get(log)?.generation
      const tables = ['lives', 'manifests', 'records'] as const
      const [current, manifestKey, ...results] = await this.#database.run(tables, 'read', (lives, manifests, rows) => [
        lives.get(log),
        manifests.getKey(log),
        ...(generation ? ask(rows, generation) : []),
      ])
      this.#checkGeneration(log, current, manifestKey !== undefined)
      if (current === generation) return results
      if (current) setBounded(this.#known, log, { generation: current }, LOCAL.cachedLogEnds)
      else this.#known.delete(log)
    }
  }
}
