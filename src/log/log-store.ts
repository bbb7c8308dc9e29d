import { covers, rangeAt } from '../base/containers/ranges.js'
import { PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import { ownBuffer } from '../codec/bytes.js'
import type { CidText, Hash } from '../codec/cid.js'
import { type Commit, type LogSummary, type Storage, type StoredRecord, wrapStorageErrors } from '../storage/storage.js'
import { type EntryMeta, indexKeyOf, readIndexRow } from './entry-index.js'
import type { Manifest } from './format/manifest.js'
import { LogRecord } from './record.js'
import { RecordCoalescer } from './record-coalescer.js'
import { LogState } from './state.js'

/** Records in ascending order, and the position from which to read on. */
export interface Page {
  records: readonly LogRecord[]
  next: number
}

export interface ReadOptions {
  /** Give all that views show. Otherwise stranded records, which cannot be sent to peers, are left out. */
  visible?: boolean
  maxBytes?: number
}

/** The stored side of one log. Every read is checked, and throws `DAMAGED` rather than skip or invent an entry. */
export class LogStore {
  readonly manifest: Manifest
  state: LogState
  /** The entries whose index rows a lookup has found damaged, for scrubs to replace. */
  readonly damagedRows = new Set<Hash>()
  readonly #storage: Storage
  /** The latest records, so that live sync does not read back what was just written. */
  #tail: LogRecord[] = []
  #tailBytes = 0
  /** Merges small local records. Each read calls `boundary` first, so that no record is merged under a reader. */
  readonly #coalescer: RecordCoalescer | undefined

  constructor(storage: Storage, manifest: Manifest, state = new LogState(manifest)) {
    this.state = state
    this.#storage = storage
    this.manifest = manifest
    this.#coalescer = storage.merge && new RecordCoalescer()
  }

  /** The same records, as another state sees them. */
  under(state: LogState): LogStore {
    return new LogStore(this.#storage, this.manifest, state)
  }

  use<T>(action: (storage: Storage, log: CidText) => Promise<T>): Promise<T> {
    return wrapStorageErrors(() => action(this.#storage, this.manifest.cid))
  }

  append(commit: Commit): Promise<boolean> {
    return this.use((storage, log) => storage.append(log, storage.copiesInput ? commit : unshared(commit)))
  }

  /** Rejects with `CLOSED` if the log is no longer the one that was opened. */
  summary(isOpening: boolean): Promise<LogSummary> {
    return this.use(async (storage, log) => {
      const summary = await storage.summary(log)
      if (isOpening || summary.end > 0 || !storage.watch || (await storage.manifest(log))) return summary
      throw new PlaitError('CLOSED', 'The store was dropped by another tab or process')
    })
  }

  advance(record: LogRecord): void {
    this.state.advance(record)
    if (record.replacement) return void this.replaceState(this.state)
    this.#tail.push(record)
    this.#tailBytes += record.bytes.length
    while (this.#tail.length > LOCAL.tailRecords || this.#tailBytes > LOCAL.tailBytes) {
      this.#tailBytes -= this.#tail.shift()?.bytes.length ?? 0
    }
  }

  /** The end of the log, which from now on stays the end of a record. */
  boundary(): number {
    this.#coalescer?.end()
    return this.state.end
  }

  /** Offers the last record for merging with those before it. It must be a local write with no effect on access. */
  coalesce(record: LogRecord, isSaved: boolean): void {
    const merged = this.#coalescer?.extend(record, isSaved)
    if (!merged || !this.#storage.merge?.(this.manifest.cid, merged.start, { end: merged.end, bytes: merged.bytes }))
      return
    this.#tail = [merged]
    this.#tailBytes = merged.bytes.length
  }

  replaceState(state: LogState): void {
    this.boundary()
    this.state = state
    this.#tail = []
    this.#tailBytes = 0
  }

  /** Where the entries are, for those that the log holds. */
  async locate(hashes: readonly Hash[]): Promise<(EntryMeta | undefined)[]> {
    const metas = hashes.map((hash) => this.state.heads.get(hash))
    const unknown = hashes.flatMap((_, index) => (metas[index] ? [] : [index]))
    if (unknown.length === 0 || this.state.end === 0) return metas
    const keys = unknown.map((index) => indexKeyOf(hashes[index]))
    const rows = await this.use((storage, log) => storage.find(log, keys))
    let isDamaged = false
    for (const [slot, index] of unknown.entries()) {
      const row = rows[slot]
      if (!row) continue
      const meta = readIndexRow(hashes[index], row)
      if (!meta) {
        this.damagedRows.add(hashes[index])
        isDamaged = true
        continue
      }
      // A row beyond the end belongs to a commit that this log has yet to hear of.
      if (meta.position < this.state.end && !this.state.isQuarantined(meta.position)) metas[index] = meta
    }
    if (isDamaged) throw new PlaitError('DAMAGED', 'A row of the index is damaged')
    return metas
  }

  /**
   * The records from position `from` on, if they are in memory. Unlike the records that `read` gives, these may later
   * be merged into a larger one.
   */
  recent(from: number): Page | undefined {
    const tail = this.#tail
    if (!(from >= tail[0]?.start)) return undefined
    return { records: tail.slice(tail.findLastIndex(({ end }) => end <= from) + 1), next: this.state.end }
  }

  /** Records from the one that holds position `from`. */
  async read(from: number, { visible = false, maxBytes = LOCAL.readBytes }: ReadOptions = {}): Promise<Page> {
    const upTo = this.boundary()
    const after = visible ? from : (rangeAt(this.state.damageState.quarantined, from)?.to ?? from)
    if (after >= upTo) return { records: [], next: upTo }
    const recent = this.recent(after)
    if (recent) return recent
    const stored = await this.use((storage, log) => storage.read(log, { after, upTo, reverse: false, maxBytes }))
    const next = stored.at(-1)?.end ?? upTo
    return { records: this.#check(stored, after, next, visible), next }
  }

  /**
   * Records up to position `end`, which was the end of a record or the `next` of an earlier page. If pruning has merged that
   * record with later ones since, the merged one is given.
   */
  async readBack(end: number, maxBytes: number = LOCAL.readBytes): Promise<Page> {
    this.boundary()
    const upTo = rangeAt(this.state.damageState.quarantined, end - 1)?.from ?? end
    if (upTo === 0) return { records: [], next: 0 }
    const tailStart = this.#tail[0]?.start
    if (upTo > tailStart) return { records: this.#tail.filter((record) => record.end <= upTo), next: tailStart }
    const stored = await this.use((storage, log) => storage.read(log, { after: 0, upTo, reverse: true, maxBytes }))
    if (this.state.checkpoints && stored[0]?.end !== upTo) {
      const [record] = (await this.read(upTo - 1, { maxBytes: 1 })).records
      if (record?.start < upTo && record.end > upTo) return { records: [record], next: record.start }
    }
    const lowest = stored.reverse()[0]
    const records = this.#check(stored, lowest ? lowest.end - 1 : 0, upTo, false)
    return { records, next: Math.min(records[0]?.start ?? upTo, lowest?.end ?? 0) }
  }

  /** Every position from `from` to `to` must be in an intact record or quarantined. */
  #check(stored: readonly StoredRecord[], from: number, to: number, visible: boolean): LogRecord[] {
    const { state } = this
    const { quarantined } = state.damageState
    const records: LogRecord[] = []
    let reached = from
    for (const candidate of stored) {
      const last = candidate.end - 1
      if (state.isQuarantined(last) && !(visible && state.isStranded(last))) continue
      const record = LogRecord.parse(this.manifest.id, candidate)
      if (!record || !covers(quarantined, reached, record.start)) throw damagedAt(reached)
      records.push(record)
      reached = record.end
    }
    if (!covers(quarantined, reached, to)) throw damagedAt(reached)
    return records
  }
}

function unshared({ records, index, state, ...rest }: Commit): Commit {
  return {
    ...rest,
    records: records.map(({ end, bytes }) => ({ end, bytes: ownBuffer(bytes) })),
    index: index.map(({ key, value }) => ({ key: ownBuffer(key), value: ownBuffer(value) })),
    state: state && ownBuffer(state),
  }
}

function damagedAt(position: number): PlaitError {
  return new PlaitError('DAMAGED', `The stored pack at position ${position} is damaged or missing`)
}
