import { remember } from '../base/collections.js'
import { PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import { systemRuntime } from '../base/runtime.js'
import { isPageHidden } from '../base/visibility.js'
import {
  alone,
  type Binary,
  ByteReader,
  ByteWriter,
  concatBytes,
  fromBinary,
  NO_BYTES,
  toBinary,
} from '../codec/bytes.js'
import { IndexedDb, KeyTaken } from './indexeddb.js'
import type { Cache, Commit, RecordRange, Storage, StoredRecord, Watcher } from './storage.js'
import { Watchers } from './watchers.js'

// Each key starts with its log's life, which is drawn at random and lasts until the log is dropped. So a tab that has
// yet to hear of a drop cannot write into the log that follows.
const LIFE_BYTES = 8
const POSITION_BYTES = 7
const SIZE_BYTES = 4

/** The keys that one read looks through. */
const KEYS_AT_ONCE = 1024

type Key = Uint8Array<ArrayBuffer>

/** A request costs far more than its bytes, so the last record of a commit carries the rest of it. */
interface Row {
  bytes: Uint8Array
  /**
   * Its keys in the unique index. One is the commit's claim: the position that it follows, counted down so that the
   * newest comes first. Each index row is another: its key, then the claim, then its value.
   */
  marks?: Key[]
  /** The log's state, or the key of the row that has it. */
  state?: Uint8Array
  stateAt?: Key
}

interface Known {
  readonly life: Binary
  /** Where the log has ended at some time, and which row had its state then. */
  end?: number
  stateAt?: Key
}

const joined = (life: Binary, ...parts: Uint8Array[]): Key => concatBytes([fromBinary(life), ...parts]) as Key

const numbered = (position: number, size = 0): Uint8Array =>
  new ByteWriter(POSITION_BYTES + SIZE_BYTES).uint(position, POSITION_BYTES).uint(size, SIZE_BYTES).buffer

/** A claim has the empty key. */
const markOf = (life: Binary, key: Uint8Array, ...rest: Uint8Array[]): Key =>
  joined(life, Uint8Array.of(key.length), key, ...rest)

/** What follows a prefix here never starts with 255. */
const startingWith = (prefix: Key): IDBKeyRange => IDBKeyRange.bound(prefix, joined('', prefix, Uint8Array.of(255)))

const between = (life: Binary, after: number, upTo: number): IDBKeyRange =>
  IDBKeyRange.bound(joined(life, numbered(after + 1)), joined(life, numbered(upTo + 1)), false, true)

/** A record's key ends in its size, so that a read can tell how far to go before it loads any. */
function parseKey(key: IDBValidKey): { end: number; size: number } {
  const reader = new ByteReader(new Uint8Array(key as ArrayBuffer, LIFE_BYTES))
  return { end: reader.uint(POSITION_BYTES), size: reader.uint(SIZE_BYTES) }
}

/** The logs of one IndexedDB database, which all tabs of an origin share. */
export class IndexedDbStorage implements Storage {
  readonly cache: Cache
  readonly #database: IndexedDb
  readonly #known = new Map<string, Known>()
  readonly #watchers = new Watchers()
  /** The life of each log that is open here. Once that has ended, the log stays gone until it is opened anew. */
  readonly #lives = new Map<string, { life?: Binary; hasEnded?: boolean }>()
  #channel: BroadcastChannel | undefined
  /** No other instance has been heard of. Telling nobody would take a quarter of a write's time. */
  #isAlone = true

  private constructor(database: IndexedDb) {
    this.#database = database
    this.#channel = new BroadcastChannel(`plaitdb ${database.name}`)
    this.#channel.onmessage = ({ data }) => this.#hear(data)
    this.#channel.postMessage(true)
    const change = async (ask: (snapshots: IDBObjectStore) => IDBRequest): Promise<void> =>
      void (await database.run(['snapshots'], 'relaxed', (snapshots) => [ask(snapshots)]))
    this.cache = {
      get: (key) => database.get('snapshots', key),
      set: (key, value) => change((snapshots) => snapshots.put(alone(value), key)),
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
    await this.#database.run(['manifests'], 'relaxed', (manifests) => [manifests.put(alone(manifest), log)])
  }

  async manifest(log: string): Promise<Uint8Array | undefined> {
    return this.#database.get('manifests', log)
  }

  async list(): Promise<string[]> {
    return (await this.#database.run(['manifests'], 'read', (manifests) => [manifests.getAllKeys()]))[0] as string[]
  }

  async summary(log: string): Promise<{ end: number; state: Uint8Array | undefined }> {
    const [newest] = await this.#read(log, (rows, life) => [
      rows.index('marks').openCursor(startingWith(markOf(life, NO_BYTES))),
    ])
    const { primaryKey, value } = (newest ?? {}) as Partial<IDBCursorWithValue>
    const { state, stateAt }: Partial<Row> = value ?? {}
    const end = primaryKey ? parseKey(primaryKey).end : 0
    Object.assign(this.#known.get(log) ?? {}, { end, stateAt: state ? primaryKey : stateAt })
    return { end, state: state ?? (stateAt && (await this.#database.get<Row>('records', stateAt))?.state) }
  }

  /** Of two commits that race, and so make the same claim, IndexedDB refuses the second whole. */
  async append(log: string, commit: Commit): Promise<boolean> {
    const { after, records, index, state, fsync } = commit
    const database = this.#database
    if (this.#known.get(log)?.end !== after) {
      if (after === 0) await database.claim('lives', log, toBinary(systemRuntime.randomBytes(LIFE_BYTES)))
      await this.summary(log)
    }
    const known = this.#known.get(log)
    if (known?.end !== after) return false
    const { life, stateAt } = known
    const claim = numbered(Number.MAX_SAFE_INTEGER - after)
    const marks = [markOf(life, NO_BYTES, claim), ...index.map(({ key, value }) => markOf(life, key, claim, value))]
    const rest = state ? { marks, state } : { marks, stateAt }
    const keys = records.map(({ end, bytes }) => joined(life, numbered(end, bytes.length)))
    try {
      const found = await database.run(['records', 'lives'], fsync ? 'strict' : 'relaxed', (rows, lives) => {
        const checks = this.#isAlone && database.opens === 1 ? [] : [lives.get(log)]
        // The claim comes last: after `commit()`, Firefox aborts only if the last request has failed.
        for (const [at, { bytes }] of records.entries()) {
          rows.add({ bytes, ...(at === records.length - 1 && rest) } satisfies Row, keys[at])
        }
        // This page may not live to see the end of the commit. Another tab's read waits for that.
        if (isPageHidden()) queueMicrotask(() => this.#tell(log))
        return checks
      })
      if (found.some((current) => current !== life)) {
        this.#known.delete(log)
        await database.run(['records'], 'relaxed', (rows) => [rows.delete(startingWith(joined(life)))])
        return this.append(log, commit)
      }
    } catch (error) {
      if (!(error instanceof KeyTaken)) throw error
      known.end = undefined
      return false
    }
    Object.assign(known, { end: records[records.length - 1].end, stateAt: state ? keys.at(-1) : stateAt })
    this.#tell(log)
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
    const [after, upTo] = [Math.min(...ends) - 1, Math.max(...ends)]
    const [found = []] = await this.#read(log, (rows, life) => [rows.getAll(between(life, after, upTo))])
    const values = found as Row[]
    // The log was dropped in between.
    if (values.length !== ends.length) return this.read(log, range)
    if (range.reverse) values.reverse()
    return ends.map((end, at) => ({ end, bytes: values[at].bytes }))
  }

  async find(log: string, keys: readonly Uint8Array[]): Promise<(Uint8Array | undefined)[]> {
    const cursors = await this.#read(log, (rows, life) =>
      keys.map((key) => rows.index('marks').openKeyCursor(startingWith(markOf(life, key)))),
    )
    return keys.map(({ length }, at) => {
      const mark = (cursors[at] as IDBCursor | null)?.key as ArrayBuffer | undefined
      return mark && new Uint8Array(mark.slice(LIFE_BYTES + 1 + length + POSITION_BYTES + SIZE_BYTES))
    })
  }

  async drop(log: string): Promise<void> {
    const life = await this.#database.get<Binary>('lives', log)
    await this.#database.run(['lives', 'manifests', 'records'], 'strict', (lives, manifests, rows) => {
      if (life) rows.delete(startingWith(joined(life)))
      return [lives.delete(log), manifests.delete(log)]
    })
    this.#known.delete(log)
    this.#tell(log)
  }

  watch(log: string, watcher: Watcher): () => void {
    const unwatch = this.#watchers.add(log, watcher)
    this.#lives.set(log, {})
    return () => {
      unwatch()
      this.#lives.delete(log)
    }
  }

  signal(log: string, bytes: Uint8Array): void {
    this.#tell(log, bytes)
  }

  async close(): Promise<void> {
    this.#channel?.close()
    this.#channel = undefined
    await this.#database.close()
  }

  /** A peer has a storage of its own, so only other instances need to hear. */
  #tell(log: string, signal?: Uint8Array): void {
    if (!this.#isAlone) this.#channel?.postMessage([log, signal])
  }

  /** A new instance says true, and each other answers false. Until then either may have written in silence. */
  #hear(message: boolean | [log: string, signal?: Uint8Array]): void {
    this.#isAlone = false
    if (message === true) this.#channel?.postMessage(false)
    if (typeof message !== 'boolean') this.#watchers.tell(...message)
    else for (const log of this.#lives.keys()) this.#watchers.tell(log)
  }

  /** The first keys of a range, in its direction. Only a cursor reads backwards, and to go on it would hold a lock. */
  async #keysIn(
    log: string,
    { after, upTo, reverse, maxBytes }: RecordRange,
  ): Promise<{ end: number; size: number }[]> {
    const count = Math.min(KEYS_AT_ONCE, Math.max(8, Math.ceil(maxBytes / 128)))
    for (let width = count; after < upTo; width *= 16) {
      const from = reverse ? Math.max(after, upTo - width) : after
      const [found = []] = await this.#read(log, (rows, life) => [
        rows.getAllKeys(between(life, from, upTo), reverse ? undefined : count),
      ])
      const keys = (found as IDBValidKey[]).map(parseKey)
      if (keys.length > 0 || from === after) return reverse ? keys.reverse().slice(0, KEYS_AT_ONCE) : keys
    }
    return []
  }

  #checkLife(log: string, current: Binary | undefined): void {
    const open = this.#lives.get(log)
    if (!open) return
    open.life ??= current
    if (open.life === current) return
    if (!open.hasEnded) this.#watchers.tell(log)
    open.hasEnded = true
    throw new PlaitError('CLOSED', 'The store was dropped by another tab')
  }

  /** Gives no results for a log that has no rows. */
  async #read(log: string, ask: (rows: IDBObjectStore, life: Binary) => IDBRequest[]): Promise<unknown[]> {
    for (;;) {
      const life = this.#known.get(log)?.life
      const [current, ...results] = await this.#database.run(['lives', 'records'], 'read', (lives, rows) => [
        lives.get(log),
        ...(life ? ask(rows, life) : []),
      ])
      this.#checkLife(log, current)
      if (current === life) return results
      if (current) remember(this.#known, log, { life: current }, LOCAL.cachedLogEnds)
      else this.#known.delete(log)
    }
  }
}
