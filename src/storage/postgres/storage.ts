import { randomBytes } from 'node:crypto'
import { ignore } from '../../base/async/waiting.js'
import { chunks } from '../../base/containers/maps-and-lists.js'
import { PlaitError } from '../../base/errors.js'
import { RELAY } from '../../base/limits.js'
import { systemRuntime } from '../../base/runtime.js'
import { plainBytes, toBinary } from '../../codec/bytes.js'
import { POSTGRES } from '../limits.js'
import type { Cache, Commit, RecordRange, Replaced, Storage, StoredRecord, Watcher } from '../storage.js'
import { Watchers } from '../watchers.js'
import { timed } from './connector.js'
import { PostgresDatabase } from './database.js'
import { type Notification, Notifications } from './notifications.js'
import { SQL, type Statement } from './statements.js'
import { PostgresUsage } from './usage.js'

/** The driver gives a bigint as text. */
type Bigint = string

/**
 * What this process knows of a log that it watches. The database can lose commits, to a drop, a restored backup or a
 * lagging standby, and other commits may then reach the same position. To detect that, each commit has a random
 * `stamp`.
 */
interface WatchedLog {
  tip: number
  /** Null while the log has no row. */
  stamp: Bigint | null
  /** A query failed, so a watcher may not have read all that is new. The next poll notifies the watchers again. */
  hasFailed?: boolean
  /** The database has lost commits that the watchers know. The log can be opened again once they have all gone. */
  hasEnded?: boolean
}

const orNothing = (bytes: Buffer | null | undefined): Uint8Array | undefined => (bytes ? plainBytes(bytes) : undefined)

const columnsOf = (records: readonly StoredRecord[]): unknown[] => [
  records.map(({ end }) => end),
  records.map(({ bytes }) => bytes),
]

const ended = (): PlaitError =>
  new PlaitError('CLOSED', 'The store was removed, or PostgreSQL has lost its latest part')

/** The logs of one PostgreSQL database, which any number of processes share. Every commit is flushed. */
export class PostgresStorage implements Storage {
  readonly cache: Cache
  readonly copiesInput = true
  readonly usage: PostgresUsage
  readonly #database: PostgresDatabase
  readonly #notifications: Notifications
  readonly #watchers = new Watchers()
  readonly #watched = new Map<string, WatchedLog>()
  #stopPolling: (() => void) | undefined

  private constructor(database: PostgresDatabase) {
    this.#database = database
    this.usage = new PostgresUsage(database)
    this.#notifications = new Notifications(database.connector, (notification) => this.#hear(notification))
    this.cache = {
      get: async (key) => orNothing((await database.query<{ bytes: Buffer }>(SQL.getSnapshot, [key]))[0]?.bytes),
      set: async (key, value) => void (await database.query(SQL.setSnapshot, [key, value])),
      del: async (key) => void (await database.query(SQL.delSnapshot, [key])),
    }
  }

  static async open(url: unknown): Promise<PostgresStorage> {
    const storage = new PostgresStorage(await PostgresDatabase.open(url))
    try {
      await storage.#notifications.start()
    } catch (error) {
      await storage.close()
      throw error
    }
    storage.#pollLater()
    return storage
  }

  async create(log: string, manifest: Uint8Array): Promise<void> {
    await this.#query(SQL.create, log, manifest)
    this.#notifications.tell(log, null)
  }

  async manifest(log: string): Promise<Uint8Array | undefined> {
    await this.#notifications.listening(log)
    return orNothing((await this.#query<{ manifest: Buffer | null }>(SQL.manifest, log))[0]?.manifest)
  }

  async list(): Promise<string[]> {
    return (await this.#database.query<{ log: string }>(SQL.list)).map(({ log }) => log)
  }

  async summary(log: string): Promise<{ end: number; state: Uint8Array | undefined }> {
    type Row = { tip: Bigint; stamp: Bigint; state: Buffer | null; known: Bigint | null }
    // Loading a log starts here. What is committed too late for this query is then notified, as is each signal.
    await this.#notifications.listening(log)
    const watched = this.#watched.get(log)
    const { tip = 0, stamp } = watched ?? {}
    const [row]: (Row | undefined)[] = await this.#query<Row>(SQL.summary, log, tip)
    const end = Number(row?.tip ?? 0)
    if (watched && tip > 0 && row?.known !== stamp) watched.hasEnded = true
    if (watched?.hasEnded) throw ended()
    if (watched && end >= watched.tip) {
      const isNews = end > watched.tip
      Object.assign(watched, { tip: end, stamp: row?.stamp ?? null })
      // `watched.stamp` is now current, so no poll would notify the other watchers of these records.
      if (isNews && this.#watchers.count(log) > 1) this.#watchers.tell(log)
    }
    return { end, state: orNothing(row?.state) }
  }

  append(log: string, commit: Commit): Promise<boolean> {
    return this.#commit(log, commit)
  }

  replace(log: string, commit: Commit, replaced: Replaced): Promise<boolean> {
    return this.#commit(log, commit, replaced)
  }

  async #commit(log: string, commit: Commit, replaced?: Replaced): Promise<boolean> {
    const { after, records, index, state, outsideBytes = 0 } = commit
    const watched = this.#watched.get(log)
    if (watched?.hasEnded || after < (watched?.tip ?? 0)) return false
    const known = after > 0 && watched?.tip === after ? watched.stamp : null
    // A watched log already had its row. If the row is missing, the log was removed and must not be created again.
    if (after === 0 && !watched) await this.#query(SQL.ensure, log)
    const tip = records[records.length - 1].end
    const stamp = String(randomBytes(8).readBigInt64BE())
    const stored = [...records, ...(replaced?.records ?? [])]
    const otherBytes = index.length * RELAY.entryRowBytes + outsideBytes
    const size = stored.reduce((total, { bytes }) => total + bytes.length, otherBytes)
    // One statement cannot write a row twice.
    const rows = [...new Map(index.map((row) => [toBinary(row.key), row])).values()]
    const columns = [
      ...columnsOf(records),
      rows.map(({ key }) => key),
      rows.map(({ value }) => value),
      ...(replaced ? [replaced.after, replaced.records.at(-1)?.end, ...columnsOf(replaced.records)] : []),
    ]
    if (
      (await this.#query(replaced ? SQL.replace : SQL.append, log, after, known, tip, stamp, size, state, ...columns))
        .length === 0
    )
      return false
    if (watched && tip > watched.tip) Object.assign(watched, { tip, stamp })
    this.#notifications.tell(log, tip)
    return true
  }

  async read(log: string, { after, upTo, reverse, maxBytes }: RecordRange): Promise<StoredRecord[]> {
    type Row = { tip: Bigint; bytes: Buffer }
    const room = Math.max(1, maxBytes)
    const most = Math.min(POSTGRES.recordsAtOnce, room)
    const rows = await this.#query<Row>(reverse ? SQL.backwards : SQL.forwards, log, after, upTo, most, room)
    return rows.map(({ tip, bytes }) => ({ end: Number(tip), bytes: plainBytes(bytes) }))
  }

  async find(log: string, keys: readonly Uint8Array[]): Promise<(Uint8Array | undefined)[]> {
    return (await this.#query<{ value: Buffer | null }>(SQL.find, log, keys)).map(({ value }) => orNothing(value))
  }

  /** The first DELETE waits for any append that holds the log's row, so the other two see that append's rows. */
  async drop(log: string): Promise<void> {
    await this.#database.transaction(async (client) => {
      await client.query(`SET LOCAL statement_timeout = ${POSTGRES.dropMs}`)
      for (const table of ['logs', 'records', 'index']) {
        const text = `DELETE FROM plaitdb_${table} WHERE log = $1`
        await client.query(timed(text, POSTGRES.dropMs + POSTGRES.answerMs), [log])
      }
    })
    this.#notifications.tell(log, null)
  }

  watch(log: string, watcher: Watcher): () => void {
    const unwatch = this.#watchers.add(log, watcher)
    if (!this.#watched.has(log)) this.#watched.set(log, { tip: 0, stamp: null })
    this.#notifications.listen(log)
    return () => {
      unwatch()
      if (this.#watchers.count(log) > 0) return
      this.#watched.delete(log)
      this.#notifications.unlisten(log)
    }
  }

  signal(log: string, bytes: Uint8Array): void {
    this.#notifications.tell(log, Buffer.from(bytes).toString('base64'))
  }

  /** Rejects if writes would fail although reads work. */
  checkWritable(): Promise<void> {
    return this.#database.checkWritable()
  }

  async close(): Promise<void> {
    this.#stopPolling?.()
    this.#stopPolling = undefined
    await this.#notifications.close()
    await this.#database.close()
  }

  async #query<Row extends object>(statement: Statement, log: string, ...values: unknown[]): Promise<Row[]> {
    try {
      return await this.#database.query<Row>(statement, [log, ...values])
    } catch (error) {
      Object.assign(this.#watched.get(log) ?? {}, { hasFailed: true })
      throw error
    }
  }

  #hear([log, news]: Notification): void {
    const watched = this.#watched.get(log)
    if (!watched) return
    if (typeof news === 'string') this.#watchers.tell(log, plainBytes(Buffer.from(news, 'base64')))
    else if (news === null || news > watched.tip) this.#watchers.tell(log)
  }

  #pollLater(): void {
    this.#stopPolling = systemRuntime.setTimer(POSTGRES.pollMs + this.#watched.size / 5, async () => {
      void this.#notifications.keepUp()
      // If the database is down, the calls that need it report that.
      await this.#poll().catch(ignore)
      if (this.#stopPolling) this.#pollLater()
    })
  }

  async #poll(): Promise<void> {
    await this.#database.leaveIfReadOnly()
    for (const logs of chunks([...this.#watched.keys()], POSTGRES.polledLogs)) {
      const rows = await this.#database.query<{ stamp: Bigint | null }>(SQL.stamps, [logs])
      for (const [at, log] of logs.entries()) {
        const watched = this.#watched.get(log)
        if (!watched || !(watched.hasFailed || watched.hasEnded || watched.stamp !== rows[at].stamp)) continue
        watched.hasFailed = false
        this.#watchers.tell(log)
      }
    }
  }
}
