import { type Binary, toBinary } from '../../codec/bytes.js'
import type { Commit, IndexRow, StoredRecord } from '../storage.js'

/** The commits of one log that are in the journal, and not yet in LevelDB. */
export class Memtable {
  /** Where the log ends in LevelDB. */
  readonly after: number
  readonly records: StoredRecord[] = []
  readonly index: IndexRow[] = []
  state: Uint8Array | undefined
  /** Filled on demand, since a log that only grows looks nothing up. */
  readonly #values = new Map<Binary, Uint8Array>()
  #mapped = 0

  constructor(after: number) {
    this.after = after
  }

  get end(): number {
    return this.records[this.records.length - 1].end
  }

  add({ records, index, state }: Commit): void {
    for (const record of records) this.records.push(record)
    for (const row of index) this.index.push(row)
    this.state = state ?? this.state
  }

  find(key: Uint8Array): Uint8Array | undefined {
    for (const row of this.index.slice(this.#mapped)) this.#values.set(toBinary(row.key), row.value)
    this.#mapped = this.index.length
    return this.#values.get(toBinary(key))
  }

  merge(after: number, record: StoredRecord): boolean {
    if (after < this.after || record.end !== this.end) return false
    this.records.length = this.records.findLastIndex(({ end }) => end <= after) + 1
    this.records.push(record)
    return true
  }
}
