import { deepStrictEqual, ok } from 'node:assert'
import { cidToHash } from '../../../dist/codec/cid.js'
import { LogRecord } from '../../../dist/log/record.js'
import { pageOf } from '../../../dist/storage/storage.js'
import { binary } from '../model/log.js'

const hashesOf = (entries) => entries.map(({ hash }) => hash)
const isWithin = (ranges, position) => ranges.some(({ from, to }) => position >= from && position < to)

/**
 * One log on a disk, and the simulator's notes on it. Each record, index row and state is a cell: `{ bytes }`, and
 * `isDamaged` once it has been changed. A lost cell has no bytes. Cells are replaced, never edited, so copies share them.
 */
export class StoredLog {
  manifest = undefined
  /** Cells that also have the record's `end`, and the `entries` that it was written with. */
  records = []
  rows = new Map()
  /** A cell that also has the `end` of the log at which it was saved. */
  state = undefined
  /** Merged records, each with the position `after` which it stands in for the records that it covers. */
  merged = []
  /** The entries that were stored and that the log has not put in quarantine, by hash. Some may be damaged unnoticed. */
  inUse = new Map()
  /** The entries of damaged records that an open found with no saved state to name them. */
  unnamed = new Set()
  /** The records that were replaced. As in a database's file, their bytes stay until `reclaim`. */
  leftovers = []
  #positions = new Map()
  #strandedRanges = []

  constructor(cid, observer) {
    this.cid = cid
    this.observer = observer
  }

  copy() {
    const copy = new StoredLog(this.cid, this.observer)
    const { manifest, records, rows, state, inUse } = this
    copy.unnamed = new Set(this.unnamed)
    copy.leftovers = this.leftovers
    copy.#strandedRanges = this.#strandedRanges
    copy.#positions = new Map(this.#positions)
    return Object.assign(copy, { manifest, records: [...records], rows: new Map(rows), state, inUse: new Map(inUse) })
  }

  get end() {
    return this.records.findLast(({ bytes }) => bytes)?.end ?? 0
  }

  /** The last record is gone, and the saved state does not show that there was one. */
  get hasLostItsEndUnseen() {
    return this.records.length > 0 && !this.records.at(-1).bytes && this.#savedEnd <= this.end
  }

  get #savedEnd() {
    return this.state && !this.state.isDamaged ? this.state.end : 0
  }

  /** The entries of the records that are undamaged, in use or not. */
  get intact() {
    return this.records.flatMap(({ isDamaged, entries }) => (isDamaged ? [] : entries))
  }

  /** The entries that the log last found to be stranded. Some may have been damaged since. */
  get stranded() {
    return this.records.flatMap(({ end, entries }) => (isWithin(this.#strandedRanges, end - 1) ? entries : []))
  }

  hasEverStored(hash) {
    return this.#positions.has(hash)
  }

  /** The records as a read finds them. */
  get visible() {
    let { records } = this
    for (const { after, ...merged } of this.merged) {
      const isCovered = ({ end }) => end > after && end <= merged.end
      const covered = records.filter(isCovered)
      if (covered.some(({ isDamaged }) => isDamaged)) continue
      const cell = { ...merged, entries: covered.flatMap(({ entries }) => entries) }
      records = records.flatMap((record) => (record.end === merged.end ? cell : isCovered(record) ? [] : record))
    }
    return records
  }

  summary() {
    if (this.state?.isDamaged) this.observer.met('state')
    if (this.records.length > 0 && !this.records.at(-1).bytes) this.observer.met('record')
    const unnamed = this.records.filter(({ isDamaged, end }) => isDamaged && end > this.#savedEnd)
    for (const { hash } of unnamed.flatMap(({ entries }) => entries)) this.unnamed.add(hash)
    return { end: this.end, state: this.state?.bytes }
  }

  read(range) {
    const { visible } = this
    const present = visible.filter(({ bytes }) => bytes)
    const page = pageOf(present, range)
    const reached = page.at(-1)?.end
    const [from, to] = range.reverse ? [reached ?? 0, range.upTo] : [range.after + 1, reached ?? range.upTo]
    if (visible.some(({ end, isDamaged }) => isDamaged && end >= from && end <= to)) this.observer.met('record')
    return page.map(({ end, bytes }) => ({ end, bytes }))
  }

  find(keys) {
    const rows = keys.map((key) => this.rows.get(binary(key)))
    if (rows.some((row) => row?.isDamaged)) this.observer.met('row')
    return rows.map((row) => row?.bytes?.slice())
  }

  /** Gives the new records, parsed, or nothing if the commit does not continue the log. */
  append({ after, records, index, state }) {
    if (after !== this.end) return undefined
    const parsed = records.map((stored) => LogRecord.parse(cidToHash(this.cid), stored))
    for (const record of parsed) this.#note(record)
    // Lost records at the end are replaced.
    this.records = this.records.filter(({ end }) => end <= after)
    for (const { end, bytes, entries } of parsed) this.records.push({ end, bytes, entries })
    for (const { key, value } of index) this.rows.set(binary(key), { bytes: Uint8Array.from(value) })
    if (state) this.state = { bytes: state, end: this.end }
    return parsed
  }

  /** Gives the entries that have become stubs, or nothing if the commit does not continue the log. */
  replace(commit, { after, records }) {
    if (commit.after !== this.end) return undefined
    const { visible } = this
    const { end: upTo } = records.at(-1)
    const isBoundary = (position) => position === 0 || visible.some(({ end }) => end === position)
    ok(isBoundary(after) && isBoundary(upTo), 'A replacement starts or ends within a record')
    const old = visible.filter(({ end }) => end > after && end <= upTo)
    const cells = records.map(({ end, bytes }) => {
      const same = old.find((cell) => cell.bytes === bytes)
      return same ?? { end, bytes, entries: LogRecord.parse(cidToHash(this.cid), { end, bytes })?.entries ?? [] }
    })
    const inUse = (some) => some.flatMap(({ end, entries }) => entries.filter(({ hash }) => this.#isAt(hash, end)))
    const [were, are] = [inUse(old), inUse(cells)]
    deepStrictEqual(hashesOf(are), hashesOf(were), 'A replacement holds other entries')
    for (const entry of are) this.inUse.set(entry.hash, entry)
    this.records = [...visible.filter(({ end }) => end <= after), ...cells, ...visible.filter(({ end }) => end > upTo)]
    this.merged = []
    this.leftovers = [...this.leftovers, ...old]
    return are.filter(({ stub }, at) => stub && !were[at].stub)
  }

  /** Whether the entry is in use, and its copy in the record that ends at `end` is not an older one. */
  #isAt(hash, end) {
    return this.inUse.has(hash) && this.#positions.get(hash) < end
  }

  #note({ start, entries, damageState }) {
    if (damageState) this.#quarantine(damageState)
    for (const [offset, entry] of entries.entries()) {
      if (this.inUse.has(entry.hash)) throw new Error('An entry was stored twice')
      this.inUse.set(entry.hash, entry)
      this.#positions.set(entry.hash, start + offset)
    }
  }

  #quarantine({ quarantined, stranded }) {
    this.#strandedRanges = stranded
    const leaving = new Set([...this.inUse.keys()].filter((hash) => isWithin(quarantined, this.#positions.get(hash))))
    for (const { end, isDamaged, entries } of this.visible) {
      if (!entries.some(({ hash }) => leaving.has(hash) && this.#positions.get(hash) < end)) continue
      const lacksParent = entries.some(({ parents }) => parents.some((hash) => !this.inUse.has(hash)))
      if (!isDamaged && !lacksParent) throw new Error(`The sound record that ends at ${end} was put in quarantine`)
      for (const { hash } of entries) this.inUse.delete(hash)
    }
    if (leaving.size > 0) this.observer.quarantined()
  }
}
