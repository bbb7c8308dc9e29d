import { clipped, extend, type Range, rangeFrom, without } from '../base/containers/ranges.js'
import { PlaitError } from '../base/errors.js'
import type { Hash } from '../codec/cid.js'
import type { PublicKey } from '../crypto/backend.js'
import { newestFirst } from '../log/ancestors.js'
import { Cursor, type EntryRef } from '../log/cursor.js'
import { unknownHeads } from '../log/format/head-hash.js'
import type { Log } from '../log/log.js'
import { type LogEntry, Operation, toLogEntry } from './operation.js'
import type { OperationReader } from './operation-reader.js'
import type { View } from './views/view.js'
import { ViewApplier, type ViewState } from './views/view-applier.js'

/** Reads the past of one log from storage. */
export class History {
  readonly #log: Log
  readonly #reader: OperationReader
  readonly #address: string

  constructor(log: Log, reader: OperationReader, address: string) {
    this.#log = log
    this.#reader = reader
    this.#address = address
  }

  /** The writes that are among `heads` and their ancestors, from the last in log order to the first. */
  async *newestFirst(heads: readonly Hash[]): AsyncGenerator<Operation> {
    await this.#checkHeld(heads)
    for await (const ref of newestFirst(this.#log, heads)) {
      const readResult = this.#log.state.isVoid(ref.position) ? undefined : await this.#reader.read(ref)
      if (readResult instanceof Operation) yield readResult
    }
  }

  /** Every write that counts, in the order it was stored on this device. */
  asStored(): AsyncGenerator<LogEntry> {
    const { end, voidRanges } = this.#log.state
    return this.within(without([{ from: 0, to: end }], voidRanges.void))
  }

  /** The writes at these positions, void or not. */
  async *within(ranges: readonly Range[], isBy: (writer: PublicKey) => boolean = () => true): AsyncGenerator<LogEntry> {
    for (let reached = 0, range = ranges.at(0); range; range = rangeFrom(ranges, reached)) {
      const page = await this.#log.read(Math.max(range.from, reached))
      for (const record of page.records) {
        for (const { from, to } of clipped(ranges, record.start, record.start + record.entries.length)) {
          for (let position = from; position < to; position++) {
            const readResult = isBy(record.entryAt(position).writer) && (await this.#reader.read({ record, position }))
            if (readResult instanceof Operation) yield readResult.toEntry()
          }
        }
      }
      reached = page.next
    }
  }

  async heads(): Promise<LogEntry[]> {
    const cursor = new Cursor(this.#log)
    const entries: LogEntry[] = []
    for (const [, { position }] of [...this.#log.state.heads].sort(([left], [right]) => (left < right ? -1 : 1))) {
      const record = await cursor.find(position)
      if (record) entries.push(await this.#entryAt({ record, position }))
    }
    return entries
  }

  /** Fills a new view with `heads` and their ancestors. */
  async replay<V extends View>(heads: readonly Hash[], view: V): Promise<ViewState<V>> {
    const log = this.#log
    await this.#checkHeld(heads)
    const positions: number[] = []
    for await (const { position } of newestFirst(log, heads)) positions.push(position)
    const ranges: Range[] = []
    for (const position of Float64Array.from(positions).sort()) extend(ranges, position, position + 1)
    const applier = new ViewApplier(log, this.#reader, view)
    const cursor = new Cursor(log)
    for (const { from, to } of ranges) {
      for (applier.position = from; applier.position < to; ) {
        const record = await cursor.find(applier.position, 'up')
        if (!record) throw log.damage ?? new PlaitError('DAMAGED', 'An entry is missing from the log')
        await applier.apply(record, {}, to)
      }
    }
    return applier
  }

  async #entryAt(ref: EntryRef): Promise<LogEntry> {
    const readResult = await this.#reader.read(ref)
    if (readResult instanceof Operation) return readResult.toEntry()
    return toLogEntry(this.#address, ref.record.entryAt(ref.position), { op: 'NONE', key: null, value: null })
  }

  async #checkHeld(heads: readonly Hash[]): Promise<void> {
    if (!(await this.#log.locate(heads)).includes(undefined)) return
    throw unknownHeads()
  }
}
