import { LOCAL } from '../base/limits.js'
import type { Entry } from './format/entry.js'
import { LogRecord } from './record.js'

function continues({ start, outside, entries }: LogRecord, last: LogRecord | undefined): boolean {
  return (
    last?.end === start &&
    outside.length === 1 &&
    outside[0] === start - 1 &&
    entries[0].writer === last.entries[0].writer
  )
}

const unsigned = (entry: Entry): Entry => (entry.signature ? { ...entry, signature: undefined } : entry)

/**
 * This device's latest records, for as long as they form a chain that nothing else builds on. A signature and a parent
 * take as much room as a usual value does, so a long chain of small writes is better stored as one pack.
 */
export class RecordCoalescer {
  #records: LogRecord[] = []
  #bytes = 0

  end(): void {
    this.#records = []
    this.#bytes = 0
  }

  /**
   * Adds a record, and gives the whole chain as one record once it is long enough. The next open resumes where the
   * saved state ends, which must be the end of a record. So it merges only if the state was saved with this record
   * (`isSaved`), and starts over if the chain reaches twice the limit first.
   */
  extend(record: LogRecord, isSaved: boolean): LogRecord | undefined {
    if (!continues(record, this.#records.at(-1))) this.end()
    const records = this.#records
    records.push(record)
    this.#bytes += record.bytes.length
    const fullness = Math.max(
      (record.end - records[0].start) / LOCAL.coalescedEntries,
      this.#bytes / LOCAL.coalescedBytes,
    )
    if (fullness < (isSaved ? 1 : 2)) return undefined
    this.end()
    if (fullness >= 2 || records.length < 2) return undefined
    // Each record builds on the last entry of the one before, so the chain's last signature covers all of it.
    const earlier = records.slice(0, -1).flatMap(({ entries }) => entries.map(unsigned))
    return LogRecord.startingWith(records[0], [...earlier, ...record.entries])
  }
}
