// The problem: several processes may add, fetch and evict one store's files at once, and any of them may be killed.
// So all that a replica knows of them is one log of notes, which is not replicated.
// 1. A change is decided on the rows as they stand, and stored only if nobody has appended since. Else it is decided anew.
// 2. The log's state holds its `Totals`. They tell whether there is anything to sync, upload or evict, so most opens of a
//    store never read the rows.
import { BatchQueue } from '../../base/async/batch-queue.js'
import { ignore } from '../../base/async/waiting.js'
import { yielder } from '../../base/async/yielding.js'
import { hasCode, PlaitError } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import { LOCAL } from '../../base/limits.js'
import { type CidText, cidToHash, type Hash } from '../../codec/cid.js'
import { metadataKey, type Storage, type StoredRecord, wrapStorageErrors } from '../../storage/storage.js'
import { readTwice } from './block-log.js'
import {
  decodeNote,
  decodeTotals,
  encodeNote,
  encodeTotals,
  isEmpty,
  NO_ROW,
  NO_TOTALS,
  type Note,
  PendingRows,
  type Row,
  type Totals,
} from './list-rows.js'
import type { Statement } from './statement.js'

/** The list's manifest, which is its format's version. It also makes `Storage.list` show the stores that have files. */
const VERSION = Uint8Array.of(1)

/** Gives the notes to add, or throws. It may be called again, so it must have no other effect. */
export type Decide = (rowOf: (id: Hash) => Row) => readonly Note[]

export interface ListObserver {
  /** A row has changed. The first reading of the rows is not reported. */
  rowChanged?(id: Hash, before: Row, after: Row): void
  /** Another process has changed rows that this one had not read, so it cannot tell which. */
  totalsChanged?(): void
  /** Called after each batch of changes, of either kind. */
  changed?(): void
}

interface Job {
  decide: Decide
  fsync: boolean
  resolve(): void
  reject(error: unknown): void
}

/** The totals of a store's files, without opening its list. */
export async function readTotals(storage: Storage, store: CidText): Promise<Totals | undefined> {
  const { end, state } = await readTwice(() => storage.summary(metadataKey(store, 'files')))
  return state ? decodeTotals(state) : end > 0 ? NO_TOTALS : undefined
}

/** The files of one store, as one replica knows them. */
export class FileList {
  totals: Totals = NO_TOTALS
  /** Set if notes were found to be lost. */
  damage: PlaitError | undefined
  readonly #storage: Storage
  readonly #cid: CidText
  readonly #store: Hash
  readonly #name: string
  readonly #report: (error: PlaitError) => void
  readonly #observers = new Set<ListObserver>()
  readonly #queue = new BatchQueue<Job>(() => this.#commitNext())
  #rows: Map<Hash, Row> | undefined
  #end = 0
  #hasRead = false
  #refreshing: Promise<void> | undefined
  #unwatch: (() => void) | undefined
  #closed: PlaitError | undefined

  constructor(storage: Storage, cid: CidText, report: (error: PlaitError) => void) {
    this.#storage = storage
    this.#cid = cid
    this.#store = cidToHash(cid) as Hash
    this.#name = metadataKey(cid, 'files')
    this.#report = report
    this.#watch()
  }

  /** Rises with each change. */
  get end(): number {
    return this.#end
  }

  observe(observer: ListObserver): () => void {
    this.#observers.add(observer)
    return () => this.#observers.delete(observer)
  }

  /** Reads what other processes have added. Until the rows are asked for, that is only the totals. */
  refresh(): Promise<void> {
    this.#refreshing ??= this.#queue.alone(() => {
      this.#refreshing = undefined
      return this.#catchUp()
    })
    return this.#refreshing
  }

  /** All rows. The map is kept up to date. */
  async rows(): Promise<ReadonlyMap<Hash, Row>> {
    return this.#rows ?? this.#queue.alone(() => this.#load())
  }

  async rowOf(id: Hash): Promise<Row> {
    return (await this.rows()).get(id) ?? NO_ROW
  }

  /** The statement that counts for a file. */
  async statementOf(id: Hash): Promise<Statement | undefined> {
    const { listing } = await this.rowOf(id)
    if (!listing) return undefined
    const [record] = await this.#read(listing.position - 1, listing.position)
    const note = record && this.#decode(record)
    return note && 'claim' in note && note.id === id ? note : undefined
  }

  /** The statements that count, in the order of their arrival. */
  async *statements(): AsyncGenerator<Statement> {
    const rows = await this.rows()
    for await (const record of this.#records(0, this.#end)) {
      const note = this.#decode(record)
      if (note && 'claim' in note && rows.get(note.id)?.listing?.position === record.end) yield note
    }
  }

  /** Stores the notes of `decide`, all or none. */
  update(decide: Decide, fsync = false): Promise<void> {
    if (this.#closed) return Promise.reject(this.#closed)
    return new Promise((resolve, reject) => this.#queue.push({ decide, fsync, resolve, reject }))
  }

  /** Stops reporting the notes that are lost. */
  async acceptDamage(): Promise<void> {
    if (this.damage) await this.update(() => [{ id: this.#store, copy: undefined, duty: 'none' }])
    this.damage = undefined
  }

  async close(): Promise<void> {
    this.#closed = new PlaitError('CLOSED', 'The store is closed')
    await this.#queue.draining
    this.#unwatch?.()
  }

  #watch(): void {
    this.#unwatch?.()
    this.#unwatch = this.#storage.watch?.(this.#name, () => this.#closed ?? this.refresh().catch(ignore))
  }

  #read(after: number, upTo: number): Promise<StoredRecord[]> {
    return readTwice(() => this.#storage.read(this.#name, { after, upTo, reverse: false, maxBytes: LOCAL.readBytes }))
  }

  async *#records(from: number, upTo: number): AsyncGenerator<StoredRecord> {
    const pace = yielder()
    for (let after = from; after < upTo; ) {
      const records = await this.#read(after, upTo)
      if (records.length === 0) return
      for (const record of records) {
        yield record
        await pace(record.bytes.length)
      }
      after = records[records.length - 1].end
    }
  }

  #decode({ bytes }: StoredRecord): Note | undefined {
    try {
      return decodeNote(this.#store, bytes)
    } catch {
      return undefined
    }
  }

  async #summary(): Promise<{ end: number; state: Uint8Array | undefined }> {
    const summary = (): ReturnType<Storage['summary']> => readTwice(() => this.#storage.summary(this.#name))
    const now = await summary().catch((error: unknown) =>
      hasCode(error, 'CLOSED') ? undefined : Promise.reject(error),
    )
    if (now && now.end >= this.#end) return now
    // Another process has dropped the store, or storage has gone back to an earlier state.
    this.#watch()
    this.#rows?.clear()
    this.#end = 0
    this.totals = NO_TOTALS
    return summary()
  }

  async #load(): Promise<Map<Hash, Row>> {
    if (this.#rows) return this.#rows
    const version = await readTwice(() => this.#storage.manifest(this.#name))
    if (version && version[0] > VERSION[0])
      throw new PlaitError('UNSUPPORTED', 'A newer PlaitDB has listed these files')
    const { end, state } = await this.#summary()
    const rows = new Map<Hash, Row>()
    const { changes, totals } = await this.#replay(rows, NO_TOTALS, 0, end)
    for (const [id, row] of changes) if (!isEmpty(row)) rows.set(id, row)
    this.#rows = rows
    const lost = totals.lostNotes - (state ? decodeTotals(state).lostNotes : 0)
    if (lost > 0) {
      const message = `${lost} notes about the files of ${this.#cid} are lost. Peers will list their files again`
      this.damage = new PlaitError('DAMAGED', message)
      this.#report(this.damage)
    }
    this.#setTotals(totals, end)
    return rows
  }

  async #catchUp(): Promise<void> {
    const { end, state } = await this.#summary()
    if (end === this.#end) return this.#hasRead ? undefined : this.#setTotals(NO_TOTALS, end)
    if (this.#rows) {
      const { changes, totals } = await this.#replay(this.#rows, this.totals, this.#end, end)
      this.#apply(changes, totals, end)
    } else if (state) this.#setTotals(decodeTotals(state), end)
    else await this.#load()
  }

  async #replay(rows: Map<Hash, Row>, before: Totals, after: number, end: number): Promise<PendingRows> {
    const pending = new PendingRows(rows, before)
    let count = 0
    for await (const record of this.#records(after, end)) {
      const note = this.#decode(record)
      if (!note) continue
      pending.add(note, record)
      count++
    }
    pending.totals.lostNotes += end - after - count
    return pending
  }

  #apply(changes: ReadonlyMap<Hash, Row>, totals: Totals, end: number): void {
    const rows = this.#rows as Map<Hash, Row>
    const before = Array.from(changes, ([id, after]) => ({ id, before: rows.get(id) ?? NO_ROW, after }))
    for (const [id, row] of changes) isEmpty(row) ? rows.delete(id) : rows.set(id, row)
    this.totals = totals
    this.#end = end
    for (const change of before) {
      for (const observer of this.#observers) observer.rowChanged?.(change.id, change.before, change.after)
    }
    for (const observer of this.#observers) observer.changed?.()
  }

  #setTotals(totals: Totals, end: number): void {
    const isNews = this.#hasRead && (end !== this.#end || totals.lostNotes !== this.totals.lostNotes)
    this.totals = totals
    this.#end = end
    this.#hasRead = true
    for (const observer of this.#observers) {
      if (isNews) observer.totalsChanged?.()
      observer.changed?.()
    }
  }

  async #commitNext(): Promise<void> {
    const jobs: Job[] = []
    while (this.#queue.nextJob && jobs.length < FILES.notesPerCommit) jobs.push(this.#queue.take() as Job)
    try {
      await this.#load()
      while (!(await this.#tryToCommit(jobs))) await this.#catchUp()
    } catch (error) {
      for (const job of jobs) job.reject(error)
    }
  }

  async #tryToCommit(jobs: readonly Job[]): Promise<boolean> {
    const after = this.#end
    const pending = new PendingRows(this.#rows as Map<Hash, Row>, this.totals)
    const records: StoredRecord[] = []
    const settlers = jobs.map(({ decide, resolve, reject }) => {
      try {
        for (const note of decide((id) => pending.rowOf(id))) {
          records.push({ end: after + records.length + 1, bytes: encodeNote(note) })
          pending.add(note, records[records.length - 1])
        }
        return resolve
      } catch (error) {
        return () => reject(error)
      }
    })
    if (records.length > 0) {
      if (after === 0) await this.#create()
      const fsync = jobs.some((job) => job.fsync)
      const commit = { after, records, index: [], state: encodeTotals(pending.totals), fsync }
      if (!(await wrapStorageErrors(() => this.#storage.append(this.#name, commit)))) return false
      this.#apply(pending.changes, pending.totals, after + records.length)
    }
    for (const settle of settlers) settle()
    return true
  }

  #create(): Promise<void> {
    return wrapStorageErrors(async () => {
      if (!(await this.#storage.manifest(this.#cid))) throw new PlaitError('CLOSED', 'The store was dropped')
      await this.#storage.create(this.#name, VERSION)
    })
  }
}
