import { join } from 'node:path'
import { setImmediate } from 'node:timers'
import { ignore } from '../../base/async/waiting.js'
import { setBounded } from '../../base/containers/maps-and-lists.js'
import { LEVEL, LOCAL } from '../../base/limits.js'
import { plainBytes } from '../../codec/bytes.js'
import { decodeText, encodeText } from '../../codec/utf8.js'
import { fileCache } from '../files/file-cache.js'
import { type Cache, type Commit, pageOf, type RecordRange, type Storage, type StoredRecord } from '../storage.js'
import { type Level, LevelDatabase } from './database.js'
import { type Append, Journal, sizeOf } from './journal.js'
import { DROPPING, INDEX, JOURNAL_KEY, keyOf, MANIFEST, prefixOf, STATE, UNDOING, wholeTable } from './keys.js'
import { Memtable } from './memtable.js'
import { drop, finishDrop, lastEnd, mark, putCommit, putManifests, readRecords, undo } from './tables.js'

interface WaitingAppend extends Append {
  resolve(stored: boolean): void
  reject(error: unknown): void
}

/** All the logs of one directory, in one LevelDB and its journal. */
export class LevelStorage implements Storage {
  readonly cache: Cache
  readonly copiesInput = true
  readonly #database: LevelDatabase
  readonly #journal: Journal
  readonly #backlogs = new Map<string, Memtable>()
  /** Where logs end in LevelDB. */
  readonly #ends = new Map<string, number>()
  /** What LevelDB holds that a power cut may take, while the journal keeps what builds on it. */
  #unflushed: 'manifests' | 'records' | undefined
  #isMoving = false
  #hasOpened = false
  #lastTurn = 0
  #creating: { manifests: Map<string, Uint8Array>; written: Promise<void> } | undefined
  #waiting: WaitingAppend[] = []
  #writes: Promise<unknown> = Promise.resolve()

  private constructor(directory: string) {
    this.cache = fileCache(join(directory, 'snapshots'))
    this.#journal = new Journal(join(directory, 'logs'))
    this.#database = new LevelDatabase(join(directory, 'logs'), (level, repaired) => this.#prepare(level, repaired))
  }

  static async open(directory: string): Promise<LevelStorage> {
    const storage = new LevelStorage(directory)
    await storage.#database.open()
    return storage
  }

  async withRollback<T>(log: string, work: () => Promise<T>): Promise<T> {
    await this.#rewrite(log, (level) => mark(level, log))
    try {
      const result = await work()
      await this.#rewrite(log, (level) => level.del(keyOf(UNDOING, encodeText(log)), { sync: true }))
      return result
    } catch (error) {
      // If this fails too, the next open does it.
      await this.#rewrite(log, (level) => undo(level, log, this.cache)).catch(ignore)
      throw error
    }
  }

  /** Manifests that wait together share one write, so that a flood of new logs does not hold up the appends behind it. */
  create(log: string, manifest: Uint8Array): Promise<void> {
    if (!this.#creating) {
      const manifests = new Map<string, Uint8Array>()
      const written = this.#write((level) => {
        this.#unflushed ??= 'manifests'
        return putManifests(level, manifests)
      })
      this.#creating = { manifests, written }
    }
    this.#creating.manifests.set(log, manifest)
    return this.#creating.written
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
    return this.#database.read(async (level) => {
      const state = this.#backlogs.get(log)?.state ?? (await level.get(keyOf(STATE, prefixOf(log))))
      return { end: this.#backlogs.get(log)?.end ?? (await lastEnd(level, log)), state: state && plainBytes(state) }
    })
  }

  /** Appends that wait together share one write, and so one flush of the disk. */
  append(log: string, commit: Commit): Promise<boolean> {
    return new Promise((resolve, reject) => {
      if (this.#waiting.push({ log, commit, resolve, reject }) > 1) return
      this.#writes = this.#writes.then(async () => {
        // A turn of the event loop gathers more for one flush, and lets sockets and timers in on a loop of writes.
        if (commit.fsync || performance.now() - this.#lastTurn > LEVEL.turnMs) {
          await new Promise(setImmediate)
          this.#lastTurn = performance.now()
        }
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

  /** The journal keeps the records as they were, which are as good. */
  merge(log: string, after: number, record: StoredRecord): boolean {
    return !this.#isMoving && (this.#backlogs.get(log)?.merge(after, record) ?? false)
  }

  read(log: string, range: RecordRange): Promise<StoredRecord[]> {
    return this.#database.read(async (level) => {
      const memtable = this.#backlogs.get(log)
      if (!memtable) return readRecords(level, log, range)
      const recent = [...memtable.records]
      const upTo = Math.min(range.upTo, memtable.after)
      const older = range.after < upTo ? await readRecords(level, log, { ...range, upTo }) : []
      return pageOf([...(range.reverse ? older.reverse() : older), ...recent], range)
    })
  }

  find(log: string, keys: readonly Uint8Array[]): Promise<(Uint8Array | undefined)[]> {
    const prefix = prefixOf(log)
    return this.#database.read(async (level) => {
      const memtable = this.#backlogs.get(log)
      const values = await level.getMany(keys.map((key) => keyOf(INDEX, prefix, key)))
      return values.map((value, at) => memtable?.find(keys[at]) ?? (value && plainBytes(value)))
    })
  }

  drop(log: string): Promise<void> {
    return this.#rewrite(log, (level) => {
      this.#unflushed = 'records'
      return drop(level, log)
    })
  }

  async close(): Promise<void> {
    await this.#writes
    // What cannot be moved now is at the next open.
    if (!this.#journal.isEmpty) await this.#write((level) => this.#move(level, [], true)).catch(ignore)
    await this.#database.close()
    this.#journal.close()
  }

  /** After a failure, LevelDB may have kept the write that failed, and another process may have had the directory. */
  async #prepare(level: Level, repaired: boolean): Promise<void> {
    for (const key of await level.keys(wholeTable(DROPPING)).all()) await finishDrop(level, key.subarray(1))
    const moved = await level.get(JOURNAL_KEY)
    this.#backlogs.clear()
    for (const append of await this.#journal.load(Number(moved ? decodeText(moved) : 0) || 0)) this.#keep(append)
    if (!this.#journal.isEmpty) await this.#move(level, [], true)
    // Later on, such a row is that of work which is still running.
    const unfinished = this.#hasOpened ? [] : await level.keys(wholeTable(UNDOING)).all()
    for (const key of unfinished) await undo(level, decodeText(key, 1), this.cache)
    this.#hasOpened = true
    this.#ends.clear()
    // A repair drops what it cannot read. A log that finds no state checks all of its records.
    if (repaired) await level.clear(wholeTable(STATE))
  }

  #write(action: (level: Level) => Promise<void>): Promise<void> {
    this.#creating = undefined
    const written: Promise<void> = this.#writes.then(() => {
      if (this.#creating?.written === written) this.#creating = undefined
      return this.#database.write(action)
    })
    this.#writes = written.catch(ignore)
    return written
  }

  /** For a change that the journal knows nothing of, and must not bring back. */
  #rewrite(log: string, action: (level: Level) => Promise<void>): Promise<void> {
    return this.#write(async (level) => {
      if (!this.#journal.isEmpty) await this.#move(level, [], true)
      this.#ends.delete(log)
      await action(level)
    })
  }

  async #appendAll(level: Level, appends: readonly Append[]): Promise<boolean[]> {
    const ends = new Map<string, number>()
    const stored: boolean[] = []
    for (const { log, commit } of appends) {
      const end = ends.get(log) ?? this.#backlogs.get(log)?.end ?? this.#ends.get(log) ?? (await lastEnd(level, log))
      stored.push(end === commit.after)
      if (end === commit.after) ends.set(log, commit.records[commit.records.length - 1].end)
    }
    const taken = appends.filter((_, at) => stored[at])
    if (taken.length > 0) await this.#store(level, taken)
    return stored
  }

  async #store(level: Level, appends: readonly Append[]): Promise<void> {
    const journal = this.#journal
    const size = appends.reduce((total, append) => total + sizeOf(append), 0)
    const fsync = appends.some(({ commit }) => commit.fsync)
    if (size > LEVEL.journaledBytes) return this.#move(level, appends, fsync || !journal.isEmpty)
    const isUnfounded = this.#unflushed === 'records' || (fsync && this.#unflushed === 'manifests')
    if (isUnfounded || !journal.isUsable || journal.size > LEVEL.journalBytes) return this.#move(level, appends, true)
    await journal.write(appends, size, fsync)
    for (const append of appends) this.#keep(append)
  }

  #keep({ log, commit }: Append): void {
    const memtable = this.#backlogs.get(log) ?? new Memtable(commit.after)
    this.#backlogs.set(log, memtable)
    memtable.add(commit)
  }

  /** Writes the journal's commits and these to LevelDB as one. Without `sync` the journal must be empty. */
  async #move(level: Level, appends: readonly Append[], sync: boolean): Promise<void> {
    // A chained batch costs a quarter of what an array of operations does.
    const batch = level.batch()
    if (!this.#journal.isEmpty) batch.put(JOURNAL_KEY, encodeText(String(this.#journal.number)))
    const commits = [...this.#backlogs, ...appends.map(({ log, commit }) => [log, commit] as const)]
    for (const [log, commit] of commits) putCommit(batch, log, commit)
    this.#isMoving = true
    await batch.write({ sync }).finally(() => {
      this.#isMoving = false
    })
    for (const [log, { records }] of commits) {
      setBounded(this.#ends, log, records[records.length - 1].end, LOCAL.cachedLogEnds)
    }
    this.#backlogs.clear()
    this.#unflushed = sync ? undefined : 'records'
    await this.#journal.clear()
  }
}
