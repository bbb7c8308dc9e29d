import { remember } from '../base/collections.js'
import { LOCAL } from '../base/limits.js'
import { systemRuntime } from '../base/runtime.js'
import { isPageHidden } from '../base/visibility.js'
import { type Binary, ByteReader, ByteWriter, toBinary } from '../codec/bytes.js'
import { alone, IndexedDb, KeyTaken } from './indexeddb.js'
import type { Cache, Commit, RecordRange, Storage, StoredRecord, Watcher } from './storage.js'
import { Watchers } from './watchers.js'

// A row's key is its log's life, one of these bytes, and the rest. A life is drawn at random and lasts until the log is
// dropped, so a tab that has yet to hear of a drop cannot write into the log that follows.
const CLAIM = 1
const END = 2
const INDEX = 3
const RECORD = 4
const STATE = 5
const LIFE_BYTES = 8
const POSITION_BYTES = 7
const SIZE_BYTES = 4

/** The keys that one read looks through. */
const KEYS_AT_ONCE = 1024

type Key = Uint8Array<ArrayBuffer>

interface Known {
  readonly life: Binary
  /** Where the log has ended at some time. */
  end?: number
}

const keyOf = (life: Binary, table: number, rest = 0): ByteWriter =>
  new ByteWriter(LIFE_BYTES + 1 + rest).binary(life).byte(table)

const done = (writer: ByteWriter): Key => writer.view() as Key

const positionKey = (life: Binary, table: number, position: number): Key =>
  done(keyOf(life, table, POSITION_BYTES).uint(position, POSITION_BYTES))

const indexKey = (life: Binary, key: Uint8Array): Key => done(keyOf(life, INDEX, key.length).bytes(key))

/** It ends in the record's size, so that a read can tell how far to go before it loads any. */
const recordKey = (life: Binary, { end, bytes }: StoredRecord): Key =>
  done(
    keyOf(life, RECORD, POSITION_BYTES + SIZE_BYTES)
      .uint(end, POSITION_BYTES)
      .uint(bytes.length, SIZE_BYTES),
  )

const recordsBetween = (life: Binary, after: number, upTo: number): IDBKeyRange =>
  IDBKeyRange.bound(positionKey(life, RECORD, after + 1), positionKey(life, RECORD, upTo + 1))

const rowsOf = (life: Binary): IDBKeyRange => IDBKeyRange.bound(done(keyOf(life, 0)), done(keyOf(life, 255)))

function parseRecordKey(key: IDBValidKey): { end: number; size: number } {
  const reader = new ByteReader(new Uint8Array(key as ArrayBuffer, LIFE_BYTES + 1))
  return { end: reader.uint(POSITION_BYTES), size: reader.uint(SIZE_BYTES) }
}

/** The logs of one IndexedDB database, which all tabs of an origin share. */
export class IndexedDbStorage implements Storage {
  readonly cache: Cache
  readonly #database: IndexedDb
  readonly #known = new Map<string, Known>()
  readonly #watchers = new Watchers()
  #channel: BroadcastChannel | undefined

  private constructor(database: IndexedDb) {
    this.#database = database
    this.#channel = new BroadcastChannel(`plaitdb ${database.name}`)
    this.#channel.onmessage = ({ data: [log, signal] }) => this.#watchers.tell(log, signal)
    const change = async (ask: (snapshots: IDBObjectStore) => IDBRequest): Promise<void> =>
      void (await database.run(['snapshots'], 'relaxed', (snapshots) => [ask(snapshots)]))
    this.cache = {
      get: (key) => database.get('snapshots', key),
      set: (key, value) => change((snapshots) => snapshots.put(alone(value), key)),
      del: (key) => change((snapshots) => snapshots.delete(key)),
    }
  }

  static async open(name: string): Promise<IndexedDbStorage> {
    const database = new IndexedDb(name)
    await database.run(['lives'], 'read', () => [])
    return new IndexedDbStorage(database)
  }

  async create(log: string, manifest: Uint8Array): Promise<void> {
    await this.#database.run(['manifests'], 'relaxed', (manifests) => [manifests.put(alone(manifest), log)])
  }

  manifest(log: string): Promise<Uint8Array | undefined> {
    return this.#database.get('manifests', log)
  }

  async list(): Promise<string[]> {
    return (await this.#database.run(['manifests'], 'read', (manifests) => [manifests.getAllKeys()]))[0] as string[]
  }

  async summary(log: string): Promise<{ end: number; state: Uint8Array | undefined }> {
    const [end = 0, state] = await this.#read(log, (rows, life) =>
      [END, STATE].map((table) => rows.get(done(keyOf(life, table)))),
    )
    return { end: end as number, state: state as Uint8Array | undefined }
  }

  /** Each commit adds a claim on the position that it follows. Of two that race, IndexedDB refuses the second whole. */
  async append(log: string, commit: Commit): Promise<boolean> {
    const { after, records, index, state, fsync } = commit
    let known = this.#known.get(log)
    if (known?.end !== after) {
      if (after === 0) await this.#database.claim('lives', log, toBinary(systemRuntime.randomBytes(LIFE_BYTES)))
      const [end = 0] = await this.#read(log, (rows, life) => [rows.get(done(keyOf(life, END)))])
      known = this.#known.get(log)
      if (end !== after || !known) return false
    }
    const { life } = known
    const end = records.at(-1)?.end ?? after
    try {
      const [current] = await this.#database.run(['lives', 'rows'], fsync ? 'strict' : 'relaxed', (lives, rows) => {
        if (end > after) rows.add(0, positionKey(life, CLAIM, after))
        if (end > after) rows.put(end, done(keyOf(life, END)))
        for (const record of records) rows.put(alone(record.bytes), recordKey(life, record))
        for (const { key, value } of index) rows.put(alone(value), indexKey(life, key))
        if (state) rows.put(alone(state), done(keyOf(life, STATE)))
        // This page may not live to see the end of the commit. Another tab's read waits for that.
        if (isPageHidden()) queueMicrotask(() => this.#tell(log))
        return [lives.get(log)]
      })
      if (current !== life) {
        this.#known.delete(log)
        await this.#database.run(['rows'], 'relaxed', (rows) => [rows.delete(rowsOf(life))])
        return this.append(log, commit)
      }
    } catch (error) {
      if (!(error instanceof KeyTaken)) throw error
      known.end = undefined
      return false
    }
    known.end = end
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
    const [found = []] = await this.#read(log, (rows, life) => [rows.getAll(recordsBetween(life, after, upTo))])
    const values = found as Uint8Array[]
    // The log was dropped in between.
    if (values.length !== ends.length) return this.read(log, range)
    if (range.reverse) values.reverse()
    return ends.map((end, at) => ({ end, bytes: values[at] }))
  }

  async find(log: string, keys: readonly Uint8Array[]): Promise<(Uint8Array | undefined)[]> {
    const values = await this.#read(log, (rows, life) => keys.map((key) => rows.get(indexKey(life, key))))
    return keys.map((_, at) => values[at] as Uint8Array | undefined)
  }

  async drop(log: string): Promise<void> {
    const life = await this.#database.get<Binary>('lives', log)
    await this.#database.run(['lives', 'manifests', 'rows'], 'strict', (lives, manifests, rows) => {
      if (life) rows.delete(rowsOf(life))
      return [lives.delete(log), manifests.delete(log)]
    })
    this.#known.delete(log)
    this.#tell(log)
  }

  watch(log: string, watcher: Watcher): () => void {
    return this.#watchers.add(log, watcher)
  }

  signal(log: string, bytes: Uint8Array): void {
    this.#tell(log, alone(bytes))
  }

  async close(): Promise<void> {
    this.#channel?.close()
    this.#channel = undefined
    await this.#database.close()
  }

  /** A peer has a storage of its own, so only other instances need to hear. */
  #tell(log: string, signal?: Uint8Array): void {
    this.#channel?.postMessage([log, signal])
  }

  /** The first keys of a range, in its direction. Only a cursor reads backwards, and that would hold a lock. */
  async #keysIn(
    log: string,
    { after, upTo, reverse, maxBytes }: RecordRange,
  ): Promise<{ end: number; size: number }[]> {
    const count = Math.min(KEYS_AT_ONCE, Math.max(8, Math.ceil(maxBytes / 128)))
    for (let width = count; after < upTo; width *= 16) {
      const from = reverse ? Math.max(after, upTo - width) : after
      const [found = []] = await this.#read(log, (rows, life) => [
        rows.getAllKeys(recordsBetween(life, from, upTo), reverse ? undefined : count),
      ])
      const keys = (found as IDBValidKey[]).map(parseRecordKey)
      if (keys.length > 0 || from === after) return reverse ? keys.reverse().slice(0, KEYS_AT_ONCE) : keys
    }
    return []
  }

  /** Gives no results for a log that has no rows. */
  async #read(log: string, ask: (rows: IDBObjectStore, life: Binary) => IDBRequest[]): Promise<unknown[]> {
    for (;;) {
      const life = this.#known.get(log)?.life
      const [current, ...results] = await this.#database.run(['lives', 'rows'], 'read', (lives, rows) => [
        lives.get(log),
        ...(life ? ask(rows, life) : []),
      ])
      if (current === life) return results
      if (current) remember(this.#known, log, { life: current }, LOCAL.cachedLogEnds)
      else this.#known.delete(log)
    }
  }
}
