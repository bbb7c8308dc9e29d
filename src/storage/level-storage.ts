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

// The first byte of a key names its table. All but MANIFEST and UNDOING go on with a prefix derived from the log's name.
const DROPPING = 1
const INDEX = 2
const MANIFEST = 3
const RECORD = 4
const STATE = 5
const UNDOING = 6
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

/** Puts a log back as its row in UNDOING has it. The index rows that stay are of entries that nobody else has seen. */
async function undo(level: Level, log: string, cache: Cache): Promise<void> {
  const [name, prefix] = [encodeText(log), prefixOf(log)]
  const reader = new ByteReader((await level.get(keyOf(UNDOING, name))) as Uint8Array)
  const [existed, end, state] = [reader.byte(), reader.varint(), reader.rest()]
  await cache.del(log)
  await level.clear({ gt: recordKey(prefix, end), lt: rowsOf(RECORD, prefix).lt })
  if (end === 0) await level.clear(rowsOf(INDEX, prefix))
  const batch = level.batch().del(keyOf(UNDOING, name))
  if (state.length > 0) batch.put(keyOf(STATE, prefix), state)
  else batch.del(keyOf(STATE, prefix))
  if (!existed) batch.del(keyOf(MANIFEST, name))
  await batch.write({ sync: true })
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
    const cache = fileCache(join(directory, 'snapshots'))
    let isFirst = true
    const database = await LevelDatabase.open(join(directory, 'logs'), async (level, repaired) => {
      ends.clear()
      await prepare(level, repaired)
      // Later on, such a row is that of work which is still running.
      for (const key of isFirst ? await level.keys(wholeTable(UNDOING)).all() : [])
        await undo(level, decodeText(key, 1), cache)
      isFirst = false
    })
    return new LevelStorage(database, ends, cache)
  }

  /**
   * Keeps all that `work` stores in a log, or none of it if that fails or the process ends first. So none of it may be
   * sent to a peer, and `work` must close the log.
   */
  async tentatively<T>(log: string, work: () => Promise<T>): Promise<T> {
    const key = keyOf(UNDOING, encodeText(log))
    const [manifest, { end, state = NO_BYTES }] = [await this.manifest(log), await this.summary(log)]
    const row = new ByteWriter()
      .byte(Number(manifest !== undefined))
      .varint(end)
      .bytes(state)
      .view()
    await this.#write((level) => level.put(key, row, { sync: true }))
    try {
      const result = await work()
      await this.#write((level) => level.del(key, { sync: true }))
      return result
    } catch (error) {
      // If this fails too, the next open does it.
      await this.#write((level) => undo(level, log, this.cache)).catch(ignore)
      this.#ends.delete(log)
      throw error
    }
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
