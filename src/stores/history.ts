import { PlaitError } from '../base/errors.js'
import type { Hash } from '../codec/cid.js'
import { Cursor, newestFirst, type Spot } from '../log/cursor.js'
import type { Log } from '../log/log.js'
import { extend, type Range } from '../log/ranges.js'
import { type LogEntry, Operation, toLogEntry } from './operation.js'
import type { OperationReader } from './operation-reader.js'
import { Projection } from './projection.js'
import type { View } from './view.js'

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
    for await (const spot of newestFirst(this.#log, heads)) {
      const reading = await this.#reader.read(spot)
      if (reading instanceof Operation) yield reading
    }
  }

  /** Every write, in the order it was stored on this device. */
  async *asStored(): AsyncGenerator<LogEntry> {
    for (let from = 0, { end } = this.#log.state; from < end; ) {
      const page = await this.#log.read(from)
      for (const record of page.records) {
        for (let index = 0; index < record.entries.length && record.start < end; index++) {
          const reading = await this.#reader.read({ record, position: record.start + index })
          if (reading instanceof Operation) yield reading.toEntry()
        }
      }
      from = page.next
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
  async replay<V extends View>(heads: readonly Hash[], view: V): Promise<V> {
    const log = this.#log
    await this.#checkHeld(heads)
    const positions: number[] = []
    for await (const { position } of newestFirst(log, heads)) positions.push(position)
    const ranges: Range[] = []
    for (const position of Float64Array.from(positions).sort()) extend(ranges, position, position + 1)
    const projection = new Projection(log, this.#reader, view)
    const cursor = new Cursor(log)
    for (const { from, to } of ranges) {
      for (projection.position = from; projection.position < to; ) {
        const record = await cursor.find(projection.position, 'up')
        if (!record) throw log.damage ?? new PlaitError('DAMAGED', 'An entry is missing from the log')
        await projection.apply(record, {}, to)
      }
    }
    return view
  }

  async #entryAt(spot: Spot): Promise<LogEntry> {
    const reading = await this.#reader.read(spot)
    if (reading instanceof Operation) return reading.toEntry()
    return toLogEntry(this.#address, spot.record.entryAt(spot.position), { op: 'NONE', key: null, value: null })
  }

  async #checkHeld(heads: readonly Hash[]): Promise<void> {
    if (!(await this.#log.locate(heads)).includes(undefined)) return
    throw new PlaitError('NOT_FOUND', 'This device does not have those heads. Fetch them with syncFromHeadHash() first')
  }
}
