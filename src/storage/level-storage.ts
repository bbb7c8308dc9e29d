import { join } from 'node:path'
import { backend } from '#crypto'
import { remember } from '../base/collections.js'
import { PlaitError, printable } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import { ignore } from '../base/waiting.js'
import { ByteReader, ByteWriter, equalBytes, fromBinary, NO_BYTES, plainBytes } from '../codec/bytes.js'
import { decodeText, encodeText } from '../codec/utf8.js'
import { fileCache } from './files.js'
import { type Level, LevelDatabase } from './level-database.js'
import type { Cache, Commit, RecordRange, Storage, StoredRecord } from './storage.js'

const LAYOUT_VERSION = Uint8Array.of(1)
const LAYOUT_KEY = encodeText('layout')

// The first byte of a key names its table. All but MANIFEST go on with a prefix derived from the log's name.
const DROPPING = 1
const INDEX = 2
const MANIFEST = 3
const RECORD = 4
const STATE = 5
const PREFIX_BYTES = 16
const POSITION_BYTES = 7

type Key = Uint8Array
type Span = { gte: Key; lt: Key }

interface WaitingAppend {
  log: string
  commit: Commit
  resolve(stored: boolean): void
  reject(error: unknown): void
}

const prefixOf = (log: string): Uint8Array => fromBinary(backend.sha256(encodeText(log)).slice(0, PREFIX_BYTES))
const wholeTable = (table: number): Span => ({ gte: Uint8Array.of(table), lt: Uint8Array.of(table + 1) })

function keyOf(table: number, prefix: Uint8Array, rest: Uint8Array = NO_BYTES): Key {
  const key = new Uint8Array(1 + prefix.length + rest.length)
  key[0] = table
  key.set(prefix, 1)
  key.set(rest, 1 + prefix.length)
  return key
}

function recordKey(prefix: Uint8Array, end: number): Key {
  return new ByteWriter(1 + PREFIX_BYTES + POSITION_BYTES).byte(RECORD).bytes(prefix).uint(end, POSITION_BYTES).buffer
}

function endOf(key: Key): number {
  return new ByteReader(key.subarray(-POSITION_BYTES)).uint(POSITION_BYTES)
}

function rowsOf(table: number, prefix: Uint8Array): Span {
  return { gte: keyOf(table, prefix), lt: keyOf(table, prefix, new Uint8Array(64).fill(0xff)) }
}

async function lastEnd(level: Level, prefix: Uint8Array): Promise<number> {
  const [key] = await level.keys({ ...rowsOf(RECORD, prefix), reverse: true, limit: 1 }).all()
  return key ? endOf(key) : 0
}

async function finishDrop(level: Level, prefix: Uint8Array): Promise<void> {
  for (const table of [RECORD, INDEX]) await level.clear(rowsOf(table, prefix))
  await level.del(keyOf(DROPPING, prefix))
}

async function prepare(level: Level, repaired: boolean): Promise<void> {
  const layout = await level.get(LAYOUT_KEY)
  if (!layout) await level.put(LAYOUT_KEY, LAYOUT_VERSION, { sync: true })
  else if (!equalBytes(layout, LAYOUT_VERSION)) {
    const message = `${printable(level.location)} was written by a newer PlaitDB (layout ${layout[0]}). Upgrade to open it`
    throw new PlaitError('UNSUPPORTED', message)
  }
  for (const key of await level.keys(wholeTable(DROPPING)).all()) await finishDrop(level, key.subarray(1))
  // A repair drops what it cannot read. A log that finds no state checks all of its records.
  if (repaired) await level.clear(wholeTable(STATE))
}

/** All the logs of one directory, in one LevelDB. */
export class LevelStorage implements Storage {
  readonly cache: Cache
  readonly #database: LevelDatabase
  readonly #ends: Map<string, number>
  #waiting: WaitingAppend[] = []
  #writes: Promise<unknown> = Promise.resolve()

  private constructor(database: LevelDatabase, ends: Map<string, number>, cache: Cache) {
    this.#database = database
    this.#ends = ends
    this.cache = cache
  }

  static async open(directory: string): Promise<LevelStorage> {
    const ends = new Map<string, number>()
    const database = await LevelDatabase.open(join(directory, 'logs'), (level, repaired) => {
      ends.clear()
      return prepare(level, repaired)
    })
    return new LevelStorage(database, ends, fileCache(join(directory, 'snapshots')))
  }

  create(log: string, manifest: Uint8Array): Promise<void> {
    return this.#write((level) => level.put(keyOf(MANIFEST, encodeText(log)), manifest))
  }

  async manifest(log: string): Promise<Uint8Array | undefined> {
    const bytes = await this.#database.read((level) => level.get(keyOf(MANIFEST, encodeText(log))))
    return bytes && plainBytes(bytes)
  }

  async list(): Promise<string[]> {
    const keys = await this.#database.read((level) => level.keys(wholeTable(MANIFEST)).all())
    return keys.map((key) => decodeText(key, 1))
  }

  summary(log: string): Promise<{ end: number; state: Uint8Array | undefined }> {
    const prefix = prefixOf(log)
    return this.#database.read(async (level) => {
      const state = await level.get(keyOf(STATE, prefix))
      return { end: await lastEnd(level, prefix), state: state && plainBytes(state) }
    })
  }

  /** Appends that wait together share one write, and so one flush of the disk. */
  append(log: string, commit: Commit): Promise<boolean> {
    return new Promise((resolve, reject) => {
      if (this.#waiting.push({ log, commit, resolve, reject }) > 1) return
      this.#writes = this.#writes.then(async () => {
        const appends = this.#waiting
        this.#waiting = []
        try {
          const stored = await this.#database.write((level) => this.#appendAll(level, appends))
          for (const [index, append] of appends.entries()) append.resolve(stored[index])
        } catch (error) {
          for (const append of appends) append.reject(error)
        }
      })
    })
  }

  read(log: string, { after, upTo, reverse, maxBytes }: RecordRange): Promise<StoredRecord[]> {
    const prefix = prefixOf(log)
    const range = { gt: recordKey(prefix, after), lte: recordKey(prefix, upTo), reverse, highWaterMarkBytes: maxBytes }
    return this.#database.read(async (level) => {
      const iterator = level.iterator(range)
      const records: StoredRecord[] = []
      let bytes = 0
      try {
        for (let rows = await iterator.nextv(4096); rows.length > 0; rows = await iterator.nextv(256)) {
          for (const [key, value] of rows) {
            records.push({ end: endOf(key), bytes: plainBytes(value) })
            bytes += value.length
            if (bytes >= maxBytes) return records
          }
        }
        return records
      } finally {
        await iterator.close()
      }
    })
  }

  async find(log: string, keys: readonly Uint8Array[]): Promise<(Uint8Array | undefined)[]> {
    const prefix = prefixOf(log)
    const values = await this.#database.read((level) => level.getMany(keys.map((key) => keyOf(INDEX, prefix, key))))
    return values.map((value) => value && plainBytes(value))
  }

  /** The first step hides the log and notes the rest, which the next open finishes if a crash comes between. */
  drop(log: string): Promise<void> {
    const prefix = prefixOf(log)
    return this.#write(async (level) => {
      this.#ends.delete(log)
      await level.batch([
        { type: 'put', key: keyOf(DROPPING, prefix), value: NO_BYTES },
        { type: 'del', key: keyOf(MANIFEST, encodeText(log)) },
        { type: 'del', key: keyOf(STATE, prefix) },
      ])
      await finishDrop(level, prefix)
    })
  }

  async close(): Promise<void> {
    await this.#writes
    await this.#database.close()
  }

  #write(action: (level: Level) => Promise<void>): Promise<void> {
    const written = this.#writes.then(() => this.#database.write(action))
    this.#writes = written.catch(ignore)
    return written
  }

  async #appendAll(level: Level, appends: readonly WaitingAppend[]): Promise<boolean[]> {
    // A chained batch costs a quarter of what an array of operations does.
    const batch = level.batch()
    const ends = new Map<string, number>()
    const stored: boolean[] = []
    try {
      for (const { log, commit } of appends) {
        const prefix = prefixOf(log)
        const end = ends.get(log) ?? this.#ends.get(log) ?? (await lastEnd(level, prefix))
        stored.push(end === commit.after)
        if (end !== commit.after) continue
        ends.set(log, commit.records.at(-1)?.end ?? end)
        for (const record of commit.records) batch.put(recordKey(prefix, record.end), record.bytes)
        for (const { key, value } of commit.index) batch.put(keyOf(INDEX, prefix, key), value)
        if (commit.state) batch.put(keyOf(STATE, prefix), commit.state)
      }
    } catch (error) {
      await batch.close()
      throw error
    }
    await batch.write({ sync: appends.some(({ commit }) => commit.fsync) })
    for (const [log, end] of ends) remember(this.#ends, log, end, LOCAL.cachedLogEnds)
    return stored
  }
}
